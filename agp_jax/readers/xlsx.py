"""Find the sheets of an xlsx package by its links, and read each in one pass.

The libraries cannot keep our limits: calamine allocates the whole rectangle up to a stray far cell
and shows no formula, and openpyxl makes an object of each cell in a merged range.
"""

import functools
import io
import posixpath
import re
import zipfile
from collections.abc import Iterator
from typing import IO, NamedTuple
from urllib.parse import unquote
from xml.etree.ElementTree import Element, iterparse

from openpyxl.styles.numbers import BUILTIN_FORMATS, is_date_format, is_timedelta_format
from openpyxl.utils import coordinate_to_tuple, range_boundaries
from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH, from_excel, from_ISO8601

from agp_jax.runtime.limits import MOST_UNPACKED_BYTES
from agp_jax.tables.messages import DataError

MOST_ROWS = 2**20  # a spreadsheet's own limit
_MOST_IN_ROW = 2**18  # far more than its 16,384 columns need, and enough for all its styles
_ROW_OR_MERGE = re.compile(rb"<(?:\w+:)?(row|mergeCell)[\s/>]")
_MAIN = "{http://schemas.openxmlformats.org/spreadsheetml/2006/main}"


class Cell(NamedTuple):
    value: object
    is_text: bool
    formula: str | None  # empty where it is shared with an earlier cell


class Sheet(NamedTuple):
    cells: dict[tuple[int, int], Cell]  # by line and column, if they have a value or a formula
    merged: list[tuple[int, int, int, int]]  # first column and line, then the last


class Package:
    """An open workbook. Any error in its methods but a `DataError` is damage to the file."""

    def __init__(self, data: bytes) -> None:
        self._zip = zipfile.ZipFile(io.BytesIO(data))
        self._members = {_key(name): name for name in self._zip.namelist()}
        book = _linked(self._links(""), "officeDocument") or "xl/workbook.xml"
        self._parts = self._links(book)
        self._epoch, self.asks_to_recalculate = WINDOWS_EPOCH, False
        self.sheets: dict[str, str] = {}  # the part of each, by its title
        self.visible: list[str] = []
        for tag, element in self._elements(book, "workbookPr", "calcPr", "sheet"):
            if tag == "workbookPr" and element.get("date1904") in ("1", "true"):
                self._epoch = MAC_EPOCH
            elif tag == "calcPr":
                self.asks_to_recalculate = element.get("fullCalcOnLoad") in ("1", "true")
            elif tag == "sheet":
                link = next((v for name, v in element.items() if name.endswith("}id")), "")
                kind, part = self._parts.get(link, ("", ""))
                if kind == "worksheet" and _key(part) in self._members:
                    self.sheets[element.attrib["name"]] = part
                    if element.get("state", "visible") == "visible":
                        self.visible.append(element.attrib["name"])

    def read(self, title: str) -> Sheet:
        sheet, number = Sheet({}, []), 0
        for tag, element in self._elements(self.sheets[title], "row", "mergeCell"):
            if tag == "mergeCell":
                left, top, right, bottom = range_boundaries(element.attrib["ref"])
                sheet.merged.append((left or 1, top or 1, right or 2**14, bottom or MOST_ROWS))
                continue
            number, column = int(float(element.get("r", number + 1))), 0
            for cell in element if any(map(len, element)) else ():  # else it is only formatted
                place = cell.get("r")
                line, column = coordinate_to_tuple(place) if place else (number, column + 1)
                own = Cell(self._value(cell), cell.get("t", "n") != "n", cell.findtext(f"{_MAIN}f"))
                if own.value is not None or own.formula is not None:
                    sheet.cells[line, column] = own
        return sheet

    def _value(self, cell: Element) -> object:
        kind, text = cell.get("t", "n"), cell.findtext(f"{_MAIN}v")
        if kind == "inlineStr":
            return next(map(_text_of, cell.iterfind(f"{_MAIN}is")), None)
        if not text:
            return None
        if kind == "s":
            return self._strings[int(text)]
        if kind != "n":
            return bool(int(text)) if kind == "b" else from_ISO8601(text) if kind == "d" else text
        value = int(text) if text.lstrip("+-").isdecimal() else float(text)
        (dates, spans), style = self._time_styles, int(cell.get("s") or 0)
        try:
            return from_excel(value, self._epoch, style in spans) if style in dates else value
        except (OverflowError, ValueError):  # as a spreadsheet shows an impossible date
            return "#VALUE!"

    @functools.cached_property
    def _strings(self) -> list[str]:
        part = _linked(self._parts, "sharedStrings") or "xl/sharedStrings.xml"
        return [_text_of(entry).replace("x005F_", "") for _, entry in self._elements(part, "si")]

    @functools.cached_property
    def _time_styles(self) -> tuple[set[int], set[int]]:
        """The styles that show a date or time, and those of them that show a duration."""
        codes, used = dict(BUILTIN_FORMATS), []
        part = _linked(self._parts, "styles") or "xl/styles.xml"
        for tag, element in self._elements(part, "numFmts", "cellXfs"):
            numbers = [int(each.get("numFmtId", 0)) for each in element]
            if tag == "cellXfs":
                used = numbers
            else:
                codes.update(zip(numbers, (e.get("formatCode") for e in element), strict=True))
        dates, spans = (
            {style for style, number in enumerate(used) if shows(codes.get(number))}
            for shows in (is_date_format, is_timedelta_format)
        )
        return dates, spans

    def _links(self, part: str) -> dict[str, tuple[str, str]]:
        """The kind and the part that each of a part's links leads to."""
        folder, name = posixpath.split(part)
        listed = self._elements(posixpath.join(folder, "_rels", f"{name}.rels"), "Relationship")
        return {
            link.attrib["Id"]: (
                link.attrib["Type"].rpartition("/")[2],
                posixpath.join(folder, link.attrib["Target"].replace("\\", "/")),
            )
            for _, link in listed
        }

    def _elements(self, part: str, *wanted: str) -> Iterator[tuple[str, Element]]:
        """The elements with these tags, in any namespace. None is held after its turn."""
        if (member := self._members.get(_key(part))) is None:
            return
        with self._zip.open(member) as file:
            _check_counts(file)
        parents: list[Element] = []
        inside = held = 0
        with self._zip.open(member) as file:
            for event, element in iterparse(file, ("start", "end")):
                tag = element.tag.rpartition("}")[2]
                if event == "start":
                    element.tag = _MAIN + tag  # "strict" workbooks have another namespace
                    parents.append(element)
                    inside += tag in wanted
                    if (held := held + 1 if inside else 0) > _MOST_IN_ROW:
                        raise _too_many(_MOST_IN_ROW, "cells and values in one row")
                    continue
                parents.pop()
                if tag in wanted:
                    inside, held = inside - 1, held if inside > 1 else 0
                    yield tag, element
                if parents and not inside:
                    del parents[-1][:]


def _text_of(entry: Element) -> str:
    """An entry's text, without any guide to its pronunciation."""
    runs = (f"{_MAIN}t", f"{_MAIN}r/{_MAIN}t")
    return "".join(text.text or "" for run in runs for text in entry.iterfind(run))


def _key(name: str) -> str:
    """Names of parts are not sensitive to case."""
    return posixpath.normpath(unquote(name).replace("\\", "/")).lstrip("/").lower()


def _linked(links: dict[str, tuple[str, str]], wanted: str) -> str | None:
    return next((part for kind, part in links.values() if kind == wanted), None)


def _check_counts(file: IO[bytes]) -> None:
    """Counting is many times faster than parsing. A tag that two chunks share may be missed."""
    tags = rows = merged = 0
    while chunk := file.read(2**20):
        tags += chunk.count(b"<") - chunk.count(b"</")
        if b"row" in chunk or b"mergeCell" in chunk:
            found = _ROW_OR_MERGE.findall(chunk)
            rows, merged = rows + found.count(b"row"), merged + found.count(b"mergeCell")
        for count, most, noun in (
            (rows, MOST_ROWS, "rows"),
            (merged, MOST_ROWS, "merged ranges"),
            (tags, MOST_UNPACKED_BYTES // 16, "cells and values"),
        ):
            if count > most:
                raise _too_many(most, noun)


def _too_many(most: int, noun: str) -> DataError:
    return DataError(
        f"A sheet has more than the limit of {most:,} {noun}, counting empty ones. "
        "Save the table as CSV or Parquet."
    )
