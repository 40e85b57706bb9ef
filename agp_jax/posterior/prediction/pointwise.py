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
from agp_jax.model.state import Structure
from agp_jax.posterior.draws.ensemble import Ensemble, Member
from agp_jax.posterior.draws.fit import Fit
from agp_jax.posterior.mixture import Mixture, as_mixture
from agp_jax.posterior.prediction.batches import blocks, tiles
from agp_jax.runtime.programs import compiled


@compiled
def _moments(
    model: Model, structure: Structure, rows: Rows, support: Array, weights: Array, root: Any
) -> Array:
    """The mean of f, and its variance in units of σ², which is left at 0 without a root."""
    cross = cov.covariance(model, structure, model.rows, rows, support)
    mean = matmul(weights, cross)
    if root is None:
        return jnp.stack([mean, jnp.zeros_like(mean)])
    explained = (matmul(root, cross) ** 2).sum(axis=0)
    return jnp.stack([mean, jnp.maximum(cov.variance(model, structure, rows) - explained, 0)])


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
    return (_mixture(fit.ensemble, rows, noise, spread) for rows in blocks(fit, X))


def _mixture(ensemble: Ensemble, rows: Rows, noise: bool, spread: bool) -> Mixture:
    parts, m = tiles(rows), rows.x.shape[1]

    def moments(member: Member) -> tuple[np.ndarray, np.ndarray]:
        given = member.given
        structure, terms = member.structure, (given.support, given.weights, given.root)
        if not spread:
            terms = (*terms[:2], None)
        if len(parts) > 1:
            structure, terms = jax.device_put((structure, terms))
        found = [np.asarray(_moments(ensemble.model, structure, part, *terms)) for part in parts]
        mean, variance = np.concatenate(found, axis=1)[:, :m]
        return mean, np.sqrt(ensemble.noise_variance(given.quadratic) * (variance + noise))

    return as_mixture(*ensemble.map(moments, root=spread), ensemble.dof)


def leave_one_out(fit: Fit, level: float) -> pd.DataFrame:
    ensemble = fit.ensemble

    def moments(member: Member) -> tuple[np.ndarray, np.ndarray]:
        given = member.given
        residual = given.solved / given.precision
        quadratic = np.maximum(given.quadratic - given.solved * residual, 0)
        variance = ensemble.noise_variance(quadratic, n_left_out=1) / given.precision
        return member.response - residual, np.sqrt(variance)

    mixture = as_mixture(*ensemble.map(moments), ensemble.dof - 1)
    table = fit.response.expected(mixture, level)
    table.insert(0, "observed", fit.response.observed(np.asarray(fit.model.y, float)))
    return table
