"""The accelerator's schedule never waits for the host, and finds what the CPU's does."""

import jax
import numpy as np
import pytest
from sklearn.datasets import make_friedman1

from agp_jax.model import DenseLikelihood, LowRankLikelihood, Prior, build_model
from agp_jax.sampling import default_sampler, sample
from agp_jax.sampling.schedules import as_step
from agp_jax.sampling.strategy import schedule_for
from benchmarks.accelerator import chains_program, equations, outcome_of, with_all_tuning
from benchmarks.operations import per_iteration

N, P, CHAINS = 23, 1100, 3  # more predictors than a pool, on which each chain does work
X = np.random.default_rng(0).random((N, P))
RANKS = np.arange(N) % 3


def traced(model, step):
    function, (*arguments, states) = chains_program(model, step, CHAINS)
    program = jax.make_jaxpr(function)(*arguments, with_all_tuning(states, model))
    return list(equations(program.jaxpr))


def loops_of_unknown_length(found):
    """Within an iteration. A loop of fixed length is a scan, and the one over iterations is not."""
    return sum(each.primitive.name == "while" for each in found) - 1


LOW_RANK = {
    "prior": Prior.paper(max_components=4),
    "likelihood": LowRankLikelihood(rank=5, batch_size=16),
}


@pytest.mark.parametrize(
    ("kind", "batch_size", "options"),
    [("numbers", 16, {}), ("numbers", 2, {}), ("grades", 2, {}), ("numbers", 16, LOW_RANK)],
    ids=["many_tries", "one_try", "ordinal", "paper_low_rank"],
)
@pytest.mark.slow
def test_an_iteration_has_no_loop_of_unknown_length_and_one_copy_of_x(kind, batch_size, options):
    options = {"likelihood": DenseLikelihood(batch_size=batch_size)} | options
    model = build_model(X, RANKS - 1.0, outcome=outcome_of(kind, RANKS - 1.0), **options)
    schedule = schedule_for(N, model.likelihood)._replace(moves_all_scales=batch_size == 2)
    found = traced(model, as_step(schedule, model))
    assert loops_of_unknown_length(found) == 0
    shapes = {getattr(value.aval, "shape", ()) for each in found for value in each.invars}
    assert {shape for shape in shapes if shape[-2:] == (P, N)} == {(P, N)}


@pytest.mark.slow
def test_the_count_sees_the_loops_of_the_cpus_schedule():
    model = build_model(X, RANKS - 1.0, "paper")
    assert loops_of_unknown_length(traced(model, default_sampler(model))) > 0


def test_operations_are_counted_through_loops_and_lapack():
    def iterate(count, matrix):
        def twice(_, matrix):
            return jax.lax.fori_loop(0, 2, lambda _, m: jax.numpy.linalg.cholesky(m @ m.T), matrix)

        return jax.lax.fori_loop(0, count, twice, matrix)

    text = jax.jit(iterate).lower(1, np.eye(120)).compile().as_text()
    assert per_iteration(text) == pytest.approx(2 * (2 + 1 / 3) * 120**3, rel=0.03)


@pytest.mark.slow
def test_the_accelerators_schedule_finds_friedmans_five_from_an_empty_start():
    x, y = make_friedman1(90, 20, noise=1.0, random_state=0)
    prior, likelihood = Prior(max_components=6, max_component_size=3), DenseLikelihood(batch_size=8)
    model = build_model(x, (y - y.mean()) / y.std(), prior, likelihood=likelihood)
    run = sample(model, n_chains=2, n_warmup=12, n_draws=6, init="empty", progress=False)
    structure = run.draws.structure
    held = (structure.predictors[..., None] == np.arange(20)) & structure.mask[..., None]
    chances = held.any(axis=(2, 3)).mean(axis=(0, 1))
    assert np.flatnonzero(chances > 0.5).tolist() == [0, 1, 2, 3, 4]
    assert run.moves["split_merge"][:, 3].min() == 2 * 20 * 6  # one place in each batch
