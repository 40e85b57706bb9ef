"""Parquet, Feather and Arrow streams."""

import pandas as pd

from agp_jax.readers.formats import Format
from agp_jax.tables.messages import DataError


def read_arrow(data: bytes, format: Format) -> pd.DataFrame:
    import pyarrow
    from pyarrow import feather, ipc, parquet

    try:
        source = pyarrow.BufferReader(data)
        if format == Format.PARQUET:
            table = parquet.ParquetFile(source).read()
        elif data.startswith(b"FEA1"):
            table = feather.read_table(source)
        else:
            reader = ipc.open_file if format == Format.FEATHER else ipc.open_stream
            table = reader(source).read_all()
        frame = table.to_pandas()
    except (OSError, ValueError, pyarrow.ArrowException) as error:
        raise DataError(f"This {format} file is damaged or incomplete.") from error
    named = [name for name in frame.index.names if name is not None and name not in frame]
    return frame.reset_index(named) if named else frame  # other readers show these as columns
