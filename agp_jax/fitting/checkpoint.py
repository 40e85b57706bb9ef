"""Keeps a run on disk as it goes, and picks it up again."""

import contextlib
import dataclasses
import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from agp_jax.fitting.devices import Devices
from agp_jax.sampling import Run
from agp_jax.storage.archive import check_writable, open_archive
from agp_jax.storage.records import Settings, Snapshot, Training
from agp_jax.storage.run import read_run
from agp_jax.storage.snapshot import check_savable, write_snapshot
from agp_jax.tables.messages import warn

INTERVAL_SECONDS = 15.0
# Where the file is large or the disk slow, writing still takes at most 1 part in this many.
_WORK_PER_WRITE = 20


def checkpoint_path(checkpoint: Any, training: Training, devices: Devices) -> Path | None:
    if checkpoint is None:
        return None
    if not isinstance(checkpoint, str | os.PathLike):
        raise ValueError(f"checkpoint must be the path of a file or None, not {checkpoint!r}.")
    check_savable(training)
    return check_writable(checkpoint) if devices.writes_files else Path(checkpoint).expanduser()


def earlier_run(
    path: Path | None,
    settings: Settings,
    fingerprint: dict[str, str],
    devices: Devices,
    *,
    any_seed: bool = False,
) -> Run | None:
    """The run to carry on from, if there is one. With `any_seed`, its own seed is accepted."""
    if path is None:
        return None
    run = _read_matching(path, settings, fingerprint, any_seed) if path.exists() else None
    if len(set(devices.gather(-1 if run is None else run.iteration))) > 1:
        raise ValueError(f"The processes do not see the same {path}. Put it on a shared disk.")
    return run


def _read_matching(
    path: Path, settings: Settings, fingerprint: dict[str, str], any_seed: bool
) -> Run:
    with open_archive(path) as archive:
        saved = Settings.from_payload(archive.header["settings"]).to_payload()
        same_data, same_step = (
            archive.header["fingerprint"][part] == fingerprint[part] for part in ("data", "step")
        )
        run = read_run(archive)
    changed = {name for name, value in settings.to_payload().items() if value != saved[name]}
    if not same_step:
        changed.add("sampler")
    if any_seed:
        changed.discard("seed")
    if settings.n_draws > saved["n_draws"]:
        changed.discard("n_draws")  # a shorter run is the start of a longer one
    if changed or not same_data:
        names = sorted("random_state" if name == "seed" else name for name in changed)
        cause = f"settings ({', '.join(names)})" if same_data else "data, weights or covariates"
        raise ValueError(
            f"{path} holds a run with other {cause}. Delete it or choose another path."
        )
    return dataclasses.replace(run, n_draws=max(run.n_draws, settings.n_draws))


@contextlib.contextmanager
def checkpointing(
    path: Path | None, snapshot_of: Callable[[Run], Snapshot], devices: Devices
) -> Iterator[Callable[[Run], None] | None]:
    """A callback for the driver's chunks. However the block ends, the last one is written."""
    if path is None or not devices.writes_files:
        yield None
        return
    writer = _Writer(path, snapshot_of)
    try:
        yield writer.offer
    finally:
        writer.flush()


class _Writer:
    def __init__(self, path: Path, snapshot_of: Callable[[Run], Snapshot]) -> None:
        self._path, self._snapshot_of = path, snapshot_of
        self._unwritten: Run | None = None
        self._due = time.monotonic()  # the first chunk is written, since it follows the search

    def offer(self, run: Run) -> None:
        self._unwritten = run
        if time.monotonic() >= self._due:
            self.flush()

    def flush(self) -> None:
        if self._unwritten is None:
            return
        started = time.monotonic()
        try:
            write_snapshot(self._path, self._snapshot_of(self._unwritten))
            self._unwritten = None
        except OSError as error:
            # The draws in memory are worth more than their copy.
            warn(f"The checkpoint {self._path} could not be written: {error}", RuntimeWarning)
        now = time.monotonic()
        self._due = now + max(INTERVAL_SECONDS, _WORK_PER_WRITE * (now - started))
