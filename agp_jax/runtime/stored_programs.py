"""Save compiled programs to disk, and load them with no tracing or lowering."""

import contextlib
import functools
import os
import pickle
import threading
from collections.abc import Callable

import jax
import numpy as np
from jax import Device
from jax.experimental import serialize_executable
from jax.stages import Compiled

from agp_jax.runtime import disk_cache

_preparing = threading.Lock()


def load(key: str, device: Device) -> Compiled | None:
    content = disk_cache.read(key)
    if content is None:
        return None
    try:
        with _preparing:
            _prepare_linear_algebra(device)
        executable, in_tree, out_tree = pickle.loads(content)
        return serialize_executable.deserialize_and_load(
            executable, in_tree, out_tree, backend=device.client, execution_devices=[device]
        )
    except Exception:  # Whatever the cause, the caller can compile it again.
        return None


def afresh(function: Callable[..., object], *, renamed: bool) -> Callable[..., object]:
    """A copy for one program, since JAX holds a function's programs as long as the function lives.

    Under a new name, JAX's own cache on disk does not answer for it. What that cache returns may
    be for another processor, and cannot run once serialised again.
    """

    def copy(*args: object, **kwargs: object) -> object:
        return function(*args, **kwargs)

    name = getattr(function, "__name__", "program")
    copy.__name__ = f"{name}_{os.urandom(8).hex()}" if renamed else name
    return copy


def store(key: str, program: Compiled) -> None:
    with contextlib.suppress(Exception):  # not every backend or program can be serialised
        disk_cache.write(key, pickle.dumps(serialize_executable.serialize(program)))


@functools.cache
def _prepare_linear_algebra(device: Device) -> None:
    """jaxlib finds all of LAPACK when it first lowers a call to it, and crashes if it has not."""
    with jax.default_device(device):
        jax.jit(lambda matrix: jax.lax.linalg.cholesky(matrix, symmetrize_input=False)).lower(
            jax.ShapeDtypeStruct((2, 2), np.float32)
        )
