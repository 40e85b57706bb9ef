"""Refuse a table that would outgrow its file, by what the file states and before it is read."""

from agp_jax.runtime.limits import room_to_unpack
from agp_jax.tables.messages import DataError

CELL_BYTES = 8  # A cell is counted as one float64.


def check_unpacked(size: int, file_bytes: int, what: str) -> None:
    if size > (room := room_to_unpack(file_bytes)):
        raise DataError(
            f"This file's {what} would take {size / 2**30:,.1f} GiB, which is more than the limit "
            f"of {room / 2**30:,.3g} GiB for a file of its size. If the table is really so large, "
            "load it in Python and pass it to the estimator."
        )


def check_cells(n_rows: int, n_columns: int, file_bytes: int = 0) -> None:
    size = CELL_BYTES * n_rows * n_columns
    check_unpacked(size, file_bytes, f"{n_rows:,} rows of {n_columns:,} columns")
