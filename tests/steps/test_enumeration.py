"""Every step that claims to preserve the posterior does, and the test sees when one does not."""

import dataclasses
import functools

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax

from agp_jax import steps
from agp_jax.model import DenseLikelihood, LowRankLikelihood, screening
from agp_jax.model.state import Repertoire
from benchmarks.enumeration import TINY
from tests.compiling import jit
from tests.steps.exact import EFFORT, PASS, REJECT, draw_states, p_values, stepper, tiny_model

# A step, how many states to draw, and how often to apply it.
WITH_HASTINGS = {
    "rns": (steps.rns(components=1), 3000, 3),
    "prns": (steps.prns(components=1), 4000, 3),
    "mixed_dmtm": (steps.mixed_dmtm(budget=1.5, components=1), 5000, 3),
    "dmtm": (steps.dmtm(budget=2.0), 4000, 2),
    "cross_donate": (steps.cross_donate(), 16000, 6),
    "paired_donate": (steps.paired_donate(), 6000, 4),
    "paired_swap": (steps.paired_swap(), 5000, 3),
    "birth_death": (steps.birth_death(), 10000, 6),
    "add_remove": (steps.add_remove(), 10000, 6),
    "correlated_swap": (steps.correlated_swap(), 10000, 6),
    "split_merge": (steps.split_merge(), 10000, 8),
    "scale_walk": (steps.scale_walk(), 10000, 10),
}
VARIANTS = {
    "dmtm_at_fixed_scales": (steps.dmtm(budget=2.0, sum_scales=False), 6000, 2),
    "reuse": (steps.add_remove(informed=False), 10000, 6),
}
ICM = ("cross_donate", "paired_donate", "paired_swap")
ALL = WITH_HASTINGS | VARIANTS
CASES = [(name, prior) for name in WITH_HASTINGS for prior in ("paper", "default")] + [
    (name, "default_three") for name in ("split_merge", "cross_donate", *VARIANTS)
]


def check(tiny, model, step, count, times, wrong_model=None, where=1.0, batched=False, **tuning):
    """`where` reweights classes of states that the step cannot leave."""
    target = tiny.posterior * where / (tiny.posterior * where).sum()
    listed, states = draw_states(tiny, model, target, count * EFFORT, np.random.default_rng(0))
    known = jax.tree.map(lambda part: np.stack([part] * len(listed)), tuning)
    states = states._replace(tuning=states.tuning._replace(**known))
    run = stepper(step, times, batched)
    moved = run(states, model, True)
    results = p_values(tiny, target, moved, listed)
    assert min(results.values()) > PASS, results
    changed = (tiny.from_arrays(*moved.structure) != listed).any(axis=1) | (moved.tau != states.tau)
    assert changed.mean() > 0.1
    assert run.is_rejected(
        states,
        *((model, False) if wrong_model is None else (wrong_model, True)),
        lambda wrong: min(p_values(tiny, target, wrong, listed[: len(wrong.tau)]).values()),
    )


@functools.cache
def interacting(tiny):
    """The problem with a response that tells one grouping of the predictors from another."""
    y = (tiny.X[:, 0] - 0.5) * (tiny.X[:, -1] - 0.5)
    return dataclasses.replace(tiny, y=(y - y.mean()) / y.std())


def has_choices(tiny, name):
    """A lone candidate has no Hastings term. These moves keep how often each predictor is used,
    so the test can dwell where all are used once, and there are many candidates."""
    if name not in ICM:
        return 1.0
    uses = tiny.membership[tiny.states[:, :-1]].sum(axis=1)
    return np.where((uses == 1).all(axis=1), 30.0, 1.0)


def with_prior(model, **changes):
    return dataclasses.replace(model, prior=dataclasses.replace(model.prior, **changes))


def mistaken(model):
    """A model with a prior on ρ that is a little off, for steps with no Hastings term to drop."""
    return with_prior(model, log_rho=model.prior.log_rho[::-1])


def tiered(name, prior):
    """The first tier has the moves that bring a predictor in or take one out."""
    is_quick = prior == "default" and name in ("birth_death", "add_remove")
    return pytest.param(name, prior, marks=() if is_quick else pytest.mark.slow)


@pytest.mark.parametrize(("name", "prior"), [tiered(*case) for case in CASES])
def test_step_preserves_the_posterior_and_needs_its_hastings_term(name, prior):
    tiny = interacting(TINY[prior]) if name == "paired_swap" else TINY[prior]
    model = tiny_model(tiny)
    symmetric = (name, prior) == ("scale_walk", "paper")
    wrong_model = mistaken(model) if symmetric else None
    check(tiny, model, *ALL[name], wrong_model, where=has_choices(tiny, name))


@pytest.mark.parametrize("prior", ["paper", "default"])
@pytest.mark.slow
def test_griddy_gibbs_preserves_the_posterior(prior):
    model = tiny_model(TINY[prior])
    check(TINY[prior], model, steps.griddy_gibbs(), 8000, 1, wrong_model=mistaken(model))


@pytest.mark.slow
def test_recall_preserves_the_posterior_where_predictors_have_scales_of_their_own():
    sets = [[0, -1, -1], [1, -1, -1], [0, 1, -1], [1, 0, -1], [3, 2, -1], [2, 0, 1], [3, -1, -1]]
    rng = np.random.default_rng(0)
    known = Repertoire(
        np.array(sets), rng.integers(2, size=(7, 3)), rng.integers(2, size=7), np.zeros(7, int)
    )
    step = steps.interleave(steps.recall(), times=60)
    check(TINY["default"], tiny_model(TINY["default"]), step, 8000, 1, repertoire=known)


def test_tau_update_preserves_the_posterior():
    model = tiny_model(TINY["paper"])
    wrong = with_prior(model, expected_size=model.prior.expected_size + 1)
    check(TINY["paper"], model, steps.update_tau(), 8000, 1, wrong_model=wrong)


@pytest.mark.slow
def test_wide_batches_preserve_the_posterior():
    model = tiny_model(TINY["default"], likelihood=DenseLikelihood(batch_size=8))
    check(TINY["default"], model, steps.dmtm(budget=2.0), 4000, 2)


@pytest.mark.slow
def test_screened_moves_on_a_low_rank_likelihood_preserve_the_posterior(monkeypatch):
    monkeypatch.setattr(screening, "_POOL_SIZES", (2, 2))
    tiny = TINY["default"]
    model = tiny_model(tiny, likelihood=LowRankLikelihood(rank=len(tiny.y)))
    assert screening.shortlist_size(model) == 1
    step = steps.interleave(
        steps.birth_death(), steps.add_remove(), steps.correlated_swap(), times=8
    )
    check(tiny, model, step, 4000, 1)


LATENT = steps.latent_response(sweeps=1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("step", "likelihood"),
    [
        (LATENT, DenseLikelihood()),
        (LATENT, LowRankLikelihood(rank=15)),
        (steps.repeat(steps.latent_rescale(), 5), DenseLikelihood()),
        (steps.birth_death(), DenseLikelihood()),
    ],
    ids=["response", "response_low_rank", "rescale", "birth_death"],
)
def test_binary_steps_preserve_the_joint_distribution(step, likelihood):
    """A state from the listed prior, with its own labels, is a draw from their posterior."""
    tiny, rng, count = TINY["default_three"], np.random.default_rng(0), 6000 * EFFORT
    model = tiny_model(tiny, y=np.sign(tiny.y), binary=True, likelihood=likelihood)
    prior = softmax(tiny.log_prior)
    listed, states = draw_states(tiny, model, prior, count, rng)
    latent = (np.linalg.cholesky(tiny.sigma(listed)) @ rng.normal(size=(count, 15, 1)))[..., 0]

    def run(states, model):
        def chain(key, state):
            own = dataclasses.replace(model, y=jax.numpy.sign(state.latent))
            return steps.repeat(step, 4)(key, state, own)[0]

        return jax.vmap(chain)(jax.random.split(jax.random.key(0), count), states)

    run = jit(run, optimised=True)

    def smallest_p_value(moved):
        sigma = tiny.sigma(tiny.from_arrays(*moved.structure))
        white = np.linalg.solve(np.linalg.cholesky(sigma), np.asarray(moved.latent)[..., None])
        sizes = stats.kstest((white**2).sum(axis=(1, 2)), stats.chi2(15).cdf).pvalue
        entries = stats.kstest(white.ravel(), "norm").pvalue
        return min(sizes, entries, *p_values(tiny, prior, moved).values())

    moved = run(states._replace(latent=latent), model)
    assert (np.sign(moved.latent) == np.sign(latent)).all()
    restructured = (tiny.from_arrays(*moved.structure) != listed).any(axis=1)
    assert restructured.mean() > 0.1 if step is not LATENT else (moved.latent != latent).all()
    assert smallest_p_value(moved) > PASS
    wrong = with_prior(model, rho=3 * model.prior.rho)
    assert smallest_p_value(run(states._replace(latent=latent), wrong)) < REJECT


@pytest.mark.slow
def test_batches_and_single_proposals_preserve_the_posterior_in_one_loop():
    moves = steps.dmtm(budget=2.0, components=1), steps.cross_donate(), steps.birth_death()
    step = steps.interleave(*moves, steps.griddy_gibbs(components=1), times=8, trial_rows=8)
    check(TINY["default_three"], tiny_model(TINY["default_three"]), step, 5000, 1)


@pytest.mark.slow
def test_every_kind_of_move_preserves_the_posterior_under_vmap():
    singles = steps.birth_death(), steps.add_remove(), steps.correlated_swap(), steps.split_merge()
    batches = steps.dmtm(budget=2.0, components=1, sum_scales=False), steps.cross_donate()
    step = steps.interleave(*singles, steps.scale_walk(), *batches, times=10)
    check(TINY["default"], tiny_model(TINY["default"]), step, 4000, 1, batched=True)
