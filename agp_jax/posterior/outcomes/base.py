"""What answers, files and the command line may ask of an outcome."""

import abc
import dataclasses
from collections.abc import Callable, Hashable, Iterator
from typing import ClassVar, Self

import numpy as np
import pandas as pd

from agp_jax.model.linalg import array_module, matmul
from agp_jax.model.outcomes import Outcome
from agp_jax.posterior.mixture import Mixture
from agp_jax.posterior.outcomes.shares import Share, shares_by_quantile
from agp_jax.posterior.outcomes.transforms import TRANSFORMS
from agp_jax.tables.kinds import ColumnLike, Json


@dataclasses.dataclass(frozen=True, eq=False)
class Response(abc.ABC):
    """The user's response. Each mixture is a predictive distribution of the latent one, z.

    `center + scale * z` is the response on the model's scale: itself, or its `transform`.

    Attributes:
        kind: The outcome's name in a saved file.
        task: What the summary calls the fit.
        row_fields: The fields that are arrays with an entry for each training row.
        matches_total: Whether means are scaled to add up to the training rows' total.
        misfit_advice: What it means if its `shares` are not as predicted.
    """

    kind: ClassVar[str]
    task: ClassVar[str]
    row_fields: ClassVar[tuple[str, ...]] = ()
    matches_total: ClassVar[bool] = False
    misfit_advice: ClassVar[str] = (
        "Means may still be right, but do not trust intervals for single rows. A transform or "
        "another kind of outcome may fit better."
    )

    name: str
    center: float = 0.0
    scale: float = 1.0
    transform: str | None = None

    @property
    @abc.abstractmethod
    def outcome(self) -> Outcome:
        """The model's side of this outcome."""

    @property
    def n_fits(self) -> int:
        """How many fits, this one among them, the user's response takes."""
        return 1

    @abc.abstractmethod
    def observed(self, y: np.ndarray) -> np.ndarray:
        """The training responses as the user gave them, from `model.y`."""

    def expected(self, mixture: Mixture, level: float) -> pd.DataFrame:
        """What to set beside observed values: predicted, lower and upper, or probability."""
        lower, upper = self.interval(mixture, level).T
        return pd.DataFrame({"predicted": self.mean(mixture), "lower": lower, "upper": upper})

    def report(self, mixture: Mixture, level: float) -> pd.DataFrame:
        """The table that `agp-jax predict` writes."""
        return self.expected(mixture, level).rename(columns={"predicted": "mean"})

    def shares(self, mixture: Mixture, y: np.ndarray) -> Iterator[Share]:
        """What to check of the training rows' predictions, given `model.y`."""
        chances = mixture.up_to(y[:, None])
        return shares_by_quantile(chances, chances)

    def take(self, index: np.ndarray) -> Self:
        """The response of some of the training rows, on the same scale."""
        return dataclasses.replace(self, **{n: getattr(self, n)[index] for n in self.row_fields})

    def strata(self, y: np.ndarray) -> np.ndarray:
        """Codes that a subset of the rows should hold equally often."""
        return np.zeros(len(y), int)

    def precisions(self, y: np.ndarray) -> np.ndarray | float:
        """What multiplies each training row's weight to give its precision."""
        return 1.0

    def plotted(self, observed: ColumnLike) -> np.ndarray:
        """Observed values as numbers to set against `expected`."""
        return np.ravel(observed).astype(float)

    def recorded(
        self, observed: ColumnLike, event: ColumnLike | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The plotted values, and whether the truth is at most (-1), just (0) or at least (1)."""
        if event is not None:
            raise ValueError(f"event is for times to an event, and this fit is a {self.task}.")
        values = self.plotted(observed)
        return values, np.zeros(len(values), int)

    def recorded_training(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What `recorded` gives for the training rows, from `model.y`."""
        return self.recorded(self.observed(y))

    @property
    def training_exposure(self) -> np.ndarray | float | None:
        return None

    @property
    def is_curved(self) -> bool:
        """Whether a mean needs the mixture's scales."""
        return self.transform is not None

    def drawn(
        self, f: np.ndarray, errors: np.ndarray | None, parameters: np.ndarray, sigma: np.ndarray
    ) -> np.ndarray:
        """(size, m) draws in the user's units, from one posterior draw's f and any noise."""
        return self.in_units(f if errors is None else f + errors)

    @property
    def mean_name(self) -> str:
        """What `means` gives, for a sentence."""
        return f"the mean of {self.name}"

    def means(self, f: np.ndarray, sigma: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """(draws, m) as `drawn` without noise, for many draws at once."""
        return self.in_units(f)

    def chance(
        self, time: float | None, at_least: Hashable
    ) -> tuple[str, Callable[..., np.ndarray]] | None:
        """The name of a chance and a function like `means`, if the mean outcome is a chance."""
        if time is not None:
            raise ValueError(f"time is for survival, and this fit is a {self.task}.")
        if at_least is not None:
            raise ValueError(f"at_least is for ordered classes, and this fit is a {self.task}.")
        return None

    def in_units(self, z: np.ndarray) -> np.ndarray:
        values = self.center + self.scale * z
        return TRANSFORMS[self.transform].inverse(values) if self.transform else values

    def mean(self, mixture: Mixture) -> np.ndarray:
        """The predictive mean. Without a transform, it does not read the mixture's scales."""
        if self.transform == "log" and mixture.context is not None:
            return self._median_mean(mixture)
        return self._moment(mixture, 1) if self.transform else self.in_units(mixture.mean())

    def sd(self, mixture: Mixture) -> np.ndarray:
        wide, xp = mixture.with_far_doubt(), array_module(mixture.centers)
        if not self.transform:
            return self.scale * wide.sd()
        if self.transform == "log":
            # A Gaussian has 68.27% of its mass within one sd of its mean.
            spread = self.scale * xp.diff(wide._replace(wild=()).interval(0.6827))[:, 0] / 2
            with np.errstate(over="ignore"):
                return self.mean(mixture) * xp.sqrt(xp.expm1(spread**2))
        variance = self._moment(wide, 2) - self._moment(wide, 1) ** 2
        return xp.sqrt(variance.clip(min=np.finfo(variance.dtype).tiny))  # at 0 it has no slope

    def _median_mean(self, mixture: Mixture) -> np.ndarray:
        """exp(f + σ²/2) at the posterior median of f, with ordinary doubt counted as noise.

        The posterior mean does not exist: f has heavy tails, and the least likely draws would
        decide any estimate of it. But what rows like the training rows leave unknown of f varies
        among them as noise does, and adds to their mean.
        """
        signal, context, xp = mixture.of_signal(), mixture.context, array_module(mixture.centers)
        noise = xp.ravel(context.noise * (context.sigmas**2 * mixture.weights).sum())
        variance = noise + xp.minimum(signal.sd() ** 2, mixture.usual_doubt)
        return self.in_units(signal.median() + self.scale * variance / 2)

    def _moment(self, mixture: Mixture, order: int) -> np.ndarray:
        """Each Student t is taken as a Gaussian of its variance, or its exp would have no mean."""
        sds = self.scale * mixture.scales / (1 - 2 / mixture.dof) ** 0.5
        moment = TRANSFORMS[str(self.transform)].moment
        return matmul(
            moment(self.center + self.scale * mixture.centers, sds, order), mixture.weights
        )

    def interval(self, mixture: Mixture, level: float) -> np.ndarray:
        return self.in_units(mixture.with_far_doubt().interval(level))

    def probability(self, mixture: Mixture) -> np.ndarray:
        raise ValueError("predict_proba needs a binary or ordinal outcome. Use predict_interval.")

    @property
    def event(self) -> Hashable:
        """The observed value whose probability `expected` gives, if it gives one."""
        return None

    @property
    def effect_scale(self) -> str | None:
        """The scale of effects, for an axis, unless that is the response's own."""
        return None

    def scale_sentences(self) -> list[str]:
        """What the summary says of that scale."""
        return []

    def to_payload(self) -> Json:
        """JSON values and arrays. It raises ValueError for a response that cannot be saved."""
        return dataclasses.asdict(self)

    @classmethod
    def from_payload(cls, payload: Json) -> Self:
        return cls(**payload)
