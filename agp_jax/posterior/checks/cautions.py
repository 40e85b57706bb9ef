"""Cautions about the data: outliers, leaks, drift, confounding and a poor form of model."""

import numpy as np
import pandas as pd

from agp_jax.posterior.checks.form import misfits
from agp_jax.posterior.checks.order import drift
from agp_jax.posterior.checks.residuals import wild_rows
from agp_jax.posterior.draws.fit import Fit
from agp_jax.posterior.effects.confounding import determined_by_covariates, fixed_within_groups
from agp_jax.tables.messages import listing


def cautions(fit: Fit) -> list[str]:
    def find() -> list[str]:
        checks = _outliers, _leak, drift, _confounded, misfits
        return [sentence for check in checks for sentence in check(fit)]

    return list(fit.host.kept("cautions", find))


def _confounded(fit: Fit) -> list[str]:
    count, found = determined_by_covariates(fit, 5)
    if not count:
        return []
    facts = [
        f"Column {fit.encoder.names[j]!r} cannot be told apart from the "
        f"covariate{'s' * (len(causes) > 1)} {listing(fit.names(causes))}, from which it follows."
        for j, causes in found.items()
    ]
    facts += [f"The same holds for {count - len(found):,} more."] * (count > len(found))
    return [
        f"{' '.join(facts)} The data cannot show which has the effect, so do not read one as 0 or "
        "trust how it is shared out. Leave one out, or give a covariate's levels random "
        "intercepts instead (`random_intercepts`)."
    ]


def between_groups_only(fit: Fit) -> list[str]:
    """A note of predictors whose effects can only be seen between the levels of a group."""
    return [
        f"Each level of {fit.encoder.names[j]!r} has one value of {listing(fit.names(fixed))}. "
        f"Only differences between its {len(fit.encoder.groups[j]):,} levels can show such an "
        "effect, and it is hard to tell apart from their intercepts."
        for j, fixed in fixed_within_groups(fit).items()
    ]


def _outliers(fit: Fit) -> list[str]:
    rows = wild_rows(fit)
    if not len(rows):
        return []
    many, most = len(rows) > 1, 5
    noun = ("line" if fit.rows.name == "line" else "row") + "s" * many
    named = ", ".join(map(repr, fit.rows[np.sort(rows[:most])].tolist()))
    rest = f" and {len(rows) - most:,} more" if len(rows) > most else ""
    return [
        f"The response {fit.response.name!r} is far from what the other rows predict in {noun} "
        f"{named}{rest}. {'They stay' if many else 'It stays'} in the data, with little weight. "
        "Check for a wrong value: see posterior_.outliers()."
    ]


def _leak(fit: Fit) -> list[str]:
    """A caution, if one column alone predicts the response almost perfectly."""
    fewest_rows, most_suspects, least_r_squared = 15, 20, 0.99
    model, is_inlier = fit.model, fit.is_inlier
    y = np.asarray(model.y, float)[is_inlier]
    if len(y) < fewest_rows or float(model.prior.n_selectable) < 2 or np.ptp(y) == 0:
        return []
    x = np.asarray(model.rows.x)
    suspects = fit.pooled.inclusion["event"].head(most_suspects)
    shares = {j: _explained(x[j, is_inlier].astype(float), y) for j in suspects}
    best = max(shares, key=shares.__getitem__, default=None)
    if best is None or shares[best] < least_r_squared:
        return []
    return [
        f"Column {fit.encoder.names[best]!r} alone predicts {fit.response.name!r} almost "
        "perfectly. If it is a copy of the response, or is known only afterwards, leave it out."
    ]


def _explained(x: np.ndarray, y: np.ndarray) -> float:
    """The best R² of a line, of a line through the ranks, and of each row's neighbour in x."""
    if np.ptp(x) == 0:
        return 0.0
    ranks = pd.DataFrame({"x": x, "y": y}).rank().to_numpy().T
    # Ties are shuffled, or a table sorted by its response would look smooth in any category.
    order = np.lexsort((np.random.default_rng(0).permutation(len(x)), x))
    smooth = 1 - np.mean(np.diff(y[order]) ** 2) / (2 * y.var())
    return float(max(np.corrcoef(x, y)[0, 1] ** 2, np.corrcoef(ranks)[0, 1] ** 2, smooth))
