"""Chains on some of the rows, and one solve on all. The switch is lowered to 60 rows."""

import dataclasses
import pickle

import numpy as np
import pytest

import agp_jax as agp
from agp_jax.fitting.subset import choose_rows
from agp_jax.sampling import memory, strategy
from tests.estimator.support import (
    N_ROWS,
    PLAIN,
    classifier,
    labelled_problem,
    problem,
    regressor,
    rmse,
    truth,
    use_quick_sampler,
)

MANY = 300
NEW = problem(seed=1, n=200)


@pytest.fixture(autouse=True)
def _few_rows_are_many(monkeypatch):
    use_quick_sampler(monkeypatch)
    monkeypatch.setattr(strategy, "_MOST_DENSE_ROWS", N_ROWS)


def fit(X, y, **changes):
    return regressor(sampler="default", transform=None, **changes).fit(X, y)


def test_all_rows_inform_predictions_and_effects_and_the_summary_says_how():
    X, y = problem(n=MANY)
    fitted = fit(X, y)
    assert fitted.posterior_.model.n_rows == N_ROWS
    assert np.flatnonzero(fitted.inclusion_probabilities_ > 0.5).tolist() == [0, 2]
    # With a dozen parameters, 60 rows would leave an error of 0.09.
    assert rmse(fitted.predict(NEW[0]), truth(NEW[0])) < 0.06
    low, high = fitted.predict_interval(NEW[0]).T
    assert 0.9 < NEW[1].between(low, high).mean() < 0.99
    assert len(fitted.posterior_.leave_one_out()) == MANY
    effect = fitted.posterior_.effect("a")
    assert np.std(effect["effect"] - 2 * np.sin(2 * np.pi * effect.index)) < 0.06
    assert "ran on 60 of the 300 rows" in " ".join(str(fitted.posterior_.summary()).split())
    assert fitted.posterior_._fit.ensemble.detail is None


def test_it_is_saved_pickled_and_carried_on(tmp_path):
    X, y = problem(n=MANY)
    fitted, path = fit(X, y), tmp_path / "fit.agp"
    fitted.save(path)
    for copy in (agp.load(path), pickle.loads(pickle.dumps(fitted))):
        np.testing.assert_allclose(copy.predict(NEW[0]), fitted.predict(NEW[0]), rtol=1e-9)
    assert agp.load(path).rank == "auto"
    longer = fitted.sample_more(20).predict(NEW[0])
    np.testing.assert_allclose(longer, fit(X, y, n_draws=80).predict(NEW[0]), rtol=1e-9)


def test_a_loaded_fit_sizes_its_batch_by_the_rows_that_its_chains_have(monkeypatch, tmp_path):
    fit(*problem(n=MANY)).save(tmp_path / "fit.agp")
    monkeypatch.setattr("agp_jax.fitting.settings.choose_batch_size", lambda n, *_: 960 // n)
    assert agp.load(tmp_path / "fit.agp").posterior_.model.likelihood.batch_size == 960 // N_ROWS


@pytest.mark.brief
@pytest.mark.slow
def test_a_wrong_value_outside_the_subset_is_found():
    X, y = problem(n=MANY)
    row = np.setdiff1d(range(MANY), choose_rows(N_ROWS, np.zeros((0, MANY)), np.zeros(MANY, int)))[
        0
    ]
    y[row] += 4
    with pytest.warns(agp.DataWarning, match=f"in row {row}"):
        fitted = fit(X, y, prior=dataclasses.replace(PLAIN, wild_rate=1e-3))
    assert rmse(fitted.predict(NEW[0]), truth(NEW[0])) < 0.06


def test_what_only_all_rows_show_is_predicted_and_named():
    def fine(X):
        return 0.2 * np.sin(40 * X["e"])

    X, y = problem(n=MANY, noise=0.1)
    with pytest.warns(agp.DataWarning, match="300 rows show a small effect of 'e'"):
        fitted = fit(X, y + fine(X))
    assert rmse(fitted.predict(NEW[0]), truth(NEW[0]) + fine(NEW[0])) < 0.08  # 0.14 without it
    effect = fitted.posterior_.effect("e")
    assert np.corrcoef(effect["effect"], fine(effect.reset_index()))[0, 1] > 0.9
    draws = fitted.posterior_.sample(NEW[0][:5], 4000, noise=True)
    mean, sd = fitted.predict(NEW[0][:5], return_std=True)
    np.testing.assert_allclose([draws.mean(axis=0), draws.std(axis=0)], [mean, sd], atol=0.01)


@pytest.mark.slow
def test_beyond_one_matrix_the_solve_is_of_low_rank(monkeypatch):
    monkeypatch.setattr(memory, "_MOST_SOLVED_ROWS", 100)
    monkeypatch.setattr(memory, "_RANK_BEYOND", 48)
    fitted = fit(*problem(n=MANY))
    assert rmse(fitted.predict(NEW[0]), truth(NEW[0])) < 0.06
    assert "of rank 48" in " ".join(str(fitted.posterior_.summary()).split())


@pytest.mark.slow
def test_labels_outside_the_subset_sharpen_the_boundary():
    (X, y), (new, labels) = labelled_problem(n=MANY), labelled_problem(seed=1, n=1000)
    fitted = classifier(sampler="default").fit(X, y)
    places = fitted.posterior_._fit.subset.places
    assert y.iloc[places].value_counts().tolist() == [30, 30]
    alone = classifier().fit(X.iloc[places], y.iloc[places])
    errors = [rmse(e.predict_proba(new)[:, 1], labels == "sick") for e in (fitted, alone)]
    assert errors[0] < 0.8 * errors[1]


def test_a_subset_has_rare_classes_and_several_rows_of_each_group():
    rare = (np.arange(1000) % 100 == 0).astype(int)
    assert rare[choose_rows(50, np.zeros((0, 1000)), rare)].sum() == 10
    groups = np.arange(1000)[None] // 10 + 1
    counts = np.unique(groups[0, choose_rows(48, groups, 0 * rare)], return_counts=True)[1]
    assert counts.tolist() == [4] * 12
