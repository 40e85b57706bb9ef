"""The interface of a term, as the likelihoods, the steps and the answers use it.

A term is a sum of pieces, each a variance times a shape. Methods take a `point`, which is a Point
or a State, and work in NumPy where the model and the point are NumPy's.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from agp_jax.model.arrays import Numbers, Position, Values
from agp_jax.model.averaging import Host, Kernel
from agp_jax.model.model import Model, all_shifted
from agp_jax.model.prior import Prior
from agp_jax.model.prior_tables import entry, look_up, normalised
from agp_jax.model.rows import Pairs, Rows
from agp_jax.model.sampled import Sampled
from agp_jax.model.state import Point, PointLike, SamePoint, State, field, with_fields
from agp_jax.model.uniforms import Uniforms
from agp_jax.model.warps import Warps

# These are the chances of a step of 0, 1, 2 or 3 places along a grid.
_STRIDES = np.array([0.0, 0.6, 0.25, 0.15])
# How much of the noise a term is taken to replace as it grows: none, some or all.
_IMITATIONS = np.array([0.45, 0.2, 0.35])


class Scales(NamedTuple):
    """What was learnt from the response before sampling."""

    gains: np.ndarray  # (p,)
    remoteness: np.ndarray  # (p, levels + 1) of each level of a category from the others
    cost: float  # in log units, of having learnt the gains
    inclusion_evidence: np.ndarray  # (p,) the chance that the term needs each predictor


class Given(NamedTuple):
    """What a term is built from, in NumPy."""

    rows: Rows  # without features
    prior: Prior
    levels: np.ndarray
    weights: np.ndarray  # (p,) of the predictors; 0 excludes one
    anchors: np.ndarray
    rank: int
    warps: Warps | None
    ceiling: float  # the largest scale that the precision can bear
    learns_noise: bool
    scales: Scales | None = None
    always: tuple[int, ...] = ()  # the predictors that are in every draw


class Term:
    """A frozen dataclass, registered as a pytree.

    Attributes:
        name: Its key in `Rows.features`, and the stem of its move's and its trace's names.
        label: What a summary calls it, or None for no mention.
        has_fixed_shapes: Whether no shape depends on the state, so that each can be kept.
        is_dense: Whether it gives predictors effects without selecting them.
        blocks: Whether its first piece is that of `rows.groups[0]`, and so block-diagonal.
        share: Of the default sampler's proposals, for `propose`.
    """

    name: ClassVar[str]
    label: ClassVar[str | None] = None
    has_fixed_shapes: ClassVar[bool] = False
    is_dense: ClassVar[bool] = False
    blocks: ClassVar[bool] = False
    share: ClassVar[float] = 0.0

    @classmethod
    def build(cls, given: Given) -> Self | None:
        """The term, or None if this model does not have it."""
        raise NotImplementedError

    def features(self, x: Values, x_train: Values) -> Any:
        """Arrays (..., m) from all predictors (p, m). Only these reach `shape`, and not `x`."""
        return None

    def anchored(self, x: Values, anchors: np.ndarray, rank: int) -> Self:
        """The same term for other training rows `x`."""
        return self

    def padded(self, features: Any, model: Model) -> tuple[Self, Any]:
        """The term and its features at the sizes of a padded model, but for the last axis."""
        return self, features

    def tables(self) -> dict[str, Values]:
        """The log prior of each of its fields, whose entries are indices."""
        return {}

    def first(self, model: Model) -> dict[str, Values]:
        """The values of the term's fields at the start of a chain."""
        return {name: np.zeros((), int) for name in self.tables()}

    def log_prior(self, model: Model, state: State) -> Numbers:
        return sum(look_up(own, field(state, name)).sum() for name, own in self.tables().items())

    def log_mass(self, model: Model, state: State) -> Numbers:
        """Roughly the log prior with the scales summed out, by which modes are compared."""
        return 0.0

    def variances(self, model: Model, point: PointLike) -> Values:
        """(pieces,) in units of σ²."""
        raise NotImplementedError

    def shape(self, model: Model, point: PointLike, piece: Position, pairs: Pairs) -> Values:
        """One piece's covariance at a variance of 1. The left rows are among the anchors."""
        raise NotImplementedError

    def same_shapes(self, model: Model, old: PointLike, new: PointLike) -> Values | bool:
        """Which pieces surely have one shape at both points."""
        return False

    def remainder(self, model: Model, point: PointLike, rows: Rows) -> Numbers:
        """The variance at each row that `shape` leaves out."""
        return 0.0

    def shifted(self, point: SamePoint, steps: Position) -> tuple[SamePoint, Values | bool]:
        """The point with the scales so many steps up, and whether that can be undone."""
        return point, True

    def switched_off(self, point: SamePoint) -> SamePoint:
        """The point without this term, if the prior allows that."""
        return point

    def propose(self, draws: Uniforms, model: Model, point: Point) -> tuple[Point, Array]:
        """A change to its fields, and log q(back) - log q(forth), which is -inf for no change."""
        raise NotImplementedError

    def kernel(self, host: Host, point: Point, piece: int) -> Kernel:
        """One piece for the answers to average. A product over predictors can do so exactly."""
        fields = () if self.has_fixed_shapes else self.tables()
        key = self.name, piece, *(np.asarray(field(point, name)).tobytes() for name in fields)
        return host.kept(key, lambda: Sampled(host, self, point, piece))

    def parts(self, host: Host, point: Point) -> Iterator[tuple[float, Kernel]]:
        """The variance and the kernel of each piece that is on."""
        variances = self.variances(host.model, point)
        for piece in np.flatnonzero(variances).tolist():
            yield float(variances[piece]), self.kernel(host, point, piece)


@dataclasses.dataclass(frozen=True)
class ScaledTerm(Term):
    """A term whose sds over σ are on a grid, with a field of indices into it.

    Attributes:
        scale_field: That field's name.
        can_be_off: Whether the grid starts at 0.
        fineness: Steps of its grid to one of the ρ grid.
    """

    scale_field: ClassVar[str]
    can_be_off: ClassVar[bool] = True
    fineness: ClassVar[int] = 1
    share = 0.06

    grid: Values
    log_grid: Values

    def tables(self) -> dict[str, Values]:
        return {self.scale_field: self.log_grid}

    def scales(self, point: PointLike) -> Values:
        return entry(self.grid, field(point, self.scale_field))

    def switched_off(self, point: SamePoint) -> SamePoint:
        return with_fields(point, **{self.scale_field: 0 * field(point, self.scale_field)})

    def starts(self, point: SamePoint) -> list[SamePoint]:
        """The point at each shape in which this term could fit alone, for a warm start to try."""
        return []

    def inclusion(self) -> Values | tuple[()]:
        """(p,) the chance that each predictor counts as included while it is on, or nothing."""
        return ()

    def nearest(self, point: SamePoint, scale: float) -> SamePoint:
        """The point with this term at about a scale."""
        gaps = np.log(np.maximum(self.grid, 1e-3)) - np.log(max(scale, 1e-3))
        index = np.full_like(field(point, self.scale_field), np.abs(gaps).argmin())
        return with_fields(point, **{self.scale_field: index})

    def variances(self, model: Model, point: PointLike) -> Values:
        return self.scales(point).reshape(-1) ** 2

    def log_mass(self, model: Model, state: State) -> Numbers:
        if not self.can_be_off:
            return 0.0
        is_on, log_off = field(state, self.scale_field) > 0, self.log_grid[0]
        return jnp.where(is_on, jnp.log(-jnp.expm1(log_off)), log_off).sum()

    def shifted(self, point: SamePoint, steps: Position) -> tuple[SamePoint, Values | bool]:
        old = field(point, self.scale_field)
        moves = (old > 0) | (not self.can_be_off)
        new = old + self.fineness * steps * moves
        stays_on = (~moves | (new >= self.can_be_off)).all()
        return with_fields(point, **{self.scale_field: new}), stays_on

    def propose(self, draws: Uniforms, model: Model, point: Point) -> tuple[Point, Array]:
        """One scale steps along its grid, or jumps anywhere on it, as often off as on."""
        indices = field(point, self.scale_field)
        chosen = jnp.arange(indices.size).reshape(indices.shape) == draws.below(indices.size)
        old, log_jumps = (chosen * indices).sum(), self.log_grid
        if self.can_be_off:
            log_jumps = jnp.append(0.0, log_jumps[1:] - jnp.log(-jnp.expm1(log_jumps[0])))
        jumps, stride = draws.coin(chance=0.4), draws.choose(_STRIDES) * draws.sign()
        new = jnp.where(jumps, draws.choose(jnp.exp(log_jumps)), old + stride)
        # A term that imitates the noise makes σ fall, so every other scale must rise with it.
        rho = model.prior.rho
        spacing = jnp.log(rho[-1] / rho[-2:][0])
        imitation = draws.choose(_IMITATIONS) * self.is_dense / jnp.where(spacing > 0, 4, jnp.inf)
        ends = jnp.stack([old, new])
        absorbed = jnp.round(
            imitation * jnp.log1p(entry(self.grid, ends) ** 2) / spacing.clip(1e-9)
        )
        point = with_fields(point, **{self.scale_field: jnp.where(chosen, new, indices)})
        point, possible = all_shifted(model, point, (absorbed[1] - absorbed[0]).astype(int), self)
        log_ratio = jnp.where(jumps, -jnp.diff(entry(log_jumps, ends))[0], 0.0)
        return point, jnp.where(possible & (new != old), log_ratio, -jnp.inf)


def off_or_on(grid: np.ndarray, log_odds_on: float, decay: float) -> np.ndarray:
    """The log prior of a dense term's scale, whose first point is off."""
    return normalised(np.append(-log_odds_on, normalised(-decay * np.log1p(grid[1:]))))
