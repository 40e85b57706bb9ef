"""What pandas labels say: the order of rows, numbers as names, and the order of levels."""

import datetime
import json
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

from agp_jax.tables import (
    DataError,
    DataWarning,
    Encoder,
    check_predictor_weights,
    check_row_order,
    fit_encoder,
    table_shape,
)
from tests.tables.support import encode_response

pytestmark = pytest.mark.filterwarnings("error")

VALUES = np.array([[0.0, 10, 5], [1, 30, 7], [4, 20, 6]])
ORDER = ["none", "low", "mid", "high", "extreme"]
GRADES = ["high", "low", "mid", "low"]


def fit(X, **options):
    return fit_encoder(X, robust=True, **options)


def labelled(*labels):
    return pd.DataFrame(VALUES, columns=list(labels))


def copies(encoder):
    meta, arrays = encoder.to_payload()
    loaded = Encoder.from_payload(json.loads(json.dumps(meta)), arrays)
    return encoder, loaded, pickle.loads(pickle.dumps(encoder))


@pytest.mark.parametrize("index", [[0, 1, 2], ["a", "b", "a"], [("a", 1), ("b", 2), ("a", 3)]])
def test_rows_in_another_order_are_announced(index):
    X = pd.DataFrame(VALUES, index=pd.Index(index))
    y = X[0]
    shuffled = y.iloc[[1, 0, 2]]
    with pytest.warns(DataWarning, match=r"index of y holds the labels of X .* y\.loc\[X\.index\]"):
        check_row_order(X, y=shuffled, sample_weight=None)
    with pytest.warns(DataWarning, match="index of sample_weight holds the labels of y"):
        check_row_order(VALUES, y=y, sample_weight=shuffled)
    check_row_order(X, y=y, sample_weight=shuffled.to_numpy())
    check_row_order(X, y=y.set_axis([7, 8, 9]))


@pytest.mark.parametrize("labels", [(400, 410, 420), (400.0, 410.5, 420.0)])
def test_numeric_labels_name_the_columns_and_guard_their_order(labels):
    X = labelled(*labels)
    fitted, design = fit(X)
    for encoder in copies(fitted):
        assert encoder.names == ("400", str(labels[1]), "420") and not encoder.has_names
        assert [encoder.position(key) for key in (labels[2], "420", 2, -1, "x2")] == [2] * 5
        for same in (X, VALUES, pd.DataFrame(VALUES), X.set_axis(encoder.names, axis=1)):
            assert_array_equal(encoder.transform(same).x, design.x)
        with pytest.raises(DataError, match="same order"):
            encoder.transform(X.iloc[:, ::-1])
        with pytest.warns(DataWarning, match="labelled '1', '2', '3', but were '400'.* position"):
            assert_array_equal(encoder.transform(labelled(1, 2, 3)).x, design.x)


def test_labels_that_count_from_zero_are_in_doubt_when_shuffled():
    for trained, given in (((0, 1, 2), (2, 0, 1)), ((2, 0, 1), (0, 1, 2))):
        encoder, design = fit(labelled(*trained))
        with pytest.warns(DataWarning, match="matched by position"):
            assert_array_equal(encoder.transform(labelled(*given)).x, design.x)


def test_a_number_that_could_be_either_is_a_position_with_a_warning():
    X = labelled(1, 2, 3)
    with pytest.warns(DataWarning, match="1 is both a position and a column's label.* column '2'"):
        assert fit(X, covariates=[1])[0].selectable.tolist() == [True, False, True]
    assert fit(X, covariates=["1"])[0].selectable.tolist() == [False, True, True]
    # 3 is no position, so these are all labels.
    assert fit(X, covariates=[1, 3])[0].selectable.tolist() == [False, True, False]
    encoder = fit(X)[0]
    assert check_predictor_weights(pd.Series([5, 6, 7], X.columns), encoder).tolist() == [5, 6, 7]
    assert encoder.grid(1, 2)[0].tolist() == [10, 30]


def ordered_tables():
    frame = pd.DataFrame({"grade": pd.Categorical(GRADES, ORDER, ordered=True)})
    arrow = pa.Table.from_pandas(frame)
    return [
        frame,
        arrow,
        arrow.to_pandas(types_mapper=pd.ArrowDtype),
        pl.DataFrame({"grade": pl.Series(GRADES, dtype=pl.Enum(ORDER))}),
    ]


@pytest.mark.parametrize("X", ordered_tables())
def test_ordered_levels_are_encoded_by_rank(X):
    fitted, design = fit(X)
    assert_array_equal(design.x, [[1, 0, 0.5, 0]])
    assert "ordered levels" in fitted.notes[0]
    for encoder in copies(fitted):
        assert encoder.levels.tolist() == [0]
        shown, encoded = encoder.grid(0, 50)
        assert (shown.tolist(), encoded.tolist()) == (["low", "mid", "high"], [0, 0.5, 1])
        new = pd.DataFrame({"grade": ["extreme", "mid"]})
        assert_array_equal(encoder.transform(new).x, [[1.5, 0.5]])


def test_gaps_and_strangers_among_ordered_levels_take_the_median():
    encoder, _ = fit(ordered_tables()[0])
    with pytest.warns(DataWarning, match="2 missing"), pytest.warns(DataWarning, match="'odd'"):
        assert_array_equal(encoder.transform(pd.DataFrame({"grade": [None, "odd"]})).x, 0.25)


@pytest.mark.parametrize("role", ["categorical", "covariates"])
def test_ordered_levels_that_are_forced_or_adjusted_for_are_categories(role):
    encoder, _ = fit(ordered_tables()[0].assign(other=range(4)), **{role: "grade"})
    assert encoder.categories == {0: ("high", "low", "mid")} and not encoder.ordered


def test_other_tables_keep_the_payload_of_format_1():
    encoder, _ = fit(pd.DataFrame({"a": pd.Categorical(GRADES, ORDER)}))
    declared = {"references"}  # the first level of the order
    assert set(encoder.to_payload()[0]) - declared == {"names", "categories", "covariates", "notes"}
    assert encoder.categories == {0: ("high", "low", "mid")}


@pytest.mark.parametrize("name", ["nnz", "to_pandas"])
def test_a_label_is_not_taken_for_an_attribute(name):
    X = labelled(name, "b", "c")
    assert table_shape(X) == (3, 3) and fit(X)[0].names[0] == name
    assert encode_response(pd.Series([1, 2, 3], X.columns), 3)[1].tolist() == [-1, 0, 1]


@pytest.mark.parametrize("spelled", ["15-Jan-{}", "15 January {}", "15/01/{}", "15.01.{} 0:00"])
def test_two_digit_years_follow_one_rule(spelled):
    encoder, design = fit(pd.DataFrame({"day": [spelled.format(year) for year in (69, 70, 68)]}))
    full = pd.DataFrame({"day": ["1969-01-15", "1970-01-15", "2068-01-15"]})
    assert_array_equal(encoder.transform(full).x, design.x)
    assert design.x[0, 0] == 0 and design.x[0, 2] == 1


DAYS = ["1500-01-01", "9999-12-31"]


@pytest.mark.parametrize(
    "days",
    [
        DAYS,
        ["01/01/1500", "31/12/9999"],
        ["1 Jan 1500", "31 Dec 9999"],
        np.array(DAYS, dtype="datetime64[s]"),
        pd.Series(np.array(DAYS, dtype="datetime64[us]")).dt.tz_localize("UTC"),
        [datetime.date.fromisoformat(day) for day in DAYS],
        pd.array([datetime.date.fromisoformat(day) for day in DAYS], dtype="date32[pyarrow]"),
        pd.PeriodIndex(DAYS, freq="D"),
    ],
)
def test_dates_beyond_the_reach_of_nanoseconds(days):
    encoder, _ = fit(pd.DataFrame({"day": days}))
    assert_array_equal(encoder.grid(0, 2)[0], np.array(DAYS, dtype="datetime64[us]"))
