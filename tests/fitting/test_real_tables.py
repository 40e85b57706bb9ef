"""Default fits to what real tables hold: wrong values, a skewed response, and nearby shapes."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.model_selection import cross_val_score

import agp_jax as agp
from agp_jax.runtime.activity import counting
from agp_jax.sampling import schedules

SHORT = {"n_chains": 2, "n_draws": 60, "progress": False}


def table(n=63, p=8, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.random((n, p))).add_prefix("x")
    f = 5 + np.sin(6 * X["x0"]) + 2 * X["x1"]
    return X, f + 0.3 * rng.normal(size=n), f


def selected(estimator):
    return set(estimator.posterior_.select()["predictor"])


def error(estimator):
    X, _, f = table(200, seed=1)
    return np.sqrt(np.mean((estimator.predict(X) - f) ** 2))


@pytest.fixture(scope="module")
def clean():
    return agp.AGPRegressor(**SHORT).fit(*table()[:2])


@pytest.mark.slow
def test_clean_data_has_no_outlier_and_no_transform(clean):
    assert selected(clean) == {"x0", "x1"}
    assert clean.transform_ is None and clean.posterior_.outliers().empty


@pytest.mark.filterwarnings("ignore::agp_jax.DataWarning")
@pytest.mark.parametrize(
    ("wrong", "rank"),
    [
        (lambda y: 10 * y, None),
        (lambda y: -999, None),
        (lambda y: 99_999, None),
        (lambda y: -999, 32),
    ],
)
@pytest.mark.slow
def test_one_wrong_value_is_named_and_does_no_harm(clean, wrong, rank):
    X, y, _ = table()
    y[17] = wrong(y[17])
    fitted = agp.AGPRegressor(rank=rank, **SHORT).fit(X, y)
    assert selected(fitted) == {"x0", "x1"} and fitted.transform_ is None
    assert fitted.posterior_.outliers()["row"].tolist() == [17]
    assert error(fitted) < 1.2 * error(clean)


@pytest.mark.slow
def test_a_log_normal_response_is_fitted_on_the_log_scale(tmp_path):
    X, y, _ = table()
    y = np.exp(1.5 * (y - 5))
    fitted = agp.AGPRegressor(checkpoint=tmp_path / "run.agp", **SHORT).fit(X, y)
    assert fitted.transform_ == "log" and selected(fitted) == {"x0", "x1"}
    mean, (lower, upper) = fitted.predict(X), fitted.predict_interval(X).T
    assert (lower > 0).all() and np.corrcoef(mean, upper - lower)[0, 1] > 0.9
    assert 0.9 < mean.mean() / y.mean() < 1.1
    loaded = agp.load(tmp_path / "run.agp")
    np.testing.assert_array_equal(
        clone(loaded).set_params(progress=False).fit(X, y).predict(X), mean
    )
    with pytest.raises(ValueError, match=r"other settings \(transform\)"):
        clone(fitted).set_params(transform=None).fit(X, y)


@pytest.mark.brief
def test_the_papers_prior_chooses_no_transform_and_has_no_extras(monkeypatch):
    X, y, _ = table()
    monkeypatch.setattr(
        schedules, "default_sampler", lambda model: lambda key, state, model: (state, {})
    )
    fitted = agp.AGPRegressor(prior="paper", init="empty", **SHORT).fit(X, np.exp(y))
    model = fitted.posterior_.model
    assert fitted.transform_ is None
    assert not (model.prior.has_roughness or model.prior.has_warps or model.noise.has_wild)
    assert not any(term.is_dense for term in model.terms)


@pytest.mark.parametrize(
    ("transform", "message"),
    [("log", "above 0.*row 3"), ("sqrt", "at least 0"), ("exp", "must be")],
)
def test_an_impossible_transform_is_refused(transform, message, no_sampling):
    X, y, _ = table()
    y[3] = -1
    with pytest.raises(ValueError, match=message):
        agp.AGPRegressor(transform=transform).fit(X, y)


@pytest.mark.slow
def test_folds_and_dropped_columns_share_their_programs(clean):
    quick = agp.AGPRegressor(n_chains=1, n_warmup=2, n_draws=2, transform=None, progress=False)
    X, y, _ = table(73, 16)  # folds of 58 and 59 rows
    quick.fit(X[:60], y[:60]).predict(X)
    quick.predict(X[:1])  # a handful of rows has a program of its own
    with counting() as tally:
        cross_val_score(quick, X, y, cv=5)
        for dropped in range(1, 11):
            quick.fit(X.iloc[:61, :-dropped], y[:61]).predict(X.iloc[:dropped, :-dropped])
    assert tally.compiled == tally.loaded == []


@pytest.mark.filterwarnings("ignore::agp_jax.DataWarning")
@pytest.mark.slow
def test_a_wrong_value_beside_censored_ones_is_named_and_does_no_harm(clean):
    X, y, _ = table()
    below, row = y < y.quantile(0.2), y.idxmax()
    y = y.clip(lower=y.quantile(0.2)).mask(y.index == row, -999)
    estimator = agp.AGPRegressor(**SHORT).fit(X, y, censored=-1 * below)
    assert selected(estimator) == {"x0", "x1"}
    assert estimator.posterior_.outliers()["row"].tolist() == [row]
    assert error(estimator) < 1.5 * error(clean)
    assert f"row {row}" in " ".join(str(estimator.posterior_.summary()).split())


@pytest.mark.filterwarnings("ignore::agp_jax.DataWarning")
@pytest.mark.slow
def test_one_very_early_event_selects_no_noise():
    X, y, _ = table()
    end, row = np.exp(y.quantile(0.7)), y.idxmin()
    times = np.exp(y).clip(upper=end).mask(y.index == row, 0.01)
    estimator = agp.AGPSurvival(**SHORT).fit(X, times, event=times < end)
    assert selected(estimator) == {"x0", "x1"}
    outliers = estimator.posterior_.outliers()
    assert outliers[["row", "observed"]].to_numpy().tolist() == [[row, 0.01]]
    assert (estimator.predict_interval(X) > 0).all()


@pytest.mark.slow
def test_rare_events_are_not_taken_for_wrong_values():
    X, y, _ = table()
    ends = np.exp(y.quantile(0.1)) * np.linspace(0.99, 1.01, len(y))
    times = np.minimum(np.exp(y), ends)
    estimator = agp.AGPSurvival(**SHORT).fit(X, times, event=times < ends)
    assert estimator.posterior_.outliers().empty
