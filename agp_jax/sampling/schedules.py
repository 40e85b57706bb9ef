"""The named samplers. Each is a composition of public steps."""

import math
from collections.abc import Callable, Iterator

from agp_jax import steps
from agp_jax.model.model import Model
from agp_jax.sampling.strategy import Schedule, affords_dmtm, schedule_for
from agp_jax.steps import Step
from agp_jax.steps.base import Configured, LightlyKeyed
from agp_jax.steps.fitted import can_fit_scales
from agp_jax.steps.gibbs import FilledGibbs
from agp_jax.steps.latent import latent_update
from agp_jax.steps.local import extra_draws, extra_moves, local_moves, local_shares
from agp_jax.steps.move import Move
from agp_jax.steps.scale_walk import ScaleWalk
from agp_jax.steps.sites import on_sites

SAMPLERS = ("default", "dmtm", "paper")
# Beside a move of all scales at once, the walk only has to follow what that cannot foresee.
_SCALE_SHARE_IF_JOINED = 0.25
_ROUNDS = 2  # each costs about six proposals more, and a longer one is rejected more often
# Where classes are nearly separable, three in four rounds of that length would be rejected.
_ROUNDS_FOR_CLASSES, _SHARE_FOR_CLASSES = 6, 1 / 8  # of an iteration's proposals, in each round
# A turn of many tries mostly moves the chain, as about one single proposal in four does.
_MOVES_PER_TURN = 3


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
            default, a likelihood that scores batches, as on a GPU, has the accelerator's schedule
            instead.
    """
    schedule = schedule_for(model.n_rows, model.likelihood)
    moves = schedule.moves if moves is None else moves
    if wide is None and schedule.tries:
        return _accelerated(model, schedule._replace(moves=moves))
    joins, share = _scale_moves(model, schedule)
    local = _with_latent(model, moves, lambda n: local_moves(n, model, share, schedule.trial_rows))
    parts = [*extra_draws(model).values(), *local, *_fitted(model, joins)]
    if wide:
        batches = [steps.cross_donate(), steps.griddy_gibbs(components=1)]
        batches += [steps.dmtm(components=1)] * affords_dmtm(model.n_predictors)
        parts += [steps.interleave(*batches, times=len(batches)), steps.adapt_importance()]
    whole = steps.sequence(*parts, *[steps.update_tau()] * model.prior.bernoulli)
    return LightlyKeyed(**vars(whole))


def _accelerated(model: Model, schedule: Schedule) -> Step:
    """The same proposals, in loops of fixed length. Many tries come with a whole grid of scales."""
    joins, share = _scale_moves(model, schedule)
    shares, tries = local_shares(model, share), schedule.tries
    parts: list[Step] = [*extra_draws(model, fixed_loops=True).values()]
    # Its ranking costs more than a whole batch, so it has turns of its own.
    if informed := shares.pop("add_remove", None):
        times = math.ceil(informed[1] * schedule.moves)
        parts.append(steps.side_by_side(informed[0], times=times, tries=1))
    named, weights = {n: move for n, (move, _) in shares.items()}, [s for _, s in shares.values()]
    parts += _with_latent(
        model,
        schedule.moves if tries == 1 else -(-schedule.moves // _MOVES_PER_TURN),
        lambda n: steps.side_by_side(times=n, tries=tries, weights=weights, **named),
    )
    parts += [*_fitted(model, joins), *[FilledGibbs(1)] * (tries > 1 and not joins)]
    return steps.sequence(*parts, *[steps.update_tau()] * model.prior.bernoulli)


def _scale_moves(model: Model, schedule: Schedule) -> tuple[bool, float]:
    """Whether all scales move at once, and the factor on the share of single steps."""
    # Bounds say so little of the scales that single steps along the grids cost less.
    joins = schedule.moves_all_scales and can_fit_scales(model) and not model.outcome.has_latent
    return joins, _SCALE_SHARE_IF_JOINED if joins else schedule.scale_share


def _fitted(model: Model, joins: bool) -> list[Step]:
    # One exchange takes about a fifth of an iteration's time.
    step = steps.fitted_jumps(times=joins + 1, scales=joins, exchanges=1)
    return [step] * can_fit_scales(model)


def _with_latent(model: Model, times: int, local: Callable[[int], Step]) -> list[Step]:
    """So many turns of `local`. With a latent response they come in rounds."""
    if not model.outcome.has_latent:
        return [local(times)]
    step = local(-(-times // _ROUNDS))
    if not model.likelihood.is_exact:
        return [steps.repeat(steps.sequence(latent_update(), step), _ROUNDS)]
    if model.outcome.learns_noise:
        return [steps.latent_response(sweeps=1), on_sites(step, _ROUNDS)]
    step = local(math.ceil(_SHARE_FOR_CLASSES * times))
    return [steps.latent_response(sweeps=1), on_sites(step, _ROUNDS_FOR_CLASSES)]


def as_step(sampler: str | Step | Schedule, model: Model) -> Step:
    """The step that a name, or an accelerator's schedule, stands for."""
    if isinstance(sampler, Schedule):
        return _accelerated(model, sampler)
    check_sampler(sampler)
    if not isinstance(sampler, str):
        return sampler
    if sampler == "default":
        return default_sampler(model)
    return completed(dmtm_sampler() if sampler == "dmtm" else paper_sampler(), model)


def completed(step: Step, model: Model) -> Step:
    """A step, and ours for whatever else the model has and the step is not seen to move."""
    parts = list(_parts(step))
    names = {getattr(part, "name", None) for part in parts}
    terms = {getattr(part, "term", None) for part in parts}
    walks = [move for move, _ in extra_moves(model).values()]
    if walks or model.prior.max_offset:
        walks.append(ScaleWalk())  # the paper's moves know nothing of offsets
    walks = [w for w in walks if w.name not in names and getattr(w, "term", "") not in terms]
    # They make as many proposals as the default's shortest iteration.
    after = [steps.interleave(*walks, times=20)] if walks else []
    after += [draw for name, draw in extra_draws(model).items() if name not in names]
    before = [steps.latent_response()] * (
        model.outcome.has_latent and "latent_response" not in names
    )
    if not before and not after:
        return step
    return steps.sequence(*before, step, *after)


def _parts(value: object) -> Iterator[Move | Configured]:
    """Yield the package's own steps that a composition holds."""
    if isinstance(value, Move | Configured):
        yield value
    if isinstance(value, Configured | tuple):
        for each in value.settings if isinstance(value, Configured) else value:
            yield from _parts(each)


def check_sampler(sampler: object) -> None:
    if not (callable(sampler) or (isinstance(sampler, str) and sampler in SAMPLERS)):
        raise ValueError(f"sampler must be 'default', 'dmtm', 'paper' or a step, not {sampler!r}.")
