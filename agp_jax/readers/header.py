"""Find a file's header, and notice when it has none."""

from collections.abc import Collection, Sequence

from agp_jax.readers.naming import as_number, has_name
from agp_jax.readers.rows import Row
from agp_jax.tables import spelling
from agp_jax.tables.messages import DataError, listing, warn

_SAMPLE_ROWS = 200  # These show a table's width and ranges, even under a long preamble.
_JUDGED_ROWS = 30  # A majority of this many cells or columns decides, since parsing is slow.
_HINT = "If it has none, give the no-header option. If it has, give that line as the header option."


def header_position(rows: list[Row]) -> int:
    """The first row about as full as the table's, which titles and notes are not."""
    sample = rows[:_SAMPLE_ROWS]
    width = sorted(row.filled for row in sample)[len(sample) * 3 // 4]
    for i, row in enumerate(sample[:-1]):
        after_row_names = width == 2 and row.cells[0] == "" and row.filled == len(row.cells) - 1
        if 2 * row.filled <= width and not after_row_names:
            continue
        # A fuller row of words between this one and the numbers is the real header.
        following, later = sample[i + 1], sample[i + 2 : i + 7]
        outranks = following.filled > row.filled or row.cells[0].startswith("#") or row.has_values
        gappy = any(cell and _is_gap(cell) for cell in following.cells)
        is_names = following.filled >= width and not gappy and not following.has_values
        if not (outranks and is_names and later and all(each.has_values for each in later)):
            return i
    return len(sample) - 1 if len(sample) == len(rows) else 0


def check_header(
    line: int,
    table: Sequence[tuple[str, Sequence[str]]],
    trained: Collection[str],
    expected: Collection[str],
) -> None:
    """Refuse a header that looks like one more row of the columns under it.

    `trained` are a model's names, which prove a header. `expected` are those that the user gave.
    """
    named = [(name, cells) for name, cells in table if name]
    names = [name for name, _ in named]
    counting = names == [str(j) for j in range(len(names))]  # what pandas calls nameless columns
    known = set(trained)
    n_known = sum(name in known or as_number(name) in known for name in names) if known else 0
    if counting or 2 * n_known > min(len(names), len(known)):
        return
    valued = [
        (name, cells) for name, cells in named if _kind(name) and _kind(name) == _holds(cells)
    ]
    recurring = [name for name, cells in named if not _kind(name) and name in cells]
    if not valued and 2 * len(recurring) <= len(names):
        return
    n_words = sum(
        _holds(cells) not in (None, _kind(name)) and not _is_gap(name) for name, cells in named
    )
    like_labels = not recurring and _stand_apart(valued)
    doubt = f"The file seems to have no header: line {line} holds {listing(names)}."
    if n_words:
        if len(valued) > n_words and not like_labels and not _are_sorted(valued):
            warn(f"{doubt} It is read as one all the same. {_HINT}")
    elif like_labels or any(has_name(name, names) for name in expected):
        warn(f"Line {line} is read as the header, though it holds {listing(names)}. {_HINT}")
    else:
        raise DataError(f"{doubt} {_HINT}")


def _is_gap(cell: str) -> bool:
    return spelling.is_gap(cell, among_numbers=True)


def _kind(cell: str) -> str | None:
    if spelling.is_number(cell) and not cell.isalpha():  # "Inf" may well be a name
        return "number"
    if spelling.is_date(cell) or spelling.CLOCK.fullmatch(cell):
        return "time"
    return "boolean" if cell.lower() in spelling.BOOLEANS else None


def _holds(cells: Sequence[str]) -> str | None:
    kinds = [_kind(cell) for cell in cells[:_JUDGED_ROWS] if not _is_gap(cell)]
    return max(kinds, key=kinds.count, default=None)


def _numbers(cells: Sequence[str]) -> list[float]:
    values = (spelling.parse_number(cell.replace(",", "."), ".") for cell in cells)
    return [value for value in values if value is not None]


def _stand_apart(valued: Sequence[tuple[str, Sequence[str]]]) -> bool:
    """Whether the names are numbers far from those under them, as years or wavelengths are."""

    def is_far(name: str, cells: Sequence[str]) -> bool:
        label, values = _numbers([name]), _numbers(cells[:_SAMPLE_ROWS])
        if not label or len(values) < 5:  # Fewer values show no range.
            return False
        least, greatest = min(values), max(values)
        return not 2 * least - greatest <= label[0] <= 2 * greatest - least

    judged = valued[:_JUDGED_ROWS]
    return len(judged) > 1 and 4 * sum(is_far(*column) for column in judged) >= 3 * len(judged)


def _are_sorted(valued: Sequence[tuple[str, Sequence[str]]]) -> bool:
    labels = _numbers([name for name, _ in valued])
    return labels in (sorted(set(labels)), sorted(set(labels), reverse=True))
