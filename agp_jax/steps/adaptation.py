"""Steps that steer later proposals: importance scores, and the paper's active set."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from agp_jax.model.model import Model
from agp_jax.model.state import State
from agp_jax.model.terms.components import amplitudes
from agp_jax.steps.base import Configured, Step, check_count


class ImportanceInfo(NamedTuple):
    gain: Array  # what each use of a predictor added to its score


class ActiveSetInfo(NamedTuple):
    n_active: Array


def adapt_importance(*, ramp: int = 100, decay: float = 2 / 3, freeze: bool = True) -> Step:
    """Raise the importance scores of the predictors in use, so that DMTM tries them more often.

    Args:
        ramp: b₀. The gain rises over this many calls, and then decays.
        decay: ζ, the power of that decay, in (1/2, 1].
        freeze: Adapt only while `state.tuning.adapting` is set, which the driver clears after
            warm-up. Without that, the chain is exact only in the limit.
    """
    if not 0.5 < decay <= 1:
        raise ValueError(f"decay must be above 1/2 and at most 1, not {decay!r}.")
    return Configured("adapt_importance", _adapt, (check_count("ramp", ramp), decay, freeze))


def update_active_set() -> Step:
    """The paper's Algorithm 2: drop idle components from the active set, and wake about one.

    It leaves the structure alone, but updating only a set chosen from the structure is approximate.
    """
    return Configured("update_active_set", _update_active_set)


def _in_use(state: State, model: Model) -> Array:
    structure = state.structure
    return (amplitudes(model, structure) > 0) | (structure.sizes > 0)


def _adapt(
    key: Array, state: State, model: Model, ramp: int, decay: float, freeze: bool
) -> tuple[State, ImportanceInfo]:
    structure, tuning = state.structure, state.tuning
    adapting = tuning.adapting | (not freeze)
    t = tuning.n_adaptations + 1
    rate = jnp.where(t <= ramp, t / ramp, jnp.maximum(t - ramp, 1) ** -decay)
    gain = jnp.where(adapting, rate / jnp.maximum(_in_use(state, model).sum(), 1) ** decay, 0.0)
    used = structure.mask & (amplitudes(model, structure) > 0)[:, None]
    tuning = tuning._replace(
        importance=tuning.importance.at[structure.predictors].add(gain * used),
        n_adaptations=tuning.n_adaptations + adapting,
    )
    return state._replace(tuning=tuning), ImportanceInfo(gain)


def _update_active_set(key: Array, state: State, model: Model) -> tuple[State, ActiveSetInfo]:
    in_use = _in_use(state, model)
    k = len(in_use)
    active = in_use | (jax.random.uniform(key, (k,)) * (k - in_use.sum()) < 1)
    fewest = jnp.clip(jnp.floor(jnp.log(model.prior.n_selectable)), 1, k)
    active |= jnp.cumsum(~active[::-1])[::-1] <= fewest - active.sum()
    return state._replace(tuning=state.tuning._replace(active=active)), ActiveSetInfo(active.sum())
