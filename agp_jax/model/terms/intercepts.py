"""Random intercepts: rows at one level of a grouping column share a Gaussian effect."""

import dataclasses
from typing import Self

import jax
import numpy as np

from agp_jax.model.arrays import Position, Values
from agp_jax.model.averaging import Host, Kernel
from agp_jax.model.model import Model
from agp_jax.model.prior_tables import normalised
from agp_jax.model.rows import Pairs
from agp_jax.model.state import Point, PointLike
from agp_jax.model.terms.base import Given, ScaledTerm
from agp_jax.model.terms.fixed import unmoved

GRID = 2.0 ** (np.arange(-12, 37) / 4)
"""The sd of a column's intercepts over σ, from ⅛ to 512."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Intercepts(ScaledTerm):
    """It has a piece, and an entry of its field, for each column of `rows.groups`."""

    name = "intercept"
    label = "random intercepts"
    scale_field = "intercepts"
    has_fixed_shapes = blocks = True
    can_be_off = False
    fineness = 2
    share = 0.12

    @classmethod
    def build(cls, given: Given) -> Self | None:
        if not len(given.rows.groups):
            return None
        grid = GRID[given.ceiling >= GRID]
        # Flat in the sd near 0. Far above σ it falls as ρ's does, so no component gains by posing.
        return cls(grid, normalised(np.log(grid) - (1 + given.prior.rho_decay) * np.log1p(grid)))

    def first(self, model: Model) -> dict[str, Values]:
        # The sd starts at 3 σ. From a small one, a subject's traits would take its place.
        index = np.abs(GRID[: len(self.grid)] - 3.0).argmin()
        return {self.scale_field: np.full(len(model.rows.groups), index)}

    def shape(self, model: Model, point: PointLike, piece: Position, pairs: Pairs) -> Values:
        here, there = pairs.of(lambda rows: rows.groups[piece])
        return (here == there) * pairs.present()

    def kernel(self, host: Host, point: Point, piece: int) -> Kernel:
        return unmoved(self, host, point, piece)
