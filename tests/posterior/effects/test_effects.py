"""Effects and shares against brute force: f on every combination of the training values."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from agp_jax.model import LowRankLikelihood
from agp_jax.tables import Design
from tests.posterior.support import Case

N = 9
DRAW = ([(4, 2, {0: 0, 1: -1, 2: 0}), (2, 1, {0: 1, 1: 0}), (1, 2, {1: 0})], 1)


@pytest.fixture(
    scope="module",
    params=[None, pytest.param(LowRankLikelihood(rank=N), marks=pytest.mark.slow)],
    ids=["dense", "full-rank"],
)
def small(request):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        {"a": 5 * rng.uniform(size=N), "b": rng.normal(size=N), "k": list("uvwuvwuuv")}
    )
    return Case(X, X["a"] * X["b"] + rng.normal(size=N), options={"likelihood": request.param})


def design(points):
    points = np.array(list(points), float).T
    none = np.zeros((0, points.shape[1]))
    return Design(points, none, none)


def averaging(case, fixed):
    """The points whose plain mean holds some predictors fixed and averages over the others."""
    return list(
        itertools.product(*([fixed[j]] if j in fixed else case.design.x[j] for j in range(3)))
    )


def contrast(case, terms):
    """The 90% band and mean of a signed sum of such averages."""
    groups = [averaging(case, fixed) for _, fixed in terms]
    signs = [np.full(len(g), sign / len(g)) for (sign, _), g in zip(terms, groups, strict=True)]
    weights = np.concatenate(signs)
    mean, covariance, factor = case.direct(DRAW, design(itertools.chain(*groups)))
    center, scale = weights @ mean, np.sqrt(factor * weights @ covariance @ weights)
    return case.response.scale * np.array([center, *stats.t.interval(0.9, case.dof, center, scale)])


def test_main_effects(small):
    posterior = small.posterior([[DRAW]])
    curve, levels = posterior.effect("a", size=3, level=0.9), posterior.effect("k", level=0.9)
    np.testing.assert_allclose(curve.index[[0, -1]], [small.X["a"].min(), small.X["a"].max()])
    assert list(levels.index) == ["u", "v", "w"] and levels.index.name == "k"
    np.testing.assert_allclose(curve.iloc[1], contrast(small, [(1, {0: 0.5}), (-1, {})]), atol=1e-7)
    np.testing.assert_allclose(levels.loc["w"], contrast(small, [(1, {2: 2}), (-1, {})]), atol=1e-7)


def test_pair_surfaces(small):
    posterior = small.posterior([[DRAW]])
    joint = posterior.effect("k", "a", size=3, level=0.9).loc["v"].iloc[2]
    np.testing.assert_allclose(joint, contrast(small, [(1, {2: 1, 0: 1.0}), (-1, {})]), atol=1e-7)
    pure = posterior.effect("a", "b", size=3, level=0.9, interaction_only=True).iloc[1]
    terms = [(1, {0: 0.0, 1: 0.5}), (-1, {0: 0.0}), (-1, {1: 0.5}), (1, {})]
    np.testing.assert_allclose(pure, contrast(small, terms), atol=1e-7)


def test_strength_is_the_variance_of_what_is_not_additive_in_a_pair(small):
    # With f on the full product of the training values, centring is a mean along an axis.
    solved = np.linalg.solve(small.sigma(DRAW), small.encoded)
    f = (small.kernel(DRAW, design(averaging(small, {})), small.design) @ solved).reshape(N, N, N)
    table = small.posterior([[DRAW]]).interactions().set_index(["first", "second"])
    for i, j in itertools.combinations(range(3), 2):
        part = f - f.mean(axis=i, keepdims=True)
        part = np.einsum("iii->i", part - part.mean(axis=j, keepdims=True))
        expected = part.var() / small.encoded.var()
        assert table.loc[("abk"[i], "abk"[j]), "strength"] == pytest.approx(expected, rel=1e-6)
    two = ([(4, 2, {0: 0, 1: 0})], 0)
    posterior = small.posterior([[two, ([], 0)]])
    expected = small.posterior([[two]]).interactions()["strength"][0] / 2
    assert posterior.interactions()["strength"][0] == pytest.approx(expected)
    assert posterior.components()["strength"][0] == pytest.approx(expected)


def test_variance_explained(case):
    draw = ([(3, 2, {0: 0, 4: -1})], 1)
    solved = np.linalg.solve(case.sigma(draw), case.encoded)
    fixed = case.kernel(([], 0), case.design, case.design)
    kernels = {
        "covariates": fixed,
        "dense linear term": case.kernel(([], 1), case.design, case.design) - fixed,
        "{a, kind}": case.kernel((draw[0], 0), case.design, case.design) - fixed,
    }
    shares = case.posterior([[draw]]).variance_explained().set_index("term")["share"]
    for term, kernel in kernels.items():
        assert shares[term] == pytest.approx((kernel @ solved).var() / case.encoded.var(), rel=1e-6)
    noise = case.direct(draw, case.design)[2] * np.mean(1 / case.weights)
    assert shares["noise"] == pytest.approx(noise / case.encoded.var())


def test_an_unused_predictor_has_no_effect_and_bad_requests_are_refused(case):
    posterior = case.posterior([[([(3, 2, {0: 0})], 0)]])
    assert (posterior.effect("d").to_numpy() == 0).all()
    with pytest.raises(ValueError, match="two different predictors"):
        posterior.effect("a", 0)
    with pytest.raises(ValueError, match="two different predictors"):
        posterior.effect("a", interaction_only=True)
    with pytest.raises(ValueError, match="covariate"):
        posterior.effect("age")
    with pytest.raises(ValueError, match="Lower size"):
        posterior.effect("a", "b", size=1000)
