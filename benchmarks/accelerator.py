"""What the accelerator's schedule costs and what it buys, counted on a CPU."""

import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import jaxprs_in_params

from agp_jax.model import DenseLikelihood, Model, State, build_model, initial_state, outcomes
from agp_jax.model.padding import padded, state_for
from agp_jax.posterior.checks.convergence import convergence
from agp_jax.runtime.compiler import compiler_options
from agp_jax.sampling import default_sampler, sample
from agp_jax.sampling.chunk import Window
from agp_jax.sampling.placement import batched_chunk
from agp_jax.sampling.run import stack, take
from benchmarks.jobs import Job, Options
from benchmarks.operations import per_iteration
from benchmarks.problems import FIRST_REPORTED_SEED
from benchmarks.report.cells import Records, Tables, table, where
from benchmarks.speed import standardised

_WIDE, _NARROW = 288, 2  # batches that give many tries, and one
_CHAINS, _PREDICTORS = 2, 20


def mock_card(capability: str = "8.0", gigabytes: float = 40, used: float = 0) -> Any:
    """All that the strategy asks of a GPU."""
    memory = {"bytes_limit": int(gigabytes * 1e9), "bytes_in_use": int(used * 1e9)}
    return types.SimpleNamespace(
        platform="gpu", compute_capability=capability, memory_stats=lambda: memory
    )


def outcome_of(kind: str, y: np.ndarray) -> outcomes.Outcome:
    """Of each kind, for a standardised y."""
    return {
        "numbers": outcomes.Continuous(),
        "labels": outcomes.Binary(),
        "grades": outcomes.Ordinal(np.digitize(y, [-0.5, 0.5]), np.zeros(1)),
        "counts": outcomes.Count(np.round(3 * np.exp(y)), np.full(len(y), np.log(3))),
        "censored": outcomes.Censored(y, 1 * (y > 1)),
    }[kind]


def chains_program(model: Model, step: Any, n_chains: int = 4) -> tuple[Any, tuple[Any, ...]]:
    """The function that the driver compiles for an accelerator, and its arguments."""
    states = stack([initial_state(model)] * n_chains)
    window, chains = Window(*np.array([0, 1, 0])), np.arange(n_chains, dtype=np.uint32)
    return batched_chunk(step), (model, window, np.uint32(0), chains, states)


def with_all_tuning(states: State, model: Model) -> State:
    """With sites and a list of exchanges, whose moves are else left out."""
    from agp_jax.model.model import first_sites
    from agp_jax.sampling.exchanges import listing

    sites = stack([first_sites(model)] * len(states.tau)) if model.outcome.has_latent else None
    return listing(states._replace(tuning=states.tuning._replace(sites=sites)), [])


def equations(jaxpr: Any) -> Iterator[Any]:
    """All of a traced program's, at any depth."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def schedule_cost(n: int, batch_size: int, released: bool, iterations: int) -> dict[str, Any]:
    """Operations in one chain's iteration and, if it is run, its effective samples.

    Chains start where the CPU's schedule has warmed them up, on Friedman's function.
    """
    X, y = standardised(n, _PREDICTORS, seed=FIRST_REPORTED_SEED)
    with jax.enable_x64(True):
        model = padded(build_model(X, y, likelihood=DenseLikelihood(batch_size=batch_size)))
        function, arguments = chains_program(model, default_sampler(model), _CHAINS)
        program = jax.jit(function, compiler_options=compiler_options()).lower(*arguments).compile()
        found = {"gigaflops": per_iteration(program.as_text()) / _CHAINS / 1e9}
        if not iterations:
            return found
        warm = sample(build_model(X, y), n_chains=_CHAINS, n_warmup=60, n_draws=1, progress=False)
        states, traces = state_for(model, warm.states), []
        for iteration in range(iterations):
            window = Window(*np.array([iteration, 1, 0]))
            states, record = jax.device_get(program(model, window, *arguments[2:4], states))
            draw = take(record.draw, np.s_[:, 0])
            slots = draw.structure.mask.sum(axis=(1, 2))
            traces.append([draw.log_likelihood, draw.log_prior, draw.noise_variance, slots])
    by_trace = np.transpose(traces, (1, 2, 0))
    return found | {"effective": [convergence(each).ess_bulk / each.size for each in by_trace]}


def jobs(options: Options) -> Iterator[Job]:
    for n, iterations in () if options.quick else ((200, 100), (511, 0)):
        settings = {"n": n, "iterations": iterations}
        for size in (_WIDE, _NARROW):
            yield Job(schedule_cost, settings | {"batch_size": size, "released": False})
        if options.released:
            # Its iterations take most of a minute. So few flatter its effective samples.
            given = {"n": n, "iterations": iterations // 10, "batch_size": _WIDE, "released": True}
            yield Job(schedule_cost, given, checkout=options.released)


def _table(records: Records) -> str:
    rows = []
    for r in sorted(where(records, kind="schedule_cost"), key=lambda r: (r["n"], r["gigaflops"])):
        name = "One try" if r["batch_size"] == _NARROW else "16 tries"
        effective = float(np.nanmedian(r["effective"])) if "effective" in r else None
        rates = effective, effective and effective / r["gigaflops"]
        rows.append(["e92a261" if r["released"] else name, r["n"], r["gigaflops"], *rates])
    header = ["Schedule", "Rows", "GFLOP an iteration", "Effective samples an iteration"]
    return table([*header, "Effective samples a GFLOP"], rows)


TABLES: Tables = {"accelerator": _table}
