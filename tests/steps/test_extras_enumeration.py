"""Moves on roughness, warps, the nonlinear term and wild rows preserve the listed posterior."""

import dataclasses
import functools
import itertools
import math
from unittest import mock

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax

from agp_jax import steps
from agp_jax.model import (
    DenseLikelihood,
    LowRankLikelihood,
    Prior,
    Structure,
    build_model,
    initial_state,
    log_likelihood,
    log_prior,
)
from agp_jax.model.padding import padded, state_for
from agp_jax.model.state import Repertoire, put, with_fields
from agp_jax.steps import trial
from agp_jax.steps.move import Move
from agp_jax.steps.proposal import proposal
from agp_jax.steps.wild_rows import one_wild_row
from benchmarks import kernels
from tests.compiling import jit
from tests.steps.exact import EFFORT, PASS, REJECT, stepper

N, P = 14, 4
RNG = np.random.default_rng(3)
X = RNG.random((N, P)) ** 3
Y = stats.zscore(np.sqrt(X[:, 0]) + np.abs(X[:, 1] - 0.3) + 0.25 * RNG.normal(size=N))
PRIOR = Prior(
    rho_grid=(0.8, 2.0),
    lambda_grid=(2.0, 6.0),
    offset_spread=0.0,
    noise_shape=1.0,
    noise_scale=1.0,
    intercept_variance=2.0,
    max_components=2,
    max_component_size=2,
    entry_rate=3.0,
    interaction_odds=0.3,
    interaction_growth=0.2,
    nonlinear_contrast=0.0,
    reuse_odds=0.6,
    roughness_weights=(0.7, 0.3),
    warp_weights=(0.3, 0.7),
    nonlinear_grid=(0.0, 0.6, 1.5),
    nonlinear_rates=(0.5, 2.0),
    wild_rate=0.0,
)
# Only the first two predictors may be selected, which keeps the list short.
SETS = ((), (0,), (1,), (0, 1))
# A state: set, ρ, λ and roughness of each component; two warps; the term's scale and its rate.
SHAPE = (4, 2, 2, 2) * 2 + (2, 2, 3, 2)
STATES = np.indices(SHAPE).reshape(len(SHAPE), -1).T
VIEWS = [[0, 4], [0, 1, 2, 3], [4, 5, 6, 7], [0, 3, 4, 7], [0, 4, 8, 9], [1, 5, 10, 11]]
# Predictors, levels, ρ and roughness. One set is listed twice, and one entry is blank.
REPERTOIRE = (
    [[0, 1], [1, -1], [1, 0], [0, -1], [-1, -1], [0, -1]],
    [[0, 0], [1, 0], [1, 1], [0, 0], [0, 0], [0, 0]],
    [1, 0, 1, 0, 0, 0],
    [1, 1, 1, 0, 0, 0],
)


def tiny_model(**changes):
    model = build_model(X, Y, dataclasses.replace(PRIOR, **changes))
    barred = np.array([0, 0, -np.inf, -np.inf])
    return dataclasses.replace(model, prior=dataclasses.replace(model.prior, log_predictor=barred))


def sigmas(states):
    own = np.zeros((4, 2, 2, 2, 2, 2, N, N))
    for members, rho, lam, roughness, *warps in np.ndindex(own.shape[:-2]):
        if columns := [kernels.warp(X[:, j], warps[j]) for j in SETS[members]]:
            lambdas = [PRIOR.lambda_grid[lam]] * len(columns)
            correlation = kernels.component(columns, lambdas, roughness)
            own[members, rho, lam, roughness, *warps] = PRIOR.rho_grid[rho] ** 2 * correlation
    dense = np.array([kernels.nonlinear(X, np.ones(P), c, False) for c in PRIOR.nonlinear_rates])
    s = states.T
    scale = np.square(PRIOR.nonlinear_grid)[s[10], None, None]
    return np.eye(N) + 2 + own[*s[:4], *s[8:10]] + own[*s[4:10]] + scale * dense[s[11]]


def log_priors(states):
    s, sizes = states.T, np.array([0, 1, 1, 2])
    slots, distinct = sizes[s[0]] + sizes[s[4]], sizes[s[0] | s[4]]
    filled = np.sign(s[0]) + np.sign(s[4])
    on = softmax(-np.log1p(PRIOR.nonlinear_grid[1:])) * kernels.nonlinear_odds(X, np.ones(P))
    return (
        np.log([1, 3 / P, 3 * 3.3 / P**2])[distinct]
        - np.log([1, 2, 2])[filled]
        + np.log([1, 0.3, 0.3 * 0.5])[slots - filled]
        + (slots - distinct) * math.log(0.6)
        - 0.3
        * (np.log1p(PRIOR.rho_grid)[s[[1, 5]]] + np.array(PRIOR.lambda_grid)[s[[2, 6]]]).sum(0)
        + np.log(PRIOR.roughness_weights)[s[[3, 7]]].sum(axis=0)
        + np.log(PRIOR.warp_weights)[s[8:10]].sum(axis=0)
        + np.log([1, *on])[s[10]]
    )


def log_likelihoods(sigma, y):
    quadratic = np.linalg.solve(sigma, y) @ y
    return -np.linalg.slogdet(sigma)[1] / 2 - (1 + len(y) / 2) * np.log(1 + quadratic / 2)


@functools.cache
def posterior():
    return softmax(log_priors(STATES) + log_likelihoods(sigmas(STATES), Y))


def batch_of(model, count):
    return jax.tree.map(
        lambda leaf: np.repeat(np.asarray(leaf)[None], count, 0), initial_state(model)
    )


def as_states(model, listed):
    states, own = batch_of(model, len(listed)), listed[:, :8].reshape(-1, 2, 4)
    predictors = np.array([[3, 2], [0, 2], [1, 0], [1, 0]])[own[..., 0]]
    mask = np.array([[0, 0], [1, 0], [1, 0], [1, 1]], bool)[own[..., 0]]
    structure = Structure(
        predictors, mask, 0 * predictors, own[..., 1], own[..., 2], 0 * own[:, 0, 0]
    )
    states.extras.warps[:, :2] = listed[:, 8:10]
    extras = states.extras._replace(
        roughness=own[..., 3], nonlinear_index=listed[:, 10], rate_index=listed[:, 11]
    )
    known = Repertoire(*(np.stack([part] * len(listed)) for part in map(np.array, REPERTOIRE)))
    tuning = states.tuning._replace(repertoire=known)
    return states._replace(structure=structure, extras=extras, tuning=tuning)


def as_listed(states):
    s, extras = jax.device_get((states.structure, states.extras))
    sets = (s.mask * 2**s.predictors).sum(axis=-1)
    own = np.stack([sets, s.rho_index, s.lambda_index, extras.roughness], axis=-1).reshape(-1, 8)
    return np.column_stack([own, extras.warps[:, :2], extras.nonlinear_index, extras.rate_index])


def p_value(labels, all_labels, probabilities):
    expected = np.bincount(all_labels, probabilities) * len(labels)
    observed = np.bincount(labels, minlength=len(expected))
    cells = np.where(expected >= 10, np.arange(len(expected)), expected.argmax())
    expected, observed = np.bincount(cells, expected), np.bincount(cells, observed)
    return stats.chisquare(observed[expected > 0], expected[expected > 0]).pvalue


def labels_of(states, view):
    return np.ravel_multi_index(states[:, view].T, np.array(SHAPE)[view])


@functools.cache
def chances_by_view():
    return [np.bincount(labels_of(STATES, view), posterior()) for view in VIEWS]


def smallest_p_value(listed):
    pairs = zip(VIEWS, chances_by_view(), strict=True)
    return min(p_value(labels_of(listed, v), np.arange(len(c)), c) for v, c in pairs)


def is_rejected(run, listed, model, hastings):
    states = as_states(model, listed)
    return run.is_rejected(states, model, hastings, lambda s: smallest_p_value(as_listed(s)))


def test_scores_are_those_of_the_list_and_padding_changes_none():
    model, listed = tiny_model(), STATES[np.random.default_rng(0).choice(len(STATES), 40)]
    states, padded_model = as_states(model, listed), padded(model)
    scores = jit(jax.vmap(lambda s, m: (log_likelihood(s, m), log_prior(s, m)), (0, None)))
    likelihoods, priors = scores(states, model)
    assert np.ptp(likelihoods - log_likelihoods(sigmas(listed), Y)) < 1e-9
    assert np.ptp(priors - log_priors(listed)) < 1e-9
    np.testing.assert_allclose(
        scores(state_for(padded_model, states), padded_model), (likelihoods, priors)
    )


MOVES = {
    "shape_walk": steps.shape_walk(),
    "nonlinear_walk": steps.nonlinear_walk(),
    "split_merge": steps.split_merge(),
    "scale_walk": steps.scale_walk(),
    "recall": steps.recall(),
    "redraw_idle": steps.redraw_idle(),
}


@pytest.mark.parametrize("name", MOVES)
@pytest.mark.slow
def test_a_move_preserves_the_posterior_and_a_broken_one_does_not(name):
    model, rng = tiny_model(), np.random.default_rng(0)
    listed = STATES[rng.choice(len(STATES), 12000 * EFFORT, p=posterior())]
    gibbs = name == "redraw_idle"
    run = stepper(MOVES[name] if gibbs else steps.interleave(MOVES[name], times=40), 1)
    moved = as_listed(run(as_states(model, listed), model, True))
    assert smallest_p_value(moved) > PASS
    assert (moved != listed).any(axis=1).mean() > 0.1
    if gibbs or name in ("scale_walk", "shape_walk"):  # these have no Hastings term here
        flipped = {key: getattr(model.prior, key)[::-1] for key in ("log_warp", "log_rho")}
        wrong = dataclasses.replace(model, prior=dataclasses.replace(model.prior, **flipped))
        assert is_rejected(run, listed, wrong, True)
    else:
        assert is_rejected(run, listed, model, False)


@pytest.mark.slow
def test_a_trial_on_a_few_rows_preserves_the_posterior_only_if_its_verdict_is_taken_back():
    model, rng = tiny_model(), np.random.default_rng(0)
    listed = STATES[rng.choice(len(STATES), 12000 * EFFORT, p=posterior())]
    # On this model the scale walk's only Hastings term is the trial's.
    step, states = (
        steps.interleave(steps.scale_walk(), times=40, trial_rows=7),
        as_states(model, listed),
    )
    with mock.patch.object(trial, "_DOUBT", 0.0):  # so few rows would seldom give a verdict
        run = stepper(step, 1)
        moved = as_listed(run(states, model, True))
    assert smallest_p_value(moved) > PASS
    assert (moved != listed).any(axis=1).mean() > 0.1
    assert is_rejected(run, listed, model, False)


@pytest.mark.slow
def test_a_trial_preserves_the_posterior_of_moves_that_rank_their_way_back():
    model, rng = tiny_model(), np.random.default_rng(0)
    listed = STATES[rng.choice(len(STATES), 12000 * EFFORT, p=posterior())]
    moves = steps.birth_death(), steps.add_remove(informed=False), steps.nonlinear_walk()
    run = stepper(steps.interleave(*moves, times=40, trial_rows=10), 1)
    assert smallest_p_value(as_listed(run(as_states(model, listed), model, True))) > PASS
    assert is_rejected(run, listed, model, False)


@pytest.mark.slow
def test_every_extra_keeps_its_posterior_when_tried_side_by_side():
    model, rng = tiny_model(), np.random.default_rng(0)
    model = dataclasses.replace(model, likelihood=DenseLikelihood(batch_size=8))
    listed = STATES[rng.choice(len(STATES), 6000 * EFFORT, p=posterior())]
    moves = (MOVES[name] for name in ("shape_walk", "nonlinear_walk", "recall"))
    run = stepper(steps.side_by_side(*moves, times=5, tries=3), 1)
    assert smallest_p_value(as_listed(run(as_states(model, listed), model, True))) > PASS
    assert is_rejected(run, listed, model, False)


@pytest.mark.parametrize(
    ("step", "likelihood"),
    [
        (steps.wild_rows(), DenseLikelihood()),
        (steps.wild_rows(), LowRankLikelihood(rank=5)),
        (steps.repeat(one_wild_row(), 4), DenseLikelihood()),
    ],
    ids=["dense", "low_rank", "one_row"],
)
@pytest.mark.slow
def test_wild_rows_are_drawn_from_their_listed_posterior(step, likelihood):
    x, y, weights = X[:5, :1], np.array([0.1, -0.4, 14.0, 0.5, 5.0]), np.linspace(0.5, 2, 5)
    prior = dataclasses.replace(PRIOR, wild_rate=0.5, max_components=1)
    model = build_model(x, y, prior, likelihood=likelihood, observation_weights=weights)
    listed = np.array(list(itertools.product(range(5), repeat=5)))
    noise = (kernels.WILD_VARIANCES[listed] / weights)[:, :, None] * np.eye(5)
    sigma = 2 + 4 * kernels.component([x[:, 0]], [6.0], 0) + noise
    target = softmax(log_likelihoods(sigma, y) + np.log(kernels.wild_weights(0.5))[listed].sum(1))
    start = listed[np.random.default_rng(0).choice(len(listed), 6000 * EFFORT, p=target)]
    states = batch_of(model, len(start))
    states.structure.mask[:], states.structure.rho_index[:] = True, 1
    states.extras.wild[:] = start
    run, codes = stepper(step, 2), 5 ** np.arange(5)
    moved = np.asarray(run(states, model, True).extras.wild)
    assert p_value(moved @ codes, listed @ codes, target) > PASS
    assert (moved != start).any(axis=1).mean() > 0.1
    wrong = build_model(x, y, prior, likelihood=likelihood, observation_weights=weights[::-1])
    assert p_value(run(states, wrong, True).extras.wild @ codes, listed @ codes, target) < REJECT
    if step != steps.wild_rows():
        unfair = run(states, model, False).extras.wild
        assert p_value(unfair @ codes, listed @ codes, target) < REJECT


@dataclasses.dataclass(frozen=True)
class FlipWarp(Move):
    """A new move that knows nothing of the prior of what it changes."""

    name = "flip_warp"

    def propose(self, turn):
        warps, chosen = turn.here.extras.warps, turn.draws.below(2)
        return proposal(
            turn, with_fields(turn.here, warps=put(warps, chosen, 1 - warps[chosen])), True
        )


def test_the_scorer_applies_the_whole_prior_to_a_new_move():
    model, rng = tiny_model(), np.random.default_rng(0)
    listed = STATES[rng.choice(len(STATES), 4000 * EFFORT, p=posterior())]
    moved = as_listed(stepper(FlipWarp(), 5)(as_states(model, listed), model, True))
    assert smallest_p_value(moved) > PASS
    assert (moved != listed).any(axis=1).mean() > 0.3
