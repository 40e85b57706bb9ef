"""Who may write to the cache, by access control lists."""

import errno
import os
import struct
from unittest import mock

import pytest

from agp_jax.runtime import disk_cache

pytestmark = pytest.mark.skipif(not hasattr(os, "getxattr"), reason="needs Linux")

STRANGER = 54321


def posix_list(user, rights):
    """As `setfacl -m u:user:rights` leaves a folder of mode 700."""
    entries = [(1, 7, -1), (2, rights, user), (4, 0, -1), (16, rights, -1), (32, 0, -1)]
    return struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *each) for each in entries)


def is_used():
    disk_cache.write("key", b"program")
    return disk_cache.read("key") == b"program"


def test_a_folder_with_a_posix_list_is_declined(folder):
    assert is_used()
    try:
        os.setxattr(folder, "system.posix_acl_access", posix_list(STRANGER, 5))
    except OSError:
        pytest.skip("this file system has no access lists")
    assert not is_used()


@pytest.mark.parametrize(("names", "used"), [(["system.nfs4_acl"], False), (["user.note"], True)])
def test_an_nfs_list_is_declined_and_other_attributes_are_not(folder, monkeypatch, names, used):
    monkeypatch.setattr(os, "listxattr", lambda _: names)
    assert is_used() == used


@pytest.mark.parametrize(("code", "used"), [(errno.ENOTSUP, True), (errno.EACCES, False)])
def test_a_folder_whose_attributes_cannot_be_listed(folder, monkeypatch, code, used):
    monkeypatch.setattr(os, "listxattr", mock.Mock(side_effect=OSError(code, "")))
    assert is_used() == used
