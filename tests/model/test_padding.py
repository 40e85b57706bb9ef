"""Padding changes no score, and nearby shapes share their padded one."""

import jax
import numpy as np
import pytest

from agp_jax.model import (
    DenseLikelihood,
    LowRankLikelihood,
    build_model,
    initial_state,
    log_likelihood,
)
from agp_jax.model.padding import padded, predictor_bucket, row_bucket, state_for
from agp_jax.runtime.programs import compiled
from benchmarks import kernels


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("likelihood", [DenseLikelihood(), LowRankLikelihood(rank=9)], ids=type)
def test_padded_and_unpadded_scores_agree(likelihood, binary):
    rng = np.random.default_rng(0)
    X, y, levels = rng.random((50, 30)) ** 2, rng.normal(size=50), np.eye(30)[2] * 3
    X[:, 2] = np.arange(50) % 3
    options = {"covariates": rng.normal(size=(50, 2)), "observation_weights": 1 + rng.random(50)}
    model = build_model(
        X,
        np.sign(y) if binary else y,
        likelihood=likelihood,
        binary=binary,
        levels=levels,
        **options,
    )
    state = jax.tree.map(np.array, initial_state(model, [[0, 2], [1, 3, 4, 29]]))
    state.structure.linear_index[...], state.extras.nonlinear_index[...] = 3, 4
    state.extras.roughness[1], state.extras.warps[:4], state.extras.wild[7] = 2, 1, not binary
    padded_model, score = padded(model), compiled(log_likelihood)
    assert (padded_model.n_rows, padded_model.n_predictors) == (63, 64)
    np.testing.assert_allclose(
        score(state_for(padded_model, state), padded_model), score(state, model), 1e-10
    )


def test_buckets_are_few_and_close():
    sizes = np.arange(2, 3000)
    rows = np.array([row_bucket(int(n)) for n in sizes])
    assert (rows >= sizes).all() and (rows[sizes >= 64] < 1.125 * sizes[sizes >= 64]).all()
    assert len(set(rows[sizes <= 800])) <= 32
    for p in range(11, 3000):
        buckets = {predictor_bucket(p - dropped) for dropped in range(11)}
        assert len(buckets) <= 2 and min(buckets) >= p - 10


@pytest.mark.parametrize("p", [6, 120])
def test_the_nonlinear_term_holds_main_effects_only_among_many_predictors(p):
    rng = np.random.default_rng(0)
    X, weights = rng.gamma(1.0, size=(30, p)).round(1) / 6, 1 + rng.random(p)
    model = build_model(X, rng.normal(size=30), predictor_weights=weights)
    expected = [kernels.nonlinear(X, weights, rate, p > 100) for rate in (0.4, 1.0, 2.5)]
    covariances, variances = model.rows.features["nonlinear"]
    np.testing.assert_allclose(covariances, expected, atol=1e-10)
    np.testing.assert_allclose(variances, np.diagonal(expected, 0, 1, 2))
