"""Track what is being compiled or loaded, for progress bars, tests and benchmarks."""

import contextlib
import dataclasses
import threading
from collections.abc import Callable, Iterator


@dataclasses.dataclass(eq=False)
class Tally:
    """The names of the programs that were compiled, and of those that were loaded from disk."""

    compiled: list[str] = dataclasses.field(default_factory=list)
    loaded: list[str] = dataclasses.field(default_factory=list)


_lock = threading.RLock()
_tallies: list[Tally] = []
_watchers: list[Callable[[bool], None]] = []
_under_way: list[str] = []


@contextlib.contextmanager
def counting() -> Iterator[Tally]:
    """Count the programs that any thread of this process compiles or loads during a block."""
    tally = Tally()
    with _lock:
        _tallies.append(tally)
    try:
        yield tally
    finally:
        with _lock:
            _tallies.remove(tally)


@contextlib.contextmanager
def watching(watcher: Callable[[bool], None]) -> Iterator[None]:
    """Tell a watcher whether anything is compiling: now, and whenever that may have changed."""
    with _lock:
        watcher(bool(_under_way))
        _watchers.append(watcher)
    try:
        yield
    finally:
        with _lock:
            _watchers.remove(watcher)


@contextlib.contextmanager
def compiling(name: str) -> Iterator[None]:
    try:
        with _lock:
            _under_way.append(name)
            for tally in _tallies:
                tally.compiled.append(name)
            _tell_watchers()
        yield
    finally:
        with _lock:
            _under_way.remove(name)
            _tell_watchers()


def note_loaded(name: str) -> None:
    with _lock:
        for tally in _tallies:
            tally.loaded.append(name)


def _tell_watchers() -> None:
    for watcher in _watchers:
        watcher(bool(_under_way))
