"""Limit the number of threads that BLAS uses, which is one setting for the whole process."""

import contextlib
import functools
import threading
from collections.abc import Iterator

import scipy.linalg  # noqa: F401  Loads the LAPACK that JAX calls, so that its threads can be limited.
import threadpoolctl

from agp_jax.runtime.limits import core_count

# On smaller matrices, BLAS spends more on coordinating its threads than they save.
_ROWS_FOR_THREADED_BLAS = 600

_lock = threading.Lock()
_shares: list[int] = []
_users_caps: list[int | None] = []


@contextlib.contextmanager
def blas_threads(n_rows: int, n_workers: int, n_columns: int = 0) -> Iterator[None]:
    """Give each worker its share of the cores, or one thread where matrices are small.

    The user's own cap is never raised. Where blocks overlap, the least share holds, and the last
    to end puts the cap back.
    """
    is_large = n_rows * max(n_rows, n_columns) >= _ROWS_FOR_THREADED_BLAS**2
    share = max(1, core_count() // n_workers) if is_large else 1
    with _lock:
        if not _shares:
            _users_caps[:] = [library.num_threads for library in _libraries()]
        _shares.append(share)
        _apply()
    try:
        yield
    finally:
        with _lock:
            _shares.remove(share)
            _apply()


def _apply() -> None:
    for library, cap in zip(_libraries(), _users_caps, strict=True):
        if cap is not None:
            library.set_num_threads(min([cap, *_shares]))


@functools.cache
def _libraries() -> list[threadpoolctl.LibController]:
    return threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers
