"""A run that begins afresh: its draws become warm-up, and exchanges for every chain."""

import dataclasses

import numpy as np
import pytest

from agp_jax import steps
from agp_jax.sampling import Plan, resume, sample
from agp_jax.sampling.exchanges import with_exchanges
from agp_jax.sampling.review import review_point, warmed_up_again
from agp_jax.sampling.run import take
from agp_jax.storage.run import read_run, run_payload
from benchmarks.enumeration import TINY
from tests.sampling.test_driver import SETTINGS, assert_same, run
from tests.steps.exact import tiny_model

STEP = steps.sequence(
    steps.interleave(steps.birth_death(), steps.add_remove(), times=2),
    steps.fitted_jumps(scales=0, exchanges=1),
)


def once_afresh(run):
    return Plan(run.n_draws, afresh=run.complete and not run.warmup_start)


def afresh(**changes):
    return sample(tiny_model(TINY["default"]), STEP, **SETTINGS | {"plan": once_afresh} | changes)


@pytest.mark.brief
@pytest.mark.slow
def test_the_first_draws_are_dropped_and_then_explanations_are_exchanged():
    plain, again = afresh(plan=None), afresh()
    assert (again.warmup_start, again.n_warmup, again.n_kept, again.iteration) == (80, 90, 70, 160)
    assert "exchange" not in plain.moves
    assert again.moves["exchange"][:, 1].sum() > 0
    assert_same(again, afresh(chunk_size=7))


@pytest.mark.slow
@pytest.mark.brief
def test_a_run_saved_in_its_second_warm_up_resumes_exactly():
    seen = []
    whole = afresh(chunk_size=4, on_chunk=seen.append)
    saved = read_run(*run_payload(next(each for each in seen if each.iteration == 84)))
    model = tiny_model(TINY["default"])
    assert_same(whole, resume(saved, model, STEP, progress=False, plan=once_afresh))


@pytest.mark.slow
@pytest.mark.brief
def test_ctrl_c_in_the_second_warm_up_gives_the_draws_of_before_it():
    def interrupt(run):
        if run.warmup_start:
            raise KeyboardInterrupt

    with pytest.warns(RuntimeWarning, match="keeping 70"):
        assert_same(afresh(on_chunk=interrupt), afresh(plan=None))


@pytest.mark.slow
@pytest.mark.brief
def test_a_run_can_begin_afresh_without_exchanges():
    again = afresh(plan=lambda run: once_afresh(run)._replace(exchanges=False))
    assert again.warmup_start == 80 and "exchange" not in again.moves


@pytest.mark.brief
def test_the_second_warm_up_has_its_own_review():
    first = dataclasses.replace(run(n_warmup=20), review=True)
    assert (review_point(first), review_point(warmed_up_again(first, first.states))) == (10, 100)


def test_the_exchanges_hold_what_the_chains_dispute_with_its_scales():
    source = run()
    structure = source.draws.structure
    predictors, mask, offsets, rho, lam, _ = (np.zeros_like(part) for part in structure)
    mask[:, :, 0, 0] = True  # every chain has {0}
    mask[:, :, 1, 1:], predictors[:, :, 1, 1:] = True, (1, 2)
    predictors[3, :, 1, 2], offsets[3, :, 1, 2], rho[3, :, 1], lam[3, :, 1] = 3, -1, 1, 1
    structure = structure._make([predictors, mask, offsets, rho, lam, structure.linear_index])
    draws = source.draws._replace(
        structure=structure._replace(linear_index=0 * structure.linear_index)
    )
    draws.structure.linear_index[3] = 2
    parts, dense = take(
        with_exchanges(dataclasses.replace(source, draws=draws)).tuning.exchanges, 2
    )
    assert (parts.predictors[:, :, 1:] == -1).all()
    sides = np.dstack(
        [parts.predictors[:, :, 0], parts.levels[:, :, 0, :2], parts.rho_index[:, :, 0], dense]
    )
    assert np.unique(np.vstack(sides), axis=0).tolist() == [
        [1, 2, -1, 0, 0, 0, 0, -1],
        [1, 3, -1, 1, 0, 1, 2, -1],
    ]
