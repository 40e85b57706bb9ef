"""Three or more classes, each fitted against the rest."""

import pickle
import zipfile

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

import agp_jax as agp
from agp_jax.runtime.activity import counting
from agp_jax.sampling import driver
from agp_jax.storage.snapshot import read_snapshots, write_snapshots
from tests.estimator.support import N_ROWS, classifier, problem

LABELS = ["east", "north", "west"]

pytestmark = pytest.mark.filterwarnings("ignore::agp_jax.ConvergenceWarning")


def regions(seed=0, n=N_ROWS):
    """Only `b` tells north from the rest, and `d` tells the other two apart."""
    X, _ = problem(seed, n)
    labels = np.where(X["b"] > 0.65, "north", np.where(X["d"] > 0.5, "east", "west"))
    return X, pd.Series(labels, name="region")


NEW, TRUTH = regions(1, 200)


@pytest.fixture(scope="module")
def three():
    return classifier().fit(*regions())


def assert_same_fits(first, second):
    for label, posterior in first.posteriors_.items():
        runs = posterior.run, second.posteriors_[label].run
        jax.tree.map(np.testing.assert_array_equal, *(run.draws for run in runs))
    np.testing.assert_array_equal(first.predict_proba(NEW), second.predict_proba(NEW))


def test_probabilities_add_up_and_each_class_has_its_own_predictors(three):
    chances = three.predict_proba(NEW)
    np.testing.assert_allclose(chances.sum(axis=1), 1)
    assert three.classes_.tolist() == list(three.posteriors_) == LABELS
    assert three.score(NEW, TRUTH) > 0.8
    assert three.posteriors_["north"].select()["predictor"].tolist() == ["b"]
    chosen = three.posterior_.select().groupby("class")["predictor"].agg(set)
    assert chosen.to_dict() == {"east": {"b", "d"}, "north": {"b"}, "west": {"b", "d"}}
    assert (three.inclusion_probabilities_ > 0.5).tolist() == [False, True, False, True, False]
    assert set(np.argsort(three.feature_importances_)[-2:]) == {1, 3}


def test_a_probability_is_the_chance_of_the_highest_latent_response(three):
    means = np.array([[0.0, 0.0, 0.0], [1.0, -0.5, -2.0], [-1.0, -1.5, -3.0], [3.0, 2.0, -7.0]])
    drawn = means + np.random.default_rng(0).normal(size=(200_000, *means.shape))
    expected = np.eye(3)[drawn.argmax(axis=2)].mean(axis=0)
    np.testing.assert_allclose(three.posterior_._combined(ndtr(means).T), expected, atol=0.004)


def test_a_class_is_fitted_as_it_would_be_alone_and_by_the_same_programs(three):
    X, y = regions()
    with counting() as counted:
        alone = classifier().fit(X, y == "west")
    assert not counted.compiled
    np.testing.assert_allclose(
        three.posteriors_["west"].predict_proba(NEW), alone.predict_proba(NEW)[:, 1]
    )
    assert list(alone.posteriors_) == [True]


def test_results_and_warnings_name_their_class(three, tmp_path):
    text = str(three.posterior_.summary())
    assert "'north' is told by 'b'" in text
    assert all(f"classification of region = {label}" in text for label in LABELS)
    assert three.posteriors_["east"].effect("d").attrs["scale"] == "the probit scale of 'east'"
    assert "convergence" in str(three.posterior_.diagnostics()).lower()
    with pytest.raises(AttributeError, match=r"posteriors_\['east'\]\.effect"):
        three.posterior_.effect("b")
    with pytest.warns(agp.ConvergenceWarning, match="For 'east', 'north', 'west' against the rest"):
        classifier(n_draws=2).fit(*regions())


def test_a_class_weight_multiplies_its_odds(three):
    X, y = regions()
    weighted = classifier().fit(X, y, sample_weight=np.where(y == "north", 4.0, 1.0))
    expected = three.predict_proba(NEW) * [1, 4, 1]
    np.testing.assert_allclose(weighted.predict_proba(NEW), expected / expected.sum(1)[:, None])
    without = classifier().fit(X, y, sample_weight=y != "north")
    assert without.classes_.tolist() == ["east", "west"]


def test_rows_alike_but_for_their_class_are_no_copies():
    X, y = regions()
    X.iloc[1], y.iloc[:2] = X.iloc[0], ["north", "west"]
    fit = classifier(repeated_rows="drop").fit(X, y)
    assert len(fit.posteriors_["east"].leave_one_out()) == N_ROWS


@pytest.mark.parametrize("labels", [LABELS, [3, 10, 20], pd.date_range("2020", periods=3)])
def test_one_file_holds_all_classes_and_the_predictors_once(labels, tmp_path):
    X, y = regions()
    fit = classifier().fit(X, y.map(dict(zip(LABELS, labels, strict=True))))
    fit.save(tmp_path / "fit.agp")
    names = zipfile.ZipFile(tmp_path / "fit.agp").namelist()
    assert sum(name.endswith("training/x.npy") for name in names) == 1
    for copy in agp.load(tmp_path / "fit.agp"), pickle.loads(pickle.dumps(fit)):
        assert_same_fits(fit, copy)
        np.testing.assert_array_equal(copy.predict(NEW), fit.predict(NEW), strict=True)


def test_classes_out_of_order_are_damage(three, tmp_path):
    three.save(tmp_path / "fit.agp")
    write_snapshots(tmp_path / "fit.agp", read_snapshots(tmp_path / "fit.agp")[::-1])
    with pytest.raises(ValueError, match="damaged"):
        agp.load(tmp_path / "fit.agp")


def test_an_interrupted_fit_resumes_at_its_class_and_can_be_extended(three, tmp_path, monkeypatch):
    path, advance, started = tmp_path / "run.agp", driver._advance, []

    def interrupted(run, *arguments):
        started.extend([run] * (run.iteration == 0))
        if len(started) == 2 and run.n_kept:
            raise KeyboardInterrupt
        return advance(run, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(driver, "_advance", interrupted)
        patch.setattr(driver, "CAPACITY", 10)
        with pytest.warns(RuntimeWarning, match="Interrupted"), pytest.raises(KeyboardInterrupt):
            classifier(checkpoint=path, n_draws=40).fit(*regions())
    with pytest.raises(ValueError, match="no draws yet for some classes"):
        agp.load(path)
    resumed = classifier(checkpoint=path, n_draws=40).fit(*regions()).sample_more(20)
    assert_same_fits(three, resumed)
    assert_same_fits(three, agp.load(path))
    with pytest.raises(ValueError, match="holds a run with other data"):
        classifier(checkpoint=path).fit(*regions(2))
