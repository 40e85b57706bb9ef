"""The warp of long tails, and invariance to units and to the naming of levels."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from agp_jax.tables import fit_encoder
from tests.tables.support import encode_response

seeded = settings(derandomize=True, deadline=None, max_examples=50, database=None)
seeds = st.integers(0, 2**32 - 1)


def encode(values, robust=True):
    return fit_encoder(values[:, None], robust=robust)[1].x[0]


def assorted(seed, n=60):
    rng = np.random.default_rng(seed)
    return np.column_stack(
        [
            rng.normal(size=n),
            rng.lognormal(sigma=3, size=n),
            rng.standard_cauchy(size=n),
            np.r_[1, 0, rng.binomial(2, 0.1, n - 2)],
            np.r_[50, rng.poisson(3, n - 1)],
            rng.lognormal(size=n) * (np.arange(n) % 5 == 0),
        ]
    )


@pytest.mark.parametrize("n", [50, 200, 5000])
def test_well_behaved_columns_are_not_warped(n):
    rng = np.random.default_rng(0)
    genotypes = [rng.binomial(2, share, (n, 20)) for share in (0.01, 0.1, 0.5, 0.9)]
    X = np.hstack([rng.uniform(size=(n, 100)), rng.normal(size=(n, 100)), *genotypes])
    assert_array_equal(fit_encoder(X, robust=True)[1].x, fit_encoder(X, robust=False)[1].x)


@pytest.mark.parametrize("wild", [1e2, 1e9, -1e9, 1e300])
def test_one_wild_value_leaves_the_rest_their_room(wild):
    values = np.r_[np.linspace(0, 1, 99), wild]
    x = encode(values)
    assert np.ptp(x[:-1]) > 0.35
    assert_allclose(np.diff(x[5:-6]), x[6] - x[5])
    assert (x.min(), x.max()) == (0, 1)
    assert_allclose(encode(values, robust=False), (values - values.min()) / np.ptp(values))


@pytest.mark.parametrize("sigma", [2, 3])
def test_heavy_skew_does_not_flatten_the_lower_half(sigma):
    x = encode(np.random.default_rng(0).lognormal(sigma=sigma, size=1000))
    assert np.median(x) > 0.08
    assert np.quantile(x, 0.75) < 0.9


def test_tied_columns_with_a_wild_value():
    assert encode(np.r_[np.zeros(90), np.ones(9), 1e9])[90] > 0.5
    inflated = encode(np.r_[np.zeros(160), np.linspace(1, 2, 39), 1e9])
    assert np.ptp(inflated[160:-1]) > 0.2


def test_new_values_extrapolate_and_the_grid_inverts_the_warp():
    encoder, _ = fit_encoder(assorted(0), robust=True)
    values, encoded = encoder.grid(2, 9)
    assert "'x2'" in encoder.notes[0]
    assert_allclose(values[[0, -1]], np.sort(assorted(0)[:, 2])[[0, -1]])
    assert_allclose(encoder.transform(np.tile(values[:, None], 6)).x[2], encoded, atol=1e-12)
    plain, _ = fit_encoder([[0.0], [2.0]], robust=True)
    assert_array_equal(plain.transform([[-2.0], [6.0], [1e300]]).x, [[-1, 3, 1e6]])


@seeded
@given(seeds, st.integers(3, 60))
def test_encoding_keeps_order_and_spans_the_unit_interval(seed, n):
    X = assorted(seed, n)
    for values, x in zip(X.T, fit_encoder(X, robust=True)[1].x, strict=True):
        assert_array_equal(np.sign(np.diff(x[values.argsort()])), np.diff(np.sort(values)) > 0)
        assert (x.min(), x.max()) == (0, 1)


@seeded
@given(seeds, st.floats(-9, 12), st.floats(-1e4, 1e4), st.booleans())
def test_shift_and_scale_change_only_the_units(seed, power, shift, robust):
    X = assorted(seed)
    moved = (X + shift) * 10**power
    before, after = (fit_encoder(each, robust=robust, covariates=0)[1] for each in (X, moved))
    assert_allclose(after.x, before.x, atol=1e-9)
    assert_allclose(after.covariates, before.covariates, atol=1e-9)
    (old, y), (new, moved_y) = (encode_response(each[:, 0], len(X)) for each in (X, moved))
    assert_allclose(moved_y, y, atol=1e-9)
    assert_allclose(new.scale, old.scale * 10**power)


@seeded
@given(seeds, st.sampled_from([1.7e9, 1.7e12]))
def test_timestamp_offsets_lose_nothing(seed, offset):
    X = np.round(assorted(seed) * 64) / 64  # still exact after the shift
    before, after = (fit_encoder(each, robust=True)[1].x for each in (X, X + offset))
    assert_allclose(after, before, atol=offset * 1e-15)
    y = X[:, 0]
    assert_allclose(encode_response(y + offset, 60)[1], encode_response(y, 60)[1], atol=1e-12)


@seeded
@given(seeds, st.permutations("abcd"), st.permutations("wxyz"))
def test_names_and_order_of_levels_change_nothing(seed, order, renamed):
    codes = np.random.default_rng(seed).permutation(np.arange(12) % 4)
    words = np.array(list("abcd"))[codes]
    designs = [
        fit_encoder(pd.DataFrame({"a": each, "b": each}), robust=True, covariates="b")[1]
        for each in (words, pd.Categorical(words, [*order, "unused"]), np.array(renamed)[codes])
    ]
    for design in designs[1:]:
        assert_array_equal(design.x, designs[0].x)
        assert_array_equal(design.covariates, designs[0].covariates)
