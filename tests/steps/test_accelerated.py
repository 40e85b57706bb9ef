"""The steps of the accelerator's schedule, and a user's proposal, preserve the listed posterior."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from agp_jax import steps
from agp_jax.model import DenseLikelihood, initial_state
from agp_jax.sampling import default_sampler
from agp_jax.steps.gibbs import FilledGibbs
from benchmarks.enumeration import TINY
from tests.steps.exact import tiny_model
from tests.steps.test_enumeration import check, mistaken

BATCHED = DenseLikelihood(batch_size=8)


def lopsided_rho(key, point, model):
    """A user's proposal: one ρ steps up four times as often as down."""
    component_key, step_key = jax.random.split(key)
    rho_index = point.structure.rho_index
    component = jax.random.randint(component_key, (), 0, len(rho_index))
    step = jnp.where(jax.random.bernoulli(step_key, 0.8), 1, -1)
    structure = point.structure._replace(rho_index=rho_index.at[component].add(step))
    return point._replace(structure=structure), -step * jnp.log(4.0)


@pytest.mark.slow
def test_a_users_proposal_preserves_the_posterior():
    tiny = TINY["default_three"]
    check(tiny, tiny_model(tiny), steps.from_proposal(lopsided_rho), 3000, 4)


@pytest.mark.slow
def test_tries_side_by_side_preserve_the_posterior():
    moves = steps.birth_death(), steps.from_proposal(lopsided_rho)
    step, tiny = steps.side_by_side(*moves, times=3, tries=3, weights=(2, 1)), TINY["default_three"]
    check(tiny, tiny_model(tiny), step, 4000, 1)


@pytest.mark.slow
def test_a_grid_in_fixed_passes_preserves_the_posterior():
    model = tiny_model(TINY["default"], likelihood=DenseLikelihood(batch_size=3))
    check(TINY["default"], model, FilledGibbs(1), 8000, 1, wrong_model=mistaken(model))


@pytest.mark.slow
@pytest.mark.parametrize("prior", ["default", "paper"])
def test_the_accelerators_schedule_preserves_the_posterior(prior):
    model = tiny_model(TINY[prior], likelihood=BATCHED)
    check(TINY[prior], model, default_sampler(model, moves=9), 4000, 1, batched=True)


@pytest.mark.parametrize(
    ("propose", "message"),
    [
        (lambda key, point, model: point, "a point and one number"),
        (lambda key, point, model: (point, np.zeros(2)), "a point and one number"),
        (lambda key, point, model: (point.extras, 0.0), "must return a point, not a Extras"),
        (
            lambda key, point, model: (point.structure._replace(rho_index=0), 0.0),
            r"shape of point\.structure\.rho_index from \(2,\) to \(\)",
        ),
    ],
)
def test_a_wrong_proposal_is_refused_when_traced(propose, message):
    model, step = tiny_model(TINY["default"]), steps.from_proposal(propose)
    with pytest.raises((TypeError, ValueError), match=message):
        jax.eval_shape(step, jax.random.key(0), initial_state(model), model)


def test_a_batch_cannot_be_tried_side_by_side():
    with pytest.raises(TypeError, match="not a single proposal"):
        steps.side_by_side(steps.dmtm(), times=1, tries=4)
