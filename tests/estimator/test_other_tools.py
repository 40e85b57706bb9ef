"""The outcomes' estimators in the wrappers and scorers of scikit-learn and scikit-survival."""

import copy
import warnings

import numpy as np
import pandas as pd
import pytest
import sklearn
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import BaseEstimator, ClassifierMixin, clone
from sklearn.calibration import CalibratedClassifierCV
from sklearn.ensemble import VotingClassifier
from sklearn.frozen import FrozenEstimator
from sklearn.inspection import PartialDependenceDisplay, partial_dependence
from sklearn.metrics import get_scorer, mean_poisson_deviance, roc_auc_score
from sklearn.model_selection import GridSearchCV, cross_val_predict, cross_val_score
from sklearn.pipeline import Pipeline, make_pipeline
from sksurv import metrics
from sksurv.util import Surv

import agp_jax as agp
from tests.estimator.support import N_ROWS, SETTINGS
from tests.estimator.test_outcomes import (
    COUNT,
    COUNTS,
    EVENT,
    EXPOSURE,
    GRADES,
    NEW,
    NEW_Y,
    ORDER,
    ORDINAL,
    SEEN,
    SURVIVAL,
    X,
    fit_of,
)

NEW_GRADES = pd.cut(NEW_Y, [-np.inf, 0, 2, np.inf], labels=ORDER)
SORTED = np.argsort(ORDER)
# Each fold trains on the same rows as `fit_of`, so it compiles nothing and has a known answer.
HALVES = np.arange(N_ROWS), np.arange(N_ROWS, 2 * N_ROWS)
TWICE = pd.concat([X, X], ignore_index=True)


def test_scorers_pair_each_ordered_class_with_its_own_probability():
    estimator, ranks = fit_of("ordinal"), NEW_GRADES.cat.codes
    chances = estimator.predict_proba(NEW)
    expected = {
        "neg_log_loss": np.log(chances[np.arange(len(NEW)), ranks]).mean(),
        "roc_auc_ovr": roc_auc_score(ranks, chances, multi_class="ovr"),
        "accuracy": np.mean(chances.argmax(axis=1) == ranks),
    }
    for scored in (estimator, make_pipeline(estimator)):
        found = {name: get_scorer(name)(scored, NEW, NEW_GRADES) for name in expected}
        assert found == pytest.approx(expected)
        assert list(scored.classes_) == ORDER
        assert_array_equal(scored.predict_proba(NEW), chances)


def test_wrappers_that_number_the_classes_keep_their_order():
    estimator, expected = clone(ORDINAL).set_params(order=ORDER), fit_of("ordinal").predict_proba(X)
    voting = VotingClassifier([("agp", estimator)], voting="soft").fit(X, GRADES)
    assert_allclose(voting.predict_proba(X), expected[:, SORTED])
    folds = [HALVES, HALVES[::-1]]
    found = cross_val_predict(estimator, TWICE, [*GRADES] * 2, cv=folds, method="predict_proba")
    assert_allclose(found[:N_ROWS], expected[:, SORTED])


def test_a_wrapper_that_loses_the_order_is_warned_of(no_sampling):
    warnings.simplefilter("error", agp.DataWarning)
    with pytest.raises(agp.DataWarning, match="numbered the classes"):
        VotingClassifier([("agp", ORDINAL)]).fit(X, GRADES)


def test_calibration_keeps_ordered_classes_apart():
    frozen = FrozenEstimator(fit_of("ordinal"))
    assert CalibratedClassifierCV(frozen).fit(NEW, NEW_GRADES).score(NEW, NEW_GRADES) > 0.75


class Subclass(agp.AGPOrdinalClassifier):
    def fit(self, X, y):
        return super().fit(X, y)

    def predict(self, X):
        return super().predict(X)

    def predict_proba(self, X):
        return super().predict_proba(X)


class OtherPipeline(Pipeline):
    """As imbalanced-learn's, which has methods of its own."""

    def predict(self, X):
        return self[-1].predict(X)

    def predict_proba(self, X):
        return self[-1].predict_proba(X)


class Wrapper(ClassifierMixin, BaseEstimator):
    """It copies the classes when it is fitted, and may sort or blur what it hands on."""

    def __init__(self, inner, sorts=False, blur=0.0):
        self.inner, self.sorts, self.blur = inner, sorts, blur

    def fit(self, X, y):
        self.inner_ = clone(self.inner).fit(X, y)
        self.columns_ = np.argsort(self.inner_.classes_) if self.sorts else slice(None)
        self.classes_ = self.inner_.classes_[self.columns_]
        return self

    def predict_proba(self, X):
        return (1 - self.blur) * self.inner_.predict_proba(X)[:, self.columns_] + self.blur / 3

    def predict(self, X):
        return self.classes_[self.predict_proba(X).argmax(axis=1)]


def as_subclass(estimator, kind):
    twin = copy.copy(estimator)
    twin.__class__ = kind
    return twin


@pytest.mark.parametrize(
    "wrap",
    [
        lambda inner: as_subclass(inner, Subclass),
        lambda inner: OtherPipeline([("agp", inner)]),
        lambda inner: Wrapper(FrozenEstimator(inner)).fit(X, GRADES),
        lambda inner: Wrapper(FrozenEstimator(inner), sorts=True).fit(X, GRADES),
    ],
    ids=["subclass", "pipeline", "wrapper", "wrapper that sorts"],
)
def test_ordered_classes_score_alike_behind_any_wrapper(wrap):
    estimator = fit_of("ordinal")
    for name in ("accuracy", "neg_log_loss", "roc_auc_ovr"):
        found, expected = (
            get_scorer(name)(e, NEW, NEW_GRADES) for e in (wrap(estimator), estimator)
        )
        assert found == pytest.approx(expected)


def test_a_wrapper_whose_scores_cannot_be_right_is_an_error():
    blurred = Wrapper(FrozenEstimator(fit_of("ordinal")), blur=0.1).fit(X, GRADES)
    with pytest.raises(ValueError, match="labels that sort in their own order"):
        get_scorer("neg_log_loss")(blurred, NEW, NEW_GRADES)
    with pytest.raises(ValueError, match="labels that sort in their own order"):
        VotingClassifier([("agp", Wrapper(clone(ORDINAL).set_params(order=ORDER)))]).fit(X, GRADES)


def test_a_subclass_keeps_its_order_in_an_ensemble():
    voting = VotingClassifier([("agp", Subclass(order=ORDER, **SETTINGS))], voting="soft")
    found = voting.fit(X, GRADES).predict_proba(X)
    assert_allclose(found, fit_of("ordinal").predict_proba(X)[:, SORTED])


@pytest.mark.parametrize("kind", [agp.AGPOrdinalClassifier, Subclass])
def test_a_plot_of_partial_dependence_takes_any_class_as_its_target(kind):
    estimator, options = fit_of("ordinal"), {"grid_resolution": 2}
    expected = partial_dependence(estimator, X[:9], ["a"], **options).average
    for label, curve in zip(ORDER, expected, strict=True):
        shown = PartialDependenceDisplay.from_estimator(
            as_subclass(estimator, kind),
            X[:9],
            ["a"],
            target=label,
            ax=Figure().subplots(),
            **options,
        )
        assert_allclose(shown.lines_[0, 0].get_ydata(), curve)


@pytest.mark.parametrize(
    ("change", "is_right"),
    [(lambda t: t, True), (np.negative, True), (np.reciprocal, True), (np.log, False)],
    ids=["as it is", "negated", "inverted", "logged"],
)
def test_times_score_as_risks_behind_a_subclass_or_are_an_error(change, is_right):
    class Changed(agp.AGPSurvival):
        def fit(self, X, y):
            return as_subclass(fit_of("survival"), Changed)

        def predict(self, X):
            return change(super().predict(X))

    y, tau = Surv.from_arrays(EVENT, SEEN), SEEN.median()
    scorer = metrics.as_concordance_index_ipcw_scorer(Changed(), tau).fit(X, y)
    expected = metrics.concordance_index_ipcw(y, y, fit_of("survival").predict_risk(X), tau)[0]
    assert expected > 0.85
    if is_right:
        assert scorer.score(X, y) == pytest.approx(expected)
    else:
        with pytest.raises(ValueError, match="predict_risk"):
            scorer.score(X, y)


def test_an_exposure_is_routed_with_its_rows():
    expected = fit_of("count").score(X, COUNTS, 2 * EXPOSURE)
    counts, exposure = np.tile(COUNTS, 2), np.r_[EXPOSURE, 2 * EXPOSURE]
    with sklearn.config_context(enable_metadata_routing=True):
        found = cross_val_score(COUNT, TWICE, counts, cv=[HALVES], params={"exposure": exposure})
        search = GridSearchCV(COUNT, {}, cv=[HALVES], refit=False)
        search.fit(TWICE, counts, exposure=exposure)
    assert [*found, search.best_score_] == pytest.approx([expected] * 2)
    with pytest.warns(agp.DataWarning, match="scored at an exposure of 1"):
        fit_of("count").score(X, COUNTS)


def test_an_exposure_in_a_column_follows_its_rows_and_is_no_predictor(tmp_path):
    table, counts = TWICE.assign(e=np.r_[EXPOSURE, 2 * EXPOSURE]), np.r_[COUNTS, 2 * COUNTS]
    estimator, new = clone(COUNT).set_params(exposure="e"), table[N_ROWS:]
    fitted = clone(estimator).fit(table[:N_ROWS], COUNTS)
    means = fitted.predict(new)
    assert fitted.inclusion_probabilities_[4] == 0
    assert_allclose(means, 2 * EXPOSURE * fitted.predict(new.assign(e=1.0)))
    assert means.sum() == pytest.approx(2 * COUNTS.sum(), rel=0.2)

    found = cross_val_score(estimator, table, counts, cv=[HALVES])
    assert found[0] == pytest.approx(fitted.score(new, 2 * COUNTS))
    search = GridSearchCV(estimator, {}, cv=[HALVES], scoring="neg_mean_poisson_deviance")
    search.set_params(refit=False).fit(table, counts)
    assert -search.best_score_ == pytest.approx(mean_poisson_deviance(2 * COUNTS, means))

    fitted.save(tmp_path / "fit.agp")
    loaded = agp.load(tmp_path / "fit.agp")
    assert loaded.exposure == "e"
    assert_array_equal(loaded.predict(new), means)


def test_survival_functions_are_steps_at_the_training_times():
    estimator, times = fit_of("survival"), np.unique(SEEN)
    expected = estimator.predict_survival(NEW[:3], times)
    assert_array_equal(estimator.predict_survival_function(NEW[:3], return_array=True), expected)
    curve = estimator.predict_survival_function(NEW[:3])[2]
    assert_array_equal(curve.x, times)
    assert_array_equal(curve((times[:-1] + times[1:]) / 2), expected[2, :-1])
    assert curve(0) == 1
    with pytest.raises(ValueError, match="Times must lie between"):
        curve(2 * times[-1])
    hazard = estimator.predict_cumulative_hazard_function(NEW[:3])[2]
    assert_allclose(np.exp(-hazard(times)), expected[2], atol=1e-300)


def test_the_scorers_of_scikit_survival():
    y, estimator = Surv.from_arrays(EVENT, SEEN), fit_of("survival")
    times, risks = np.sort(SEEN)[[15, 25, 35]], -estimator.predict(X)
    tau, chances = times[-1], estimator.predict_survival(X, times)
    expected = [
        metrics.concordance_index_ipcw(y, y, risks, tau)[0],
        metrics.cumulative_dynamic_auc(y, y, risks, times)[1],
        -metrics.integrated_brier_score(y, y, chances, times),
    ]
    scorers = [
        metrics.as_concordance_index_ipcw_scorer(clone(SURVIVAL), tau),
        metrics.as_cumulative_dynamic_auc_scorer(make_pipeline(clone(SURVIVAL)), times),
        metrics.as_integrated_brier_score_scorer(clone(SURVIVAL), times),
    ]
    assert [each.fit(X, y).score(X, y) for each in scorers] == pytest.approx(expected)
    assert min(expected[:2]) > 0.85
    assert_array_equal(scorers[0].predict(X), -risks)


@pytest.mark.parametrize("name", ["fitted", "fitted_classifier", "survival", "count", "ordinal"])
def test_partial_dependence_is_the_mean_prediction(request, name):
    estimator = request.getfixturevalue(name) if "fitted" in name else fit_of(name)
    found = partial_dependence(estimator, X, ["a"], grid_resolution=2)
    answer = getattr(estimator, "predict_proba", estimator.predict)
    expected = [answer(X.assign(a=value)).mean(axis=0) for value in found.grid_values[0]]
    assert_allclose(found.average, np.atleast_2d(np.transpose(expected))[-len(found.average) :])
