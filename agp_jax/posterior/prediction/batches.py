"""A user's table as encoded rows, a bounded number at a time."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from agp_jax.model.build import nonlinear_parts
from agp_jax.model.linear_term import linear_features
from agp_jax.model.model import Model, Rows
from agp_jax.model.padding import padded_rows
from agp_jax.posterior.draws.fit import Fit
from agp_jax.posterior.draws.protocols import Design

TILE = 256
"""Compiled code sees this many rows, so that it compiles once and treats every row alike."""

_BLOCK_ROWS = 8 * TILE
_ENCODED_CELLS = 2**23
_FEWEST_ENCODED_ROWS = 32


def designs(fit: Fit, X: Any) -> Iterator[Design]:
    """The rows of X in order, encoded."""
    size = min(_BLOCK_ROWS, max(_FEWEST_ENCODED_ROWS, _ENCODED_CELLS // fit.model.n_predictors))
    count = _row_count(X)
    if count <= size:
        yield fit.encoder.transform(X)
        return
    for start in range(0, count, size):
        try:
            design = fit.encoder.transform(getattr(X, "iloc", X)[start : start + size])
        except ValueError as error:
            if start and not hasattr(X, "iloc"):  # a frame's rows keep their labels
                error.add_note(f"Rows are counted from row {start} of X.")
            raise
        yield design


def blocks(fit: Fit, X: Any) -> Iterator[Rows]:
    """The rows of X in order, holding only the columns that the ensemble uses."""
    pieces: list[Rows] = []
    for design in designs(fit, X):
        pieces.append(narrowed(fit, design))
        if sum(piece.x.shape[1] for piece in pieces) >= _BLOCK_ROWS:
            yield joined(pieces)
            pieces = []
    if pieces:
        yield joined(pieces)


def narrowed(fit: Fit, design: Design) -> Rows:
    model, m = fit.model, design.x.shape[1]
    # These features cost a pass over all p predictors.
    linear = np.zeros((len(model.rows.linear), m)), np.zeros(m)
    if fit.ensemble.has_linear:
        basis = jax.tree.map(np.asarray, model.linear_basis)
        linear = linear_features(basis, np.asarray(model.rows.x), design.x)
    n_rates, n_anchors, _ = model.rows.nonlinear.shape
    nonlinear = np.zeros((n_rates, n_anchors, m)), np.zeros((n_rates, m))
    if fit.ensemble.has_nonlinear:
        nonlinear = nonlinear_parts(model.nonlinear_basis, design.x)
    parts: list[Any] = [
        design.x[fit.ensemble.columns],
        design.covariates,
        *linear,
        *nonlinear,
        np.ones(m),
        design.groups,
    ]
    return Rows(*(part.astype(float, copy=False) for part in parts))


def joined(pieces: list[Rows]) -> Rows:
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1), *pieces)


def tiles(rows: Rows, roomy: Model) -> list[Rows]:
    """The rows on the device, TILE at a time, at the padded model's sizes."""
    sizes = roomy.n_predictors, len(roomy.rows.linear), len(roomy.anchors)

    def tile(start: int) -> Rows:
        part = Rows._make(each[..., start : start + TILE] for each in rows)
        return jax.device_put(padded_rows(part, TILE, *sizes))

    return [tile(start) for start in range(0, len(rows.linear_remainder), TILE)]


def _row_count(X: Any) -> int:
    """The rows of a table that can be sliced. Anything else is for the encoder to judge whole."""
    if isinstance(X, list | tuple):
        return len(X)
    shape: Any = getattr(X, "shape", ())
    sliceable = len(shape) == 2 and hasattr(X, "__getitem__") and not hasattr(X, "nnz")
    return int(shape[0]) if sliceable else 0
