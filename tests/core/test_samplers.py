"""The named samplers as wholes."""

import re

import jax
import numpy as np
import pytest

from agp_jax import datasets
from agp_jax.model import DenseLikelihood, LowRankLikelihood, Prior, build_model, initial_state
from agp_jax.sampling import ard, sample
from agp_jax.sampling.chunk import Window, run_chunk
from agp_jax.sampling.pair_scan import PAIR_WAVES, triple_waves, wave_peaks
from agp_jax.sampling.planning import choose_likelihood
from agp_jax.sampling.schedules import as_step, local_moves
from agp_jax.sampling.warm_start import warm_start
from agp_jax.sampling.wave_scout import WaveScout
from benchmarks import calibration
from benchmarks.enumeration import TINY
from benchmarks.jobs import timed


@pytest.mark.parametrize(("sampler", "prior"), [("dmtm", "paper"), ("default", "default")])
def test_an_exact_sampler_reaches_the_listed_posterior_from_a_cold_start(sampler, prior):
    result = calibration.bias(sampler, 1000, prior)
    assert result["largest_z"] < 4.5
    assert result["inclusion_error"] < 0.04


@pytest.mark.parametrize("is_binary", [False, True], ids=["regression", "binary"])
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


def test_the_search_finds_an_interaction_with_no_main_effects_beyond_the_pool():
    rng = np.random.default_rng(0)
    X = rng.random((100, 1500))
    y = 40 * (X[:, 1400] - 0.5) * (X[:, 3] - 0.5) + 8 * X[:, 1400] + rng.normal(size=100)
    model = build_model(X, (y - y.mean()) / y.std())
    state = warm_start(model, rng)
    assert set(state.structure.predictors[state.structure.mask]) == {3, 1400}
    assert {3, 1400} <= set(state.tuning.shortlist)
    assert len(set(state.tuning.shortlist)) == 512


def test_an_easy_search_compiles_each_program_once_and_a_stalled_one_then_none(caplog):
    rng = np.random.default_rng(0)
    X = rng.random((100, 23))  # a shape that no other test compiles
    easy, noise = (build_model(X, y) for y in (3 * X[:, 0], rng.normal(size=100)))
    with jax.log_compiles():
        warm_start(easy, rng)
        with timed() as clock:
            warm_start(noise, rng)
    assert clock.compilations == 0
    names = re.findall(r"Compiling (\S+) with", caplog.text)
    assert names.count("jit(optimise)") == names.count("jit(scan_additions)") == 1
    assert len(names) == len(set(names)), names


def test_the_optimiser_stops_where_no_scale_can_be_improved():
    model = scaled(datasets.single(100, 3))
    data = ard.subsample(model, np.arange(100))
    start = ard.Ard(np.arange(2), np.ones(2, bool), np.ones(2), np.float64(0), np.float64(-np.inf))
    best = jax.device_get(ard.optimise(model, data, start, np.int64(150)))
    assert np.exp(best.ard.log_lambda[1] - best.ard.log_lambda[0]) > 2
    for shift in np.concatenate([np.eye(3), -np.eye(3)]) * 0.1:
        near = best.ard._replace(
            log_lambda=best.ard.log_lambda + shift[:2], log_rho=best.ard.log_rho + shift[2]
        )
        assert ard.optimise(model, data, near, np.int64(1)).score < best.score


def lowered_for_cuda(sampler, model):
    step = as_step(sampler, model)
    chunk = jax.jit(lambda *arguments: run_chunk(step, *arguments))
    arguments = model, Window(0, 1, 0), np.uint32(0), np.uint32(0), initial_state(model)
    return jax.export.export(chunk, platforms=["cuda"])(*arguments).mlir_module()


@pytest.mark.parametrize(
    ("sampler", "prior"), [("default", "default"), ("dmtm", "paper"), ("paper", "paper")]
)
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


def test_a_large_binary_model_holds_nothing_square_in_n_or_p():
    n, p = 1511, 2003
    data = datasets.single(n, p)
    model = build_model(data.X, np.sign(data.y), binary=True, likelihood=choose_likelihood(n))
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


def test_the_dense_term_does_not_hide_a_sparse_fit_from_the_search():
    """A search that starts with the term on finds at most one of these five predictors."""
    data = datasets.linear(300, 1000, seed=10)
    X, y = data.X[:100], data.y[:100]
    model = build_model(X, (y - y.mean()) / y.std(), Prior(linear_decay=0.0))
    assert (
        ard.scan_linear(model, ard.subsample(model, np.arange(100))) + model.prior.log_linear
    ).argmax() > 0
    structure = warm_start(model, np.random.default_rng(0)).structure
    assert set(structure.predictors[structure.mask]) >= set(range(5))


def test_the_search_spends_no_predictor_on_a_few_flipped_labels():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(100, 1000))
    labels = np.sign(X[:, 0])
    X[:, 0] += 2 * labels
    labels[:2] *= -1
    X = (X - X.min(axis=0)) / np.ptp(X, axis=0)

    def found(binary):
        structure = warm_start(build_model(X, labels, binary=binary), rng).structure
        return set(structure.predictors[structure.mask])

    assert found(binary=True) == {0}
    assert found(binary=False) > {0}  # as numbers, the two misses are worth explaining


def test_a_dense_signal_overcomes_the_low_odds_of_the_dense_term_at_small_p():
    rng = np.random.default_rng(0)
    X = rng.random((100, 50))
    y = X @ rng.normal(0, 2, 50) + rng.normal(size=100)
    model = build_model(X, (y - y.mean()) / y.std())
    run = sample(model, local_moves(60), n_chains=2, n_draws=40, init="empty", progress=False)
    assert (run.draws.structure.linear_index > 0).mean() > 0.95


def planted_wave(half_cycles):
    rng = np.random.default_rng(0)
    X = rng.random((100, 300))
    y = np.sin(np.pi * X[:, [7, 150, 299]] @ half_cycles + 1) + 0.5 * rng.normal(size=100)
    model = build_model(X, y)
    return model, ard.subsample(model, np.arange(100)), y


@pytest.mark.parametrize(
    ("half_cycles", "expected"),
    [((0, 4, -3), {150: 4, 299: 3}), ((1, -1, 1), {7: 1, 150: 1, 299: 1})],
    ids=["pair", "triple"],
)
def test_the_wave_scan_finds_a_wave_among_all_pairs(half_cycles, expected):
    model, data, y = planted_wave(half_cycles)
    waves = [*PAIR_WAVES, *triple_waves([1, 2, 3, 7, 8, 9])]
    assert wave_peaks(model, data, np.arange(300), waves, y)[0] == expected


def test_further_scans_reach_weaker_anchors_and_offer_no_peak_twice():
    model, data, y = planted_wave((1, -1, 1))
    empty = ard.Ard(np.zeros(1, int), np.zeros(1, bool), None, None, None)
    base = ard.Optimum(empty, 0, None, y, None)
    scout = WaveScout(model, data, np.random.default_rng(0))
    main = -100.0 * np.arange(300)  # predictor 7 is the eighth best
    first, second, third = (
        [frozenset(peak) for peak in scout.peaks(base, np.arange(300), main, further)]
        for further in (False, True, False)
    )
    assert {7, 150, 299} not in first
    assert second[0] == {7, 150, 299}
    assert len({*first, *second, *third}) == len(first + second + third) == 48


@pytest.mark.parametrize(
    ("function", "seed"),
    [(datasets.confounded, 1015), (datasets.single, 1017), (datasets.confounded, 383)],
)
def test_the_search_finds_what_one_predictor_at_a_time_cannot(function, seed):
    """These need the scan of waves. In the last, the true wave is not the highest peak."""
    data = function(300, 1000, seed=seed)
    X, y = data.X[:100], data.y[:100]
    structure = warm_start(
        build_model(X, (y - y.mean()) / y.std()), np.random.default_rng(0)
    ).structure
    assert set(structure.predictors[structure.mask]) == set(data.predictors)
