"""Random intercepts against a direct computation, dense and as blocks under low rank."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from agp_jax.model import DenseLikelihood, LowRankLikelihood, build_model, initial_state
from agp_jax.model.model import log_likelihood
from agp_jax.model.padding import padded, state_for
from agp_jax.model.terms.intercepts import GRID
from agp_jax.posterior import Posterior
from agp_jax.posterior.outcomes import ContinuousResponse
from agp_jax.sampling.run import Draws, Run, compact, compact_extras, stack
from agp_jax.tables import fit_encoder
from tests.compiling import jit
from tests.posterior.support import WIDE

N, INDICES = 40, np.array([17, 9])
RNG = np.random.default_rng(0)
TRAIN = pd.DataFrame(
    {"x": np.linspace(0, 1, N), "site": np.arange(N) % 2, "who": RNG.integers(14, size=N)}
)
NEW = pd.DataFrame(
    {"x": [0.2, 0.9, 0.5, 0.6, 0.1], "site": [0, 1, 1, 7, 0], "who": [3, 3, 99, 99, 5]}
)
Y, WEIGHTS = RNG.normal(size=N), RNG.uniform(0.5, 2, N)


def kernel(left, right):
    def pairs(name, operation):
        return operation.outer(left[name].to_numpy(), right[name].to_numpy())

    who, site = GRID[INDICES] ** 2
    shared = who * pairs("who", np.equal) + site * pairs("site", np.equal)
    return 100 + 4 * np.exp(-4 * pairs("x", np.subtract) ** 2) + shared


# The rank is below the 14 levels and the smooth part together, so the pivots cannot carry both.
@pytest.mark.parametrize("likelihood", [DenseLikelihood(), LowRankLikelihood(rank=15)])
def test_scores_and_predictions_at_known_and_new_levels(likelihood):
    encoder, design = fit_encoder(TRAIN, robust=False, random_intercepts=["site", "who"])
    model = build_model(
        design.x.T,
        Y,
        WIDE,
        likelihood=likelihood,
        groups=design.groups.T,
        predictor_weights=encoder.selectable,
        observation_weights=WEIGHTS,
    )
    state = jax.device_get(initial_state(model, [[0]]))
    state = state._replace(extras=state.extras._replace(intercepts=INDICES))
    sigma, dof = kernel(TRAIN, TRAIN) + np.diag(1 / WEIGHTS), 2 * WIDE.noise_shape
    exact = stats.multivariate_t(shape=sigma * 2 * WIDE.noise_scale / dof, df=dof).logpdf(Y)
    padded_model = padded(model)
    assert jit(log_likelihood)(state_for(padded_model, state), padded_model) == pytest.approx(
        exact, abs=1e-3
    )

    one = np.ones(())
    draw = Draws(compact(state.structure), one, one, one, one, None, compact_extras(state))
    draws, none = stack([stack([draw])]), np.zeros(1)
    run = Run(draws, stack([state]), {}, np.zeros((1, 0)), none, none - 1, 1, 0, 1, 1, 0, False)
    posterior = Posterior(model, run, encoder, ContinuousResponse("y"))
    cross, inverse = kernel(NEW, TRAIN), np.linalg.inv(sigma)
    noise = (2 * WIDE.noise_scale + Y @ inverse @ Y) / (dof + N - 2)
    covariance = noise * (kernel(NEW, NEW) - cross @ inverse @ cross.T)
    mean, sd = posterior.predict(NEW, return_std=True)
    np.testing.assert_allclose(mean, cross @ inverse @ Y, atol=1e-3)
    np.testing.assert_allclose(sd**2, covariance.diagonal() + noise, rtol=1e-3)
    left_out = Y - inverse @ Y / inverse.diagonal()
    np.testing.assert_allclose(posterior.leave_one_out()["predicted"], left_out, atol=1e-3)
    shocks = posterior.sample(NEW, 40_000) - mean
    white = np.linalg.solve(np.linalg.cholesky(covariance), shocks.T)
    np.testing.assert_allclose(white @ white.T / len(shocks), np.eye(len(NEW)), atol=0.03)
