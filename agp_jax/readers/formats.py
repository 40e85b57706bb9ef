"""Tell a file's format from its first bytes, whatever its name."""

import importlib
import io
import re
import zipfile
from enum import StrEnum
from types import ModuleType

from agp_jax.readers.decoding import is_binary
from agp_jax.tables.messages import DataError


class Format(StrEnum):
    TEXT = "text"
    XLSX = "xlsx"
    PARQUET = "Parquet"
    FEATHER = "Feather"
    ARROW_STREAM = "Arrow"
    SPSS = "SPSS"
    SPSS_PORTABLE = "SPSS portable"
    STATA = "Stata"
    SAS = "SAS"
    SAS_TRANSPORT = "SAS transport"
    RDS = "RDS"
    RDATA = "RData"


_SIGNATURES = {
    Format.PARQUET: rb"PAR1[\0-\x08\x15]",
    Format.FEATHER: rb"ARROW1\0\0|FEA1\0",
    Format.ARROW_STREAM: rb"\xff\xff\xff\xff...\0",
    Format.SPSS: rb"\$FL[23]",
    Format.SPSS_PORTABLE: rb".{0,200}ASCII SPSS PORT FILE",
    Format.STATA: rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01",
    Format.SAS: rb"\0{12}\xc2\xea\x81\x60",
    Format.SAS_TRANSPORT: rb"HEADER RECORD\*{7}LIB",
    Format.RDS: rb"X\n\0\0\0[\x02\x03]|B\n[\x02\x03]\0\0\0|A\r?\n[23](\r?\n\d{6}){2}\r?\n",
    Format.RDATA: rb"RD[XBA][23]\n[XBA]\r?\n",
}

_SAVE = "Save the table as CSV or Parquet."
_UNPACK = "Unpack it first."
_LOAD = "Load it in Python, and pass the table to the estimator."
_RECODE = "Write a .raw file with PLINK's --recode A."
# Files that are given by mistake: what each is, and the way from it to a table.
_REFUSED = {
    rb"\xd0\xcf\x11\xe0": ("an old or encrypted Excel or Office file", "Save it as xlsx or CSV."),
    rb"\x93NUMPY": ("a NumPy array", _LOAD),
    rb"\x80[\x02-\x05]": ("a Python pickle", _LOAD),
    rb"MATLAB \d\.\d MAT-file": ("a MATLAB file", _SAVE),
    rb"\x89HDF": ("an HDF5 file", _SAVE),
    rb"CDF[\x01\x02\x05]": ("a NetCDF file", _SAVE),
    rb"SQLite format 3\0": ("an SQLite database", _SAVE),
    rb"\0\x01\0\0Standard (Jet|ACE)": ("an Access database", _SAVE),
    rb"Obj\x01": ("an Avro file", _SAVE),
    rb"\0{12}\xc2\xea\x81\x63": ("a SAS catalog of formats", "Give the .sas7bdat file beside it."),
    rb"l\x1b[\0\x01\x02\x10]": ("a binary PLINK file", _RECODE),
    rb"##fileformat=VCF|BCF\x02": ("a VCF or BCF file", _RECODE),
    rb"7z\xbc\xaf": ("a 7-Zip archive", _UNPACK),
    rb"Rar!\x1a": ("a RAR archive", _UNPACK),
    rb"%PDF-": ("a PDF document", _SAVE),
    rb"\{\\rtf": ("an RTF document", _SAVE),
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\0|MM\0\*": ("an image", _SAVE),
    rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype|html|table|\?xml)\b": ("HTML or XML", _SAVE),
    rb'\s*(\[\s*)?\{\s*"[^"\n]*"\s*:': ("JSON", _SAVE),
    rb"version https://git-lfs": ("a Git LFS pointer", "Fetch the file with git lfs pull."),
}
_DOCUMENTS = {
    "xl/workbook.bin": "a binary Excel workbook",
    "word/document.xml": "a Word document",
    "ppt/presentation.xml": "a PowerPoint presentation",
    "content.xml": "an OpenDocument file",
}


def identify(data: bytes, encoding: str | None) -> Format:
    """The format of unpacked bytes, or an error that says what they are."""
    head = data[:4096]
    if head.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            for part in _DOCUMENTS.keys() & set(archive.namelist()):
                raise DataError(f"This is {_DOCUMENTS[part]}. Save the table as xlsx or CSV.")
        return Format.XLSX
    for format, signature in _SIGNATURES.items():
        if re.match(signature, head, re.DOTALL):
            return format
    for signature, (what, hint) in _REFUSED.items():
        if re.match(signature, head):
            raise DataError(f"This is {what}. {hint}")
    if is_binary(head, encoding):
        raise DataError(f"This is a binary file of an unknown format. {_SAVE}")
    return Format.TEXT


def import_reader(module: str, format: Format) -> ModuleType:
    """The library for a format, which is installed only on request."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise DataError(
            f"Reading {format} files needs {module}. In your clone of agp-jax, run: "
            'pip install ".[formats]"'
        ) from error
