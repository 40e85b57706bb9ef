"""Bad input and bad settings are refused before anything is compiled."""

import copy
import time
import tracemalloc

import jax
import numpy as np
import pytest
from sklearn.exceptions import NotFittedError

import agp_jax as agp
from agp_jax import steps
from agp_jax.sampling.schedules import completed
from agp_jax.sampling.strategy import search_for
from tests.estimator.support import N_ROWS, STEP, classifier, labelled_problem, problem, regressor

SEARCH = search_for(N_ROWS, 5)


@pytest.mark.parametrize(
    ("argument", "value", "message"),
    [
        ("prior", "flat", "prior must be"),
        ("sampler", "nuts", "sampler must be"),
        ("sampler", steps.birth_death, "factory"),
        ("max_components", 0, "max_components must be"),
        ("n_chains", 0, "n_chains must be"),
        ("n_warmup", -1, "n_warmup must be"),
        ("n_draws", 2.5, "n_draws must be"),
        ("thin", "2", "thin must be"),
        ("init", "warm", "init must be"),
        ("covariates", ["age"], "no column 'age'"),
        ("categorical", [9], "no column at position 9"),
        ("predictor_weights", [1, 2], "predictor_weights has shape"),
        ("predictor_weights", {"a": -1}, "predictor_weights is negative"),
        ("rank", "full", "rank must be"),
        ("rank", 0, "rank must be"),
        ("dtype", "float16", "dtype must be"),
        ("dtype", "fast", "dtype must be"),
        ("device", "abacus", "device='abacus' is not available"),
        ("device", 0, "device must be"),
        ("device", [], "device must be"),
        ("batch_size", 0, "batch_size must be"),
        ("checkpoint", True, "checkpoint must be"),
        ("random_state", -1, "random_state must be"),
        ("random_state", 0.5, "random_state must be"),
    ],
)
def test_a_bad_argument_is_named(no_sampling, argument, value, message):
    estimator = regressor(**{argument: value})
    with pytest.raises(ValueError, match=message):
        estimator.fit(*problem())
    with pytest.raises(NotFittedError):
        estimator.predict(problem()[0])


def test_unusable_data_is_refused(no_sampling):
    X, y = problem()
    first_only = np.arange(N_ROWS) == 0
    for arguments, message in (
        ((X, y.mask(first_only)), "'outcome' is missing in row 0"),
        ((X.assign(b=np.inf), y), "'b' is infinite"),
        ((X * 0, y), "no predictor to select from"),
        ((X[:1], y[:1]), "1 sample, but"),
        ((X, y, first_only), "1 sample of weight above 0"),
        ((X, y, -np.ones(N_ROWS)), "sample_weight is negative"),
        ((X, y[1:]), "inconsistent numbers"),
        (labelled_problem(), "use the classifier"),
    ):
        with pytest.raises(ValueError, match=message):
            regressor().fit(*arguments)


def test_the_classifier_needs_two_classes(no_sampling):
    X, y = labelled_problem()
    with pytest.raises(ValueError, match="Only one class has"):
        classifier().fit(X, y, sample_weight=y == "sick")


@pytest.mark.parametrize(
    ("shape", "changes", "mend"),
    [
        ((10_000, 10**9), {}, "float32, or fewer columns"),
        ((1_000_000, 5), {"rank": None}, "lower rank"),
        ((100, 5), {"n_draws": 10**12}, "lower n_draws"),
    ],
)
def test_a_job_too_large_is_refused_before_allocating(no_sampling, shape, changes, mend):
    X, y = np.broadcast_to(1.0, shape), np.broadcast_to(1.0, shape[0])
    started = time.process_time()
    tracemalloc.start()
    try:
        with pytest.raises(MemoryError, match=rf"needs about [\d,.]+ GB.*{mend}"):
            regressor(**changes).fit(X, y)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 50e6 and time.process_time() - started < 5


def test_too_many_further_draws_are_refused(fitted, no_sampling):
    with pytest.raises(MemoryError, match="lower n_draws"):
        fitted.sample_more(10**12)


def test_a_failed_refit_keeps_the_earlier_fit(fitted):
    def broken(key, state, model):
        raise ZeroDivisionError

    estimator, (X, y) = copy.deepcopy(fitted), problem()
    with pytest.raises(ValueError, match="missing"):
        estimator.fit(X[["a", "b"]], y * np.nan)
    with pytest.raises(ZeroDivisionError):
        estimator.set_params(sampler=broken).fit(X[["a", "b"]], y)
    np.testing.assert_array_equal(estimator.predict(X), fitted.predict(X))
    assert estimator.n_features_in_ == 5
    estimator.set_params(sampler=STEP).fit(X.to_numpy(), y)
    assert not hasattr(estimator, "feature_names_in_")


@pytest.mark.parametrize(
    ("sampler", "init"),
    [("default", SEARCH), (STEP, SEARCH), ("paper", "empty"), ("dmtm", "empty")],
)
def test_the_defaults_reach_the_driver(monkeypatch, sampler, init):
    class Reached(Exception):
        pass

    def sample(model, step, **options):
        assert jax.config.jax_enable_x64 and jax.config.jax_default_device == jax.devices("cpu")[0]
        assert step == (sampler if isinstance(sampler, str) else completed(sampler, model))
        assert (options["init"], options["n_chains"]) == (init, 4)
        assert model.prior.n_components == 3 and model.prior.bernoulli
        raise Reached

    monkeypatch.setattr(agp.sampling, "sample", sample)
    with pytest.raises(Reached):
        agp.AGPRegressor(prior="paper", sampler=sampler, device="cpu").fit(*problem())
