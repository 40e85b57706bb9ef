"""Threads that see their caller's settings, and that Ctrl-C does not wait for."""

import atexit
import contextlib
import contextvars
import queue
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from typing import Any, TypeVar

import jax

from agp_jax.runtime.blas import blas_threads
from agp_jax.runtime.limits import core_count

__all__ = ["blas_threads", "core_count", "in_threads", "meanwhile", "worker_count"]

Item = TypeVar("Item")
Result = TypeVar("Result")

_THREAD_NAME = "agp-jax"
# On Windows, Ctrl-C gets through only between waits.
_WAIT_SECONDS = 0.2
# JAX's settings belong to a thread. Each of these is a context manager with a `value`.
_SETTINGS = [each for each in vars(jax).values() if isinstance(each, type(jax.enable_x64))]

_abandoned: contextvars.ContextVar[tuple[threading.Event, ...]] = contextvars.ContextVar(
    "abandoned", default=()
)


def worker_count(n_items: int) -> int:
    # More threads than cores lets the system even out chains of unequal cost.
    return min(n_items, 2 * core_count())


def in_threads(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Map over threads, which compiled code runs in without the interpreter's lock.

    After an error or Ctrl-C, the other threads stop at their next compiled call.
    """
    if len(items) <= 1:
        return [function(item) for item in items]
    with _started(function, items) as results:
        return results()


@contextlib.contextmanager
def meanwhile(work: Callable[[], object]) -> Iterator[None]:
    """Do some work in another thread during a block, and then wait for it."""
    with _started(lambda _: work(), [None]) as results:
        yield
        results()


def off_main_thread(work: Callable[[], Result]) -> Result:
    """Compile in a thread. Ctrl-C in the main one would leave XLA at work, to crash the exit."""
    if threading.current_thread() is not threading.main_thread():
        return work()
    with _started(lambda _: work(), [None]) as results:
        return results()[0]


def stop_if_abandoned() -> None:
    """End this thread's work if nothing waits for it any more."""
    for event in _abandoned.get():
        if event.is_set():
            raise CancelledError


@contextlib.contextmanager
def _started(
    function: Callable[[Item], Result], items: Sequence[Item]
) -> Iterator[Callable[[], list[Result]]]:
    """Start the work, and give a function that waits for it. Leaving the block abandons it."""
    abandoned, values = threading.Event(), [setting.value for setting in _SETTINGS]
    disable_jit = jax.config.jax_disable_jit  # type: ignore[attr-defined]
    waiting = iter(list(enumerate(items)))
    finished: queue.SimpleQueue[tuple[int, Any, BaseException | None]] = queue.SimpleQueue()

    def work() -> None:
        _abandoned.set((*_abandoned.get(), abandoned))
        try:
            with jax.disable_jit(disable_jit), contextlib.ExitStack() as stack:
                for setting, value in zip(_SETTINGS, values, strict=True):
                    if setting.value != value:
                        stack.enter_context(setting(value))
                for index, item in waiting:
                    stop_if_abandoned()
                    finished.put((index, function(item), None))
        except BaseException as error:
            finished.put((-1, None, error))

    def results() -> list[Result]:
        found: dict[int, Result] = {}
        while len(found) < len(items):
            try:
                index, found[index], error = finished.get(timeout=_WAIT_SECONDS)
            except queue.Empty:
                continue
            if error is not None:
                raise error
        return [found[index] for index in range(len(items))]

    try:
        # Daemons, so that `_let_threads_stop` decides how an exit waits for them.
        for _ in range(worker_count(len(items))):
            run = contextvars.copy_context().run
            threading.Thread(target=run, args=[work], name=_THREAD_NAME, daemon=True).start()
        yield results
    finally:
        abandoned.set()


def still_working() -> bool:
    """Whether abandoned work would hold up the end of this process."""
    return bool(_our_threads())


def _our_threads() -> set[threading.Thread]:
    return {thread for thread in threading.enumerate() if thread.name == _THREAD_NAME}


@atexit.register
def _let_threads_stop() -> None:
    """A thread that is inside JAX while the interpreter is torn down aborts the process."""
    for thread in _our_threads():
        thread.join(_WAIT_SECONDS)
    if not still_working():
        return
    usual = signal.signal(signal.SIGINT, signal.SIG_DFL)
    with contextlib.suppress(AttributeError, OSError, ValueError):  # the streams may be gone
        sys.stdout.flush()
        print("agp-jax: finishing a call to XLA. Press Ctrl-C to quit at once.", file=sys.stderr)
    for thread in _our_threads():
        thread.join()
    signal.signal(signal.SIGINT, usual or signal.SIG_DFL)
