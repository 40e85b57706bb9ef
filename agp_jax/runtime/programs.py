"""Compiled programs: made once for each shape of their arguments, and kept on disk."""

import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

import jax
import numpy as np
from jax import Device
from jax.sharding import Sharding
from jax.stages import Compiled, Wrapped
from jax.tree_util import PyTreeDef

from agp_jax.runtime import activity, disk_cache, stored_programs
from agp_jax.runtime.compiler import compiler_options
from agp_jax.runtime.description import describe
from agp_jax.runtime.environment import default_device, describe_environment, jax_settings
from agp_jax.runtime.forks import refuse_if_forked
from agp_jax.runtime.held_programs import Slot, make_room
from agp_jax.runtime.threads import off_main_thread, stop_if_abandoned

__all__ = ["compiled", "describe"]

Result = TypeVar("Result")
_LeafType = tuple[tuple[int, ...], np.dtype, bool, Sharding | None]  # The flag is `weak_type`.
_LeafTypes = tuple[_LeafType, ...]

_TRACED = object()


class compiled(Generic[Result]):
    """`jax.jit` with `compiler_options`, whose programs later processes load from disk.

    A module-level function of the package is kept on disk. Any other is kept only under a `key`,
    which must fix all that the function closes over: see `describe`. A program is never kept if
    its arguments hold a class of the user's, or lie on several devices.

    Arguments are pytrees of arrays. A static value goes in a static field of one, or in a
    `functools.partial` of a module-level function, which needs no key.
    """

    def __init__(self, function: Callable[..., Result], *, key: str | None = None) -> None:
        functools.update_wrapper(self, function)
        named = function.func if isinstance(function, functools.partial) else function
        self._function, self._name = function, getattr(named, "__name__", type(named).__name__)
        self._key = describe(function) if key is None else repr((self._name, key))
        self._lock = threading.Lock()
        self._slots: dict[Hashable, Slot] = {}
        self._by_call: dict[Hashable, Slot] = {}

    def __call__(self, *args: object, **kwargs: object) -> Result:
        return self._program(args, kwargs)(*args, **kwargs)

    def compile_for(self, *args: object, **kwargs: object) -> None:
        """Compile or load for arguments of these shapes and types, and run nothing."""
        self._program(args, kwargs)

    @functools.cached_property
    def _jitted(self) -> Wrapped:
        """Made at first use, so that importing starts no backend."""
        return _jit(self._function, default_device())

    def _uncompiled(self, *args: object, **kwargs: object) -> Result:
        args, kwargs = jax.tree.map(jax.numpy.asarray, (args, kwargs))
        return self._function(*args, **kwargs)

    def _program(
        self, args: tuple[object, ...], kwargs: dict[str, object]
    ) -> Callable[..., Result]:
        refuse_if_forked()
        stop_if_abandoned()
        leaves, tree = jax.tree.flatten((args, kwargs))
        kinds = tuple(map(_quick_kind, leaves))
        call = tree, kinds, jax_settings()
        known = self._by_call.get(call)
        if known is not None and (program := known.use()) is not None:
            return program
        if _TRACED in kinds or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            return self._uncompiled
        if jax.debug_nans.value or jax.debug_infs.value:
            return self._jitted  # which can run again, one operation at a time, to find the cause
        types = tuple(map(_exact_kind, leaves))
        with self._lock:
            slot = _bounded(self._slots).setdefault((tree, types, call[-1]), Slot())
        with slot.lock:
            if (program := slot.use()) is None:
                make_room()
                program = slot.program = self._load_or_compile(args, kwargs, tree, types)
        with self._lock:
            _bounded(self._by_call)[call] = slot
        return program

    def _load_or_compile(
        self,
        args: tuple[object, ...],
        kwargs: dict[str, object],
        tree: PyTreeDef,
        types: _LeafTypes,
    ) -> Compiled:
        device = _only_device([sharding for *_, sharding in types])
        key = None if device is None else self._disk_key(tree, types, device)
        if key is not None and (program := stored_programs.load(key, device)) is not None:
            activity.note_loaded(self._name)
            return program
        keeping = key is not None and disk_cache.is_writable()
        with activity.compiling(self._name):
            function = stored_programs.afresh(self._function, renamed=keeping)
            jitted = _jit(function, device or default_device())
            traced = jitted.trace(*args, **kwargs)
            stop_if_abandoned()
            lowered = traced.lower()
            stop_if_abandoned()
            program = off_main_thread(lowered.compile)
        # The key is made again, since tracing may have imported code that has changed meanwhile.
        if key is not None and keeping and key == self._disk_key(tree, types, device):
            stored_programs.store(key, program)
        return program

    def _disk_key(self, tree: PyTreeDef, types: _LeafTypes, device: Device) -> str | None:
        if self._key is None or disk_cache.cache_folder() is None:
            return None
        parts = self._key, describe(tree), repr(types), describe_environment(device)
        return None if None in parts else repr(parts)


def _jit(function: Callable[..., object], device: Device) -> Wrapped:
    return jax.jit(function, compiler_options=compiler_options(device.platform))


def _quick_kind(leaf: Any) -> object:
    """What a leaf is, as cheaply as can be. Several of these may mean one `_exact_kind`."""
    if isinstance(leaf, (np.ndarray, np.generic)):
        return leaf.shape, leaf.dtype
    if isinstance(leaf, jax.core.Tracer):
        return _TRACED
    if hasattr(leaf, "committed"):
        return leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False), _placement(leaf)
    return type(leaf) if isinstance(leaf, (int, float)) else _exact_kind(leaf)


def _exact_kind(leaf: object) -> _LeafType:
    kind = leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)
    return kind.shape, kind.dtype, kind.weak_type, _placement(leaf)


def _placement(leaf: object) -> Sharding | None:
    return getattr(leaf, "sharding", None) if getattr(leaf, "committed", True) else None


def _only_device(shardings: list[Sharding | None]) -> Device | None:
    """The device that a program will run on, or None if it involves others."""
    placed = {sharding for sharding in shardings if sharding is not None}
    if jax.process_count() > 1 or len(placed) > 1:
        return None
    if not placed:
        return default_device()
    (sharding,) = placed
    is_single = isinstance(sharding, jax.sharding.SingleDeviceSharding)
    return next(iter(sharding.device_set)) if is_single else None


def _bounded(programs: dict[Hashable, Slot], most: int = 128) -> dict[Hashable, Slot]:
    """Drop the oldest entry of a full table, so that ever new shapes do not fill the memory."""
    if len(programs) > most:
        del programs[next(iter(programs))]
    return programs
