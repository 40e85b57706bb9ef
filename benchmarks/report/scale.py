"""Tables of large fits, low rank, float32 and devices."""

from benchmarks.report.cells import Records, Tables, listing, table, where


def _large_fits(records: Records) -> str:
    rows = [
        [
            *(r["n"], r["p"]),
            *(r["seconds"], r["cpu_seconds"], r["peak_gb"], r["rmse"], r["coverage"]),
            f"{r['predictors']['right']} of 7, {r['predictors']['false']} false",
            "yes" if r["problems"] else "no",
        ]
        for r in sorted(where(records, kind="large_fit"), key=lambda r: (r["p"], r["n"]))
    ]
    header = ["n", "p", "Seconds", "CPU seconds", "Peak GB", "RMSE", "Coverage"]
    return table([*header, "Predictors", "Warns"], rows)


TABLES: Tables = {
    "large-fits": _large_fits,
    "score-cost": listing(
        "score_cost",
        n="n",
        rank="Rank",
        dense_ms="Dense, ms",
        low_rank_ms="Low rank",
        dense_score="Dense, log likelihood",
        low_rank_score="Low rank",
    ),
    "float32": listing(
        "float32_error",
        n="n",
        largest_rho="Largest ρ kept",
        median_error="Median error",
        largest_error="Largest error",
    ),
    "devices": listing(
        "on_device",
        device="Device",
        dtype="Precision",
        n="n",
        fit_seconds="Seconds",
        cpu_fit_seconds="Seconds on the CPU",
        prediction_gap="Gap in predictions, sds",
        inclusion_gap="Gap in inclusion",
        score_gap="Gap in one score",
    ),
}
