"""An approximate likelihood for many rows: pivoted Cholesky, a diagonal correction, Woodbury."""

import dataclasses
import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from agp_jax.model import covariance as cov
from agp_jax.model.blocks import Blocks, BlockTerms
from agp_jax.model.likelihood import (
    Conditional,
    Gaussian,
    Likelihood,
    Solution,
    Workspace,
)
from agp_jax.model.linalg import (
    eigh,
    inverse_root,
    lower_cholesky,
    matmul,
    solve_factored,
)
from agp_jax.model.model import Model
from agp_jax.model.rows import Pairs, spread_rows
from agp_jax.model.state import Point, select

MOST_LEFT_OUT = 0.25
"""The variance of f, as a share of the noise's, that low rank can leave out and not blur a fit."""

# Pivoting needs rows to choose from, and the matrix among them grows as the square of this.
CANDIDATES_PER_PIVOT = 3


def default_rank(n_rows: int) -> int:
    """The paper's rank, ⌈2.5 (log n)²⌉."""
    return max(1, min(n_rows, math.ceil(2.5 * math.log(n_rows) ** 2)))


class _Factor(NamedTuple):
    """Σ ≈ B + FᵀF, where B is diag(noise) plus any blocks, and `scaled` is F whitened by B."""

    pivots: Array  # (r,)
    whitener: Array  # (r, r) from covariances with the pivots to features
    features: Array  # (r, n) F
    scaled: Array  # (r, n)
    blocks: Blocks | None
    noise: Array  # (n,) the model's noise plus the diagonal correction
    core: Array  # (r, r) Cholesky factor of I + scaled scaledᵀ


@dataclasses.dataclass(frozen=True, kw_only=True)
class LowRankLikelihood(Likelihood):
    """An approximate likelihood: O(n r²) time and O(n r) memory a score, exact at rank n.

    It defines another posterior than the dense likelihood does. The pivots are chosen afresh for
    every structure, so the score is a function of the structure alone. The random intercepts of
    the column with most levels are exact, as a block-diagonal part of the noise.

    Attributes:
        rank: r. None means the paper's ⌈2.5 (log n)²⌉.
    """

    is_exact = False

    rank: int | None = None

    @classmethod
    def on_anchors(cls, count: int) -> Self:
        """The one that chooses its pivots among so many rows."""
        return cls(rank=-(-count // CANDIDATES_PER_PIVOT))

    def rank_for(self, n_rows: int) -> int:
        return default_rank(n_rows) if self.rank is None else min(self.rank, n_rows)

    def anchors_for(self, n_rows: int) -> np.ndarray:
        # Pivoting is sequential and bound by memory, so it runs on a fixed subset of rows.
        # Matrix products then extend the factor to all of them.
        return spread_rows(n_rows, CANDIDATES_PER_PIVOT * self.rank_for(n_rows))

    def solution(self, model: Model, workspace: Workspace) -> Solution:
        return _score(self._factorise(model, workspace.point), workspace.response)

    def condition(self, model: Model, workspace: Workspace) -> Conditional:
        point, response = workspace.point, workspace.response
        factor = self._factorise(model, point)
        scored = _score(factor, response)
        values, vectors = eigh(matmul(factor.scaled, factor.scaled.T))
        blocks, block = factor.blocks, None
        directions = matmul(vectors.T, _whitened(blocks, factor.scaled))
        leverage = (directions**2 / (1 + values[:, None])).sum(axis=0)
        if blocks is not None:
            leverage += blocks.variance * blocks.scales**2 / blocks.growth[blocks.levels]
            block = _block_terms(factor, blocks, scored.solved)
        return Conditional(
            support=factor.pivots,
            weights=matmul(_coefficients(factor, response), factor.whitener),
            root=matmul((vectors * jnp.sqrt(values / (1 + values))).T, factor.whitener),
            solved=scored.solved,
            precision=(1 - leverage) / factor.noise,
            quadratic=scored.quadratic,
            left_out=(factor.noise - model.noise.variances(point)).sum() / model.sizes.rows,
            block=block,
        )

    def gaussian(self, model: Model, workspace: Workspace, withheld: Array) -> Gaussian:
        factor = self._factorise(model, workspace.point)
        (rank, n), blocks = factor.features.shape, factor.blocks

        def draw(key: Array, count: int) -> Array:
            width = rank + n + (0 if blocks is None else n + 1)
            shocks = jax.random.normal(key, (count, width), factor.noise.dtype)
            total = matmul(shocks[:, :rank], factor.features)
            total += jnp.sqrt(factor.noise - withheld) * shocks[:, rank : rank + n]
            if blocks is None:
                return total
            shared = shocks[:, rank + n + blocks.levels] * model.rows.present
            return total + jnp.sqrt(blocks.variance) * shared

        return Gaussian(lambda values: _score(factor, values).solved, draw)

    def _factorise(self, model: Model, point: Point) -> _Factor:
        rank, rows, candidates = self.rank_for(model.n_rows), model.rows, model.anchors
        among = cov.covariance(model, point, Pairs(rows.take(candidates)), blocked=True)
        chosen, used = _choose_pivots(
            lax.stop_gradient(among), rank, model.sizes.rank, self.batch_size > 1
        )
        pivots, identity = candidates[chosen], jnp.eye(rank, dtype=among.dtype)
        corner = jnp.where(used[:, None] & used, among[chosen][:, chosen], identity)
        if corner.dtype != jnp.float64:
            # Rounding can make the corner indefinite. The ridge's effect goes to the diagonal.
            corner += 30.0 * jnp.finfo(corner.dtype).eps * corner.max() * identity
        whitener = inverse_root(corner) * used
        cross = cov.covariance(model, point, Pairs(rows.take(pivots), rows), blocked=True)
        features = matmul(whitener, cross)
        # As a product, since XLA sums over a leading axis ten times as slowly.
        kept = matmul(jnp.ones(rank, features.dtype), features**2)
        missed = cov.variance(model, point, rows) - kept
        shared = cov.block_variance(model, point)
        if shared is not None:
            missed -= shared * rows.present
        noise = model.noise.variances(point) + jnp.maximum(missed, 0)
        blocks = None if shared is None else Blocks.of(rows.groups[0], noise, shared)
        scaled = _whitened(blocks, features * lax.rsqrt(noise))
        core = lower_cholesky(identity + matmul(scaled, scaled.T))
        return _Factor(pivots, whitener, features, scaled, blocks, noise, core)


def _choose_pivots(matrix: Array, rank: int, most: Array, in_step: bool) -> tuple[Array, Array]:
    """The pivots of a greedy Cholesky factorisation, and which of them are used: at most
    `most`, and only those above rounding. `in_step` makes all `rank` passes, for a batch."""
    # A pivot below a thousand roundings of the largest variance is noise.
    floor = 1e3 * jnp.finfo(matrix.dtype).eps * jnp.diagonal(matrix).max()
    if matrix.dtype != jnp.float64:
        floor /= 30  # float32 has no digits to spare, and relies on the ridge
    Carry = tuple[Array, Array, Array, Array]

    def eliminate(carry: Carry) -> Carry:
        step, remaining, factor, pivots = carry
        pivot = jnp.argmax(remaining)
        row = (matrix[pivot] - matmul(factor[:, pivot], factor)) * lax.rsqrt(remaining[pivot])
        remaining = (remaining - row**2).at[pivot].set(0)
        return step + 1, remaining, factor.at[step].set(row), pivots.at[step].set(pivot)

    start = (
        jnp.zeros((), int),
        jnp.diagonal(matrix),
        jnp.zeros((rank, len(matrix)), matrix.dtype),
        jnp.zeros(rank, int),
    )

    def goes_on(carry: Carry) -> Array:
        return (carry[0] < most) & (carry[1].max() > floor)

    if in_step:
        end = lax.fori_loop(0, rank, lambda _, c: select(goes_on(c), eliminate(c), c), start)
    else:
        end = lax.while_loop(goes_on, eliminate, start)
    return end[3], jnp.arange(rank) < end[0]


def _whitened(blocks: Blocks | None, scaled: Array) -> Array:
    return scaled if blocks is None else blocks.whiten(scaled)


def _coefficients(factor: _Factor, y: Array) -> Array:
    """The posterior mean of the features' coefficients."""
    white = _whitened(factor.blocks, y * lax.rsqrt(factor.noise))
    return solve_factored(factor.core, matmul(factor.scaled, white))


def _score(factor: _Factor, y: Array) -> Solution:
    coefficients, weight, blocks = _coefficients(factor, y), lax.rsqrt(factor.noise), factor.blocks
    residual = _whitened(blocks, y * weight) - matmul(coefficients, factor.scaled)
    log_noise = jnp.log(factor.noise).sum(dtype=float)
    if blocks is not None:
        log_noise += jnp.log(blocks.growth).sum(dtype=float)
    return Solution(
        log_noise + 2 * jnp.log(jnp.diagonal(factor.core)).sum(),
        # A sum of squares: the usual difference of two large terms loses float32's digits.
        (residual**2).sum(dtype=float) + (coefficients**2).sum(),
        _whitened(blocks, residual) * weight,
    )


def _block_terms(factor: _Factor, blocks: Blocks, solved: Array) -> BlockTerms:
    root = inverse_root(matmul(factor.core, factor.core.T))
    spread = blocks.variance / blocks.growth
    centres = spread[:, None] * blocks.sums(factor.features * lax.rsqrt(factor.noise))
    return BlockTerms(
        means=blocks.variance * blocks.sums(solved * jnp.sqrt(factor.noise)),
        explained=blocks.variance - spread,
        overlaps=matmul(centres, root.T),
        root=matmul(root, factor.whitener),
    )
