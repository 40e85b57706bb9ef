"""How well a fit predicts its own rows when each is left out, in a sentence."""

import numpy as np

from agp_jax.posterior.draws.fit import Fit
from agp_jax.posterior.prediction.left_out import leave_one_out

_CAVEAT = "That is optimistic, since the structure was learnt from all rows."


def skill(fit: Fit) -> list[str]:
    """Nothing for a response with censored values, whose errors are unknown."""
    table, event = leave_one_out(fit, 0.95, fit.ensemble.few), fit.response.event
    seen = fit.response.plotted(table["observed"], training=True)
    if np.isnan(seen).any():
        return []
    if event is not None:
        right, base = ((table["probability"] > 0.5) == (seen > 0)).mean(), (seen > 0).mean()
        return [
            f"Left out one at a time, {right:.0%} of the rows are rightly classified as "
            f"{str(event)!r} or not, against {max(base, 1 - base):.0%} by always guessing the "
            f"commoner answer. {_CAVEAT}"
        ]
    tame = fit.wild_chance <= 0.5
    observed, predicted = seen[tame], table["predicted"].to_numpy()[tame]
    if len(observed) < 2 or (unit := np.ptp(observed)) == 0:
        return []
    error = np.mean(((observed - predicted) / unit) ** 2)  # a response may be of any size
    rows = "the rows" if tame.all() else "the rows that are not outliers"
    return [
        f"Left out one at a time, {rows} are predicted with an RMSE of {unit * error**0.5:.3g} "
        f"(R² {1 - error / (observed / unit).var():.2f}). {_CAVEAT}"
    ]
