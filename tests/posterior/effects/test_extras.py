"""Effects and shares with every extra on, against f on every combination of training values."""

import dataclasses
import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from agp_jax.model import LowRankLikelihood
from agp_jax.tables import Design
from tests.posterior.support import RICH, Case, More

N = 6
COMPONENTS = [(4, 2, {0: 0, 1: -1, 2: 0}), (2, 1, {0: 1, 3: 0}), (1, 2, {1: 0})]
DRAW = (COMPONENTS, 1, More((1, 3, 2), {0: 2, 1: 1}, 2, 1, {4: 1}))
IS_INLIER = np.arange(N) != 4


@pytest.fixture(
    scope="module",
    params=[
        (100, None),
        (1, None),
        pytest.param((100, LowRankLikelihood(rank=N)), marks=pytest.mark.slow),
    ],
    ids=["interactions", "main-effects", "full-rank"],
)
def small(request):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        {
            "a": rng.exponential(size=N),
            "b": rng.normal(size=N),
            "k": list("uvwuvu"),
            "d": rng.normal(size=N),
        }
    )
    prior = dataclasses.replace(RICH, nonlinear_main_predictors=request.param[0])
    y = X["a"] * X["b"] + rng.normal(size=N)
    return Case(X, y, prior, options={"likelihood": request.param[1]})


def combinations(case, fixed):
    columns = ([fixed[j]] if j in fixed else case.design.x[j] for j in range(4))
    return np.array(list(itertools.product(*columns)), float).T


def design(x):
    return Design(x, np.zeros((0, x.shape[1])), np.zeros((0, x.shape[1])))


def band(case, terms):
    """The mean and 90% band of a signed sum of averages."""
    groups = [combinations(case, fixed) for _, fixed in terms]
    sizes = [group.shape[1] for group in groups]
    weights = np.repeat([sign for sign, _ in terms] / np.array(sizes), sizes)
    mean, covariance, factor = case.direct(DRAW, design(np.hstack(groups)))
    center, scale = weights @ mean, np.sqrt(factor * weights @ covariance @ weights)
    return case.response.scale * np.array([center, *stats.t.interval(0.9, case.dof, center, scale)])


def test_curves_and_surfaces(small):
    posterior = small.posterior([[DRAW]])
    curve = posterior.effect("a", size=3, level=0.9).iloc[1]
    np.testing.assert_allclose(curve, band(small, [(1, {0: 0.5}), (-1, {})]), atol=1e-7)
    joint = posterior.effect("k", "d", size=3, level=0.9).loc["v"].iloc[1]
    np.testing.assert_allclose(joint, band(small, [(1, {2: 1, 3: 0.5}), (-1, {})]), atol=1e-7)
    pure = posterior.effect("a", "b", size=3, level=0.9, interaction_only=True).iloc[1]
    terms = [(1, {0: 0.0, 1: 0.5}), (-1, {0: 0.0}), (-1, {1: 0.5}), (1, {})]
    np.testing.assert_allclose(pure, band(small, terms), atol=1e-7)


def test_strengths_count_the_nonlinear_term_and_no_wild_row(small):
    solved = np.linalg.solve(small.sigma(DRAW), small.encoded)
    f = small.kernel(DRAW, design(combinations(small, {})), small.design) @ solved
    f, table = f.reshape((N,) * 4), small.posterior([[DRAW]]).interactions()
    assert len(table) == 4
    for row in table.itertuples():
        part = f - f.mean(axis="abkd".index(row.first), keepdims=True)
        part = np.einsum("iiii->i", part - part.mean(axis="abkd".index(row.second), keepdims=True))
        assert row.strength == pytest.approx(
            part[IS_INLIER].var() / small.encoded[IS_INLIER].var(), rel=1e-6
        )


def test_shares_of_each_term_and_shares_that_add_up(small):
    solved, y = np.linalg.solve(small.sigma(DRAW), small.encoded), small.encoded[IS_INLIER]
    alone = {
        "dense linear term": ([], 1),
        "dense nonlinear term": ([], 0, DRAW[2]),
        "{a, b, k}": (COMPONENTS[:1], 0, DRAW[2]._replace(nonlinear=0)),
    }
    posterior = small.posterior([[DRAW]])
    plain = posterior.variance_explained().set_index("term")["share"]
    adding = posterior.variance_shares().set_index("term")["share"]
    for term, draw in alone.items():
        part = (small.kernel(draw, small.design, small.design) @ solved)[IS_INLIER]
        assert plain[term] == pytest.approx(part.var() / y.var(), rel=1e-6)
        assert adding[term] == pytest.approx(np.cov(part, y)[0, 1] / y.var(ddof=1), rel=1e-6)
    assert adding["noise"] == pytest.approx(
        np.cov(solved[IS_INLIER], y)[0, 1] / y.var(ddof=1), rel=1e-5
    )
    assert adding.sum() == pytest.approx(1)
    assert set(adding.index) == set(plain.index)


@pytest.mark.slow
def test_low_rank_effects_are_averages_of_its_own_predictions():
    """Here the anchors are some of the rows, and the pivots some of the anchors."""
    rng = np.random.default_rng(0)
    X = rng.exponential(size=(40, 4))
    prior = dataclasses.replace(RICH, nonlinear_main_predictors=1)
    case = Case(X, X[:, 0] * X[:, 1], prior, options={"likelihood": LowRankLikelihood(rank=3)})
    posterior = case.posterior([[([], 1, More(nonlinear=2, rate=1))]])
    curve, anchors = posterior.effect(0, size=3)["effect"], X[np.asarray(case.model.anchors)]
    grid = np.array(list(itertools.product(curve.index, *anchors.T[1:])))
    averages = posterior.predict(grid).reshape(3, -1).mean(axis=1)
    np.testing.assert_allclose(np.diff(curve), np.diff(averages), rtol=1e-7)


def test_importance_is_the_size_of_what_averaging_over_a_predictor_removes(small):
    table = small.posterior([[DRAW]]).importance(0.2)
    assert table["importance"].is_monotonic_decreasing
    for j in range(4):
        points = [small.design.x, *(small.held({j: value}).x for value in small.design.x[j])]
        mean, covariance, factor = small.direct(DRAW, design(np.hstack(points)))
        removed = np.kron([1, *[-1 / N] * N], np.eye(N))
        size = np.sqrt(np.mean((removed @ mean) ** 2))
        weights = removed @ mean @ removed / (N * size)
        bounds = stats.t.interval(
            0.2, small.dof, size, np.sqrt(factor * weights @ covariance @ weights)
        )
        expected = small.response.scale * np.maximum([size, *bounds], 0)
        assert table.loc[j, "predictor"] == "abkd"[j]
        np.testing.assert_allclose(table.loc[j].iloc[1:].astype(float), expected, atol=1e-7)


def test_a_contrast_keeps_the_other_columns_as_they_are(small):
    a, b = {"a": 0.3, "k": "w"}, {"k": "u", "a": 4.0}
    x = np.hstack([small.encoder.transform(small.X.assign(**each)).x for each in (a, b)])
    mean, covariance, factor = small.direct(DRAW, design(x))
    weights = small.response.scale * np.repeat([-1, 1], N) / N
    center, scale = weights @ mean, np.sqrt(factor * weights @ covariance @ weights)
    found = small.posterior([[DRAW]]).contrast(a, b, level=0.9)
    assert list(found.index) == ["effect", "lower", "upper"]
    np.testing.assert_allclose(found, [center, *stats.t.interval(0.9, small.dof, center, scale)])
