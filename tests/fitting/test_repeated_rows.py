"""What a fit does with repeated rows, and what it says of any that it leaves out."""

import warnings

import numpy as np
import pytest

import agp_jax as agp
from agp_jax.posterior.report import report_html
from benchmarks import audit
from tests.estimator.support import N_ROWS, assert_same_draws, problem, regressor

X, Y = problem()


def first_line(estimator):
    return str(estimator.posterior_.summary()).splitlines()[1].strip()


def test_copies_are_left_out_and_counted_first(fitted, tmp_path):
    twice = np.tile(np.arange(N_ROWS), 2)
    with pytest.warns(agp.DataWarning, match="Left out 60 repeated rows"):
        found = regressor().fit(X.iloc[twice], Y.iloc[twice])
    assert_same_draws(found, fitted)
    found.save(tmp_path / "fit.agp")
    assert first_line(agp.load(tmp_path / "fit.agp")).startswith("60 of 120 rows, ")
    assert first_line(fitted).startswith("60 rows, ")
    assert "60 of 120 rows." in report_html(found.posterior_).split("</p>")[0]


def test_honest_ties_stay_with_a_note_and_no_warning():
    _, design, y, _ = audit.draw_tied("rounding", N_ROWS, seed=0)
    with warnings.catch_warnings(action="error", category=agp.DataWarning):
        found = regressor().fit(design, y)
    assert first_line(found).startswith("60 rows, ")
    assert "real observations can tie" in " ".join(str(found.posterior_.summary()).split())


def test_keep_and_drop_are_obeyed_and_saved(tmp_path):
    rows = np.r_[:50, :10]
    for rule, used in (("keep", "60 rows"), ("drop", "50 of 60 rows")):
        regressor(repeated_rows=rule).fit(X.iloc[rows], Y.iloc[rows]).save(tmp_path / "fit.agp")
        loaded = agp.load(tmp_path / "fit.agp")
        assert loaded.repeated_rows == rule and first_line(loaded).startswith(used)


def test_an_unknown_rule_is_refused(no_sampling):
    with pytest.raises(ValueError, match="repeated_rows must be 'auto', 'keep' or 'drop'"):
        regressor(repeated_rows=True).fit(X, Y)
