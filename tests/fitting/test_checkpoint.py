"""Runs that are killed, interrupted and resumed."""

import shutil
import signal

import jax
import numpy as np
import pytest

import agp_jax as agp
from agp_jax import steps
from agp_jax.fitting import checkpoint
from agp_jax.fitting.fingerprint import _step_digest
from agp_jax.sampling import driver
from agp_jax.storage.snapshot import read_snapshots
from tests.estimator.support import (
    N_ROWS,
    ROOT,
    assert_same_draws,
    problem,
    regressor,
    start_python,
)
from tests.fixtures.make_format_1_defaults import format_1_data


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.agp"


def press_control_c(patch, iteration, error=KeyboardInterrupt):
    advance = driver._advance

    def interrupted(run, *arguments):
        if run.iteration >= iteration:
            raise error  # not SIGINT, which a background job ignores
        return advance(run, *arguments)

    patch.setattr(driver, "_advance", interrupted)
    patch.setattr(driver, "CAPACITY", 10)


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_draws_of_an_unbroken_one(path):
    code = """
import sys
from agp_jax.fitting import checkpoint
from tests.estimator.support import problem, regressor

def write_snapshots(path, fits, write=checkpoint.write_snapshots):
    write(path, fits)
    if fits[0].run.n_kept:
        print("drawing", flush=True)

checkpoint.write_snapshots = write_snapshots
checkpoint.INTERVAL_SECONDS, checkpoint._WORK_PER_WRITE = 0, 0
regressor(n_draws=1000, checkpoint=sys.argv[1]).fit(*problem())
"""
    process = start_python(code, path)
    try:
        line = process.stdout.readline()
    finally:
        process.kill()
    assert line == "drawing\n", process.communicate()[1]
    process.communicate()
    assert process.returncode == -signal.SIGKILL
    assert 0 < agp.load(path).posterior_.run.n_kept < 1000

    unbroken = regressor(n_draws=1000).fit(*problem())
    with pytest.MonkeyPatch.context() as patch:
        patch.delattr(agp.sampling, "sample")
        assert_same_draws(regressor(n_draws=1000, checkpoint=path).fit(*problem()), unbroken)
    assert_same_draws(agp.load(path), unbroken)


def test_control_c_keeps_the_draws_so_far(fitted, path):
    with pytest.MonkeyPatch.context() as patch, pytest.warns(RuntimeWarning, match="Interrupted"):
        press_control_c(patch, 80)
        partial = regressor(checkpoint=path).fit(*problem())
    assert 20 <= partial.posterior_.run.n_kept < 30
    assert partial.score(*problem()) > 0.9
    assert_same_draws(agp.load(path), partial)
    assert_same_draws(partial.sample_more(0), fitted)
    assert_same_draws(agp.load(path), fitted)


def test_control_c_in_warm_up_leaves_a_checkpoint_to_resume(fitted, path):
    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        press_control_c(patch, 30)
        regressor(checkpoint=path).fit(*problem())
    assert read_snapshots(path)[0].run.iteration >= 30
    with pytest.raises(ValueError, match="holds no draws yet"):
        agp.load(path)
    assert_same_draws(regressor(checkpoint=path).fit(*problem()), fitted)


def test_a_checkpoint_is_extended_when_more_draws_are_asked_for(fitted, path):
    regressor(checkpoint=path, n_draws=20).fit(*problem())
    assert_same_draws(regressor(checkpoint=path).fit(*problem()), fitted)


def test_a_fit_with_no_seed_takes_the_seed_of_its_checkpoint(path):
    first = regressor(checkpoint=path, random_state=None).fit(*problem())
    assert_same_draws(regressor(checkpoint=path, random_state=None).fit(*problem()), first)


def test_a_checkpoint_is_not_tied_to_a_batch_size(fitted, path):
    fitted.save(path)
    resumed = regressor(checkpoint=path, batch_size=3).fit(*problem())
    assert resumed.posterior_.model.likelihood.batch_size == 3
    assert_same_draws(resumed, fitted)


@pytest.mark.brief
@pytest.mark.slow
def test_a_checkpoint_of_format_1_resumes_under_its_own_model(path):
    shutil.copy(ROOT / "tests" / "fixtures" / "format-1-regressor.agp", path)
    old, (X, y, _) = agp.load(path), format_1_data()
    settings = {"covariates": "age", "n_chains": 2, "n_warmup": 20, "progress": False}
    resumed = agp.AGPRegressor(checkpoint=path, n_draws=16, **settings).fit(X, y)
    scores = resumed.posterior_.run.draws.log_likelihood
    assert scores.shape == (2, 16)
    np.testing.assert_array_equal(scores[:, :12], old.posterior_.run.draws.log_likelihood)
    assert agp.load(path).prior == old.prior != agp.Prior(max_components=16)


def test_an_error_after_sampling_began_keeps_the_draws(fitted):
    with pytest.MonkeyPatch.context() as patch, pytest.warns(RuntimeWarning, match="are kept"):
        press_control_c(patch, 80, MemoryError)
        partial = regressor().fit(*problem())
    assert 20 <= partial.posterior_.run.n_kept < 30
    assert_same_draws(partial.sample_more(0), fitted)


def test_other_data_or_settings_are_refused(fitted, path, no_sampling):
    fitted.save(path)
    before, (X, y) = path.read_bytes(), problem()
    other_step = steps.interleave(steps.birth_death(), steps.scale_walk(), times=11)
    for name, value in {
        "n_chains": 3,
        "n_draws": 59,
        "random_state": 1,
        "sampler": other_step,
        "prior": agp.Prior(noise_shape=2.0),
        "rank": 20,
    }.items():
        with pytest.raises(ValueError, match=rf"other settings \({name}\)"):
            regressor(checkpoint=path, **{name: value}).fit(X, y)
    nudged = X.copy()
    nudged.iloc[5, 3] += 1e-9
    for data in ((nudged, y), (X, 2 * y), (X.add_prefix("x"), y), (X, y, 1 + np.arange(N_ROWS))):
        with pytest.raises(ValueError, match="other data"):
            regressor(checkpoint=path).fit(*data)
    assert path.read_bytes() == before


def test_steps_are_told_apart_by_what_they_capture():
    def step_with(rate):
        return steps.sequence(lambda key, state, model: (state, rate))

    digests = [_step_digest(step_with(rate)) for rate in (np.ones(2), np.ones(2), np.ones(3))]
    assert digests[0] == digests[1] != digests[2]
    assert _step_digest(step_with(jax.random.key(0))) != _step_digest(step_with(jax.random.key(1)))


def test_a_file_that_is_no_checkpoint_is_not_overwritten(path, no_sampling):
    path.write_text("a,b\n1,2\n")
    with pytest.raises(ValueError, match="not a model saved by agp-jax"):
        regressor(checkpoint=path).fit(*problem())
    assert path.read_text() == "a,b\n1,2\n"
    with pytest.raises(FileNotFoundError, match="folder does not exist"):
        regressor(checkpoint=path.parent / "absent" / "run.agp").fit(*problem())


def test_writes_are_spaced_and_a_full_disk_loses_no_draws(fitted, path, monkeypatch):
    attempts = []

    def disk_full(path, fits):
        attempts.append(fits[0].run.iteration)
        raise OSError("No space left on device")

    monkeypatch.setattr(checkpoint, "write_snapshots", disk_full)
    monkeypatch.setattr(driver, "CAPACITY", 10)
    with pytest.warns(RuntimeWarning, match="could not be written: No space"):
        assert_same_draws(regressor(checkpoint=path).fit(*problem()), fitted)
    assert attempts == [1, 120]
