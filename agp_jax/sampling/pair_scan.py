"""Scans of all pairs of some candidates, for effects that neither predictor shows alone."""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from agp_jax.model.linalg import matmul
from agp_jax.model.model import Model
from agp_jax.model.screening import make_pool, unit_norm, unit_values
from agp_jax.sampling.ard import Subsample
from agp_jax.sampling.runtime import compiled

N_ANCHORS = 6
# Half cycles over the range of an anchor and of each of a pair: pairs alone at many frequencies,
# then the slowest waves of three.
_WAVES = np.array(
    [(0, *pair) for pair in itertools.combinations_with_replacement(range(1, 7), 2)]
    + [(1, 1, 1), (-1, 1, 1)] * N_ANCHORS
)
_ANCHOR_OF_WAVE = np.maximum(np.cumsum(_WAVES[:, 0] == 1) - 1, 0)


class Waves(NamedTuple):
    """For each kind of wave, the predictors that fit it best."""

    predictors: Array  # (waves, 3) an anchor and a pair
    half_cycles: Array  # (waves, 3), and 0 for an anchor that takes no part
    heights: Array  # (waves,) of the periodogram


@compiled
def best_product(model: Model, data: Subsample, candidates: Array, solved: Array) -> Array:
    """The two candidates whose product, of linear or square terms, fits the residual best."""
    pool = make_pool(model, candidates, data.rows)
    features = jnp.stack([pool.linear, unit_norm(pool.linear**2)]) * pool.usable[:, None]
    weighted = features * solved.astype(features.dtype)
    fits = sum(matmul(features[a], weighted[b].T) ** 2 for a, b in ((0, 0), (0, 1), (1, 0), (1, 1)))
    return candidates[_place_of_largest(jnp.triu(fits, 1))]


@compiled
def best_waves(
    model: Model, data: Subsample, candidates: Array, anchors: Array, solved: Array
) -> Waves:
    """Periodograms of the residual over all pairs, alone and with each of N_ANCHORS predictors.

    A plane wave has the same size at every row, so chance gives it far lighter tails than it
    gives a product: a height is about exponential with mean 1.
    """
    anchors = anchors[_ANCHOR_OF_WAVE]
    angles, anchor_angles = (
        jnp.pi / 2 * unit_values(model, each, data.rows) for each in (candidates, anchors)
    )
    usable = jnp.isfinite(model.prior.log_predictor[candidates])
    allowed = usable[:, None] & usable & (candidates[:, None] != candidates)
    residual = unit_norm(solved / solved.std()).astype(angles.dtype)

    def scan(wave: tuple[Array, Array]) -> tuple[Array, Array]:
        cycles, anchor_angle = wave
        first, second = cycles[0] * anchor_angle + cycles[1] * angles, cycles[2] * angles.T
        cc, cs, sc, ss = (
            matmul(left(first) * residual, right(second))
            for left, right in itertools.product((jnp.cos, jnp.sin), repeat=2)
        )
        # The wave may run along the sum of the two phases or along their difference.
        heights = jnp.maximum((cc - ss) ** 2 + (sc + cs) ** 2, (cc + ss) ** 2 + (sc - cs) ** 2)
        heights = jnp.where(allowed, heights, 0)
        return candidates[_place_of_largest(heights)], heights.max()

    pairs, heights = lax.map(scan, (_WAVES.astype(angles.dtype), anchor_angles))
    return Waves(jnp.column_stack([anchors, pairs]), jnp.abs(_WAVES), heights)


def compile_scans(model: Model, data: Subsample, n_candidates: int, solved: Array) -> None:
    """Not every search needs these, but a later fit of the same shape should compile nothing."""
    candidates = np.arange(n_candidates)
    best_product.compile_for(model, data, candidates, solved)
    best_waves.compile_for(model, data, candidates, np.arange(N_ANCHORS), solved)


def _place_of_largest(matrix: Array) -> Array:
    row = matrix.max(axis=1).argmax()
    return jnp.stack([row, matrix[row].argmax()])
