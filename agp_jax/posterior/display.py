"""Headed blocks of sentences and tables, as plain text and as HTML."""

import abc
import html
import math
import textwrap
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

_FORMATS = {"mean": ".4g", "time": ".4g", "sd": ".3g", "ess_bulk": ".0f", "ess_tail": ".0f"}
_FORMATS |= dict.fromkeys(("importance", "coefficient", "lower", "upper"), ".3g")


class Block(NamedTuple):
    """A title over sentences and a table. A block with neither is not shown."""

    title: str
    sentences: Sequence[str] = ()
    table: pd.DataFrame | None = None

    @property
    def is_empty(self) -> bool:
        return not (self.sentences or _cells(self.table))


class Displayed(abc.ABC):
    """Prints as text in a terminal, and as HTML in a notebook."""

    @abc.abstractmethod
    def _blocks(self) -> list[Block]: ...

    def __repr__(self) -> str:
        return "\n\n".join(as_text(block) for block in self._filled())

    def _repr_html_(self) -> str:
        # The classes stop notebooks from reading a "$" in a name as the start of a formula.
        body = "".join(as_html(block) for block in self._filled())
        return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'

    def _filled(self) -> list[Block]:
        return [block for block in self._blocks() if not block.is_empty]


def one_line(text: str) -> str:
    """Text without the control characters that would break a line or drive a terminal."""
    return "".join(" " if unicodedata.category(c) == "Cc" else c for c in text)


def number(value: float, precision: float) -> str:
    """A number rounded to the second digit of `precision`, in full unless it is extreme."""
    if not 1e-5 < max(abs(value), precision) < 1e15:
        return f"{value:.3g}"
    digits = 1 - math.floor(math.log10(max(precision, abs(value) * 1e-6)))
    return f"{round(value, digits) + 0.0:,.{max(digits, 0)}f}"


def shortened(text: str, width: int) -> str:
    """Cut in the middle, because long names tend to differ at one end or the other."""
    if len(text) <= width:
        return text
    tail = (width - 1) // 2
    return text[: width - 1 - tail] + "…" + text[-tail:]


def first_few(texts: Sequence[str], most: int = 8) -> str:
    """The first texts with commas between them, and a count of the rest."""
    return ", ".join(texts[:most]) + f" and {len(texts) - most:,} more" * (len(texts) > most)


def _cells(table: pd.DataFrame | None) -> list[list[str]]:
    """The header and the rows."""
    if table is None or table.empty:
        return []
    columns = [[name, *(_cell(value, name) for value in table[name])] for name in table]
    return [list(row) for row in zip(*columns, strict=True)]


def _cell(value: object, column: str) -> str:
    if isinstance(value, float):
        text = "-" if pd.isna(value) else format(value, _FORMATS.get(column, ".3f"))
        return number(float(text), abs(value) / 10) if "e+" in text else text
    return one_line(", ".join(value) if isinstance(value, tuple) else str(value))


def _columns_wide(text: str) -> int:
    """The width in a terminal, where CJK characters take two columns and accents none."""
    return sum(
        0 if unicodedata.combining(c) else 1 + (unicodedata.east_asian_width(c) in "WF")
        for c in text
    )


def as_text(block: Block) -> str:
    lines = [one_line(block.title)]
    rows = [[shortened(cell, width=44) for cell in row] for row in _cells(block.table)]
    if rows and block.table is not None:
        widths = [max(map(_columns_wide, column)) for column in zip(*rows, strict=True)]
        numeric = [dtype.kind in "iuf" for dtype in block.table.dtypes]
        for row in rows:
            line = ""
            for cell, width, right in zip(row, widths, numeric, strict=True):
                padding = " " * (width - _columns_wide(cell))
                line += "  " + (padding + cell if right else cell + padding)
            lines.append(line.rstrip())
    for sentence in block.sentences:
        lines += textwrap.wrap(
            one_line(sentence), width=96, initial_indent="  ", subsequent_indent="    "
        )
    return "\n".join(lines)


def as_html(block: Block, heading: str = "h4") -> str:
    def tagged(tag: str, texts: Sequence[str]) -> str:
        return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

    table = ""
    if rows := _cells(block.table):
        body = "".join(f"<tr>{tagged('td', row)}</tr>" for row in rows[1:])
        table = (
            f"<table><thead><tr>{tagged('th', rows[0])}</tr></thead><tbody>{body}</tbody></table>"
        )
    return tagged(heading, [block.title] * bool(block.title)) + table + tagged("p", block.sentences)
