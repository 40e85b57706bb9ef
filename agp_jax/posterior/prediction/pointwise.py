"""Predictions one row at a time: at new rows, and at training rows left out."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from agp_jax.model import covariance as cov
from agp_jax.model.linalg import matmul
from agp_jax.model.model import Model, Rows
from agp_jax.model.state import Extras, Structure
from agp_jax.posterior.draws.ensemble import Ensemble, Member
from agp_jax.posterior.draws.fit import Fit
from agp_jax.posterior.mixture import Context, Mixture, as_mixture
from agp_jax.posterior.prediction.batches import blocks, tiles
from agp_jax.posterior.prediction.units import fitted_values, is_curved, mean_response
from agp_jax.runtime.programs import compiled

# Imagined ordinary rows, so that one wrong value in a small table does not set the intervals.
_TAME_ROWS = 20


@compiled
def _moments(
    model: Model,
    structure: Structure,
    extras: Extras,
    rows: Rows,
    support: Array,
    weights: Array,
    root: Any,
    block: Any,
) -> Array:
    """The mean of f, and its variance in units of σ², which is left at 0 without a root."""
    cross = cov.anchored_covariance(model, structure, extras, support, rows)
    mean = matmul(weights, cross)
    if block is not None:
        mean += block.mean(rows.groups)
    if root is None:
        return jnp.stack([mean, jnp.zeros_like(mean)])
    explained = (matmul(root, cross) ** 2).sum(axis=0)
    if block is not None:
        explained += block.explained_variance(rows.groups, cross)
    return jnp.stack(
        [mean, jnp.maximum(cov.variance(model, structure, extras, rows) - explained, 0)]
    )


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
    multiples, pooled = np.asarray(fit.model.prior.wild), fit.pooled
    counts = np.bincount(pooled.extras.wild.ravel(), minlength=len(multiples)) / pooled.size
    variance = np.median(fit.run.draws.noise_variance)
    return tuple(
        (count / (fit.model.n_rows + _TAME_ROWS), float(np.sqrt(variance * (multiple - 1))))
        for count, multiple in zip(counts[1:], multiples[1:], strict=True)
        if count
    )


def _mixture(ensemble: Ensemble, rows: Rows, noise: bool, spread: bool) -> Mixture:
    parts, m = tiles(rows, ensemble.roomy), rows.x.shape[1]

    def moments(member: Member) -> tuple[np.ndarray, np.ndarray]:
        given = member.given
        draw = ensemble.padded_draw(member.structure, member.extras)
        terms = ensemble.padded_terms(given if spread else given._replace(root=None))
        terms = (*terms, given.block)
        if len(parts) > 1:
            draw, terms = jax.device_put((draw, terms))
        found = [np.asarray(_moments(ensemble.roomy, *draw, part, *terms)) for part in parts]
        mean, variance = np.concatenate(found, axis=1)[:, :m]
        return mean, np.sqrt(ensemble.noise_variance(given.quadratic) * (variance + noise))

    return _mixed(ensemble, moments, ensemble.dof, noise, root=spread)


def _mixed(ensemble: Ensemble, moments: Any, dof: float, noise: Any, **which: Any) -> Mixture:
    def terms(member: Member) -> tuple[Any, ...]:
        own = np.zeros(0) if member.extras.outcome is None else member.extras.outcome
        return moments(member), own, np.sqrt(ensemble.noise_variance(member.given.quadratic))

    weights, found = ensemble.map(terms, **which)
    by_draw, parameters, sigmas = zip(*found, strict=True)
    context = Context(np.array(parameters), np.array(sigmas), noise)
    return as_mixture(weights, list(by_draw), dof)._replace(context=context)


def interval(fit: Fit, X: Any, level: float, noise: bool) -> np.ndarray:
    """Of a new observation, or without `noise` of its mean."""
    if noise or not is_curved(fit):
        return predictive(fit, X, lambda each: fit.response.interval(each, level), noise=noise)
    bounds = predictive(fit, X, lambda each: each.interval(level), noise=False)
    return mean_response(fit, bounds, fitted_values(fit)[1])


def left_out(fit: Fit, most: int | None = None) -> Mixture:
    """The distribution of each training row's latent response, given the other rows."""
    ensemble = fit.ensemble
    noise, multiples = np.asarray(ensemble.model.noise), np.asarray(fit.model.prior.wild)

    def moments(member: Member) -> tuple[np.ndarray, np.ndarray]:
        given = member.given
        residual = given.solved / given.precision
        quadratic = np.maximum(given.quadratic - given.solved * residual, 0)
        # Each row is predicted as an ordinary one, whatever this draw made of it.
        excess = noise * (multiples[member.extras.wild] - 1)
        own = np.maximum(1 / given.precision - excess, np.where(excess > 0, noise, 0))
        variance = ensemble.noise_variance(quadratic, n_left_out=1) * own
        return member.response - residual, np.sqrt(variance)

    mixture = _mixed(ensemble, moments, ensemble.dof - 1, noise[:, None], most=most)
    context = mixture.context._replace(exposure=fit.response.training_exposure)
    return mixture._replace(wild=wild_noise(fit), context=context)


def leave_one_out(fit: Fit, level: float, most: int | None = None) -> pd.DataFrame:
    table = fit.response.expected(left_out(fit, most), level)
    table.insert(0, "observed", fit.response.observed(np.asarray(fit.model.y, float)))
    return table
