"""Fits that the release of format 1 saved give the answers that they gave."""

import json

import numpy as np
import pandas as pd
import pytest

import agp_jax as agp
from tests.estimator.support import ROOT
from tests.fixtures.make_format_1_defaults import answers

FOLDER = ROOT / "tests" / "fixtures"
EXPECTED = json.loads((FOLDER / "format-1-answers.json").read_text())
NEW = pd.read_csv(FOLDER / "format-1-rows.csv")


@pytest.mark.parametrize("name", EXPECTED)
def test_the_answers_are_the_same_and_survive_saving_again(name, tmp_path):
    loaded = agp.load(FOLDER / f"format-1-{name}.agp")
    loaded.save(tmp_path / "again.agp")
    for estimator in (loaded, agp.load(tmp_path / "again.agp")):
        found = answers(estimator, NEW)
        for answer, expected in EXPECTED[name].items():
            np.testing.assert_allclose(found[answer], expected, 1e-6, 1e-8, err_msg=answer)


def test_more_draws_are_of_the_model_that_was_fitted():
    loaded = agp.load(FOLDER / "format-1-regressor.agp").set_params(progress=False)
    before, prior = loaded.posterior_.run.draws, loaded.prior
    after = loaded.sample_more(20).posterior_.run.draws
    np.testing.assert_array_equal(after.log_likelihood[:, :12], before.log_likelihood)
    assert after.log_likelihood.shape == (2, 32)
    assert loaded.prior == prior
