"""`as_function` is `predict`, and its slopes are those of `predict`."""

import dataclasses
from types import SimpleNamespace

import jax
import numpy as np
import pytest

from agp_jax.model import LowRankLikelihood
from agp_jax.posterior import Posterior
from agp_jax.posterior.draws.known_noise import KnownNoise
from agp_jax.posterior.outcomes import CountResponse
from agp_jax.posterior.prediction.left_out import spread_of
from agp_jax.posterior.traced.encoding import encoded
from agp_jax.sampling import strategy
from agp_jax.tables import fit_encoder
from tests.compiling import jit
from tests.estimator.support import N_ROWS, problem, regressor, use_quick_sampler
from tests.posterior.support import FIRST, RICH, ROUGH_FIRST, ROUGH_SECOND, Case, mixed_table

DRAWS = [[ROUGH_FIRST, ROUGH_FIRST, ROUGH_SECOND]]


def numeric_table(n, seed):
    X, y = mixed_table(n, seed)
    return X.assign(kind=1.0 * (X["kind"] == "u")), y


X, Y = numeric_table(40, seed=0)
NEW = numeric_table(6, seed=1)[0]


def assert_is_predict(posterior, new, smooth):
    """Means, sds, and the slopes of both in the columns `smooth`."""
    rows, nudge = new.to_numpy(), 1e-6 * new.std().to_numpy()
    with jax.enable_x64(True):
        f = posterior.as_function(return_std=True)
        found, slopes = jit(jax.vmap(lambda x: (f(x), jax.jacrev(f)(x))))(rows)
    np.testing.assert_allclose(found, posterior.predict(new, return_std=True), rtol=1e-7)
    for j in smooth:
        step = nudge * (np.arange(len(nudge)) == j)
        up, down = (np.array(posterior.predict(new + s, return_std=True)) for s in (step, -step))
        expected = (up - down) / (2 * nudge[j])
        np.testing.assert_allclose(
            np.array(slopes)[..., j], expected, atol=1e-3 * np.abs(expected).max() + 1e-8
        )


@pytest.mark.parametrize(
    "options",
    [
        {"covariates": "age"},
        {"transform": "log"},
        {"transform": "sqrt", "options": {"likelihood": LowRankLikelihood(rank=12)}},
    ],
    ids=["covariate", "log", "sqrt_low_rank"],
)
@pytest.mark.slow
@pytest.mark.brief
def test_it_agrees_with_predict_and_its_finite_differences(options):
    posterior = Case(X, Y, RICH, **options).posterior(DRAWS)
    assert_is_predict(posterior, NEW, [0, 1, 2, 5])


@pytest.mark.slow
def test_it_follows_a_solve_on_many_rows_and_uneven_noise(monkeypatch):
    use_quick_sampler(monkeypatch)
    monkeypatch.setattr(strategy, "_MOST_DENSE_ROWS", N_ROWS)
    table, y = problem(n=400, noise=0.02)
    rng = np.random.default_rng(0)
    y += 2.0 * np.abs(np.sin(15 * table["a"])) + 0.3 * table["a"] ** 3 * rng.normal(size=400)
    table = table.assign(c=np.exp(12 * table["c"]), d=1.0, e=table["e"].round())
    prior = dataclasses.replace(regressor().prior, robust_scaling=True, roughness_weights=(1, 1))
    posterior = regressor(sampler="default", transform=None, prior=prior).fit(table, y).posterior_
    uneven = dataclasses.replace(posterior._fit.specification, known_noise=KnownNoise(1, 4, (1, 3)))
    posterior._fit = fit = dataclasses.replace(posterior._fit, specification=uneven)
    # Where c is small, a finite difference would span the rough kernel's kinks at training rows.
    new = table.sort_values("c")[200::25] * [1.001, 1, 1.001, 1, 1]
    assert_is_predict(posterior, new, [0, 2])
    assert fit.last_stage.base.sets and fit.last_stage.draws.states.any()
    assert spread_of(fit)


def test_long_tails_are_compressed_as_the_encoder_does():
    table = np.random.default_rng(0).standard_cauchy((50, 2))
    encoder, design = fit_encoder(table, robust=True)
    assert encoder.scaling.warped.all()
    with jax.enable_x64(True):
        found = jit(jax.vmap(lambda x: encoded(SimpleNamespace(encoder=encoder), x)))(table)
    np.testing.assert_allclose(np.asarray(found)[..., 0].T, design.x, atol=1e-12)


def test_it_serves_float32_where_that_is_precise_and_refuses_a_wrong_shape():
    posterior = Case(X, Y).posterior([[FIRST]])
    f = posterior.as_function()
    with jax.enable_x64(False):
        value = jit(lambda f, x: f(x))(f, NEW.to_numpy()[0])
        with pytest.raises(ValueError, match=r"one row of shape \(6,\), not \(6, 6\).*vmap"):
            jit(f)(NEW.to_numpy())
    assert value.dtype == np.float32
    assert value == pytest.approx(posterior.predict(NEW[:1])[0], abs=1e-4 * Y.std())


def test_what_it_cannot_serve_is_refused(posterior):
    with pytest.raises(ValueError, match="column 'kind' holds labels"):
        posterior.as_function()
    flat = Case(X, Y, dataclasses.replace(RICH, flat_covariates=True), covariates="age")
    f = flat.posterior(DRAWS).as_function()
    with jax.enable_x64(False), pytest.raises(ValueError, match="enable_x64"):
        f(NEW.to_numpy()[0])
    counted = CountResponse.__new__(CountResponse)
    with pytest.raises(ValueError, match="does not serve count regression"):
        Posterior(flat.model, flat.run(DRAWS), flat.encoder, counted).as_function()
