"""The container of a saved fit: a zip file of one JSON header and .npy arrays, with no pickle."""

import contextlib
import importlib.metadata
import json
import math
import os
import struct
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, TypeAlias

import numpy as np
from numpy.lib import format as npy

from agp_jax.runtime.limits import room_to_unpack
from agp_jax.runtime.replacing import replacing
from agp_jax.storage.migrations import FORMAT
from agp_jax.tables.kinds import Json

FilePath: TypeAlias = str | os.PathLike[str]

_SIGNATURE = "agp-jax"
_HEADER = "header.json"
# A header is written uncompressed, and takes many times its size once parsed. So one that unpacks
# to more than this must take up a good part of that size in the file.
_MOST_HEADER_BYTES = 2**24
_END_RECORD = struct.Struct("<4s6xH10x")  # of a zip file: its signature, and the number of members


class Archive:
    """An open file. Arrays are read on demand, since the predictors may be large."""

    def __init__(self, file: zipfile.ZipFile, header: Json, file_bytes: int) -> None:
        self._file, self.header, self.file_bytes = file, header, file_bytes

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Each array's shape, checked against its bytes before NumPy allocates memory for it."""
        shapes = {}
        for entry in self._file.infolist():
            if entry.filename.endswith(".npy"):
                with self._file.open(entry) as member:
                    is_short = npy.read_magic(member) == (1, 0)
                    read = npy.read_array_header_1_0 if is_short else npy.read_array_header_2_0
                    shape, _, dtype = read(member)
                    held = entry.file_size - member.tell()
                name = entry.filename.removesuffix(".npy")
                if dtype.hasobject:
                    raise ValueError(f"{name} holds pickled objects, which are never loaded")
                if math.prod(shape) * max(dtype.itemsize, 1) != held:
                    raise ValueError(f"{name} has shape {shape}, but holds {held:,} bytes")
                shapes[name] = shape
        return shapes

    def array(self, name: str) -> np.ndarray:
        with self._file.open(f"{name}.npy") as member:
            return npy.read_array(member, allow_pickle=False)

    def arrays(self, folder: str) -> dict[str, np.ndarray]:
        """Every array in a folder, by its name within that folder."""
        names = [name.removesuffix(".npy") for name in self._file.namelist()]
        prefix = f"{folder}/"
        return {n.removeprefix(prefix): self.array(n) for n in names if n.startswith(prefix)}


def write_archive(path: FilePath, header: Json, arrays: Mapping[str, np.ndarray]) -> None:
    """Write a file that, whatever happens meanwhile, is either the old one or the whole new one."""
    stamp = {
        "signature": _SIGNATURE,
        "format": FORMAT,
        "written_by": importlib.metadata.version("agp-jax"),
    }
    text = json.dumps({**stamp, **header}, indent=1, allow_nan=False)
    with replacing(check_writable(path)) as stream, zipfile.ZipFile(stream, "w") as file:
        file.writestr(zipfile.ZipInfo(_HEADER), text)
        for name, values in arrays.items():
            entry = zipfile.ZipInfo(f"{name}.npy")
            # Indices and masks shrink manyfold. Measurements hardly do, and would take long.
            if values.dtype.kind != "f":
                entry.compress_type = zipfile.ZIP_DEFLATED
            with file.open(entry, "w", force_zip64=True) as member:
                npy.write_array(member, values, allow_pickle=False)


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
def open_archive(path: FilePath) -> Iterator[Archive]:
    """Open a file for decoding. Whatever the block finds absent or malformed counts as damage."""
    name = os.fspath(path)
    foreign = ValueError(f"{name} is not a model saved by agp-jax.")
    with Path(path).expanduser().open("rb") as stream:
        if stream.read(2) != b"PK":
            raise foreign
        with _as_damage(name):
            file = zipfile.ZipFile(stream)
            header = _read_header(file) if _HEADER in file.namelist() else None
        if not isinstance(header, dict) or header.get("signature") != _SIGNATURE:
            raise foreign
        if header.get("format") not in range(1, FORMAT + 1):
            raise ValueError(
                f"{name} has format {header.get('format')}, from agp-jax "
                f"{header.get('written_by')}, and this version reads formats up to {FORMAT}. "
                "Upgrade agp-jax."
            )
        with _as_damage(name):
            file_bytes = stream.seek(0, os.SEEK_END)
            _check_size(file, file_bytes)
            _verify(file, stream)
            yield Archive(file, header, file_bytes)


def _read_header(file: zipfile.ZipFile) -> Json:
    entry = file.getinfo(_HEADER)
    _check_method(entry)
    if entry.file_size > max(_MOST_HEADER_BYTES, 20 * entry.compress_size):
        raise ValueError(f"its header unpacks to {entry.file_size / 2**20:,.0f} MiB")
    with file.open(entry) as member:
        return json.loads(member.read(entry.file_size + 1))


def _check_method(entry: zipfile.ZipInfo) -> None:
    """zipfile unpacks other methods with no bound, whatever size an entry states."""
    if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{entry.filename} is compressed in a way that is never written")


def _check_size(file: zipfile.ZipFile, file_bytes: int) -> None:
    entries, room = file.infolist(), room_to_unpack(file_bytes)
    for entry in entries:
        _check_method(entry)
    if sum(entry.file_size for entry in entries) > room:
        largest = max(entries, key=lambda entry: entry.file_size)
        raise ValueError(
            f"it unpacks to more than the limit of {room / 2**30:,.3g} GiB for a file of its size, "
            f"and {largest.filename} alone to {largest.file_size / 2**30:,.1f} GiB"
        )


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
        raise  # these are faults of the machine, and not of the file
    except Exception as error:  # zipfile, its codecs and NumPy's parser raise a dozen kinds
        raise ValueError(f"{name} is damaged or incomplete ({error}).") from error
