"""Split text into rows of cells, finding its delimiter."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Collection, Iterator

from agp_jax.readers import spaced
from agp_jax.readers.rows import SAMPLE_ROWS, Row
from agp_jax.tables.messages import DataError

# A tie goes to the earlier one: commas also turn up inside numbers and names.
_DELIMITERS = "\t;|,"
_SPELLED = {"\\t": "\t", "tab": "\t", "space": " "}
_LONE_NUMBER = re.compile(r"[+-]?\d*,?\d*")


def read_delimited(
    text: str, delimiter: str | None, first_line: int, trained: Collection[str]
) -> tuple[list[Row], str]:
    """The rows from `first_line` on that are not blank, and the delimiter.

    `trained` are a model's names, whose spaces are no delimiter.
    """
    if declared := re.match(r'"?sep=(.)"?[^\S\r\n]*(?=[\r\n])', text):  # a hint for Excel
        text, delimiter = text[declared.end() :], delimiter or declared[1]
    if first_line > 1:  # emptied, so that the others keep their numbers
        lines = itertools.islice(io.StringIO(text, newline=""), first_line - 1, None)
        text = "\n" * min(first_line - 1, len(text)) + "".join(lines)
    if delimiter is None:
        # Each candidate copies the text, so it gets only enough for some very wide rows.
        delimiter = _find_delimiter(text[:20_000_000], trained)
    delimiter = _SPELLED.get(delimiter, delimiter)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise DataError(f"The delimiter must be one character, not {delimiter!r}.")
    if delimiter == " ":
        return spaced.read_spaced(text), delimiter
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


def _find_delimiter(text: str, trained: Collection[str]) -> str:
    scores = {each: _regularity(text, each) for each in _DELIMITERS if each in text}
    best = max(scores, key=scores.__getitem__) if any(scores.values()) else ","
    one_name = re.split(r"[\r\n]", text.lstrip(), maxsplit=1)[0].strip() in trained
    if not one_name and spaced.is_spaced(text, best):
        return " "
    if best == ",":
        header, *body = text.strip().splitlines()[:SAMPLE_ROWS] or [""]
        if "," not in header and all(_LONE_NUMBER.fullmatch(line.strip()) for line in body):
            return ";" if "," in text else ","  # one column, perhaps with decimal commas
    return best


def _regularity(text: str, delimiter: str) -> float:
    """How many of the first rows this delimiter splits into the same number of cells."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter)
    try:
        widths = [len(cells) for cells in itertools.islice(filter(any, reader), SAMPLE_ROWS)]
    except csv.Error:
        return 0
    agreeing = max(Counter(width for width in widths if width > 1).values(), default=0)
    # Rows that split unevenly count for half: R leaves a cell out of the header, for one.
    return (agreeing + sum(width > 1 for width in widths)) / 2
