"""Fits that the release of format 3 saved give the answers that they gave."""

import json

import numpy as np
import pytest

import agp_jax as agp
from tests.fixtures.make_format_3 import answers, new_rows
from tests.storage.test_format_2 import FOLDER, assert_scores_as_it_did, tiered

EXPECTED = json.loads((FOLDER / "format-3-answers.json").read_text())


@pytest.mark.brief
@pytest.mark.parametrize("name", tiered([name for name in EXPECTED if name != "tall"]))
def test_the_answers_are_the_same_after_saving_again(name, tmp_path):
    agp.load(FOLDER / f"format-3-{name}.agp").save(tmp_path / "again.agp")
    found = answers(agp.load(tmp_path / "again.agp"), new_rows(name))
    for answer, expected in EXPECTED[name].items():
        np.testing.assert_allclose(found[answer], expected, 1e-5, 1e-7, err_msg=answer)


@pytest.mark.slow
@pytest.mark.parametrize("name", EXPECTED)
def test_the_saved_chains_score_as_they_did(name, x64):
    assert_scores_as_it_did(agp.load(FOLDER / f"format-3-{name}.agp").posterior_)


@pytest.mark.brief
@pytest.mark.slow
def test_a_fit_to_a_subset_opens_whole_and_gets_the_last_stage(tmp_path):
    loaded, expected = agp.load(FOLDER / "format-3-tall.agp"), EXPECTED["tall"]
    found = answers(loaded, new_rows("tall"))
    np.testing.assert_allclose(found["noise_variance"], expected["noise_variance"], 1e-12)
    # The truth is sin(dose) + gene0 / 2 + age / 50, with noise of sd 0.3.
    assert found["contrast"][1] < np.sin(2) - np.sin(0.5) < found["contrast"][2]
    np.testing.assert_allclose(found["explain"], expected["explain"], atol=0.1)
    loaded.save(tmp_path / "again.agp")
    assert "last_stage/draws/states" in np.load(tmp_path / "again.agp")
    again = answers(agp.load(tmp_path / "again.agp"), new_rows("tall"))
    np.testing.assert_allclose(again["explain"], found["explain"], atol=1e-9)
    longer = loaded.set_params(progress=False).sample_more(2).posterior_
    assert longer.run.n_kept == 14 and longer.model.n_rows == 511


def test_rows_that_were_left_out_are_counted():
    assert "45 of 50 rows" in str(agp.load(FOLDER / "format-3-log.agp").posterior_.summary())
