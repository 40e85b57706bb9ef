"""Tell whether anyone but this user may write to a file or folder."""

import ctypes
import errno
import os
import stat
import sys
from pathlib import Path

_ACCESS_LISTS = {"system.posix_acl_access", "system.nfs4_acl"}


def is_private(path: Path, descriptor: int | None = None) -> bool:
    """Whether only this user may write. An access list may grant more, so it must have none.

    An open file's `descriptor` is asked in place of its path, which could be swapped.
    """
    if not hasattr(os, "geteuid"):
        # Windows keeps its permissions out of `stat`, and a user's profile is private by default.
        return path.resolve().is_relative_to(Path(os.path.expanduser("~")).resolve())
    status = os.stat(path if descriptor is None else descriptor)
    is_shared = status.st_uid != os.geteuid() or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return not is_shared and not _has_access_list(path)


def _has_access_list(path: Path) -> bool:
    if sys.platform == "darwin":  # Python has no call for these lists there
        libc = ctypes.CDLL(None)
        libc.acl_get_file.restype = ctypes.c_void_p
        if handle := libc.acl_get_file(os.fsencode(path), 0x100):  # ACL_TYPE_EXTENDED
            libc.acl_free(ctypes.c_void_p(handle))
        return bool(handle)
    try:
        return hasattr(os, "listxattr") and not _ACCESS_LISTS.isdisjoint(os.listxattr(path))
    except OSError as error:
        return error.errno not in (errno.ENOTSUP, errno.ENOSYS)
