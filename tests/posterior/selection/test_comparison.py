"""Probabilities over given structures, against a listing of every state."""

import itertools
from collections import defaultdict

import numpy as np
import pytest
from scipy.special import betaln, softmax

from agp_jax.model import Prior
from agp_jax.model.prior import SMOOTH_AND_GAUSSIAN
from agp_jax.posterior.selection.lattice import log_sum
from benchmarks.kernels import nonlinear_odds
from tests.posterior.support import Case, More

SMALL = {"max_components": 2, "max_component_size": 2, "lambda_grid": (1.0, 3.0), "rho_decay": 1.0}
PRIORS = {
    "support": Prior(
        rho_grid=(0.5, 2.0),
        linear_grid=(0.0, 0.5, 1.0),
        linear_decay=0.0,
        linear_min_predictors=1,
        linear_even_predictors=1,
        offset_spread=1.0,
        lambda_decay=0.3,
        interaction_odds=0.5,
        reuse_odds=0.4,
        **SMOOTH_AND_GAUSSIAN,
        **SMALL,
    ),
    "bernoulli": Prior.paper(rho_grid=(0.0, 0.5, 2.0), **SMALL),
}
CANDIDATES = [(), ((0,),), ((0,), (0,)), ((0, 1),), ((0,), (1,)), ((0, 1), (1, 2))]


def component_states(prior):
    """Each state of one component, with the prior weight of its scales."""
    rho = softmax(-prior.rho_decay * np.log1p(prior.rho_grid))
    lam = softmax(-prior.lambda_decay * np.array(prior.lambda_grid))
    offsets = {0: 1.0}
    if prior.offset_spread:
        offsets = dict(zip((-1, 0, 1), softmax([-0.5, 0, -0.5]), strict=True))
    merged = defaultdict(float)
    for size, r, c in itertools.product(range(3), range(len(rho)), range(len(lam))):
        for members in itertools.combinations(range(3), size):
            for shifts in itertools.product(offsets, repeat=size):
                ends = tuple(np.clip(c + np.array(shifts, int), 0, 1).tolist())
                merged[members, r, ends] += rho[r] * lam[c] * np.prod([offsets[o] for o in shifts])
    return merged.items()


def log_inclusion(prior, sets):
    slots = sum(map(len, sets))
    if prior.inclusion == "bernoulli":
        return betaln(1 + slots, 2 + 2 * 3 - slots)
    filled, distinct = sum(map(bool, sets)), len(set().union(*sets))
    odds = np.prod((prior.entry_rate + prior.entry_growth * np.arange(distinct)) / 3)
    odds *= prior.interaction_odds ** (slots - filled) * prior.reuse_odds ** (slots - distinct)
    return np.log(odds / (1, 2, 2)[filled])


def enumerated(case):
    prior, y, mass = case.prior, case.encoded, defaultdict(float)
    for pair in itertools.product(component_states(prior), repeat=2):
        states, weights = zip(*pair, strict=True)
        key = tuple(sorted(members for members, r, _ in states if members and prior.rho_grid[r]))
        if key not in CANDIDATES:
            continue
        components = [(r, 0, dict(zip(members, ends, strict=True))) for members, r, ends in states]
        for linear in range(len(prior.linear_grid)):
            sigma = case.sigma((components, linear))
            quadratic = 2 * prior.noise_scale + y @ np.linalg.solve(sigma, y)
            score = -np.linalg.slogdet(sigma)[1] / 2 - case.dof / 2 * np.log(quadratic)
            score += log_inclusion(prior, [members for members, _, _ in states])
            mass[key] += np.prod(weights) * np.exp(score) / (2 if linear else 1)
    masses = np.array([mass[key] for key in CANDIDATES])
    return masses / masses.sum()


@pytest.mark.parametrize("name", PRIORS)
def test_probabilities_equal_enumeration(name):
    rng = np.random.default_rng(0)
    X = rng.uniform(size=(15, 3))
    case = Case(X, 3 * X[:, 0] * X[:, 1] + rng.normal(size=15), PRIORS[name])
    table, expected = case.posterior([[([], 0)]]).compare(CANDIDATES), enumerated(case)
    assert (np.abs(table["probability"] - expected) < 4 * table["mc_error"]).all()
    np.testing.assert_allclose(table["probability"], expected, rtol=0.08)
    assert table["structure"][4] == (("x0",), ("x1",))


@pytest.mark.slow
def test_shapes_are_summed_over_given_the_commonest_wild_rows():
    prior = Prior(
        rho_grid=(2.0,),
        lambda_grid=(2.0,),
        offset_spread=0.0,
        roughness_weights=(0.1, 0.2, 0.3, 0.4),
        warp_weights=(0.3, 0.7),
        nonlinear_grid=(0.0, 1.0),
        nonlinear_rates=(0.5, 2.0),
        nonlinear_contrast=0.0,
        max_components=2,
        max_component_size=2,
    )
    rng = np.random.default_rng(0)
    X = rng.exponential(size=(15, 4))
    y = np.log(X[:, 0] * X[:, 1]) + rng.normal(size=15) + 30 * (np.arange(15) == 2)
    case, masses = Case(X, y, prior), []
    candidates, y = [[[0]], [[1]], [[0], [1]], [[0, 1]]], case.encoded
    on = nonlinear_odds(case.design.x.T, np.ones(4))
    first, second = prior.entry_rate / 4, (prior.entry_rate + prior.entry_growth) / 4
    odds = [first, first, first * second, first * second * prior.interaction_odds]
    for sets in candidates:
        components, total = [(0, 0, dict.fromkeys(members, 0)) for members in sets], 0.0
        for scale, rate, *shapes in np.ndindex(2, 2, 2, 2, *[4] * len(sets)):
            warps, roughness = shapes[:2], shapes[2:]
            more = More(roughness, dict(enumerate(warps)), scale, rate, {2: 2})
            sigma = case.sigma((components, 0, more))
            weight = np.take(prior.warp_weights, warps).prod() * on**scale
            weight *= np.take(prior.roughness_weights, roughness).prod()
            quadratic = 2 * prior.noise_scale + y @ np.linalg.solve(sigma, y)
            total += weight * np.linalg.det(sigma) ** -0.5 * quadratic ** (-case.dof / 2)
        masses.append(total)
    expected = np.multiply(odds, masses) / np.dot(odds, masses)
    wild = [{2: 2}, {2: 2, 5: 1}, {2: 1}, {}, {}]
    table = case.posterior([[([], 0, More(wild=each)) for each in wild]]).compare(candidates)
    assert (np.abs(table["probability"] - expected) < 4 * table["mc_error"]).all()
    np.testing.assert_allclose(table["probability"], expected, rtol=0.08)


@pytest.mark.slow
def test_random_intercepts_are_summed_over():
    prior = Prior(rho_grid=(1.0,), lambda_grid=(2.0,), offset_spread=0.0, **SMOOTH_AND_GAUSSIAN)
    rng, who = np.random.default_rng(0), np.arange(16) % 4
    X = np.c_[who + rng.uniform(size=16), rng.uniform(size=16), who]
    case = Case(X, 2 * who + rng.normal(size=16), prior, groups=[2])
    term = case.model.term("intercept")
    grid, y, masses = np.asarray(term.grid), case.encoded, []
    for components, odds in (([], 1), ([(0, 0, {0: 0})], prior.entry_rate / 2)):
        sigmas = case.sigma((components, 0)) + grid[:, None, None] ** 2 * (who[:, None] == who)
        quadratics = 2 * prior.noise_scale + np.linalg.inv(sigmas) @ y @ y
        likelihoods = np.linalg.det(sigmas) ** -0.5 * quadratics ** (-case.dof / 2)
        masses.append(odds * np.exp(np.asarray(term.log_grid)) @ likelihoods)
    posterior = case.posterior([[([], 0)]])
    table = posterior.compare([[], [[0]]])
    assert (np.abs(table["probability"] - masses / np.sum(masses)) < 4 * table["mc_error"]).all()
    draws = posterior.run.draws
    sd = (
        case.response.scale
        * grid[draws.extras.intercepts.item()]
        * draws.noise_variance.item() ** 0.5
    )
    assert f"intercepts of 'x2' is {sd:.3g} (" in " ".join(str(posterior.summary()).split())
    assert posterior.plot.trace("intercept_sd_1").lines[0].get_ydata() == pytest.approx([sd])


def test_a_sum_over_a_huge_grid_with_a_narrow_ridge():
    def log_term(points):
        first, second = points[:, ::2] - 11.0, points[:, 1::2] - 3.0
        return -(first**2 / 8 + (first + second) ** 2).sum(axis=1)

    one_pair = np.exp(log_term(np.indices((17, 11)).reshape(2, -1).T)).sum()
    total, error = log_sum(log_term, [17, 11] * 6, 4096, np.random.default_rng(0))
    assert error < 0.1
    assert abs(total - 6 * np.log(one_pair)) < 4 * error


@pytest.mark.parametrize(
    ("candidates", "message"),
    [
        ([["a", "b"]], "a component a list of columns"),
        ([[["a"], ["b"]], [["b"], ["a"]]], "no structure twice"),
        ([[["age"]]], "'age' cannot be selected"),
        ([[["a"]] * 5], "up to 4 components"),
        ([[["nope"]]], "no column 'nope'"),
    ],
)
def test_impossible_structures_are_refused(posterior, candidates, message):
    with pytest.raises(ValueError, match=message):
        posterior.compare(candidates)
