"""Text that identifies a step or a setting in any process."""

import dataclasses
import enum
import functools
import hashlib
import sys
import types
from typing import Any

import numpy as np
from jax.tree_util import PyTreeDef

from agp_jax.runtime.source import is_covered

_PLAIN = (type(None), bool, int, float, complex, str, bytes, range)
_CONTAINERS = (tuple, list, dict, type(None))


class _Foreign(Exception):
    """Something whose behaviour the package's source does not fix."""


def describe(value: object) -> str | None:
    """A key for a step, or any value, made of the package's own code and plain settings.

    Equal keys mean equal behaviour under one version of the package. Anything else gets None:
    a user's function or subclass, a closure, an object with state of its own.
    """
    try:
        return _text(value)
    except (_Foreign, RecursionError):
        return None


def _text(value: Any) -> str:
    kind = type(value)
    if kind in _PLAIN or isinstance(value, np.dtype):
        return repr(value)
    if kind in (tuple, list):
        return _call(kind.__name__, *value)
    if kind is dict:
        return _call("dict", *value.items())
    if kind is frozenset:
        return f"frozenset({','.join(sorted(map(_text, value)))})"
    if (kind is np.ndarray or isinstance(value, np.generic)) and not value.dtype.hasobject:
        return _call("array", value.dtype, value.shape, hashlib.sha256(value.tobytes()).hexdigest())
    if kind is functools.partial:
        return _call("partial", value.func, value.args, value.keywords)
    if kind is types.FunctionType:
        return _function_name(value)
    if kind is PyTreeDef:
        return _call("tree", value.node_data(), *value.children())
    if isinstance(value, type):
        return _class_name(value)
    if isinstance(value, enum.Enum):
        return _call(_class_name(kind), value.name)
    if isinstance(value, tuple):
        return _call(_class_name(kind), *value)
    if dataclasses.is_dataclass(value) and kind.__dataclass_params__.frozen:
        fields = (getattr(value, field.name) for field in dataclasses.fields(value))
        return _call(_class_name(kind), *fields)
    raise _Foreign


def _call(name: str, *parts: object) -> str:
    return f"{name}({','.join(map(_text, parts))})"


def _function_name(function: types.FunctionType) -> str:
    # `functools.wraps` copies `__module__` and `__qualname__`, so neither says whose code it is.
    module, name = function.__globals__.get("__name__", ""), function.__code__.co_qualname
    if not is_covered(module) or "<" in name or function.__closure__:
        raise _Foreign
    return f"{module}.{name}"


def _class_name(kind: type) -> str:
    ours = is_covered(kind.__module__) and (
        getattr(sys.modules.get(kind.__module__), kind.__qualname__, None) is kind
    )
    if not (ours or kind in _CONTAINERS or kind.__module__ == "numpy"):
        raise _Foreign
    return f"{kind.__module__}.{kind.__qualname__}"
