"""The prior's settings, as a user states them."""

import dataclasses
import itertools
import math
from collections.abc import Iterable
from typing import Any, Literal

SMOOTH_AND_GAUSSIAN: dict[str, Any] = {
    "interaction_growth": 0.0,
    "roughness_weights": (1.0,),
    "warp_weights": (1.0,),
    "nonlinear_grid": (0.0,),
    "scale_spread": 0.0,
    "wild_rate": 0.0,
    "gentle_probit": False,
    "linear_by_rank": False,
}
"""The settings that turn off all that real tables need and smooth simulations do not."""


def _geometric(first: float, last: float, size: int) -> tuple[float, ...]:
    return tuple(first * (last / first) ** (i / (size - 1)) for i in range(size))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Prior:
    """A prior over additive structures. `Prior()` is the default, `Prior.paper()` the paper's.

    Attributes:
        rho_grid: Increasing signal-to-noise ratios ρ of a component. Only the first may be 0.
        lambda_grid: Increasing inverse length scales λ, for predictors of unit range.
        rho_decay: α in the weight (1 + ρ)^-α of a grid point.
        lambda_decay: β in the weight exp(-βλ) of a grid point.
        offset_spread: Standard deviation, in steps of the λ grid, of a predictor's offset from
            its component's λ. At 0 the predictors of a component share one length scale.
        linear_grid: Scales ρ₀ of the dense linear term. It starts at 0, which is off, and
            `(0.0,)` leaves the term out.
        linear_decay: The power in the weight (1 + ρ₀)^-power of its other points. A centred
            response rewards a large ρ₀ by about 1 + ρ₀ for merely posing as the noise.
        linear_min_predictors: With fewer predictors than this the term is left out. Components
            can then hold every linear effect, and the term would hide them from selection.
        linear_even_predictors: With this many predictors or more, the term has even prior odds
            of being on. With fewer, its odds are (p / linear_even_predictors)⁸.
        linear_by_rank: Whether near copies, as in a spectrum, count in that p as the directions
            that hold 99% of their variance. That takes ten rows for each direction.
        intercept_variance: Prior variance of the intercept, in units of σ².
        noise_shape: a in σ² ~ InverseGamma(a, b).
        noise_scale: b, for a response of unit variance.
        max_components: k. None means ⌈√p⌉ for "bernoulli" inclusion and 16 for "support".
        max_component_size: The most predictors that one component may hold.
        inclusion: "bernoulli" is the paper's prior on inclusion, set by `expected_size`.
            "support" is set by the `entry_`, `interaction_` and `reuse_` attributes.
        expected_size: d*, the prior mean size of a component.
        entry_rate: With s of p predictors in use, a particular new one has prior odds
            (entry_rate + entry_growth · s) / p of forming a component.
        entry_growth: See `entry_rate`. Above 0, the prior learns how many predictors matter.
        interaction_odds: Prior odds of joining a given component rather than standing alone.
        reuse_odds: Prior odds that a predictor in use also forms another component.
        robust_scaling: Whether the estimators compress a column's far tails before scaling it.
        interaction_growth: What each join adds to the odds of the next, up to 12 predictors.
            Beyond that it falls as 1/p². Above 0, the prior learns how much predictors interact.
        roughness_weights: Prior weights of a component's kernel: squared exponential, then Matérn
            5/2, 3/2 and 1/2. `(1.0,)` keeps every component smooth.
        warp_weights: Prior weights of evenly spaced blends, from a predictor's values to its
            ranks. `(1.0,)` keeps the values.
        nonlinear_grid: Scales ρ₁ of the dense nonlinear term, weighted like those of the linear
            one. It starts at 0, which is off, and `(0.0,)` leaves the term out.
        nonlinear_rates: Increasing rates c at which that term's correlation falls with distance.
        nonlinear_main_predictors: With fewer predictors than this, the term holds interactions
            only, so that it cannot take a main effect from the components. Or else it learns
            its scales, and names the predictors that it needs.
        nonlinear_contrast: The log units by which these rows must tell that term's interactions
            from noise for it to have its full odds. With fewer, its odds fall in proportion.
        scale_spread: The sd of a predictor's log scale in that term. The estimators learn the
            scales before sampling, which is approximate. At 0 all predictors have the same say.
        wild_rate: Prior odds that a row has a hundred times the usual noise variance. Larger
            multiples have 0.3 of those odds each. Such outliers are "wild"; at 0 there are none.
        wild_bounded: Whether a row that is only known to lie between bounds may be wild too: a
            count, a class or a censored value.
        flat_covariates: Whether the covariates' coefficients have a flat prior that does not
            depend on σ, which gives the restricted likelihood. Else their variance is 1000 σ².
        gentle_probit: Whether classes, which say little of f, get more weight on weak and nearly
            straight effects: 0.7 more `rho_decay`, 0.9 more `lambda_decay`, and even odds for the
            dense linear term wherever the model has it.
    """

    rho_grid: tuple[float, ...] = _geometric(0.5, 512.0, 21)
    lambda_grid: tuple[float, ...] = _geometric(0.25, 16.0, 13)
    rho_decay: float = 0.3
    lambda_decay: float = 0.3
    offset_spread: float = 1.5
    linear_grid: tuple[float, ...] = (0.0, *_geometric(0.5, 128.0, 17))
    linear_decay: float = 1.0
    linear_min_predictors: int = 25
    linear_even_predictors: int = 100
    linear_by_rank: bool = True
    intercept_variance: float = 100.0
    noise_shape: float = 0.1
    noise_scale: float = 0.001
    max_components: int | None = None
    max_component_size: int = 8
    inclusion: Literal["support", "bernoulli"] = "support"
    expected_size: float = 1.0
    entry_rate: float = 0.5
    entry_growth: float = 0.3
    interaction_odds: float = 0.02
    reuse_odds: float = 0.03
    robust_scaling: bool = True
    interaction_growth: float = 0.1
    roughness_weights: tuple[float, ...] = (0.76, 0.08, 0.08, 0.08)
    warp_weights: tuple[float, ...] = (0.6, 0.2, 0.2)
    nonlinear_grid: tuple[float, ...] = (0.0, *_geometric(0.5, 128.0, 17))
    nonlinear_rates: tuple[float, ...] = (0.4, 1.0, 2.5)
    nonlinear_main_predictors: int = 100
    nonlinear_contrast: float = 10.0
    scale_spread: float = 1.0
    wild_rate: float = 1e-3
    wild_bounded: bool = True
    flat_covariates: bool = True
    gentle_probit: bool = True

    def __post_init__(self) -> None:
        for name in ("rho_grid", "lambda_grid", "linear_grid", "nonlinear_grid", "nonlinear_rates"):
            object.__setattr__(self, name, _checked_grid(name, getattr(self, name)))
        if self.rho_grid[-1] == 0 or self.lambda_grid[0] == 0:
            raise ValueError("rho_grid needs a value above 0, and lambda_grid may not hold 0.")
        for name in ("linear_grid", "nonlinear_grid"):
            if getattr(self, name)[0] != 0:
                raise ValueError(f"{name} must start at 0, not at {getattr(self, name)[0]}.")
        if self.nonlinear_rates[0] == 0:
            raise ValueError("nonlinear_rates may not hold 0.")
        for name, most in (("roughness_weights", 4), ("warp_weights", 100)):
            object.__setattr__(self, name, _checked_weights(name, getattr(self, name), most))
        if self.inclusion not in ("support", "bernoulli"):
            raise ValueError(f"inclusion must be 'support' or 'bernoulli', not {self.inclusion!r}.")
        for name in _POSITIVE + _NOT_NEGATIVE:
            value = getattr(self, name)
            if not (math.isfinite(value) and (value > 0 or (value == 0 and name in _NOT_NEGATIVE))):
                bound = "above 0" if name in _POSITIVE else "at least 0"
                raise ValueError(f"{name} must be finite and {bound}, not {value!r}.")
            object.__setattr__(self, name, float(value))
        for name in _COUNTS:
            value = getattr(self, name)
            if value is None and name == "max_components":
                continue
            if not (hasattr(value, "__index__") and value >= 1):
                raise ValueError(f"{name} must be a whole number of at least 1, not {value!r}.")
            object.__setattr__(self, name, int(value))

    @classmethod
    def paper(cls, **changes: Any) -> "Prior":
        """The prior of Qamar and Tokdar (2014), with any attribute changed by keyword."""
        variance_shares = 0.0, 0.25, 0.5, 0.7, 0.85, 0.99
        correlations = 0.99, 0.94, 0.88, 0.80, 0.70  # at a distance of 0.1
        settings: dict[str, Any] = {
            "rho_grid": tuple(math.sqrt(r2 / (1 - r2)) for r2 in variance_shares),
            "lambda_grid": tuple(math.sqrt(-100 * math.log(c)) for c in correlations),
            "rho_decay": 0.0,
            "lambda_decay": 0.0,
            "offset_spread": 0.0,
            "linear_grid": (0.0,),
            "intercept_variance": 0.0,
            "noise_shape": 1.0,
            "noise_scale": 1.0,
            "max_component_size": 6,
            "inclusion": "bernoulli",
            "robust_scaling": False,
            "flat_covariates": False,
        }
        return cls(**settings | SMOOTH_AND_GAUSSIAN | changes)


_COUNTS = (
    "max_components",
    "max_component_size",
    "linear_min_predictors",
    "linear_even_predictors",
    "nonlinear_main_predictors",
)
_POSITIVE = (
    "noise_shape",
    "noise_scale",
    "expected_size",
    "entry_rate",
    "interaction_odds",
    "reuse_odds",
)
_NOT_NEGATIVE = (
    "rho_decay",
    "lambda_decay",
    "linear_decay",
    "offset_spread",
    "intercept_variance",
    "entry_growth",
    "interaction_growth",
    "nonlinear_contrast",
    "scale_spread",
    "wild_rate",
)


def _checked_grid(name: str, values: Iterable[float]) -> tuple[float, ...]:
    grid = tuple(float(value) for value in values)
    increasing = all(low < high for low, high in itertools.pairwise(grid))
    if not (grid and increasing and grid[0] >= 0 and math.isfinite(grid[-1])):
        raise ValueError(f"{name} must be finite, increasing and not negative, not {values!r}.")
    return grid


def _checked_weights(name: str, values: Iterable[float], most: int) -> tuple[float, ...]:
    weights = tuple(float(value) for value in values)
    if not (1 <= len(weights) <= most and all(0 < weight < math.inf for weight in weights)):
        raise ValueError(f"{name} must be 1 to {most} finite numbers above 0, not {values!r}.")
    return weights


def as_prior(prior: "str | Prior") -> Prior:
    """The prior that a name stands for."""
    if isinstance(prior, Prior):
        return prior
    if prior in ("default", "paper"):
        return Prior() if prior == "default" else Prior.paper()
    raise ValueError(f"prior must be 'default', 'paper' or a Prior, not {prior!r}.")
