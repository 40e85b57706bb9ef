"""How a fit will run. Nothing here compiles."""

import pytest

from agp_jax.model import DenseLikelihood, LowRankLikelihood, Prior
from agp_jax.model.padding import predictor_bucket, row_bucket
from agp_jax.posterior.draws.specification import Specification
from agp_jax.sampling.strategy import decide, pilot_rows
from tests.sampling.test_memory import card


@pytest.mark.parametrize(
    ("n", "sampled_rows", "lengths", "piloted", "trial_rows"),
    [
        (19, None, (20, 24, 960), None, 0),
        (200, None, (16, 19, 360), 200, 0),
        (510, None, (10, 17, 96), 510, 127),
        (512, 255, (13, 17, None), 511, 0),
        (40_000, 255, (13, 17, None), 511, 0),
    ],
)
def test_the_rows_decide(n, sampled_rows, lengths, piloted, trial_rows):
    found = decide(n, 10)
    assert found.likelihood == DenseLikelihood()
    assert (found.n_warmup, found.n_draws, found.most_draws) == lengths
    assert (found.sampled_rows, pilot_rows(n)) == (sampled_rows, piloted)
    assert found.search.rows == min(n, 255)
    assert found.schedule.trial_rows == trial_rows


@pytest.mark.parametrize(("rank", "expected"), [(None, None), ("paper", 145), (300, 300)])
def test_a_stated_rank_samples_on_all_rows(rank, expected):
    found = decide(2000, 10, rank=rank)
    assert (found.rank, found.sampled_rows) == (expected, None)


def test_the_predictors_the_outcome_and_the_device_have_their_say():
    assert [decide(100, p).search.patience for p in (15, 150, 10**6)] == [6.4, 64, 64]
    assert [decide(n, 10).schedule.moves_all_scales for n in (100, 200)] == [False, True]
    assert decide(200, 10, has_latent=True).most_draws == 240
    on_gpu = decide(400, 10, device=card(80))
    assert (on_gpu.batch_size, on_gpu.schedule.trial_rows) == (288, 0)


def test_a_padded_model_has_the_schedule_that_was_printed():
    for n, p in ((30, 5), (305, 19_000), (630, 100)):
        assert decide(n, p).schedule == decide(row_bucket(n), predictor_bucket(p)).schedule


def test_what_the_user_states_is_kept():
    found = decide(1000, 10, rank=50, batch_size=3, n_warmup=7, n_draws=9, init="empty")
    assert found.likelihood == LowRankLikelihood(rank=50, batch_size=3)
    assert (found.n_warmup, found.n_draws, found.most_draws) == (7, 9, None)
    assert found.search is None and found.sampled_rows is None
    paper = decide(1000, 10, sampler="paper")
    assert (paper.init, paper.n_warmup, paper.n_draws) == ("empty", 200, 800)
    assert paper.schedule is paper.most_draws is None


def test_it_is_put_in_words():
    assert str(decide(2000, 10)).splitlines() == [
        "likelihood: exact on 255 of the rows, and then a last stage on all",
        "start: a search on 255 rows",
        "length: 13 iterations of warm-up, then 17 draws",
        "iteration: 31 proposals",
    ]


def test_uneven_noise_only_ever_lowers_the_odds_of_a_wild_row():
    def applied(prior, **flags):
        return Specification(prior=prior, response=None, **flags).applied_prior

    assert applied(Prior()) == Prior()
    assert applied(Prior(), uneven_noise=True) == Prior(wild_rate=1e-30)
    assert applied(Prior.paper(), uneven_noise=True) == Prior.paper()
