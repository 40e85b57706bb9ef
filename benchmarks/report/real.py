"""Tables of the folder of real data."""

from collections import Counter
from typing import Any

import numpy as np
from scipy.stats import gmean

from benchmarks.real import OURS
from benchmarks.report.cells import Records, Tables, distinct, mean, median, summary, table, where


def _best_peer(records: Records, data: str) -> tuple[str, float] | tuple[None, None]:
    runs = [r for r in where(records, kind="real", data=data) if r["method"] not in OURS]
    errors = {peer: mean(where(runs, method=peer), "rmse") for peer in distinct(runs, "method")}
    for listed in where(records, kind="listed_peers", data=data):
        errors |= listed["errors"]
    return min(errors.items(), key=lambda item: item[1], default=(None, None))


def ratios(records: Records, method: str) -> dict[str, float]:
    """A method's mean RMSE over the best peer's, by table."""
    fits = where(records, kind="real", method=method)
    best = {data: _best_peer(records, data)[1] for data in distinct(fits, "data")}
    return {data: mean(where(fits, data=data), "rmse") / e for data, e in best.items() if e}


def _unconverged(fits: Records) -> str:
    return f"{sum(not r['converged'] for r in fits)} of {len(fits)}"


def _selected(fits: Records) -> float:
    return float(np.mean([len(r["selected"]) for r in fits]))


def _transforms(fits: Records) -> str:
    counts = Counter(r["transform"] for r in fits if r["transform"])
    return ", ".join(f"{name} ({count})" for name, count in counts.items())


def _ratio(value: float | None) -> str | None:
    return None if value is None else f"{value:.3f}"


def _by_table(records: Records) -> str:
    ours, rows = where(records, kind="real", method="default"), []
    now, before = ratios(records, "default"), ratios(records, "released")
    for data in distinct(ours, "data"):
        fits = where(ours, data=data)
        row: dict[str, Any] = {
            "Table": data,
            "n × p": f"{fits[0]['n']} × {fits[0]['p']:,}",
            "RMSE": mean(fits, "rmse"),
            "Best peer": _best_peer(records, data)[0],
            "Ratio": _ratio(now.get(data)),
            **({"Released": _ratio(before.get(data))} if before else {}),
            "Coverage": mean(fits, "coverage"),
            "Unconverged": _unconverged(fits),
            "Draws": round(median(fits, "draws")),
            "Selected": _selected(fits),
            "Transform": _transforms(fits),
            "Warm seconds": median(fits, "warm_seconds"),
        }
        rows.append(row)
    return table(rows[0], (row.values() for row in rows)) if rows else ""


def _overall(records: Records) -> str:
    rows = []
    for method in OURS:
        if each := list(ratios(records, method).values()):
            fits = where(records, kind="real", method=method)
            errors = len(each), _ratio(gmean(each)), _ratio(max(each)), sum(r < 1 for r in each)
            times = median(fits, "warm_seconds"), median(fits, "warm_cpu_seconds")
            rows.append([method, *errors, mean(fits, "coverage"), _unconverged(fits), *times])
    header = ["Method", "Tables", "Geometric mean ratio", "Worst", "Best on", "Coverage"]
    return table([*header, "Unconverged", "Median warm seconds", "CPU seconds"], rows)


def _published(records: Records) -> str:
    chosen, rows = where(records, kind="published"), []
    for data in distinct(chosen, "data"):
        fits = where(chosen, data=data)
        quality = summary(fits), mean(fits, "coverage"), _unconverged(fits)
        times = median(fits, "warm_seconds"), median(fits, "warm_cpu_seconds")
        rows.append([data, fits[0]["n"], *quality, round(median(fits, "draws")), *times])
    header = ["Table", "n", "RMSE", "Coverage", "Unconverged", "Draws"]
    return table([*header, "Warm seconds", "CPU seconds"], rows)


def _copies(records: Records) -> str:
    def row(name: str, fits: Records, error: float | None) -> list[Any]:
        fooled = sum(r["copies_selected"] > 0 for r in fits)
        return [name, f"{fooled} of {len(fits)}", _selected(fits), error, _unconverged(fits)]

    chosen = where(records, kind="copies")
    groups = {data: where(chosen, data=data) for data in distinct(chosen, "data")}
    rows = [row(data, fits, mean(fits, "rmse")) for data, fits in groups.items()]
    header = ["Table", "Fits that select a copy", "Selected", "RMSE", "Unconverged"]
    return table(header, [*rows, row("all", chosen, None)] if rows else [])


TABLES: Tables = {
    "real-overall": _overall,
    "real": _by_table,
    "published": _published,
    "copies": _copies,
}
