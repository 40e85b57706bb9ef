"""Which answers have not settled, which have, and what to do about it."""

import numpy as np
import pandas as pd

from agp_jax.posterior.draws.fit import Fit
from agp_jax.posterior.selection.inclusion import unit_columns
from agp_jax.tables.messages import listing

# Two chains whose inclusion probabilities differ by more than this are in different modes.
WIDEST_GAP = 0.7
_NAMES = {"predictions": "the predictions", "inclusion": "the choice of predictors"}
_NAMES |= {"noise_sd": "the noise sd"}


def unsettled(fit: Fit, precision: pd.DataFrame, more: str) -> str | None:
    """The problem in words, if there is one. `more` is the advice to run for longer."""
    errors, limit = precision["mc_error"], precision["limit"]["inclusion"]
    loose = set(precision.query("mc_error > limit").index)
    doubtful = _doubtful(fit.pooled.inclusion, limit)
    if not loose and doubtful.empty:
        return None
    loose |= {"inclusion"} if len(doubtful) else set()
    if loose == {"inclusion"} and (groups := _settled_groups(fit, doubtful["event"], limit)):
        listed = "; ".join(listing(fit.names(group)) for group in groups)
        return (
            "The predictions have settled. Only the choice among correlated predictors has not: "
            f"{listed}. Report such predictors together (`posterior_.credible_sets()`). {more} to "
            "tell them apart."
        )
    moved = []
    if "predictions" in loose:
        moved.append(f"predictions by about {errors['predictions']:.2f} of their sd")
    if len(doubtful):
        moved.append(
            f"the inclusion probability of {listing(fit.names(doubtful['event']))} by up to "
            f"{doubtful['mc_error'].max():.2f} ({doubtful['chain_gap'].max():.2f} between chains)"
        )
    if "noise_sd" in loose:
        moved.append(f"the noise sd by about {errors['noise_sd']:.0%}")
    settled = " and ".join(_NAMES[name] for name in precision.index if name not in loose)
    return (
        f"The chains have not converged: chance alone moves {' and '.join(moved)}. "
        + f"You can rely on {settled}. " * bool(settled)
        + f"{more}, and if that is not enough, fit again with a longer warm-up (`n_warmup`)."
    )


def _doubtful(table: pd.DataFrame, limit: float) -> pd.DataFrame:
    """The rows of `Pooled.frequencies` that have not settled, the worst first."""
    is_loose = (table["mc_error"] > limit) | (table["chain_gap"] > WIDEST_GAP)
    return table[is_loose].sort_values("mc_error", ascending=False, kind="stable")


def _settled_groups(fit: Fit, doubtful: pd.Series, limit: float) -> list[tuple[int, ...]]:
    """Each doubtful predictor with its nearest stand-ins, if every such group has settled."""
    pooled, groups = fit.pooled, list[tuple[int, ...]]()
    used = pooled.inclusion["event"].to_numpy(int)
    x, least = unit_columns(fit, used), 0.5  # Stand-ins are as correlated as in a credible set.
    for j in doubtful:
        if any(j in group for group in groups):
            continue
        correlations = np.abs(x @ x[used == j][0])
        near = used[np.argsort(-correlations)[: np.count_nonzero(correlations >= least)]]
        ranks = {each: rank for rank, each in enumerate(near.tolist(), start=1)}
        # A draw holds every group that is large enough to reach its nearest predictor.
        nearest = (
            min((ranks[k] for k in s if k in ranks), default=np.inf) for s in pooled.supports
        )
        sizes = [[size for size in ranks.values() if size >= rank] for rank in nearest]
        table = pooled.frequencies(sizes)
        # A group that is always in merely holds a predictor that matters for its own sake.
        alone = pooled.inclusion.set_index("event")["probability"][near].cummax().to_numpy()
        steady = table.drop(_doubtful(table, limit).index)
        fitting = [
            s for s, p in steady[["event", "probability"]].to_numpy() if p > alone[s - 1] + 1e-9
        ]
        if not fitting:
            return []
        groups.append(tuple(near[: min(fitting)].tolist()))
    return groups
