"""Shares of the response's variance: of components, of pairs, and of the other terms.

Each is the variance, over the training rows, of a part of f's mean given one draw. It is averaged
over draws, with 0 for a draw that lacks the part. Rows that a draw takes as wild are left out.
"""

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np

from agp_jax.model.averaging import Kernel, Points
from agp_jax.posterior.draws.ensemble import Ensemble, Member
from agp_jax.posterior.draws.fit import Fit
from agp_jax.posterior.draws.pooled import Members
from agp_jax.posterior.effects.values import AVERAGED_ROWS
from agp_jax.tables.kinds import Keywords


class Shares(NamedTuple):
    components: dict[Members, float]
    non_additive: dict[Members, float]  # of a component: what its main effects leave
    pairs: dict[Members, float]
    main_effects: dict[int, float]  # of the components alone
    allotted: dict[Members | str, float]  # each part's covariance with the response; these add up
    terms: dict[str, float]  # all but the components, by label
    dense: float  # of the dense terms together
    dense_gain: float  # the fall in leave-one-out error due to those, less 2 standard errors
    noise: float
    cumulative: list[float]  # allotted to the 1, 2, ... largest components together


class Decomposition(NamedTuple):
    """The mean shares, and those of each draw."""

    mean: Shares
    weights: np.ndarray
    draws: list[Shares]


def decompose(fit: Fit) -> Decomposition:
    ensemble, rows = fit.ensemble, fit.host.spread(AVERAGED_ROWS)
    _, members, shared = ensemble.shared(ensemble.few)
    sums: dict[int, Any] = {member.draw: defaultdict(dict) for member in members}
    split = _Split(fit)
    for kernel, owners, _, loads in shared:
        for kind, key, values in split(kernel, loads):
            for owner, part in zip(owners.tolist(), values, strict=True):
                own = sums[members[owner].draw][kind]
                own[key] = own.get(key, 0.0) + part
    weights, draws = ensemble.map(
        lambda member: _shares(ensemble, rows.index, member, sums[member.draw]), most=ensemble.few
    )

    def average(values: tuple[Any, ...]) -> Any:
        if not isinstance(values[0], dict):
            return float(weights @ values)
        total: dict[Hashable, float] = defaultdict(float)
        for weight, shares in zip(weights, values, strict=True):
            for key, share in shares.items():
                total[key] += weight * share
        return dict(total)

    *fields, _ = zip(*draws, strict=True)
    mean = Shares._make([*map(average, fields), (weights @ cumulative_table(draws)).tolist()])
    return Decomposition(mean, weights, draws)


def cumulative_table(draws: list[Shares]) -> np.ndarray:
    """(draw, count) the share of the largest components, from none to as many as any draw has."""
    table = np.zeros((len(draws), 1 + max(len(draw.cumulative) for draw in draws)))
    for row, draw in zip(table, draws, strict=True):
        for count, share in enumerate(draw.cumulative, start=1):
            row[count:] = share
    return table


class _Split:
    """A kernel's means (draws, rows), each with the field of `Shares` and the key it adds to.

    A pair's interaction is what is left after centring in both of its predictors. That takes in
    every higher order, so it vanishes only if the kernel is additive in the two.
    """

    def __init__(self, fit: Fit) -> None:
        self.ensemble, self.rows = fit.ensemble, fit.host.spread(AVERAGED_ROWS)
        # A dense kernel has every pair, so it is measured only at the likeliest ones.
        table = fit.pooled.pairs.head(100)
        self.likely = table["event"][table["probability"] >= 0.05].tolist()
        self.column = functools.cache(lambda j: self.rows.columns(j).astype(float))

    def __call__(
        self, kernel: Kernel, loads: np.ndarray
    ) -> Iterator[tuple[str, Hashable, np.ndarray]]:
        def mean(points: Points) -> np.ndarray:
            matrix = kernel.between(points, self.ensemble.anchors)
            return loads @ matrix.T if matrix.any() else np.zeros((len(loads), self.rows.size))

        pairs = [pair for pair in self.likely if all(j in kernel.predictors for j in pair)]
        if kernel.selects and (members := tuple(sorted(kernel.predictors))):
            pairs, rest = list(itertools.combinations(members, 2)), mean(Points(self.rows))
            yield "components", members, rest
            for j in members:
                main = mean(Points(values={j: self.column(j)}, centred=[j]))
                yield "main_effects", j, main
                rest = rest - main
            if pairs:
                yield "non_additive", members, rest
        elif not kernel.selects and (label := self.ensemble.term_of[kernel].label):
            yield "terms", label, mean(Points(self.rows))
        for pair in pairs:
            yield "pairs", pair, mean(Points(self.rows, centred=pair))


def _shares(ensemble: Ensemble, rows: np.ndarray, member: Member, sums: Any) -> Shares:
    model = ensemble.model
    is_inlier = model.noise.classes(member.point)[rows] == 0
    response = ensemble.latent(member)[rows][is_inlier]
    total = float(response.var()) or math.inf

    def share(values: np.ndarray) -> float:
        return float(values[is_inlier].var()) / total

    others = {term.label: np.zeros(len(rows)) for term in model.terms[1:] if term.label}
    others |= sums["terms"]
    others |= {t.label: ensemble.group_effects(member, t)[rows] for t in model.terms if t.blocks}
    kinds = {kind: sums[kind] for kind in ("components", "non_additive", "pairs", "main_effects")}
    shares: Keywords = {
        kind: {key: share(values) for key, values in parts.items()}
        for kind, parts in (kinds | {"terms": others}).items()
    }
    deviations = (response - response.mean()) / (total * len(response))
    whole = sums["components"]
    allotted = {key: float(part[is_inlier] @ deviations) for key, part in (whole | others).items()}
    noise = ensemble.noise_variance(member.given.quadratic) * model.noise.ordinary.mean()
    return Shares(
        **shares,
        allotted=allotted,
        dense=sum(shares["terms"].get(term.label, 0.0) for term in model.terms if term.is_dense),
        dense_gain=_dense_gain(ensemble, member) / total,
        noise=float(noise) / total,
        cumulative=_running([allotted[key] for key in whole]),
    )


def _running(shares: list[float]) -> list[float]:
    """Cumulative shares, largest first. They stop at the total, since a share may be negative."""
    return np.cumsum(sorted(shares, reverse=True)).clip(0, np.clip(sum(shares), 0, 1)).tolist()


def _dense_gain(ensemble: Ensemble, member: Member) -> float:
    """How far the dense terms lower the leave-one-out error, less two standard errors.

    With p ≫ n they can fit noise in the training rows, but predict it only by chance.
    """
    if not any(ensemble.term_of[kernel].is_dense for kernel in member.parts):
        return 0.0
    if (reduced := ensemble.without_dense_terms(member)) is None:
        return 1.0
    without, within = ((given.solved / given.precision) ** 2 for given in (reduced, member.given))
    gains = (without - within)[ensemble.model.noise.classes(member.point) == 0]
    return float(np.nan_to_num(gains.mean() - 2 * gains.std() / math.sqrt(len(gains))))
