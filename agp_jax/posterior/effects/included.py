"""The posterior given that some predictors are included."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np

from agp_jax.posterior.draws.fit import Fit


def given_inclusion(fit: Fit, predictors: Sequence[int]) -> Fit:
    """The fit with just the draws that have them all in components, as one chain."""
    run, pooled = fit.run, fit.pooled
    holds = np.array([support >= {*predictors} for support in pooled.supports])
    if holds.all():
        return fit
    if not holds.any():
        raise ValueError(
            f"No draw includes {' and '.join(map(repr, fit.names(predictors)))}, so the run says "
            "nothing of the effect given that. Leave if_included out, or draw more."
        )
    kept = holds.reshape(pooled.n_chains, pooled.n_kept)
    draws = jax.tree.map(lambda leaf: leaf[kept][None], (fit.last_stage or run).draws)
    if fit.last_stage:
        return dataclasses.replace(fit, last_stage=dataclasses.replace(fit.last_stage, draws=draws))
    run = dataclasses.replace(run, draws=draws, deficits=run.deficits[:1])
    return dataclasses.replace(fit, run=run)
