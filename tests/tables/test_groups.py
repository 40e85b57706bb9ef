import numpy as np
import pandas as pd
import pytest

from agp_jax.tables import DataWarning, fit_encoder

ROWS = np.arange(120)


@pytest.mark.parametrize(
    ("name", "values", "hinted"),
    [
        ("patient_id", ROWS // 4, True),
        ("Subject", ROWS % 6, True),
        ("mouse", [f"m{row // 3}" for row in ROWS], True),
        ("patient_id", ROWS, False),
        ("acid", ROWS // 4, False),
        ("site", [f"s{row % 4}" for row in ROWS], False),
    ],
)
def test_a_repeated_identifier_gets_a_hint(name, values, hinted):
    table = pd.DataFrame({"x": np.sin(ROWS), name: values})
    assert ("random_intercepts" in " ".join(fit_encoder(table, robust=True)[0].notes)) == hinted
    if hinted:
        notes = fit_encoder(table, robust=True, random_intercepts=name)[0].notes
        assert notes == (f"Given random intercepts: {name!r}.",)


def test_new_and_missing_labels_are_subjects_of_their_own():
    table = pd.DataFrame({"x": range(5), "who": ["a", None, "a", "b", None]})
    with pytest.warns(DataWarning, match="a level by itself"):
        encoder, design = fit_encoder(table, robust=True, random_intercepts="who")
    assert design.groups.tolist() == [[1, 3, 1, 2, 4]]
    assert encoder.selectable.tolist() == [True, False]
    codes = encoder.transform(table.assign(who=["b", "c", "c", None, None])).groups[0]
    assert codes[0] == 2 and codes[1] == codes[2] and (codes[1:] < 0).all()
    assert len(set(codes)) == 4
