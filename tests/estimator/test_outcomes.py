"""Survival times, detection limits, counts, ordered classes and repeated measures."""

import functools
import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats
from sklearn.base import clone
from sklearn.model_selection import cross_val_score
from sklearn.utils.class_weight import compute_sample_weight

import agp_jax as agp
from agp_jax.posterior.prediction.survival import concordance
from tests.estimator.support import (
    N_ROWS,
    SETTINGS,
    assert_same_draws,
    classifier,
    labelled_problem,
    problem,
    regressor,
    truth,
)

X, Y = problem(noise=0.4)
NEW, NEW_Y = problem(1, 300, noise=0.4)
RNG = np.random.default_rng(0)
TIMES, ENDS = np.exp(Y), np.exp(RNG.uniform(0, 5, N_ROWS))
SEEN, EVENT = np.minimum(TIMES, ENDS).rename("days"), TIMES < ENDS
EXPOSURE = RNG.uniform(1, 6, N_ROWS)
COUNTS = RNG.poisson(EXPOSURE * np.exp(truth(X) / 2 - 0.5))
ORDER = ["low", "medium", "high"]
GRADES = pd.cut(Y, [-np.inf, 0, 2, np.inf], labels=ORDER)
SUBJECTS, SHIFTS = np.arange(N_ROWS) % 12, 2 * RNG.normal(size=12)

CASES = {
    "survival": (agp.AGPSurvival(**SETTINGS), X, SEEN, {"event": EVENT}),
    "censored": (regressor(), X, Y.clip(lower=0), {"censored": -1 * (Y < 0)}),
    "count": (agp.AGPCountRegressor(**SETTINGS), X, COUNTS, {"exposure": EXPOSURE}),
    "ordinal": (agp.AGPOrdinalClassifier(**SETTINGS), X, GRADES, {}),
    "repeated": (
        regressor(random_intercepts="who"),
        X.assign(who=SUBJECTS),
        Y + SHIFTS[SUBJECTS],
        {},
    ),
}


@functools.cache
def fit_of(name):
    estimator, table, y, per_row = CASES[name]
    return clone(estimator).fit(table, y, **per_row)


@pytest.mark.parametrize("name", CASES)
def test_each_finds_the_predictors_and_gives_every_answer(name):
    posterior = fit_of(name).posterior_
    assert set(posterior.select()["predictor"]) == {"a", "c"}
    effect = posterior.effect("a")["effect"]
    assert np.corrcoef(effect, np.sin(2 * np.pi * effect.index))[0, 1] > 0.9
    assert posterior.variance_explained()["share"].between(0, 1).all()
    assert len(posterior.tables()["leave_one_out"]) == N_ROWS
    assert np.isfinite(posterior.sample(CASES[name][1], 5, noise=True)).all()
    assert posterior.plot.predictions(ax=Figure().subplots()).has_data()
    words = {
        "survival": "log scale of time",
        "censored": "rows are censored",
        "count": "typical rate",
        "ordinal": "low < medium < high",
        "repeated": "intercepts",
    }
    assert words[name] in " ".join(str(posterior.summary()).split())


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_each_is_saved_and_resumed(name, tmp_path):
    (estimator, table, y, per_row), path = CASES[name], tmp_path / "run.agp"
    clone(estimator).set_params(n_draws=20, checkpoint=path).fit(table, y, **per_row)
    resumed = clone(estimator).set_params(checkpoint=path)
    assert_same_draws(resumed.fit(table, y, **per_row), fit_of(name))
    for copy in (agp.load(path), pickle.loads(pickle.dumps(resumed))):
        assert type(copy) is type(estimator)
        np.testing.assert_array_equal(copy.predict(table), fit_of(name).predict(table))
    for argument, values in per_row.items():
        with pytest.raises(ValueError, match="other data"):
            resumed.fit(table, y, **{argument: np.roll(values, 1)})


def test_survival_curves_agree_with_the_median_and_cover_the_truth():
    estimator, times = fit_of("survival"), np.array([0, 1, 3, 10])
    median = estimator.predict(NEW[:1])
    assert estimator.predict_survival(NEW[:1], median) == pytest.approx(0.5)
    curve, lower, upper = estimator.predict_survival(NEW, times, level=0.95)
    assert (curve[:, 0] == 1).all() and (np.diff(curve) <= 0).all()
    true = stats.norm.sf(np.log(times[1:]), truth(NEW).to_numpy()[:, None], 0.4)
    assert ((lower[:, 1:] <= true) & (true <= upper[:, 1:])).mean() > 0.85
    assert np.mean(upper - lower) < 0.3
    assert estimator.score(NEW, np.exp(NEW_Y), np.ones(len(NEW))) > 0.85


def test_cross_validation_takes_a_structured_response():
    y = np.array(list(zip(EVENT, SEEN, strict=True)), [("died", bool), ("days", float)])
    split = [(np.arange(50), np.arange(50, N_ROWS))]
    assert cross_val_score(CASES["survival"][0], X, y, cv=split, error_score="raise")[0] > 0.75


def test_concordance_counts_only_comparable_pairs():
    times, events = np.array([1, 2, 2, 2, 3]), np.array([0, 1, 1, 0, 1], bool)
    assert concordance(times, events, np.array([9, 1, 5, 5, 4])) == 2.5 / 4


def test_values_below_a_detection_limit_are_predicted_below_it():
    low = truth(NEW) < -1
    assert fit_of("censored").predict(NEW[low]).mean() < -0.7


def test_count_means_follow_the_exposure_and_intervals_are_whole():
    estimator, rates = fit_of("count"), np.exp(truth(NEW) / 2 - 0.5)
    exposure = np.linspace(1, 6, len(NEW))
    means = estimator.predict(NEW, exposure)
    np.testing.assert_allclose(means, exposure * estimator.predict(NEW))
    assert means.min() > 0 and means.sum() == pytest.approx(exposure @ rates, rel=0.2)
    counts = np.random.default_rng(1).poisson(exposure * rates)
    lower, upper = estimator.predict_interval(NEW, 0.9, exposure=exposure).T
    assert lower.dtype.kind == "i" and lower.min() == 0
    assert 0.85 < np.mean((lower <= counts) & (counts <= upper)) < 0.995
    assert estimator.score(NEW, counts, exposure) > 0.5


def test_ordered_classes_keep_their_order():
    estimator = fit_of("ordinal")
    assert list(estimator.classes_) == ORDER
    np.testing.assert_allclose(estimator.predict_proba(NEW).sum(axis=1), 1)
    assert estimator.score(NEW, pd.cut(NEW_Y, [-np.inf, 0, 2, np.inf], labels=ORDER)) > 0.75
    assert_same_draws(clone(estimator).set_params(order=ORDER).fit(X, list(GRADES)), estimator)
    numbered = clone(estimator).fit(X, GRADES.cat.codes.map({0: 2, 1: 10, 2: 11}))
    assert_same_draws(numbered, estimator)


def test_a_class_seen_once_is_rare_and_not_impossible():
    y = np.where(Y.max() == Y, 3, 1 + (Y > 1))
    chances = clone(CASES["ordinal"][0]).fit(X, y).predict_proba(NEW)
    assert 0 < chances[:, 2].mean() < 0.1


def test_a_known_subject_gets_its_intercept_and_a_new_one_a_wider_interval():
    estimator = fit_of("repeated")
    mean, sd = estimator.predict(NEW.iloc[[0] * 13].assign(who=range(13)), return_std=True)
    np.testing.assert_allclose(mean[:12] - mean[12], SHIFTS - SHIFTS.mean(), atol=0.6)
    assert sd[12] > 2 * sd[:12].max()


def test_balanced_weights_multiply_the_odds(fitted_classifier):
    table, y = labelled_problem()
    weighted = classifier().fit(table, y, sample_weight=np.where(y == "sick", 4, 1))
    plain, tilted = (each.predict_proba(NEW) for each in (fitted_classifier, weighted))
    np.testing.assert_allclose(tilted[:, 1], 4 * plain[:, 1] / (plain @ [1, 4]), atol=1e-6)
    balanced = compute_sample_weight("balanced", y)
    with pytest.warns(agp.DataWarning, match="varies within a class"):
        classifier(n_warmup=0, n_draws=1).fit(table, y, sample_weight=balanced * (1 + table["a"]))


def replaced(values, first):
    return np.append(first, np.asarray(values)[1:])


SURVIVAL, COUNT, ORDINAL = (CASES[name][0] for name in ("survival", "count", "ordinal"))


@pytest.mark.parametrize(
    ("estimator", "y", "per_row", "message"),
    [
        (SURVIVAL, replaced(SEEN, 0), {"event": EVENT}, "not above 0 in row 0"),
        (SURVIVAL, replaced(SEEN, -2), {"event": EVENT}, "not above 0 in row 0"),
        (SURVIVAL, SEEN, {"event": 0 * EVENT}, "No event"),
        (SURVIVAL, SEEN, {"event": EVENT + 1}, "not 0 or 1"),
        (SURVIVAL, SEEN, {"event": replaced(EVENT, np.nan)}, "event is missing in row 0"),
        (SURVIVAL, SEEN, {"event": EVENT[1:]}, "one value for each row"),
        (SURVIVAL, SEEN, {}, "Pass event="),
        (regressor(), Y, {"censored": Y < 0}, "which side"),
        (regressor(), Y, {"censored": np.ones(N_ROWS)}, "Every value is censored"),
        (COUNT, replaced(COUNTS, 0.5), {}, "not a whole number in row 0"),
        (COUNT, replaced(COUNTS, -1), {}, "negative in row 0"),
        (COUNT, 0 * COUNTS, {}, "Every count"),
        (COUNT, COUNTS, {"exposure": replaced(EXPOSURE, 0)}, "exposure is not above 0"),
        (ORDINAL, list(GRADES), {}, "order of the classes"),
        (ORDINAL, GRADES.cat.as_unordered(), {}, "order of the classes"),
        (ORDINAL, Y, {}, "continuous"),
        (agp.AGPOrdinalClassifier(order=ORDER[:2]), GRADES, {}, "order lacks 'high'"),
        (regressor(random_intercepts="e"), Y, {}, "more than one row"),
        (regressor(random_intercepts="e", covariates="e"), Y, {}, "both"),
    ],
)
def test_bad_data_is_named_before_sampling(estimator, y, per_row, message, no_sampling):
    with pytest.raises(agp.DataError, match=message):
        clone(estimator).fit(X, y, **per_row)
