"""The rows of a trial, their score, and what a trial saves."""

import jax
import numpy as np
import pytest

from agp_jax import datasets, steps
from agp_jax.model import (
    DenseLikelihood,
    LowRankLikelihood,
    build_model,
    initial_state,
    log_likelihood,
)
from agp_jax.model.build import with_rows
from agp_jax.model.outcomes import Continuous
from agp_jax.model.padding import padded, state_for
from agp_jax.steps import trial
from tests.compiling import jit


def on_rows(model, index):
    """A dense model of some of the training rows. Its scores lack their constant."""
    host = jax.tree.map(np.asarray, model)
    parts = (np.ascontiguousarray(part[:, index]) for part in host.rows[:3])
    noise = host.noise.ordinary[index]
    return with_rows(model, parts, host.y[index], noise, Continuous(), DenseLikelihood())


def friedman_model(n, likelihood):
    data = datasets.friedman(n, 8, seed=0)
    return build_model(data.X, (data.y - data.y.mean()) / data.y.std(), likelihood=likelihood)


@pytest.mark.parametrize("likelihood", [DenseLikelihood(), LowRankLikelihood(rank=18)], ids=type)
def test_a_trial_scores_distinct_real_rows_as_a_model_of_them_alone_does(likelihood):
    model = friedman_model(100, likelihood)
    padded_model = padded(model)
    rows = np.asarray(trial.draw_trial_rows(jax.random.key(0), padded_model, 31))
    assert len(set(rows)) == 31
    assert set(rows) <= set(np.asarray(model.anchors))
    few, plain = on_rows(model, rows), initial_state(model, [[0, 1], [3]])
    bent = plain._replace(extras=plain.extras._replace(nonlinear_index=np.array(2)))
    for state in (plain, bent):
        large = state_for(padded_model, state)
        score = jit(trial.trial_score)(padded_model, large, padded_model.y, rows)
        assert score == pytest.approx(jit(log_likelihood)(state_for(few, state), few))


@pytest.mark.slow
def test_a_trial_turns_down_hopeless_proposals_without_their_whole_score():
    model = friedman_model(100, DenseLikelihood())
    step = steps.interleave(steps.birth_death(), steps.add_remove(), times=200, trial_rows=63)
    _, infos = jit(step)(jax.random.key(0), initial_state(model, [[0, 1], [3]]), model)
    for info in infos.values():
        assert info.accepted <= info.factorisations < info.proposed
