"""Predictions one row at a time: at new rows, and at training rows left out."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from agp_jax.model.rows import Rows
from agp_jax.posterior.draws.ensemble import Ensemble, Member
from agp_jax.posterior.draws.fit import Fit
from agp_jax.posterior.mixture import Context, Mixture
from agp_jax.posterior.prediction.batches import blocks
from agp_jax.posterior.prediction.units import fitted_values, is_curved, mean_response

# Imagined ordinary rows, so that one wrong value in a small table does not set the intervals.
_TAME_ROWS = 20
_NEGLIGIBLE = 1e-6


def predictive(
    fit: Fit,
    X: Any,
    answer: Callable[[Mixture], np.ndarray],
    *,
    noise: bool = True,
    spread: bool = True,
) -> np.ndarray:
    """An answer for each row of X from its mixture. Without `spread`, only means are right."""
    return np.concatenate([answer(each) for each in mixtures(fit, X, noise=noise, spread=spread)])


def mixtures(fit: Fit, X: Any, *, noise: bool = True, spread: bool = True) -> Iterator[Mixture]:
    """The predictive distributions of the latent response, a block of rows at a time."""
    wild = wild_noise(fit) if noise else ()
    for rows in blocks(fit, X):
        yield _mixture(fit.ensemble, rows, noise, spread)._replace(wild=wild)


def wild_noise(fit: Fit) -> tuple[tuple[float, float], ...]:
    """For each class of wild row that occurs, a new row's chance of it and the sd that it adds."""
    multiples, counts = fit.host.model.noise.multiples, fit.ensemble.class_chances.sum(axis=0)
    variance = np.median(fit.run.draws.noise_variance)
    return tuple(
        (count / (fit.model.n_rows + _TAME_ROWS), float(np.sqrt(variance * (multiple - 1))))
        for count, multiple in zip(counts[1:], multiples[1:], strict=True)
        if count > _NEGLIGIBLE
    )


def _mixture(ensemble: Ensemble, rows: Rows, noise: bool, spread: bool) -> Mixture:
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
        return list(zip(means, scales, map(_outcome, members), np.sqrt(units), strict=True))

    return _mixed(*ensemble.map_batches(moments, tiles.n_draws, spread), ensemble.dof, noise)


def _outcome(member: Member) -> np.ndarray:
    own = member.point.extras.outcome
    return np.zeros(0) if own is None else own


def _mixed(weights: np.ndarray, found: list[Any], dof: float, noise: Any) -> Mixture:
    """From each draw's centres, scales, outcome's parameters and σ."""
    centers, scales, parameters, sigmas = map(np.array, zip(*found, strict=True))
    context = Context(parameters, sigmas, noise)
    return Mixture(weights, centers.T.copy(), scales.T.copy(), dof, context=context)


def interval(fit: Fit, X: Any, level: float, noise: bool) -> np.ndarray:
    """Of a new observation, or without `noise` of its mean."""
    if noise or not is_curved(fit):
        return predictive(fit, X, lambda each: fit.response.interval(each, level), noise=noise)
    bounds = predictive(fit, X, lambda each: each.interval(level), noise=False)
    return mean_response(fit, bounds, fitted_values(fit)[1])


def left_out(fit: Fit, most: int | None = None) -> Mixture:
    """The distribution of each training row's latent response, given the other rows."""
    ensemble, noise = fit.ensemble, fit.host.model.noise

    def moments(member: Member) -> tuple[Any, ...]:
        given = member.given
        residual = given.solved / given.precision
        quadratic = np.maximum(given.quadratic - given.solved * residual, 0)
        # Each row is predicted as an ordinary one, whatever this draw made of it.
        excess = member.noise - noise.ordinary
        own = np.maximum(1 / given.precision - excess, np.where(excess > 0, noise.ordinary, 0))
        scales = np.sqrt(ensemble.noise_variance(quadratic, n_left_out=1) * own)
        sigma = np.sqrt(ensemble.noise_variance(given.quadratic))
        return member.response - residual, scales, _outcome(member), sigma

    mixture = _mixed(*ensemble.map(moments, most=most), ensemble.dof - 1, noise.ordinary[:, None])
    context = mixture.context._replace(exposure=fit.response.training_exposure)
    return mixture._replace(wild=wild_noise(fit), context=context)


def leave_one_out(fit: Fit, level: float, most: int | None = None) -> pd.DataFrame:
    table = fit.response.expected(left_out(fit, most), level)
    table.insert(0, "observed", fit.response.observed(np.asarray(fit.model.y, float)))
    return table
