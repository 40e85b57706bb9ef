"""Split text whose cells are separated by one space, by any white space, or by lining up."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterable

import numpy as np

from agp_jax.readers.rows import SAMPLE_ROWS, Row
from agp_jax.tables import spelling

# R puts a backslash before a quote within quotes, and others double it.
_QUOTED = r'"(?:\\"|""|[^"])*?"(?![^ \t])'
_CELL = re.compile(rf"{_QUOTED}|[^ \t]+")


def is_spaced(text: str, rival: str) -> bool:
    """Whether spaces explain the first rows better than the best of the other delimiters."""
    rows = (line for _, line in _lines(text) if not line.startswith("#"))
    lines = list(itertools.islice(rows, SAMPLE_ROWS))
    if not lines:
        return False
    words = [_CELL.findall(line) for line in lines]
    width, agreeing = _commonest(map(len, words))
    if rival == "\t" and any(rival in line for line in lines[1:]):
        # Tabs that only line columns up come in uneven numbers.
        uneven = len({line.count(rival) for line in lines[1:]}) > 1
        return uneven and width > 1 and agreeing == len(lines) and _has_no_short_row(lines, width)

    even = _by_single_spaces("\n".join(lines))  # which also counts empty cells
    agreeing = len(lines) if even and len(even[0].cells) > 1 else agreeing
    if _separates(rival, lines, words, agreeing):
        return False
    if len(words[0]) == 1 and width == 2 and not lines[0].startswith('"'):
        return False  # one column of labels such as "New York"
    return len(max(words, key=len)) > 1 and 2 * sum(" " in line for line in lines) > len(lines)


def _separates(rival: str, lines: list[str], words: list[list[str]], agreeing: int) -> bool:
    """Whether the rival stands between cells, and not just within quotes or numbers."""
    between = [
        any(rival in word and not _is_one_value(word, line) for word in each)
        for line, each in zip(lines, words, strict=True)
    ]
    if 2 * sum(between) > len(lines):
        return True
    counts = [line.count(rival) for line in lines]
    usual, regular = _commonest(filter(None, counts))
    if not any(found and count == usual for found, count in zip(between, counts, strict=True)):
        return False
    under_titles = regular > 1 and set(counts[-regular:]) == {usual} and agreeing < len(lines) - 1
    return 2 * regular > len(lines) or regular >= agreeing or under_titles


def _has_no_short_row(lines: list[str], width: int) -> bool:
    return all(len(line.split("\t")) >= width for line in lines) and not any(
        " " in cell.strip() for line in lines for cell in line.split("\t")
    )


def _is_one_value(word: str, line: str) -> bool:
    quoted = re.fullmatch(r'"(?:\\"|""|[^"])*"', word)
    return " " in line and bool(quoted or (spelling.is_number(word) and word[-1] != ","))


def read_spaced(text: str) -> list[Row]:
    """The rows that are not blank. They are uneven only if no way of splitting evens them."""
    single = _by_single_spaces(text)
    if single and all(single[0].cells[1:]):
        return single
    lines = list(_lines(text))
    rows = [
        Row(number, [_unquoted(cell) for cell in _CELL.findall(line)]) for number, line in lines
    ]
    width = _commonest(len(row.cells) for row in rows)[0]
    for row, following in itertools.pairwise(rows[:SAMPLE_ROWS]):
        commented = row.cells[0] == "#" and len(row.cells) == width + 1
        if commented and all(map(spelling.is_number, following.cells)):
            del row.cells[0]  # a header as NumPy's savetxt writes it
    if all(len(row.cells) == width for row in rows):
        return rows
    if single or not any("  " in line.expandtabs() for _, line in lines):
        return single or rows
    for start in range(min(len(rows) - 1, SAMPLE_ROWS)):  # under any titles
        counts = [len(row.cells) for row in rows[start:]]
        if aligned := _by_alignment(lines[start:], {counts[0], width, min(counts)}):
            return rows[:start] + aligned
        if counts[0] >= width and not lines[start][1].startswith("#"):
            break
    return rows


def _by_single_spaces(text: str) -> list[Row]:
    """The rows if they come out even, where two spaces enclose an empty cell."""
    if "\t" in text or re.search(r'\\"(?![ \r\n])', text):
        return []
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=" ", strict=True)
    try:
        rows = [Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error:
        return []
    rows = [row for row in rows if any(row.cells)]
    return rows if len({len(row.cells) for row in rows}) == 1 else []


def _by_alignment(lines: list[tuple[int, str]], widths: set[int]) -> list[Row]:
    """The rows cut where every line is blank, if that gives one of these numbers of columns."""
    texts = [line.expandtabs() for _, line in lines]
    is_used = np.zeros(max(map(len, texts)) + 1, dtype=bool)
    for text in texts:
        for cell in _CELL.finditer(text):
            is_used[cell.start() : cell.end()] = True
    spans = np.flatnonzero(np.diff(is_used, prepend=False)).reshape(-1, 2).tolist()
    pieces = [[text[start:end].strip() for start, end in spans] for text in texts]
    names = pieces[0]
    if len(names) < 2 or not all(names[1:]) or not widths & {len(names), sum(map(bool, names))}:
        return []
    if any(_holds_several(piece) for row in pieces for piece in row if " " in piece):
        return []
    return [Row(n, list(map(_unquoted, row))) for (n, _), row in zip(lines, pieces, strict=True)]


def _holds_several(piece: str) -> bool:
    """Whether these are cells that did not line up after all, and not the words of one label."""
    words = _CELL.findall(piece)
    return len(words) > 1 and ("  " in piece or '"' in piece or all(map(spelling.is_number, words)))


def _lines(text: str) -> Iterable[tuple[int, str]]:
    numbered = enumerate(io.StringIO(text, newline=None), start=1)
    return ((number, line.rstrip("\n")) for number, line in numbered if line.strip())


def _commonest(values: Iterable[int]) -> tuple[int, int]:
    """The commonest value, the greater of any that tie, and its count."""
    return max(Counter(values).items(), key=lambda item: item[::-1], default=(0, 0))


def _unquoted(cell: str) -> str:
    if len(cell) > 1 and cell[0] == cell[-1] == '"':
        return re.sub(r'[\\"]"', '"', cell[1:-1]).strip()
    return cell
