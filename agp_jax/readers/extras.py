"""Import the readers that are installed only on request."""

import importlib
from typing import Any

from agp_jax.tables.messages import DataError


def import_reader(module: str, format: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise DataError(
            f"Reading {format} files needs {module}. Run: pip install 'agp-jax[formats]'"
        ) from error
