import dataclasses

import numpy as np
import pandas as pd
import pytest

from agp_jax.model import LowRankLikelihood
from agp_jax.posterior.effects.functions import functions_of
from tests.posterior.support import FIRST, RICH, ROUGH_SECOND, Case, More


def test_the_overall_effect_is_a_contrast_of_quantiles(case, posterior):
    table, columns = posterior.overall_effect(["a", "b"]), case.X[["a", "b"]]
    assert table.index.name == "quantile" and (table.loc[0.5].abs() < 1e-6).all()
    expected = posterior.contrast(columns.median(), columns.quantile(0.75))
    np.testing.assert_allclose(table.loc[0.75], expected)


@pytest.mark.parametrize("transform", ["log", "sqrt"])
def test_under_a_transform_it_agrees_with_joint_draws(case, transform):
    y = np.exp(case.y / 8)
    case = Case(case.X, y, RICH, covariates="age", weights=case.weights, transform=transform)
    posterior = case.posterior([[ROUGH_SECOND]])
    a, b = {"a": 0.2, "b": 2}, {"a": 0.6, "b": 8}
    draws = posterior.sample(pd.concat([case.X.assign(**a), case.X.assign(**b)]), 20_000)
    changes = draws[:, 40:].mean(axis=1) - draws[:, :40].mean(axis=1)
    expected = [changes.mean(), *np.quantile(changes, [0.05, 0.95])]
    # The interval is that of the tangent, and so only near.
    found = posterior.contrast(a, b, level=0.9)
    np.testing.assert_allclose(found, expected, atol=0.3 * changes.std())
    assert found["upper"] - found["lower"] == pytest.approx(np.ptp(expected), rel=0.05)


@pytest.mark.parametrize("main_predictors", [1, 100])
def test_low_rank_agrees_with_its_own_predictions(case, main_predictors):
    prior = dataclasses.replace(RICH, nonlinear_main_predictors=main_predictors)
    options = {"likelihood": LowRankLikelihood(rank=5)}
    case = Case(case.X, case.y, prior, covariates="age", weights=case.weights, options=options)
    posterior = case.posterior([[ROUGH_SECOND, (*FIRST, More(nonlinear=2))]])
    a, b = {"c": 10, "kind": "v"}, {"c": 70, "kind": "w"}
    expected = posterior.predict(case.X.assign(**b)) - posterior.predict(case.X.assign(**a))
    assert posterior.contrast(a, b)["effect"] == pytest.approx(expected.mean(), rel=1e-6)


@pytest.mark.parametrize("options", [{}, {"likelihood": LowRankLikelihood(rank=5)}])
def test_averaging_the_kernels_gives_each_function_its_mean_over_the_rows(case, options, x64):
    case = Case(case.X, case.y, RICH, covariates="age", weights=case.weights, options=options)
    fit = case.posterior([[ROUGH_SECOND, (*FIRST, More(nonlinear=2))]])._fit
    functions = functions_of(fit)
    start = functions.at(fit.host.model.rows).at_most(17)
    settings = {0: np.array([0.1, 0.5, 0.9]), 4: np.array([0.0, 2.0, 1.0])}
    expected = np.array([f.mean(axis=1) for f in functions.moved(start, settings)])
    assert np.ptp(expected, axis=0).mean() > 0.01
    np.testing.assert_allclose(functions.means(start, settings), expected, atol=1e-7)


@pytest.mark.slow
def test_dates_durations_and_numbered_levels(case):
    X = case.X.assign(
        a=pd.Timestamp("2020-01-01") + pd.to_timedelta(case.X["a"] * 100, "D"),
        b=pd.to_timedelta(case.X["b"], "h"),
        kind=case.X["kind"].map({"u": 1, "v": 2, "w": 3}).astype("category"),
    )
    posterior = Case(X, case.y, covariates="age", weights=case.weights).posterior([[FIRST]])
    a, b = (X.loc[row, ["a", "b", "kind"]].to_dict() for row in (0, 1))
    expected = posterior.predict(X.assign(**b)) - posterior.predict(X.assign(**a))
    found = posterior.contrast(a | {"a": str(a["a"]), "kind": float(a["kind"])}, b)
    assert found["effect"] == pytest.approx(expected.mean(), rel=1e-6)
    with pytest.raises(ValueError, match="'a' needs a date"):
        posterior.contrast({"a": 2020}, {"a": 2021})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda post: post.contrast({"a": 0}, {"b": 1}), "the same columns"),
        (lambda post: post.contrast({}, {}), "at least one column"),
        (lambda post: post.contrast([0], [1]), "a value for each column"),
        (lambda post: post.contrast({"a": 0, 0: 1}, {"a": 1}), "none twice"),
        (lambda post: post.contrast({"a": np.nan}, {"a": 1}), "a finite number"),
        (lambda post: post.contrast({"a": "low"}, {"a": 1}), "a finite number"),
        (lambda post: post.contrast({"kind": "z"}, {"kind": "u"}), "no level 'z'"),
        (lambda post: post.single_effects(["age"]), "not a predictor"),
        (lambda post: post.overall_effect(["a", "kind"]), "no quantiles"),
        (lambda post: post.overall_effect("a", [25, 75]), "from 0 to 1"),
        (lambda post: post.overall_effect(["nope"]), "no column 'nope'"),
    ],
)
def test_bad_requests_are_named(posterior, call, message):
    with pytest.raises(ValueError, match=message):
        call(posterior)
