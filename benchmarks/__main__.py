"""Run the benchmarks, resuming from the results file, and lay the results out as tables."""

import argparse
import importlib
import sys
from pathlib import Path

from benchmarks.jobs import Options, read_results, run_jobs

# By name, because each worker imports this file and should load only what its own job needs.
SUITES = {
    "simulated": "accuracy.simulated_jobs",
    "classic": "accuracy.classic_jobs",
    "binary": "accuracy.binary_jobs",
    "peers": "accuracy.peer_jobs",
    "paper": "accuracy.paper_jobs",
    "speed": "speed.jobs",
    "mixing": "mixing.jobs",
    "calibration": "calibration.jobs",
    "scale": "scale.jobs",
    "gpu": "scale.gpu_jobs",
}
_HERE = Path(__file__).parent


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "--only",
        nargs="*",
        choices=SUITES,
        default=list(SUITES)[:-1],
        help="suites to run; by default all but gpu",
    )
    parser.add_argument("--match", default="", help="run only the jobs whose name holds this text")
    parser.add_argument(
        "--quick", action="store_true", help="a few small jobs, to see that it works"
    )
    parser.add_argument(
        "--data", type=Path, help="the folder of the real data sets; without it they are skipped"
    )
    parser.add_argument(
        "--results", type=Path, help="default: build/benchmarks.jsonl, or build/quick.jsonl"
    )
    parser.add_argument(
        "--write-docs", action="store_true", help="rewrite the tables in docs/ from the results"
    )
    arguments = parser.parse_args()
    results = arguments.results or Path(
        "build", "quick.jsonl" if arguments.quick else "benchmarks.jsonl"
    )
    options, jobs = Options(arguments.quick, arguments.data), []
    for suite in arguments.only:
        module, function = SUITES[suite].split(".")
        jobs += getattr(importlib.import_module(f"benchmarks.{module}"), function)(options)
    failures = run_jobs([job for job in jobs if arguments.match in job.name], results)

    from benchmarks import report

    tables = report.tables(read_results(results))
    if arguments.write_docs:
        report.write_into(_HERE.parent / "docs", tables)
    else:
        print("\n\n".join(f"{name}\n\n{table}" for name, table in tables.items()))
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
