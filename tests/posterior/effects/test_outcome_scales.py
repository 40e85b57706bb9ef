"""Effects on the scales that people report, against brute force from `sample` and `predict`."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy.special import logit, ndtr

import agp_jax as agp
from tests.estimator.support import N_ROWS, SETTINGS, problem

X = problem()[0].assign(b=np.arange(N_ROWS) % 2, d=np.resize(["old", "young", "young"], N_ROWS))
A, B = {"b": 0}, {"b": 1}
NOISE = np.random.default_rng(1).normal(size=N_ROWS)
Z = (0.9 * X["b"] + np.sin(2 * np.pi * X["a"]) + 0.6 * X["e"] + 0.5 * NOISE - 0.7).rename("outcome")
OUTCOMES = {
    "plain": (agp.AGPRegressor, {"transform": None}, [Z + 5]),
    "log": (agp.AGPRegressor, {"transform": "log"}, [np.exp(Z)]),
    "sqrt": (agp.AGPRegressor, {"transform": "sqrt"}, [(Z + 3) ** 2]),
    "count": (agp.AGPCountRegressor, {}, [np.round(3 * np.exp(Z))]),
    "survival": (agp.AGPSurvival, {}, [np.exp(Z).clip(upper=3), np.exp(Z) < 3]),
    "binary": (agp.AGPClassifier, {}, [np.where(Z + 0.5 * NOISE > 0, "Yes", "No")]),
    "ordinal": (agp.AGPOrdinalClassifier, {}, [np.searchsorted([-0.6, 0.6], Z + 0.5 * NOISE)]),
}
# Bounds from 2,000 draws on each side differ by about a tenth of an sd, or 2.5% of the width.
CLOSE = 0.08


@functools.cache
def fitted(outcome):
    kind, own, arguments = OUTCOMES[outcome]
    roles = {"always": ["b"], "covariates": ["d", "e"]}
    return kind(**SETTINGS | own | roles).fit(X, *arguments)


def cases(*names):
    quick = "log", "binary"
    return [pytest.param(n, marks=[] if n in quick else pytest.mark.slow) for n in names]


def sampled_means(posterior, rows, settings):
    """(draws, settings) the mean outcome over the rows."""
    draws = posterior.sample(pd.concat([rows.assign(**each) for each in settings]), 2000)
    draws = ndtr(draws) if posterior.model.binary else draws
    return draws.reshape(len(draws), len(settings), -1).mean(axis=2)


def assert_agrees(found, draws):
    expected = np.quantile(draws, [0.5, 0.025, 0.975])
    np.testing.assert_allclose(found, expected, atol=CLOSE * np.ptp(expected))


@pytest.mark.parametrize("outcome", cases("plain", "log", "sqrt", "count", "survival", "binary"))
def test_each_scale_agrees_with_brute_force(outcome):
    posterior, treated = fitted(outcome).posterior_, X[X["b"] == 1]
    before, after = sampled_means(posterior, X, [A, B]).T
    assert_agrees(posterior.contrast(A, B, scale="difference"), after - before)
    assert_agrees(np.log(posterior.contrast(A, B, scale="ratio")), np.log(after / before))
    if outcome == "binary":
        odds = posterior.contrast(A, B, scale="odds_ratio")
        assert_agrees(np.log(odds), logit(after) - logit(before))
        assert odds.attrs["scale"] == "the scale of the odds ratio of the chance of Yes"
    curve = posterior.effect("b", scale="response")
    assert_agrees(curve.loc[0], before)
    assert_agrees(curve.loc[1], after)
    among = posterior.contrast(A, B, scale="difference", among=treated)
    assert_agrees(among, np.diff(sampled_means(posterior, treated, [A, B])))
    ages = {"d": "old", "e": 0.1}, {"d": "young", "e": 0.9}
    of_covariates = posterior.contrast(*ages, scale="difference")
    assert_agrees(of_covariates, np.diff(sampled_means(posterior, X, ages)))


@pytest.mark.slow
def test_survival_to_a_time_and_ordered_classes_agree_with_their_predictions():
    survival, ordinal = fitted("survival"), fitted("ordinal")
    alive = [survival.predict_survival(X.assign(**each), 1.5).mean() for each in (A, B)]
    found = survival.posterior_.contrast(A, B, scale="difference", time=1.5)
    assert found["effect"] == pytest.approx(alive[1] - alive[0], abs=0.01)
    _, *band = survival.predict_survival(X, 1.5, level=0.95)
    rows = survival.posterior_.predict_interval(X, noise=False, scale="response", time=1.5)
    np.testing.assert_allclose(rows, np.hstack(band), atol=0.05)
    for first in (1, 2):
        upper = [
            ordinal.predict_proba(X.assign(**each))[:, first:].sum() / len(X) for each in (A, B)
        ]
        found = ordinal.posterior_.contrast(A, B, scale="difference", at_least=first)
        assert found["effect"] == pytest.approx(upper[1] - upper[0], abs=0.01)


def test_a_patients_risk_has_the_interval_of_its_probit():
    posterior = fitted("binary").posterior_
    risks = posterior.predict_interval(X, noise=False, scale="response")
    np.testing.assert_allclose(risks, ndtr(posterior.predict_interval(X, noise=False)), atol=0.03)


def test_subgroups_are_the_contrast_among_their_rows():
    posterior = fitted("log").posterior_
    table = posterior.contrast(A, B, scale="difference", by="d")
    assert table.index.tolist() == ["old", "young"] and not table.iloc[0, 3:].any()
    for level, row in table.iterrows():
        own = posterior.contrast(A, B, scale="difference", among=X[X["d"] == level])
        assert row["effect"] == pytest.approx(own["effect"])
        assert row["upper"] - row["lower"] > own["upper"] - own["lower"]
    young = table.loc["young"]
    assert young["difference"] == pytest.approx(table["effect"].diff().iloc[1])
    assert young["difference_lower"] < 0 < young["difference_upper"]
    assert "depends on 'd'" in repr(table)


def test_sobol_indices_of_the_output_agree_with_brute_force():
    posterior, rng = fitted("log").posterior_, np.random.default_rng(0)
    values = np.quantile(X["a"], (np.arange(30) + 0.5) / 30)
    grid = pd.DataFrame([(a, b) for a in values for b in (0, 1)], columns=["a", "b"])
    rows = grid.assign(c=rng.choice(X["c"], 60), d="young", e=0.5)[list(X)]
    drawn = posterior.sample(rows, 1000).reshape(-1, 30, 2)
    whole, table = drawn.var(axis=(1, 2)), posterior.sensitivity(scale="response")
    for name, other in (("a", 2), ("b", 1)):
        first = (drawn.mean(axis=other).var(axis=1) / whole).mean()
        total = (drawn.var(axis=3 - other).mean(axis=1) / whole).mean()
        found = table.set_index("predictor").loc[name, ["first_order", "total"]]
        assert found.tolist() == pytest.approx([first, total], abs=0.03)
    assert table["total"].sum() > posterior.sensitivity()["total"].sum() + 0.03


def test_an_effect_in_doubt_says_that_it_is_shrunk_and_keeps_an_interval():
    posterior = fitted("log").posterior_
    null = posterior.contrast({"c": 0.2}, {"c": 0.8}, scale="ratio")
    # Least squares would give the log of this ratio a standard error of about 0.12.
    assert null["lower"] < 1 < null["upper"] and 0.3 < np.log(null["upper"] / null["lower"]) < 0.7
    assert "(`always`)" in repr(null)
    assert "shrunk" not in repr(posterior.contrast(A, B))


@pytest.mark.parametrize(
    ("outcome", "options", "message"),
    [
        ("log", {"scale": "odds_ratio"}, "Only a chance has odds"),
        ("log", {"scale": "risk"}, "scale must be 'difference'"),
        ("log", {"scale": "ratio", "time": 3}, "time is for survival"),
        ("binary", {"scale": "ratio", "at_least": "Yes"}, "at_least is for ordered classes"),
        ("log", {"time": 3}, "go with a scale"),
        ("log", {"by": "b"}, "cannot name the subgroups too"),
        ("log", {"by": "a"}, "at most 30 values"),
        ("log", {"among": X["b"] == 1}, "among must be a table"),
    ],
)
def test_a_scale_with_no_meaning_says_why(outcome, options, message):
    with pytest.raises(ValueError, match=message):
        fitted(outcome).posterior_.contrast(A, B, **options)


@pytest.mark.slow
def test_a_ratio_of_means_that_may_be_negative_is_refused():
    posterior = (
        agp.AGPRegressor(**SETTINGS, always=["b"], covariates=["d", "e"]).fit(X, Z).posterior_
    )
    with pytest.raises(ValueError, match="A ratio needs means above 0"):
        posterior.contrast(A, B, scale="ratio")


@pytest.mark.parametrize("outcome", cases(*OUTCOMES))
def test_the_report_gives_the_effect_on_the_outcome_and_held_out_figures(outcome, tmp_path):
    fitted(outcome).report(tmp_path / "fit.html", test=(X, *OUTCOMES[outcome][2]))
    text = (tmp_path / "fit.html").read_text("utf-8")
    figure = {"binary": "The AUC is", "survival": "The concordance is", "ordinal": "Brier score"}
    assert figure.get(outcome, "the RMSE is") in text.split("On 60 held-out rows")[1]
    assert "From b 0 to 1, the " in text and "From d old to young, the " in text
    assert ("% to " in text.split("From b 0 to 1")[1][:90]) == (outcome in figure)
