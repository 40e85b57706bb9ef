"""The container of a saved fit: a zip file of one JSON header and .npy arrays, with no pickle."""

import contextlib
import importlib.metadata
import json
import os
import secrets
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any, TypeAlias

import numpy as np

from agp_jax.storage.migrations import FORMAT

FilePath: TypeAlias = str | os.PathLike[str]

_SIGNATURE = "agp-jax"
_HEADER = "header.json"


class Archive:
    """An open file. Arrays are read on demand, since the predictors may be large."""

    def __init__(self, file: zipfile.ZipFile, header: dict[str, Any]) -> None:
        self._file, self.header = file, header

    def __contains__(self, name: str) -> bool:
        return f"{name}.npy" in self._file.namelist()

    def array(self, name: str) -> np.ndarray:
        with self._file.open(f"{name}.npy") as member:
            values = np.lib.format.read_array(member, allow_pickle=False)
            member.read()  # zipfile compares the checksum only on reaching the end
        return values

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
    try:
        with partial.open("xb") as stream:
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
            yield Archive(file, header)


@contextlib.contextmanager
def _as_damage(name: str) -> Iterator[None]:
    malformed = (EOFError, LookupError, NotImplementedError, TypeError, ValueError)
    try:
        yield
    except (zipfile.BadZipFile, zlib.error, OSError, *malformed) as error:
        raise ValueError(f"{name} is damaged or incomplete ({error}).") from error
