"""The estimators within scikit-learn."""

import pickle

import jax
import numpy as np
import pytest
from sklearn.base import clone
from sklearn.feature_selection import SelectFromModel
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import (
    check_dataframe_column_names_consistency,
    parametrize_with_checks,
)

import agp_jax as agp
from agp_jax.sampling import schedules
from tests.estimator.support import N_ROWS, LinearTermOn, problem, regressor

_CHECKED = {
    "prior": agp.Prior(
        max_components=1,
        max_component_size=1,
        linear_grid=(0.0, 3.0),
        linear_min_predictors=1,
        linear_even_predictors=1,
    ),
    "init": "empty",
    "n_chains": 1,
    "n_warmup": 2,
    "n_draws": 3,
    "progress": False,
}


@pytest.fixture
def quick_compiling(monkeypatch):
    """The checks fit some fifty shapes of data, which the default sampler pads to a few."""
    monkeypatch.setattr(schedules, "default_sampler", lambda model: LinearTermOn())


class UncensoredSurvival(agp.AGPSurvival):
    """The checks give any numbers as y, and no events. These are read as the logs of seen times."""

    def fit(self, X, y, *, sample_weight=None):
        return super().fit(X, *self._times(y), sample_weight=sample_weight)

    def score(self, X, y):
        return super().score(X, *self._times(y))

    @staticmethod
    def _times(y):
        if y is None:
            return None, True
        y = np.asarray(y)
        return np.exp(y / 100) if y.dtype.kind in "fiu" else y + 1, np.ones(len(y), bool)


class RoundedCounts(agp.AGPCountRegressor):
    """The checks give fractions as y, which a count cannot be."""

    def fit(self, X, y, *, sample_weight=None):
        return super().fit(X, self._whole(y), sample_weight=sample_weight)

    def score(self, X, y):
        return super().score(X, self._whole(y))

    @staticmethod
    def _whole(y):
        return np.round(np.asarray(y)) if np.asarray(y).dtype.kind == "f" else y


def _exceptions(estimator):
    found = {
        "check_sample_weight_equivalence_on_dense_data": (
            "Weights are relative precisions. A repeated row also tells of the noise variance."
        ),
    }
    if isinstance(estimator, agp.AGPOrdinalClassifier):
        found["check_classifiers_classes"] = "Text is never put in the order of the alphabet."
    return found


@pytest.mark.slow
@pytest.mark.brief
@pytest.mark.filterwarnings("ignore::agp_jax.DataWarning")
@parametrize_with_checks(
    [
        agp.AGPRegressor(**_CHECKED, transform=None),
        agp.AGPClassifier(**_CHECKED),
        agp.AGPOrdinalClassifier(**_CHECKED),
        RoundedCounts(**_CHECKED),
        UncensoredSurvival(**_CHECKED),
    ],
    expected_failed_checks=_exceptions,
)
def test_scikit_learn_check(estimator, check, quick_compiling):
    check(estimator)


def test_column_names_are_checked_as_scikit_learn_does(quick_compiling):
    estimator = agp.AGPRegressor(**_CHECKED, transform=None)
    check_dataframe_column_names_consistency("AGPRegressor", estimator)


def test_select_from_model(fitted):
    X, y = problem()
    selector = SelectFromModel(regressor(), threshold=0.5).fit(X, y)
    assert list(selector.get_feature_names_out()) == ["a", "c"]
    sure = fitted.inclusion_probabilities_ > 0.5
    np.testing.assert_array_equal(fitted.feature_importances_ > 0.5, sure)


@pytest.mark.parametrize(("sizes", "larger"), [((3, 1), "a"), ((1, 3), "c")])
def test_sure_predictors_are_ranked_by_how_much_they_matter(sizes, larger):
    X, _ = problem()
    y = np.sin(2 * np.pi * X[["a", "c"]]) @ sizes + np.random.default_rng(0).normal(0, 0.1, N_ROWS)
    selector = SelectFromModel(regressor(), threshold=-np.inf, max_features=1).fit(X, y)
    assert (selector.estimator_.inclusion_probabilities_[[0, 2]] == 1).all()
    assert list(selector.get_feature_names_out()) == [larger]


def test_grid_search_over_a_pipeline():
    X, y = problem(n=2 * N_ROWS)
    grid = {"agpregressor__predictor_weights": [[0, 1, 1, 1, 1], None]}
    pipeline = make_pipeline(StandardScaler(), regressor())
    search = GridSearchCV(pipeline, grid, cv=2, refit=False, error_score="raise").fit(X, y)
    assert search.best_index_ == 1 and search.best_score_ > 0.9


@pytest.mark.slow
def test_cross_validation_in_two_processes():
    X, _ = problem(n=2 * N_ROWS)
    arguments = agp.AGPRegressor(**_CHECKED, sampler=LinearTermOn()), X, X["a"] - 2 * X["b"]
    parallel = cross_val_score(*arguments, cv=2, n_jobs=2, error_score="raise")
    np.testing.assert_allclose(parallel, cross_val_score(*arguments, cv=2))
    assert parallel.min() > 0.9


@pytest.mark.parametrize("as_list", [False, True])
def test_a_device_survives_cloning_and_pickling(as_list):
    device = jax.devices()[:1] if as_list else jax.devices()[0]
    estimator = regressor(device=device)
    assert clone(estimator).get_params() == estimator.get_params()
    assert pickle.loads(pickle.dumps(estimator)).device == device
