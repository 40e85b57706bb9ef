from collections import Counter
from itertools import combinations, product

import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax
from threadpoolctl import threadpool_limits

from benchmarks import reference
from benchmarks.reference_model import Component, Model, Prior


@pytest.fixture(autouse=True)
def _one_blas_thread():
    # On matrices this small, more threads only wait for each other.
    with threadpool_limits(1):
        yield


@pytest.mark.parametrize(("a", "b"), [(1.0, 1.0), (2.5, 0.1)])
def test_likelihood_differences_equal_scipys_multivariate_t(a, b):
    rng = np.random.default_rng(0)
    x, y = rng.random((15, 4)), rng.standard_normal(15)
    states = [
        [],
        [((), 2.0, 1.0)],
        [((0, 2), 1.5, 2.5), ((2,), 0.6, 6.0), ((1, 3), 0.0, 1.0)],
    ]

    def by_scipy(components):
        sigma = np.eye(15)
        for (predictors, rho, lam), i, j in product(components, range(15), range(15)):
            distance = sum((x[i, c] - x[j, c]) ** 2 for c in predictors)
            sigma[i, j] += rho**2 * np.exp(-(lam**2) * distance)
        return stats.multivariate_t(shape=b / a * sigma, df=2 * a).logpdf(y)

    ours = [reference.log_likelihood(x, y, state, a, b) for state in states]
    np.testing.assert_allclose(np.diff(ours), np.diff([by_scipy(s) for s in states]), atol=1e-10)


def test_a_planted_interaction_is_found_and_predicted():
    rng = np.random.default_rng(0)
    X = rng.uniform(-5, 5, (140, 8))
    y = 100 + X[:, 1] * X[:, 4] + rng.standard_normal(140)
    fit = reference.fit(X[:40], y[:40], n_iterations=60, burn_in=20, thin=2)
    assert len(fit.draws) == 20
    assert np.flatnonzero(fit.inclusion_probabilities > 0.5).tolist() == [1, 4]
    assert [pair for pair, share in fit.pair_probabilities.items() if share > 0.5] == [(1, 4)]
    assert np.sqrt(np.mean((fit.predict(X[40:]) - y[40:]) ** 2)) < 0.25 * y.std()


def test_one_predictor_is_enough():
    x = np.linspace(0, 1, 20)
    fit = reference.fit(x[:, None], np.sin(6 * x), n_iterations=20, burn_in=10, thin=1)
    assert fit.inclusion_probabilities.tolist() == [1.0]


@pytest.mark.parametrize("move", ["dmtm", "cross_donate", "paired_donate", "paired_swap"])
def test_a_move_leaves_the_enumerated_posterior_unchanged(move, n_draws=1200):
    rng = np.random.default_rng(0)
    x, y = rng.random((6, 3)), rng.standard_normal(6)
    prior = Prior(n_components=2, max_size=2, rho_grid=(0.0, 1.0), lambda_grid=(2.0,), alpha=1.0)
    chain = reference._Chain(Model(x, y, prior), rng, budget=2, icm_probability=0)
    chain.importance, chain.log_odds = np.array([1.0, 2.0, 5.0]), -0.5
    step = (lambda: chain.update_component(0)) if move == "dmtm" else getattr(chain, move)

    subsets = [s for size in range(3) for s in combinations(range(3), size)]
    components = [Component(s, rho, 2.0) for s in subsets for rho in prior.rho_grid]
    states = list(product(components, repeat=2))
    posterior = softmax(
        [
            reference.log_likelihood(x, y, state)
            + sum(chain.log_odds * len(c.predictors) - np.log1p(c.rho) for c in state)
            for state in states
        ]
    )

    def cell(state):
        return len(state[0].predictors), len(state[1].predictors), 2 in state[0].predictors

    expected, observed, n_moved = Counter(), Counter(), 0
    for state, probability in zip(states, posterior, strict=True):
        expected[cell(state)] += n_draws * probability
    for start in rng.choice(len(states), n_draws, p=posterior):
        chain.components = list(states[start])
        step()
        observed[cell(chain.components)] += 1
        n_moved += cell(chain.components) != cell(states[start])
    assert n_moved > 0.1 * n_draws
    assert stats.chisquare([observed[c] for c in expected], list(expected.values())).pvalue > 1e-3


def test_a_run_that_keeps_no_draw_is_refused():
    with pytest.raises(ValueError, match="n_iterations=100, burn_in=200"):
        reference.fit(np.eye(3), np.arange(3), n_iterations=100)
