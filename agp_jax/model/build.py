"""Builds a model from arrays, and its initial state."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from agp_jax.model.arrays import Values
from agp_jax.model.dense import DenseLikelihood
from agp_jax.model.likelihood import Likelihood
from agp_jax.model.model import Model, Sizes
from agp_jax.model.noise import Noise
from agp_jax.model.outcomes import Binary, Continuous, Outcome
from agp_jax.model.prior import Prior, as_prior
from agp_jax.model.prior_tables import tabulate
from agp_jax.model.rows import Rows, predictor_blocks
from agp_jax.model.screening import shortlist_size
from agp_jax.model.state import Extras, State, Structure, Tuning, with_fields
from agp_jax.model.terms import TERMS, Given, Scales
from agp_jax.model.terms.always import Lines
from agp_jax.model.terms.base import Term
from agp_jax.model.terms.nonlinear import MOST_PREDICTORS
from agp_jax.model.warps import fit_warps

# On real labels, a prior as wide as that for numbers gives probabilities that are too sure.
_PROBIT_RHO_DECAY, _PROBIT_LAMBDA_DECAY = 0.7, 0.9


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
    groups: ArrayLike | None = None,
    scales: Scales | None = None,
    always: Sequence[int] = (),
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
        groups: (n, g) codes from 1 for random intercepts, the most levels first. Not public.
        scales: Learnt ones for the dense nonlinear term, in place of even ones. Not public.
        always: Predictors that are in every draw. Not public.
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

    prior = _prior_for(as_prior(prior), int(np.count_nonzero(weights)), outcome)
    if dtype == np.float32:
        prior = float32_prior(prior, n)
    likelihood = likelihood or DenseLikelihood()
    rank, anchors = likelihood.rank_for(n), likelihood.anchors_for(n)
    has_warps = len(prior.nonlinear_grid) > 1 or len(prior.warp_weights) > 1
    codes = np.zeros((0, n)) if groups is None else np.asarray(groups).T
    bare = _with_features((), x, adjusted.T, codes, x, dtype)
    ceiling = _float32_ceiling(n) if dtype == np.float32 else np.inf
    warps = fit_warps(x, levels) if has_warps else None
    given = Given(bare, prior, levels, weights, anchors, rank, warps, ceiling, outcome.learns_noise)
    given = given._replace(scales=scales, always=tuple(always))
    terms = tuple(term for kind in TERMS if (term := kind.build(given)) is not None)
    rows = _with_features(terms, x, adjusted.T, codes, x, dtype)
    n_flat = _fixed_count(prior, flat_features(rows).T, outcome)
    arrays = {
        "rows": rows,
        "y": y.astype(dtype),
        "levels": levels.astype(np.int32),
        "terms": terms,
        "noise": Noise.build(precisions, prior, outcome.has_latent, dtype),
        "anchors": anchors,
        "sizes": Sizes._make(np.array([n, p, rank])),
        "prior": tabulate(prior, weights, n, n_flat, always),
        "outcome": outcome,
    }
    return Model(**jax.device_put(arrays), likelihood=likelihood)


def rows_for(model: Model, x: np.ndarray, covariates: np.ndarray, groups: np.ndarray) -> Rows:
    """New rows in NumPy, from arrays whose last axis runs over them."""
    terms, x_train = jax.tree.map(np.asarray, (model.terms, model.rows.x))
    return _with_features(terms, x, covariates, groups, x_train, model.y.dtype)


def flat_features(rows: Rows) -> np.ndarray:
    """The features (c, m) whose coefficients have a flat prior."""
    return np.vstack([rows.covariates, rows.features.get(Lines.name, rows.covariates[:0])])


def _with_features(
    terms: Sequence[Term],
    x: Values,
    covariates: Values,
    groups: Values,
    x_train: Values,
    dtype: DTypeLike,
) -> Rows:
    features = {term.name: term.features(x, x_train) for term in terms}
    parts = covariates, groups, np.ones(x.shape[1]), features
    return Rows(x, *jax.tree.map(lambda part: np.asarray(part, dtype), parts))


def _prior_for(prior: Prior, n_selectable: int, outcome: Outcome) -> Prior:
    """The prior for this outcome, without the parts that these data rule out."""
    if prior.gentle_probit and not outcome.learns_noise:
        prior = dataclasses.replace(
            prior,
            rho_decay=prior.rho_decay + _PROBIT_RHO_DECAY,
            lambda_decay=prior.lambda_decay + _PROBIT_LAMBDA_DECAY,
            linear_even_predictors=1,
        )
    if n_selectable < prior.linear_min_predictors:
        prior = dataclasses.replace(prior, linear_grid=(0.0,))
    if n_selectable > MOST_PREDICTORS or prior.max_component_size == 1:
        prior = dataclasses.replace(prior, nonlinear_grid=(0.0,))
    if not prior.wild_bounded and not np.any(jax.device_get(outcome).exact_rows()):
        prior = dataclasses.replace(prior, wild_rate=0.0)
    return prior


def _fixed_count(prior: Prior, covariates: np.ndarray, outcome: Outcome) -> int:
    """The degrees of freedom that the covariates take from the noise. Four are always left."""
    if not (prior.flat_covariates and outcome.learns_noise and covariates.size):
        return 0
    return min(int(np.linalg.matrix_rank(covariates)), max(0, len(covariates) - 4))


def _float32_ceiling(n_rows: int) -> float:
    # float32 resolves 1 part in 1.7e7. At n ρ² of 4e5, rounding is a fraction of the noise.
    return (4e5 / n_rows) ** 0.5


def float32_prior(prior: Prior, n_rows: int) -> Prior:
    """The prior without the scales at which a float32 factorisation loses the noise."""
    ceiling = _float32_ceiling(n_rows)

    def capped(grid: tuple[float, ...]) -> tuple[float, ...]:
        return grid[: max(2, sum(value <= ceiling for value in grid))]

    return dataclasses.replace(
        prior,
        rho_grid=capped(prior.rho_grid),
        linear_grid=capped(prior.linear_grid),
        nonlinear_grid=capped(prior.nonlinear_grid),
        intercept_variance=min(prior.intercept_variance, ceiling**2),
    )


def with_rows(
    model: Model,
    design: Iterable[np.ndarray],
    y: np.ndarray,
    variances: np.ndarray,
    outcome: Outcome,
    likelihood: Likelihood,
    anchors: np.ndarray | None = None,
) -> Model:
    """The same terms and prior on other rows, of which `design` is x, covariates and groups."""
    (x, covariates, groups), n, dtype = design, len(y), model.y.dtype
    rank = likelihood.rank_for(n)
    anchors = likelihood.anchors_for(n) if anchors is None else anchors
    # The dense linear term is spanned by 8 rows for each predictor, and by 2,000 at most.
    spanning, terms = min(rank, 8 * len(x), 2000), jax.tree.map(np.asarray, model.terms)
    terms = tuple(term.anchored(x, anchors, spanning) for term in terms)
    changes = {
        "rows": _with_features(terms, x, covariates, groups, x, dtype),
        "y": y.astype(dtype),
        "terms": terms,
        "noise": model.noise.with_ordinary(variances.astype(dtype)),
        "anchors": anchors,
        "sizes": Sizes._make(np.array([n, model.n_predictors, rank])),
        "outcome": outcome,
    }
    return dataclasses.replace(model, likelihood=likelihood, **jax.device_put(changes))


def _vector(name: str, value: ArrayLike | None, size: int, default: float = np.nan) -> np.ndarray:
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
    rho_index = np.where(mask.any(axis=1), len(prior.rho) // 2, 0)
    lambda_index, zero = np.full(k, len(prior.lambdas) // 2), np.zeros((), int)
    structure = predictors, mask, np.zeros((k, d_max), int), rho_index, lambda_index, zero
    shortlist = np.arange(shortlist_size(model))
    tuning: Any = np.ones(p), shortlist, np.ones(k, bool), zero.copy(), np.ones((), bool)
    tau = np.minimum(np.asarray(prior.expected_size) / np.asarray(prior.n_selectable), 0.5)
    # Components start smooth and unwarped, with no nonlinear term and no outlier.
    warps, wild = np.zeros(p, np.int8), np.zeros(model.n_rows, np.int8)
    plain: Any = np.zeros(k, int), warps, zero.copy(), zero.copy(), wild
    extras = Extras(*plain)._replace(outcome=model.outcome.first_parameters())
    latent = model.y if model.outcome.has_latent else None
    state = State(Structure._make(structure), tau, latent, Tuning(*tuning), extras)
    for term in model.terms:
        state = with_fields(state, **term.first(model))
    return jax.device_put(state)
