"""Take a file's bytes out of whatever compression or archive holds them."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterable
from pathlib import Path, PurePosixPath
from typing import IO

from agp_jax.runtime.limits import MOST_UNPACKED_BYTES
from agp_jax.tables.messages import DataError, listing

# Zip files that are documents, and not folders.
_DOCUMENT_PARTS = {"[content_types].xml", "mimetype"}
_NOT_A_TABLE = re.compile(r"\.|(readme|licen[cs]e)(\.|$)|thumbs\.db$", re.IGNORECASE)
_DAMAGE = (OSError, EOFError, ValueError, lzma.LZMAError, zlib.error, tarfile.TarError)


def _open_zstandard(file: io.BytesIO) -> IO[bytes]:
    import pyarrow

    return pyarrow.CompressedInputStream(file, "zstd")


_STREAMS: dict[bytes, Callable[[io.BytesIO], io.BufferedIOBase | IO[bytes]]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d(1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
    rb"\x28\xb5\x2f\xfd": _open_zstandard,
}


def read_unpacked(path: Path) -> bytes:
    most_layers = 3  # A .tar.gz has two, and an archive can be made to hold itself.
    try:
        data = path.expanduser().read_bytes()
        for _ in range(most_layers + 1):
            if (inner := _unpack(data)) is None:
                return data
            data = inner
    except DataError:
        raise
    except _DAMAGE as error:
        reason = str(getattr(error, "strerror", None) or error).partition("\n")[0]
        raise DataError(f"The file cannot be read: {reason}.") from error
    raise DataError("This is an archive of archives. Unpack it first.")


def _unpack(data: bytes) -> bytes | None:
    for signature, open_stream in _STREAMS.items():
        if re.match(signature, data):
            # A stream does not state its size, so it is measured first, in little memory.
            size = 0
            with open_stream(io.BytesIO(data)) as stream:
                while chunk := stream.read(2**20):
                    _check_size(size := size + len(chunk))
            with open_stream(io.BytesIO(data)) as stream:
                return bytes(stream.read())
    if data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _from_zip(data)
    if data[257:263] in (b"ustar\0", b"ustar ") and b"\0" in data[:257]:
        with tarfile.open(fileobj=io.BytesIO(data)) as archive:
            member = archive.getmember(_only_table(m.name for m in archive if m.isfile()))
            _check_size(member.size)
            file = archive.extractfile(member)
            return file.read() if file else b""
    return None


def _from_zip(data: bytes) -> bytes | None:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = [member for member in archive.infolist() if not member.is_dir()]
            _check_size(sum(member.file_size for member in members))
            if _DOCUMENT_PARTS & {name.lower() for name in archive.namelist()}:
                return None
            member = archive.getinfo(_only_table(member.filename for member in members))
            if member.flag_bits & 1:
                raise DataError("This zip file has a password. Unpack it first.")
            with archive.open(member) as file:
                return file.read(member.file_size)
    except zipfile.BadZipFile as error:
        raise DataError("This zip file or xlsx workbook is damaged or incomplete.") from error
    except NotImplementedError as error:
        raise DataError("This zip file's compression is not supported. Unpack it first.") from error


def _only_table(names: Iterable[str]) -> str:
    tables = [name for name in names if not _NOT_A_TABLE.match(PurePosixPath(name).name)]
    if not tables:
        raise DataError("This archive holds no table.")
    if len(tables) > 1:
        raise DataError(f"This archive holds {listing(tables)}. Unpack it, and give one table.")
    return tables[0]


def _check_size(size: int) -> None:
    if size > MOST_UNPACKED_BYTES:
        raise DataError(
            f"This file unpacks to more than the limit of {MOST_UNPACKED_BYTES / 2**30:g} GiB. "
            "Unpack it first, or save the table as Parquet."
        )
