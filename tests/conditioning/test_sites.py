"""Rows as Gaussian observations, against direct computations."""

import numpy as np
import pytest
from scipy import stats

from agp_jax.conditioning import sites
from agp_jax.model import build_model
from agp_jax.model.averaging import Host


@pytest.mark.parametrize("bounds", [(0, np.inf), (-np.inf, -1), (0.5, 1.5), (9, np.inf)])
def test_a_site_changes_a_gaussians_moments_as_its_bounds_do(bounds):
    mean, sd = 0.3, 1.2
    (value,), (variance,) = sites._matched(*np.array([*bounds, mean, sd], float)[:, None])
    gain = sd**2 / (sd**2 + variance)
    truncated = stats.truncnorm(*(np.array(bounds) - mean) / sd, mean, sd)
    found = mean + gain * (value - mean), sd**2 * (1 - gain)
    np.testing.assert_allclose(found, truncated.stats(), rtol=1e-6)


@pytest.mark.parametrize(("doubt", "is_wild"), [(0.01, True), (1.0, False)])
def test_a_large_error_is_a_wrong_value_only_where_f_is_well_known(doubt, is_wild, x64):
    rng = np.random.default_rng(0)
    y = rng.normal(size=40)
    y[0] = 6.5 * (1 + doubt) ** 0.5
    model = Host(build_model(rng.random((40, 2)), y)).model
    cavity = sites.Cavity(np.zeros(40), np.full(40, doubt), 1.0)
    found = sites.matched(model, sites.first_sites(model, 1.0, None), cavity)
    assert (found.classes > 0).tolist() == [is_wild] + [False] * 39
