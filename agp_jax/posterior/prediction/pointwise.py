"""Predictions at new rows, one row at a time."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from agp_jax.model.rows import Rows
from agp_jax.posterior.draws.ensemble import Ensemble, Member
from agp_jax.posterior.draws.fit import Fit
from agp_jax.posterior.mixture import Mixture
from agp_jax.posterior.prediction.batches import blocks, compacted, featured
from agp_jax.posterior.prediction.gaps import gap_variances
from agp_jax.posterior.prediction.left_out import (
    causes_of,
    for_means,
    mixed,
    outcome_of,
    widened,
    wild_noise,
)
from agp_jax.posterior.prediction.units import fitted_values, is_curved, mean_response

_GAP_DRAWS = 16


def predictive(
    fit: Fit, X: Any, answer: Callable[[Mixture], np.ndarray], **options: Any
) -> np.ndarray:
    """An answer for each row of X from its mixture. The options are those of `mixtures`."""
    return np.concatenate([answer(each) for each in mixtures(fit, X, **options)])


def mixtures(
    fit: Fit, X: Any, *, noise: bool = True, spread: bool = True, multiples: Any = None
) -> Iterator[Mixture]:
    """The predictive distributions of the latent response, a block of rows at a time.

    Without `spread`, only their means are right. `multiples` (m,) scale the rows' noise variances.
    """
    wild, start = wild_noise(fit) if noise else (), 0

    def means(design: Any) -> np.ndarray:
        rows = compacted(fit, featured(fit, design))
        return _mixture(fit.ensemble, rows, 0.0, False, _GAP_DRAWS).mean()

    def describe(design: Any) -> tuple[Any, ...]:
        doubts = gap_variances(fit, design, means) if spread else np.zeros(design.x.shape[1])
        causes = causes_of(fit, design) if noise and spread else {}
        return fit.known_noise.of_levels(fit.encoder, design), doubts, causes

    for rows, (own, doubts, causes) in blocks(fit, X, describe):
        own = own if multiples is None else own * multiples[start : start + rows.size]
        mixture, start = _mixture(fit.ensemble, rows, noise * own, spread), start + rows.size
        mixture = widened(fit, mixture, causes) if noise and spread else mixture
        scales = np.hypot(mixture.scales, np.sqrt(doubts[:, None]))
        yield for_means(fit, mixture._replace(scales=scales, wild=wild))


def _mixture(
    ensemble: Ensemble, rows: Rows, noise: Any, spread: bool, most: int | None = None
) -> Mixture:
    """`noise` are the multiples of σ² to include, for all rows or for each."""
    tiles = ensemble.tiles(rows)

    def moments(members: list[Member]) -> list[Any]:
        means, variances = np.zeros((2, len(members), rows.size))
        draws, places = zip(*((member.draw, member.places) for member in members), strict=True)
        for which, crosses, priors in tiles.covariances(draws, places):
            for place, (member, cross) in enumerate(zip(members, crosses, strict=True)):
                given, groups = member.given, rows.groups[:, which]
                means[place, which] = given.weights @ cross
                if given.block is not None:
                    means[place, which] += given.block.mean(groups)
                if spread:
                    whitened = given.root @ cross
                    variances[place, which] = priors[place] - (whitened * whitened).sum(axis=0)
                if spread and given.block is not None:
                    variances[place, which] -= given.block.explained_variance(groups, cross)
        units = ensemble.noise_variance(np.array([member.given.quadratic for member in members]))
        scales = np.sqrt(units[:, None] * (np.maximum(variances, 0) + noise))
        return list(zip(means, scales, map(outcome_of, members), np.sqrt(units), strict=True))

    found = ensemble.map_batches(moments, tiles.n_draws, spread, most)
    return mixed(*found, ensemble.dof, np.reshape(noise, (-1, 1)))


def interval(fit: Fit, X: Any, level: float, noise: bool, multiples: Any = None) -> np.ndarray:
    """Of a new observation, or without `noise` of its mean."""
    if noise or not is_curved(fit):
        return predictive(
            fit,
            X,
            lambda each: fit.response.interval(each, level),
            noise=noise,
            multiples=multiples,
        )
    bounds = predictive(fit, X, lambda each: each.interval(level), noise=False)
    return mean_response(fit, bounds, fitted_values(fit)[1])
