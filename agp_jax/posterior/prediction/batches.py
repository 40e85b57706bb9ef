"""A user's table as encoded rows, a bounded number at a time."""

import dataclasses
from collections.abc import Callable, Iterator

import jax
import numpy as np

from agp_jax.model.arrays import Values
from agp_jax.model.build import rows_for
from agp_jax.model.rows import Rows
from agp_jax.model.sizing import resized
from agp_jax.model.state import Tree
from agp_jax.posterior.draws.fit import Fit
from agp_jax.tables import Design
from agp_jax.tables.kinds import TableLike

_BLOCK_ROWS = 2048  # It bounds the memory of a mixture, which has an entry for each row and draw.


def designs(fit: Fit, X: TableLike) -> Iterator[Design]:
    """The rows of X in order, encoded."""
    # A wide table is encoded in smaller blocks, of about eight million cells.
    size = min(_BLOCK_ROWS, max(32, 2**23 // fit.model.n_predictors))
    starts = range(0, _row_count(X), size)
    parts = [getattr(X, "iloc", X)[at : at + size] for at in starts] if len(starts) > 1 else [X]
    done = 0
    try:
        for design in fit.encoder.transform_blocks(parts):
            yield design
            done += size
    except ValueError as error:
        if done and not hasattr(X, "iloc"):  # a frame's rows keep their labels
            error.add_note(f"Rows are counted from row {done} of X.")
        raise


def blocks(
    fit: Fit, X: TableLike, describe: Callable[[Design], Tree]
) -> Iterator[tuple[Rows, Tree]]:
    """The rows of X in order, for the compact model, with arrays by row from their design."""
    pieces: list[tuple[Rows, Tree]] = []
    for design in designs(fit, X):
        pieces.append((compacted(fit, featured(fit, design)), describe(design)))
        if sum(rows.size for rows, _ in pieces) >= _BLOCK_ROWS:
            yield joined(pieces)
            pieces = []
    if pieces:
        yield joined(pieces)


def featured(fit: Fit, design: Design) -> Rows:
    """The rows with the features of the terms in use. Each may cost a pass over all p."""
    model, names = fit.host.model, {term.name for term in fit.ensemble.term_of.values()}
    in_use = dataclasses.replace(model, terms=tuple(t for t in model.terms if t.name in names))
    return rows_for(in_use, design.x, design.covariates, design.groups)


def compacted(fit: Fit, rows: Rows) -> Rows:
    """The rows at the compact model's sizes, but for the last axis."""
    compact = fit.ensemble.compact

    def like(own: Values, values: np.ndarray | None = None) -> np.ndarray:
        shape = (*own.shape[:-1], rows.size)
        return np.zeros(shape) if values is None else resized(values, shape)

    features = {
        name: jax.tree.map(like, own, *([rows.features[name]] if name in rows.features else []))
        for name, own in compact.model.rows.features.items()
    }
    x = rows.columns(compact.columns.clip(max=len(rows.x) - 1))
    return rows._replace(x=x.astype(float), features=features, index=None)


def joined(pieces: list[Tree]) -> Tree:
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1), *pieces)


def _row_count(X: TableLike) -> int:
    """The rows of a table that can be sliced. Anything else is for the encoder to judge whole."""
    if isinstance(X, list | tuple):
        return len(X)
    shape: tuple[int, ...] = getattr(X, "shape", ())
    sliceable = len(shape) == 2 and hasattr(X, "__getitem__") and not hasattr(X, "nnz")
    return int(shape[0]) if sliceable else 0
