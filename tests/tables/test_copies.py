"""Which repeated rows are copies, and which may be real."""

import numpy as np
import pandas as pd
import pytest

from agp_jax.tables import fit_encoder
from agp_jax.tables.copies import Repeats
from benchmarks import audit


def copies(X, y, rows=slice(None), rule="auto"):
    design, y = fit_encoder(np.asarray(X, float)[rows], robust=False)[1], np.asarray(y, float)[rows]
    return np.flatnonzero(Repeats(design, y).originals(rule) != np.arange(len(y))).tolist()


@pytest.mark.parametrize("ties", audit.TIED)
def test_no_honest_table_loses_a_row(ties):
    for n in (24, 60, 400):
        for seed in range(8):
            assert copies(*audit.draw_tied(ties, n, seed)[1:3]) == []


@pytest.mark.parametrize("ties", audit.TIED)
def test_a_table_that_a_join_doubled_is_halved_with_its_honest_ties_left_in(ties):
    _, X, y, _ = audit.draw_tied(ties, 400, seed=2)
    doubled = pd.concat([X.assign(y=1.0 * y)] * 2, ignore_index=True)
    left = doubled.drop(index=copies(X, y, np.r_[:400, :400]))
    pd.testing.assert_series_equal(left.value_counts() * 2, doubled.value_counts(), check_like=True)


@pytest.mark.parametrize(
    ("is_design", "response", "joined", "expected"),
    [
        (True, "exact", 0, 0),
        (True, "exact", 9, 9),
        (True, "rounded", 0, 0),
        (True, "labels", 0, 0),
        (True, "sure labels", 0, 0),
        (False, "labels", 30, 30),
        (False, "rounded", 9, 9),
        (False, "exact", 1, 1),
    ],
)
def test_replicates_and_ties_by_chance_stay(is_design, response, joined, expected):
    rng = np.random.default_rng(0)
    x = np.indices((3, 4, 5))[:2].reshape(2, -1) / 3 if is_design else rng.random((2, 60))
    y = 5 * x[0] + rng.normal(size=60)
    y = {"exact": y, "rounded": y.round(), "labels": y > 2, "sure labels": x[0] > 0.5}[response]
    assert copies(x.T, y, np.r_[:60, :joined]) == list(range(60, 60 + expected))


@pytest.mark.parametrize("seed", range(10))
def test_honest_ties_that_stay_within_their_cells_are_kept(seed):
    rng = np.random.default_rng(seed)
    pairs, arms, doses = np.arange(60) // 2, np.arange(60) % 2, np.arange(120) // 10
    tables = {
        "precise duplicates": (pairs, (3.3 * pairs + 0.1 * rng.normal(size=60)).round(1)),
        "logs of counts far apart": (arms, np.log1p(rng.poisson(2 + 60 * arms))),
        "a heap in one arm": (arms, arms * rng.normal(size=60)),
        "doses that separate labels": (2.0**doses, doses > 5),
    }
    for name, (x, y) in tables.items():
        assert copies(x[:, None], y) == [], name


def test_heaps_are_thinned_as_the_copies_around_them_are():
    _, X, y, _ = audit.draw_tied("zeros", 400, seed=0)
    rows = np.r_[:400, :200]
    left = np.delete(y[rows], copies(X, y, rows))
    assert len(left) == pytest.approx(400, abs=10) and left.mean() == pytest.approx(
        y.mean(), rel=0.05
    )


def test_keep_and_drop_ask_for_no_evidence():
    X, y = np.arange(4)[:, None], np.arange(4)
    assert copies(X, y, [0, 1, 0, 2, 1], "drop") == [2, 4]
    assert copies(X, y, np.tile(range(4), 50), "keep") == []
