"""The types of arrays. Most of the model works alike in JAX and, on the host, in NumPy."""

from collections.abc import Sequence
from typing import TypeAlias, TypeVar

import jax
import numpy as np

Values: TypeAlias = jax.Array | np.ndarray

Same = TypeVar("Same", bound=Values)
"""An array of the library that an argument came from."""

Numbers: TypeAlias = Values | float
"""An array, or one number that stands for all of its entries."""

Position: TypeAlias = Values | int | np.integer
"""One index, which may be traced."""

Index: TypeAlias = Position | slice | Sequence[int]
"""Whatever picks entries along one axis."""
