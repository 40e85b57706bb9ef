"""The dense linear term's odds follow how many predictors there are in effect."""

import numpy as np

from agp_jax.model import Prior, build_model


def log_odds(X, **changes):
    off = build_model(X, X[:, 0], Prior(**changes)).term("linear").log_grid[0]
    return float(np.log(-np.expm1(off)) - off)


def test_near_copies_count_as_their_directions_where_the_rows_can_tell():
    rng = np.random.default_rng(0)
    independent = rng.random((120, 100))
    spectrum = np.repeat(independent[:, :5], 20, axis=1) + 0.01 * independent
    assert np.isclose(log_odds(spectrum), 8 * np.log(5 / 100))
    for X, by_rank in ((independent, True), (spectrum[:40], True), (spectrum, False)):
        assert np.isclose(log_odds(X, linear_by_rank=by_rank), 0)
