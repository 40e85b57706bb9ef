"""The warm start."""

import dataclasses

import jax
import numpy as np
import pytest

from agp_jax import datasets
from agp_jax.model import Prior, build_model, initial_state, log_likelihood
from agp_jax.model.prior import SMOOTH_AND_GAUSSIAN
from agp_jax.runtime.activity import counting
from agp_jax.runtime.threads import blas_threads
from agp_jax.sampling.strategy import search_for
from agp_jax.search import ard
from agp_jax.search import warm_start as starts
from agp_jax.search.pair_scan import PAIR_WAVES, best_product, triple_waves, wave_peaks
from agp_jax.search.subsample import bare, scan_dense, subsample
from agp_jax.search.wave_scan import WaveScan
from benchmarks.jobs import timed
from tests.compiling import jit
from tests.sampling.test_samplers import scaled


def warm_start(model, rng):
    with blas_threads(model.n_rows, 1):  # as in a fit; spinning threads cost several times as much
        return starts.warm_start(model, rng, search_for(model.n_rows, model.n_predictors))


@pytest.mark.slow
def test_the_search_finds_an_interaction_with_no_main_effects_beyond_the_pool():
    rng = np.random.default_rng(0)
    X = rng.random((100, 1500))
    y = 40 * (X[:, 1400] - 0.5) * (X[:, 3] - 0.5) + 8 * X[:, 1400] + rng.normal(size=100)
    model = build_model(X, (y - y.mean()) / y.std())
    state = warm_start(model, rng)
    assert set(state.structure.predictors[state.structure.mask]) == {3, 1400}
    assert {3, 1400} <= set(state.tuning.shortlist)
    assert len(set(state.tuning.shortlist)) == 512


@pytest.mark.slow
def test_an_easy_search_needs_each_program_once_and_a_stalled_one_then_none():
    """The second model has other terms and another outcome, which the programs do not see."""
    rng = np.random.default_rng(0)
    X, prior = rng.random((100, 23)), Prior(max_components=7)  # no other test has seven
    easy = build_model(X, 3 * X[:, 0], prior)
    noise = build_model(X, rng.choice([-1, 1], 100), prior, binary=True, covariates=X[:, :2])
    with counting() as first:
        warm_start(easy, rng)
    with timed() as clock, counting() as second:
        warm_start(noise, rng)
    assert clock.compilations == 0 and second.loaded == []
    names = first.compiled + first.loaded
    assert "scan_additions" in names and len(names) == len(set(names)), names


def test_the_search_does_not_chase_a_wild_row():
    rng = np.random.default_rng(0)
    X = rng.random((100, 1000))
    y = 3 * X[:, 0] + 0.3 * rng.normal(size=100)
    y[17] = 40
    state = warm_start(build_model(X, y), rng)
    assert set(state.structure.predictors[state.structure.mask]) == {0}
    assert np.flatnonzero(state.extras.wild).tolist() == [17]


def test_the_optimiser_stops_where_no_scale_can_be_improved():
    model = scaled(datasets.single(100, 3))
    data = subsample(model, np.arange(100))
    start = ard.Ard(np.arange(2), np.ones(2, bool), np.ones(2), np.float64(0), np.float64(-np.inf))
    best = ard.optimise(model, data, start, np.int64(150))
    assert np.exp(best.ard.log_lambda[1] - best.ard.log_lambda[0]) > 2
    for shift in np.concatenate([np.eye(3), -np.eye(3)]) * 0.1:
        near = best.ard._replace(
            log_lambda=best.ard.log_lambda + shift[:2], log_rho=best.ard.log_rho + shift[2]
        )
        assert ard.optimise(model, data, near, np.int64(1)).score < best.score


def test_the_search_scores_as_the_model_does():
    """Differences of scores, with a category, weights, covariates and the dense term."""
    rng = np.random.default_rng(0)
    X, y = rng.random((31, 30)), rng.normal(size=31)
    X[:, 1], levels = rng.integers(3, size=31), 3 * (np.arange(30) == 1)
    given = {"levels": levels, "covariates": X[:, 5:7], "observation_weights": 1 + X[:, 9]}
    model = build_model(X, y, Prior(**SMOOTH_AND_GAUSSIAN), **given)
    level = dataclasses.replace(model.term("level"), variance=model.term("level").variance + 1)
    covariates = dataclasses.replace(model.term("covariates"), variance=np.array([1e3]))
    searched = {"level": level, "covariates": covariates}
    vague = dataclasses.replace(model, terms=tuple(searched.get(t.name, t) for t in model.terms))
    term = jax.device_get(model.term("linear"))
    states = [term.nearest(initial_state(model, [members]), 2.0) for members in ([0, 1], [1], [0])]
    expected = np.array([jit(log_likelihood)(state, vague) for state in states])

    scales = model.prior.rho[10], term.scales(states[0])
    log_lambda = np.full(2, np.log(model.prior.lambdas[6]))
    both = ard.Ard(np.arange(2), np.ones(2, bool), log_lambda, *np.log(scales))
    data = subsample(model, np.arange(31))
    found = ard.optimise(bare(model), data, both, np.int64(1))
    np.testing.assert_allclose(found.losses, expected[0] - expected[1:], rtol=1e-8)
    first = both._replace(mask=np.array([True, False]))
    added = ard.scan_additions(
        bare(model), data, first, np.array([1]), np.array([True]), np.exp(log_lambda[0])
    )
    assert added[0] == pytest.approx(float(found.score), abs=0.02)  # float32


@pytest.mark.slow
def test_the_dense_term_does_not_hide_a_sparse_fit_from_the_search():
    """A search that starts with the term on finds at most one of these five predictors."""
    data = datasets.linear(300, 1000, seed=10)
    X, y = data.X[:100], data.y[:100]
    model = build_model(X, (y - y.mean()) / y.std(), Prior(linear_decay=0.0))
    term = jax.device_get(model.term("linear"))
    assert (scan_dense(subsample(model, np.arange(100)), term.grid) + term.log_grid).argmax() > 0
    structure = warm_start(model, np.random.default_rng(0)).structure
    assert set(structure.predictors[structure.mask]) >= set(range(5))


@pytest.mark.slow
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


@pytest.mark.slow
def test_a_search_on_some_rows_cuts_the_component_into_its_parts():
    rng = np.random.default_rng(0)
    X = rng.random((600, 6))
    y = np.sin(7 * X[:, 0]) + np.cos(7 * X[:, 3]) + 0.2 * rng.normal(size=600)
    y[17] = 40
    state = warm_start(build_model(X, y), rng)
    found = [set(row[mask]) for row, mask in zip(*state.structure[:2], strict=True)]
    assert {0} in found and {3} in found
    assert np.flatnonzero(state.extras.wild).tolist() == [17]


@pytest.mark.parametrize("pair", [(0, 4), (1, 5), (2, 6), (3, 1), (3, 7)])
def test_the_scan_of_products_finds_a_pair_however_the_predictors_are_distributed(pair):
    """Columns are in turn uniform, normal, skewed and binary."""
    rng, shape = np.random.default_rng(0), (150, 50)
    kinds = rng.random(shape), rng.normal(size=shape), rng.lognormal(0, 0.6, shape)
    X = np.stack([*kinds, rng.random(shape) < 0.3], axis=2).reshape(150, -1)
    product = (X - X.mean(axis=0))[:, pair].prod(axis=1)
    y = 0.8 * product / product.std() + rng.normal(size=150)
    model = build_model((X - X.min(axis=0)) / np.ptp(X, axis=0), y)
    data = subsample(model, np.arange(150))
    assert set(best_product(bare(model), data, np.arange(200), y - y.mean()).tolist()) == set(pair)


@pytest.mark.slow
def test_every_search_finds_a_product_beside_a_dense_signal():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 100))
    y = X @ rng.normal(0, 0.3, 100) + 1.2 * X[:, 1] * X[:, 2] + rng.normal(size=200)
    model = build_model((X - X.min(axis=0)) / np.ptp(X, axis=0), (y - y.mean()) / y.std())
    for _ in range(6):
        structure = warm_start(model, rng).structure
        assert structure.linear_index > 0 and set(structure.predictors[structure.mask]) >= {1, 2}


def planted_wave(half_cycles):
    rng = np.random.default_rng(0)
    X = rng.random((100, 300))
    y = np.sin(np.pi * X[:, [7, 150, 299]] @ half_cycles + 1) + 0.5 * rng.normal(size=100)
    model = build_model(X, y)
    return bare(model), subsample(model, np.arange(100)), y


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
    base = ard.Optimum(empty, 0, y, *[None] * 4)
    waves = WaveScan(model, data, np.random.default_rng(0), n_peaks=16)
    main = -100.0 * np.arange(300)  # predictor 7 is the eighth best
    first, second, third = (
        [frozenset(peak) for peak in waves.peaks(base, np.arange(300), main, further)]
        for further in (False, True, False)
    )
    assert {7, 150, 299} not in first
    assert second[0] == {7, 150, 299}
    assert len({*first, *second, *third}) == len(first + second + third) == 48


@pytest.mark.parametrize(
    ("function", "seed"),
    [(datasets.confounded, 1015), (datasets.single, 1017), (datasets.confounded, 383)],
)
@pytest.mark.slow
def test_the_search_finds_what_one_predictor_at_a_time_cannot(function, seed):
    """These need the scan of waves. In the last, the true wave is not the highest peak."""
    data = function(300, 1000, seed=seed)
    X, y = data.X[:100], data.y[:100]
    structure = warm_start(
        build_model(X, (y - y.mean()) / y.std()), np.random.default_rng(0)
    ).structure
    assert set(structure.predictors[structure.mask]) == set(data.predictors)
