"""Which rows the chains run on, where all would take too long."""

import numpy as np
import pandas as pd

from agp_jax.model.rows import scattered

# So many of a level's rows tell its random intercept from the noise.
_ROWS_PER_LEVEL = 4


def choose_rows(size: int, groups: np.ndarray, strata: np.ndarray) -> np.ndarray:
    """Places from each level of the first of `groups` (g, n) in turn, or else from each stratum."""
    codes, together = (groups[0].astype(int), _ROWS_PER_LEVEL) if len(groups) else (strata, 1)
    order = scattered(len(codes))
    turns = pd.Series(codes[order]).groupby(codes[order]).cumcount().to_numpy() // together
    levels = np.argsort(scattered(codes.max() + 1))[codes[order]]
    return np.sort(order[np.lexsort((levels, turns))[:size]])
