"""The rows that a search works on, with the parts of Σ that it does not choose."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from agp_jax.model.arrays import Numbers, Values
from agp_jax.model.build import initial_state
from agp_jax.model.dense import DenseLikelihood
from agp_jax.model.model import Model, point_of
from agp_jax.model.rows import Pairs, Rows
from agp_jax.model.state import Point, State
from agp_jax.model.terms import ScaledTerm, Term
from agp_jax.search.newton import Surface

SILENCING_VARIANCE = 1e4  # in units of σ², with which a row has next to no say
_MOST_VARIANCE = 1e3  # of a term that stays as it starts, since scans are in float32


class Subsample(NamedTuple):
    """Some rows, with any padding last. Labels are treated as numbers here."""

    rows: Any  # (m,)
    y: Any
    present: Any  # 0 for a row of padding
    noise: Any
    background: Any  # (m, m) the terms that stay as they start
    dense: Any  # (m, m) the `dense_term` at a scale of 1
    largest_dense: Numbers
    noise_shape: Numbers  # a + m/2
    noise_scale: Numbers

    def surface(self) -> Surface:
        """The likelihood of the rows that are present, with no pieces yet."""
        data = jax.tree.map(np.asarray, self)
        m, shape, scale = int(data.present.sum()), float(data.noise_shape), float(data.noise_scale)
        fixed = data.background[:m, :m] + np.diag(data.noise[:m])
        return Surface(data.y[:m], fixed, (), None, m - 2 * shape, 2 * scale)


def dense_term(model: Model) -> ScaledTerm | None:
    """The dense term that the search weighs against a sparse fit: one that has only a scale."""
    scaled = (term for term in model.terms if isinstance(term, ScaledTerm))
    return next((term for term in scaled if term.is_dense and len(term.tables()) == 1), None)


def subsample(model: Model, rows: np.ndarray, silenced: np.ndarray | bool = False) -> Subsample:
    """Worked out in NumPy. `silenced` (m,) marks rows that are to have no say."""
    host, point = jax.tree.map(np.asarray, (model, point_of(initial_state(model))))
    part = host.rows.take(rows)
    present, y = part.present.astype(float), np.where(silenced, 0.0, host.y[rows].astype(float))

    noise = np.where(silenced, SILENCING_VARIANCE, host.noise.ordinary[rows].astype(float))
    # A vague intercept, whatever the prior, since a subsample is not centred.
    background = np.outer(present, present)
    background += sum(_matrix(host, part, term, point) for term in host.terms if not term.is_dense)
    dense, largest = np.zeros_like(background), 1.0
    if (term := dense_term(host)) is not None:
        on = term.nearest(point, float(term.grid[-1]))
        dense += _matrix(host, part, term, on) / term.grid[-1] ** 2
        largest = max(float(term.grid[-1]), 1.0)
    # Read as numbers, a few misses among labels would be worth spending predictors on.
    floor, half = model.outcome.search_noise_floor, present.sum() / 2
    scale = floor * half if floor else host.prior.noise_scale
    scalars = np.array([largest, max(host.prior.noise_shape + half, 1.0), scale], float)
    return Subsample(rows, y, present, noise, background, dense, *scalars)


def _matrix(host: Model, part: Rows, term: Term, point: Point) -> Values:
    most, pairs = np.inf if term.is_dense else _MOST_VARIANCE, Pairs(part)
    pieces = enumerate(np.minimum(term.variances(host, point), most))
    shared = sum(v * term.shape(host, point, piece, pairs) for piece, v in pieces if v)
    return shared * pairs.present() + np.diag(term.remainder(host, point, part) * part.present)


def best_alone(model: Model, data: Subsample, name: str, state: State) -> tuple[float, State]:
    """A dense term's score with its scale summed out, and the state with it at its best scale."""
    host = jax.tree.map(np.asarray, model)
    term: Any = host.term(name)
    grid, top = term.grid[1:], point_of(term.nearest(state, term.grid[-1]))
    own = _matrix(host, host.rows.take(data.rows), term, top) / grid[-1] ** 2
    scores = scan_dense(data._replace(dense=own), grid) + term.log_grid[1:]
    return float(np.logaddexp.reduce(scores)), term.nearest(state, grid[scores.argmax()])


def scan_dense(data: Subsample, scales: np.ndarray) -> np.ndarray:
    """The score of the dense term alone, at each scale."""
    surface = data.surface()
    dense = data.dense[: len(surface.y), : len(surface.y)]
    return np.array([surface.solve([scale**2 * dense]).score for scale in scales])


def bare(model: Model) -> Model:
    """Only what the search's programs read, so that all outcomes and terms share them."""
    unread: dict[str, Any] = dict.fromkeys(["noise", "anchors", "outcome"])
    return dataclasses.replace(
        model,
        rows=Rows(model.rows.x, None, None, model.rows.present, {}),
        terms=(),
        likelihood=DenseLikelihood(batch_size=model.likelihood.batch_size),
        **unread,
    )
