"""The container of a saved fit: a zip file of one JSON header and .npy arrays, with no pickle."""

import contextlib
import functools
import importlib.metadata
import json
import os
import secrets
import stat
import struct
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any, TypeAlias

import numpy as np

from agp_jax.storage.migrations import FORMAT

FilePath: TypeAlias = str | os.PathLike[str]

_SIGNATURE = "agp-jax"
_HEADER = "header.json"
_END_RECORD = struct.Struct("<4s6xH10x")  # of a zip file: its signature, and the number of members
_ACCESS_LIST = "system.posix_acl_access"


class Archive:
    """An open file. Arrays are read on demand, since the predictors may be large."""

    def __init__(self, file: zipfile.ZipFile, header: dict[str, Any]) -> None:
        self._file, self.header = file, header

    def array(self, name: str) -> np.ndarray:
        with self._file.open(f"{name}.npy") as member:
            return np.lib.format.read_array(member, allow_pickle=False)

    def arrays(self, folder: str) -> dict[str, np.ndarray]:
        """Every array in a folder, by its name within that folder."""
        names = [name.removesuffix(".npy") for name in self._file.namelist()]
        prefix = f"{folder}/"
        return {n.removeprefix(prefix): self.array(n) for n in names if n.startswith(prefix)}


def write_archive(
    path: FilePath, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]
) -> None:
    """Write a file that, whatever happens meanwhile, is either the old one or the whole new one."""
    stamp = {
        "signature": _SIGNATURE,
        "format": FORMAT,
        "written_by": importlib.metadata.version("agp-jax"),
    }
    text = json.dumps({**stamp, **header}, indent=1, allow_nan=False)
    with _replacing(check_writable(path)) as stream, zipfile.ZipFile(stream, "w") as file:
        file.writestr(zipfile.ZipInfo(_HEADER), text)
        for name, values in arrays.items():
            entry = zipfile.ZipInfo(f"{name}.npy")
            # Indices and masks shrink manyfold. Measurements hardly do, and would take long.
            if values.dtype.kind != "f":
                entry.compress_type = zipfile.ZIP_DEFLATED
            with file.open(entry, "w", force_zip64=True) as member:
                np.lib.format.write_array(member, values, allow_pickle=False)


def check_writable(path: FilePath) -> Path:
    """The file that a path leads to, or an error that says why it could not be written."""
    target = Path(path).expanduser().resolve()
    if target.is_dir():
        raise IsADirectoryError(f"{os.fspath(path)} is a folder. Give the name of a file.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"{os.fspath(path)} cannot be written: its folder does not exist.")
    if not os.access(target.parent, os.W_OK) or (target.exists() and not target.is_file()):
        raise PermissionError(f"{os.fspath(path)} cannot be written. Choose another place.")
    return target


@contextlib.contextmanager
def _replacing(path: Path) -> Iterator[IO[bytes]]:
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    replaces = path.exists()
    opener = functools.partial(os.open, mode=0o600 if replaces else 0o666)
    try:
        with open(partial, "xb", opener=opener) as stream:
            if replaces:
                _copy_permissions(path, partial)
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    # This makes the rename itself survive a power cut, on systems that can sync a folder.
    with contextlib.suppress(OSError):
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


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


@contextlib.contextmanager
def open_archive(path: FilePath) -> Iterator[Archive]:
    """Open a file for decoding. Whatever the block finds absent or malformed counts as damage."""
    name = os.fspath(path)
    foreign = ValueError(f"{name} is not a model saved by agp-jax.")
    with Path(path).expanduser().open("rb") as stream:
        if stream.read(2) != b"PK":
            raise foreign
        with _as_damage(name):
            file = zipfile.ZipFile(stream)
            header = json.loads(file.read(_HEADER)) if _HEADER in file.namelist() else None
        if not isinstance(header, dict) or header.get("signature") != _SIGNATURE:
            raise foreign
        if header.get("format") not in range(1, FORMAT + 1):
            raise ValueError(
                f"{name} has format {header.get('format')}, from agp-jax "
                f"{header.get('written_by')}, and this version reads formats up to {FORMAT}. "
                "Upgrade agp-jax."
            )
        with _as_damage(name):
            _verify(file, stream)
            yield Archive(file, header)


def _verify(file: zipfile.ZipFile, stream: IO[bytes]) -> None:
    """Check every name and checksum first, so that nothing damaged is parsed or goes missing."""
    # Damage to the directory can hide the members after it, and zipfile does not count them.
    stream.seek(-_END_RECORD.size, os.SEEK_END)
    signature, count = _END_RECORD.unpack(stream.read())
    if signature == b"PK\x05\x06" and count != min(len(file.infolist()), 0xFFFF):
        raise ValueError("its list of contents is cut short")
    for entry in file.infolist():
        with file.open(entry) as member:
            while member.read(2**20):
                pass


@contextlib.contextmanager
def _as_damage(name: str) -> Iterator[None]:
    try:
        yield
    except (ImportError, MemoryError, Warning):
        raise  # of this machine, and not of the file
    except Exception as error:  # zipfile, its codecs and NumPy's parser raise a dozen kinds
        raise ValueError(f"{name} is damaged or incomplete ({error}).") from error
