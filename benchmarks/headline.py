"""Every figure in the README, in one short run. Most jobs are shared with the other suites."""

import dataclasses
from collections.abc import Iterator

from scipy.stats import gmean

from benchmarks import accuracy, real, waiting
from benchmarks.jobs import Job, Options
from benchmarks.problems import PAPER, reported_seeds
from benchmarks.report.cells import Records, Tables, mean, table, used, where
from benchmarks.report.real import ratios

_SETS = 4


def jobs(options: Options) -> Iterator[Job]:
    if options.quick:
        return
    yield waiting.job(waiting.wait, 100, 1000)
    yield from accuracy.simulations("default", PAPER, 1000, _SETS)
    yield from real.jobs(dataclasses.replace(options, released=None))


def _figures(records: Records) -> Iterator[tuple[str, float, Records]]:
    """Each figure's name, its value, and the records that it rests on."""
    for function in PAPER:
        fits = where(records, kind="simulated", method="default", function=function, p=1000)
        if fits := [each for each in fits if each["seed"] in reported_seeds(_SETS)]:
            yield f"RMSE on {function}, mean of {len(fits)}", mean(fits, "rmse"), fits
    if each := list(ratios(records, "default").values()):
        fits = where(records, kind="real", method="default")
        yield f"RMSE over the best peer's, on {len(each)} real tables", float(gmean(each)), fits
        yield "Coverage of 95% intervals there", mean(fits, "coverage"), fits
        yield "Share of those fits unconverged", 1 - mean(fits, "converged"), fits
    for record in where(records, kind="wait", released=False):
        yield "New process with an empty cache, seconds", record["ours"]["first_total"], [record]
        yield "New process with a filled cache, seconds", record["ours"]["later_total"], [record]


def _table(records: Records) -> str:
    rows = ([name, value, used(source, "commit")] for name, value, source in _figures(records))
    return table(["Figure", "Value", "Measured at"], rows)


TABLES: Tables = {"headline": _table}
