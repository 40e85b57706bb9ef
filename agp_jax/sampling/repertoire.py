"""The components on which chains differ, gathered for `steps.recall` to offer to all of them."""

from collections import defaultdict
from typing import Any

import numpy as np

from agp_jax.model.state import Repertoire, State
from agp_jax.sampling.run import Run, take

_SIZE = 96
# Shares of one chain's draws. Components of one predictor come and go by themselves.
_LEAST_SHARE, _LEAST_SHARE_ALONE, _SETTLED_SHARE = 0.04, 0.3, 0.9
_CARRIED_OVER = _SIZE // 4


def with_blank_repertoire(states: State) -> State:
    """Stacked states with a repertoire that offers nothing, so that one program serves both."""
    n_chains, _, width = states.structure.mask.shape
    return _with_repertoire(states, _blank(width), n_chains)


def with_repertoire(run: Run) -> State:
    """The run's states, each with a repertoire from the draws of all chains and the last one."""
    structure, earlier = run.draws.structure, run.states.tuning.repertoire
    places = _disputed(run)
    if not places:
        return run.states
    # The root evens out the sets, so that a mode of one chain is offered about as often as any.
    weights = np.sqrt([len(each) for each in places])
    ends = np.cumsum(weights) / weights.sum()
    rng = np.random.default_rng([run.seed, run.iteration])
    chosen = [places[i] for i in np.searchsorted(ends, (np.arange(_SIZE) + 0.5) / _SIZE)]
    index = tuple(rng.permutation([each[rng.integers(len(each))] for each in chosen]).T)
    order = np.argsort(~structure.mask[index], axis=1, kind="stable")
    slots = (
        np.where(structure.mask[index], structure.predictors[index], -1),
        structure.lambda_index[index][:, None] + structure.offsets[index],
    )
    parts: list[Any] = [np.take_along_axis(part, order, axis=1) for part in slots]
    parts += [structure.rho_index[index], run.draws.extras.roughness[index]]
    if earlier is not None:
        for part, old in zip(parts, take(earlier, 0), strict=True):
            part[:_CARRIED_OVER] = old[-_CARRIED_OVER:]
    return _with_repertoire(run.states, parts, run.n_chains)


def _disputed(run: Run) -> list[list[tuple[int, int, int]]]:
    """The places among the draws of each set that matters to some chain, but not always to all."""
    structure = run.draws.structure
    found: dict[frozenset[int], list[tuple[int, int, int]]] = defaultdict(list)
    for chain, draw, component in np.argwhere(structure.mask.any(axis=-1)).tolist():
        place = chain, draw, component
        found[frozenset(structure.predictors[place][structure.mask[place]].tolist())].append(place)

    def is_disputed(members: frozenset[int]) -> bool:
        chains = [place[0] for place in found[members]]
        shares = np.bincount(chains, minlength=run.n_chains) / run.n_kept
        least = _LEAST_SHARE if len(members) > 1 else _LEAST_SHARE_ALONE
        return bool(shares.max() >= least and shares.min() < _SETTLED_SHARE)

    return [places for members, places in found.items() if is_disputed(members)]


def _blank(width: int) -> list[np.ndarray]:
    return [np.full((_SIZE, width), -1), np.zeros((_SIZE, width)), np.zeros(_SIZE), np.zeros(_SIZE)]


def _with_repertoire(states: State, parts: list[np.ndarray], n_chains: int) -> State:
    stacked = Repertoire._make(np.stack([part.astype(np.int64)] * n_chains) for part in parts)
    return states._replace(tuning=states.tuning._replace(repertoire=stacked))
