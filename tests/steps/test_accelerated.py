"""The steps of the accelerator's schedule, and a user's proposal, preserve the listed posterior."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from agp_jax import steps
from agp_jax.model import DenseLikelihood, build_model, initial_state
from agp_jax.model.model import point_of
from agp_jax.model.state import with_fields
from agp_jax.sampling import default_sampler
from agp_jax.steps.gibbs import FilledGibbs
from benchmarks.enumeration import TINY
from tests.compiling import jit
from tests.steps.exact import tiny_model
from tests.steps.test_enumeration import check, mistaken
from tests.steps.test_fitted_jumps import KNOWN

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
def test_one_try_preserves_the_posterior_when_it_refuses_what_is_out_of_reach(monkeypatch):
    moves = steps.birth_death(), steps.correlated_swap(), steps.add_remove(informed=False)
    monkeypatch.setattr(type(moves[1]), "reach", 1)
    step, tiny = steps.side_by_side(*moves, times=10, tries=1), TINY["default_three"]
    check(tiny, tiny_model(tiny, likelihood=BATCHED), step, 6000, 1)


@pytest.mark.slow
@pytest.mark.parametrize("exchanges", [0, 3])
def test_fitted_jumps_in_fixed_loops_preserve_the_posterior(exchanges):
    model = tiny_model(TINY["default"], likelihood=BATCHED)
    step = steps.fitted_jumps(times=4, exchanges=exchanges)
    check(TINY["default"], model, step, 6000, 1, exchanges=KNOWN)


@pytest.mark.parametrize("reach", [1, 2])
def test_kept_shapes_give_the_score_of_a_fresh_matrix(reach):
    rng = np.random.default_rng(0)
    model = build_model(rng.random((20, 6)), rng.normal(size=20), likelihood=BATCHED)
    sets = [[0, 1], [2], [3, 4]], [[0, 1], [2, 5], [3, 4]], [[0, 1], [2, 5], [3, 4], [1]]
    points = [point_of(initial_state(model, each)) for each in sets]
    points[1] = with_fields(points[1], rho_index=points[1].structure.rho_index + 2)

    @jit
    def scores(model, first, *others):
        workspace, found = BATCHED.keep(model, BATCHED.blank(model, first), first), []
        for point in others:
            workspace = BATCHED.keep(model, workspace, point, reach)
            found.append(
                [BATCHED.score(model, w) for w in (workspace, BATCHED.prepare(model, point))]
            )
        return jnp.array(found)

    kept, fresh = np.asarray(scores(model, *points)).T
    np.testing.assert_allclose(kept, fresh, rtol=1e-12)
    assert fresh[0] != pytest.approx(fresh[1])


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
