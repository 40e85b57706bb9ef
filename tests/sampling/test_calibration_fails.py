"""Simulation-based calibration sees a sampler that is wrong."""

import importlib

import pytest

from agp_jax.steps.local import local_moves
from benchmarks import calibration


@pytest.mark.slow
def test_calibration_fails_when_the_hastings_ratio_of_a_birth_is_left_out(monkeypatch):
    births = importlib.import_module("agp_jax.steps.birth_death")
    monkeypatch.setattr(births, "_log_death_odds", lambda *_: 0.0)

    def broken(key, state, model):  # a function of our own keeps it out of the program cache
        return local_moves(60, model)(key, state, model)

    assert calibration.calibrate(40, 4, step=broken)["p_values"]["components"] < 1e-6
