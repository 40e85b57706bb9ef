"""Threads: ours for the chains, and those of BLAS."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import scipy.linalg  # noqa: F401  Loads the LAPACK that JAX calls, so that its threads can be limited.
import threadpoolctl

Item = TypeVar("Item")
Result = TypeVar("Result")

_ROWS_FOR_THREADED_BLAS = 600


def core_count() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@functools.cache
def _thread_pools() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController()


@contextlib.contextmanager
def blas_threads(n_rows: int, n_workers: int) -> Iterator[None]:
    """Give each worker its share of the cores, or one thread where matrices are small."""
    share = max(1, core_count() // n_workers) if n_rows >= _ROWS_FOR_THREADED_BLAS else 1
    with _thread_pools().limit(limits=share, user_api="blas"):
        yield


def worker_count(n_items: int) -> int:
    # More threads than cores lets the system even out chains of unequal cost.
    return min(n_items, 2 * core_count())


def in_threads(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Map over threads, which compiled code runs in without the interpreter's lock."""
    if len(items) <= 1:
        return [function(item) for item in items]
    with _threads(worker_count(len(items))) as pool:
        return list(pool.map(_with_current_settings(function), items))


@contextlib.contextmanager
def meanwhile(work: Callable[[], object]) -> Iterator[None]:
    """Do some work in another thread during a block, and then wait for it."""
    with _threads(1) as pool:
        done = pool.submit(_with_current_settings(work))
        yield
        done.result()


@contextlib.contextmanager
def _threads(count: int) -> Iterator[ThreadPoolExecutor]:
    """A pool that Ctrl-C does not wait for."""
    pool = ThreadPoolExecutor(count)
    try:
        yield pool
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _with_current_settings(function: Callable[..., Result]) -> Callable[..., Result]:
    """JAX's settings belong to a thread."""
    x64, device = jax.enable_x64.value, jax.default_device.value

    def call(*args: Any) -> Result:
        with jax.enable_x64(x64), jax.default_device(device):
            return function(*args)

    return call
