"""The folder of `--out`, which holds the files of one run and never a mixture."""

import contextlib
import errno
import os
import sys
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import IO

from agp_jax.cli.console import tell
from agp_jax.runtime.replacing import open_in_place_of

MODEL_FILE, SUMMARY_FILE = "model.agp", "summary.txt"
_LOCK, _STAGED, _UNFINISHED = ".agp-jax.lock", ".agp-jax.partial", "unfinished.agp"


@contextlib.contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Keep other runs out. The system lets go of the lock however this process ends."""
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / _LOCK).open("ab") as lock:
        try:
            _lock(lock)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                raise OSError(
                    f"Another run is writing to {folder}. Wait for it, or choose another --out."
                ) from None
            tell(f"warning: {folder} cannot be locked ({error.strerror}). Let no other run use it.")
        yield


def _lock(file: IO[bytes]) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def checkpoint_in(folder: Path) -> Path:
    """Results without their model are another run's, so the new model waits under another name."""
    is_taken = (folder / SUMMARY_FILE).exists() and not (folder / MODEL_FILE).exists()
    return folder / (_UNFINISHED if is_taken else MODEL_FILE)


@contextlib.contextmanager
def replacing(
    folder: Path, optional: Collection[str], inputs: Collection[Path]
) -> Iterator[Callable[[str], Path]]:
    """Give a temporary path for each file, and rename them all once they are whole.

    Each is staged beside its target. On Windows, one from a private folder would stay private.

    Args:
        folder: A folder that has been `claimed`.
        optional: Files that not every run writes. An earlier run's are removed.
        inputs: Files that must stay as they are.
    """
    staged: dict[str, Path] = {}

    def stage(name: str) -> Path:
        old = folder / name
        if old.resolve() in inputs or old.is_dir():
            raise ValueError(f"{old} is in the way of a result. Move it, or choose another --out.")
        staged[name] = folder / f"{_STAGED}.{name}"
        with open_in_place_of(old, staged[name]):
            return staged[name]

    _remove_staged(folder)  # left by a run that was killed
    try:
        with _told_plainly(folder):
            yield stage
            for path in staged.values():
                with path.open("rb+") as file:
                    os.fsync(file.fileno())  # some file systems say only now that they are full
        for name, path in sorted(staged.items()):
            path.replace(folder / name)
        for name in {*optional, _UNFINISHED} - {*staged}:
            if (folder / name).resolve() not in inputs:
                (folder / name).unlink(missing_ok=True)
    finally:
        _remove_staged(folder)


def _remove_staged(folder: Path) -> None:
    for path in folder.glob(f"{_STAGED}.*"):
        path.unlink(missing_ok=True)


@contextlib.contextmanager
def _told_plainly(folder: Path) -> Iterator[None]:
    """Name the user's folder, and not the file that was being written in ours."""
    try:
        yield
    except (OSError, ValueError) as error:
        cause = error if getattr(error, "strerror", None) else error.__cause__ or error
        if not isinstance(cause, OSError):
            raise
        raise OSError(
            f"The results could not be written to {folder}: {cause.strerror or cause}. Any earlier "
            "results there are as they were. Mend that, and run the same command again."
        ) from error
