"""The extra variance of a new row's prediction, where a value that it reads was filled in."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from agp_jax.posterior.draws.fit import Fit
from agp_jax.posterior.prediction.far_rows import numbers_read
from agp_jax.tables.encoder import Design


def gap_variances(fit: Fit, design: Any, means: Callable[[Design], np.ndarray]) -> np.ndarray:
    """(m,) the mean square change of `means` as each gap takes the values that it might have.

    Those are its column's training values, drawn in to the filled value as far as other columns
    tell of it. Gaps in one row vary independently.
    """
    found, encoder = np.zeros(design.x.shape[1]), fit.encoder
    if design.gaps is None:
        return found
    read = np.flatnonzero(design.gaps.any(axis=1) & numbers_read(fit)[:, 0])
    owners = np.array([each.position for each in encoder.covariates for _ in each.center], int)
    if not len(rows := np.flatnonzero(design.gaps[[*read, *owners]].any(axis=0))):
        return found
    own, rng, training = design.take(rows), np.random.default_rng(0), fit.host.model.rows
    count = 12  # Each filling costs one more prediction of these rows.
    doubts, chances = np.full(len(own.x), np.nan), (np.arange(count) + 0.5) / count
    if encoder.filling is not None:
        doubts[encoder.filling.targets] = encoder.filling.doubts

    def fillings(columns: np.ndarray, values: np.ndarray, filled: np.ndarray) -> np.ndarray:
        # A Latin square: each column goes through its quantiles in an order of its own.
        drawn = rng.permuted(np.quantile(values, chances, axis=1), axis=0)[..., None]
        near = filled + doubts[columns, None] * (drawn - drawn.mean(axis=0))
        return np.where(own.gaps[columns], np.where(np.isnan(near), drawn, near), filled)

    as_given, x = means(own), own.x.copy()
    both = (read, training.x[read], x[read]), (owners, training.covariates, own.covariates)
    for x[read], covariates in zip(*(fillings(*each) for each in both), strict=True):
        filled = dataclasses.replace(own, x=x, covariates=covariates)
        found[rows] += (means(filled) - as_given) ** 2 / count
    return found
