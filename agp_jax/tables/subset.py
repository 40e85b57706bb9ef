"""Choose a subset of the training rows, for work that would take too long on all of them."""

import numpy as np
import pandas as pd

from agp_jax.model.rare import rare_sets
from agp_jax.model.rows import scattered
from agp_jax.tables.encoder import Design, Encoder


def choose_rows(size: int, encoder: Encoder, design: Design, strata: np.ndarray) -> np.ndarray:
    """Sorted row positions. Up to half cover rare levels and exposures, and the rest are even."""
    if size >= len(strata):
        return np.arange(len(strata))
    order = _even_order(design.groups, strata)
    chosen = np.concatenate([_rare_rows(encoder, design, order)[: size // 2], order])
    return np.sort(pd.unique(chosen)[:size])


def _even_order(groups: np.ndarray, strata: np.ndarray) -> np.ndarray:
    """Rows from each level of the first of `groups` (g, n) in turn, or else from each stratum."""
    # It takes a few of a level's rows to tell its random intercept from the noise.
    codes, together = (groups[0].astype(int), 4) if len(groups) else (strata, 1)
    order = scattered(len(codes))
    turns = pd.Series(codes[order]).groupby(codes[order]).cumcount().to_numpy() // together
    levels = np.argsort(scattered(codes.max() + 1))[codes[order]]
    return order[np.lexsort((levels, turns))]


def _rare_rows(encoder: Encoder, design: Design, order: np.ndarray) -> np.ndarray:
    """The first rows in this order of each rare set: one of each, then a second, and so on."""
    covariates = [each.position for each in encoder.covariates]
    adjusted = np.array([encoder.column(design, j).round(9) for j in covariates])
    tables = (
        (design.x, encoder.levels * encoder.selectable),
        (adjusted.reshape(-1, len(order)), encoder.levels[covariates]),
    )
    per_set = 8  # so many rows of a rare level or exposure tell its effect from a few outliers
    ranks, turns = np.argsort(order), np.full(len(order), per_set)
    for rows in (each for table in tables for each in rare_sets(*table)):
        first = np.sort(ranks[rows])[:per_set]
        turns[first] = np.minimum(turns[first], np.arange(len(first)))
    return order[np.argsort(turns, kind="stable")[: np.count_nonzero(turns < per_set)]]
