"""The named samplers as wholes."""

import re

import jax
import numpy as np
import pytest

from agp_jax import datasets
from agp_jax.model import DenseLikelihood, LowRankLikelihood, Prior, build_model, initial_state
from agp_jax.sampling import sample
from agp_jax.sampling.chunk import Window, run_chunk
from agp_jax.sampling.schedules import _parts, as_step
from agp_jax.sampling.strategy import decide
from agp_jax.steps.local import local_moves
from benchmarks import calibration
from benchmarks.enumeration import TINY


@pytest.mark.parametrize(("sampler", "prior"), [("dmtm", "paper"), ("default", "default")])
@pytest.mark.slow
def test_an_exact_sampler_reaches_the_listed_posterior_from_a_cold_start(sampler, prior):
    result = calibration.bias(sampler, 1000, prior)
    assert result["largest_z"] < 4.5
    assert result["inclusion_error"] < 0.04


@pytest.mark.parametrize("is_binary", [False, True], ids=["regression", "binary"])
@pytest.mark.slow
def test_the_default_sampler_is_calibrated(is_binary):
    assert min(calibration.calibrate(40, 4, is_binary)["p_values"].values()) > 1e-4


def test_calibration_starts_from_the_listed_prior():
    tiny, rng = TINY["default_three"], np.random.default_rng(0)
    weights = np.exp(
        tiny.log_prior - (tiny.included(tiny.states) @ np.log(tiny.weights / tiny.weights.mean()))
    )
    slots = tiny.membership.sum(axis=1)[tiny.states[:, :-1]].sum(axis=1)
    drawn = [
        sum(map(len, calibration.draw_sets(Prior(**tiny.settings), 3, rng))) for _ in range(2000)
    ]
    np.testing.assert_allclose(
        np.bincount(drawn, minlength=7) / 2000,
        np.bincount(slots, weights) / weights.sum(),
        atol=0.035,
    )


def scaled(data, **options):
    return build_model(data.X, (data.y - data.y.mean()) / data.y.std(), **options)


def lowered_for_cuda(sampler, model):
    step = as_step(sampler, model)
    chunk = jax.jit(lambda *arguments: run_chunk(step, *arguments))
    arguments = model, Window(0, 1, 0), np.uint32(0), np.uint32(0), initial_state(model)
    return jax.export.export(chunk, platforms=["cuda"])(*arguments).mlir_module()


@pytest.mark.parametrize(
    ("sampler", "prior"), [("default", "default"), ("dmtm", "paper"), ("paper", "paper")]
)
@pytest.mark.slow
def test_every_sampler_lowers_for_cuda_with_no_host_call_or_rounded_product(sampler, prior):
    model = scaled(
        datasets.single(20, 8),
        prior=prior,
        dtype="float32",
        likelihood=DenseLikelihood(batch_size=512),
    )
    text = lowered_for_cuda(sampler, model)
    assert "cholesky" in text or "potrf" in text
    assert "callback" not in text
    assert "lapack" not in text
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)


@pytest.mark.slow
def test_a_large_binary_model_holds_nothing_square_in_n_or_p():
    n, p = 1511, 2003
    data = datasets.single(n, p)
    model = build_model(
        data.X, np.sign(data.y), binary=True, likelihood=decide(n, p, rank="paper").likelihood
    )
    assert isinstance(model.likelihood, LowRankLikelihood)
    shapes = set(re.findall(r"tensor<((?:\d+x)+)", lowered_for_cuda("default", model)))
    assert f"{p}x{n}x" in shapes
    assert (
        max(
            np.prod([int(size) for size in shape.split("x")[:-1]])
            for shape in shapes - {f"{p}x{n}x"}
        )
        <= 6 * 1024 * n
    )
    assert not [shape for shape in shapes if f"{n}x{n}x" in shape or f"{p}x{p}x" in shape]


@pytest.mark.slow
def test_a_dense_signal_overcomes_the_low_odds_of_the_dense_term_at_small_p():
    rng = np.random.default_rng(0)
    X = rng.random((100, 50))
    y = X @ rng.normal(0, 2, 50) + rng.normal(size=100)
    model = build_model(X, (y - y.mean()) / y.std())
    run = sample(
        model, local_moves(60, model), n_chains=2, n_draws=40, init="empty", progress=False
    )
    assert (run.draws.structure.linear_index > 0).mean() > 0.95


def test_a_latent_outcome_walks_its_scales_where_numbers_move_them_all_at_once():
    data, found = datasets.single(700, 5), []
    for model in (scaled(data), build_model(data.X, np.sign(data.y), binary=True)):
        (loop,) = (
            part
            for part in _parts(as_step("default", model))
            if part.name == "interleave" and isinstance(part.settings[0], tuple)
        )
        names, (_, shares) = [name for name, _ in loop.settings[0]], loop.settings[1]
        found.append(shares[names.index("scale_walk")])
    assert found[0] < 0.2 and found[1] > 0.5
