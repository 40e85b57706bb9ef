"""A fit follows what its card can do. The cards are mocks, and the CPU does the work."""

import jax
import numpy as np
import pytest

import agp_jax as agp
from agp_jax.runtime import cards
from agp_jax.runtime.compiler import compiler_options
from agp_jax.sampling.strategy import chain_count, decide
from benchmarks.accelerator import mock_card
from tests.estimator.support import problem

A100, T4, OTHER = mock_card("8.0", 30), mock_card("7.5", 12), mock_card("gfx90a", 30)


@pytest.mark.parametrize(
    ("card", "n", "options", "sampled_rows", "tries"),
    [
        (A100, 400, {}, None, 16),
        (A100, 2000, {}, None, 1),
        (A100, 3000, {}, 255, 16),
        (mock_card("8.0", 30, used=27), 2000, {}, 255, 16),
        (A100, 400, {"batch_size": 1}, None, 1),
        (A100, 5000, {"rank": None}, None, 1),
        (T4, 400, {}, None, 1),
        (T4, 400, {"dtype": "float32"}, None, 16),
        (T4, 2000, {}, 255, 1),
        (OTHER, 2000, {}, 255, 16),
    ],
)
def test_the_exact_limit_and_the_tries_follow_the_card(card, n, options, sampled_rows, tries):
    found = decide(n, 100, device=card, **options)
    assert (found.rank, found.sampled_rows, found.schedule.tries) == (None, sampled_rows, tries)
    assert found.has_slow_float64 == (card is T4 and not options)


def test_the_number_of_chains_can_follow_the_devices(monkeypatch):
    assert [chain_count(n, card) for n, card in ((200, A100), (2000, A100), (200, T4))] == [
        16,
        4,
        4,
    ]
    assert chain_count(200, T4, n_devices=3) == 6
    for cores, expected in ((2, 4), (12, 12), (64, 16)):
        monkeypatch.setattr("agp_jax.sampling.strategy.core_count", lambda cores=cores: cores)
        assert chain_count(200, jax.devices("cpu")[0]) == expected


def test_a_gpu_keeps_every_pass_and_tries_no_kernels_out():
    assert "xla_disable_hlo_passes" in compiler_options("cpu")
    expected = {"xla_gpu_enable_triton_gemm": False, "xla_gpu_autotune_level": 0}
    assert (compiler_options("gpu"), compiler_options("tpu")) == (expected, {})


@pytest.mark.slow
def test_a_fit_that_is_saved_and_resumed_keeps_its_schedule(monkeypatch, tmp_path):
    def on(card):
        monkeypatch.setattr(cards, "default_device", lambda: card)

    settings = {
        "n_chains": 2,
        "n_warmup": 1,
        "max_components": 2,
        "init": "empty",
        "progress": False,
    }
    on(T4)
    whole = agp.AGPRegressor(n_draws=12, **settings).fit(*problem())
    agp.AGPRegressor(n_draws=8, **settings).fit(*problem()).save(tmp_path / "fit.agp")
    on(A100)  # which would choose many tries
    resumed = agp.load(tmp_path / "fit.agp").set_params(progress=False).sample_more(4)
    np.testing.assert_array_equal(*(e.posterior_.run.draws.log_prior for e in (whole, resumed)))
    assert "slow in float64" in str(resumed.posterior_.summary())
    assert "all chains at once" in resumed.posterior_.diagnostics().strategy["iteration"]


@pytest.fixture
def card_in_the_machine(monkeypatch, tmp_path):
    (tmp_path / "nvidia0").touch()
    monkeypatch.setattr(cards, "_DEVICE_FILES", tmp_path)
    monkeypatch.setattr(cards, "_chosen_platforms", lambda: None)
    monkeypatch.setattr(jax, "default_backend", lambda: "cpu")
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    return tmp_path


def test_a_fit_warns_when_jax_leaves_a_card_unused(card_in_the_machine, monkeypatch):
    monkeypatch.setattr("agp_jax.fitting.runs._fit", lambda *_: 1 / 0)
    with (
        pytest.warns(RuntimeWarning, match="JAX runs on the CPU"),
        pytest.raises(ZeroDivisionError),
    ):
        agp.AGPRegressor().fit(*problem())


def test_a_card_that_is_set_aside_or_absent_is_not_missed(card_in_the_machine, monkeypatch):
    assert cards.has_unused_card()
    with jax.default_device(jax.devices("cpu")[0]):
        assert not cards.has_unused_card()
    with monkeypatch.context() as patch:
        patch.setenv("CUDA_VISIBLE_DEVICES", "")
        assert not cards.has_unused_card()
    (card_in_the_machine / "nvidia0").rename(card_in_the_machine / "nvidiactl")
    assert not cards.has_unused_card()
