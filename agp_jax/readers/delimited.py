"""Split a text file into rows of cells, finding its encoding and its delimiter."""

import codecs
import csv
import io
import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator

from agp_jax.readers.layout import Row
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
_LONE_NUMBER = re.compile(r"[+-]?\d*,?\d*")
_SAMPLE_ROWS = 50
_SAMPLE_CHARACTERS = 20_000_000


def read_delimited(
    data: bytes, encoding: str | None, delimiter: str | None
) -> tuple[list[Row], str]:
    """The rows that are not blank, and the delimiter."""
    text = unicodedata.normalize("NFC", _decode(data, encoding)).lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise DataError(f"Line {line} has a NUL character: the file is damaged or is not text.")
    if declared := re.match(r'"?sep=(.)"?[^\S\r\n]*(?=[\r\n])', text):  # a hint for Excel
        text, delimiter = text[declared.end() :], delimiter or declared[1]
    if delimiter in ("\\t", "tab"):
        delimiter = "\t"
    if delimiter is None:
        delimiter = _find_delimiter(text[:_SAMPLE_CHARACTERS])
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


def _find_delimiter(text: str) -> str:
    scores = {each: _regularity(text, each) for each in _DELIMITERS if each in text}
    best = max(scores, key=scores.__getitem__) if any(scores.values()) else ","
    if best == ",":
        header, *body = text.strip().splitlines()[:_SAMPLE_ROWS] or [""]
        if "," not in header and all(_LONE_NUMBER.fullmatch(line.strip()) for line in body):
            return ";" if "," in text else ","  # one column, perhaps with decimal commas
    return best


def _regularity(text: str, delimiter: str) -> float:
    """How many of the first rows this delimiter splits into the same number of cells."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter)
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
        if encoding:
            raise DataError(
                f"Line {line} is not valid {encoding}. Give the right encoding option."
            ) from error
    return _read_as_western(data, line)


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte beside every digit and delimiter.
    even, odd = data[0:4096:2].count(0), data[1:4096:2].count(0)
    if max(even, odd) > 4 * min(even, odd) + 1:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _read_as_western(data: bytes, line: int) -> str:
    """Read lone accents among ASCII letters as Western Windows text, and refuse the rest."""
    partly_utf8 = re.search(rb"[\xc2-\xc5][\x80-\xbf]|\xe2[\x80-\xbf]{2}", data)
    other_script = re.search(rb"[\x81\x8d\x8f\x90\x9d]|[\x80-\xff]{3}", data)
    if partly_utf8 or other_script:
        # A table has too little text for a detector to be trusted, so the user chooses.
        raise DataError(
            f"Line {line} is not valid UTF-8. Save the file as UTF-8, or give the encoding "
            "option, such as cp1250, cp1251, gbk or shift_jis."
        )
    text = data.decode("cp1252")
    example = re.findall(r"\w*[^\x00-\x7f]\w*", text)[0]
    warn(
        f"Line {line} is not UTF-8, so the file is read as cp1252. If {example!r} looks wrong, "
        "give the encoding option."
    )
    return text
