import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

from agp_jax.posterior.selection import averaging
from tests.posterior.support import RICH, Case, More


@pytest.fixture(scope="module")
def case():
    """a, b and c are near copies, and d is unlike them."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(40, 2))[:, [0, 0, 0, 1]] + 0.15 * rng.normal(size=(40, 4))
    X = pd.DataFrame(np.exp(X), columns=list("abcd"))
    return Case(X, np.log(X["a"] * X["b"] * X["d"]) + rng.normal(size=40), RICH)


def holding(first, second=3):
    """`first` is warped, and in two components."""
    components = [(2, 1, {first: 0}), (0, 2, {second: 0, first: 1})]
    return components, 0, More((0, 2), {first: 2})


def conditional(case, draws):
    scores = []
    for sigma in map(case.sigma, draws):
        quadratic = case.encoded @ np.linalg.solve(sigma, case.encoded)
        fit = case.dof * np.log(case.prior.noise_scale + quadratic / 2)
        scores.append(-(np.linalg.slogdet(sigma)[1] + fit) / 2)
    return softmax(scores)


def averaged(posterior):
    table = posterior.inclusion(averaged=True)
    assert table["probability"].is_monotonic_decreasing
    return table.set_index("predictor").reindex(list("abcd"))


def test_chains_that_never_swap_still_give_the_exact_probabilities(case):
    posterior = case.posterior([[holding(0)] * 5, [holding(2)] * 5])
    exact, table = conditional(case, map(holding, range(3))), averaged(posterior)
    assert exact.min() > 0.01
    np.testing.assert_allclose(table["probability"], [*exact, 1], rtol=1e-6)
    assert table["mc_error"].max() < 1e-9 < posterior.inclusion()["mc_error"].max()


def test_a_copy_that_is_in_use_does_not_stand_in_for_another(case):
    table = averaged(case.posterior([[holding(0, 1)] * 5]))
    for_a = conditional(case, [holding(0, 1), holding(2, 1)])
    for_b = conditional(case, [holding(0, 1), holding(0, 2)])
    expected = [for_a[0], for_b[0], min(1, for_a[1] + for_b[1]), np.nan]
    np.testing.assert_allclose(table["probability"], expected, rtol=1e-6)


def test_prior_weights_count(case):
    posterior, weights = case.posterior([[holding(0)] * 5]), np.array([1, 3, 0, 1.0])
    with np.errstate(divide="ignore"):
        prior = dataclasses.replace(case.model.prior, log_predictor=np.log(weights))
    model = dataclasses.replace(case.model, prior=prior)
    posterior._fit = dataclasses.replace(posterior._fit, model=model)
    odds = conditional(case, map(holding, range(2))) * weights[:2]
    np.testing.assert_allclose(averaged(posterior)["probability"][:2], odds / odds.sum(), rtol=1e-6)


def test_beyond_the_budget_the_shares_of_the_draws_stand(case, monkeypatch):
    monkeypatch.setattr(averaging, "_BUDGET", 10)
    posterior = case.posterior([[holding(0)] * 5, [holding(2)] * 5])
    pd.testing.assert_frame_equal(posterior.inclusion(averaged=True), posterior.inclusion())
