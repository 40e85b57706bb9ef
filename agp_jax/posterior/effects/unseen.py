"""Bands that allow for an effect too small to be selected. Approximate.

A draw without a predictor says that its effect is exactly 0, so the posterior's own band for an
unselected predictor has no width. Yet the data cannot tell 0 from a little.
"""

from collections.abc import Callable, Iterable, Mapping

import numpy as np
from scipy.special import ndtri

from agp_jax.model.averaging import Factor, Host, Kernel, Product
from agp_jax.model.warps import fit_warps, warped
from agp_jax.posterior.draws.ensemble import Member
from agp_jax.posterior.draws.fit import Fit
from agp_jax.posterior.effects.confounding import Adjustment
from agp_jax.posterior.mixture import Mixture

# The prior variance of an unselected effect, over σ². It is wide, so that the data set the band.
_VARIANCE = 4.0


class _Rough(Factor):
    """A Matérn 1/2 correlation, of values that are moved halfway to their ranks."""

    def __init__(self, host: Host, predictor: int) -> None:
        super().__init__(host, predictor)
        model, own = host.model, slice(predictor, predictor + 1)
        self._warps = fit_warps(model.rows.x[own].astype(float), model.levels[own])

    def correlation(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        rate = 0.5  # The length scale is twice a column's range.
        if self.host.model.levels[self.predictor]:
            return np.exp(-rate * (left != right))
        here, there = (
            warped(self._warps, 0, u.ravel(), 0.5).reshape(u.shape) for u in (left, right)
        )
        return np.exp(-rate * np.abs(here - there))


def band(
    fit: Fit,
    mixture: Mixture,
    sets: Iterable[tuple[int, ...]],
    covariances: Callable[[Kernel], tuple[np.ndarray, np.ndarray]],
    level: float,
) -> np.ndarray:
    """(m, 2) the mixture's intervals, widened to hold what a component on each set could add.

    `covariances` is as for `Ensemble.functionals`. A set counts by the share of draws that lack it.
    """
    bounds = mixture.interval(level)
    if not (fit.calibrates or fit.encoder.adjusted or fit.encoder.always):
        return bounds
    solved, precision, unit = _residuals(fit)
    parts = []
    for members in sets:
        if lacking := 1 - fit.pooled.share_with(members):
            cross, prior = covariances(Product({j: _Rough(fit.host, j) for j in sorted(members)}))
            prior = np.broadcast_to(np.maximum(prior, 1e-30), len(bounds))
            trace = (cross - (cross @ precision / precision.sum())[:, None]) / prior[:, None]
            parts.append((lacking, np.sqrt(_VARIANCE * prior), trace))
    if not parts:
        return bounds
    # The residuals are regressed on all sets' traces in the rows at once, or else correlated
    # predictors would each claim the same trend.
    shares, sds, traces = map(np.array, zip(*parts, strict=True))
    sds, traces = sds.T, traces.swapaxes(0, 1)
    gram = (traces * precision) @ traces.swapaxes(1, 2)
    if (adjusted := _adjusted(fit, traces, gram)) is not None:
        # Whatever the adjustments explain may really be this effect, so it may be that large.
        gram, sds = adjusted, sds * np.sqrt(max(1.0, _response_variance(fit) / unit[0]))
    elif not fit.calibrates:
        return bounds
    information = np.eye(len(shares)) + sds[:, :, None] * gram * sds[:, None]
    scores = sds * (traces @ solved)
    loads = sds * np.sqrt(shares)
    slopes, doubts = np.linalg.solve(information, np.stack([scores, loads], axis=2)).T
    centres = mixture.mean() + (sds * shares * slopes.T).sum(axis=1)
    variances = unit[0] * (loads * doubts.T).sum(axis=1)
    reach = ndtri((1 + level) / 2) * np.sqrt(variances)
    lower, upper = np.where(variances > 0, (centres - reach, centres + reach), bounds.T)
    return np.column_stack([np.minimum(bounds[:, 0], lower), np.maximum(bounds[:, 1], upper)])


def subgroup_departures(
    fit: Fit, moved: Mapping[int, np.ndarray], by: int, codes: np.ndarray, count: int
) -> np.ndarray:
    """(levels, count) draws of how far each subgroup's effect could be from the common one.

    It is what an interaction of the two could add, by the share of the draws that lack one.
    """
    ensemble, (solved, precision, unit) = fit.ensemble, _residuals(fit)
    rows, rng = ensemble.model.rows, np.random.default_rng(0)
    trace, prior, lacking = np.zeros(len(solved)), 1e-30, 0.0
    for j, ends in moved.items():
        factor, own = _Rough(fit.host, j), fit.encoder.column(rows, j)[ensemble.model.anchors]
        trace += np.diff(factor.correlation(ends[:, None], own.astype(float)), axis=0)[0]
        prior += 2 - 2 * factor.correlation(ends[:1], ends[1:])[0]
        lacking = max(lacking, 1 - fit.pooled.share_with((j, by)))
    column = fit.encoder.column(rows, by)[ensemble.model.anchors]
    weights = np.isclose(column, codes[:, None], atol=1e-6) * precision
    means = weights @ trace / weights.sum(axis=1).clip(1e-300)
    traces = (weights > 0) * (trace - means[:, None]) / prior
    information = (traces**2) @ precision + 1 / (_VARIANCE * prior)
    shocks = rng.standard_normal((len(codes), count)) * np.sqrt(unit[0] / information)[:, None]
    drawn = lacking * (traces @ solved / information)[:, None] + np.sqrt(lacking) * shocks
    return drawn - information @ drawn / information.sum()


def _residuals(fit: Fit) -> np.ndarray:
    """Σ⁻¹y, the diagonal of Σ⁻¹ and σ² at the anchors, averaged over a few draws."""
    ensemble = fit.ensemble

    def residuals(member: Member) -> np.ndarray:
        given = member.given
        unit = np.full_like(given.solved, ensemble.noise_variance(given.quadratic))
        return np.array([given.solved, given.precision, unit])[:, ensemble.model.anchors]

    return np.tensordot(*ensemble.map(residuals, most=8), 1)


def _adjusted(fit: Fit, traces: np.ndarray, gram: np.ndarray) -> np.ndarray | None:
    """`gram` of what covariates and random intercepts leave of the traces, if they take much."""
    if not (fit.encoder.adjusted or fit.encoder.always):
        return None
    anchors = fit.ensemble.model.anchors
    adjustment = fit.host.kept("adjustment", lambda: Adjustment(fit, anchors))
    left = (adjustment.residuals(traces) * adjustment.weights) @ traces.swapaxes(1, 2)
    before, after = (np.einsum("mss->s", each) for each in (gram, left))
    # With two thirds of the information left, ignoring the adjustments narrows a band by under 20%.
    return left if (after < 2 / 3 * before).any() else None


def _response_variance(fit: Fit) -> float:
    """The variance of the response on the model's scale, or of the latent one."""
    return float(np.var(fit.ensemble.map(fit.ensemble.latent, most=1)[1][0]))
