"""Small sets of correlated predictors, each of which very probably holds one that matters."""

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from agp_jax.posterior.draws.fit import Fit
from agp_jax.posterior.selection.inclusion import unit_columns

_ROUNDING = 1e-9  # A value that equals its threshold must not miss it by rounding.


def credible_sets(fit: Fit, level: float, min_correlation: float) -> pd.DataFrame:
    """Disjoint sets, each grown from the most probable predictor that is left."""
    if not 0 <= min_correlation <= 1:
        raise ValueError(f"min_correlation must be from 0 to 1, not {min_correlation!r}.")
    pooled, most_predictors, most_leaders = fit.pooled, 5000, 100
    used = pooled.inclusion["event"].to_numpy(int)[:most_predictors]
    places = {j: place for place, j in enumerate(used.tolist())}
    hits = [(places[j], d) for d, each in enumerate(pooled.supports) for j in each if j in places]
    index = tuple(np.array(hits, int).reshape(-1, 2).T)
    uses = csr_array((np.ones(len(hits)), index), shape=(len(used), pooled.size))
    x, free, rows = unit_columns(fit, used), np.ones(len(used), bool), []
    for leader in range(min(len(used), most_leaders)):
        if free[leader] and (members := _grown(uses, x, free, leader, level, min_correlation)):
            free[members] = False
            among = np.abs(x[members] @ x[members].T)[np.triu_indices(len(members), 1)]
            rows.append((fit.names(used[members]), _covered(uses, members), among.min(initial=1)))
    table = pd.DataFrame(rows, columns=["predictors", "probability", "least_correlation"])
    return table.astype({"probability": float, "least_correlation": float})


def _covered(uses: csr_array, members: list[int]) -> float:
    return float((uses[members].sum(axis=0) > 0).mean())


def _grown(
    uses: csr_array, x: np.ndarray, free: np.ndarray, leader: int, level: float, least: float
) -> list[int]:
    """The set around a leader, or nothing if its close neighbours cannot reach the level."""
    open_, totals = free.copy(), uses.sum(axis=1)
    members, missing, latest = [], np.ones(uses.shape[1]), leader
    while True:
        members.append(latest)
        missing[uses.indices[uses.indptr[latest] : uses.indptr[latest + 1]]] = 0
        if 1 - missing.mean() >= level - _ROUNDING:
            break
        open_ &= np.abs(x @ x[latest]) >= least - _ROUNDING
        gains = (uses @ missing) * open_
        if gains.sum() < missing.sum() - (1 - level + _ROUNDING) * len(missing):
            return []
        # Prefer a predictor that is used only where the members are not, as a stand-in is.
        latest = int((gains**2 / totals).argmax())
    for member in sorted(members, reverse=True):
        others = [each for each in members if each != member]
        if others and _covered(uses, others) >= level - _ROUNDING:
            members = others
    return sorted(members)
