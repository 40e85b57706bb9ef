"""Which predictors matter: alone, chosen by a rule, and in correlated groups."""

import numpy as np
import pandas as pd

from agp_jax.model.rows import spread_rows
from agp_jax.posterior.draws.fit import Fit

# The grades of evidence, as the report's glossary states them. They apply to a probability less
# two Monte Carlo errors, so that a lucky run does not earn a grade.
_CLEAR, _PROBABLE = 0.9, 0.6


def probabilities(fit: Fit) -> np.ndarray:
    table, values = fit.pooled.inclusion, np.zeros(fit.model.n_predictors)
    values[table["event"].to_numpy(int)] = table["probability"]
    return values


def inclusion_table(fit: Fit, table: pd.DataFrame) -> pd.DataFrame:
    """`table` is `Pooled.inclusion`, or one like it."""
    names = pd.Series(fit.names(table["event"]), dtype=str)
    errors = table["mc_error"].mask(table["event"].isin(fit.pooled.from_pilot))
    table = table.assign(predictor=names, mc_error=errors)[["predictor", "probability", "mc_error"]]
    if fit.pooled.from_pilot:
        table.attrs["from_pilot"] = fit.names(fit.pooled.from_pilot)
    return table


def evidence(fit: Fit) -> dict[int, str]:
    """A grade for each predictor that a run might select, allowing for the Monte Carlo error."""
    table = fit.pooled.inclusion.set_index("event")
    # With this error, a probability that no draws decided is at best probable.
    unknown_error, least_graded = 0.1, 0.3
    errors = table["mc_error"].mask(table.index.isin(fit.pooled.from_pilot)).fillna(unknown_error)
    least, most = table["probability"] - 2 * errors, table["probability"] + 2 * errors
    is_always = table.index.isin(fit.pooled.always)
    bars = [is_always, least >= _CLEAR, least >= _PROBABLE]
    grades = pd.Series(
        np.select(bars, ["always in", "clear", "probable"], "undecided"), table.index
    )
    return grades[(most > 0.5) & (table["probability"] > least_graded)].to_dict()


def select(fit: Fit, threshold: float | None, fdr: float | None) -> pd.DataFrame:
    if threshold is not None and fdr is not None:
        raise ValueError("Give either threshold or fdr, not both.")
    for name, value in (("threshold", threshold), ("fdr", fdr)):
        if value is not None and not 0 <= value < 1:
            raise ValueError(f"{name} must be at least 0 and below 1, not {value!r}.")
    table = inclusion_table(fit, fit.pooled.inclusion)
    table["fdr"] = (1 - table["probability"]).cumsum() / np.arange(1, len(table) + 1)
    if fdr is None:
        return table[table["probability"] > (0.5 if threshold is None else threshold)]
    # Equal probabilities go in or out together, so that the order of the columns does not decide.
    return table[table.groupby("probability")["fdr"].transform("max") <= fdr + 1e-12]


def group_probability(fit: Fit, predictors: list[int]) -> float:
    return float(np.mean([not support.isdisjoint(predictors) for support in fit.pooled.supports]))


def unit_columns(fit: Fit, predictors: np.ndarray) -> np.ndarray:
    """Rows whose products are correlations. Three or more categories correlate with nothing."""
    model = fit.model
    rows = spread_rows(model.n_rows, 2000)  # These give a correlation to about 0.02.
    x = np.asarray(model.rows.x)[np.ix_(predictors, rows)].astype(float)
    x -= x.mean(axis=1, keepdims=True)
    x[np.asarray(model.levels)[predictors] > 2] = 0
    return x / np.maximum(np.linalg.norm(x, axis=1, keepdims=True), 1e-300)


def correlated_groups(fit: Fit, correlation: float) -> pd.DataFrame:
    """Each group is the most probable predictor that is left, and those correlated with it."""
    if not 0 < correlation <= 1:
        raise ValueError(f"correlation must be above 0 and at most 1, not {correlation!r}.")
    model, pooled, most_grouped = fit.model, fit.pooled, 2000
    used = pooled.inclusion["event"].to_numpy(int)
    # The codes of three or more categories have no order to correlate.
    used = used[np.asarray(model.levels)[used] <= 2][:most_grouped]
    x = unit_columns(fit, used)
    close, free = np.abs(x @ x.T) >= correlation - 1e-9, np.ones(len(used), bool)
    group_of: dict[int, tuple[int, ...]] = {}
    for leader in range(len(used)):
        members = close[leader] & free
        if free[leader] and members.sum() > 1:
            group = tuple(used[members].tolist())
            group_of.update(dict.fromkeys(group, group))
            free &= ~members
    table = pooled.frequencies(
        [{group_of[j] for j in support if j in group_of} for support in pooled.supports]
    )
    alone = probabilities(fit)
    return table.assign(
        predictors=table["event"].map(fit.names),
        best_alone=np.array([alone[group[0]] for group in table["event"]], float),
    )[["predictors", "probability", "mc_error", "best_alone"]]
