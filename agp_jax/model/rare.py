"""Finds the few rows that have a rare level or exposure, and so hold all that is known of it."""

from collections.abc import Iterator

import numpy as np

from agp_jax.model.rows import predictor_blocks, spread_rows


def rare_sets(x: np.ndarray, levels: np.ndarray) -> Iterator[np.ndarray]:
    """Rows of `x` (p, n): those at each rare level, and those that differ from a common value."""
    n, common = x.shape[1], 0.9
    # Where one value fills nine rows in ten, it is almost surely the median of 15 rows.
    sample, most = spread_rows(n, 15), (1 - common) * n
    for block in predictor_blocks(*x.shape):
        values = x[block]
        differs = values != np.median(values[:, sample], axis=1)[:, None]
        counts = differs.sum(axis=1)
        is_rare = (levels[block] == 0) & (counts > 0) & (counts <= most)
        yield from map(np.flatnonzero, differs[is_rare])
    for codes in (x[j].astype(int) for j in np.flatnonzero(levels)):
        by_level = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
        yield from (rows for rows in by_level if 0 < len(rows) <= most)
