"""One Newton step on all scales, as a normal distribution over their places on the grids.

The average information stands in for the Hessian, as in `search.newton`. Traces are estimated from
random probes (Hutchinson, 1989), which saves inverting Σ. All of it only steers a proposal.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from agp_jax.model import covariance as cov
from agp_jax.model.arrays import Values
from agp_jax.model.likelihood import noise_posterior
from agp_jax.model.linalg import (
    lower_cholesky,
    matmul,
    solve_backward,
    solve_factored,
    solve_forward,
)
from agp_jax.model.model import Model
from agp_jax.model.prior_tables import entry
from agp_jax.model.rows import Pairs
from agp_jax.model.state import State
from agp_jax.steps.explanation import Explanation, scaled_terms
from agp_jax.steps.lattice import LatticeNormal

# The Newton step's arrays have this fixed size, so that one program serves every structure.
MOST_SCALES = 40


class Factored(NamedTuple):
    factor: Array  # L, where LLᵀ is Σ
    whitened: Array  # L⁻¹y
    solved: Array  # Σ⁻¹y


def draw_probes(key: Array, model: Model) -> Array:
    count = 64  # so many leave an error in the step of an eighth of a posterior sd
    return jax.random.rademacher(key, (model.n_rows, count), model.y.dtype)


class Layout:
    """An explanation's scales as one vector: the terms', each ρ, and then each predictor's λ.

    Attributes:
        size: How many are in use. Only the first MOST_SCALES of them are fitted.
    """

    def __init__(self, model: Model, explanation: Explanation, among: Array) -> None:
        """Only the components that `among` (k,) marks have their λ fitted."""
        self._model, self._explanation, parts = model, explanation, explanation.parts
        self._terms = [(term, explanation.terms[term.scale_field]) for term in scaled_terms(model)]
        in_use = [index >= term.can_be_off for term, index in self._terms]
        self._sizes = explanation.sizes * among
        self._in_use = _joined(
            *in_use, explanation.sizes > 0, (parts.predictors >= 0) & among[:, None]
        )
        totals = jnp.cumsum(self._in_use)
        self.size, self._places = totals[-1], totals - 1
        self._sources = (totals <= np.arange(MOST_SCALES)[:, None]).sum(axis=1)

    @property
    def values(self) -> Array:
        parts = self._explanation.parts
        return self._fitted(*(index for _, index in self._terms), parts.rho_index, parts.levels)

    def with_values(self, values: Array) -> Explanation:
        parts, indices = self._explanation.parts, [index for _, index in self._terms]
        old = [*indices, parts.rho_index, parts.levels]
        is_fitted = self._in_use & (self._places < MOST_SCALES)
        joined = jnp.where(is_fitted, entry(values, self._places), _joined(*old))
        cut = jnp.split(joined, np.cumsum([each.size for each in old[:-1]]))
        *indices, rho_index, levels = (
            new.reshape(o.shape) for new, o in zip(cut, old, strict=True)
        )
        terms = {term.scale_field: i for (term, _), i in zip(self._terms, indices, strict=True)}
        return Explanation(parts._replace(rho_index=rho_index, levels=levels), terms)

    def newton_step(self, state: State, at: Factored, probes: Array) -> LatticeNormal:
        """The proposal after one Newton step from `state`, which has this explanation."""
        model, size = self._model, jnp.minimum(self.size, MOST_SCALES)
        quadratic = (at.whitened**2).sum()
        shape, scale = noise_posterior(model, quadratic)
        unit = (scale / shape if model.outcome.learns_noise else jnp.ones(())).astype(probes.dtype)
        spread, n_probes = solve_backward(at.factor, probes), probes.shape[1]
        weights = jnp.outer(at.solved, at.solved / unit) - matmul(spread / n_probes, spread.T)
        slopes, pulls = self._derivatives(state, weights / 2, at.solved)
        root = solve_forward(at.factor, pulls.T).astype(float)
        if model.outcome.learns_noise:  # what a change of σ² does as well is no information
            root -= jnp.outer(at.whitened, matmul(at.whitened, root)) / (2 * scale)
        lower, upper, spacing, prior_slopes, prior_precision = self._prior()
        is_fitted = np.arange(MOST_SCALES) < size
        root *= spacing
        precision = matmul(root.T, root) / (2 * unit) + prior_precision
        factor = lower_cholesky(
            jnp.where(is_fitted & is_fitted[:, None], precision, 0) + jnp.diag(~is_fitted)
        )
        gradient = jnp.where(is_fitted, slopes * spacing + prior_slopes, 0)
        mean = solve_factored(factor, gradient)
        return LatticeNormal(self.values, lower, upper, mean, factor, size)

    def _derivatives(self, state: State, weights: Array, solved: Array) -> tuple[Array, Array]:
        """For each log scale θ, the sum of `weights` times ∂Σ/∂θ, and ∂Σ/∂θ Σ⁻¹y."""
        model, pairs, sizes = self._model, Pairs(self._model.rows), self._sizes
        components, dtype = model.components, solved.dtype
        is_batched = model.likelihood.batch_size > 1

        def added(found: tuple[Array, Array], source: Array, change: Array) -> tuple[Array, Array]:
            place = jnp.where(self._in_use[source], self._places[source], MOST_SCALES)
            own = matmul(change.ravel(), weights.ravel()), matmul(change, solved)
            hit = np.arange(MOST_SCALES) == place
            return jnp.where(hit, own[0], found[0]), jnp.where(hit[:, None], own[1], found[1])

        found = jnp.zeros(MOST_SCALES, dtype), jnp.zeros((MOST_SCALES, len(solved)), dtype)
        source = 0
        for term, index in self._terms:
            variances = term.variances(model, state).astype(dtype)
            # A field of several entries has a piece for each.
            for pieces in np.array_split(range(len(variances)), index.size):
                own: Any = sum(
                    2 * variances[i] * term.shape(model, state, i, pairs) for i in pieces
                )
                found, source = added(found, jnp.asarray(source), own.astype(dtype)), source + 1

        def add_component(piece: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
            own = components.variances(model, state)[piece] * pairs.present()
            own *= components.shape(model, state, piece, pairs)
            first = source + len(sizes) + piece * model.prior.max_size

            def add_scale(slot: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
                slopes = components.log_slopes(model, state, piece, jnp.maximum(slot, 0), pairs)
                place = jnp.where(slot < 0, source + piece, first + slot)
                return added(found, place, own * jnp.where(slot < 0, 2, slopes))

            last = model.prior.max_size if is_batched else sizes[piece]
            return lax.fori_loop(-1, last, add_scale, found)

        if is_batched:
            return lax.fori_loop(0, len(sizes), add_component, found)
        return cov.fold(self._explanation.sizes > 0, add_component, found)

    def _prior(self) -> tuple[Array, ...]:
        """Each fitted scale's bounds and log spacing, and the prior's slope and precision there."""
        prior, parts = self._model.prior, self._explanation.parts
        sizes = jnp.maximum(self._explanation.sizes, 1)[:, None]
        grids = [(t.grid, t.log_grid, index, int(t.can_be_off)) for t, index in self._terms]
        grids += [(prior.rho, prior.log_rho, parts.rho_index, 0)]
        grids += [(prior.lambdas, prior.log_lambda, parts.levels, 0)]
        spacings = [
            _slope(jnp.log(grid.clip(1e-3)), index, first) for grid, _, index, first in grids
        ]
        slopes = [_slope(table, index, first) for _, table, index, first in grids]
        # A level may lie off the grid, where the likelihood is flat. Its offset is what is bounded.
        spacings[-1] *= (parts.levels >= 0) & (parts.levels < len(prior.lambdas))
        lower = [jnp.full(index.shape, first) for *_, index, first in grids]
        upper = [jnp.full(index.shape, len(grid) - 1) for grid, _, index, _ in grids]
        lower[-1], upper[-1] = lower[-1] - prior.max_offset, upper[-1] + prior.max_offset
        # Offsets are normal about a centre that is integrated out.
        tightness = 2 * (
            prior.log_offset[prior.max_offset] - prior.log_offset[prior.max_offset + 1]
        )
        centres = (parts.levels * (parts.predictors >= 0)).sum(axis=1, keepdims=True) / sizes
        slopes[-1] = slopes[-1] / sizes - tightness * (parts.levels - centres)
        first = len(self._in_use) - parts.levels.size
        owners, is_level = (self._sources - first) // prior.max_size, self._sources >= first
        shared = (owners == owners[:, None]) * is_level * tightness / entry(sizes[:, 0], owners)
        # Within so many grid steps the likelihood is about quadratic, even where it is nearly flat.
        trusted_rho, trusted_level = 1.8, 1.3
        own = jnp.where(is_level, tightness + trusted_level**-2, trusted_rho**-2)
        fitted = (self._fitted(*each) for each in (lower, upper, spacings, slopes))
        return *fitted, jnp.diag(own) - shared

    def _fitted(self, *values: Array) -> Array:
        return entry(_joined(*values), self._sources)


def _joined(*arrays: Array) -> Array:
    return jnp.concatenate([jnp.ravel(each) for each in arrays])


def _slope(table: Values, index: Array, first: int) -> Array:
    """The rise over one step in a table's entries from `first` on."""
    rises = jnp.diff(table[first:])
    return entry(rises, index - first) if len(rises) else jnp.zeros(index.shape)
