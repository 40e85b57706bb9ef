"""A digest that tells whether a checkpoint was made by a step. It is the same in every process."""

import functools
import hashlib
import types
from collections.abc import Mapping

import jax
import numpy as np

from agp_jax.steps.base import Step


def fingerprint(sampler: str | Step) -> dict[str, str]:
    return {"step": _step_digest(sampler)}


def _step_digest(sampler: object) -> str:
    """A digest of a step's names and settings. It does not see edits to a function's body."""
    digest, queue = hashlib.sha256(), [sampler]
    # No composition of steps has so many parts. The limit ends a walk through a cycle.
    for position in range(20_000):
        if position == len(queue):
            break
        label, parts = _take_apart(queue[position])
        digest.update(f"{label}/{len(parts)};".encode())
        queue += parts
    return digest.hexdigest()


def _take_apart(value: object) -> tuple[str, list[object]]:
    if value is None or isinstance(value, str | int | float):
        return repr(value), []
    if isinstance(value, type | types.ModuleType):
        return value.__name__, []
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return "key", [jax.random.key_data(value)]
    if isinstance(value, np.ndarray | np.generic | jax.Array) and value.dtype != object:
        return hashlib.sha256(np.asarray(value).tobytes()).hexdigest(), [value.shape]
    if isinstance(value, tuple | list):
        return "sequence", list(value)
    if isinstance(value, Mapping):
        return "mapping", list(value.items())
    if isinstance(value, functools.partial):
        return "partial", [value.func, value.args, value.keywords]
    if isinstance(value, types.MethodType):
        return "method", [value.__func__, value.__self__]
    if isinstance(value, types.FunctionType):
        return value.__qualname__, [value.__defaults__, value.__kwdefaults__, value.__closure__]
    if isinstance(value, types.CellType):
        return "cell", [] if value == types.CellType() else [value.cell_contents]
    if hasattr(value, "__wrapped__"):
        return "wrapper", [value.__wrapped__]
    return type(value).__name__, list(getattr(value, "__dict__", {}).items())
