"""The rows that are worked on where all would take too long."""

import numpy as np
import pandas as pd

from agp_jax.tables import fit_encoder
from agp_jax.tables.subset import choose_rows

ROWS = np.arange(1000)
X = pd.DataFrame({"a": np.random.default_rng(0).random(1000)})


def chosen(size, X, strata=0 * ROWS, **options):
    rows = choose_rows(size, *fit_encoder(X, robust=False, **options), strata)
    assert len(set(rows)) == size
    return X.iloc[rows]


def test_it_has_rare_classes_and_several_rows_of_each_group():
    rare = (ROWS % 100 == 0).astype(int)
    assert rare[chosen(50, X, rare).index].sum() == 10
    grouped = chosen(48, X.assign(g=(ROWS // 10).astype(str)), random_intercepts=["g"])
    assert grouped["g"].value_counts().tolist() == [4] * 12


def test_it_has_rare_levels_and_exposures_of_predictors_and_covariates():
    rare = X.assign(
        job=np.where(ROWS % 200 == 1, "diver", "clerk"),
        dose=np.where(ROWS % 50 == 2, ROWS, 0),
        site=np.where(ROWS % 400 == 3, "far", "near"),
    )
    some = chosen(60, rare, covariates=["site"])
    assert (some["job"] == "diver").sum() == 5 and (some["site"] == "far").sum() == 3
    assert 8 <= (some["dose"] > 0).sum() <= 11


def test_very_many_rarities_leave_half_of_the_rows_to_the_rest():
    markers = pd.DataFrame(np.eye(1000)[:, :300])
    assert 40 <= (chosen(80, markers).sum(axis=1) > 0).sum() <= 60
