"""Responses, labels and weights."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from agp_jax.tables import (
    DataError,
    ResponseScale,
    check_predictor_weights,
    check_sample_weight,
    encode_labels,
    fit_encoder,
)
from tests.tables.support import encode_response


@pytest.mark.parametrize("dtype", [int, object, str, "Int64", "float32", "double[pyarrow]"])
def test_response_is_standardised(dtype):
    scale, y = encode_response(pd.Series([2, 4, 6], name="mass").astype(dtype), 3)
    assert scale == ResponseScale("mass", 4.0, 2.0)
    assert_array_equal(y, [-1, 0, 1])


def test_column_vector_warns_as_scikit_learn_does():
    from sklearn.exceptions import DataConversionWarning

    for column in ([[2], [4], [6]], pd.DataFrame({"mass": [2, 4, 6]})):
        with pytest.warns(DataConversionWarning, match="A column-vector y was passed"):
            assert_array_equal(encode_response(column, 3)[1], [-1, 0, 1])


@pytest.mark.parametrize("value", [0.0, 0.1, -1e12])
def test_constant_response(value):
    scale, y = encode_response([value] * 3, 3)
    assert scale.is_constant and scale.center == value and scale.scale > 0
    assert_array_equal(y, 0)


def test_weights_enter_the_scale_whatever_their_size():
    scale, _ = encode_response([2, 4, 6, 1e9], 4, sample_weight=[5, 5, 5, 0])
    assert_allclose([scale.center, scale.scale], [4, 2])
    assert encode_response([0, 4], 2, sample_weight=[3, 1])[0].center == 1


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (pd.Series([1, None, None], name="mass"), "'mass' is missing in rows 1, 2"),
        ([1, np.inf, 3], "'y' is infinite in row 1"),
        (None, "requires y to be passed, but the target y is None"),
        (np.ones((3, 2)), "y should be a 1d array"),
        ([1, 2], "inconsistent numbers of samples"),
        (np.array([1j, 2, 3]), "Complex data not supported"),
    ],
)
@pytest.mark.parametrize("encode", [encode_response, encode_labels])
def test_unusable_responses(encode, y, message):
    with pytest.raises(DataError, match=message):
        encode(y, 3)


def test_text_is_no_numeric_response():
    with pytest.raises(DataError, match="use the classifier"):
        encode_response(["yes", "no", "yes"], 3)
    with pytest.raises(DataError, match="also 'lost' in row 2"):
        encode_response([1.5, 2.5, "lost"], 3)


@pytest.mark.parametrize("pair", [(0, 1), (-1, 1), (False, True), ("case", "well"), (0.5, 1.5)])
@pytest.mark.parametrize("container", [list, np.array, pd.array, pd.Categorical])
def test_any_two_labels(pair, container):
    classes, codes, name = encode_labels(container([pair[1], pair[0], pair[1]]), 3)
    assert (classes.tolist(), codes.tolist(), name) == (list(pair), [1, 0, 1], "y")
    assert type(classes.tolist()[0]) is type(pair[0])


@pytest.mark.parametrize(
    ("y", "message"),
    [
        ([1, 1, 1], "only one class"),
        ([f"id {i}" for i in range(12)], "12 classes in 12 rows"),
        ([0.1, 0.2, 0.3], "continuous"),
        (["a", 1, "a"], "Unknown label type"),
    ],
)
def test_what_is_not_classes(y, message):
    with pytest.raises(DataError, match=message):
        encode_labels(y, len(y))


def test_sample_weights():
    assert_array_equal(check_sample_weight(None, 2), [1, 1])
    assert_array_equal(check_sample_weight(3, 2), [3, 3])
    given = np.array([0.0, 2.0])
    assert not np.shares_memory(check_sample_weight(given, 2), given)
    for weights, message in (
        ([0, 0], "weight is zero"),
        ([1, -1], "in row 1"),
        ([np.nan, 1], "in row 0"),
        ([1, 1, 1], "shape"),
        (["a", "b"], "must be numbers"),
    ):
        with pytest.raises(DataError, match=message):
            check_sample_weight(weights, 2)


def test_predictor_weights():
    encoder, _ = fit_encoder(pd.DataFrame({"a": [1, 2], "same": 0, "b": [2, 1]}), robust=True)
    assert_array_equal(check_predictor_weights(None, encoder), [1, 0, 1])
    for weights in ([1, 9, 5], {"b": 5}, {2: 5}, pd.Series({"b": 5, "a": 1})):
        assert_array_equal(check_predictor_weights(weights, encoder), [1, 0, 5])
    for weights, message in (
        ({"c": 1}, "no column 'c'"),
        ({"b": -1}, "for 'b'"),
        ([0, 1, 0], "zero for every column"),
        ([1, 1], "shape"),
    ):
        with pytest.raises(DataError, match=message):
            check_predictor_weights(weights, encoder)
