"""Predictions one row at a time: at new rows, and at training rows left out."""

from collections.abc import Callable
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
from agp_jax.posterior.batches import blocks, tiles
from agp_jax.posterior.ensemble import Ensemble, Member
from agp_jax.posterior.fit import Fit
from agp_jax.posterior.mixture import Mixture
from agp_jax.sampling.runtime import compiled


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
    return np.concatenate(
        [answer(_mixture(fit.ensemble, rows, noise, spread)) for rows in blocks(fit, X)]
    )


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


def as_mixture(
    weights: np.ndarray, moments: list[tuple[np.ndarray, np.ndarray]], dof: float
) -> Mixture:
    """A mixture from each draw's centres and scales."""
    centers, scales = (np.stack(each, axis=1) for each in zip(*moments, strict=True))
    return Mixture(weights, centers, scales, dof)


def leave_one_out(fit: Fit, level: float) -> pd.DataFrame:
    ensemble = fit.ensemble

    def moments(member: Member) -> tuple[np.ndarray, np.ndarray]:
        given = member.given
        residual = given.solved / given.precision
        quadratic = np.maximum(given.quadratic - given.solved * residual, 0)
        variance = ensemble.noise_variance(quadratic, n_left_out=1) / given.precision
        return member.response - residual, np.sqrt(variance)

    mixture = as_mixture(*ensemble.map(moments), ensemble.dof - 1)
    y = np.asarray(fit.model.y, float)
    if fit.model.binary:
        classes = np.asarray([0, 1] if fit.classes is None else fit.classes)
        observed = classes[(y > 0).astype(int)]
        return pd.DataFrame({"observed": observed, "probability": mixture.above_zero()})
    lower, upper = fit.in_units(mixture.interval(level)).T
    predicted = fit.in_units(mixture.mean())
    return pd.DataFrame(
        {"observed": fit.in_units(y), "predicted": predicted, "lower": lower, "upper": upper}
    )
