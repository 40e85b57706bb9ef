"""Frames and arrays of every accepted kind, at fit and at predict."""

import datetime
import io
import json
import pickle
import tracemalloc
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from agp_jax.tables import DataError, DataWarning, Encoder, fit_encoder, table_shape, take_rows

pytestmark = pytest.mark.filterwarnings("error")

ROWS = [[0, 10], [1, 30], [4, 20]]
UNIT = [[0, 0.25, 1], [0, 1, 0.5]]


def fit(X, **options):
    return fit_encoder(X, robust=True, **options)


def fit_column(values, **options):
    return fit(pd.DataFrame({"a": values, "other": range(len(values))}), **options)


@pytest.fixture
def mixed():
    return pd.DataFrame(
        {
            "dose": [1.0, 2.0, 3.0, 5.0],
            "site": ["b", "a", "b", None],
            "day": pd.to_datetime(["2024-01-01", "2024-01-02", "2024-01-03", "2024-01-05"]),
            "same": 7,
            "age": [20, 30, 40, 70],
            "batch": ["u", "u", "u", "v"],
        }
    )


@pytest.mark.parametrize(
    "X",
    [
        ROWS,
        np.array(ROWS),
        np.array(ROWS, dtype=object),
        np.array(ROWS, dtype=str),
        np.asfortranarray(ROWS, dtype=float),
        *(
            pd.DataFrame(ROWS).astype(dtype)
            for dtype in ("Int64", "Float32", "double[pyarrow]", "string", "Sparse[float]")
        ),
        pd.DataFrame(ROWS).map(Decimal),
    ],
)
def test_every_container_gives_the_same_design(X):
    encoder, design = fit(X)
    assert_array_equal(design.x, UNIT)
    assert design.x.dtype == np.float64 and design.x.flags.c_contiguous
    assert design.x.ctypes.data % 64 == 0
    assert design.covariates.shape == (0, 3)
    assert list(encoder.names) == ["x0", "x1"] and not encoder.has_names
    assert table_shape(X) == (3, 2)
    assert_array_equal(encoder.transform(take_rows(X, [2])).x, [[1], [0.5]])


def test_jax_arrays():
    import jax.numpy as jnp

    for dtype in (jnp.float32, jnp.bfloat16):
        assert_array_equal(fit(jnp.asarray(np.array(ROWS, dtype=dtype)))[1].x, UNIT)


def test_polars_and_arrow_frames_match_pandas(mixed):
    polars = pytest.importorskip("polars")
    encoder, expected = fit(mixed)
    frame = polars.from_pandas(mixed).with_columns(
        polars.col("day").cast(polars.Date), polars.col("site").cast(polars.Categorical)
    )
    for X in (frame, frame.to_arrow(), frame.to_pandas(use_pyarrow_extension_array=True)):
        assert_array_equal(fit(X)[1].x, expected.x)
        assert_array_equal(encoder.transform(take_rows(X, [1, 2])).x, expected.x[:, 1:3])


@pytest.mark.parametrize("dtype", ["float32", "float16", "int8", "uint8", "int16", "bool"])
def test_narrow_arrays_stay_float32(dtype):
    x = fit(np.array([[0, 1], [1, 1], [1, 0]], dtype=dtype))[1].x
    assert x.dtype == np.float32
    assert_array_equal(x, [[0, 1, 1], [1, 1, 0]])


def test_wide_memmap_is_encoded_without_a_float64_copy(tmp_path):
    values = np.random.default_rng(0).integers(-128, 128, (200, 40_000), dtype=np.int8)
    np.save(tmp_path / "x.npy", values)
    X = np.load(tmp_path / "x.npy", mmap_mode="r")
    tracemalloc.start()
    encoder, design = fit(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.5 * design.x.nbytes
    last = values[:, -1].astype(float)
    assert_allclose(design.x[-1], (last - last.min()) / np.ptp(last), atol=1e-7)
    assert encoder.position("x39999") == 39_999


def test_input_is_left_untouched():
    array = np.array([[1.0], [np.nan], [3.0]])
    for X in (array, pd.DataFrame(array, copy=False)):
        with pytest.warns(DataWarning):
            fit(X)[0].transform(X)
        assert_array_equal(array[:, 0], [1, np.nan, 3])


def test_mixed_table(mixed):
    encoder, design = fit(mixed, covariates=["age", 5])
    quarter = [0, 0.25, 0.5, 1]
    assert_array_equal(design.x, [quarter, [0, 1, 0, 2], quarter, *np.zeros((3, 4))])
    assert_array_equal(encoder.levels, [0, 3, 0, 0, 0, 2])
    assert_array_equal(encoder.selectable, [True, True, True, False, False, False])
    age = (mixed.age - 40) / mixed.age.std()
    assert_allclose(
        design.covariates, [age, [0.25] * 3 + [-0.75], [-0.25] * 3 + [0.75]], atol=1e-14
    )
    assert "Left out as constant: 'same'." in encoder.notes
    for i in range(4):
        row = encoder.transform(mixed.iloc[[i]])
        assert_array_equal(row.x, design.x[:, [i]])
        assert_array_equal(row.covariates, design.covariates[:, [i]])


def test_unseen_levels_warn(mixed):
    encoder, _ = fit(mixed, covariates="batch")
    with pytest.warns(DataWarning, match="unseen in training: 'new'"):
        design = encoder.transform(mixed[:1].assign(site="new", batch="new"))
    assert design.x[1, 0] == -1
    assert_array_equal(design.covariates, [[0], [0]])


def test_forced_categories_match_across_types():
    encoder, design = fit_column([30, 10, 20], categorical="a")
    assert_array_equal(design.x[0], [0, 1, 2])
    for values in ([10.0, 30.0], ["10", "30.0"], pd.Categorical([10, 30])):
        assert_array_equal(encoder.transform(pd.DataFrame({"a": values, "other": 0})).x[0], [1, 0])


def test_list_rows_may_mix_numbers_and_text():
    encoder, design = fit([[1.0, "a"], [2.0, "b"], [3.0, "a"]])
    assert_array_equal(design.x, [[0, 0.5, 1], [0, 1, 0]])
    assert_array_equal(encoder.levels, [0, 2])


def test_zero_padded_codes_are_categories_with_a_warning():
    with pytest.warns(DataWarning, match="leading zeros"):
        assert_array_equal(fit_column(["10", "01", "10"])[1].x[0], [0, 1, 0])


def test_levels_that_differ_only_in_case_stay_apart_with_a_warning():
    with pytest.warns(DataWarning, match="both 'Aa' and 'AA'"):
        assert fit_column(["Aa", "AA", "Aa"])[0].levels[0] == 2


@pytest.mark.parametrize(
    ("values", "reason"), [(["p1", "p2", "p3"], "identifiers"), ([np.nan] * 3, "empty")]
)
def test_useless_columns_keep_their_place(values, reason):
    with pytest.warns(DataWarning, match=f"{reason}.*'a'"):
        encoder, design = fit_column(values)
    assert_array_equal(encoder.selectable, [False, True])
    assert_array_equal(design.x, [[0, 0, 0], [0, 0.5, 1]])
    assert_array_equal(
        encoder.transform(encoder.aligned(pd.DataFrame({"other": [4]}))).x, [[0], [2]]
    )


def test_rounding_noise_is_constant():
    assert not fit_column([0.1 + 0.2, 0.3, 0.3])[0].selectable[0]


def test_duplicate_rows_and_columns_and_two_rows():
    assert_array_equal(fit([[1, 1], [1, 1], [3, 3]])[1].x, [[0, 0, 1]] * 2)
    assert_array_equal(fit([[5], [2]])[1].x, [[1, 0]])


@pytest.mark.parametrize(
    "values",
    [
        [0, np.nan, 1, 4],
        pd.array([0, None, 1, 4], dtype="Int64"),
        pd.array([0, None, 1, 4], dtype="int64[pyarrow]"),
        np.array([0, pd.NA, 1, 4], dtype=object),
        ["0", "n/a", "1", "4"],
        pd.to_timedelta([0, None, 1, 4], unit="h"),
        pd.to_datetime([0, None, 1, 4], unit="D", utc=True),
        pd.PeriodIndex(["2024-01-01", None, "2024-01-02", "2024-01-05"], freq="D"),
        ["2024-01-01", "", "2024-01-02", "2024-01-05"],
        [datetime.time(0), None, datetime.time(1), datetime.time(4)],
    ],
)
def test_gaps_take_the_training_median(values):
    with pytest.warns(DataWarning, match="1 missing value from .* training median, in 'a'"):
        encoder, design = fit_column(values)
    assert_array_equal(design.x[0], [0, 0.25, 0.25, 1])
    assert "median" in encoder.notes[-1]
    with pytest.warns(DataWarning, match="median"):
        assert encoder.transform(pd.DataFrame({"a": [None], "other": 0})).x[0, 0] == 0.25


def test_masked_values_and_nullable_booleans_are_gaps():
    flags = pd.DataFrame({"a": pd.array([True, None, True, False])})
    for X in (flags, np.ma.masked_equal([[1], [-99], [1], [0]], -99)):
        with pytest.warns(DataWarning, match="median"):
            assert_array_equal(fit(X)[1].x, [[1, 1, 1, 0]])


def test_time_zones_and_resolutions_name_the_same_instant(mixed):
    encoder, design = fit(mixed)
    tokyo = mixed.day.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")
    for day in (tokyo, mixed.day.dt.as_unit("s"), mixed.day.dt.date, tokyo.astype(str)):
        assert_array_equal(encoder.transform(mixed.assign(day=day)).x, design.x)
    with pytest.raises(DataError, match="'day' held dates in training, but now holds numbers"):
        encoder.transform(mixed.assign(day=45_000))


@pytest.mark.parametrize(
    ("X", "message"),
    [
        (pd.DataFrame({"a": [1, np.inf, 2, -np.inf]}), "'a' is infinite in rows 1, 3"),
        (pd.DataFrame({"a": [1.5, "oops", 2.5]}), "'a' holds numbers, but also 'oops' in row 1"),
        (pd.DataFrame({"a": ["<LOD"] * 9 + list("12345")}), "also '<LOD'"),
        (pd.DataFrame({"a": ["2024-01-01", "2024-01-02", "soon"]}), "holds dates, but also 'soon'"),
        (pd.DataFrame([[1, 2], [3, 4]], columns=["a", "a"]), "More than one column is named 'a'"),
        (pd.DataFrame({"a": [[1], [2]]}), "has a list in a cell"),
        ([[1, 2], [3]], "same length"),
        ([[1, 2]], "1 sample"),
        ([1, 2, 3], "Reshape your data"),
        (np.ones((3, 2)), "no predictor to select"),
        (np.empty((0, 3)), r"0 sample\(s\)"),
        (np.empty((12, 0)), r"0 feature\(s\) \(shape=\(12, 0\)\) while a minimum of 1 is required"),
        (np.eye(2) * 1j, "Complex data not supported"),
        ([[-1e308], [1e308]], "too large"),
    ],
)
def test_errors_name_the_cause(X, message):
    with pytest.raises(DataError, match=message):
        fit(X)


def test_sparse_input_is_refused():
    from scipy import sparse

    with pytest.raises(DataError, match="Sparse input is not supported"):
        fit(sparse.csr_array(np.eye(3)))


def test_columns_are_matched_by_name(mixed):
    encoder, design = fit(mixed)
    shuffled = mixed.iloc[:, ::-1]
    with pytest.raises(DataError, match="must be in the same order"):
        encoder.transform(shuffled)
    with pytest.raises(DataError, match="unseen at fit time:\n- extra\n"):
        encoder.transform(mixed.assign(extra=1))
    with pytest.raises(DataError, match="yet now missing:\n- age\n- dose\n"):
        encoder.transform(mixed.drop(columns=["dose", "age"]))
    with pytest.raises(DataError, match="needs: 'dose', 'age'"):
        encoder.transform(encoder.aligned(mixed.drop(columns=["dose", "age"])))
    assert_array_equal(encoder.transform(encoder.aligned(shuffled.assign(extra=1))).x, design.x)
    with pytest.warns(DataWarning, match="by position"):
        assert_array_equal(encoder.transform(mixed.to_numpy()).x, design.x)
    with pytest.raises(DataError, match="X has 1 features, but the model is expecting 6 features"):
        encoder.transform([[1.0]])


def test_position(mixed):
    encoder, _ = fit(mixed)
    assert [encoder.position(key) for key in ("day", 2, np.int64(2), -4)] == [2] * 4
    for key, message in (("dosee", "Did you mean 'dose'"), (6, "6 columns"), (1.0, "not by 1.0")):
        with pytest.raises(DataError, match=message):
            encoder.position(key)


def test_grid_is_in_the_users_units(mixed):
    encoder, _ = fit(mixed)
    assert_array_equal(encoder.grid(0, 3), [[1, 3, 5], [0, 0.5, 1]])
    assert [part.tolist() for part in encoder.grid(1, 50)] == [["b", "a", "(missing)"], [0, 1, 2]]
    assert_array_equal(encoder.grid(2, 3)[0], mixed.day[[0, 2, 3]])
    with pytest.raises(DataError, match="'same' is left out"):
        encoder.grid(3, 3)


@pytest.mark.parametrize("named", [True, False])
def test_encoders_survive_saving(mixed, named):
    X = mixed if named else mixed.to_numpy()
    encoder, design = fit(X, covariates=[4, 5])
    meta, arrays = encoder.to_payload()
    np.savez(file := io.BytesIO(), **arrays)
    file.seek(0)
    loaded = Encoder.from_payload(json.loads(json.dumps(meta, allow_nan=False)), np.load(file))
    for copy in (loaded, pickle.loads(pickle.dumps(encoder))):
        assert (copy.names, copy.notes, copy.has_names) == (encoder.names, encoder.notes, named)
        assert_array_equal(copy.transform(X).x, design.x)
        assert_array_equal(copy.transform(X).covariates, design.covariates)
