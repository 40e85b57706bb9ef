"""Runs any step: Python chunks around one compiled loop."""

import dataclasses
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import jax
import numpy as np
from jax import Device

from agp_jax.model.build import initial_state
from agp_jax.model.model import Model, check_state
from agp_jax.model.state import State
from agp_jax.runtime.forks import refuse_if_forked
from agp_jax.runtime.threads import blas_threads, meanwhile, worker_count
from agp_jax.sampling.chunk import CAPACITY, Record, Window
from agp_jax.sampling.engine import Engine
from agp_jax.sampling.exchanges import with_exchanges
from agp_jax.sampling.placement import check_devices
from agp_jax.sampling.progress import sampling_bar, searching_bar
from agp_jax.sampling.review import restart_laggards, review_point, warmed_up_again
from agp_jax.sampling.run import Draws, Run, compact, take
from agp_jax.sampling.strategy import Schedule, check_not_negative, search_for
from agp_jax.search.forward import SearchEffort
from agp_jax.search.shortlist import with_shortlist
from agp_jax.search.warm_start import warm_start
from agp_jax.steps.base import Step, check_count


class Plan(NamedTuple):
    """How a run is to go on.

    Attributes:
        n_draws: Draws in each chain, in all.
        afresh: Whether the draws so far are to count as warm-up.
        exchanges: Whether they then also show `steps.fitted_jumps` which explanations to trade.
    """

    n_draws: int
    afresh: bool = False
    exchanges: bool = True


Planner = Callable[[Run], Plan]


def sample(
    model: Model,
    step: str | Step | Schedule = "default",
    *,
    n_chains: int = 4,
    n_warmup: int = 60,
    n_draws: int = 180,
    thin: int = 1,
    seed: int = 0,
    init: Literal["search", "empty"] | State | SearchEffort = "search",
    devices: Sequence[Device] | None = None,
    chunk_size: int | None = None,
    progress: bool = True,
    on_chunk: Callable[[Run], None] | None = None,
    plan: Planner | None = None,
) -> Run:
    """Run chains of a step. After Ctrl-C it warns and returns the draws so far.

    Args:
        model: From `build_model`.
        step: "default", "dmtm", "paper" or any step.
        n_chains: Independent chains, run at the same time.
        n_warmup: Iterations to discard in each chain.
        n_draws: Draws to keep in each chain.
        thin: Iterations for each draw kept.
        seed: The source of every random choice, from 0 to 2³² - 1.
        init: "search" starts each chain from its own search, and restarts those that end far
            below the best. "empty" starts with no predictors. A State starts every chain there.
        devices: JAX devices, of any hosts, to shard the chains over.
        chunk_size: Iterations between returns to Python; by default about a second's worth.
            The draws do not depend on it.
        progress: Whether to show a progress bar.
        on_chunk: Called with the run so far after every chunk, for instance to save it.
        plan: Called likewise. It returns a `Plan`, which can lengthen or shorten the run.
    """
    refuse_if_forked()
    _check_settings(n_chains, n_warmup, n_draws, thin, seed)
    check_devices(devices, n_chains)
    if isinstance(init, State):
        check_state(model, init)
    elif init == "search":
        init = search_for(model.n_rows, model.n_predictors)
    elif init != "empty" and not isinstance(init, SearchEffort):
        raise ValueError(f"init must be 'search', 'empty' or a State, not {init!r}.")
    engine = Engine(step, model, devices)
    if isinstance(init, SearchEffort):
        states = _search(engine, init, n_chains, seed, progress)
    else:
        start = init if isinstance(init, State) else initial_state(model)
        states = engine.placement.for_chains(lambda _: start, n_chains)
    run = Run(
        draws=_no_draws(states),
        states=states,
        moves={},
        warmup_scores=np.zeros((n_chains, 0)),
        deficits=np.zeros(n_chains),
        restarted_from=np.full(n_chains, -1),
        iteration=0,
        n_warmup=int(n_warmup),
        n_draws=int(n_draws),
        thin=int(thin),
        seed=int(seed),
        # A latent response's density says little of how well a chain fits the labels.
        review=isinstance(init, SearchEffort) and not model.outcome.has_latent,
    )
    return _finish(run, engine, chunk_size, progress, on_chunk, plan)


def resume(
    run: Run,
    model: Model,
    step: str | Step | Schedule = "default",
    *,
    n_more: int = 0,
    devices: Sequence[Device] | None = None,
    chunk_size: int | None = None,
    progress: bool = True,
    on_chunk: Callable[[Run], None] | None = None,
    plan: Planner | None = None,
) -> Run:
    """Finish a run and add `n_more` draws to each chain, exactly as if it had never stopped.

    The model and the step must be those of the run. See `sample` for the other arguments.
    """
    refuse_if_forked()
    check_not_negative("n_more", n_more)
    check_devices(devices, run.n_chains)
    run = dataclasses.replace(run, n_draws=run.n_draws + int(n_more))
    engine = Engine(step, model, devices)
    return _finish(run, engine, chunk_size, progress, on_chunk, plan)


def _check_settings(n_chains: int, n_warmup: int, n_draws: int, thin: int, seed: int) -> None:
    for name, count in (("n_chains", n_chains), ("n_draws", n_draws), ("thin", thin)):
        check_count(name, count)
    check_not_negative("n_warmup", n_warmup)
    check_not_negative("seed", seed)
    if seed >= 2**32:
        raise ValueError(f"seed must be below 2**32, not {seed}.")


def _search(
    engine: Engine, search: SearchEffort, n_chains: int, seed: int, progress: bool
) -> State:
    model, placement = engine.model, engine.placement
    with (
        blas_threads(model.n_rows, worker_count(n_chains)),
        searching_bar(progress),
        meanwhile(engine.compile_ahead),
    ):
        return placement.for_chains(
            lambda chain: warm_start(
                model,
                np.random.default_rng([seed, chain]),
                search,
                engine.padded_model,
                chain % 2 == 0,
            ),
            n_chains,
        )


def _no_draws(states: State) -> Draws:
    """Arrays with an empty axis of draws, for the chunks to be joined to."""
    scalar = states.tau
    extras = states.extras._replace(warps=states.structure.mask.astype(np.int8))
    one = Draws(compact(states.structure), scalar, scalar, scalar, scalar, states.latent, extras)
    return jax.tree.map(lambda leaf: leaf[:, None][:, :0], one)


def _finish(
    run: Run,
    engine: Engine,
    chunk_size: int | None,
    progress: bool,
    on_chunk: Callable[[Run], None] | None,
    plan: Planner | None,
) -> Run:
    size = 1 if chunk_size is None else check_count("chunk_size", chunk_size)
    bar = sampling_bar(run.n_iterations, run.iteration, progress)
    dropped: Run | None = None

    def reconsidered(run: Run) -> Run:
        nonlocal dropped
        if plan is None:
            return run
        n_draws, afresh, trades = (engine.placement.agree(int(part)) for part in Plan(*plan(run)))
        if afresh:
            dropped, run = run, warmed_up_again(run, with_exchanges(run) if trades else run.states)
        return dataclasses.replace(run, n_draws=n_draws)

    try:
        with bar, blas_threads(engine.model.n_rows, worker_count(run.n_chains)):
            run = reconsidered(run) if run.complete else run
            while not run.complete:
                started, before = time.perf_counter(), run.iteration
                run = _advance(run, engine, size)
                if on_chunk is not None:
                    on_chunk(run)
                run = reconsidered(run)
                bar.total = run.n_iterations
                bar.set_description(
                    "Warm-up" if run.iteration < run.n_warmup else "Sampling", False
                )
                bar.update(run.iteration - before)
                if chunk_size is None:
                    rate = (run.iteration - before) / (time.perf_counter() - started)
                    # A chunk of about a second keeps Ctrl-C and the bar responsive.
                    size = engine.placement.agree(int(np.clip(rate, 1, CAPACITY)))
    except KeyboardInterrupt:
        if dropped is not None and dropped.n_kept > run.n_kept:
            run = dropped
        if run.n_kept == 0:
            raise
        message = f"Interrupted: keeping {run.n_kept} of {run.n_draws} draws in each chain."
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    return run


def _advance(run: Run, engine: Engine, size: int) -> Run:
    review = review_point(run)
    stop = review if review is not None and run.iteration < review else run.n_iterations
    count = min(size, CAPACITY, stop - run.iteration)
    window = Window(*np.array([run.iteration, count, run.n_warmup]))
    states, record = engine.advance(window, run.seed, run.states)
    run = _extended(run, states, record)
    if run.iteration == review:
        run = restart_laggards(run)
        reviewed = run.states
        states = engine.placement.for_chains(
            lambda c: with_shortlist(engine.model, take(reviewed, c), engine.padded_model),
            run.n_chains,
        )
        run = dataclasses.replace(run, states=states)
    return run


def _extended(run: Run, states: State, record: Record) -> Run:
    done = run.iteration + 1 + np.arange(record.score.shape[1])
    warm = done > run.n_warmup
    kept = take(record.draw, np.s_[:, warm & ((done - run.n_warmup) % run.thin == 0)])
    return dataclasses.replace(
        run,
        draws=jax.tree.map(lambda old, new: np.concatenate([old, new], axis=1), run.draws, kept),
        states=states,
        moves={
            name: run.moves.get(name, 0) + np.asarray(counts)[:, warm].sum(axis=1)
            for name, counts in record.moves.items()
        },
        warmup_scores=np.concatenate([run.warmup_scores, record.score[:, ~warm]], axis=1),
        iteration=int(done[-1]),
    )
