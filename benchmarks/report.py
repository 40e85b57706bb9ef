"""Markdown tables from the results, and their places in the docs."""

import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.problems import HELD_OUT, N_SPLITS, PAPER

Records = list[dict[str, Any]]

# Qamar and Tokdar (2014): test RMSE of their sampler on the four functions, by p.
_PUBLISHED = {1000: ("1.42", "2.61", "1.52", "1.97"), 50: ("1.49", "2.31", "1.36", "1.96")}
_CONFOUNDED_PAIRS = {(0, 1), (0, 2), (1, 2), (1, 3)}


def _where(records: Records, **fields: Any) -> Records:
    return [r for r in records if all(r.get(name) == value for name, value in fields.items())]


def _distinct(records: Records, field: str) -> list[Any]:
    return sorted({r[field] for r in records}, key=lambda value: (value != "default", value))


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
    return "" if value is None else f"{value:,}" if isinstance(value, int) else str(value)


def _table(header: Iterable[str], rows: Iterable[Iterable[Any]]) -> str:
    names = list(header)
    lines = [names, ["---"] * len(names), *([_cell(value) for value in row] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines) if len(lines) > 2 else ""


def _mean(records: Records, field: str) -> float | None:
    values = [r[field] for r in records if field in r]
    return float(np.mean(values)) if values else None


def _summary(records: Records, field: str = "rmse") -> str:
    """The mean, its standard error, and the number of runs."""
    values = [r[field] for r in records]
    if len(values) < 2:
        return f"{_cell(float(values[0]))} (1)" if values else ""
    digits = max(0, 2 - int(np.floor(np.log10(np.mean(values)))))
    error = np.std(values, ddof=1) / np.sqrt(len(values))
    return f"{np.mean(values):.{digits}f} ± {error:.{digits}f} ({len(values)})"


def _by_method(
    records: Records, column: str, names: Iterable[str], field: str = "rmse"
) -> list[list[str]]:
    chosen = [r for r in records if r[column] in names]
    return [
        [
            method,
            *(_summary(_where(chosen, method=method, **{column: name}), field) for name in names),
        ]
        for method in _distinct(chosen, "method")
    ]


def _precision_recall(records: Records, field: str) -> str:
    counts = [r[field] for r in records if field in r]
    right, false, true = (sum(c[name] for c in counts) for name in ("right", "false", "true"))
    shares = [f"{right / total:.2f}" if total else "–" for total in (right + false, true)]
    return " / ".join(shares) if counts else ""


def _pairs_as_hoped(record: dict[str, Any]) -> bool:
    if record["function"] == "confounded":
        found = set(map(tuple, record["found_pairs"]))
        return found >= _CONFOUNDED_PAIRS and (2, 3) not in found
    return record["pairs"]["false"] == 0 and record["pairs"]["right"] == record["pairs"]["true"]


def _rmse(records: Records, p: int) -> str:
    rows = _by_method(_where(records, kind="simulated", p=p), "function", PAPER)
    return _table(["Method", *PAPER], [*rows, ["as published", *_PUBLISHED[p]]] if rows else [])


def _default_detail(records: Records) -> str:
    ours = _where(records, kind="simulated", method="default")
    rows = []
    for p in reversed(_distinct(ours, "p")):
        for function in (*PAPER, "noise", *HELD_OUT):
            if fits := _where(ours, p=p, function=function):
                false = [r["predictors"]["false"] for r in fits]
                counts = (
                    false.count(0),
                    sum(map(_pairs_as_hoped, fits)),
                    sum(bool(r["problems"]) for r in fits),
                )
                worst = max(r["rmse"] for r in fits)
                measures = (
                    worst,
                    _mean(fits, "coverage"),
                    _precision_recall(fits, "predictors"),
                    float(np.mean(false)),
                )
                rows.append([function, p, len(fits), *measures, *counts])
    header = ["Function", "p", "Fits", "Worst RMSE", "Coverage", "Predictors", "False a fit"]
    return _table(
        [*header, "Fits with none false", "Fits with the right pairs", "Fits that warn"], rows
    )


def _side_by_side(records: Records) -> str:
    chosen = [r for r in _where(records, kind="simulated", p=1000) if r["function"] in PAPER]
    rows = []
    for method in _distinct(chosen, "method"):
        fits = _where(chosen, method=method)
        spent = [r["cpu_seconds"] for r in fits if "cpu_seconds" in r]
        usual = float(np.median(spent))
        extra = round(spent[0] - usual)
        compiling = extra if extra > 0 and any(r["compilations"] for r in fits) else None
        selection = (_precision_recall(fits, field) for field in ("predictors", "pairs"))
        costs = round(usual, 1), compiling, max(r["peak_gb"] for r in fits)
        quality = _mean(fits, "coverage"), _mean(fits, "width"), *selection
        rows.append([method, *quality, *costs, _used(fits, "processor")])
    header = ["Method", "Coverage", "Width", "Predictors", "Pairs"]
    return _table([*header, "CPU seconds", "Compiling", "Peak GB", "Processor"], rows)


def _listing(kind: str, **columns: str) -> Callable[[Records], str]:
    """One row a job. `columns` maps a record's fields to their headings."""
    return lambda records: _table(
        columns.values(), ([r.get(field) for field in columns] for r in _where(records, kind=kind))
    )


def _calibration(records: Records) -> str:
    rows = []
    for r in _where(records, kind="calibrate"):
        name, smallest = min(r["p_values"].items(), key=lambda item: item[1])
        outcome = "binary" if r.get("is_binary") else "continuous"
        rows.append([outcome, r["replicates"], len(r["p_values"]), smallest, name])
    return _table(["Outcome", "Data sets", "Quantities", "Smallest p-value", "Its quantity"], rows)


def _large_fits(records: Records) -> str:
    rows = [
        [
            *(r["n"], r["p"], "dense" if r.get("rank", "auto") is None else "auto"),
            *(r["fit_seconds"], r["seconds"], r["peak_gb"], r["rmse"], r["coverage"]),
            f"{r['predictors']['right']} of 7, {r['predictors']['false']} false",
            "yes" if r["problems"] else "no",
        ]
        for r in sorted(_where(records, kind="large_fit"), key=lambda r: (r["p"], r["n"]))
    ]
    header = ["n", "p", "Rank", "Fit, seconds", "With predictions", "Peak GB", "RMSE", "Coverage"]
    return _table([*header, "Predictors", "Warns"], rows)


def _used(records: Records, name: str) -> str:
    """The versions of a package, or the kinds of hardware, that some results come from."""
    return " or ".join(sorted({str(r["setting"][name]) for r in records if name in r["setting"]}))


def _setting(records: Records) -> str:
    names = dict.fromkeys(name for r in records for name in r["setting"] if name != "commit")
    return ", ".join(f"{name} {_used(records, name)}" for name in names)


def _classic(records: Records, short: bool) -> str:
    chosen = [r for r in _where(records, kind="classic") if ("iterations" in r) == short]
    names = [name for name in N_SPLITS if _where(chosen, data=name)]
    return _table(["Method", *names], _by_method(chosen, "data", names))


def _binary(records: Records) -> str:
    chosen = _where(records, kind="binary")
    names = _distinct(chosen, "data")
    rows = _by_method(chosen, "data", names, "log_loss")
    return _table(
        ["Method", *names, "Planted predictors"],
        ([*row, _precision_recall(_where(chosen, method=row[0]), "predictors")] for row in rows),
    )


_TABLES: dict[str, Callable[[Records], str]] = {
    "setting": _setting,
    "rmse-1000": lambda records: _rmse(records, 1000),
    "rmse-50": lambda records: _rmse(records, 50),
    "held-out": lambda records: _table(
        ["Method", *HELD_OUT], _by_method(_where(records, kind="simulated"), "function", HELD_OUT)
    ),
    "default-detail": _default_detail,
    "side-by-side": _side_by_side,
    "classic": lambda records: _classic(records, short=False),
    "icm": lambda records: _classic(records, short=True),
    "binary": _binary,
    "calibration": _calibration,
    "large-fits": _large_fits,
    "bias": _listing(
        "bias",
        sampler="Sampler",
        inclusion_error="Largest error in an inclusion probability",
        size_error="Error in mean slots filled",
        exact_size="Exact mean",
        largest_z="Largest error, in standard errors",
    ),
    "score": _listing(
        "score",
        n="n",
        ours_us="Our score, µs",
        dpotrf_us="dpotrf, µs",
        ratio="Ratio",
        difference="Difference from the reference's score",
    ),
    "against-reference": _listing(
        "against_reference",
        n="n",
        p="p",
        iterations="Iterations",
        ours_per_second="Ours a second",
        reference_per_second="Reference",
        ratio="Ratio",
        factorisation_ratio="Ratio of factorisations a second",
    ),
    "agreement": _listing(
        "agreement",
        inclusion_gap="Largest gap in inclusion",
        gap_between_reference_seeds="The same, between two reference seeds",
        prediction_gap="Gap in predictions, in sd of y",
    ),
    "default-fit": _listing(
        "default_fit",
        data_sets="Data sets",
        first_seconds="New process, seconds",
        later_seconds="Later fits, mean",
        slowest_seconds="Slowest",
        later_compilations="Programs they compile",
        reference_seconds="Reference, 1000 iterations",
        ratio="Ratio",
    ),
    "rates": _listing(
        "rates", schedule="Schedule", ess="ESS", seconds="Seconds", ess_per_second="ESS a second"
    ),
    "score-cost": _listing(
        "score_cost",
        n="n",
        rank="Rank",
        dense_ms="Dense, ms",
        low_rank_ms="Low rank",
        dense_score="Dense, log likelihood",
        low_rank_score="Low rank",
    ),
    "float32": _listing(
        "float32_error",
        n="n",
        largest_rho="Largest ρ kept",
        median_error="Median error",
        largest_error="Largest error",
    ),
    "devices": _listing(
        "on_device", device="Device", dtype="Precision", n="n", fit_seconds="Seconds", rmse="RMSE"
    ),
    "failures": lambda records: _table(
        ["Job", "Error"], ([r["job"], r["error"]] for r in records if "error" in r)
    ),
}


def tables(records: Records) -> dict[str, str]:
    """The tables that have something in them, by name."""
    sound = [r for r in records if "error" not in r]
    made = {name: make(records if name == "failures" else sound) for name, make in _TABLES.items()}
    return {name: table for name, table in made.items() if table}


def filled(text: str, made: dict[str, str]) -> str:
    """A page with each `<!-- table: NAME -->` … `<!-- end -->` holding that table."""
    return re.sub(
        r"(<!-- table: ([\w-]+) -->\n).*?(<!-- end -->)",
        lambda found: f"{found[1]}{made.get(found[2], 'Not run.')}\n{found[3]}",
        text,
        flags=re.DOTALL,
    )


def write_into(folder: Path, made: dict[str, str]) -> None:
    for page in folder.glob("*.md"):
        page.write_text(filled(page.read_text(encoding="utf-8"), made), encoding="utf-8")
