"""Tables of waits and whole fits, beside an earlier release where one was run."""

from benchmarks.report.cells import Records, Tables, mean, table, where

_WAITS = {
    "first_total": "New process, empty cache",
    "later_total": "New process, filled cache",
    "first_wait": "The wait, empty cache",
    "later_wait": "The wait, filled cache",
    "later_imports": "Of that, starting Python and imports",
    "later_predicting": "Of that, a warm prediction",
    "first_cpu_wait": "The wait in CPU time, empty cache",
    "later_cpu_wait": "The wait in CPU time, filled cache",
    "first_predict": "`agp-jax predict`, first time",
    "later_predict": "`agp-jax predict`, later",
}


def _one_a_shape(records: Records, kind: str) -> Records:
    """A comparison in preference to a run of this code alone."""
    chosen = sorted(where(records, kind=kind), key=lambda r: (r["n"], r["released"]))
    return list({(r["n"], r["p"]): r for r in chosen}.values())


def _waits(records: Records) -> str:
    rows = []
    for record in _one_a_shape(records, "wait"):
        for field, label in _WAITS.items():
            ours, theirs = record["ours"][field], record.get("theirs", {}).get(field)
            rows.append([label, ours, theirs, ours / theirs if theirs else None])
    width = 4 if any(row[2] for row in rows) else 2
    return table(["Seconds", "This code", "Released", "Ratio"][:width], (r[:width] for r in rows))


def _warnings(fits: Records) -> str:
    return f"{sum(fit['warns'] for fit in fits)} of {len(fits)}" if fits else ""


def _fits(records: Records) -> str:
    rows = []
    for kind, label in (("warm_fits", "warm"), ("long_fit", "with compiling")):
        for record in _one_a_shape(records, kind):
            ours, theirs = record["ours"], record.get("theirs", [])
            ratios = (
                mean(ours, field) / mean(theirs, field) if theirs else None
                for field in ("seconds", "cpu_seconds")
            )
            times = mean(ours, "seconds"), mean(theirs, "seconds"), *ratios
            quality = mean(ours, "rmse"), _warnings(ours), _warnings(theirs)
            rows.append([record["n"], record["p"], label, *times, *quality])
    header = ["n", "p", "Fit", "Mean seconds", "Released", "Ratio", "Ratio of CPU time"]
    return table([*header, "RMSE", "Fits that warn", "Released fits that warn"], rows)


TABLES: Tables = {"waiting": _waits, "whole-fits": _fits}
