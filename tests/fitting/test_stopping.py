"""How long a default fit goes on."""

import itertools

import pytest

import agp_jax as agp
from agp_jax.fitting import stopping
from agp_jax.runtime import activity
from agp_jax.sampling import strategy
from tests.estimator.support import N_ROWS, assert_same_draws, problem, regressor, use_quick_sampler

LEAST = strategy.decide(N_ROWS, 5).n_draws


def set_budget(monkeypatch, draws):
    monkeypatch.setattr(strategy, "_BUDGET_RANGE", (draws, draws))


@pytest.fixture(autouse=True)
def _quick_default_sampler(monkeypatch):
    use_quick_sampler(monkeypatch)
    set_budget(monkeypatch, 100)


def fit_with_verdicts(monkeypatch, verdicts, **changes):
    verdicts = itertools.chain(verdicts, itertools.repeat(False))
    monkeypatch.setattr(stopping, "has_settled", lambda *_: next(verdicts))
    return regressor(**{"sampler": "default", "n_draws": None} | changes).fit(*problem())


@pytest.mark.parametrize(
    ("verdicts", "n_draws", "expected"),
    [([True], None, LEAST), ([False, True], None, 36), ([], None, 100), ([], 50, 50)],
)
def test_it_carries_on_until_it_settles_or_its_budget_is_spent(
    monkeypatch, verdicts, n_draws, expected
):
    fitted = fit_with_verdicts(monkeypatch, verdicts, n_draws=n_draws)
    assert_same_draws(fitted, regressor(n_draws=expected).fit(*problem()))


def test_a_longer_run_may_stop_nearer_to_the_limits_but_never_beyond(monkeypatch):
    def draws_at(share):
        monkeypatch.setattr(stopping, "has_settled", lambda _, margin=1.0: share <= margin)
        return regressor(sampler="default", n_draws=None).fit(*problem()).posterior_.run.n_kept

    assert [draws_at(share) for share in (0.8, 0.9, 1.01)] == [LEAST, 54, 100]


def test_a_run_that_stops_by_itself_passes_the_diagnostics(monkeypatch):
    set_budget(monkeypatch, 5000)
    posterior = regressor(sampler="default", n_draws=None).fit(*problem()).posterior_
    assert LEAST <= posterior.run.n_kept < 5000
    assert posterior.diagnostics().converged


@pytest.mark.parametrize(
    ("n_warmup", "budget", "expected"), [(None, 160, 74), (None, 140, 0), (20, 160, 0)]
)
def test_a_run_that_stays_unsettled_begins_afresh_if_the_budget_and_the_user_allow(
    monkeypatch, n_warmup, budget, expected
):
    set_budget(monkeypatch, budget)
    run = fit_with_verdicts(monkeypatch, [], n_warmup=n_warmup).posterior_.run
    assert (run.warmup_start, run.n_kept) == (expected, budget - expected)


def test_time_takes_the_place_of_the_budget(monkeypatch):
    fitted = fit_with_verdicts(monkeypatch, [False] * 5 + [True], max_time=1e6)
    assert fitted.posterior_.run.n_kept > 100


def test_a_run_that_is_out_of_time_is_complete_and_so_is_its_checkpoint(monkeypatch, tmp_path):
    fitted = fit_with_verdicts(monkeypatch, [], max_time=1e-9, checkpoint=tmp_path / "run.agp")
    assert fitted.posterior_.run.complete and fitted.posterior_.run.n_kept == 8
    assert agp.load(tmp_path / "run.agp").posterior_.run.complete


def test_the_timer_stands_still_while_a_program_compiles(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(stopping.time, "monotonic", lambda: now[0])
    timer = stopping.Timer(10)
    with timer.running():
        now[0] += 1
        with activity.compiling("a chain"):
            now[0] += 100
        now[0] += 2
    assert (timer.spent, timer.left) == (3, 7)


@pytest.mark.parametrize("max_time", [0, -1, "1", True, float("nan")])
def test_a_bad_max_time_is_refused(max_time, no_sampling):
    with pytest.raises(ValueError, match="max_time"):
        regressor(max_time=max_time).fit(*problem())
