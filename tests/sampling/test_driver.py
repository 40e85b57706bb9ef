import dataclasses
import json
import os
import socket
import subprocess
import sys
import threading
from pathlib import Path

import jax
import numpy as np
import pytest

from agp_jax import steps
from agp_jax.model import initial_state
from agp_jax.sampling import driver, resume, sample
from agp_jax.sampling.review import restart_laggards
from benchmarks.enumeration import TINY
from benchmarks.jobs import timed
from tests.compiling import unoptimised
from tests.steps.exact import tiny_model

STEP = steps.sequence(steps.interleave(steps.birth_death(), times=4), steps.adapt_importance())
SETTINGS = {"n_chains": 4, "n_warmup": 10, "n_draws": 70, "init": "empty", "progress": False}


def run(**changes):
    return sample(tiny_model(TINY["default"]), STEP, **SETTINGS | changes)


def assert_same(left, right):
    parts = [(r.draws, r.states, r.moves, r.warmup_scores) for r in (left, right)]
    jax.tree.map(np.testing.assert_array_equal, *parts)


def test_draws_do_not_depend_on_chunks_or_on_stopping():
    whole = run()
    assert whole.draws.structure.predictors.shape == (4, 70, 2, 3)
    assert_same(whole, run(chunk_size=7))
    assert_same(
        whole, resume(run(n_draws=9), tiny_model(TINY["default"]), STEP, n_more=61, progress=False)
    )
    np.testing.assert_array_equal(
        run(thin=5, n_draws=14).draws.log_likelihood, whole.draws.log_likelihood[:, 4::5]
    )


def test_chains_and_seeds_differ_and_a_chain_ignores_the_others():
    noise = run().draws.noise_variance
    assert len(np.unique([noise, run(seed=1).draws.noise_variance])) == 2 * noise.size
    np.testing.assert_array_equal(run(n_chains=1).draws.noise_variance[0], noise[0])


def test_adaptation_ends_with_warm_up():
    assert (run().states.tuning.n_adaptations == 10).all()


def test_another_fit_of_the_same_shape_compiles_nothing():
    run()
    tiny = TINY["default"]
    other = dataclasses.replace(tiny, y=-tiny.y, settings=tiny.settings | {"entry_rate": 1.0})
    with timed() as clock:
        sample(tiny_model(other), STEP, **SETTINGS | {"seed": 5, "n_draws": 3, "n_chains": 2})
    assert clock.compilations == 0
    with timed() as clock:
        jax.jit(lambda x: x + 1)(1.0)
    assert clock.compilations == 1


def test_the_sampler_compiles_once_and_while_the_chains_search(monkeypatch):
    traces, traced = [], threading.Event()

    def step(key, state, model):
        traces.append(jax.enable_x64.value)
        traced.set()
        return state, {}

    def search(model, *arguments):
        assert traced.wait(timeout=120)
        return initial_state(model)

    monkeypatch.setattr(driver, "warm_start", search)
    sample(tiny_model(TINY["default"]), step, **SETTINGS | {"init": "search", "n_chains": 1})
    assert traces == [True]


def test_an_error_in_a_step_reaches_the_caller():
    def step(key, state, model):
        raise LookupError("the user's own")

    with pytest.raises(LookupError, match="the user's own"):
        sample(tiny_model(TINY["default"]), step, **SETTINGS | {"init": "search"})


def test_an_interrupt_keeps_the_draws_so_far():
    def interrupt(run):
        if run.iteration >= 30:
            raise KeyboardInterrupt

    with pytest.warns(RuntimeWarning, match="keeping 20 of 70"):
        partial = run(chunk_size=10, on_chunk=interrupt)
    assert_same(run(), resume(partial, tiny_model(TINY["default"]), STEP, progress=False))


def test_the_bar_counts_iterations(capsys):
    run(progress=True)
    assert "80/80" in capsys.readouterr().err


def test_only_a_hopeless_chain_is_restarted_and_it_is_recorded():
    scores = np.array([-3.0, 0.0, -60.0, -9.0])[:, None] + np.tile([1.0, -1.0], 10)
    before = dataclasses.replace(run(), warmup_scores=scores, iteration=20)
    before = dataclasses.replace(before, states=before.states._replace(tau=np.arange(4.0)))
    after = restart_laggards(before)
    assert after.restarted_from.tolist() == [-1, -1, 1, -1]
    assert after.states.tau.tolist() == [0, 1, 1, 3]
    assert after.deficits.tolist() == [3, 0, 60, 9]


@pytest.mark.parametrize(
    "changes",
    [
        {"n_chains": 0},
        {"n_warmup": -1},
        {"n_draws": 1.5},
        {"seed": 2**32},
        {"init": "x"},
        {"devices": []},
    ],
)
def test_bad_settings_are_refused(changes):
    with pytest.raises(ValueError, match=next(iter(changes))):
        run(**changes)


@pytest.mark.slow
def test_sharded_and_two_process_runs_agree_with_threads():
    """Two processes of two CPU devices each, on loopback."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    command = [sys.executable, str(Path(__file__).with_name("sharded_run.py")), port]
    environment = {k: v for k, v in os.environ.items() if "proxy" not in k.lower()} | unoptimised()
    workers = [
        subprocess.Popen([*command, str(rank)], stdout=subprocess.PIPE, text=True, env=environment)
        for rank in (0, 1)
    ]
    try:
        outputs = [
            json.loads(worker.communicate(timeout=600)[0].splitlines()[-1]) for worker in workers
        ]
    finally:
        for worker in workers:
            worker.kill()
    threads = outputs[0]["threads"]
    assert np.ptp(threads) > 1
    for sharded in (
        outputs[1]["local devices"],
        outputs[0]["all devices"],
        outputs[1]["all devices"],
    ):
        np.testing.assert_allclose(sharded, threads, rtol=1e-9)


@pytest.mark.brief
@pytest.mark.slow
def test_chains_as_one_batch_give_the_draws_of_threads(monkeypatch):
    threads = run(n_draws=10)
    monkeypatch.setattr("agp_jax.sampling.placement._is_batched", lambda model: True)
    batched = run(n_draws=10)
    np.testing.assert_array_equal(batched.draws.structure.mask, threads.draws.structure.mask)
    np.testing.assert_allclose(batched.draws.noise_variance, threads.draws.noise_variance)
