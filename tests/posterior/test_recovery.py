"""Known truths, from short runs that start at the true components."""

import jax
import numpy as np
import pytest

from agp_jax import datasets, steps
from agp_jax.model import Prior, initial_state
from agp_jax.sampling import sample
from tests.posterior.support import Case

pytestmark = pytest.mark.slow

# The scales alone move, so predictors that are put in one component stay there.
STEP = steps.interleave(steps.scale_walk(), times=20)


def fitted(X, y, components):
    case = Case(X, y, Prior(max_components=4, max_component_size=4))
    with jax.enable_x64(True):
        start = initial_state(case.model, components)
        run = sample(
            case.model, STEP, n_chains=2, n_warmup=40, n_draws=50, init=start, progress=False
        )
    return case.posterior(run)


def strengths(posterior):
    return posterior.interactions().set_index(["first", "second"])["strength"]


def test_effect_curves_match_the_friedman_terms_within_their_bands():
    data = datasets.friedman(150, 7, seed=0)
    posterior, x = fitted(data.X, data.y, [[0, 1], [2, 3, 4], [5], [6]]), data.X.T
    terms = {
        0: lambda v: 10 * np.sin(np.pi * v * x[1]).mean(),
        1: lambda v: 10 * np.sin(np.pi * v * x[0]).mean(),
        2: lambda v: 10 * np.cos(np.pi * (v * x[3] + x[4][:, None])).mean(),
        3: lambda v: 10 * np.cos(np.pi * (v * x[2] + x[4][:, None])).mean(),
        4: lambda v: 10 * np.cos(np.pi * (x[2] * x[3][:, None] + v)).mean(),
        5: lambda v: 20 * (v - 0.5) ** 2,
        6: lambda v: 10 * v,
    }
    inside = []
    for j, term in terms.items():
        curve = posterior.effect(j)
        truth = np.array([term(v) for v in curve.index]) - np.mean([term(v) for v in x[j]])
        inside.append((curve["lower"] <= truth) & (truth <= curve["upper"]))
        assert (curve["upper"] - curve["lower"]).mean() < np.ptp(
            truth
        ) / 4  # the band says something
    assert np.mean(inside) >= 0.9  # the bands are pointwise, at 95%


def test_an_additive_truth_has_no_pair_of_real_strength():
    rng = np.random.default_rng(0)
    X = rng.uniform(size=(150, 7))
    y = 5 * np.sin(3 * X[:, 0]) + 20 * (X[:, 1] - 0.5) ** 2 + 5 * X[:, 2] + 5 * X[:, 3]
    posterior = fitted(X, y + 0.5 * rng.normal(size=150), [[0, 1], [2, 3]])
    assert list(posterior.interactions()["probability"]) == [1, 1]
    assert strengths(posterior).max() < 0.005


def test_sharing_a_component_is_weaker_than_interacting():
    data = datasets.confounded(150, 7, seed=0)
    found = strengths(fitted(data.X, data.y, [[0, 1, 2, 4], [1, 3]]))
    weakest_true = min(found[f"x{i}", f"x{j}"] for i, j in data.pairs)
    assert found["x2", "x4"] < weakest_true
    # The part of 10 sin(π(x₂ + x₄)) that is not additive has variance 100 (1/2 - 4/π²).
    assert found["x1", "x3"] == pytest.approx(100 * (0.5 - 4 / np.pi**2) / data.y.var(), rel=0.3)
