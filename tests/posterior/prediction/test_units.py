"""Answers under a transform are in the response's own units."""

import numpy as np
import pytest
from scipy import integrate, stats

from agp_jax.posterior.outcomes.transforms import TRANSFORMS
from tests.posterior.support import FIRST, Case, mixed_table

NEW = mixed_table(5, seed=1)[0]


@pytest.mark.parametrize("name", TRANSFORMS)
@pytest.mark.parametrize(("mean", "sd"), [(2.0, 0.3), (0.2, 1.0), (-1.0, 0.7)])
def test_moments_equal_quadrature(name, mean, sd):
    transform, density = TRANSFORMS[name], stats.norm(mean, sd).pdf
    for order in (1, 2):
        expected = integrate.quad(
            lambda u, k: transform.inverse(u) ** k * density(u), -15, 15, (order,), points=[0]
        )[0]
        assert transform.moment(np.array(mean), np.array(sd), order) == pytest.approx(expected)


@pytest.mark.parametrize("name", TRANSFORMS)
def test_predictions_intervals_and_draws(case, name):
    y, inverse = np.exp(case.y / 3), TRANSFORMS[name].inverse
    case = Case(case.X, y, covariates="age", weights=case.weights, transform=name)
    posterior, response = case.posterior([[FIRST]]), case.response
    mean, covariance, factor = case.direct(FIRST, case.encoder.transform(NEW))
    center = response.center + response.scale * mean
    scale = response.scale * np.sqrt(factor * (1 + np.diag(covariance)))
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    values = inverse(center + nodes[:, None] * stats.t(case.dof, 0, scale).std())
    expected = np.average(values, 0, weights)
    sd = np.sqrt(np.average((values - expected) ** 2, 0, weights))
    mean = expected
    if name == "log":
        doubts = 1 / np.diag(np.linalg.inv(case.sigma(FIRST))) - case.noise(FIRST)
        doubt = np.minimum(np.diag(covariance), np.quantile(doubts, 0.75))
        mean = np.exp(center + response.scale**2 * factor * (1 + doubt) / 2)
        sd = mean * np.sqrt(np.expm1((scale * stats.t.ppf(0.84135, case.dof)) ** 2))
    tolerance = 1e-3 if name == "log" else 1e-4  # each left-out row has a σ of its own
    np.testing.assert_allclose(posterior.predict(NEW), mean, rtol=tolerance)
    np.testing.assert_allclose(posterior.predict(NEW, return_std=True), [mean, sd], rtol=tolerance)
    bounds = inverse(np.transpose(stats.t.interval(0.9, case.dof, center, scale)))
    np.testing.assert_allclose(posterior.predict_interval(NEW, 0.9), bounds, rtol=1e-6)
    np.testing.assert_allclose(posterior.leave_one_out()["observed"], y)
    for noise in (True, False):
        draws = posterior.sample(NEW, 100_000, noise=noise)
        np.testing.assert_allclose(draws.mean(axis=0), expected, rtol=0.004)
        found = posterior.predict_interval(NEW, 0.5, noise=noise)
        below, error = (draws[..., None] < found).mean(axis=0), np.sqrt(0.25 * 0.75 / len(draws))
        np.testing.assert_allclose(below - [0.25, 0.75], 0, atol=4 * error)


@pytest.mark.parametrize("name", TRANSFORMS)
def test_an_effect_is_the_change_in_the_mean_prediction(name):
    rng = np.random.default_rng(0)
    X = rng.uniform(size=(40, 4))
    y = TRANSFORMS[name].inverse(1 + 3 * X[:, 0] + X[:, 1] + 0.1 * rng.normal(size=40))
    case = Case(X, y, transform=name)
    posterior = case.posterior([[([(4, 0, {0: 0}), (4, 0, {1: 0})], 0)]])

    def averaged(values):
        rows = [np.column_stack([np.full(40, value), X[:, 1:]]) for value in values]
        return posterior.predict(np.vstack(rows)).reshape(-1, 40).mean(axis=1)

    curve = posterior.effect(0, size=5)
    expected = averaged(curve.index) - averaged(X[:, 0]).mean()
    np.testing.assert_allclose(curve["effect"], expected, atol=0.003 * np.ptp(expected))
    assert ((curve["lower"] < expected) & (expected < curve["upper"])).all()
    scale, text = f"on the {TRANSFORMS[name].scale_name} scale", str(posterior.summary())
    assert f"modelled {scale}" in text and f"{scale} (95%" in text
    labels = posterior.plot.effect(0, 1, interaction_only=True).figure.axes[1].get_ylabel()
    assert scale in labels
