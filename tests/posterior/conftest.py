import matplotlib
import numpy as np
import pytest

from tests.posterior.support import FIRST, SECOND, Case, mixed_table

matplotlib.use("Agg")


@pytest.fixture(scope="package")
def case():
    """Numbers, a category, a covariate and observation weights."""
    weights = np.random.default_rng(2).uniform(0.5, 2, 40)
    return Case(*mixed_table(40, seed=0), covariates="age", weights=weights)


@pytest.fixture(scope="package")
def posterior(case):
    """Two thirds FIRST and one third SECOND."""
    return case.posterior([[FIRST, FIRST, SECOND] * 4] * 2)
