"""Any folder of real tables: beside the peers, on long splits, and among shuffled copies."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import frames
from benchmarks.accuracy import evaluate
from benchmarks.frame_fit import difference, fit_frames, warm
from benchmarks.jobs import Job, Options
from benchmarks.labels import fit_labels, longer_labels

OURS = ("default", "released")
_PEERS = ("ridge", "lasso", "random_forest", "catboost", "matern_gp")
_N_SPLITS = 3
_NARROW = 30  # predictors; the Matérn process is too slow on more
_WIDTH_WITH_COPIES = 200
_LONG = ("airfoil", "concrete", "energy", "kin8nm", "power", "red_wine")
_OTHER_SEED, _LONGER = 100, 20
# Each list begins with the slowest splits that give no warning.
_LONGER_NUMBERS = ("solubility", 0), ("solubility", 1), ("chem_yield", 0)
_LONGER_NUMBERS += ("concrete", 0), ("nhanes", 1), ("servo", 0)
_LONGER_LABELS = ("alzheimer", 2), ("breast_cancer", 2), ("parkinson", 0)
_LONGER_LABELS += ("stroke", 1), ("spam", 0), ("frogs", 0)
_EXACT_ROWS, _MOST_ROWS_FOR_THREE = 691, 2000


def _catboost(split: frames.Split, seed: int) -> dict[str, Any]:
    return {"catboost": evaluate("catboost", frames.as_numbers(split), seed)}


def real(method: str, data: str, split: int, folder: Path, **options: Any) -> dict[str, Any]:
    """Our default is also set beside another seed."""
    parts = frames.random_split(frames.read(folder, data), split)
    if method not in OURS:
        return evaluate(method, frames.as_numbers(parts), split)
    fit = warm(fit_frames, parts, split, **options)
    if method == "released":
        return fit.record
    other = fit_frames(parts, split + _OTHER_SEED, **options)
    return fit.record | {"other_seed": difference(fit, other)}


def unseen(data: str, split: int, folder: Path) -> dict[str, Any]:
    """A table that had no say in the defaults."""
    return fit_frames(frames.random_split(frames.read(folder, data), split), split).record


def longer(data: str, split: int, folder: Path, **options: Any) -> dict[str, Any]:
    """The default beside a run of many times its warm-up and draws."""
    parts = frames.random_split(frames.read(folder, data), split)
    fit = fit_frames(parts, split, **options)
    run = fit.estimator.posterior_.run
    lengths = {"n_warmup": _LONGER * run.n_warmup, "n_draws": _LONGER * run.n_kept}
    other = fit_frames(parts, split + 2 * _OTHER_SEED, **options | lengths)
    return {"draws": run.n_kept, "longer": difference(fit, other)}


def yardstick(data: str, folder: Path) -> dict[str, Any]:
    """CatBoost on the first split, for its time."""
    return _catboost(frames.random_split(frames.read(folder, data), 0), 0)


def listed_peers(data: str, folder: Path) -> dict[str, Any]:
    return {"errors": frames.listed_errors(folder)[data]}


def published(data: str, split: int, folder: Path, **options: Any) -> dict[str, Any]:
    parts = frames.long_split(folder, data, split)
    return warm(fit_frames, parts, split, **options).record | _catboost(parts, split)


def arena(data: str, folder: Path, split: int = 0, **options: Any) -> dict[str, Any]:
    """A table of TabArena, beside the errors that are published for its first split."""
    listed = pd.read_csv(folder / "published.tsv", sep="\t", index_col=0)[data]
    parts = frames.long_split(folder, data, split)
    has_labels = parts.y_train.nunique() == 2
    record = warm(fit_labels if has_labels else fit_frames, parts, split, **options).record
    return record | {
        "test_error": 1 - record["auc"] if has_labels else record["rmse"],
        "published": listed.to_dict(),
    }


def against_exact(data: str, folder: Path) -> dict[str, Any]:
    """The default's approximation, at a size where sampling on all rows can still be done."""
    X, y, *test = frames.long_split(folder, data, 0)
    rows = np.random.default_rng(0).permutation(len(y))[:_EXACT_ROWS]
    parts = frames.Split(X.iloc[rows], y.iloc[rows], *test)
    fit = fit_frames(parts, 0)
    return fit.record | {"exact": difference(fit, fit_frames(parts, 0, rank=None))}


def copies(data: str, split: int, folder: Path, **options: Any) -> dict[str, Any]:
    frame = frames.read(folder, data)
    wide = frames.with_shuffled_copies(frame, _WIDTH_WITH_COPIES, split)
    record = warm(fit_frames, frames.random_split(wide, split), split, **options).record
    return record | {"copies_selected": (record["selected"] >= frame.shape[1] - 1).sum()}


def _splits(
    function: Any, folder: Path | None, checkout: Path | None = None, **arguments: Any
) -> Iterator[Job]:
    # A table has a process to itself, as the programs of many shapes would fill the memory.
    process = f"{function.__name__} {arguments['data']}"
    for split in range(_N_SPLITS):
        yield Job(function, arguments | {"split": split}, process, {"folder": folder}, checkout)


def jobs(options: Options) -> Iterator[Job]:
    folder = options.data
    if folder is None or options.quick:
        return
    names, listed = frames.names_in(folder), frames.listed_errors(folder)
    for name in names:
        if name in listed:
            yield Job(listed_peers, {"data": name}, "listed peers", {"folder": folder})
            continue
        for peer in _PEERS:
            if peer != "matern_gp" or frames.n_predictors(folder, name) <= _NARROW:
                yield from _splits(real, folder, method=peer, data=name)
    for name in names:
        yield from _splits(real, folder, method="default", data=name)
        yield Job(yardstick, {"data": name}, f"real {name}", {"folder": folder})
        if options.released:
            yield from _splits(real, folder, options.released, method="released", data=name)


def unseen_jobs(options: Options) -> Iterator[Job]:
    folder = options.data and options.data / "fresh"
    for name in () if options.quick or not folder else frames.listed_errors(folder):
        yield Job(listed_peers, {"data": name}, f"unseen {name}", {"folder": folder})
        yield from _splits(unseen, folder, data=name)


def longer_jobs(options: Options) -> Iterator[Job]:
    for data, split in _LONGER_NUMBERS if options.data and not options.quick else ():
        if data in frames.names_in(options.data):
            yield Job(longer, {"data": data, "split": split}, local={"folder": options.data})
    for data, split in _LONGER_LABELS if options.data and not options.quick else ():
        if data in frames.names_in(folder := options.data / "labels"):
            arguments = {"data": data, "split": split, "times": _LONGER}
            yield Job(longer_labels, arguments, local={"folder": folder})


def published_jobs(options: Options) -> Iterator[Job]:
    for name in () if options.quick else frames.names_in(options.data):
        if name in _LONG:
            is_short = len(frames.read(options.data, name)) <= _MOST_ROWS_FOR_THREE
            yield from list(_splits(published, options.data, data=name))[: None if is_short else 1]
            process, local = f"published {name}", {"folder": options.data}
            yield Job(against_exact, {"data": name}, process, local)


def arena_jobs(options: Options) -> Iterator[Job]:
    folder = None if options.quick else options.data and options.data / "arena"
    for name in frames.names_in(folder):
        yield Job(arena, {"data": name}, f"arena {name}", {"folder": folder})


def copies_jobs(options: Options) -> Iterator[Job]:
    for name in () if options.quick else frames.names_in(options.data):
        if frames.n_predictors(options.data, name) <= _NARROW:
            yield from _splits(copies, options.data, data=name)
