"""Split a text file into rows of cells, finding its encoding and its delimiter."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator

from agp_jax.tables.layout import Row
from agp_jax.tables.messages import DataError, warn

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# A tie goes to the earlier one: commas also turn up inside numbers and names.
_DELIMITERS = "\t;|,"
_SAMPLE_ROWS = 50


def read_delimited(
    data: bytes, encoding: str | None, delimiter: str | None
) -> tuple[list[Row], str]:
    """The rows that are not blank, and the delimiter."""
    text = _decode(data, encoding).lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text:
        raise DataError("This is not a text table. If it is, give the encoding option.")
    if declared := re.match(r'"?sep=(.)"?[^\S\r\n]*(?=[\r\n])', text):  # a hint for Excel
        text, delimiter = text[declared.end() :], delimiter or declared[1]
    if delimiter in ("\\t", "tab"):
        delimiter = "\t"
    if delimiter is None:
        delimiter = max(_DELIMITERS, key=lambda candidate: _regularity(text, candidate))
        delimiter = delimiter if _regularity(text, delimiter) else ","
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise DataError(f"The delimiter must be one character, not {delimiter!r}.")
    return list(_rows(text, delimiter)), delimiter


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            # An unclosed quote swallows the lines after it, delimiters and all.
            if reader.line_num > line and any(_has_rows(c, delimiter, len(cells)) for c in cells):
                raise DataError(f"A quote on line {line} is not closed.")
            stripped = [cell.strip() for cell in cells]
            if any(stripped):
                yield Row(line, stripped)
            line = reader.line_num + 1
    except csv.Error as error:
        raise DataError(f"Line {line} cannot be read ({error}). Check its quotes.") from error


def _has_rows(cell: str, delimiter: str, width: int) -> bool:
    later = [part for part in cell.splitlines()[1:] if part]
    return bool(later) and all(part.count(delimiter) >= max(width - 1, 1) for part in later)


def _regularity(text: str, delimiter: str) -> float:
    """How many of the first rows this delimiter splits into the same number of cells."""
    reader = csv.reader(io.StringIO(text[:20_000_000], newline=""), delimiter=delimiter)
    try:
        widths = [len(cells) for cells in itertools.islice(filter(any, reader), _SAMPLE_ROWS)]
    except csv.Error:
        return 0
    agreeing = max(Counter(width for width in widths if width > 1).values(), default=0)
    # Rows that split unevenly count for half: R leaves a cell out of the header, for one.
    return (agreeing + sum(width > 1 for width in widths)) / 2


def _decode(data: bytes, encoding: str | None) -> str:
    encoding = encoding or _marked_encoding(data)
    try:
        return data.decode(encoding or "utf-8")
    except LookupError as error:
        raise DataError(f"There is no encoding called {encoding!r}.") from error
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        guess = None if encoding else _legacy_encoding(data)
        if guess is None:
            raise DataError(
                f"Line {line} is not valid {encoding or 'UTF-8'}. Give the encoding option, "
                "or save the file as UTF-8."
            ) from error
    text = data.decode(guess)
    example = re.search(r"\w*[^\x00-\x7f]\w*", text)
    warn(
        f"Line {line} is not UTF-8, so the file is read as {guess}. If "
        f"{example[0] if example else 'the text'!r} looks wrong, give the encoding option."
    )
    return text


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte beside every digit and delimiter.
    even, odd = data[0:4096:2].count(0), data[1:4096:2].count(0)
    if max(even, odd) > 4 * min(even, odd) + 1:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _legacy_encoding(data: bytes) -> str | None:
    # Detectors need more text than a table has. Accents that stand alone among ASCII letters
    # are most often Western Windows; runs of high bytes are another script.
    if not re.search(rb"[\x81\x8d\x8f\x90\x9d]|[\x80-\xff]{3}", data):
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(data).best()
    return None if best is None else best.encoding
