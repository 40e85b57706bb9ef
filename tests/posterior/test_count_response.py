"""Moments and quantiles of a count, against simulation."""

import numpy as np
import pytest
from scipy.special import expit

from agp_jax.posterior.mixture import Context, Mixture
from agp_jax.posterior.outcomes import CountResponse


@pytest.mark.parametrize("center", [-2.0, 0.0, 4.0])
def test_the_mean_the_sd_and_the_interval_are_those_of_the_rounded_amount(center):
    response = CountResponse.fit("y", np.array([0.0, 3, 9, 20]), np.ones(4), None)
    logits, sds, weights = np.array([-3.0, 0.5]), np.array([0.5, 1.2]), np.array([0.3, 0.7])
    context = Context(logits[:, None], sds / 2, 1)
    mixture = Mixture(weights, np.full((1, 2), center), sds[None], np.inf, context=context)
    rng = np.random.default_rng(0)
    which = rng.choice(2, 400_000, p=weights)
    z, power = rng.normal(center, sds[which]), expit(logits[which])
    counts = np.round(np.exp(response.center) * np.maximum(1 + power * z, 0) ** (1 / power))
    assert response.mean(mixture) == pytest.approx(counts.mean(), rel=0.01)
    assert response.sd(mixture) == pytest.approx(counts.std(), rel=0.02)
    expected = np.quantile(counts, [0.1, 0.9], method="inverted_cdf")
    np.testing.assert_allclose(response.interval(mixture, 0.8)[0], expected, rtol=0.01)
