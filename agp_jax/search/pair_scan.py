"""Scans of all pairs of some candidates, for effects that neither predictor shows alone."""

import functools
import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from agp_jax.model.arrays import Values
from agp_jax.model.linalg import matmul
from agp_jax.model.model import Model
from agp_jax.model.screening import make_pool, unit_norm, unit_values
from agp_jax.runtime.programs import compiled
from agp_jax.search.subsample import Subsample


class Wave(NamedTuple):
    """A plane wave in one given predictor, the anchor, and any two others."""

    anchor: int
    half_cycles: tuple[int, int, int]  # over the range of each; 0 leaves the anchor out


PAIR_WAVES = tuple(
    Wave(0, (0, first, second))
    for first, second in itertools.combinations_with_replacement(range(1, 7), 2)
)


def triple_waves(anchors: Iterable[int]) -> list[Wave]:
    """The slowest waves in three predictors, of which one is an anchor."""
    return [Wave(anchor, (sign, 1, 1)) for anchor in anchors for sign in (1, -1)]


@compiled
def best_product(model: Model, data: Subsample, candidates: Array, solved: Array) -> Array:
    """The two candidates whose product, of linear or quadratic terms, fits the residual best.

    Each product is standardised. Unless the predictors are uniform, products vary widely in size,
    and the largest would else win by chance.
    """
    pool = make_pool(model, candidates, data.rows)
    linear, square = pool.linear, pool.linear**2
    # The square of a skewed predictor is mostly a line, and that of a binary one is nothing else.
    quadratic = unit_norm(square - (square * linear).sum(axis=1, keepdims=True) * linear)
    terms = jnp.stack([linear, quadratic]) * pool.usable[:, None] * (data.present > 0)
    weighted, squares = terms * solved.astype(terms.dtype), terms**2
    fits = (
        matmul(terms[a], weighted[b].T) ** 2 / (matmul(squares[a], squares[b].T) + 1e-9)
        for a, b in itertools.product(range(2), repeat=2)
    )
    best = functools.reduce(jnp.maximum, fits)
    return candidates[_largest(jnp.triu(best, 1), 1)[0][0]]


def wave_peaks(
    model: Model, data: Subsample, candidates: np.ndarray, waves: Sequence[Wave], solved: Values
) -> list[dict[int, int]]:
    """A few peaks of each wave's periodogram, highest first, as half cycles by predictor."""
    scans = [_periodogram(model, data, candidates, *_arrays(wave), solved) for wave in waves]
    peaks = []
    for wave, (pairs, heights) in zip(waves, jax.device_get(scans), strict=True):
        for pair, height in zip(pairs.tolist(), heights, strict=True):
            members = zip((wave.anchor, *pair), wave.half_cycles, strict=True)
            peaks.append((height, {j: abs(cycles) for j, cycles in members if cycles}))
    return [members for _, members in sorted(peaks, key=lambda peak: -peak[0])]


def compile_scans(model: Model, data: Subsample, n_candidates: int, solved: Values) -> None:
    """Not every search needs these, but a later fit of the same shape should compile nothing."""
    candidates = np.arange(n_candidates)
    best_product.compile_for(model, data, candidates, solved)
    _periodogram.compile_for(model, data, candidates, *_arrays(PAIR_WAVES[0]), solved)


def _arrays(wave: Wave) -> tuple[np.ndarray, np.ndarray]:
    return np.array([wave.anchor], int), np.array(wave.half_cycles, np.float32)


@compiled
def _periodogram(
    model: Model, data: Subsample, candidates: Array, anchor: Array, cycles: Array, solved: Array
) -> tuple[Array, Array]:
    """The pairs of candidates in which one wave fits the residual best, and their heights.

    A plane wave has the same size at every row, so chance gives it far lighter tails than it
    gives a product: a height is about exponential with mean 1.
    """
    angles, anchor_angle = (
        jnp.pi / 2 * unit_values(model, each, data.rows) for each in (candidates, anchor)
    )
    residual = unit_norm(solved / solved.std()).astype(angles.dtype)
    first, second = cycles[0] * anchor_angle + cycles[1] * angles, cycles[2] * angles.T
    cc, cs, sc, ss = (
        matmul(left(first) * residual, right(second))
        for left, right in itertools.product((jnp.cos, jnp.sin), repeat=2)
    )
    # The wave may run along the sum of the two phases or along their difference.
    heights = jnp.maximum((cc - ss) ** 2 + (sc + cs) ** 2, (cc + ss) ** 2 + (sc - cs) ** 2)
    usable = jnp.isfinite(model.prior.log_predictor[candidates])
    allowed = usable[:, None] & usable & (candidates[:, None] != candidates)
    count = min(12, len(candidates))  # most pairs show twice, once in each order
    places, peaks = _largest(jnp.where(allowed, heights, 0), count)
    return candidates[places], peaks


def _largest(matrix: Array, count: int) -> tuple[Array, Array]:
    """The (count, 2) places and the values of the largest entries, at most one from a row."""
    values, rows = lax.top_k(matrix.max(axis=1), count)
    return jnp.column_stack([rows, matrix[rows].argmax(axis=1)]), values
