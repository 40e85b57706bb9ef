"""Drop what does not pay from the base, at its present scales."""

from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from agp_jax.conditioning.scales import Component, Pieces, Scales
from agp_jax.model.model import Model
from agp_jax.search.newton import Surface

# Log units that each scale must gain, which is about what integrating over it would cost.
_SCALE_PRICE = 2.0
# What is in the base counts as certain, so a predictor must beat its prior odds by this much more.
_SURE = 3.0


def pruned(
    model: Model, pieces: Pieces, surface: Surface, scales: Scales, sure: Collection[int]
) -> tuple[Scales, float]:
    """The scales that are left, and their log likelihood less the price of their structure.

    The predictors that are `sure` for their own effects have paid for their inclusion already.
    """
    prior, kept = model.prior, dict[Any, np.ndarray]()

    def merit(components: list[Component]) -> float:
        own = scales._replace(components=tuple(each for each in components if each.log_lambdas))
        layout, used = pieces.layout(own), [j for j in own.predictors if j not in sure]
        keys = [*own.terms, *map(repr, own.components)]
        for key, piece in zip(keys, layout.pieces, strict=True):
            if key not in kept:
                kept[key] = piece.matrix(layout.logs)
        odds = (
            np.diff(prior.log_support)[len(sure) :][: len(used)].sum()
            + prior.log_predictor[used].sum()
        )
        price = _SURE * len(used) + _SCALE_PRICE * sum(len(each) + 1 for each in own.sets)
        return float(surface.solve([kept[key] for key in keys]).score + odds - price)

    components = list(scales.components)
    best = merit(components)
    for places, predictors in _removals(model, scales):
        fewer = [c.without(predictors) if k in places else c for k, c in enumerate(components)]
        if fewer != components and (found := merit(fewer)) > best:
            best, components = found, fewer
        for key in kept.keys() - {*scales.terms, *map(repr, components)}:
            del kept[key]
    return scales._replace(components=tuple(each for each in components if each.log_lambdas)), best


def weakest_first(model: Model, component: Component) -> list[int]:
    """A component's predictors, ordered by how far apart each puts two rows."""

    def reach(j: int) -> float:
        spread = 0.5 if model.levels[j] else model.rows.x[j].std()
        return float(np.exp(component.log_lambdas[j]) * spread)

    return sorted(component.log_lambdas, key=reach)


def _removals(model: Model, scales: Scales) -> Iterator[tuple[set[int], set[int]]]:
    """Components and what to take from them: whole components, whole predictors, and then slots."""
    components, everything = scales.components, set(scales.predictors)
    places = sorted(range(len(components)), key=lambda place: components[place].log_variance)
    yield from (({place}, everything) for place in places)
    yield from ((set(places), {j}) for j in scales.predictors)
    for place in places:
        yield from (({place}, {j}) for j in weakest_first(model, components[place]))
    yield from (({place}, everything) for place in places)
