"""Write a file so that, whatever happens meanwhile, it is the old one or the whole new one."""

import contextlib
import errno
import functools
import os
import secrets
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import IO

_ACCESS_LIST = "system.posix_acl_access"
_NO_ROOM = {
    errno.ENOSPC: "The disk is full",
    errno.EDQUOT: "The disk quota is used up",
    errno.EFBIG: "The file is larger than this disk or process allows",
}


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A stream whose contents take the place of `path` if the block ends well."""
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    replaces = path.exists()
    try:
        with open_in_place_of(path, partial) as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        partial.replace(path)
    except OSError as error:
        if error.errno not in _NO_ROOM:
            raise
        kept = "The earlier file is unchanged" if replaces else "Nothing was written"
        message = f"{_NO_ROOM[error.errno]}. {kept}. Make room, or choose another place"
        raise OSError(error.errno, message, os.fspath(path)) from error
    finally:
        partial.unlink(missing_ok=True)
    # This makes the rename itself survive a power cut, on systems that can sync a folder.
    with contextlib.suppress(OSError):
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


@contextlib.contextmanager
def open_in_place_of(path: Path, partial: Path) -> Iterator[IO[bytes]]:
    """A new file beside `path`, with its permissions or else those that the folder hands down."""
    replaces = path.exists()
    opener = functools.partial(os.open, mode=0o600 if replaces else 0o666)
    with open(partial, "xb", opener=opener) as stream:
        if replaces:
            _copy_permissions(path, partial)
        yield stream


def _copy_permissions(old: Path, new: Path) -> None:
    """Let no one read the new file who could not read the old. It starts as its owner's alone."""
    with contextlib.suppress(OSError):  # some file systems have no permissions to set
        status = old.stat()
        mode = stat.S_IMODE(status.st_mode)
        if new.stat().st_gid != status.st_gid:
            try:
                os.chown(new, -1, status.st_gid)
            except OSError:
                mode &= ~stat.S_IRWXG
        if hasattr(os, "getxattr"):
            with contextlib.suppress(OSError):
                os.removexattr(new, _ACCESS_LIST)  # inherited from the folder
            with contextlib.suppress(OSError):
                os.setxattr(new, _ACCESS_LIST, os.getxattr(old, _ACCESS_LIST))
        new.chmod(mode)
