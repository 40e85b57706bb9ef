"""What every table is made with: picking records, summing them up, and Markdown."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

Records = list[dict[str, Any]]
Tables = dict[str, Callable[[Records], str]]


def where(records: Records, **fields: Any) -> Records:
    return [r for r in records if all(r.get(name) == value for name, value in fields.items())]


def distinct(records: Records, field: str) -> list[Any]:
    return sorted({r[field] for r in records}, key=lambda value: (value != "default", value))


def cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
    return "" if value is None else f"{value:,}" if isinstance(value, int) else str(value)


def table(header: Iterable[str], rows: Iterable[Iterable[Any]]) -> str:
    names = list(header)
    lines = [names, ["---"] * len(names), *([cell(value) for value in row] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines) if len(lines) > 2 else ""


def mean(records: Records, field: str) -> float | None:
    values = [r[field] for r in records if r.get(field) is not None]
    return float(np.mean(values)) if values else None


def median(records: Records, field: str) -> float | None:
    values = [r[field] for r in records if field in r]
    return float(np.median(values)) if values else None


def summary(records: Records, field: str = "rmse") -> str:
    """The mean, its standard error, and the number of runs."""
    values = [r[field] for r in records]
    if len(values) < 2:
        return f"{cell(float(values[0]))} (1)" if values else ""
    digits = max(0, 2 - int(np.floor(np.log10(np.mean(values)))))
    error = np.std(values, ddof=1) / np.sqrt(len(values))
    return f"{np.mean(values):.{digits}f} ± {error:.{digits}f} ({len(values)})"


def listing(kind: str, **columns: str) -> Callable[[Records], str]:
    """One row a job. `columns` maps a record's fields to their headings."""
    return lambda records: table(
        columns.values(), ([r.get(field) for field in columns] for r in where(records, kind=kind))
    )


def used(records: Records, name: str) -> str:
    """The versions of a package, or the kinds of hardware, that some results come from."""
    return " or ".join(sorted({str(r["setting"][name]) for r in records if name in r["setting"]}))
