"""Tables of the folder of real data."""

from collections import Counter
from typing import Any

import numpy as np
from scipy.stats import gmean

from benchmarks.real import OURS
from benchmarks.report.cells import (
    Records,
    Tables,
    distinct,
    mean,
    summary,
    table,
    where,
)

_PREDICTIONS, _INCLUSION = 0.2, 0.5
_ARENA_PEERS = "TabPFN-3", "CatBoost, tuned and ensembled", "CatBoost, default"
_COMPARISONS = {
    "other_seed": "another seed",
    "longer": "a run 20 times as long",
    "exact": "sampling on all of 691 rows",
}


def _best_peer(records: Records, data: str) -> tuple[str, float] | tuple[None, None]:
    runs = [r for r in where(records, kind="real", data=data) if r["method"] not in OURS]
    errors = {peer: mean(where(runs, method=peer), "rmse") for peer in distinct(runs, "method")}
    for listed in where(records, kind="listed_peers", data=data):
        errors |= listed["errors"]
    return min(errors.items(), key=lambda item: item[1], default=(None, None))


def ratios(records: Records, fits: Records) -> dict[str, float]:
    """The mean RMSE of some fits over the best peer's, by table."""
    best = {data: _best_peer(records, data)[1] for data in distinct(fits, "data")}
    return {data: mean(where(fits, data=data), "rmse") / e for data, e in best.items() if e}


def _sets(records: Records) -> dict[str, Records]:
    return {
        "Shaped the defaults": where(records, kind="real", method="default"),
        "Unseen": where(records, kind="unseen"),
        "Shaped the defaults, by the release": where(records, kind="real", method="released"),
    }


def _warned(fits: Records) -> str:
    return f"{sum(bool(r['problems']) for r in fits)} of {len(fits)}"


def _selected(fits: Records) -> float:
    return float(np.mean([len(r["selected"]) for r in fits]))


def _transforms(fits: Records) -> str:
    counts = Counter(r["transform"] for r in fits if r["transform"])
    return ", ".join(f"{name} ({count})" for name, count in counts.items())


def _ratio(value: float | None) -> str | None:
    return None if value is None else f"{value:.3f}"


def _catboost(records: Records, field: str) -> float | None:
    return mean([r["catboost"] for r in records if "catboost" in r], field)


def _by_table(records: Records) -> str:
    ours, rows = where(records, kind="real", method="default"), []
    for data, ratio in ratios(records, ours).items():
        fits = where(ours, data=data)
        row: dict[str, Any] = {
            "Table": data,
            "n × p": f"{fits[0]['n']} × {fits[0]['p']:,}",
            "Best peer": _best_peer(records, data)[0],
            "Ratio": _ratio(ratio),
            "Coverage": mean(fits, "coverage"),
            "Warn": _warned(fits),
            "Selected": _selected(fits),
            "Transform": _transforms(fits),
            "Most seconds": max(r["seconds"] for r in fits),
            "CPU seconds": mean(fits, "cpu_seconds"),
            "CatBoost's CPU seconds": _catboost(
                where(records, kind="yardstick", data=data), "cpu_seconds"
            ),
        }
        rows.append(row)
    return table(rows[0], (row.values() for row in rows)) if rows else ""


def _unseen(records: Records) -> str:
    ours, rows = where(records, kind="unseen"), []
    for data, ratio in ratios(records, ours).items():
        fits = where(ours, data=data)
        size, peer = f"{fits[0]['n']} × {fits[0]['p']:,}", _best_peer(records, data)[0]
        rows.append([data, size, peer, _ratio(ratio), mean(fits, "coverage"), _warned(fits)])
    return table(["Table", "n × p", "Best peer", "Ratio", "Coverage", "Warn"], rows)


def _overall(records: Records) -> str:
    rows = []
    for name, fits in _sets(records).items():
        if each := list(ratios(records, fits).values()):
            errors = len(each), _ratio(gmean(each)), _ratio(max(each)), sum(r < 1 for r in each)
            rows.append([name, *errors, mean(fits, "coverage"), _warned(fits)])
    header = ["Tables", "Number", "Geometric mean ratio", "Worst", "Best on", "Coverage", "Warn"]
    return table(header, rows)


def _published(records: Records) -> str:
    chosen, rows = where(records, kind="published"), []
    for data in distinct(chosen, "data"):
        fits = where(chosen, data=data)
        quality = summary(fits), _catboost(fits, "rmse"), mean(fits, "coverage")
        longest = max(r["seconds"] for r in fits)
        times = longest, mean(fits, "cpu_seconds"), _catboost(fits, "cpu_seconds")
        peak = max(r["peak_gb"] for r in fits)
        rows.append([data, fits[0]["n"], *quality, _warned(fits), *times, peak])
    header = ["Table", "n", "RMSE", "CatBoost's RMSE", "Coverage", "Warn", "Most seconds"]
    return table([*header, "CPU seconds", "CatBoost's CPU seconds", "Peak GB"], rows)


def _arena(records: Records) -> str:
    fits, rows = where(records, kind="arena"), []
    for r in fits:
        ratios = (r["test_error"] / r["published"][name] for name in _ARENA_PEERS)
        rows.append(
            [r["data"], r["n"], r["test_error"], *map(_ratio, ratios), _warned([r]), r["seconds"]]
        )
    if fits:
        means = (
            gmean([r["test_error"] / r["published"][name] for r in fits]) for name in _ARENA_PEERS
        )
        rows.append(["Geometric mean", None, None, *map(_ratio, means), _warned(fits), None])
    over = (f"Over {name}" for name in _ARENA_PEERS)
    return table(["Table", "n", "Our error", *over, "Warn", "Seconds"], rows)


def agrees(difference: dict[str, Any]) -> bool:
    return difference["predictions"] <= _PREDICTIONS and difference["inclusion"] <= _INCLUSION


def _repeatability(records: Records) -> str:
    rows = []
    for field, name in _COMPARISONS.items():
        if pairs := [r[field] for r in records if field in r]:
            apart = [each for each in pairs if not agrees(each)]
            others = sum(bool(each["other"]["problems"]) for each in apart if not each["warns"])
            counts = len(pairs), len(pairs) - len(apart), sum(d["warns"] for d in apart), others
            gaps = ([each[what] for each in pairs] for what in ("predictions", "inclusion"))
            spans = (f"{np.median(each):.2f}, {max(each):.2f}" for each in gaps)
            rows.append([name, *counts, *spans])
    header = ["The default against", "Fits", "Agree", "Differ, and warn", "Only the other warns"]
    return table([*header, "Predictions: median, most", "Inclusion: median, most"], rows)


def _copies(records: Records) -> str:
    def row(name: str, fits: Records, error: float | None) -> list[Any]:
        fooled = sum(r["copies_selected"] > 0 for r in fits)
        return [name, f"{fooled} of {len(fits)}", _selected(fits), error, _warned(fits)]

    chosen = where(records, kind="copies")
    groups = {data: where(chosen, data=data) for data in distinct(chosen, "data")}
    rows = [row(data, fits, mean(fits, "rmse")) for data, fits in groups.items()]
    header = ["Table", "Fits that select a copy", "Selected", "RMSE", "Warn"]
    return table(header, [*rows, row("all", chosen, None)] if rows else [])


TABLES: Tables = {
    "real-overall": _overall,
    "real": _by_table,
    "unseen": _unseen,
    "published": _published,
    "arena": _arena,
    "repeatability": _repeatability,
    "copies": _copies,
}
