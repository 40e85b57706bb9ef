"""Sobol indices of the mean outcome itself, by picking and freezing (Saltelli et al., 2010)."""

import numpy as np
import pandas as pd

from agp_jax.model.build import rows_for
from agp_jax.posterior.attribution.sobol import index_table
from agp_jax.posterior.draws.fit import Fit
from agp_jax.posterior.effects.functions import functions_of
from agp_jax.posterior.prediction.mean_outcome import MeanOutcome


def outcome_sensitivity(
    fit: Fit, outcome: MeanOutcome, of_f: pd.DataFrame, level: float
) -> pd.DataFrame:
    """The outcome's indices. Predictors too slight to measure keep those of f, from `of_f`."""
    from scipy.stats import qmc  # slow to load

    size = 1024  # So many quasi-random rows leave an error of about 0.01 in an index.
    # Each predictor costs one more evaluation of every function, so only 30 are measured.
    measured = of_f.index[of_f["total"] > 1e-4][:30].to_numpy()
    if not len(measured):
        return of_f
    model, functions, rng = fit.host.model, functions_of(fit), np.random.default_rng(0)
    shares = qmc.Sobol(2 * len(measured), seed=rng).random(size).reshape(size, -1, 2).T
    ordered = np.sort(model.rows.x[measured], axis=1)
    first, second = (np.take_along_axis(ordered, s, 1) for s in (shares * model.n_rows).astype(int))
    places = rng.integers(model.n_rows, size=(len(model.rows.x), size))
    x = np.take_along_axis(model.rows.x, places, 1)
    # Covariates stand at their means, and a new subject's intercept at 0.
    rest = np.zeros((len(model.rows.covariates), size)), np.full((len(model.rows.groups), size), -1)

    def outcomes(values: np.ndarray) -> np.ndarray:
        x[measured] = values
        rows = rows_for(model, x.copy(), *rest)
        return functions.outcomes(outcome, functions.spanned(rows))

    here, there = outcomes(first), outcomes(second)
    there -= there.mean(axis=1, keepdims=True)
    whole = (here.var(axis=1) + there.var(axis=1)) / 2
    whole[whole < 1e-20 * np.abs(here).max() ** 2] = np.inf  # a level function depends on nothing
    main, total = np.zeros((2, functions.count, len(measured)))
    for place, own in enumerate(np.eye(len(measured), dtype=bool)[:, :, None]):
        change = outcomes(np.where(own, second, first)) - here
        total[:, place] = np.minimum((change**2).mean(axis=1) / 2 / whole, 1)
        main[:, place] = ((there * change).mean(axis=1) / whole).clip(0, total[:, place])
    table, found = of_f.copy(), index_table(main, total, level)
    table.loc[measured, list(found)] = found.to_numpy()
    return table.sort_values("total", ascending=False, kind="stable")
