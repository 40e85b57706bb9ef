"""Effects that the data cannot show, columns of few values, and reference levels."""

import warnings

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import agp_jax as agp
from agp_jax.tables import fit_encoder
from tests.estimator.support import N_ROWS, problem, regressor
from tests.posterior.support import Case

X = problem()[0]
RNG = np.random.default_rng(1)
NOISE, TOWNS = 0.3 * RNG.normal(size=N_ROWS), np.arange(N_ROWS) % 3
BY_TOWN = X.assign(a=np.take([0, 0.4, 1], TOWNS), e=np.take([*"ABC"], TOWNS))
NOTHING, ONLY_A = [[([], 0)] * 8] * 2, [[([(4, 0, {0: 0})], 0)] * 8] * 2


def posterior_of(table, y, draws=NOTHING, **roles):
    return Case(table, y, **roles).posterior(draws)


@pytest.mark.slow
@pytest.mark.brief
def test_an_exposure_that_a_covariate_fixes_is_named_and_has_no_narrow_interval():
    with pytest.warns(agp.DataWarning, match="'a' cannot be told apart from the covariate 'e'"):
        posterior = regressor(covariates="e").fit(BY_TOWN, 3 * BY_TOWN["a"] + NOISE).posterior_
    _, lower, upper = posterior.contrast({"a": 0}, {"a": 1})
    assert lower < 0 and upper > 3
    _, lower, upper = posterior.contrast({"b": 0}, {"b": 1})
    assert upper - lower < 1


@pytest.mark.slow
@pytest.mark.brief
def test_an_exposure_that_a_covariate_nearly_fixes_has_the_interval_of_a_regression():
    table = BY_TOWN.assign(a=BY_TOWN["a"] + 0.1 * RNG.normal(size=N_ROWS))
    with warnings.catch_warnings(action="error", category=agp.DataWarning):
        posterior = regressor(covariates="e").fit(table, 3 * TOWNS + NOISE).posterior_
    _, lower, upper = posterior.contrast({"a": 0}, {"a": 1})
    error = 0.3 / (table["a"] - table["a"].groupby(TOWNS).transform("mean")).std() / N_ROWS**0.5
    assert 0.7 < (upper - lower) / (4 * error) < 2


def test_a_trait_of_the_subject_has_the_interval_of_so_many_subjects():
    who = np.arange(N_ROWS) % 12
    table, shifts = X.assign(a=np.linspace(0, 1, 12)[who], who=who), 2 * RNG.normal(size=12)
    posterior = regressor(random_intercepts="who").fit(table, shifts[who] + NOISE).posterior_
    _, lower, upper = posterior.contrast({"a": 0}, {"a": 1})
    error = shifts.std() / table["a"].std() / 12**0.5
    assert 0.7 < (upper - lower) / (4 * error) < 2
    assert "Each level of 'who' has one value of 'a'." in str(posterior.summary())


@pytest.mark.parametrize(
    ("changes", "covariates", "words"),
    [
        ({"d": 12 * X["c"]}, "cd", "'d' cannot be told apart from the covariate 'c',"),
        ({"d": X["b"] - X["c"]}, "abcd", "'d' cannot be told apart from the covariates 'b', 'c',"),
        ({"a": BY_TOWN["a"], "e": BY_TOWN["e"]}, "ae", "'a' cannot be told apart from the cov"),
        ({"a": np.where(TOWNS, "north", "south"), "e": BY_TOWN["e"]}, "ce", "'a' cannot be told"),
        ({"d": X["c"] + 0.2 * NOISE, "e": BY_TOWN["e"]}, "cde", None),
    ],
)
def test_columns_that_repeat_covariates_are_named(changes, covariates, words):
    fit = posterior_of(X.assign(**changes), NOISE, covariates=list(covariates))._fit
    said = agp.posterior.checks.cautions._confounded(fit)
    assert (said == []) if words is None else (words in said[0] and said[0].count("apart") == 1)


@pytest.mark.parametrize("values", [(0, 1), (0.1, 0.7), ("no", "yes")])
def test_a_rare_exposure_is_compared_between_its_two_values(values):
    exposed = np.arange(N_ROWS) < 12
    posterior = posterior_of(X.assign(a=np.take(values, exposed)), 3 * exposed + NOISE, ONLY_A)
    singles, curve = posterior.single_effects(["a"]), posterior.effect("a")
    assert singles["effect"].between(2.7, 3.3).all() and (singles["lower"] > 2).all()
    assert singles.attrs["compared"] == {"a": values} and f"from {values[0]} to" in repr(singles)
    assert tuple(curve.index) == values
    assert np.diff(curve["effect"]) == pytest.approx(singles["effect"][0])
    with pytest.raises(ValueError, match="would stay at the median"):
        posterior.overall_effect(["a"], [0.25, 0.75])


def test_where_one_value_fills_the_quartiles_it_is_compared_with_the_rest():
    doses = np.r_[np.zeros(N_ROWS - 11), np.arange(1, 12)]
    singles = posterior_of(X.assign(a=doses), doses / 2 + NOISE, ONLY_A).single_effects(["a"])
    assert singles.attrs["compared"] == {"a": (0, 6)}
    assert singles["effect"].between(2.6, 3.4).all()


def test_a_column_of_a_few_values_is_drawn_as_points_with_bars():
    posterior = posterior_of(BY_TOWN.assign(e=X["e"]), 3 * BY_TOWN["a"] + NOISE, ONLY_A)
    ax = posterior.plot.effect("a", ax=Figure().subplots())
    assert ax.lines[0].get_linestyle() == "None" and len(ax.collections[0].get_segments()) == 3
    assert ax.lines[0].get_xdata().tolist() == ax.get_xticks().tolist() == [0, 0.4, 1]
    assert len(posterior.plot.effect("a", "b", ax=Figure().subplots()).get_legend().texts) == 3
    assert [len(posterior.effect(*key, size=size)) for key, size in (("a", 9), ("b", None))] == [
        9,
        50,
    ]


SMOKING = ["", *np.resize(["never", "former", "current"], N_ROWS - 1)]


@pytest.mark.parametrize(
    ("column", "reference", "expected"),
    [
        (SMOKING, None, "current"),
        (pd.Categorical([*SMOKING[1:], None], ["former", "never", "current"]), None, "former"),
        (SMOKING, {"e": "never"}, "never"),
    ],
)
@pytest.mark.slow
@pytest.mark.brief
def test_levels_are_compared_with_a_real_reference(column, reference, expected, tmp_path):
    table = X.assign(e=column)
    y = 2 * (table["e"] == "current") + NOISE
    regressor(covariates="e", reference=reference).fit(table, y).save(tmp_path / "fit.agp")
    loaded = agp.load(tmp_path / "fit.agp")
    found = loaded.posterior_.adjustments().set_index("covariate")
    for level in {"never", "former", "current"} - {expected}:
        effect, lower, upper = found.loc[f"e: {level} against {expected}"]
        truth = 2 * (level == "current") - 2 * (expected == "current")
        assert effect == pytest.approx(truth, abs=0.3) and upper - lower < 0.6
    assert reference is None or loaded.reference == reference


@pytest.mark.parametrize(
    ("reference", "message"),
    [
        ({"e": "Never"}, "no level of 'e'. Its levels are"),
        ({"a": 1}, "not a column of two or more"),
        ({"f": "never"}, "no column 'f'"),
        ("never", "must map columns to levels"),
    ],
)
def test_a_wrong_reference_is_refused(reference, message):
    with pytest.raises(ValueError, match=message):
        fit_encoder(X.assign(e=SMOKING), robust=False, covariates="e", reference=reference)
