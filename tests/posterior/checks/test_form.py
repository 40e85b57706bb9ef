"""A form that does not fit is named, and one that does is let be."""

import warnings

import numpy as np
import pytest
from sklearn.base import clone

import agp_jax as agp
from agp_jax.posterior.checks.form import misfits
from agp_jax.posterior.outcomes.shares import shares_by_class
from tests.estimator.support import N_ROWS, classifier, regressor
from tests.estimator.test_outcomes import CASES, COUNT, SURVIVAL, X, fit_of


def said_of(estimator, y, **per_row):
    with warnings.catch_warnings(record=True, action="always") as caught:
        clone(estimator).fit(X, y, **per_row)
    return " ".join(str(each.message) for each in caught if each.category is agp.DataWarning)


def test_clean_fits_of_every_outcome_pass(fitted, fitted_classifier, x64):
    for estimator in (fitted, fitted_classifier, *map(fit_of, CASES)):
        assert misfits(estimator.posterior_._fit) == []


def test_a_cured_share_is_seen_against_kaplan_meier():
    times = np.where(np.arange(N_ROWS) < 24, 10, np.random.default_rng(0).lognormal(0, 0.5, N_ROWS))
    assert "does not fit the survival curve" in said_of(SURVIVAL, times, event=times < 10)


def test_censoring_that_depends_on_a_predictor_is_no_misfit():
    """The plain Kaplan-Meier curve is far from the mean of the true curves here."""
    times = np.exp(4 * X["a"] + 0.3 * np.random.default_rng(0).normal(size=N_ROWS))
    ends = np.where(X["a"] > 0.5, 2.0, 100.0)
    assert said_of(SURVIVAL, np.minimum(times, ends), event=times < ends) == ""


def test_labels_that_are_pure_noise_are_no_misfit():
    for seed in range(3):
        assert said_of(classifier(), np.random.default_rng(seed).random(N_ROWS) < 0.5) == ""


def test_too_many_zeros_among_large_counts_are_named():
    counts = np.random.default_rng(0).poisson(40, N_ROWS) * (np.arange(N_ROWS) % 5 < 3)
    assert "does not fit the" in said_of(COUNT, counts)


def test_noise_with_two_peaks_is_named():
    y = np.resize([-1, 1], N_ROWS) + 0.1 * np.random.default_rng(0).normal(size=N_ROWS)
    assert "does not fit the spread" in said_of(regressor(), y)


@pytest.mark.parametrize(("slope", "is_off"), [(1.0, False), (0.0, True)])
def test_chances_that_are_too_sure_are_seen(slope, is_off):
    rng = np.random.default_rng(0)
    chances = rng.random(300)
    codes = 1 * (rng.random(300) < 0.5 + slope * (chances - 0.5))
    shares = shares_by_class(np.array(["no", "yes"]), codes, np.c_[1 - chances, chances], chances)
    assert (max(abs(s.observed - s.predicted) / s.error for s in shares) > 3) == is_off
