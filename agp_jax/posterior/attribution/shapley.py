"""Shapley values of one kernel's part of the posterior mean, against some background rows.

A coalition's worth is the mean prediction over the background rows, with the coalition's
predictors moved to the explained row's values. Every route adds up to the whole change exactly.
"""

import dataclasses
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import cast

import numpy as np

from agp_jax.model.averaging import Kernel, Points, Product
from agp_jax.model.rows import Rows

MOST_ENUMERATED = 10  # The exact values of ten players take 1,024 coalitions.
_FEWEST_WIDE = 33  # With so many factors each is near 1, as `_along_logs` needs.
_TINY = 1e-37  # It is near the least normal float32, in which the logs are taken.


@dataclasses.dataclass(frozen=True, eq=False)
class Game:
    """The function is the kernel's covariance with the anchors · `load`."""

    kernel: Kernel
    load: np.ndarray
    anchors: Points
    background: Rows
    rows: Rows  # those to explain
    columns: Mapping[int, np.ndarray]  # theirs, as the same objects for every kernel

    @cached_property
    def players(self) -> list[int]:
        return sorted(self.kernel.predictors)

    def worth(self, coalition: Sequence[int]) -> np.ndarray:
        """(m,) the coalition's worth at each explained row."""
        size, values = self.background.size, {j: self.columns[j] for j in sorted(coalition)}
        points = Points(self.background, values, weights=np.full((1, size), 1 / size))
        return np.broadcast_to(self.covariance(points) @ self.load, self.rows.size)

    def covariance(self, points: Points) -> np.ndarray:
        matrix = np.atleast_2d(self.kernel.between(points, self.anchors))
        return np.broadcast_to(matrix, (len(matrix), len(self.load)))


def shapley_values(games: Iterable[Game]) -> Iterator[tuple[list[int], np.ndarray]]:
    """Players and their (players, m) values, for each game or for several together."""
    wide = []
    for game in games:
        if isinstance(game.kernel, Product) and len(game.players) >= _FEWEST_WIDE:
            wide.append(game)
        elif game.players:
            yield game.players, _one_game(game)
    while wide:
        powers = {game: power for game in wide if (power := _power(game, wide[0])) is not None}
        yield wide[0].players, _along_logs(powers)
        wide = [game for game in wide if game not in powers]


def _one_game(game: Game) -> np.ndarray:
    """Exact for a linear kernel, and for any with few players."""
    kernel, players = game.kernel, game.players
    support = cast(Rows, game.anchors.rows)
    if (linear := kernel.slopes(np.array(players), support)) is not None:
        centres = game.background.columns(players).mean(axis=1, keepdims=True, dtype=float)
        return (linear[0] * (linear[1] @ game.load))[:, None] * (game.rows.x[players] - centres)
    if len(players) <= MOST_ENUMERATED:
        worths = _product_worths(game) if isinstance(kernel, Product) else _worths(game)
        return _shapley_weights(len(players)) @ np.array(list(worths))
    return _from_orders(game)


def _coalitions(size: int) -> np.ndarray:
    """(2^size, size) who is in each. The first player changes slowest."""
    return (np.arange(2**size)[:, None] >> np.arange(size)[::-1] & 1).astype(bool)


def _shapley_weights(size: int) -> np.ndarray:
    """(players, coalitions) the weight of each coalition's worth in each player's value."""
    inside = _coalitions(size).T
    by_others = np.array([1 / (size * math.comb(size - 1, count)) for count in range(size)])
    return np.where(inside, 1, -1) * by_others[inside.sum(axis=0) - inside]


def _worths(game: Game) -> Iterator[np.ndarray]:
    players = np.array(game.players)
    return (game.worth(players[inside].tolist()) for inside in _coalitions(len(players)))


def _factors(game: Game) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each player's factor, from the explained rows and from the background to the anchors."""
    kernel = cast(Product, game.kernel)
    for j in game.players:
        sides = Points(values={j: game.columns[j]}), Points(game.background)
        own, usual = (kernel.factors[j].between(side, game.anchors) for side in sides)
        yield own, usual


def _product_worths(game: Game) -> Iterator[np.ndarray]:
    """As `_worths`, with the partial products shared among coalitions."""

    def worths(
        factors: list[tuple[np.ndarray, ...]], inside: np.ndarray, outside: np.ndarray
    ) -> Iterator[np.ndarray]:
        if not factors:
            yield np.broadcast_to(inside @ outside.mean(axis=0), game.rows.size)
            return
        (own, usual), *rest = factors
        yield from worths(rest, inside, outside * usual)
        yield from worths(rest, inside * own, outside)

    return worths(list(_factors(game)), np.ones((1, len(game.load))), game.load[None])


def _power(game: Game, first: Game) -> float | None:
    """The power of `first`'s kernel that equals this game's, if any. Such games share logs."""
    if game is first:
        return 1.0
    own, base = (np.log(each.covariance(Points(each.background)) + _TINY) for each in (game, first))
    power = float(own.sum() / base.sum())
    return power if game.players == first.players and np.allclose(own, power * base) else None


def _along_logs(powers: dict[Game, float]) -> np.ndarray:
    """For a product of many factors, each near 1. Approximate: the error is of third order in them.

    A Shapley value is ∫ (u_j - w_j) Π (t u_i + (1 - t) w_i) dt over the other players i. With
    u_i^t w_i^(1 - t) in place of each blend, the explained rows and the background come apart.
    """
    nodes, weights = np.polynomial.legendre.leggauss(3)
    first, times, risings, fallings, change = next(iter(powers)), (1 + nodes) / 2, [], [], 0.0
    for game, power in powers.items():
        here, there = (game.covariance(Points(rows)) for rows in (game.rows, game.background))
        change += (here - there.mean(axis=0)) @ game.load
        for time, weight in zip(times, weights / 2, strict=True):
            risings.append(weight * power * game.load * here**time)
            fallings.append(there ** (1 - time) / len(there))
    along = np.einsum("tma,ta->ma", risings, np.sum(fallings, axis=1))
    # Laid out so that each player costs two matrix products.
    by_anchor = np.array(np.transpose(fallings, (2, 0, 1)), np.float32, order="C")
    by_row = np.transpose(risings, (1, 2, 0)).reshape(first.rows.size, -1).astype(np.float32)
    values = np.empty((len(first.players), first.rows.size))
    for place, sides in enumerate(_factors(first)):
        own, usual = (np.log(side.astype(np.float32) + _TINY) for side in sides)
        values[place] = np.einsum("ma,ma->m", own, along)
        values[place] -= by_row @ (by_anchor @ usual.T.copy()[..., None]).ravel()
    sizes = np.abs(values) + _TINY
    # What the quadrature and the rounding missed is shared out.
    return values + (change - values.sum(axis=0)) * (sizes / sizes.sum(axis=0))


def _from_orders(game: Game) -> np.ndarray:
    """Approximate, but exact for interactions of pairs.

    Players join in random orders and their reverses, a block at a time. Each gets the mean of what
    it adds to nobody and to everybody, and a like share of what more its block adds.
    """
    players, rng = np.array(game.players), np.random.default_rng(0)
    nobody, everybody = game.worth([]), game.worth(game.players)
    first = np.array([game.worth([j]) - nobody for j in game.players])
    last = [game.covariance(Points(game.rows, centred=[j])) @ game.load for j in game.players]
    pairwise, n_blocks = (first + np.array(last)) / 2, min(len(players), 12)
    sizes, more = np.abs(pairwise) + _TINY, np.zeros(pairwise.shape)
    # An order and its reverse cost about players × blocks factors, and a kernel is given 1,200.
    n_orders = max(1, 1200 // (len(players) * n_blocks))
    for _ in range(n_orders):
        order = np.array_split(rng.permutation(len(players)), n_blocks)
        for blocks in (order, order[::-1]):
            joined = (players[np.concatenate(blocks[:count])] for count in range(1, n_blocks))
            worths = [nobody, *(game.worth(each.tolist()) for each in joined), everybody]
            for block, added in zip(blocks, np.diff(worths, axis=0), strict=True):
                shares = sizes[block] / sizes[block].sum(axis=0)
                more[block] += shares * (added - pairwise[block].sum(axis=0))
    return pairwise + more / (2 * n_orders)
