"""Fits that the release of format 2 saved give the answers that they gave."""

import json

import numpy as np
import pandas as pd
import pytest

import agp_jax as agp
from agp_jax.model import log_likelihood, log_prior
from agp_jax.sampling.run import take
from tests.compiling import jit
from tests.estimator.support import ROOT
from tests.fixtures.make_format_2 import answers

FOLDER = ROOT / "tests" / "fixtures"
EXPECTED = json.loads((FOLDER / "format-2-answers.json").read_text())
NEW = pd.read_csv(FOLDER / "format-2-rows.csv")


def tiered(names):
    """Each outcome compiles programs of its own, so the first tier has just one."""
    return [pytest.param(n, marks=() if n == "survival" else pytest.mark.slow) for n in names]


@pytest.mark.brief
@pytest.mark.parametrize("name", tiered(EXPECTED))
def test_the_answers_are_the_same_after_saving_again(name, tmp_path):
    agp.load(FOLDER / f"format-2-{name}.agp").save(tmp_path / "again.agp")
    found = answers(agp.load(tmp_path / "again.agp"), NEW)
    for answer, expected in EXPECTED[name].items():
        if name in ("log", "survival") and answer == "mean_and_sd":
            # Means on a log scale were mended. Each is within the interval that it had.
            lower, upper = np.transpose(EXPECTED[name]["interval"])
            assert ((lower < found[answer][0]) & (found[answer][0] < upper)).all()
            continue
        if name == "log" and answer == "leave_one_out":
            found[answer], expected = (
                np.delete(each, 1, axis=1) for each in (found[answer], expected)
            )
        np.testing.assert_allclose(found[answer], expected, 1e-5, 1e-7, err_msg=answer)


@pytest.mark.parametrize("name", EXPECTED)
@pytest.mark.slow
def test_the_saved_chains_score_as_they_did(name, x64):
    assert_scores_as_it_did(agp.load(FOLDER / f"format-2-{name}.agp").posterior_)


def assert_scores_as_it_did(posterior):
    """So more draws are of the model that was fitted."""
    state = take(posterior.run.states, 0)
    found = [jit(f)(state, posterior.model) for f in (log_likelihood, log_prior)]
    draws = posterior.run.draws
    np.testing.assert_allclose(found, [draws.log_likelihood[0, -1], draws.log_prior[0, -1]], 1e-7)
