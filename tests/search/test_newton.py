"""The optimiser of scales and the pieces' derivatives, against direct computations."""

import numpy as np
import pytest
from scipy.optimize import approx_fprime, minimize

from agp_jax.model.terms.components import KERNELS, correlation
from agp_jax.search import newton, pieces

_RNG = np.random.default_rng(0)
X = np.vstack([_RNG.random((2, 50)), _RNG.integers(3, size=50)])
Y = np.sin(5 * X[0]) + X[1] + 0.5 * (X[2] == 1) + 0.2 * _RNG.normal(size=50)
Y -= Y.mean()
BENDS = (X[:1] ** 0.5 - X[:1]) / 2
LOGS = np.array([0.0, 2.0, 0.3, -0.5, -1.0, 0.4])


@pytest.fixture(autouse=True)
def _several_blocks(monkeypatch):
    monkeypatch.setattr(pieces, "_BLOCK_CELLS", 1000)


def piece(kind):
    if kind == "exponential":
        return pieces.Exponential(np.arange(1, 5), np.abs(X.T[:, :, None] - X).astype(np.float32))
    return pieces.Component(np.arange(1, 6), X, BENDS, np.array([False, False, True]), kind)


def surface_of(kind, **options):
    return newton.Surface(
        Y, np.eye(50), [pieces.Scaled(np.arange(1), X.T @ X), piece(kind)], **options
    )


@pytest.mark.parametrize("roughness", range(4))
def test_a_component_is_the_models(roughness):
    values = np.vstack([X[0] + LOGS[5] * BENDS[0], X[1:]])
    gaps = np.abs(values[:, :, None] - values[:, None])
    gaps[2] = gaps[2] > 0
    expected = correlation(list(np.exp(LOGS[2:5])[:, None, None] * gaps), KERNELS[roughness])
    found = piece(roughness).matrix(LOGS)
    np.testing.assert_allclose(np.triu(found), np.exp(LOGS[1]) * np.triu(expected), atol=1e-12)


@pytest.mark.parametrize("kind", ["exponential", *range(4)])
@pytest.mark.parametrize("options", [{}, {"unit": 0.05}, {"n_flat": 4, "least_squares": 0.1}])
def test_the_gradient_is_that_of_finite_differences(kind, options):
    surface = surface_of(kind, **options)
    matrices = surface.matrices(LOGS)
    gradient = surface.derivatives(LOGS, matrices, surface.solve(matrices))[0]
    central = sum(approx_fprime(LOGS, surface.score, step) for step in (-2e-3, 2e-3)) / 2
    assert gradient == pytest.approx(central, abs=0.01)


@pytest.mark.parametrize("unit", [None, 0.04])
def test_the_steps_reach_the_mode_that_a_general_optimiser_finds(unit):
    surface = surface_of("exponential", unit=unit)
    prior = newton.LogPrior(np.zeros(5), np.full(5, 2.0), shared=1.0 * (np.arange(5) > 1))
    best = minimize(
        lambda z: z @ z / 2 - surface.score(prior.moved(z)), np.zeros(6), method="Powell"
    )
    mode = newton.climb(surface, prior)
    assert mode.log_posterior == pytest.approx(-best.fun, abs=0.2)
    assert mode.evidence < mode.log_posterior


def test_a_bound_holds_and_the_other_scales_make_up_for_it():
    surface, upper = surface_of(1), np.array([np.inf, 0.5, np.inf, np.inf, np.inf, 1.0])
    lower = np.append(np.full(5, -np.inf), 0.0)
    mode = newton.climb(surface, newton.LogPrior(np.zeros(6), np.full(6, 2.0), 0.0, lower, upper))
    best = minimize(lambda s: s @ s / 8 - surface.score(s), np.zeros(6), bounds=np.c_[lower, upper])
    assert [mode.logs[1], best.x[1]] == pytest.approx([0.5, 0.5])
    assert mode.log_posterior == pytest.approx(-best.fun, abs=0.2)


def test_a_step_is_the_same_with_more_scales_than_rows():
    root, gradient = 9 * _RNG.normal(size=(4, 7)), _RNG.normal(size=7) / 10
    step = newton._damped_step(newton.LogPrior(np.zeros(6), np.ones(6)), root, gradient)
    np.testing.assert_allclose(step, np.linalg.solve(np.eye(7) + root.T @ root, gradient))
