"""Wild rows, uneven noise and leaked columns."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from agp_jax.model import LowRankLikelihood
from tests.posterior.support import FIRST, RICH, ROUGH_FIRST, ROUGH_SECOND, Case, More

LINE = ([(4, 0, {0: 0})], 0)


@pytest.fixture(scope="module")
def rich(case):
    return Case(case.X, case.y, RICH, covariates="age", weights=case.weights)


def test_outliers_go_by_the_users_labels(rich):
    draws = [[ROUGH_FIRST, ROUGH_FIRST, ROUGH_SECOND]]
    posterior = rich.posterior(draws, rows=pd.Index(range(2, 42), name="line"))
    row = rich.encoder.transform(rich.X.iloc[[3]])
    means = [rich.direct(draw, row)[0][0] for draw in draws[0]]
    (found,) = posterior.outliers().to_numpy()
    expected = rich.response.in_units(np.mean(means))
    np.testing.assert_allclose(found, [5, 1, rich.y[3], expected], rtol=1e-4)
    assert posterior.outliers(0.1)["row"].tolist() == [5, 9]
    (caution,) = posterior._cautions()
    assert "in line 5." in caution and caution in " ".join(str(posterior.summary()).split())
    labelled = rich.posterior([[ROUGH_SECOND]], rows=pd.Index([f"s{i}" for i in range(40)]))
    assert "rows 's3', 's7'." in labelled._cautions()[0]
    with pytest.raises(ValueError, match="threshold"):
        posterior.outliers(1)


def test_a_clean_fit_has_no_caution(posterior):
    assert posterior._cautions() == []
    assert list(posterior.outliers()) == ["row", "probability", "observed", "expected"]
    assert posterior.outliers().empty


def test_intervals_count_wild_rows_and_the_sd_does_not(rich):
    draw = (*FIRST, More(wild={3: 1, 7: 1, 8: 1}))
    posterior, new = rich.posterior([[draw]]), rich.X.iloc[:1]
    (mean,), ((variance,),), factor = rich.direct(draw, rich.encoder.transform(new))
    ordinary = stats.t(rich.dof, mean, np.sqrt(factor * (variance + 1)))
    sd = posterior.predict(new, return_std=True)[1][0]
    assert sd == pytest.approx(rich.response.scale * ordinary.std())
    added = 99 * posterior.run.draws.noise_variance.item()
    wild, chance = stats.t(rich.dof, mean, np.sqrt(ordinary.var() + added)), 3 / (40 + 20)
    lower = (posterior.predict_interval(new)[0, 0] - rich.response.center) / rich.response.scale
    assert (1 - chance) * ordinary.cdf(lower) + chance * wild.cdf(lower) == pytest.approx(0.025)


def test_a_wild_row_does_not_change_what_low_rank_leaves_out(case):
    options = {"likelihood": LowRankLikelihood(rank=5)}
    low = Case(case.X, case.y, RICH, covariates="age", weights=case.weights, options=options)
    notes = [
        [note for note in low.posterior([[draw]]).diagnostics().notes if "low-rank" in note]
        for draw in (FIRST, (*FIRST, More(wild={3: 4})))
    ]
    assert notes[0] and notes[0] == notes[1]


@pytest.mark.parametrize("growth", [0, 2, -2])
def test_noise_that_follows_the_fit_is_noted(growth):
    rng = np.random.default_rng(0)
    X = rng.uniform(size=(200, 4))
    y = 20 * X[:, 0] + np.exp(growth * X[:, 0]) * rng.normal(size=200)
    notes = " ".join(Case(X, y).posterior([[LINE]]).diagnostics().notes)
    assert ("The noise varies" in notes) == bool(growth)
    assert ("where it is high as" in notes) == (growth > 0)


def test_noise_that_is_largest_in_the_middle_is_told_so():
    rng = np.random.default_rng(0)
    X = rng.uniform(size=(200, 4))
    y = 3 * X[:, 0] + rng.normal(size=200) * np.exp(-6 * abs(X[:, 1] - 0.5))
    notes = " ".join(Case(X, y).posterior([[LINE]]).diagnostics().notes)
    ratio = re.search(r"'x1': errors are ([\d.]+) times as large where it is in the middle", notes)
    assert float(ratio[1]) > 2


@pytest.mark.parametrize(
    ("column", "leaks"),
    [
        (lambda y, noise: 3 * y + 0.05 * noise, True),
        (lambda y, noise: np.exp(-3 * y), True),
        (lambda y, noise: y + 0.4 * noise, False),
        (lambda y, noise: 1.0 * (noise > 1.5), False),
    ],
)
def test_a_leaked_column_is_named(column, leaks):
    rng = np.random.default_rng(0)
    X, y = rng.uniform(size=(200, 4)), np.sort(rng.normal(size=200))
    X[:, 0] = column(y, rng.normal(size=200))
    cautions = Case(X, y).posterior([[LINE]])._cautions()
    assert sum("'x0' alone predicts" in each for each in cautions) == leaks
