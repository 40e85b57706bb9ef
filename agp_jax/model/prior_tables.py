"""The prior of the components and of σ², as arrays for one data set."""

import dataclasses
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from agp_jax.model.arrays import Index, Same, Values
from agp_jax.model.linalg import array_module
from agp_jax.model.prior import Prior
from agp_jax.model.state import Structure, first_uses

# Cheap interactions among many predictors would let the model swell. So their odds grow in full
# only up to this many predictors, and only to this height.
_NARROW, _HIGHEST_INTERACTION_ODDS = 12, 0.6


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PriorTables:
    """Grids and log weights. Changing a value here compiles nothing anew."""

    rho: Array
    log_rho: Array
    lambdas: Array
    log_lambda: Array
    log_offset: Array  # for offsets -max_offset ... max_offset
    linear: Array  # for users to read: the term holds its own copy
    log_predictor: Array  # (p,), -inf for a predictor that may not be selected
    log_count: Array  # by the number of non-empty components
    log_support: Array  # by the number of distinct predictors
    log_joins: Array  # by the number of slots beyond the first of each component
    log_reuse: Array
    n_selectable: Array
    expected_size: Array
    noise_shape: Array
    noise_scale: Array
    log_noise_constant: Array  # what integrating σ² out leaves in front of the likelihood
    log_roughness: Array
    warps: Array  # the share of the ranks in each blend
    log_warp: Array
    max_size: int = dataclasses.field(metadata={"static": True})
    bernoulli: bool = dataclasses.field(metadata={"static": True})
    has_zero_rho: bool = dataclasses.field(metadata={"static": True})

    @property
    def n_components(self) -> int:
        return self.log_count.shape[-1] - 1

    @property
    def max_offset(self) -> int:
        return self.log_offset.shape[-1] // 2

    @property
    def has_roughness(self) -> bool:
        return self.log_roughness.shape[-1] > 1

    @property
    def has_warps(self) -> bool:
        return self.warps.shape[-1] > 1

    @property
    def tau_shapes(self) -> tuple[Array, Array]:
        """The Beta prior of τ. The floor keeps it proper where p is not above d*."""
        return self.expected_size, jnp.maximum(self.n_selectable - self.expected_size, 1.0)


def component_count(prior: Prior, n_selectable: int) -> int:
    """k, as set or by the prior's own rule."""
    if prior.max_components is not None:
        return prior.max_components
    if prior.inclusion == "bernoulli":
        return max(1, math.ceil(math.sqrt(n_selectable)))
    return 16  # only a limit, since the support prior shares its weight among the places


def tabulate(
    prior: Prior, predictor_weights: np.ndarray, n_rows: int, n_flat: int, always: Sequence[int]
) -> PriorTables:
    """Lay a prior out for predictors with these relative weights; 0 excludes a predictor.

    `n_flat` coefficients have a wide prior in units of σ². A factor σ for each makes it flat.
    """
    selectable = predictor_weights > 0
    p = max(1, int(selectable.sum()))
    k = component_count(prior, p)
    max_size = min(prior.max_component_size, len(predictor_weights))
    rho, lambdas = np.array(prior.rho_grid), np.array(prior.lambda_grid)
    reach = min(len(lambdas) - 1, math.ceil(4 * prior.offset_spread))  # four sds
    offsets = np.arange(-reach, reach + 1) / (prior.offset_spread or 1.0)
    log_predictor = np.full(len(predictor_weights), -np.inf)
    log_predictor[selectable] = np.log(
        predictor_weights[selectable] * p / predictor_weights.sum() if selectable.any() else 1.0
    )
    if len(always) and prior.inclusion == "support":  # they share even odds of a component
        shared = math.log(p / prior.entry_rate / len(always))
        log_predictor[list(always)] = np.maximum(log_predictor[list(always)], shared)
    counts = np.arange(k * prior.max_component_size)
    entry_odds = (prior.entry_rate + prior.entry_growth * counts) / p
    join_odds = np.minimum(
        prior.interaction_odds + prior.interaction_growth * min(1.0, _NARROW / p) ** 2 * counts,
        max(prior.interaction_odds, _HIGHEST_INTERACTION_ODDS),
    )
    a, b, shape = prior.noise_shape, prior.noise_scale, prior.noise_shape - n_flat / 2
    arrays = {
        "rho": rho,
        "log_rho": normalised(-prior.rho_decay * np.log1p(rho)),
        "lambdas": lambdas,
        "log_lambda": normalised(-prior.lambda_decay * lambdas),
        "log_offset": normalised(-0.5 * offsets**2),
        "linear": prior.linear_grid,
        "log_predictor": log_predictor,
        # K components can sit in the k places in k!/(k-K)! ways, which share one weight.
        "log_count": -_running_log(k - np.arange(k)),
        "log_support": _running_log(entry_odds),
        "log_joins": _running_log(join_odds),
        "log_reuse": np.log(prior.reuse_odds),
        "n_selectable": p,
        "expected_size": prior.expected_size,
        "noise_shape": shape,
        "noise_scale": b,
        "log_noise_constant": a * math.log(b) + math.lgamma(shape + n_rows / 2) - math.lgamma(a),
        "log_roughness": normalised(np.log(prior.roughness_weights)),
        "warps": np.linspace(0, 1, len(prior.warp_weights)),
        "log_warp": normalised(np.log(prior.warp_weights)),
    }
    return PriorTables(
        **{name: np.asarray(value, float) for name, value in arrays.items()},  # type: ignore[arg-type]
        max_size=max_size,
        bernoulli=prior.inclusion == "bernoulli",
        has_zero_rho=prior.rho_grid[0] == 0,
    )


def normalised(log_weights: np.ndarray) -> np.ndarray:
    return log_weights - np.logaddexp.reduce(log_weights)


def _running_log(factors: np.ndarray) -> np.ndarray:
    return np.concatenate([[0.0], np.cumsum(np.log(factors))])


def look_up(log_weights: Values, index: ArrayLike) -> Array:
    """A table's entry, and -inf off its ends, so that a move off a grid is rejected."""
    index = jnp.asarray(index)
    inside = (index >= 0) & (index < len(log_weights))
    return jnp.where(inside, entry(log_weights, index), -jnp.inf)


def summed(log_weights: Values, indices: Array) -> Array:
    """The sum of `look_up` over many indices, less that at 0. Counting is faster than gathering."""
    counts = (indices == np.arange(len(log_weights), dtype=indices.dtype)[:, None]).sum(1, np.int32)
    total = (counts * (log_weights - log_weights[0])).sum()
    return jnp.where(counts.sum() == len(indices), total, -jnp.inf)


def entry(table: Same, index: Index) -> Same:
    """A table's entry, in NumPy or JAX. An index past either end stops there."""
    return array_module(table, index).take(table, index, axis=0, mode="clip")


def log_offset_prior(prior: PriorTables, offsets: ArrayLike) -> Array:
    return look_up(prior.log_offset, jnp.asarray(offsets) + prior.max_offset)


def log_scale_prior(prior: PriorTables, rho_index: ArrayLike, lambda_index: ArrayLike) -> Array:
    return look_up(prior.log_rho, rho_index) + look_up(prior.log_lambda, lambda_index)


def log_inclusion_prior(prior: PriorTables, structure: Structure, tau: Array) -> Array:
    """The log prior of which predictors are where, up to a constant, given τ."""
    n_slots = structure.mask.sum()
    counted = structure.mask if prior.bernoulli else first_uses(structure)
    weights = jnp.where(counted, prior.log_predictor[structure.predictors], 0.0).sum()
    if prior.bernoulli:
        n_out = prior.n_components * prior.n_selectable - n_slots
        return weights + n_slots * jnp.log(tau) + n_out * jnp.log1p(-tau)
    n_filled, n_distinct = structure.mask.any(axis=1).sum(), counted.sum()
    return (
        weights
        + prior.log_count[n_filled]
        + prior.log_support[n_distinct]
        + prior.log_joins[n_slots - n_filled]
        + (n_slots - n_distinct) * prior.log_reuse
    )
