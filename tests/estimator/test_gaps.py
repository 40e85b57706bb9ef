"""Gaps in the predictors: how they are filled, the doubt that they add, and being blank."""

import numpy as np
import pandas as pd
import pytest

import agp_jax as agp
from agp_jax.fitting.gap_noise import gap_multiples
from agp_jax.tables import fit_encoder
from tests.estimator.support import N_ROWS, problem, regressor

pytestmark = pytest.mark.filterwarnings("ignore:Filled")


def confounded(n):
    """Age drives the treatment and y, and is missing in 30% of the rows."""
    rng = np.random.default_rng(0)
    age = rng.normal(50, 10, n)
    arm = np.where(age + rng.normal(0, 8, n) > 50, "treated", "control")
    X = pd.DataFrame({"other": rng.random(n), "age": age, "arm": arm})
    return X.assign(age=X["age"].mask(rng.random(n) < 0.3)), 0.2 * age + rng.normal(size=n)


@pytest.mark.parametrize("covariates", [None, ["age"]])
def test_a_filled_confounder_leaves_no_false_effect_and_its_rows_gain_noise(covariates):
    X, y = confounded(4000)
    encoder, design = fit_encoder(X, robust=True, covariates=covariates, guides=y[None])
    columns = [encoder.column(design, 2), encoder.column(design, 1), np.ones(len(y))]
    assert abs(np.linalg.lstsq(np.transpose(columns), y)[0][0]) < 0.15  # medians give 1.1
    again = encoder.transform(X)
    for ours, theirs in zip(design.arrays, again.arrays, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-12)
    # The arm leaves 61% of age's variance, which then adds 0.2² · 61 to a variance of 1.
    multiples, is_gap = gap_multiples(encoder, design, y), X["age"].isna()
    assert (multiples[~is_gap] == 1).all()
    assert multiples[is_gap] == pytest.approx(3.44, rel=0.15)


def test_gaps_in_a_column_with_no_effect_add_no_noise():
    X, y = confounded(400)
    encoder, design = fit_encoder(X, robust=True)
    assert gap_multiples(encoder, design, np.random.default_rng(1).permutation(y)).max() < 1.02


def test_a_new_gap_is_filled_from_a_column_that_resembles_it():
    X = problem()[0]
    X["b"] = X["a"] + 0.02 * X["b"]
    encoder, design = fit_encoder(X, robust=True)
    np.testing.assert_allclose(encoder.transform(X.assign(a=np.nan)).x[0], design.x[0], atol=0.02)


def test_among_thousands_of_columns_each_gap_finds_its_source():
    rng = np.random.default_rng(0)
    whole = np.repeat(rng.normal(size=(100, 1000)), 2, axis=1) + 0.1 * rng.normal(size=(100, 2000))
    gaps = (rng.random(whole.shape) < 0.05) & (np.arange(2000) % 2 == 0)
    encoder, design = fit_encoder(np.where(gaps, np.nan, whole), robust=False)
    assert np.abs(encoder.scaling.decode(design.x).T - whole)[gaps].mean() < 0.2


def test_being_blank_is_an_effect_of_its_own(tmp_path):
    X, y = problem()
    is_blank = np.arange(N_ROWS) % 4 == 0
    X, y = X.assign(b=X["b"].mask(is_blank)), y + 3 * is_blank
    fitted = regressor(transform=None).fit(X, y)
    posterior = fitted.posterior_
    assert set(posterior.select()["predictor"]) == {"a", "c", "b (missing)"}
    assert posterior.effect("b")["effect"].abs().max() < 0.05 and posterior.outliers().empty
    _, lower, upper = posterior.contrast({"b (missing)": "present"}, {"b (missing)": "(missing)"})
    assert 2.7 < lower < 3 < upper < 3.3
    assert fitted.n_features_in_ == len(fitted.inclusion_probabilities_) == 5
    assert (fitted.feature_importances_ > 0.5).tolist() == [True, True, True, False, False]
    row = X.iloc[[1]]
    assert fitted.predict(row.assign(b=np.nan)) - fitted.predict(row) == pytest.approx(3, abs=0.3)
    fitted.save(tmp_path / "fit.agp")
    loaded = agp.load(tmp_path / "fit.agp")
    np.testing.assert_allclose(
        loaded.predict(X, return_std=True), fitted.predict(X, return_std=True)
    )
    assert loaded.categorical is None and loaded.predictor_weights is None


def test_the_mark_of_a_blank_never_takes_a_users_name():
    X, y = problem()
    X = X.assign(b=X["b"].mask(X.index < 9)).rename(columns={"c": "b (missing)"})
    encoder = fit_encoder(X, robust=True, guides=y.to_numpy()[None])[0]
    assert encoder.names[-1] == "(b (missing))" and encoder.position("b (missing)") == 2
    assert encoder.position(-1) == 4
