"""From arrays to a model, and to a state of it."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from agp_jax.model.dense import DenseLikelihood, padded_gram
from agp_jax.model.likelihood import Likelihood
from agp_jax.model.linear_term import (
    fit_linear_basis,
    linear_features,
    no_linear_basis,
    predictor_blocks,
)
from agp_jax.model.low_rank import LowRankLikelihood, spread_rows
from agp_jax.model.model import Model, Rows
from agp_jax.model.outcomes import Binary, Continuous, Outcome
from agp_jax.model.prior import Prior, as_prior
from agp_jax.model.prior_tables import tabulate
from agp_jax.model.screening import shortlist_size
from agp_jax.model.state import State, Structure, Tuning

# float32 resolves 1 part in 1.7e7. At n ρ² of this size, rounding is a fraction of the noise.
_FLOAT32_MAX_EIGENVALUE = 4e5


def build_model(
    X: ArrayLike,
    y: ArrayLike,
    prior: str | Prior = "default",
    *,
    likelihood: Likelihood | None = None,
    levels: ArrayLike | None = None,
    covariates: ArrayLike | None = None,
    predictor_weights: ArrayLike | None = None,
    observation_weights: ArrayLike | None = None,
    binary: bool = False,
    outcome: Outcome | None = None,
    dtype: DTypeLike = np.float64,
) -> Model:
    """A model of data that is already scaled. The estimators do that scaling themselves.

    Args:
        X: (n, p) predictors, each of about unit range, or integer codes of categories.
        y: (n,) response of about mean 0 and variance 1, or ±1 if `binary`.
        prior: "default", "paper" or a `Prior`.
        likelihood: `DenseLikelihood()` unless given.
        levels: (p,) the number of categories of each predictor, 0 for a numeric one.
        covariates: (n, c) standardised features that are always adjusted for.
        predictor_weights: (p,) relative prior odds of inclusion; 0 excludes a predictor.
        observation_weights: (n,) precisions: row i has noise variance σ² / weight.
        binary: Whether `y` is the sign of a latent response with σ² = 1.
        outcome: The estimators' way to give any outcome, in place of `binary`. Not public.
        dtype: The precision of the matrices. In float32 the largest scales leave the grids.
    """
    dtype = np.dtype(dtype)
    if dtype not in (np.float32, np.float64):
        raise ValueError(f"dtype must be float64 or float32, not {dtype}.")
    if jax.dtypes.canonicalize_dtype(dtype) != dtype:
        raise ValueError(
            "A float64 model needs JAX's 64-bit mode. Work inside `with jax.enable_x64(True):`, "
            "or pass dtype='float32'."
        )
    X = np.asarray(X)
    if X.ndim != 2 or 0 in X.shape:
        raise ValueError(f"X must have shape (n, p) with n and p above 0, not {X.shape}.")
    n, p = X.shape
    x = np.ascontiguousarray(X.T, dtype=np.float32 if X.dtype.itemsize <= 4 else dtype)
    if not all(np.isfinite(x[block]).all() for block in predictor_blocks(p, n)):
        raise ValueError("X holds NaN or infinity. The estimators accept missing values.")
    y = _vector("y", y, n)
    levels = _vector("levels", levels, p, default=0.0)
    weights = _vector("predictor_weights", predictor_weights, p, default=1.0)
    precisions = _vector("observation_weights", observation_weights, n, default=1.0)
    if (weights < 0).any() or (precisions <= 0).any():
        raise ValueError("predictor_weights must be at least 0, and observation_weights above 0.")
    outcome = outcome or (Binary() if binary else Continuous())
    outcome.check(y)
    adjusted = np.zeros((n, 0)) if covariates is None else np.asarray(covariates, float)
    if adjusted.ndim != 2 or len(adjusted) != n or not np.isfinite(adjusted).all():
        raise ValueError(f"covariates must be finite and of shape ({n}, c), not {adjusted.shape}.")

    prior = as_prior(prior)
    if np.count_nonzero(weights) < prior.linear_min_predictors:
        prior = dataclasses.replace(prior, linear_grid=(0.0,))
    if dtype == np.float32:
        prior = float32_prior(prior, n)
    likelihood = likelihood or DenseLikelihood()
    basis = no_linear_basis(p)
    if len(prior.linear_grid) > 1:
        span = likelihood.rank_for(n) if isinstance(likelihood, LowRankLikelihood) else n
        basis = fit_linear_basis(x, weights * (levels <= 2), spread_rows(n, span))
    parts: list[Any] = [x, *(a.astype(dtype) for a in (adjusted.T, *linear_features(basis, x, x)))]
    rows = Rows(*parts)
    low_rank = isinstance(likelihood, LowRankLikelihood)
    arrays: dict[str, Any] = {
        "rows": rows,
        "y": y.astype(dtype),
        "noise": (1 / precisions).astype(dtype),
        "levels": levels.astype(np.int32),
        "linear_gram": None if low_rank or not len(basis.rows) else padded_gram(rows.linear),
        "linear_basis": basis,
        "outcome": outcome,
    }
    return Model(
        **jax.device_put(arrays),
        prior=tabulate(prior, weights, n),
        likelihood=likelihood,
        has_categories=bool(levels.any()),
    )


def float32_prior(prior: Prior, n_rows: int) -> Prior:
    """The prior without the scales at which a float32 factorisation loses the noise."""
    ceiling = (_FLOAT32_MAX_EIGENVALUE / n_rows) ** 0.5

    def capped(grid: tuple[float, ...]) -> tuple[float, ...]:
        return grid[: max(2, sum(value <= ceiling for value in grid))]

    return dataclasses.replace(
        prior,
        rho_grid=capped(prior.rho_grid),
        linear_grid=capped(prior.linear_grid),
        intercept_variance=min(prior.intercept_variance, ceiling**2),
    )


def on_rows(model: Model, index: np.ndarray) -> Model:
    """A dense regression model of some of the training rows. Its scores lack their constant."""
    rows = Rows(*(np.asarray(part)[..., index] for part in model.rows))  # type: ignore[arg-type]
    changes: dict[str, Any] = {
        "rows": rows,
        "y": np.asarray(model.y)[index],
        "noise": np.asarray(model.noise)[index],
        "linear_gram": padded_gram(rows.linear) if model.prior.has_linear else None,
    }
    dense = DenseLikelihood(batch_size=model.likelihood.batch_size)
    return dataclasses.replace(
        model, likelihood=dense, outcome=Continuous(), **jax.device_put(changes)
    )


def _vector(name: str, value: Any, size: int, default: float = np.nan) -> np.ndarray:
    vector = np.full(size, default) if value is None else np.asarray(value, float)
    if vector.shape != (size,) or not np.isfinite(vector).all():
        raise ValueError(f"{name} must hold {size} finite numbers; its shape is {vector.shape}.")
    return vector


def initial_state(model: Model, components: Sequence[Sequence[int]] = ()) -> State:
    """A state with these sets of predictors at middling scales, and the other components empty."""
    prior, p = model.prior, model.n_predictors
    k, d_max = prior.n_components, prior.max_size
    if len(components) > k:
        raise ValueError(f"{len(components)} components were given, but the model has {k}.")
    predictors, mask = np.zeros((k, d_max), int), np.zeros((k, d_max), bool)
    for row, members in enumerate(components):
        size = len(members)
        if size > d_max or len(set(members)) < size or not all(0 <= j < p for j in members):
            raise ValueError(
                f"A component holds at most {d_max} distinct predictors from 0 to {p - 1}, "
                f"not {list(members)}."
            )
        predictors[row, :size], mask[row, :size] = members, True
    structure: Any = (
        predictors,
        mask,
        np.zeros((k, d_max), int),
        np.where(mask.any(axis=1), len(prior.rho) // 2, 0),
        np.full(k, len(prior.lambdas) // 2),
        np.zeros((), int),
    )
    tuning: Any = (
        np.ones(p),
        np.arange(shortlist_size(model)),
        np.ones(k, bool),
        np.zeros((), int),
        np.ones((), bool),
    )
    tau = np.minimum(np.asarray(prior.expected_size) / np.asarray(prior.n_selectable), 0.5)
    latent = model.outcome.first_latent(model.y)
    return jax.device_put(State(Structure(*structure), tau, latent, Tuning(*tuning)))
