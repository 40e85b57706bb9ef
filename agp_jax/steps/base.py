"""What a step is, and what every step shares."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from agp_jax.model.covariance import fold
from agp_jax.model.model import Model, check_state
from agp_jax.model.state import State

Step: TypeAlias = Callable[[Array, State, Model], tuple[State, Any]]
"""`step(key, state, model) -> (state, info)`, where info is a pytree of arrays."""

Components: TypeAlias = Literal["all", "active"] | int


class MoveInfo(NamedTuple):
    """Counts of what a step did. They add up over repeats."""

    proposed: Array
    accepted: Array
    failed: Array  # factorisations that gave NaN; each is a rejection
    factorisations: Array


def move_info(
    proposed: ArrayLike = 0,
    accepted: ArrayLike = 0,
    failed: ArrayLike = 0,
    factorisations: ArrayLike = 0,
) -> MoveInfo:
    counts = (proposed, accepted, failed, factorisations)
    return MoveInfo(*(jnp.asarray(count).astype(int) for count in counts))


def add_infos(left: Any, right: Any) -> Any:
    return jax.tree.map(jnp.add, left, right)


@dataclasses.dataclass(frozen=True)
class Configured:
    """A function with its settings. Equal settings compare equal, and so share compiled code."""

    name: str
    function: Callable[..., tuple[State, Any]] = dataclasses.field(repr=False)
    settings: tuple[Any, ...] = ()

    def __call__(self, key: Array, state: State, model: Model) -> tuple[State, Any]:
        check_state(model, state)
        return self.function(key, state, model, *self.settings)


def log_acceptance(log_target_ratio: Array, log_hastings: Array) -> Array:
    """The Metropolis-Hastings log ratio. Every accept-reject decision goes through here."""
    return log_target_ratio + log_hastings


def finite_or_impossible(log_weights: Array) -> Array:
    """Give a failed factorisation no weight."""
    return jnp.where(jnp.isnan(log_weights), -jnp.inf, log_weights)


def check_count(name: str, value: Any) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < 1:
        raise ValueError(f"{name} must be a whole number of at least 1, not {value!r}.")
    return int(value)


def check_components(components: Components) -> Components:
    if components == "all" or components == "active":
        return components
    return check_count("components, unless it is 'all' or 'active',", components)


def sweep(
    key: Array,
    state: State,
    components: Components,
    update: Callable[[Array, State, Array], tuple[State, MoveInfo]],
) -> tuple[State, MoveInfo]:
    """Run `update(key, state, component)` on all, the active, or so many random components."""
    active = state.tuning.active

    def visit(turn: Array, carry: tuple[State, MoveInfo]) -> tuple[State, MoveInfo]:
        choice_key, update_key = jax.random.split(jax.random.fold_in(key, turn))
        if isinstance(components, int):
            turn = jax.random.randint(choice_key, (), 0, len(active))
        state, info = update(update_key, carry[0], turn)
        return state, add_infos(carry[1], info)

    if components == "active":
        return fold(active, visit, (state, move_info()))
    count = components if isinstance(components, int) else len(active)
    return lax.fori_loop(0, count, visit, (state, move_info()))
