"""Cut the search's one component into the parts that add up, each at its own fitted scales.

Chains do that too, but by random splits, which take most of a warm-up where the rows are many.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from agp_jax.model.model import Model
from agp_jax.search.ard import LEAST_GAIN, Ard, scale_prior, surface_of
from agp_jax.search.newton import Surface, climb
from agp_jax.search.pieces import Exponential, Piece
from agp_jax.search.subsample import Subsample

_DOUBT = 15.0  # log units that fitting the scales may win back


class Part(NamedTuple):
    slots: tuple[int, ...]  # places among the predictors in use
    logs: np.ndarray  # of ρ², and of each λ²


def cut(model: Model, data: Subsample, ard: Ard) -> list[Part]:
    """Greedily, for as long as the likelihood rises. The prior favours a cut in any case."""
    surface, gaps = surface_of(model, data, ard)
    slots, gaps = tuple(range(gaps.shape[1])), gaps.astype(np.float32)
    whole = Part(slots, 2 * np.append(ard.log_rho, ard.log_lambda[ard.mask]))
    if np.isfinite(ard.log_dense):
        dense = np.exp(2 * ard.log_dense) * np.asarray(data.dense)[: len(gaps), : len(gaps)]
        surface = surface._replace(fixed=surface.fixed + dense)
    open_, done = [whole] * bool(slots), list[Part]()
    while open_:
        part = open_.pop()
        others = sum(_piece(gaps, each, 0).matrix(each.logs) for each in (*open_, *done))
        halves = _halves(model, data, surface._replace(fixed=surface.fixed + others), gaps, part)
        open_, done = ([*open_, *halves], done) if halves else (open_, [*done, part])
    return done


def _piece(gaps: np.ndarray, part: Part, start: int) -> Piece:
    return Exponential(start + np.arange(len(part.logs)), gaps[:, list(part.slots)])


def _halves(
    model: Model, data: Subsample, surface: Surface, gaps: np.ndarray, part: Part
) -> list[Part]:
    """The best cut of a part at its present scales, refitted, or nothing if it fits worse."""
    size, variance = len(part.slots), float(np.exp(part.logs[0]))
    if size == 1:
        return []
    factors = np.exp(
        -np.exp(part.logs[1:, None, None], dtype="f") * gaps[:, list(part.slots)].swapaxes(0, 1)
    )

    def score(*sides: list[int]) -> float:
        return surface.solve([variance * factors[side].prod(axis=0) for side in sides]).score

    least = score(list(range(size)))
    cuts = itertools.islice(_cuts(size), 70)  # which holds every cut of seven predictors
    best, sides = max((score(*each), each) for each in cuts)
    if best < least - _DOUBT:
        return []
    halves = [
        Part(tuple(part.slots[i] for i in side), part.logs[[0, *(1 + i for i in side)]])
        for side in sides
    ]
    first = len(halves[0].logs)
    pieces = [_piece(gaps, each, start) for each, start in zip(halves, (0, first), strict=True)]
    prior = scale_prior(model, data, [len(side) for side in sides])
    start = np.concatenate([each.logs for each in halves])
    mode = climb(surface._replace(pieces=pieces), prior, start, LEAST_GAIN, most_steps=6)
    fitted = zip(halves, np.split(mode.logs, [first]), strict=True)
    return [each._replace(logs=logs) for each, logs in fitted] if mode.at.score > least else []


def _cuts(size: int) -> Iterator[tuple[list[int], list[int]]]:
    """Every cut in two, those that take off the fewest first."""
    for count in range(1, size // 2 + 1):
        for few in itertools.combinations(range(size), count):
            if 2 * count < size or 0 in few:
                yield list(few), [i for i in range(size) if i not in few]
