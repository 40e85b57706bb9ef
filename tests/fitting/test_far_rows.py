"""New rows beyond the training range."""

import jax
import numpy as np
import pandas as pd
import pytest

import agp_jax as agp
from tests.estimator.support import problem, regressor

X, _ = problem()
NOISE = 0.05 * np.random.default_rng(1).normal(size=len(X))
LINE = 3 * X["a"] + X["b"]

pytestmark = pytest.mark.filterwarnings("ignore:.*outside:agp_jax.DataWarning")


def rows_at(values):
    return pd.DataFrame(0.5, range(len(values)), X.columns).assign(a=values)


@pytest.fixture(scope="module")
def straight():
    return regressor(transform=None).fit(X, LINE + NOISE)


def test_a_line_goes_on_for_a_while_and_then_levels_off_as_the_interval_widens(straight):
    values = np.array([0.5, 1.1, 1.25, -0.2, 2.0, 8.0, 1e6])
    rows, line = rows_at(values), 3 * values + 0.5
    (mean, sd), (low, high) = (
        straight.predict(rows, return_std=True),
        straight.predict_interval(rows).T,
    )
    np.testing.assert_allclose(mean[1:4] - mean[0], line[1:4] - line[0], rtol=0.15)
    assert mean[2] - mean[1] > (line[2] - line[1]) / 2
    assert np.ptp(mean[4:]) < 0.01 and mean[2] < mean[4] < 4.5
    assert ((low < line) & (line < high))[4:].all() and (np.diff(sd[[0, 2, 4, 5]]) > 0).all()
    np.testing.assert_array_equal(mean, straight.predict(rows))
    np.testing.assert_allclose(straight.posterior_.explain(rows).sum(axis=1), mean)


def test_the_traced_function_and_a_loaded_fit_agree_out_there(straight, tmp_path, x64):
    rows = rows_at([0.5, 1.25, 3.0])
    expected = straight.predict(rows, return_std=True)
    traced = jax.vmap(straight.posterior_.as_function(return_std=True))(rows.to_numpy())
    np.testing.assert_allclose(traced, expected, rtol=1e-6)
    straight.save(tmp_path / "fit.agp")
    np.testing.assert_allclose(
        agp.load(tmp_path / "fit.agp").predict(rows, return_std=True), expected
    )


@pytest.mark.parametrize(("transform", "inverse"), [("log", np.exp), ("sqrt", np.square)])
def test_a_transform_does_not_blow_one_far_row_up(transform, inverse):
    y = inverse(1 + LINE + NOISE)
    fitted = regressor(transform=transform).fit(X, y)
    assert y.median() < fitted.predict(rows_at([8.0]))[0] < 2 * y.max()
