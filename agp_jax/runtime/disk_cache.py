"""Keep compiled programs in a folder that only its owner can write. Disk faults are not raised."""

import contextlib
import functools
import hashlib
import logging
import os
import re
import tempfile
import time
from pathlib import Path

from agp_jax.runtime.access import is_private

SIZE_LIMIT = 2**30  # docs/compiling.md states this limit.
_CHECKSUM_BYTES = 32  # A SHA-256 digest has this length.
# The folder may be one that holds other things, so only files with such names are ever deleted.
_OUR_FILE = re.compile(r"[0-9a-f]{64}\.(program|\w+\.partial)")


def cache_folder() -> Path | None:
    """The folder that `AGP_JAX_CACHE` names, by default the user's cache, or None for "off"."""
    named = os.environ.get("AGP_JAX_CACHE", "")
    if named.strip().lower() == "off":
        return None
    if named:
        return Path(os.path.expanduser(named))
    import platformdirs  # here, so that a machine without it can name a folder instead

    return Path(platformdirs.user_cache_dir("agp-jax", False))


def read(key: str) -> bytes | None:
    """What was written under a key, if it is there and whole."""
    try:
        path = _entry(key)
        if path is None:
            return None
        with path.open("rb") as file:
            # Asked of the open file, so that swapping a folder above it gains nothing.
            if not is_private(path, file.fileno()):
                return None
            checksum, content = file.read(_CHECKSUM_BYTES), file.read()
    except OSError:
        return None
    if checksum != _checksum(key, content):
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return content


def write(key: str, content: bytes) -> None:
    """Keep an entry if that can be done, at the cost of those that were used longest ago."""
    with contextlib.suppress(OSError):
        path = _entry(key)
        room = SIZE_LIMIT - _CHECKSUM_BYTES - len(content)
        if path is None or room < 0:
            return
        _shrink(path.parent, room)
        handle, partial = tempfile.mkstemp(".partial", f"{path.stem}.", path.parent)
        try:
            with open(handle, "wb") as file:
                file.write(_checksum(key, content) + content)
            os.replace(partial, path)
        finally:
            Path(partial).unlink(missing_ok=True)


def is_writable() -> bool:
    try:
        path = _entry("")
    except OSError:
        return False
    return path is not None and os.access(path.parent, os.W_OK)


def _entry(key: str) -> Path | None:
    folder = cache_folder()
    if folder is None:
        return None
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if not is_private(folder):  # loading a program runs it
        _say_not_private(folder)
        return None
    return folder / f"{hashlib.sha256(key.encode()).hexdigest()}.program"


@functools.cache
def _say_not_private(folder: Path) -> None:
    # Not a warning, which a filter could turn into an error that ends the fit.
    logging.getLogger("agp_jax").warning(
        "Compiled programs are not kept, because other users can write to %s, or it has an access "
        "list. Set AGP_JAX_CACHE to a local folder that only you can write, or to 'off'.",
        folder,
    )


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def _shrink(folder: Path, size: int) -> None:
    entries = []
    for path in folder.iterdir():
        if not _OUR_FILE.fullmatch(path.name):
            continue
        with contextlib.suppress(OSError):  # another process may be tidying too
            status = path.stat()
            if path.suffix == ".program":
                entries.append((status.st_mtime, status.st_size, path))
            elif time.time() - status.st_mtime > 3600:  # No write takes an hour, so it was cut off.
                path.unlink()
    for _, entry_size, path in sorted(entries, reverse=True):
        size -= entry_size
        if size < 0:
            with contextlib.suppress(OSError):
                path.unlink()
