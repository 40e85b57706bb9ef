"""The named samplers. Each is a composition of public steps."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from agp_jax import steps
from agp_jax.model.grid import grid_width
from agp_jax.model.model import Model
from agp_jax.model.state import State
from agp_jax.steps import Step
from agp_jax.steps.base import Configured
from agp_jax.steps.combinators import stay
from agp_jax.steps.latent_schedule import latent_and_local_moves
from agp_jax.steps.local import extra_draws, extra_moves, local_moves
from agp_jax.steps.trial import default_trial_rows

SAMPLERS = ("default", "dmtm", "paper")
# DMTM draws a coin for every predictor, which beyond this many outweighs its scores.
_MOST_PREDICTORS_FOR_DMTM = 20_000


def paper_sampler(
    *,
    budget: float = 10.0,
    icm_rate: float = 0.2,
    ramp: int = 100,
) -> Step:
    """Algorithms 1 and 2 of the paper. Approximate: what it updates depends on the state.

    Args:
        budget: B / k, the predictors tried in an iteration for each of the k components.
        icm_rate: Δ, the share of iterations that make an inter-component move.
        ramp: b₀, the iterations over which the adaptation of importance scores ramps up.
    """
    icm = steps.sequence(
        steps.random_choice(
            steps.cross_donate(among="active"),
            steps.paired_donate(among="active"),
            steps.paired_swap(among="active"),
        ),
        steps.griddy_gibbs(components="active"),
    )
    sweep = steps.dmtm(budget=budget, components="active")
    return steps.sequence(
        steps.update_active_set(),
        steps.update_tau(active_only=True),
        steps.random_choice(icm, sweep, weights=(icm_rate, 1 - icm_rate)),
        steps.adapt_importance(ramp=ramp, freeze=False),
    )


def dmtm_sampler(*, budget: float = 10.0, icm_rate: float = 0.2, ramp: int = 100) -> Step:
    """The paper's moves on a fixed schedule, exact after warm-up. See `paper_sampler`."""
    icm = steps.sequence(
        steps.random_choice(steps.cross_donate(), steps.paired_donate(), steps.paired_swap()),
        steps.griddy_gibbs(),
    )
    return steps.sequence(
        steps.update_tau(),
        steps.random_choice(icm, steps.dmtm(budget=budget), weights=(icm_rate, 1 - icm_rate)),
        steps.adapt_importance(ramp=ramp),
    )


def default_sampler(model: Model, *, moves: int | None = None, wide: bool | None = None) -> Step:
    """Many cheap informed moves, and now and then a multiple-try one. Exact after warm-up.

    Args:
        model: The model to be sampled, whose size and kind set the rates.
        moves: Single-proposal moves in an iteration: by default 60, falling to 20 as n grows.
        wide: Whether every iteration also scores whole grids of scales and of neighbours. By
            default it does where the likelihood takes a grid in one batch, as on a GPU.
    """
    if moves is None:
        moves = round(min(60, max(20, 1200 / model.n_rows**0.5)))
    if wide is None:
        wide = model.likelihood.batch_size >= grid_width(model)
    # Many rows settle the structure, and leave the scales as what has to be explored.
    scales = min(3.0, max(1.0, model.n_rows / 250))
    local = local_moves(moves, model.prior, scales, default_trial_rows(model))
    if model.outcome.has_latent:
        local = latent_and_local_moves(model, moves)
    tries = {steps.cross_donate(): 1 / 2500, steps.griddy_gibbs(components=1): 1 / 6000}
    if model.n_predictors <= _MOST_PREDICTORS_FOR_DMTM:
        dmtm = steps.dmtm(components=1, sum_scales=wide)
        tries[steps.sequence(dmtm, steps.adapt_importance())] = 1 / 600
    rates = [min(rate * moves, 0.3) for rate in tries.values()]
    seldom = steps.random_choice(*tries, stay, weights=(*rates, 1 - sum(rates)))
    parts = [*extra_draws(model.prior), local, steps.sequence(*tries) if wide else seldom]
    if model.prior.bernoulli:
        parts.append(steps.update_tau())
    return Configured("sequence", _with_light_key, (steps.sequence(*parts),))


def _with_light_key(key: Array, state: State, model: Model, step: Step) -> tuple[State, Any]:
    """A quarter of the kernels to compile are Threefry's. Philox takes one where it takes eight."""
    seed = jax.random.bits(key, (1,), jnp.uint32)
    return step(jax.random.wrap_key_data(seed, impl="philox2x32"), state, model)


def as_step(sampler: str | Step, model: Model) -> Step:
    """The step that a name stands for. It draws the latent response too, if there is one."""
    check_sampler(sampler)
    if not isinstance(sampler, str):
        return sampler
    if sampler == "default":
        return default_sampler(model)
    parts = [dmtm_sampler() if sampler == "dmtm" else paper_sampler()]
    prior = model.prior
    # The paper's moves know nothing of offsets, dense terms, shapes or wild rows.
    walks = [move for move, _ in extra_moves(prior).values()]
    if walks or prior.has_linear or prior.max_offset:
        parts.append(steps.interleave(steps.scale_walk(), *walks, times=20))
    parts += extra_draws(prior)
    if model.outcome.has_latent:
        parts.insert(0, steps.latent_response())
    return steps.sequence(*parts) if len(parts) > 1 else parts[0]


def check_sampler(sampler: object) -> None:
    if not (callable(sampler) or (isinstance(sampler, str) and sampler in SAMPLERS)):
        raise ValueError(f"sampler must be 'default', 'dmtm', 'paper' or a step, not {sampler!r}.")
