"""Keeps a run on disk as it goes, and picks it up again."""

import contextlib
import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from agp_jax.fitting.devices import Devices
from agp_jax.storage.archive import check_writable
from agp_jax.storage.records import Snapshot, Training
from agp_jax.storage.snapshot import check_savable, read_snapshots, write_snapshots
from agp_jax.tables.messages import warn

INTERVAL_SECONDS = 15.0  # which is the most work that a crash loses
# Where the file is large or the disk slow, writing still takes at most 1 part in this many.
_WORK_PER_WRITE = 20


class Checkpoint:
    """The file that a fit is kept in as it goes, if there is one.

    Attributes:
        snapshots: What it holds, or is about to: one fit, or one for each class so far.
    """

    def __init__(self, path: Any, training: Training, devices: Devices) -> None:
        self._devices, self.snapshots = devices, list[Snapshot]()
        self._path: Path | None = None
        if path is None:
            return
        if not isinstance(path, str | os.PathLike):
            raise ValueError(f"checkpoint must be the path of a file or None, not {path!r}.")
        check_savable(training)
        self._path = check_writable(path) if devices.writes_files else Path(path).expanduser()
        self.snapshots = read_snapshots(self._path) if self._path.exists() else []
        if len(set(devices.gather(sum(1 + each.run.iteration for each in self.snapshots)))) > 1:
            raise ValueError(
                f"The processes do not see the same {self._path}. Put it on a shared disk."
            )

    def earlier(self, place: int, mismatch: Callable[[Snapshot], str | None]) -> Snapshot | None:
        """The fit to carry on from, if there is one. It is an error if `mismatch` names a cause."""
        if place >= len(self.snapshots):
            return None
        if cause := mismatch(self.snapshots[place]):
            raise ValueError(
                f"{self._path} holds a run with other {cause}. Delete it or choose another path."
            )
        return self.snapshots[place]

    @contextlib.contextmanager
    def writing(self, place: int) -> Iterator[Callable[[Snapshot], None]]:
        """A callback for the driver's chunks. However the block ends, the last one is written."""
        writer = _Writer(self._path) if self._path and self._devices.writes_files else None

        def keep(snapshot: Snapshot) -> None:
            self.snapshots[place : place + 1] = [snapshot]
            if writer:
                writer.offer(list(self.snapshots))

        try:
            yield keep
        finally:
            if writer:
                writer.flush()


class _Writer:
    def __init__(self, path: Any) -> None:
        self._path = path
        self._unwritten: list[Snapshot] | None = None
        self._due = time.monotonic()  # the first chunk is written, since it follows the search

    def offer(self, snapshots: list[Snapshot]) -> None:
        self._unwritten = snapshots
        if time.monotonic() >= self._due:
            self.flush()

    def flush(self) -> None:
        if self._unwritten is None:
            return
        started = time.monotonic()
        try:
            write_snapshots(self._path, self._unwritten)
            self._unwritten = None
        except OSError as error:
            # The draws in memory are worth more than their copy.
            cause = error.strerror or error
            warn(
                f"The checkpoint {self._path} could not be written: {cause}. Sampling goes on, "
                "but a crash would lose the new draws. Check the folder and its free space.",
                RuntimeWarning,
            )
        now = time.monotonic()
        self._due = now + max(INTERVAL_SECONDS, _WORK_PER_WRITE * (now - started))
