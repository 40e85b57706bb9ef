"""The type of a step, and the helpers that steps share."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from agp_jax.model.model import Model, check_state
from agp_jax.model.state import State, Tree, select

Stepped: TypeAlias = tuple[State, Any]
Step: TypeAlias = Callable[[Array, State, Model], Stepped]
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


@dataclasses.dataclass(frozen=True)
class Configured:
    """A function with its settings. Equal settings compare equal, and so share compiled code."""

    name: str
    function: Callable[..., Stepped] = dataclasses.field(repr=False)
    settings: tuple[object, ...] = ()

    def __call__(self, key: Array, state: State, model: Model) -> Stepped:
        check_state(model, state)
        return self.function(key, state, model, *self.settings)


class LightlyKeyed(Configured):
    """A step that our driver runs on a primed model with Philox keys, which compile quickly."""


def log_acceptance(log_target_ratio: Array, log_hastings: Array) -> Array:
    """The Metropolis-Hastings log ratio. Every accept-reject decision goes through here."""
    return log_target_ratio + log_hastings


def one_of(model: Model, index: Array, *functions: Callable[[], Tree]) -> Tree:
    """The result of one function. A batch runs them all, since its branch would copy X for each."""
    if model.likelihood.batch_size == 1:
        return lax.switch(index.astype(int), functions)
    found = functions[0]()
    for place, function in enumerate(functions[1:], start=1):
        found = select(index == place, function(), found)
    return found


def either(
    model: Model, condition: Array, chosen: Callable[[], Tree], otherwise: Callable[[], Tree]
) -> Tree:
    """`lax.cond`, as `one_of` is `lax.switch`."""
    if model.likelihood.batch_size == 1:
        return lax.cond(condition, chosen, otherwise)
    return select(condition, chosen(), otherwise())


def select_whole(condition: Array, chosen: Tree, otherwise: Tree) -> Tree:
    """As `select` with one condition for all entries, but XLA compiles no kernel for it."""
    return lax.cond(condition, lambda: chosen, lambda: otherwise)


def take(tree: Tree, index: Any) -> Tree:
    return jax.tree.map(lambda leaf: leaf[index], tree)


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
