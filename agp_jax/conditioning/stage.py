"""The last stage from start to end, and more draws of it."""

import dataclasses

import jax
import numpy as np

from agp_jax.conditioning import sites as matching
from agp_jax.conditioning.refit import Refit
from agp_jax.conditioning.screen import Candidate
from agp_jax.conditioning.selection import Selection, Selector
from agp_jax.model import Model
from agp_jax.model.averaging import Host
from agp_jax.posterior.draws.all_rows import solver_for
from agp_jax.posterior.draws.compact import Compact
from agp_jax.posterior.draws.conditioned import LastStageEnsemble, Solution, repeated
from agp_jax.posterior.draws.fit import Fit
from agp_jax.posterior.draws.last_stage import Base, CandidateDraws, LastStage, Sites
from agp_jax.posterior.draws.pooled import Pooled
from agp_jax.runtime.threads import blas_threads
from agp_jax.sampling import Run, strategy
from agp_jax.sampling.run import stack, take
from agp_jax.storage.records import Training

# A sweep costs far less than an iteration of the chains, so each of their draws gets so many.
_SWEEPS_PER_DRAW, _WARMUP = 8, 32
_MOST_PASSES = 8  # each may solve on all the rows again, which is the stage's largest cost


def last_stage(training: Training, model: Model, run: Run) -> LastStage:
    """`model` is the one that the chains sampled. Only their first draws have a say."""
    specified, n_rows = Host(model).model, len(training.y)
    pooled = Pooled(specified, take(run.draws, np.s_[:, :1]))
    start = int(np.nanargmax(pooled.draws.log_likelihood + pooled.draws.log_prior))
    rows = training.spread(strategy.refit_rows(n_rows))
    with blas_threads(1, 1):
        host = Host(training.take(rows).extending(model, pooled.scales))
        refit = Refit(Selector(host, specified, run.seed), pooled, start)
        base, offered = refit.run()
        n_anchors = strategy.anchor_count(n_rows, refit.rank())
    anchors = None if n_anchors is None else training.spread(n_anchors)
    selector = Selector(Host(training.conditioning(model, base, anchors)), specified, run.seed)
    with blas_threads(n_rows, 1):
        sites, found = _settled(selector, base, refit.sites, offered)
    empty = CandidateDraws(
        np.zeros((run.n_chains, 0, found.states.shape[1]), np.int16),
        *np.zeros((3, run.n_chains, 0)),
    )
    stage = LastStage(base, sites, found.candidates, empty, anchors, {"solution": found.solution})
    return _drawn(stage, selector, found.solution, run)


def is_complete(stage: LastStage, run: Run) -> bool:
    return stage.draws.states.shape[1] >= _SWEEPS_PER_DRAW * run.n_kept


def extended(fit: Fit) -> LastStage:
    """The fit's last stage, with the draws that go with a run of its length."""
    ensemble, selector = fit.ensemble, Selector(fit.host, fit.sampled.host.model, fit.run.seed)
    assert isinstance(ensemble, LastStageEnsemble)
    return _drawn(ensemble.stage, selector, ensemble.solution, fit.run)


def _drawn(stage: LastStage, selector: Selector, solution: Solution, run: Run) -> LastStage:
    sampler = selector.sampler(stage.candidates, solution, stage.base.sets, stage.sites.known_unit)
    (_, done, width), wanted = stage.draws.states.shape, _SWEEPS_PER_DRAW * run.n_kept

    def chain(number: int) -> CandidateDraws:
        states = stage.draws.states[number, -1] if done else np.zeros(width, np.int16)
        sweeps = range(_WARMUP + done if done else 0, _WARMUP + wanted)
        drawn = sampler.chain(states, [(run.seed, 1 + number, sweep, 1) for sweep in sweeps])
        return take(drawn, np.s_[done - wanted :])

    with blas_threads(1, 1):
        more = stack([chain(number) for number in range(run.n_chains)])
    joined = jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), stage.draws, more)
    return dataclasses.replace(stage, draws=joined)


def _settled(
    selector: Selector, base: Base, fitted: Sites, offered: list[Candidate]
) -> tuple[Sites, Selection]:
    """Solve, select and match the rows in turn, until neither the rows nor the selection moves.

    No row starts as wild for its residual, so a real effect in a few rows is found first.
    """
    model = selector.host.model
    sites = matching.first_sites(model, fitted.unit, fitted.parameters)
    pooled = Pooled(model, repeated(model, base, sites, (1, 1)))
    solver = solver_for(model, Compact(model, pooled, pooled.supports[0]))
    found: Selection | None = None
    given, before = solver.condition(sites), None
    for turn in range(1, _MOST_PASSES + 1):
        unit, earlier = sites.known_unit, found
        found = selector.select(given, solver.regress, base.sets, unit, offered, earlier)
        cavity = matching.Cavity.of(sites, found.solves, found.unit)
        new = matching.matched(model, sites, cavity)
        is_same, is_near = (
            matching.are_same(sites, new),
            cavity.is_near(before, model.noise.ordinary),
        )
        is_settled = is_same or (is_near and model.outcome.has_latent)
        is_complete = earlier is not None and set(found.included(0.5)) <= set(earlier.included(0))
        if (is_settled and is_complete) or turn == _MOST_PASSES:
            break
        before = cavity
        if not is_same:
            sites, given = new, solver.condition(new)
    solver.finish()
    assert found is not None
    return (new if is_same else sites), found
