"""The predictive distribution of each new row by itself. `joint` draws rows together."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from agp_jax.model.arrays import Numbers
from agp_jax.model.rows import Rows
from agp_jax.posterior.draws.ensemble import Ensemble, Member
from agp_jax.posterior.draws.fit import Fit
from agp_jax.posterior.mixture import Mixture
from agp_jax.posterior.prediction.batches import blocks, compacted, featured
from agp_jax.posterior.prediction.far_rows import at_edge, far_variances, further_stretches
from agp_jax.posterior.prediction.gaps import gap_variances
from agp_jax.posterior.prediction.left_out import (
    Predicted,
    causes_of,
    for_means,
    mixed,
    outcome_of,
    widened,
    wild_noise,
)
from agp_jax.posterior.prediction.units import fitted_values, is_curved, mean_response
from agp_jax.tables.encoder import Design
from agp_jax.tables.kinds import TableLike


def predictive(
    fit: Fit, X: TableLike, answer: Callable[[Mixture], np.ndarray], **options: Any
) -> np.ndarray:
    """An answer for each row of X from its mixture. The options are those of `mixtures`."""
    return np.concatenate([answer(each) for each in mixtures(fit, X, **options)])


def mixtures(
    fit: Fit,
    X: TableLike,
    *,
    noise: bool = True,
    spread: bool = True,
    multiples: np.ndarray | None = None,
) -> Iterator[Mixture]:
    """The predictive distributions of the latent response, a block of rows at a time.

    Without `spread`, only their means are right. `multiples` (m,) scale the rows' noise variances.
    """
    wild, start = wild_noise(fit) if noise else (), 0

    def means(design: Design) -> np.ndarray:
        rows = compacted(fit, featured(fit, design))
        # This is called for each filling of the gaps, so it uses few draws.
        return mixture_at(fit.ensemble, rows, 0.0, False, most=16).mean()

    def describe(design: Design) -> tuple[Any, ...]:
        doubts = gap_variances(fit, design, means) if spread else np.zeros(design.x.shape[1])
        causes = causes_of(fit, design) if noise and spread else {}
        far = _far_variances(fit, design) if spread else None
        return fit.known_noise.of_levels(fit.encoder, design), doubts, causes, far

    for rows, (own, doubts, causes, far) in blocks(fit, X, describe):
        own = own if multiples is None else own * multiples[start : start + rows.size]
        mixture, start = mixture_at(fit.ensemble, rows, noise * own, spread), start + rows.size
        mixture = widened(fit, mixture, causes) if noise and spread else mixture
        scales = np.hypot(mixture.scales, np.sqrt(doubts[:, None]))
        yield for_means(fit, mixture._replace(scales=scales, wild=wild, far=far))


def _far_variances(fit: Fit, design: Design) -> np.ndarray:
    """(m,) the extra variance of f at rows whose values were pulled towards the training range."""
    found = np.zeros(design.x.shape[1])
    if design.unheld is None:
        return found
    stretches = further_stretches(fit, design.x, design.unheld)
    if len(rows := np.flatnonzero(stretches)):
        held = design.take(rows)
        both = (featured(fit, d) for d in (held, dataclasses.replace(held, x=at_edge(fit, held.x))))
        here, edge = (mixture_at(fit.ensemble, compacted(fit, each), 0.0, True) for each in both)
        found[rows] = far_variances(here, edge, stretches[rows])
    return found


def mixture_at(
    ensemble: Ensemble, rows: Rows, noise: Numbers, spread: bool, most: int | None = None
) -> Mixture:
    """`noise` are the multiples of σ² to include, for all rows or for each."""
    batch_size, at_rows = ensemble.at_rows(rows, spread)

    def moments(members: list[Member]) -> list[Predicted]:
        means, variances = at_rows(members)
        units = ensemble.noise_variance(np.array([member.given.quadratic for member in members]))
        scales = np.sqrt(units[:, None] * (variances + noise))
        return list(zip(means, scales, map(outcome_of, members), np.sqrt(units), strict=True))

    found = ensemble.map_batches(moments, batch_size, spread, most)
    return mixed(*found, ensemble.dof, np.reshape(noise, (-1, 1)))


def interval(
    fit: Fit, X: TableLike, level: float, noise: bool, multiples: np.ndarray | float | None = None
) -> np.ndarray:
    """Intervals for a new observation or, without `noise`, for its mean."""
    if noise or not is_curved(fit):
        answer = functools.partial(fit.response.interval, level=level)
        return predictive(fit, X, answer, noise=noise, multiples=multiples)
    bounds = predictive(fit, X, lambda each: each.with_far_doubt().interval(level), noise=False)
    return mean_response(fit, bounds, fitted_values(fit)[1])
