"""The names of a table's columns, and finding a column by its name, label or position."""

import numbers
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from agp_jax.tables.columns import as_text
from agp_jax.tables.inputs import Table
from agp_jax.tables.messages import DataError, listing, unknown_column, warn


class DefaultNames(Sequence[str]):
    """The names "x0", "x1", ..., made on demand because there may be a million."""

    def __init__(self, size: int) -> None:
        self._positions = range(size)

    def __len__(self) -> int:
        return len(self._positions)

    def __getitem__(self, item: Any) -> Any:
        if isinstance(item, slice):
            return [f"x{j}" for j in self._positions[item]]
        return f"x{self._positions[item]}"

    def __iter__(self) -> Iterator[str]:
        return (f"x{j}" for j in self._positions)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, DefaultNames) and len(other) == len(self)


class NumberLabels(tuple[str, ...]):
    """Labels such as wavelengths, as text. They name results, but are no names to scikit-learn."""


def column_names(table: Table) -> tuple[str, ...] | None:
    """A frame's names. As in scikit-learn, labels that are all numbers are no names."""
    if isinstance(table, np.ndarray) or not any(isinstance(c, str | tuple) for c in table.columns):
        return None
    names = tuple(str(label) for label in table.columns.tolist())
    check_distinct(names)
    return names


def number_labels(table: Table) -> NumberLabels | None:
    """The labels of a frame without names, unless they repeat or just count from 0."""
    if isinstance(table, np.ndarray) or column_names(table) is not None:
        return None
    labels = table.columns.tolist()
    if labels == list(range(len(labels))):
        return None
    texts = NumberLabels(map(as_text, labels))
    return texts if len(set(texts)) == len(texts) else None


def names_of(table: Table) -> Sequence[str]:
    return column_names(table) or number_labels(table) or DefaultNames(table.shape[1])


def check_distinct(names: Sequence[str]) -> None:
    repeated = [name for name, count in Counter(names).items() if count > 1]
    if repeated:
        raise DataError(f"More than one column is named {listing(repeated)}. Rename them.")


def find_columns(names: Sequence[str], keys: Iterable[object]) -> list[int]:
    """The positions of columns that are given by name, by position or by a numeric label.

    Numbers are positions if they all can be, and otherwise labels.
    """
    keys = list(keys)
    known = {} if isinstance(names, DefaultNames) else {name: j for j, name in enumerate(names)}
    given = [key for key in keys if isinstance(key, numbers.Real) and not isinstance(key, bool)]
    are_labels = all(_label(key, known) in known for key in given) and not all(
        isinstance(key, numbers.Integral) and -len(names) <= int(key) < len(names) for key in given
    )
    positions = []
    for key in keys:
        label = _label(key, known)
        if isinstance(key, str):
            positions.append(known[key] if key in known else _by_default_name(names, key))
        elif are_labels and label in known:
            positions.append(known[label])
        else:
            positions.append(j := _by_position(names, key))
            if known.get(label, j) != j:
                warn(
                    f"{key} is both a position and a column's label. It is taken as a position, "
                    f"which is column {names[j]!r}. To choose by label, give text: {label!r}."
                )
    return positions


def _label(key: object, known: dict[str, int]) -> str:
    return str(key) if str(key) in known else as_text(key)


def _by_default_name(names: Sequence[str], key: str) -> int:
    if isinstance(names, DefaultNames | NumberLabels) and key[1:].isdecimal():
        j = int(key[1:])
        if j < len(names) and key == f"x{j}":
            return j
    raise unknown_column(key, names)


def _by_position(names: Sequence[str], key: Any) -> int:
    if isinstance(key, bool) or not hasattr(key, "__index__"):
        raise DataError(f"A column is given by its name or its position, not by {key!r}.")
    if not -len(names) <= key < len(names):
        labelled = " or with that label" if isinstance(names, NumberLabels) else ""
        raise DataError(
            f"There is no column at position {key}{labelled}: X has {len(names)} columns."
        )
    return int(key) % len(names)
