"""The components: k Gaussian processes, each on the few predictors that it selects.

Its fields are those of `Structure` but the last, with `roughness` and `warps`. The many moves on
them are in `agp_jax.steps`.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from agp_jax.model.arrays import Numbers, Position, Values
from agp_jax.model.averaging import Factor, Host, Kernel, Product, Unmoved
from agp_jax.model.linalg import array_module, own_kernel
from agp_jax.model.model import Model
from agp_jax.model.prior_tables import (
    entry,
    log_inclusion_prior,
    log_offset_prior,
    log_scale_prior,
    look_up,
    summed,
)
from agp_jax.model.rows import Pairs, Rows
from agp_jax.model.sizing import resized
from agp_jax.model.state import Point, PointLike, SamePoint, State, Structure, put, with_fields
from agp_jax.model.terms.base import Given, Term
from agp_jax.model.warps import Warps, warped

KERNELS = np.array(
    [(0.0, 1.0, 0.0, 0.0), (2.0, 0.0, 2.0, 4 / 3), (1.3, 0.0, 1.3, 0.0), (0.45, 0.0, 0.0, 0.0)]
)
"""(a, b, c, d) in one predictor's factor (1 + ct + dt²) exp(-at - bt²), where t = λ|x - x'|.

They are the squared exponential and Matérn 5/2, 3/2 and 1/2, scaled so that a fit keeps about
the same λ as it passes from one to the next.
"""


def correlation(gaps: Sequence[Values], kernel: Any = None) -> Any:
    """A product over predictors at these t, unrolled so that XLA makes one pass."""
    exp = array_module(gaps).exp
    if kernel is None:
        return exp(-functools.reduce(operator.add, (gap**2 for gap in gaps)))
    a, b, c, d = kernel
    decay = exp(functools.reduce(operator.add, (gap * (-a - b * gap) for gap in gaps)))
    return functools.reduce(operator.mul, (1 + gap * (c + d * gap) for gap in gaps), decay)


def product_of_factors(gaps: np.ndarray, roughness: int) -> np.ndarray:
    """As `correlation`, of stacked t in NumPy, with no pass for a coefficient of 0."""
    a, b, c, d = KERNELS[roughness].tolist()
    decay = np.exp(-b * np.einsum("j...,j...", gaps, gaps) if b else -a * gaps.sum(axis=0))
    if not c:
        return decay
    polynomials = (c + d * gaps if d else c) * gaps
    polynomials += 1
    return decay * polynomials.prod(axis=0)


def log_slopes(gaps: np.ndarray, roughness: int) -> np.ndarray:
    """The derivative of the log of each factor, at t of either sign."""
    a, b, c, d = KERNELS[roughness].tolist()
    if not c:
        return -2 * b * gaps if b else -a * np.sign(gaps)
    t = np.abs(gaps)  # where c is not 0, it equals a
    return gaps * (2 * d - a * c - a * d * t) / (1 + t * (c + d * t))


def capped_gaps(sides: Sequence[tuple[Values, Values]], ceilings: Iterable[Array]) -> list[Values]:
    """The distances between d pairs of sides, capped so that all levels are as far apart."""
    gaps: Iterable[Any] = (abs(a - b) for a, b in sides)
    return [jnp.where(gap < cap, gap, cap) for gap, cap in zip(gaps, ceilings, strict=True)]


def _unfused(model: Model, function: Callable[..., Values], *arguments: object) -> Values:
    """Call `function` through `own_kernel`, except in a batch, which avoids branches."""
    is_batched = model.likelihood.batch_size > 1
    return function(*arguments) if is_batched else own_kernel(function, *arguments)


def amplitudes(model: Model, structure: Structure) -> Array:
    """ρ of each component, and 0 for one that adds nothing to the covariance."""
    counts = structure.mask.any(axis=-1) | model.prior.bernoulli
    return (entry(model.prior.rho, structure.rho_index) * counts).astype(model.y.dtype)


def inverse_lengths(model: Model, structure: Structure) -> Array:
    """λ of each slot, and 0 for an empty one. An offset past the grid's end stops there."""
    levels = structure.lambda_index[..., None] + structure.offsets
    return (entry(model.prior.lambdas, levels) * structure.mask).astype(model.y.dtype)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Components(Term):
    name = "components"
    label = "components"

    warps: Warps | None

    @classmethod
    def build(cls, given: Given) -> Self:
        return cls(given.warps if len(given.prior.warp_weights) > 1 else None)

    def padded(self, features: None, model: Model) -> tuple[Self, None]:
        p = model.n_predictors
        return jax.tree.map(lambda part: resized(part, (p, part.shape[1])), self), features

    def first(self, model: Model) -> dict[str, Values]:
        k, p = model.prior.n_components, model.n_predictors
        return {"roughness": np.zeros(k, int), "warps": np.zeros(p, np.int8)}

    def log_prior(self, model: Model, state: State) -> Numbers:
        prior, structure, extras = model.prior, state.structure, state.extras
        return (
            log_inclusion_prior(prior, structure, state.tau)
            + jnp.where(structure.mask, log_offset_prior(prior, structure.offsets), 0.0).sum()
            + log_scale_prior(prior, structure.rho_index, structure.lambda_index).sum()
            + look_up(prior.log_roughness, extras.roughness).sum()
            + summed(prior.log_warp, extras.warps)
        )

    def log_mass(self, model: Model, state: State) -> Numbers:
        prior, mask = model.prior, state.structure.mask
        scale_cost = 1.5  # log units that summing over one predictor's scales costs
        total = log_inclusion_prior(prior, state.structure, state.tau) - scale_cost * mask.sum()
        return total if prior.bernoulli else total - prior.log_count[mask.any(axis=1).sum()]

    def variances(self, model: Model, point: PointLike) -> Values:
        return amplitudes(model, point.structure) ** 2

    def shape(self, model: Model, point: PointLike, piece: Position, pairs: Pairs) -> Values:
        prior, mask = model.prior, point.structure.mask[piece]
        is_batched = model.likelihood.batch_size > 1  # a GPU waits for the host at a branch
        # Slots in use come first, so that a small component takes a short kernel.
        places = (jnp.cumsum(mask) <= np.arange(len(mask))[:, None]).sum(axis=1)
        predictors = entry(point.structure.predictors[piece], places)
        lambdas = entry(inverse_lengths(model, point.structure)[piece], places)
        lambdas *= places < len(mask)

        def stretched(
            values: Values, lambdas: Values, warps: Warps | None, shares: Values
        ) -> Values:
            if warps is not None:
                values = warped(warps, slice(None), values, shares[:, None])
            return values * lambdas[:, None]

        def coordinates(rows: Rows) -> Values:
            warps = jax.tree.map(lambda part: part[predictors], self.warps)
            shares = entry(prior.warps, point.extras.warps[predictors]).astype(lambdas.dtype)
            values = rows.columns(predictors).astype(lambdas.dtype)
            return _unfused(model, stretched, values, lambdas, warps, shares)

        ceilings = jnp.where(model.levels[predictors] > 0, lambdas, jnp.inf)
        kernel = entry(KERNELS.astype(lambdas.dtype), point.extras.roughness[piece])
        sides = pairs.sides(coordinates)

        def of_first(width: int) -> Values:
            slots = [pairs.spread(*(side[slot] for side in sides)) for slot in range(width)]
            gaps = capped_gaps(slots, ceilings[:width])
            return correlation(gaps, kernel if prior.has_roughness else None)

        shorter = [w for w in (2, 4) if w < len(mask) and not is_batched]
        branches = [functools.partial(of_first, width) for width in (*shorter, len(mask))]
        return lax.switch(sum(mask.sum() > width for width in shorter), branches)

    def log_slopes(
        self, model: Model, point: PointLike, piece: Position, slot: Position, pairs: Pairs
    ) -> Values:
        """The derivative of the log of a piece's shape in the log of one slot's λ."""
        j, lam = point.structure.predictors[piece, slot], inverse_lengths(model, point.structure)
        lam, share = lam[piece, slot], entry(model.prior.warps, point.extras.warps[j])

        def stretched(values: Values, warps: Warps | None) -> Values:
            if warps is not None:
                values = warped(warps, j, values, share.astype(lam.dtype))
            return lam * values

        sides = pairs.of(
            lambda rows: _unfused(model, stretched, rows.x[j].astype(lam.dtype), self.warps)
        )
        (t,) = capped_gaps([sides], [jnp.where(model.levels[j] > 0, lam, jnp.inf)])
        a, b, c, d = entry(KERNELS.astype(lam.dtype), point.extras.roughness[piece])
        return t * ((c + 2 * d * t) / (1 + t * (c + d * t)) - a - 2 * b * t)

    def same_shapes(self, model: Model, old: PointLike, new: PointLike) -> Values | bool:
        slots = old.structure.predictors
        same = slots == new.structure.predictors
        same &= old.extras.warps[slots] == new.extras.warps[slots]
        lengths = inverse_lengths(model, old.structure) == inverse_lengths(model, new.structure)
        same = (lengths & (same | ~old.structure.mask)).all(axis=1)
        return same & (old.extras.roughness == new.extras.roughness)

    def shifted(self, point: SamePoint, steps: Position) -> tuple[SamePoint, Values | bool]:
        structure = point.structure
        rho_index = structure.rho_index + steps * structure.mask.any(axis=-1)
        return with_fields(point, rho_index=rho_index), True

    def narrowed(self, columns: np.ndarray) -> Self:
        """The term for a model that has only these predictors."""
        return jax.tree.map(lambda part: part[columns], self)

    def restored(self, draws: Point, n_predictors: int) -> Point:
        """One draw or a stack as states have them. Draws keep the warps by slot."""
        (predictors, mask, *_), by_slot = draws.structure, draws.extras.warps
        warps = np.zeros((*mask.shape[:-2], n_predictors), np.int8)
        places: Any = (*np.nonzero(mask)[:-2], predictors[mask])
        warps[places] = by_slot[mask]
        return with_fields(draws, warps=warps)

    def replaced(self, point: Point, old: Position, new: Position) -> Point:
        """The point with predictor `new` in every place of `old`, and with its warp."""
        slots, warps = point.structure.predictors, point.extras.warps
        predictors = jnp.where(slots == old, new, slots).astype(slots.dtype)
        return with_fields(point, predictors=predictors, warps=put(warps, new, warps[old]))

    def shape_tables(
        self, model: Model, sets: Sequence[Collection[int]]
    ) -> list[tuple[str, int, Array]]:
        """The field, the place in it and the log prior of each index that shapes these sets."""
        prior = model.prior
        rough = range(len(sets) * prior.has_roughness)
        bent = sorted(set().union(*sets)) if prior.has_warps else []
        found = [("roughness", place, prior.log_roughness) for place in rough]
        return found + [("warps", j, prior.log_warp) for j in bent]

    def kernel(self, host: Host, point: Point, piece: int) -> Kernel:
        model, (structure, extras) = host.model, point
        mask, roughness = structure.mask[piece], int(extras.roughness[piece])
        predictors = structure.predictors[piece, mask]
        lambdas = inverse_lengths(model, structure)[piece, mask]
        shares = entry(model.prior.warps, extras.warps[predictors])
        slots = sorted(zip(predictors.tolist(), lambdas.tolist(), shares.tolist(), strict=True))
        if not slots:  # Under the paper's prior, an empty component is a constant.
            constant = Unmoved(host, lambda *rows: np.asarray(Pairs(*rows).present()))
            return host.kept(self.name, lambda: constant)

        def factor(*settings: Any) -> Factor:
            return host.kept(settings, lambda: ComponentFactor(host, self.warps, *settings))

        return host.kept(
            (self.name, *slots, roughness),
            lambda: Product({slot[0]: factor(*slot, roughness) for slot in slots}, selects=True),
        )


class ComponentFactor(Factor):
    def __init__(
        self,
        host: Host,
        warps: Warps | None,
        predictor: int,
        lam: float,
        share: float,
        roughness: int,
    ) -> None:
        super().__init__(host, predictor)
        self._warps, self._lam, self._share, self._roughness = warps, lam, share, roughness

    def correlation(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        j, lam = self.predictor, self._lam
        if self._warps and self._share:
            left, right = (warped(self._warps, j, each, self._share) for each in (left, right))
        gap = np.abs(lam * left - lam * right)
        if self.host.model.levels[j]:
            gap = np.minimum(gap, lam)
        return correlation([gap], KERNELS[self._roughness] if self._roughness else None)
