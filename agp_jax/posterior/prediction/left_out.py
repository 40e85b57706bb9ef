"""Each training row predicted from the others, and what that tells of new rows' errors."""

from typing import TypeAlias, cast

import numpy as np
import pandas as pd

from agp_jax.posterior.draws.ensemble import Member
from agp_jax.posterior.draws.fit import Fit
from agp_jax.posterior.mixture import Context, Mixture
from agp_jax.posterior.outcomes import ZerosResponse
from agp_jax.posterior.prediction.spread import FITTED, Spread, fit_spread
from agp_jax.tables.encoder import Design

Predicted: TypeAlias = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]
"""One draw's centres, scales, outcome's parameters and σ."""


def left_out(fit: Fit, most: int | None = None) -> Mixture:
    """The distribution of each training row's latent response, given the other rows."""
    ensemble, noise = fit.ensemble, fit.host.model.noise

    def moments(member: Member) -> Predicted:
        given = member.given
        residual = given.solved / given.precision
        quadratic = np.maximum(given.quadratic - given.solved * residual, 0)
        # Each row is predicted as an ordinary one, whatever this draw made of it.
        excess = member.noise - noise.ordinary
        own = np.maximum(1 / given.precision - excess, np.where(excess > 0, noise.ordinary, 0))
        scales = np.sqrt(ensemble.noise_variance(quadratic, n_left_out=1) * own)
        sigma = np.sqrt(ensemble.noise_variance(given.quadratic))
        return member.response - residual, scales, outcome_of(member), sigma

    mixture = mixed(*ensemble.map(moments, most=most), ensemble.dof - 1, noise.ordinary[:, None])
    context = mixture.context._replace(exposure=fit.response.training_exposure)
    return mixture._replace(wild=wild_noise(fit), context=context)


def leave_one_out(fit: Fit, level: float, most: int | None = None) -> pd.DataFrame:
    mixture = widened(fit, left_out(fit, most), causes_of(fit, fit.host.model.rows))
    table = fit.response.expected(for_means(fit, mixture), level)
    table.insert(0, "observed", fit.response.observed(np.asarray(fit.model.y, float)))
    return table


def wild_noise(fit: Fit) -> tuple[tuple[float, float], ...]:
    """For each class of wild row that occurs, a new row's chance of it and the sd that it adds."""
    multiples, counts = fit.host.model.noise.multiples, fit.ensemble.class_chances.sum(axis=0)
    variance = np.median(fit.pooled.noise_variance)
    # Twenty imagined ordinary rows keep one wrong value in a small table from setting intervals.
    return tuple(
        (count / (fit.model.n_rows + 20), float(np.sqrt(variance * (multiple - 1))))
        for count, multiple in zip(counts[1:], multiples[1:], strict=True)
        if count > 1e-6
    )


def spread_of(fit: Fit) -> Spread | None:
    """How the size of the errors varies, for a response that was seen exactly."""

    def make() -> Spread | None:
        model, mixture = fit.host.model, few_left_out(fit)
        errors = (model.y - mixture.mean()) / mixture.sd()
        return fit_spread(fit.encoder, model.rows, mixture.mean(), errors, fit.is_inlier)

    return None if fit.model.outcome.has_latent else fit.host.kept("spread", make)


def causes_of(fit: Fit, design: Design) -> dict[int, np.ndarray]:
    """The columns that the size of the errors follows."""
    spread = spread_of(fit) if fit.calibrates else None
    columns = (cause.column for cause in (spread.causes if spread else ()))
    return {j: fit.encoder.column(design, j) for j in columns if j != FITTED}


def widened(fit: Fit, mixture: Mixture, causes: dict[int, np.ndarray]) -> Mixture:
    """The mixture as wide as the training errors call for. `causes` are from `causes_of`."""
    if not fit.calibrates or (spread := spread_of(fit)) is None:
        return mixture
    factors = spread.factors(causes | {FITTED: mixture.mean()})
    # Small errors among the training rows say nothing of a row that is far from them.
    usual = _variance_of_f(fit, quantile=0.95)
    unusual = (mixture.of_signal().sd() ** 2 - usual).clip(min=0) / mixture.sd() ** 2
    return mixture.widened(factors + (1 - factors).clip(min=0) * unusual.clip(max=1))


def for_means(fit: Fit, mixture: Mixture) -> Mixture:
    """The mixture with what the training rows say of a mean under a transform."""
    if fit.response.transform == "log":
        mixture = mixture._replace(usual_doubt=float(_variance_of_f(fit, quantile=0.75)))
    return mixture._replace(gains=mean_gains(fit))


def _variance_of_f(fit: Fit, quantile: float) -> np.floating:
    """The leave-one-out variance of f, at a quantile among the training rows."""
    return np.quantile(few_left_out(fit).of_signal().sd(), quantile) ** 2


def mean_gains(fit: Fit) -> tuple[float, ...]:
    """The weights of a mean's parts, by which the means add up to the rows' total."""
    if not fit.response.matches_total:
        return Mixture._field_defaults["gains"]
    response = cast(ZerosResponse, fit.response)
    return fit.host.kept("gains", lambda: response.gains(few_left_out(fit), fit.is_inlier))


def few_left_out(fit: Fit) -> Mixture:
    return fit.host.kept("left out", lambda: left_out(fit, fit.ensemble.few))


def outcome_of(member: Member) -> np.ndarray:
    own = member.point.extras.outcome
    return np.zeros(0) if own is None else own


def mixed(
    weights: np.ndarray, found: list[Predicted], dof: float, noise: np.ndarray | float | None
) -> Mixture:
    """The mixture of the draws' predictions."""
    centers, scales, parameters, sigmas = map(np.array, zip(*found, strict=True))
    context = Context(parameters, sigmas, noise)
    return Mixture(weights, centers.T.copy(), scales.T.copy(), dof, context=context)
