import gc
import os
import tempfile
import warnings
from unittest import mock

import jax
import pytest
from threadpoolctl import threadpool_limits

import agp_jax as agp
from agp_jax.runtime.limits import share_of_mappings_used
from tests import compiling
from tests.estimator.support import classifier, labelled_problem, problem, regressor


def pytest_configure(config):
    """Tests patch the package, so what they compile must never reach the user's own cache.

    Workers and subprocesses inherit the folder. AGP_TEST_CACHE names one to keep between runs.
    """
    compiling.start_xla_unoptimised()
    threadpool_limits(1)  # the workers already fill the cores
    # Tracing makes many small objects, which Python would stop to collect very often.
    gc.set_threshold(50_000, 20, 100)
    if hasattr(config, "workerinput"):
        # Importing ArviZ writes a file here, and fails if another process does so at once.
        own = os.path.join(os.environ["AGP_JAX_CACHE"], config.workerinput["workerid"])
        os.environ["XDG_CACHE_HOME"] = own
        return
    folder = os.environ.get("AGP_TEST_CACHE")
    if not folder:
        fresh = tempfile.TemporaryDirectory(prefix="agp-jax-tests-", ignore_cleanup_errors=True)
        config.add_cleanup(fresh.cleanup)
        folder = fresh.name
    os.environ["AGP_JAX_CACHE"] = folder


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """As a hook and not a fixture, so that it holds for fixtures of any scope."""
    with mock.patch("agp_jax.runtime.programs._jit", compiling.package_jit(item)):
        return (yield)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(autouse=True)
def _short_chains_may_not_converge():
    warnings.simplefilter("ignore", agp.ConvergenceWarning)


@pytest.fixture(autouse=True)
def _room_for_programs():
    """JAX holds what the tests compile for themselves, and XLA crashes when it can map no more."""
    if share_of_mappings_used() > 0.6:
        jax.clear_caches()


def _fit(estimator, X, y):
    with warnings.catch_warnings(action="ignore", category=agp.ConvergenceWarning):
        return estimator.fit(X, y)


@pytest.fixture(scope="session")
def fitted():
    """A regressor that tests may read but not change."""
    return _fit(regressor(), *problem())


@pytest.fixture(scope="session")
def fitted_classifier():
    return _fit(classifier(), *labelled_problem())


@pytest.fixture
def no_sampling(monkeypatch):
    """Fails the test if a fit gets as far as compiling."""
    for name in ("sample", "resume"):
        monkeypatch.setattr(agp.sampling, name, lambda *_, **__: pytest.fail("Sampling began."))
