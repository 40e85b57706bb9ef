"""States and data drawn together from the prior must keep their joint law under each move."""

import dataclasses
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.special import expit, softmax

from agp_jax import steps
from agp_jax.model import DenseLikelihood, LowRankLikelihood, Prior, build_model, initial_state
from agp_jax.model.outcomes import Binary, Censored, Continuous, Count, Ordinal
from agp_jax.model.padding import padded, state_for
from agp_jax.model.prior import SMOOTH_AND_GAUSSIAN
from agp_jax.model.state import Sites
from agp_jax.steps import base
from agp_jax.steps.latent import latent_update
from agp_jax.steps.sites import on_sites
from agp_jax.steps.wild_rows import one_wild_row
from tests.compiling import jit
from tests.steps.exact import EFFORT, PASS, REJECT, mapped

N, COUNT = 8, 4000 * EFFORT
RHO = 2.0 ** np.arange(-1, 3, 0.5)
SDS = 2.0 ** (np.arange(-12, 37) / 4)
PRIOR = Prior(
    rho_grid=tuple(RHO),
    lambda_grid=(2.0,),
    offset_spread=0.0,
    rho_decay=0.5,
    intercept_variance=1.0,
    max_components=1,
    noise_shape=4.0,
    noise_scale=1.0,
    **SMOOTH_AND_GAUSSIAN,
)
X = np.linspace(0, 1, N)[:, None]
GROUPS = np.array([1, 2, 3, 1, 2, 3, 1, 1])
LIMITS, SIDES = np.linspace(-1, 1, N), np.resize([1, -1], N)
LOG_TYPICAL = np.linspace(-0.5, 1.5, N)
RHO_CHANCES = softmax(-0.5 * np.log1p(RHO))
SD_CHANCES = softmax(np.log(SDS) - 1.5 * np.log1p(SDS))


def seen(name, z, parameters):
    """What each latent response shows, as a first z and an outcome with a row for each state."""
    if name == "binary":
        return np.sign(z), Binary()
    if name == "censored":
        sides = SIDES * (SIDES * (z - LIMITS) > 0)
        return z, Censored(np.where(sides, LIMITS, z), sides)
    if name == "count":
        power = expit(parameters)
        amounts = np.exp(LOG_TYPICAL) * np.maximum(1 + power * z, 0) ** (1 / power)
        return z, Count(np.round(amounts), np.broadcast_to(LOG_TYPICAL, z.shape))
    if name == "ordinal":
        cuts = np.cumsum(np.column_stack([np.zeros(len(z)), np.exp(parameters)]), axis=1)
        cuts -= cuts.mean(axis=1, keepdims=True)
        return z, Ordinal((z[..., None] > cuts[:, None]).sum(axis=-1), 0 * parameters)
    return z, Continuous()


def covariances(rho_index, intercepts):
    sigma = np.eye(N) + 1 + RHO[rho_index, None] ** 2 * np.exp(-4 * (X - X.T) ** 2)
    if intercepts is not None:
        sigma = sigma + SDS[intercepts, None] ** 2 * (GROUPS[:, None] == GROUPS)
    return sigma


def fits_chances(values, chances):
    return stats.chisquare(np.bincount(values.ravel(), minlength=len(chances)), chances * COUNT)[1]


LAWS = {"count": stats.norm(-1, 1.5), "ordinal": stats.norm(0, 1.5)}
ON_SITES = on_sites(steps.interleave(steps.scale_walk(), times=4), 2)
DENSE, LOW_RANK = DenseLikelihood(), LowRankLikelihood(rank=N)


@pytest.mark.parametrize(
    ("name", "step", "likelihood", "grouped"),
    [
        ("binary", latent_update(1), LOW_RANK, True),
        ("ordinal", latent_update(1), DENSE, False),
        *((name, ON_SITES, DENSE, False) for name in ("binary", "ordinal", "count", "censored")),
        ("count", latent_update(1), DENSE, False),
        ("censored", latent_update(1), DENSE, False),
        ("continuous", steps.interleave(steps.intercept_walk(), times=6), DENSE, True),
    ],
    ids=[
        "binary_low_rank_groups",
        "ordinal",
        *(f"sites_{name}" for name in ("binary", "ordinal", "count", "censored")),
        "count",
        "censored",
        "intercept_walk",
    ],
)
@pytest.mark.slow
def test_a_move_keeps_the_joint_law_and_a_broken_one_does_not(name, step, likelihood, grouped):
    rng, fixed_noise = np.random.default_rng(0), name in ("binary", "ordinal")
    rho_index = rng.choice(len(RHO), (COUNT, 1), p=RHO_CHANCES)
    intercepts = rng.choice(len(SDS), (COUNT, 1), p=SD_CHANCES) if grouped else None
    parameters = LAWS[name].rvs((COUNT, 1 + (name == "ordinal")), rng) if name in LAWS else None
    sigma = np.ones((COUNT, 1)) if fixed_noise else rng.gamma(4.0, size=(COUNT, 1)) ** -0.5
    roots = np.linalg.cholesky(covariances(rho_index, intercepts))
    z = sigma * (roots @ rng.normal(size=(COUNT, N, 1)))[..., 0]
    y, outcomes = seen(name, z, parameters)

    first = jax.tree.map(lambda leaf: leaf[0], outcomes)
    groups = GROUPS[:, None] if grouped else None
    model = build_model(X, y[0], PRIOR, outcome=first, likelihood=likelihood, groups=groups)
    one = initial_state(model, [[0]])
    # Sites that are far from right leave the most for the correction to do.
    sites = Sites(jnp.linspace(-2, 2, N), jnp.linspace(0.1, 2, N), jnp.array(0))
    one = one._replace(tuning=one.tuning._replace(adapting=jnp.array(False), sites=sites))
    states = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (COUNT, *leaf.shape)), one)
    states = states._replace(
        structure=states.structure._replace(rho_index=rho_index),
        latent=z if first.has_latent else None,
        extras=states.extras._replace(intercepts=intercepts, outcome=parameters),
    )

    def run(model, hastings):
        def chain(each):
            key, state, own_y, outcome = each
            own = dataclasses.replace(model, y=own_y, outcome=outcome)
            return steps.repeat(step, 5)(key, state, own)[0]

        keys = jax.random.split(jax.random.key(0), COUNT)
        with mock.patch.object(
            base, "log_acceptance", lambda gain, term: gain + jnp.where(hastings, term, 0)
        ):
            return mapped(chain, (keys, states, y, outcomes))

    run = jit(run, optimised=True)

    def smallest_p_value(moved):
        moved = jax.device_get(moved)
        latent, extras = z if moved.latent is None else moved.latent, moved.extras
        roots = np.linalg.cholesky(covariances(moved.structure.rho_index, extras.intercepts))
        white = np.linalg.solve(roots, latent[..., None])[..., 0]
        entry = stats.norm() if fixed_noise else stats.t(8, scale=0.5)
        size = stats.chi2(N) if fixed_noise else stats.f(N, 8, scale=N / 4)
        found = [stats.kstest(column, entry.cdf).pvalue for column in white.T]
        found.append(stats.kstest((white**2).sum(axis=1), size.cdf).pvalue)
        found.append(fits_chances(moved.structure.rho_index, RHO_CHANCES))
        if grouped:
            found.append(fits_chances(extras.intercepts, SD_CHANCES))
        if name in LAWS:
            found += [stats.kstest(column, LAWS[name].cdf).pvalue for column in extras.outcome.T]
        return min(found)

    moved = run(model, 1.0)
    assert smallest_p_value(moved) > PASS
    if first.has_latent:
        y_after, after = seen(name, np.asarray(moved.latent), moved.extras.outcome)
        jax.tree.map(np.testing.assert_array_equal, after, outcomes)
        assert name != "binary" or (y_after == y).all()
        assert (moved.latent != z).any(axis=1).mean() > 0.9
    for before, now in ((parameters, moved.extras.outcome), (intercepts, moved.extras.intercepts)):
        assert before is None or step is ON_SITES or (before != now).any(axis=1).mean() > 0.5
    if fixed_noise:
        assert (moved.structure.rho_index != rho_index).mean() > 0.3
    if fixed_noise or name in LAWS or step is ON_SITES:
        assert smallest_p_value(run(model, 0.0)) < REJECT  # without Jacobians or the sites' weights
    else:
        flat = tuple(
            dataclasses.replace(term, log_grid=0 * term.log_grid) if term.blocks else term
            for term in model.terms
        )
        noise = model.noise.with_ordinary((9 if first.has_latent else 1) * model.noise.ordinary)
        wrong = dataclasses.replace(model, terms=flat, noise=noise)
        assert smallest_p_value(run(wrong, 1.0)) < REJECT


@pytest.mark.parametrize(
    ("step", "likelihood"),
    [
        (steps.wild_rows(), DENSE),
        (steps.wild_rows(), LOW_RANK),
        (steps.repeat(one_wild_row(), 24), DENSE),
    ],
    ids=["dense", "low_rank", "one_row"],
)
@pytest.mark.slow
def test_wild_rows_keep_their_joint_law_with_the_latent_response(step, likelihood):
    """Classes, σ and z come from the prior, and each row is then seen exactly or by its sign."""
    rng, is_exact = np.random.default_rng(0), np.arange(N) % 4 == 0
    multiples, odds = np.array([1, 1e2, 1e4, 1e7, 1e11]), np.array([1, 0.3, 0.09, 0.09, 0.09])
    before = rng.choice(5, (COUNT, N), p=odds / odds.sum()).astype(np.int8)
    sigmas = covariances(np.array([0]), None) + np.eye(N) * (multiples[before] - 1)[:, None]
    z = (np.linalg.cholesky(sigmas) @ rng.normal(size=(COUNT, N, 1)))[..., 0]
    z /= np.sqrt(rng.gamma(4, size=(COUNT, 1)))
    limits, sides = z * is_exact, np.where(is_exact, 0, np.sign(z)).astype(int)
    prior = dataclasses.replace(PRIOR, wild_rate=0.3)
    model = build_model(
        X, z[0], prior, outcome=Censored(limits[0], sides[0]), likelihood=likelihood
    )
    one = initial_state(model, [[0]])
    one = one._replace(structure=one.structure._replace(rho_index=np.zeros(1, int)))

    def sweep(model):
        def moved(each):
            key, classes, latent, *seen = each
            state = model.noise.with_classes(one._replace(latent=latent), classes)
            own = dataclasses.replace(model, outcome=Censored(*seen))
            state = step(key, state, own)[0]
            return state.extras.wild, state.latent

        keys = jax.random.split(jax.random.key(0), COUNT)
        return mapped(moved, (keys, before, z, limits, sides))

    sweep = jit(sweep, optimised=True)

    def swept(model):
        return jax.device_get(sweep(model))

    def least_p_value(classes, latent):
        sigmas = covariances(np.array([0]), None) + np.eye(N) * (multiples[classes] - 1)[:, None]
        quadratic = (latent * np.linalg.solve(sigmas, latent[..., None])[..., 0]).sum(axis=1)
        by_row = (fits_chances(column, odds / odds.sum()) for column in classes.T)
        return min(*by_row, stats.kstest(quadratic * 4 / N, stats.f(N, 8).cdf).pvalue)

    after, latent = swept(model)
    assert (after != before)[:, ~is_exact].mean() > 0.3
    assert (np.where(is_exact, latent == z, latent * sides > 0)).all()
    assert least_p_value(after, latent) > PASS
    assert least_p_value(after, z) < REJECT
    old = dataclasses.replace(model.noise, bounded=False)
    assert (swept(dataclasses.replace(model, noise=old))[0] == before)[:, ~is_exact].all()


@pytest.mark.parametrize("options", [{}, {"dtype": "float32", "likelihood": LOW_RANK}])
@pytest.mark.slow
def test_padding_keeps_a_latent_response_of_zero(options):
    ranks = np.arange(N) % 3
    outcome = Ordinal(ranks, np.zeros(1))
    model = build_model(X, ranks - 1, PRIOR, outcome=outcome, groups=GROUPS[:, None], **options)
    padded_model = padded(model)
    state = state_for(padded_model, initial_state(model, [[0]]))
    moved, info = jit(latent_update())(jax.random.key(0), state, padded_model)
    assert info.accepted == 1
    assert not jnp.any(moved.latent[N:])
    assert jnp.all(moved.latent[:N] != state.latent[:N])
