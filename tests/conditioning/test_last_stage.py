"""Chains on some of the rows, and a last stage on all. The switch is lowered to 60 rows."""

import dataclasses
import pickle
from unittest import mock

import jax
import numpy as np
import pandas as pd
import pytest

import agp_jax as agp
from agp_jax.conditioning import stage
from agp_jax.model.terms.components import KERNELS, correlation
from agp_jax.posterior.draws import all_rows
from agp_jax.sampling import memory, strategy
from agp_jax.search import newton
from benchmarks.accelerator import mock_card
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
from tests.storage.test_checks import as_array, rewrite

MANY = 300
NEW = problem(seed=1, n=200)
ROUGH = dataclasses.replace(PLAIN, roughness_weights=agp.Prior().roughness_weights)


@pytest.fixture(autouse=True, scope="module")
def _few_rows_are_many():
    with pytest.MonkeyPatch.context() as patch:
        use_quick_sampler(patch)
        patch.setattr(strategy, "_MOST_DENSE_ROWS", N_ROWS)
        yield


def fit(X, y, **changes):
    return regressor(**{"sampler": "default", "transform": None, "n_draws": 8} | changes).fit(X, y)


def weak(X):
    """Each at about 8 standard errors in 300 rows, and 3.5 in 60."""
    return 0.28 * X["b"] + 1.3 * (X["d"] - 0.5) * (X["e"] - 0.5)


def fine(X):
    return 0.2 * np.sin(40 * X["e"])


@pytest.fixture(scope="module")
def fitted():
    X, y = problem(n=MANY)
    return fit(X, y + weak(X))


@pytest.fixture(scope="module")
def rough():
    """Its base has a component."""
    X, y = problem(n=MANY, noise=0.1)
    return fit(X, y + fine(X), prior=ROUGH)


def test_all_rows_decide_what_matters_and_the_summary_says_how(fitted):
    posterior, mean = fitted.posterior_, truth(NEW[0]) + weak(NEW[0])
    assert posterior.model.n_rows == N_ROWS and len(posterior.leave_one_out()) == MANY
    assert (fitted.inclusion_probabilities_ > 0.9).all()
    pairs = posterior.interactions().query("probability > 0.5")
    assert pairs[["first", "second"]].to_numpy().tolist() == [["d", "e"]]
    # With a dozen parameters, 60 rows would leave an error of 0.09.
    assert rmse(fitted.predict(NEW[0]), mean) < 0.06
    assert mean.between(*posterior.predict_interval(NEW[0], noise=False).T).mean() > 0.9
    assert 0.9 < (NEW[1] + weak(NEW[0])).between(*fitted.predict_interval(NEW[0]).T).mean() < 0.99
    _, lower, upper = posterior.contrast({"b": 0}, {"b": 1})
    assert 0.1 < lower < 0.28 < upper < 0.5
    noise = posterior.diagnostics().convergence.loc["noise_sd"]
    assert noise["sd"] / noise["mean"] == pytest.approx((2 * MANY) ** -0.5, rel=0.25)
    assert "Chains on 60 of the 300 rows" in " ".join(str(posterior.summary()).split())
    with pytest.warns(UserWarning, match="compare uses only the 60 rows"):
        posterior.compare([[["a"]], [["a"], ["c"]]], n_draws=8)


@pytest.mark.parametrize("which", ["fitted", "rough"])
def test_every_selected_predictor_moves_predict_contrast_and_explain_alike(which, request):
    estimator, X = request.getfixturevalue(which), problem(n=MANY)[0]
    posterior, totals = (
        estimator.posterior_,
        estimator.posterior_.sensitivity().set_index("predictor"),
    )
    for name in posterior.select()["predictor"]:
        # With its partner held, since a pure interaction averages to nothing.
        held = {"d": {"e": 0.9}, "e": {"d": 0.9}}.get(name, {})
        settings = [held | {name: value} for value in (0.2, 0.7)]
        low, high = (X.assign(**each) for each in settings)
        change = (estimator.predict(high) - estimator.predict(low)).mean()
        shares = (posterior.explain(high) - posterior.explain(low)).mean()
        assert abs(change) > 0.05 and totals.loc[name, "total"] > 0
        assert posterior.contrast(*settings)["effect"] == pytest.approx(change)
        assert shares.sum() == pytest.approx(change)
        assert shares[[name, *held]].sum() == pytest.approx(change, rel=0.05)
        assert posterior.importance().set_index("predictor").loc[name, "lower"] > 0


@pytest.mark.parametrize("which", ["fitted", "rough"])
def test_each_draw_is_the_gaussian_process_that_its_states_name(which, request, x64):
    estimator = request.getfixturevalue(which)
    ensemble, X = estimator.posterior_._fit.ensemble, pd.concat([problem(n=MANY)[0], NEW[0][:4]])
    (sites, base), x = (
        (ensemble.stage.sites, ensemble.stage.base),
        estimator.posterior_._fit.encoder.transform(X).x,
    )
    sigma = np.full((len(X),) * 2, PLAIN.intercept_variance)
    for members, lambdas, rho, roughness in zip(*base[:4], strict=True):
        u = x[members] * lambdas[:, None]
        sigma += rho**2 * correlation(list(np.abs(u[:, :, None] - u[:, None])), KERNELS[roughness])
    means, variances = [], []
    for states in ensemble.stage.draws.states.reshape(-1, len(ensemble.candidates)):
        own = sigma.copy()
        for state, candidate in zip(states, ensemble.candidates, strict=True):
            shape, size = divmod(state - 1, len(PLAIN.rho_grid))
            root = PLAIN.rho_grid[size] * candidate.at(x) @ candidate.factors[shape]
            own += (state > 0) * root @ root.T
        solved = np.linalg.solve(
            own[:MANY, :MANY] + np.eye(MANY), np.c_[sites.response, own[:MANY, MANY:]]
        )
        unit = (2 * PLAIN.noise_scale + sites.response @ solved[:, 0]) / (ensemble.dof - 2)
        means.append(solved[:, 0] @ own[:MANY, MANY:])
        variances.append(
            unit * (1 + (own[MANY:, MANY:] - own[MANY:, :MANY] @ solved[:, 1:]).diagonal())
        )
    response, (mean, sd) = estimator._response, estimator.predict(NEW[0][:4], return_std=True)
    np.testing.assert_allclose(mean, response.in_units(np.mean(means, axis=0)), rtol=1e-6)
    expected = response.scale * np.sqrt(np.mean(variances, axis=0) + np.var(means, axis=0))
    np.testing.assert_allclose(sd, expected, rtol=1e-6)
    traced = jax.vmap(estimator.posterior_.as_function(return_std=True))(NEW[0][:4].to_numpy())
    np.testing.assert_allclose(traced, [mean, sd], rtol=1e-6)


def test_more_draws_reduce_the_error_of_predict_contrast_and_explain(fitted, monkeypatch):
    """The error is the spread over seeds of the draws, with the base and the candidates held."""
    snapshot, rows = fitted._snapshot, NEW[0][:20]
    none = jax.tree.map(lambda leaf: leaf[:, :0], snapshot.last_stage.draws)
    monkeypatch.setattr(stage, "_SWEEPS_PER_DRAW", 1)

    def answers(estimator):
        posterior = estimator.posterior_
        changes = [posterior.contrast({j: 0.2}, {j: 0.7})["effect"] for j in rows]
        return estimator.predict(rows), changes, posterior.explain(rows).to_numpy()

    def short_and_long(seed):
        copy = pickle.loads(pickle.dumps(fitted))
        emptied = dataclasses.replace(snapshot.last_stage, draws=none)
        copy._restore(
            snapshot._replace(run=dataclasses.replace(snapshot.run, seed=seed), last_stage=emptied)
        )
        return answers(copy), answers(copy.sample_more(120))

    short, long = zip(*map(short_and_long, range(6)), strict=True)
    for before, after in zip(zip(*short, strict=True), zip(*long, strict=True), strict=True):
        assert np.var(after, axis=0).mean() < np.var(before, axis=0).mean() / 4


def test_it_is_saved_whole_and_carried_on(rough, tmp_path):
    path, (X, y) = tmp_path / "fit.agp", problem(n=MANY, noise=0.1)
    rough.save(path)
    with mock.patch.object(newton.Surface, "solve", side_effect=AssertionError("it optimised")):
        for copy in (agp.load(path), pickle.loads(pickle.dumps(rough))):
            np.testing.assert_allclose(copy.predict(NEW[0]), rough.predict(NEW[0]), rtol=1e-9)
        assert agp.load(path).rank == "auto" and len(pickle.dumps(rough)) < 8 * MANY**2
        longer = copy.sample_more(4).predict(NEW[0])
    checkpointed = fit(X, y + fine(X), prior=ROUGH, n_draws=12, checkpoint=tmp_path / "run.agp")
    np.testing.assert_allclose(longer, checkpointed.predict(NEW[0]), rtol=1e-9)
    assert "last_stage/draws/states" in np.load(tmp_path / "run.agp")


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("draws/states", lambda a: a + 999, "must be a whole number from 0 to"),
        ("candidates/members", lambda a: a + 5, "must be a column or its level"),
        ("sites/noise", lambda a: a[1:], r"has \d+ rows"),
        ("base/lambdas", lambda a: a - 1, "must be at least 0"),
    ],
)
def test_a_damaged_last_stage_is_refused(fitted, tmp_path, name, change, message):
    fitted.save(path := tmp_path / "fit.agp")
    rewrite(path, f"last_stage/{name}.npy", as_array(change))
    with pytest.raises(ValueError, match=message):
        agp.load(path)


def test_a_loaded_fit_sizes_its_batch_by_the_rows_that_its_chains_have(
    fitted, monkeypatch, tmp_path
):
    fitted.save(tmp_path / "fit.agp")
    monkeypatch.setattr("agp_jax.fitting.settings.choose_batch_size", lambda n, *_: 960 // n)
    assert agp.load(tmp_path / "fit.agp").posterior_.model.likelihood.batch_size == 960 // N_ROWS


@pytest.mark.slow
def test_a_fast_card_takes_the_solve_on_all_rows_and_agrees(fitted, monkeypatch, tmp_path):
    assert [memory.solves_on_card(n, mock_card("8.0", 30)) for n in (10_000, 15_000)] == [1, 0]
    assert not memory.solves_on_card(3000, mock_card("7.5", 12))
    fitted.save(tmp_path / "fit.agp")
    expected = fitted.predict(NEW[0], return_std=True)
    monkeypatch.setattr(all_rows, "solves_on_card", lambda *_: True)
    monkeypatch.delattr(all_rows, "ExactSolver")
    found = agp.load(tmp_path / "fit.agp").predict(NEW[0], return_std=True)
    np.testing.assert_allclose(found, expected, atol=1e-7)


def test_a_fine_shape_that_only_all_rows_show_is_selected_and_predicted(rough):
    posterior = rough.posterior_
    assert set(posterior.select()["predictor"]) == {"a", "c", "e"}
    assert rmse(rough.predict(NEW[0]), truth(NEW[0]) + fine(NEW[0])) < 0.08  # 0.14 without it
    effect = posterior.effect("e", if_included=True)
    assert np.corrcoef(effect["effect"], fine(effect.reset_index()))[0, 1] > 0.9
    draws = posterior.sample(NEW[0][:5], 4000, noise=True)
    mean, sd = rough.predict(NEW[0][:5], return_std=True)
    np.testing.assert_allclose([draws.mean(axis=0), draws.std(axis=0)], [mean, sd], atol=0.01)
    share = posterior.sensitivity().set_index("predictor").loc["e"]
    expected = fine(NEW[0]).var() / (truth(NEW[0]) + fine(NEW[0])).var()
    assert (
        share["first_order_lower"] < expected * 1.2 and expected < 1.2 * share["first_order_upper"]
    )
    assert share["first_order_upper"] < 2 * expected


def test_near_copies_share_their_probability_and_in_the_base_are_labelled():
    X, y = problem(n=MANY, noise=0.1)
    X = X.assign(b=X["c"] + 1e-5 * X["b"], d=X["e"] + 1e-5 * X["d"])
    posterior = fit(X, y + fine(X), prior=ROUGH, n_draws=30).posterior_
    assert posterior.inclusion_probabilities[1:] == pytest.approx([0.5] * 4, abs=0.2)
    assert {("b", "c"), ("d", "e")} < {
        tuple(sorted(s)) for s in posterior.credible_sets()["predictors"]
    }
    table = posterior.inclusion()
    assert table.attrs["from_pilot"] == ("d", "e") and "'d', 'e' comes from a pilot fit" in repr(
        table
    )
    assert set(table["predictor"][table["mc_error"].isna()]) == {"d", "e"}
    assert "from a pilot fit" in " ".join(str(posterior.summary()).split())


@pytest.mark.slow
@pytest.mark.parametrize("effect", [1.2, 30.0])
def test_a_rare_level_is_an_effect_and_a_wrong_value_is_an_outlier(effect):
    X, y = problem(n=MANY)
    X["b"] = np.where(np.arange(MANY) % 75 == 3, "diver", np.resize(["clerk", "nurse"], MANY))
    y += effect * (X["b"] == "diver") + 4 * (np.arange(MANY) == 100)
    with pytest.warns(agp.DataWarning, match="in row 100\\."):
        fitted = fit(X, y, prior=dataclasses.replace(PLAIN, wild_rate=1e-3))
    _, lower, upper = fitted.posterior_.contrast({"b": "clerk"}, {"b": "diver"})
    assert effect - 0.5 < lower < effect < upper < effect + 0.5
    _, lower, upper = fitted.posterior_.contrast({"b": "clerk"}, {"b": "nurse"})
    assert upper - lower > 3 * 0.2 * (4 / MANY) ** 0.5  # standard errors, and not a firm 0


@pytest.mark.slow
@pytest.mark.parametrize("is_exact", [True, False])
def test_covariates_groups_and_weights_together(is_exact, monkeypatch):
    if not is_exact:
        monkeypatch.setattr(strategy, "_MOST_SOLVED_ROWS", 100)
        monkeypatch.setattr(strategy, "_RANK_BEYOND", 48)
    rng, (X, _) = np.random.default_rng(0), problem(n=MANY)
    X = X.assign(age=rng.normal(size=MANY), clinic=(np.arange(MANY) // 5).astype(str))
    weights, clinics = rng.choice([0.25, 1.0], MANY), 0.5 * rng.normal(size=MANY // 5).repeat(5)
    mean = truth(X) + 0.5 * X["b"] + 0.3 * X["age"] + clinics
    options = {"sampler": "default", "covariates": ["age"], "random_intercepts": ["clinic"]}
    estimator = regressor(transform=None, n_draws=8, **options)
    estimator.fit(X, mean + 0.15 * rng.normal(size=MANY) / weights**0.5, weights)
    posterior = estimator.posterior_
    assert set(posterior.select()["predictor"]) == {"a", "b", "c"}
    assert mean.between(*posterior.predict_interval(X, noise=False).T).mean() > 0.9
    assert rmse(estimator.predict(X), mean) < 0.12
    np.testing.assert_allclose(posterior.explain(X).sum(axis=1), estimator.predict(X), atol=1e-5)
    ((_, _, lower, upper),) = posterior.adjustments().to_numpy()
    assert 0.25 < lower < 0.3 < upper < 0.35
    sd = posterior.diagnostics().convergence.loc["intercept_sd_1"]
    assert abs(sd["mean"] - 0.5) < 3 * sd["sd"] < 0.25
    assert ("of rank 48" in " ".join(str(posterior.summary()).split())) != is_exact


@pytest.mark.slow
def test_labels_outside_the_subset_sharpen_the_boundary():
    (X, y), (new, labels) = labelled_problem(n=MANY), labelled_problem(seed=1, n=1000)
    fitted = classifier(sampler="default", n_draws=8).fit(X, y)
    places = fitted.posterior_._fit.subset.places
    assert y.iloc[places].value_counts().tolist() == [30, 30]
    alone = classifier().fit(X.iloc[places], y.iloc[places])
    errors = [rmse(e.predict_proba(new)[:, 1], labels == "sick") for e in (fitted, alone)]
    assert errors[0] < 0.8 * errors[1]


@pytest.mark.slow
@pytest.mark.parametrize("outcome", ["censored", "survival", "ordinal", "count"])
def test_every_outcome_selects_from_all_rows_and_fits_its_form(outcome, tmp_path):
    rng, (X, _) = np.random.default_rng(0), problem(n=600)
    f = np.sin(2 * np.pi * X["a"]) + X["b"]
    z = f + 0.6 * rng.normal(size=len(X))
    kind, data, options = {
        "censored": (agp.AGPRegressor, [z.clip(upper=1)], {"censored": 1 * (z > 1)}),
        "survival": (agp.AGPSurvival, [np.exp(z.clip(upper=1)), z < 1], {}),
        "ordinal": (agp.AGPOrdinalClassifier, [np.digitize(z, [-1, 0, 1.7])], {}),
        "count": (agp.AGPCountRegressor, [rng.poisson(np.exp(f + 0.5))], {}),
    }[outcome]
    settings = {"prior": PLAIN, "n_chains": 2, "n_warmup": 20, "n_draws": 8, "progress": False}
    estimator = kind(**settings).fit(X, *data, **options)
    posterior = estimator.posterior_
    assert set(posterior.select()["predictor"]) == {"a", "b"} and not posterior._cautions()
    _, lower, upper = posterior.contrast({"b": 0}, {"b": 1})
    assert lower < (1 / 0.6 if outcome == "ordinal" else 1) < upper
    if outcome in ("censored", "survival"):
        sd = posterior.diagnostics().convergence.loc["noise_sd"]
        assert abs(sd["mean"] - 0.6) < 3 * sd["sd"] < 0.1
    estimator.report(tmp_path / "report.html")
    estimator.save(tmp_path / "fit.agp")
    np.testing.assert_allclose(agp.load(tmp_path / "fit.agp").predict(X), estimator.predict(X))
