"""Random intercepts as a block-diagonal part of the noise, which low rank keeps exact."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from agp_jax.model.arrays import Values


class Blocks(NamedTuple):
    """B = D + v ZZᵀ, where Z marks one column's levels, whitened by sums within each level."""

    levels: Array  # (n,) codes
    scales: Array  # (n,) D^-½, and 0 for padding
    variance: Array  # v
    growth: Array  # (n + 1,) by code, 1 + v Σ 1/D

    @classmethod
    def of(cls, codes: Array, noise: Array, variance: Array) -> "Blocks":
        levels, scales = codes.astype(int), (codes > 0) * lax.rsqrt(noise)
        precisions = jax.ops.segment_sum(scales**2, levels, len(levels) + 1)
        return cls(levels, scales, variance, 1 + variance * precisions)

    def sums(self, scaled: Array) -> Array:
        """(n + 1, ...) by code, from (..., n) values that D^-½ has scaled already."""
        return jax.ops.segment_sum((scaled * self.scales).T, self.levels, len(self.growth))

    def whiten(self, scaled: Array) -> Array:
        """Whiten by B values that D^-½ has scaled already. The map is symmetric."""
        shrink = self.variance / (self.growth + jnp.sqrt(self.growth))
        return scaled - (self.sums(scaled).T * shrink)[..., self.levels] * self.scales


class BlockTerms(NamedTuple):
    """What a known level's intercept adds to a prediction, where the pivots do not carry it.

    The methods take `Rows.groups` and the rows' covariances with the pivots, in NumPy or JAX.
    """

    means: Values  # (n + 1,) by code, and 0 at code 0, which stands for any new level
    explained: Values  # (n + 1,) of the intercept's variance, were the rest of f known
    overlaps: Values  # (n + 1, r) what its estimate shares with the rest of f
    root: Values  # (r, r) from covariances with the pivots to the same coordinates

    def mean(self, groups: Values) -> Values:
        return self.means[_known(groups)]

    def explained_variance(self, groups: Values, cross: Values) -> Values:
        own, shared = self.root[:, : len(cross)] @ cross, self.overlaps[_known(groups)].T
        return self.explained[_known(groups)] + (shared * (2 * own - shared)).sum(axis=0)

    def explained_covariance(self, groups: Values, cross: Values) -> Values:
        own, shared = self.root[:, : len(cross)] @ cross, self.overlaps[_known(groups)].T
        within = self.explained[_known(groups)] * (groups[0][:, None] == groups[0])
        return within + own.T @ shared + shared.T @ (own - shared)


def _known(groups: Values) -> Values:
    return groups[0].clip(min=0).astype(int)
