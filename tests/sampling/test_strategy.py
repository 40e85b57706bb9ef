"""How a fit will run. Nothing here compiles."""

import dataclasses

import pytest

from agp_jax.model import DenseLikelihood, LowRankLikelihood, Prior
from agp_jax.model.padding import predictor_bucket, row_bucket
from agp_jax.sampling.strategy import decide
from tests.sampling.test_memory import card


@pytest.mark.parametrize(
    ("n", "rank", "may_be_exact", "lengths", "pilot_rows", "rehearsal", "trial_rows"),
    [
        (19, None, False, (40, 60, 2000), None, 0, 0),
        (200, None, False, (32, 48, 1600), 200, 0, 0),
        (510, None, False, (24, 24, 627), 510, 0, 127),
        (800, None, False, (24, 24, 400), 255, 4000, 255),
        (801, 112, True, (24, 24, 399), 255, 4000, 127),
        (1601, 137, False, (24, 24, 199), 255, 4000, 127),
    ],
)
def test_the_rows_decide(n, rank, may_be_exact, lengths, pilot_rows, rehearsal, trial_rows):
    found = decide(n, 10, has_transforms=True)
    assert found.likelihood == (LowRankLikelihood(rank=rank) if rank else DenseLikelihood())
    assert (found.n_warmup, found.n_draws, found.most_draws) == lengths
    assert (found.may_be_exact, found.pilot_rows) == (may_be_exact, pilot_rows)
    assert (found.search.rows, found.search.rehearsal) == (min(n, 255), rehearsal)
    assert found.schedule.trial_rows == trial_rows


def test_the_predictors_the_outcome_and_the_device_have_their_say():
    assert [decide(100, p).search.patience for p in (15, 150, 10**6)] == [6.4, 64, 64]
    assert [decide(100, p).schedule.has_dmtm for p in (1000, 10**6)] == [True, False]
    assert decide(400, 10, has_latent=True).most_draws == 533
    on_gpu = decide(400, 10, device=card(80))
    assert (on_gpu.batch_size, on_gpu.schedule.trial_rows) == (288, 0)


def test_a_padded_model_has_the_schedule_that_was_printed():
    for n, p in ((30, 5), (305, 19_000), (630, 100)):
        assert decide(n, p).schedule == decide(row_bucket(n), predictor_bucket(p)).schedule


def test_what_the_user_states_is_kept():
    found = decide(1000, 10, rank=50, batch_size=3, n_warmup=7, n_draws=9, init="empty")
    assert found.likelihood == LowRankLikelihood(rank=50, batch_size=3)
    assert (found.n_warmup, found.n_draws, found.most_draws) == (7, 9, None)
    assert found.search is None and not found.may_be_exact
    paper = decide(1000, 10, sampler="paper", has_transforms=True)
    assert (paper.init, paper.n_warmup, paper.n_draws) == ("empty", 200, 800)
    assert paper.schedule is paper.pilot_rows is paper.most_draws is None


def test_it_is_put_in_words():
    assert str(decide(2000, 10, has_transforms=True)).splitlines() == [
        "likelihood: approximate, of rank 145",
        "start: a search on 255 rows, then 4,000 moves on them",
        "length: 24 iterations of warm-up, then 24 draws, and up to 160 until it converges",
        "iteration: 27 proposals, tried first on 127 rows",
        "transform: chosen by pilot chains on 255 rows",
    ]


def test_uneven_noise_only_ever_lowers_the_odds_of_a_wild_row():
    even = decide(100, 10)
    uneven = dataclasses.replace(even, uneven_noise=True)
    assert even.applied_to(Prior()) == Prior()
    assert uneven.applied_to(Prior()) == Prior(wild_rate=1e-30)
    assert uneven.applied_to(Prior.paper()) == Prior.paper()
