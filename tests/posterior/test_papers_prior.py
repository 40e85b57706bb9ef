"""The paper's prior has no intercept, and takes an empty component as a constant."""

import numpy as np
import pytest

from agp_jax.posterior.draws.paths import draw_paths
from tests.posterior.support import PAPER, Case, mixed_table

FILLED, EMPTY = (3, 2, {0: 0, 1: 0}), (2, 1, {})


@pytest.fixture(params=[[FILLED], [FILLED, EMPTY]], ids=["no_constant", "constant"])
def components(request):
    return request.param


@pytest.mark.parametrize("covariates", [None, ["age"]])
def test_an_explanation_adds_up_to_the_prediction(components, covariates):
    case = Case(*mixed_table(30, 0), PAPER, covariates)
    posterior = case.posterior([[(components, 0)]])
    total = posterior.explain(case.X[:4]).sum(axis=1)
    np.testing.assert_allclose(total, posterior.predict(case.X[:4]), rtol=1e-6)


def test_a_coefficient_is_the_change_in_the_prediction(components):
    case = Case(*mixed_table(30, 0), PAPER, ["age"])
    posterior = case.posterior([[(components, 0)]])
    change = posterior.predict(case.X.assign(age=51)) - posterior.predict(case.X.assign(age=50))
    np.testing.assert_allclose(change, posterior.adjustments()["coefficient"][0], rtol=1e-6)


def test_whole_functions_have_the_posteriors_mean(components, x64):
    case = Case(*mixed_table(30, 0), PAPER)
    posterior = case.posterior([[(components, 0)]])
    ensemble = posterior._fit.ensemble
    anchors, paths = ensemble.anchors, draw_paths(ensemble, 4000, whole=True).paths
    f = sum(each.loads @ each.kernel.between(anchors, anchors) for each in paths)
    found = case.response.center + case.response.scale * f
    errors = (found.mean(axis=0) - posterior.predict(case.X)) / found.std(axis=0)
    assert np.abs(errors).max() < 0.1
