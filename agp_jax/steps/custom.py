"""A user's proposal, as a move like ours."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from agp_jax.model.arrays import Numbers
from agp_jax.model.state import Point, Structure
from agp_jax.steps.base import Step
from agp_jax.steps.combinators import name_of
from agp_jax.steps.move import Move
from agp_jax.steps.proposal import Proposal, Turn, proposal


def from_proposal(propose: Callable[..., tuple[object, Numbers]]) -> Step:
    """A Metropolis-Hastings step, which `interleave` and `side_by_side` take as they do ours.

    Args:
        propose: `propose(key, point, model)` returns a changed point, and log q(back) -
            log q(forth). A point has a state's `structure` and `extras`. The prior and the
            likelihood are ours to apply, and an index off its grid is rejected.
    """
    if not callable(propose):
        raise TypeError(f"A proposal is a function of (key, point, model), not {propose!r}.")
    return _Proposed(propose)


@dataclasses.dataclass(frozen=True)
class _Proposed(Move):
    function: Any

    @property
    def name(self) -> str:
        return name_of(self.function)

    def propose(self, turn: Turn) -> Proposal:
        found = self.function(turn.key, turn.here, turn.model)
        if not (type(found) is tuple and len(found) == 2 and jnp.shape(found[1]) == ()):
            raise TypeError(f"{self.name} must return a point and one number, its log ratio.")
        point = (
            turn.here._replace(structure=found[0]) if isinstance(found[0], Structure) else found[0]
        )
        if not isinstance(point, Point):
            raise TypeError(f"{self.name} must return a point, not a {type(point).__name__}.")

        def like(path: jax.tree_util.KeyPath, old: jax.Array, new: Numbers) -> jax.Array:
            if jnp.shape(new) != old.shape:
                raise ValueError(
                    f"{self.name} changed the shape of point{jax.tree_util.keystr(path)} from "
                    f"{old.shape} to {jnp.shape(new)}."
                )
            return jnp.asarray(new).astype(old.dtype)

        return proposal(turn, jax.tree.map_with_path(like, turn.here, point), True, found[1])
