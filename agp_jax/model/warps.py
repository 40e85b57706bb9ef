"""Piecewise linear maps from each predictor's values to about its ranks."""

from typing import Any, NamedTuple

import numpy as np

from agp_jax.model.arrays import Index, Numbers, Same, Values
from agp_jax.model.linalg import array_module
from agp_jax.model.rows import predictor_blocks

# The pieces are few, since `warped` unrolls them in compiled code.
N_PIECES = 8


class Warps(NamedTuple):
    """A blend is x + share · Σ slope · (x clipped to a piece, less that piece's start).

    The ends of the training range stay where they are, and beyond them the slope is 1.
    """

    knots: Values  # (p, N_PIECES + 1)
    slopes: Values  # (p, N_PIECES) what the ranks add to the slope of 1


def fit_warps(x: np.ndarray, levels: np.ndarray) -> Warps:
    """Knots are evenly spaced among the distinct values of `x` (p, n), and go to mid-ranks.

    A column that is as even as chance allows is left straight: its ranks would only add noise.
    """
    p, n = x.shape
    warps = Warps(np.zeros((p, N_PIECES + 1), x.dtype), np.zeros((p, N_PIECES), x.dtype))
    for block in predictor_blocks(p, n * N_PIECES):
        ordered = np.sort(x[block], axis=1).astype(float)
        distinct = np.cumsum(np.diff(ordered, axis=1, prepend=ordered[:, :1]) > 0, axis=1)
        wanted = (distinct[:, -1:] * np.arange(N_PIECES + 1) + N_PIECES // 2) // N_PIECES
        below = (distinct[:, None] < wanted[..., None]).sum(axis=2)
        ranks = below + (distinct[:, None] <= wanted[..., None]).sum(axis=2)
        knots = np.take_along_axis(ordered, below, axis=1)
        rises = np.diff(ranks) * (np.ptp(knots, axis=1) / np.ptp(ranks, axis=1).clip(1))[:, None]
        widths = np.diff(knots)
        bends = (widths > 0) & (levels[block, None] == 0)
        warps.knots[block] = knots
        slopes = np.where(bends, rises / np.where(bends, widths, 1) - 1, 0)
        largest = np.abs(np.cumsum(slopes * widths, axis=1)).max(axis=1)
        evidence = np.sqrt(n) * largest / np.ptp(knots, axis=1).clip(np.finfo(float).tiny)
        # This is about Kolmogorov's statistic. By chance it passes 1.2 in one evenly spread
        # column of ten, and 1.8 in one of three hundred.
        trust = np.interp(evidence, [1.2, 1.8], [0, 1])
        warps.slopes[block] = trust[:, None] * slopes
    return warps


def warped(warps: Warps, predictors: Index, x: Same, share: Numbers) -> Any:
    """Values `x` (..., m) of one predictor or several, moved by this share towards the ranks."""
    knots, slopes = (part[predictors][..., None].astype(x.dtype) for part in warps)
    starts, ends = knots[..., :-1, :], knots[..., 1:, :]
    inside = array_module(x, knots).clip(x[..., None, :], starts, ends) - starts
    # Written out, since XLA would hand a sum to a library, at a cost far above the work's.
    return x + share * sum((slopes * inside)[..., piece, :] for piece in range(N_PIECES))
