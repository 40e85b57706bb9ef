"""Read Parquet, Feather and Arrow streams, within the limits on size."""

import pandas as pd
import pyarrow
from pyarrow import compute, feather, ipc, parquet

from agp_jax.readers.formats import Format
from agp_jax.readers.sizes import CELL_BYTES, check_cells, check_unpacked
from agp_jax.tables.inputs import as_pandas
from agp_jax.tables.messages import DataError


def read_arrow(data: bytes, format: Format) -> pd.DataFrame:
    try:
        if format == Format.PARQUET:
            table = _read_parquet(data)
        elif data.startswith(b"FEA1"):  # Feather 1 is never compressed.
            table = feather.read_table(pyarrow.BufferReader(data))
        else:
            table = _read_batches(data, format)
        frame = as_pandas(table)
    except DataError:
        raise
    except (OSError, ValueError, pyarrow.ArrowException) as error:
        raise DataError(f"This {format} file is damaged or incomplete.") from error
    named = [name for name in frame.index.names if name is not None and name not in frame]
    return frame.reset_index(named) if named else frame  # other readers show these as columns


def _read_parquet(data: bytes) -> pyarrow.Table:
    file = parquet.ParquetFile(pyarrow.BufferReader(data))
    meta, schema = file.metadata, file.schema_arrow
    groups = [meta.row_group(i) for i in range(meta.num_row_groups)]
    check_cells(sum(group.num_rows for group in groups), meta.num_columns, len(data))
    size, coded = sum(group.total_byte_size for group in groups), []
    for j in range(meta.num_columns):
        column = file.schema.column(j)
        if column.max_repetition_level or column.length > CELL_BYTES:  # lists, and wide values
            size += max(CELL_BYTES, column.length) * sum(g.column(j).num_values for g in groups)
        if column.physical_type == "BYTE_ARRAY" and not any(
            "DELTA" in encoding for group in groups for encoding in group.column(j).encodings
        ):
            coded.append(column.path)
    check_unpacked(size, len(data), "values")

    # Text is stored once however often it recurs, so it is measured in that form.
    reader = pyarrow.BufferReader(data)
    table = parquet.ParquetFile(reader, metadata=meta, read_dictionary=coded).read()
    if table.schema.equals(schema):
        return table
    changed = [c for c, field in zip(table.columns, schema, strict=True) if c.type != field.type]
    text = sum(_spelled_out(chunk) for column in changed for chunk in column.chunks)
    check_unpacked(text, len(data), "text")
    return table.cast(schema)


def _spelled_out(chunk: pyarrow.Array) -> int:
    """The bytes of an array once each of its dictionary's words is repeated."""
    if hasattr(chunk, "dictionary"):
        return compute.sum(compute.binary_length(chunk.dictionary).take(chunk.indices)).as_py() or 0
    inner = chunk.flatten() if chunk.type.num_fields else []
    return sum(map(_spelled_out, inner if isinstance(inner, list) else [inner]))


def _read_batches(data: bytes, format: Format) -> pyarrow.Table:
    from pyarrow import dataset  # Parquet does not need it.

    if format == Format.FEATHER:
        file = ipc.open_file(pyarrow.BufferReader(data))
        stated = dataset.IpcFileFormat().make_fragment(pyarrow.py_buffer(data)).count_rows()
        check_cells(stated, len(file.schema), len(data))
        source = map(file.get_batch, range(file.num_record_batches))
    else:  # a stream does not state its length
        source = file = ipc.open_stream(pyarrow.BufferReader(data))
    batches, n_rows, size = [], 0, 0
    for batch in source:
        check_cells(n_rows := n_rows + batch.num_rows, batch.num_columns, len(data))
        check_unpacked(size := size + batch.nbytes, len(data), "values")
        batches.append(batch)
    return pyarrow.Table.from_batches(batches, file.schema)
