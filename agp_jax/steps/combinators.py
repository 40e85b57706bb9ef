"""Steps made of steps. Each preserves the posterior if its parts do."""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from agp_jax.model.model import Model
from agp_jax.model.state import State
from agp_jax.steps.base import Configured, Step, Stepped, check_count

Named = tuple[tuple[str, Step], ...]


def sequence(*steps: Step, **named_steps: Step) -> Step:
    """Run steps in turn. The info is a dict of theirs, by keyword or else by the step's name."""
    return Configured("sequence", _sequence, (name_steps(steps, named_steps),))


def random_choice(
    *steps: Step, weights: Sequence[float] | None = None, **named_steps: Step
) -> Step:
    """Run one step, chosen by fixed weights. The info is a dict, with zeros for the others."""
    named = name_steps(steps, named_steps)
    return Configured("random_choice", _random_choice, (named, shares(weights, len(named))))


def sometimes(step: Step, chance: float) -> Step:
    """Run a step with this probability."""
    return random_choice(step, stay, weights=(chance, 1 - chance))


def stay(key: Array, state: State, model: Model) -> tuple[State, None]:
    return state, None


def repeat(step: Step, times: int) -> Step:
    """Run a step several times. The info is the sum of its infos."""
    return Configured(name_of(step), _repeat, (step, check_count("times", times)))


def name_of(step: Step) -> str:
    return str(getattr(step, "name", None) or getattr(step, "__name__", type(step).__name__))


def name_steps(steps: Sequence[Step], named_steps: dict[str, Step]) -> Named:
    named: dict[str, Step] = {}
    for step in (*steps, *named_steps.values()):
        if not callable(step):
            raise TypeError(f"A step is a function of (key, state, model), not {step!r}.")
    for step in steps:
        name, copy = name_of(step), 1
        while name in named or name in named_steps:
            copy += 1
            name = f"{name_of(step)}_{copy}"
        named[name] = step
    if not named and not named_steps:
        raise ValueError("Give at least one step.")
    return tuple((named | named_steps).items())


def shares(weights: Sequence[float] | None, count: int) -> tuple[float, ...]:
    """Weights as probabilities."""
    values = [1.0] * count if weights is None else [float(weight) for weight in weights]
    if len(values) != count or min(values) < 0 or not 0 < sum(values) < math.inf:
        raise ValueError(
            f"weights must be {count} numbers, none negative and not all 0, not {weights!r}."
        )
    return tuple(value / sum(values) for value in values)


def _sequence(key: Array, state: State, model: Model, named: Named) -> Stepped:
    infos = {}
    for (name, step), step_key in zip(named, jax.random.split(key, len(named)), strict=True):
        state, infos[name] = step(step_key, state, model)
    return state, infos


def _random_choice(
    key: Array, state: State, model: Model, named: Named, probabilities: tuple[float, ...]
) -> Stepped:
    choice_key, step_key = jax.random.split(key)
    # jit makes the shape query and the branch share one trace.
    traced = {name: jax.jit(lambda *args, step=step: step(*args)) for name, step in named}
    idle = {
        name: jax.tree.map(jnp.zeros_like, step.eval_shape(step_key, state, model)[1])
        for name, step in traced.items()
    }

    def branch(name: str) -> Callable[[], Stepped]:
        def run() -> Stepped:
            moved, info = traced[name](step_key, state, model)
            return moved, idle | {name: info}

        return run

    choice = jax.random.categorical(choice_key, jnp.log(jnp.array(probabilities)))
    return lax.switch(choice, [branch(name) for name in traced])


def _repeat(key: Array, state: State, model: Model, step: Step, times: int) -> Stepped:
    state, infos = lax.scan(
        lambda state, key: step(key, state, model), state, jax.random.split(key, times)
    )
    return state, jax.tree.map(lambda values: values.sum(axis=0), infos)
