"""The explanations on which chains differ, gathered for `steps.fitted_jumps` to trade."""

from collections import Counter
from typing import Any

import jax
import numpy as np

from agp_jax.model.arrays import Position
from agp_jax.model.state import DENSE_FIELDS, EXCHANGED, Exchanges, Repertoire, State, field
from agp_jax.sampling.run import Run, stack, take

_SIZE = 64  # exchanges in a list, which has one size so that nothing is compiled again
# A set that one chain holds in this share of its draws is part of its explanation. Sets of one
# predictor come and go by themselves, and must be held for longer.
_LEAST_SHARE, _LEAST_SHARE_ALONE = 0.1, 0.4

Held = dict[tuple[int, ...], int]
"""One draw's sets of predictors, each with its component's place."""


def with_exchanges(run: Run) -> State:
    """The run's states, each with differences between random pairs of draws of two chains."""
    held = [_lasting_sets(run, chain) for chain in range(run.n_chains)]
    rng, found, seen = np.random.default_rng([run.seed, run.iteration]), [], Counter[Any]()
    for _ in range(400 * (run.n_chains > 1)):  # a few tries for each place in the list
        places = [(chain, rng.integers(run.n_kept)) for chain in rng.choice(run.n_chains, 2, False)]
        first, second = (held[chain][draw] for chain, draw in places)
        own = [sorted(first.keys() - second), sorted(second.keys() - first)]
        dense: Any = np.array(
            [[field(run.draws, name)[at] for name in DENSE_FIELDS] for at in places]
        )
        dense[:, (dense[0] > 0) == (dense[1] > 0)] = -1
        sizes = [
            len(sets) + np.count_nonzero(row > 0) for sets, row in zip(own, dense, strict=True)
        ]
        # Births and deaths already pass between an explanation and a part of it.
        if min(sizes) and max(map(len, own)) <= EXCHANGED:
            sides = zip(places, (first, second), own, strict=True)
            parts = [_parts(run, at, [sets[each] for each in lacked]) for at, sets, lacked in sides]
            seen[key := frozenset(map(tuple, own))] += 1
            found.append((seen[key], key, Exchanges(stack(parts), dense)))
    if not found:
        return run.states
    # A difference gets places by the root of its count, so that a rare one has a place too.
    found.sort(key=lambda each: each[0] ** 2 / seen[each[1]])
    return listing(run.states, [exchange for *_, exchange in found[:_SIZE]])


def _lasting_sets(run: Run, chain: int) -> list[Held]:
    structure = take(run.draws.structure, chain)
    draws = [
        {tuple(sorted(predictors[place, mask[place]].tolist())): place for place in filled}
        for predictors, mask in zip(structure.predictors, structure.mask, strict=True)
        for filled in [np.flatnonzero(mask.any(axis=1)).tolist()]
    ]
    counts = Counter(members for draw in draws for members in draw)

    def lasts(members: tuple[int, ...]) -> bool:
        least = _LEAST_SHARE if len(members) > 1 else _LEAST_SHARE_ALONE
        return counts[members] >= least * run.n_kept

    return [{members: draw[members] for members in draw if lasts(members)} for draw in draws]


def _parts(run: Run, at: tuple[Position, Position], places: list[int]) -> Repertoire:
    """Some components of one draw, and then empty ones."""
    structure, parts = take(run.draws.structure, at), _no_parts(run.states)
    for row, place in enumerate(places):
        slots = np.flatnonzero(structure.mask[place])
        slots = slots[np.argsort(structure.predictors[place, slots])]
        parts.predictors[row, : len(slots)] = structure.predictors[place, slots]
        parts.levels[row, : len(slots)] = (
            structure.lambda_index[place] + structure.offsets[place, slots]
        )
        parts.rho_index[row] = structure.rho_index[place]
        parts.roughness[row] = run.draws.extras.roughness[at][place]
    return parts


def _no_parts(states: State) -> Repertoire:
    slots, parts = (EXCHANGED, states.structure.mask.shape[-1]), EXCHANGED
    zeros = (np.zeros(shape, int) for shape in (slots, parts, parts))
    return Repertoire._make([np.full(slots, -1), *zeros])


def listing(states: State, listed: list[Exchanges]) -> State:
    """Every chain's state with these exchanges, in a list of fixed size."""
    blank = Exchanges._make([stack([_no_parts(states)] * 2), np.full((2, len(DENSE_FIELDS)), -1)])
    whole = stack([stack([*listed, *[blank] * (_SIZE - len(listed))])] * len(states.tau))
    whole = jax.tree.map(lambda leaf: leaf.astype(np.int64), whole)
    return states._replace(tuning=states.tuning._replace(exchanges=whole))
