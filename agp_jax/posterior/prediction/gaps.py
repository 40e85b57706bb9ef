"""What a new row's prediction does not know, where a value that it depends on was filled in."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from agp_jax.posterior.draws.fit import Fit

_FILLINGS = 12


def gap_variances(fit: Fit, design: Any, means: Callable[[Any], np.ndarray]) -> np.ndarray:
    """(m,) the mean square change of `means` as each gap takes its column's training values.

    Columns are filled independently, which overstates the doubt if others tell of the value.
    """
    found = np.zeros(design.x.shape[1])
    if design.gaps is None:
        return found
    gaps, kernels = design.gaps, fit.ensemble.term_of
    read = [
        j for j in np.flatnonzero(gaps.x.any(axis=1)) if any(j in k.predictors for k in kernels)
    ]
    rows = np.flatnonzero(gaps.x[read].any(axis=0) | gaps.covariates.any(axis=0))
    if not len(rows):
        return found
    own = design.take(rows)
    rng, training = np.random.default_rng(0), fit.host.model.rows
    chances = (np.arange(_FILLINGS) + 0.5) / _FILLINGS
    # A Latin square: each column goes through its quantiles in an order of its own.
    x_fills, covariate_fills = (
        rng.permuted(np.quantile(values, chances, axis=1), axis=0)[..., None]
        for values in (training.x[read], training.covariates)
    )
    as_given, x = means(own), own.x.copy()
    for x_fill, covariate_fill in zip(x_fills, covariate_fills, strict=True):
        x[read] = np.where(gaps.x[read][:, rows], x_fill, own.x[read])
        covariates = np.where(gaps.covariates[:, rows], covariate_fill, own.covariates)
        filled = dataclasses.replace(own, x=x, covariates=covariates)
        found[rows] += (means(filled) - as_given) ** 2 / _FILLINGS
    return found
