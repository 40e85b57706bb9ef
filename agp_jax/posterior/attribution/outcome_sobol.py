"""Sobol indices of the mean outcome itself, by picking and freezing (Saltelli et al., 2010)."""

import numpy as np
import pandas as pd

from agp_jax.model.build import rows_for
from agp_jax.posterior.attribution.sobol import index_table
from agp_jax.posterior.draws.fit import Fit
from agp_jax.posterior.effects.functions import functions_of
from agp_jax.posterior.prediction.mean_outcome import MeanOutcome

_ROWS = 1024  # quasi-random ones, which leave an error of about 0.01 in an index
_MOST_MEASURED, _LEAST_TOTAL = 30, 1e-4


def outcome_sensitivity(
    fit: Fit, outcome: MeanOutcome, of_f: pd.DataFrame, level: float
) -> pd.DataFrame:
    """`of_f` is the table for f. It stands for predictors that are too slight to be measured."""
    from scipy.stats import qmc  # slow to load

    measured = of_f.index[of_f["total"] > _LEAST_TOTAL][:_MOST_MEASURED].to_numpy()
    if not len(measured):
        return of_f
    model, functions, rng = fit.host.model, functions_of(fit), np.random.default_rng(0)
    shares = qmc.Sobol(2 * len(measured), seed=rng).random(_ROWS).reshape(_ROWS, -1, 2).T
    ordered = np.sort(model.rows.x[measured], axis=1)
    first, second = (np.take_along_axis(ordered, s, 1) for s in (shares * model.n_rows).astype(int))
    x = np.take_along_axis(
        model.rows.x, rng.integers(model.n_rows, size=(len(model.rows.x), _ROWS)), 1
    )
    # Covariates stand at their means, and a new subject's intercept at 0.
    rest = (
        np.zeros((len(model.rows.covariates), _ROWS)),
        np.full((len(model.rows.groups), _ROWS), -1),
    )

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
