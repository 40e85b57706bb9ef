"""The switches of the suite that measures each heuristic."""

import numpy as np
import pytest

from agp_jax.estimator import regressor
from agp_jax.fitting import settings
from benchmarks import ablations
from benchmarks.heuristics import HEURISTICS, switched_off, watched


def test_a_heuristic_is_seen_only_where_it_acts_and_is_off_only_in_the_block():
    def allowed(high):
        return regressor.allowed_transforms("auto", np.linspace(1, high, 50), True)

    with watched() as acted:
        assert "log" in allowed(10) and not acted
        assert allowed(1.1) == [None] and acted == {"its least range"}
    with switched_off("its least range"), switched_off("nothing, but another seed"):
        assert "log" in allowed(1.1) and settings._seed(1) != 1
    assert allowed(1.1) == [None] and settings._seed(1) == 1


def test_the_table_sets_each_fit_beside_the_same_fit_without():
    def record(error, wrong):
        without = {"error": error, "wrong": wrong, "cpu_seconds": 1.0}
        usual = {"error": 2.0, "wrong": 1, "cpu_seconds": 4.0}
        return {"kind": "ablated_table", "with": usual, "without": {"restarts": without}}

    name, fits, mean, worst, wrong, *_, time = ablations._row(
        "restarts", [record(2, 1), record(8, 3)]
    )
    assert name in HEURISTICS and (fits, wrong) == (2, "2 → 4")
    assert (mean, worst, time) == pytest.approx((2, 4, 0.25))
