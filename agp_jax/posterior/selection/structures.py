"""Tables of how predictors combine: pairs, components and whole structures."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from agp_jax.posterior.draws.fit import Fit
from agp_jax.posterior.draws.pooled import Members
from agp_jax.posterior.effects.variance import Shares

# An interaction with under half a percent of the variance is too weak to report.
LEAST_STRENGTH = 0.005


def pair_table(fit: Fit, shares: Shares | None) -> pd.DataFrame:
    found = fit.pooled.pairs
    table = pd.DataFrame(
        {
            "first": pd.Series(fit.names(pair[0] for pair in found["event"]), dtype=str),
            "second": pd.Series(fit.names(pair[1] for pair in found["event"]), dtype=str),
            "probability": found["probability"],
        }
    )
    if shares is not None:
        table["strength"] = _looked_up(shares.pairs, found)
    return table.assign(mc_error=found["mc_error"])


def strong_pairs(pairs: pd.DataFrame) -> np.ndarray:
    """(m, 2) the names of the pairs in a `pair_table` that are both selected and strong."""
    chosen = (pairs["probability"] > 0.5) & (pairs["strength"] >= LEAST_STRENGTH)
    return pairs[chosen][["first", "second"]].to_numpy()


def component_table(fit: Fit, shares: Shares) -> pd.DataFrame:
    found = fit.pooled.frequencies(fit.pooled.sets)
    return found.assign(
        predictors=found["event"].map(fit.names),
        strength=_looked_up(shares.non_additive, found),
        share=_looked_up(shares.components, found),
    )[["predictors", "probability", "strength", "share", "mc_error"]]


def structure_table(fit: Fit, top: int) -> pd.DataFrame:
    found = fit.pooled.frequencies([[sets] for sets in fit.pooled.sets]).head(top)
    named = [tuple(map(fit.names, sets)) for sets in found["event"]]
    columns = ["structure", "probability", "mc_error"]
    return found.assign(structure=pd.Series(named, dtype=object))[columns]


def count_table(fit: Fit) -> pd.DataFrame:
    counts = {name: fit.pooled.counts[name].ravel() for name in ("active", "non_empty")}
    size = 1 + max(values.max() for values in counts.values())
    shares = {name: np.bincount(each, minlength=size) / len(each) for name, each in counts.items()}
    return pd.DataFrame({"count": np.arange(size), **shares})


def variance_table(fit: Fit, shares: Shares) -> pd.DataFrame:
    return _term_table(fit, [*shares.components.items(), *shares.terms.items()], shares.noise)


def allotment_table(fit: Fit, shares: Shares) -> pd.DataFrame:
    return _term_table(fit, shares.allotted.items(), 1 - sum(shares.allotted.values()))


def _term_table(
    fit: Fit, parts: Iterable[tuple[Members | str, float]], noise: float
) -> pd.DataFrame:
    terms = [(key if isinstance(key, str) else braced(fit.names(key)), each) for key, each in parts]
    terms.sort(key=lambda term: -term[1])
    return pd.DataFrame([*terms, ("noise", noise)], columns=["term", "share"])


def braced(names: tuple[str, ...]) -> str:
    return "{" + ", ".join(names) + "}"


def spelled(structure: tuple[tuple[str, ...], ...]) -> str:
    return " + ".join(map(braced, structure)) or "{}"


def _looked_up(shares: dict[Members, float], found: pd.DataFrame) -> np.ndarray:
    return np.array([shares.get(event, 0.0) for event in found["event"]], float)
