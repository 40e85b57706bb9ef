"""Any folder of real tables: beside the peers, on published splits, and among shuffled copies."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks import frames
from benchmarks.accuracy import evaluate
from benchmarks.frame_fit import fit_frames
from benchmarks.jobs import Job, Options

OURS = ("default", "released")
_PEERS = ("ridge", "lasso", "random_forest", "catboost", "matern_gp")
_N_SPLITS = 3
_NARROW = 30  # predictors; the Matérn process is too slow on more
_WIDTH_WITH_COPIES = 200
_PUBLISHED = ("concrete", "energy")

_shapes_fitted: set[tuple[int, int]] = set()


def _fit(split: frames.Split, seed: int, **options: Any) -> dict[str, Any]:
    """A fit's record. The first of a shape in a process waits for programs, so it is not warm."""
    record = fit_frames(split, seed, **options)[1]
    warm = split.X_train.shape in _shapes_fitted
    _shapes_fitted.add(split.X_train.shape)
    if warm and record["compilations"]:  # it took a path that the earlier fits did not
        record = fit_frames(split, seed, **options)[1]
    if warm:
        record |= {"warm_seconds": record["seconds"], "warm_cpu_seconds": record["cpu_seconds"]}
    n, p = split.X_train.shape
    return record | {"n": n, "p": p}


def real(method: str, data: str, split: int, folder: Path, **options: Any) -> dict[str, Any]:
    parts = frames.random_split(frames.read(folder, data), split)
    if method in OURS:
        return _fit(parts, split, **options)
    return evaluate(method, frames.as_numbers(parts), split)


def listed_peers(data: str, folder: Path) -> dict[str, Any]:
    return {"errors": frames.listed_errors(folder)[data]}


def published(data: str, split: int, folder: Path, **options: Any) -> dict[str, Any]:
    return _fit(frames.published_split(folder, data, split), split, **options)


def copies(data: str, split: int, folder: Path, **options: Any) -> dict[str, Any]:
    frame = frames.read(folder, data)
    wide = frames.with_shuffled_copies(frame, _WIDTH_WITH_COPIES, split)
    record = _fit(frames.random_split(wide, split), split, **options)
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
        if options.released:
            yield from _splits(real, folder, options.released, method="released", data=name)


def published_jobs(options: Options) -> Iterator[Job]:
    for name in () if options.quick else frames.names_in(options.data):
        if name in _PUBLISHED and (options.data / "splits" / f"{name}.txt").exists():
            yield from _splits(published, options.data, data=name)


def copies_jobs(options: Options) -> Iterator[Job]:
    for name in () if options.quick else frames.names_in(options.data):
        if frames.n_predictors(options.data, name) <= _NARROW:
            yield from _splits(copies, options.data, data=name)
