"""How much f depends on each predictor, through components and dense terms alike.

A predictor's part of f is f less its average over that predictor. Importance is the root mean
square, over the training rows, of that part's mean given a draw. The interval is for the part's
size in the direction of that mean: a linear functional of f, and so Gaussian given the draw.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from agp_jax.model.low_rank import spread_rows
from agp_jax.posterior.draws.ensemble import Member
from agp_jax.posterior.draws.fit import Fit
from agp_jax.posterior.effects.coefficients import slopes
from agp_jax.posterior.effects.linear import LinearTerm
from agp_jax.posterior.effects.marginals import Marginals
from agp_jax.posterior.effects.nonlinear import NonlinearTerm
from agp_jax.posterior.mixture import Mixture, as_mixture

_MOST_ROWS = 256
_BLOCK_CELLS = 2**23
# The nonlinear term costs a matrix product for each predictor and draw, so a wide one gets fewer.
_WIDE, _DRAWS_IF_WIDE = 500, 40


def importance_table(fit: Fit, level: float) -> pd.DataFrame:
    """The most important first, indexed by the columns' positions."""
    parts, x = _Parts(fit), np.asarray(fit.model.rows.x)
    values = np.zeros((fit.model.n_predictors, 3))
    straight = np.setdiff1d(np.flatnonzero(parts.linear.basis.gain), parts.predictors)
    for block, slope in slopes(fit, straight):
        sd = x[block].std(axis=1, dtype=float)[:, None]
        values[block] = sd * _summed_up(slope._replace(centers=np.abs(slope.centers)), level)
    for block, mixture in parts.sizes():
        values[block] = _summed_up(mixture, level)
    table = pd.DataFrame(fit.response.scale * values, columns=["importance", "lower", "upper"])
    table.insert(0, "predictor", pd.array(list(fit.encoder.names), dtype=str))
    return table.sort_values("importance", ascending=False, kind="stable")


def _summed_up(sizes: Mixture, level: float) -> np.ndarray:
    """A predictor that few draws use has a mean beyond its quantiles, so they give way to it."""
    mean, (lower, upper) = sizes.mean(), sizes.interval(level).T
    rounding = 1e-9 * upper  # a quantile on the point mass at 0 is found only this nearly
    lower = np.where(lower > rounding, np.minimum(lower, mean), 0.0)
    return np.c_[mean, lower, np.maximum(upper, mean)]


class _Split(NamedTuple):
    """A term whose average over one predictor has the covariance `rest` times `mean`.

    Matrices are between the rows and some points, among which the rows are at `own`.
    """

    whole: np.ndarray
    rest: np.ndarray
    mean: np.ndarray  # the predictor's factor at the points, averaged over its values
    grand: float
    own: np.ndarray

    def averaged(self, loads: np.ndarray) -> np.ndarray:
        """That average at the rows, for weights (..., points)."""
        return (loads * self.mean) @ self.rest.T

    def along(self, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For the part's sum with weights: its covariance with the points, and its variance."""
        whole, rest = directions @ self.whole, directions @ self.rest
        among = whole + rest * (self.grand - 2 * self.mean)
        return whole - rest * self.mean, (among[..., self.own] * directions).sum(axis=-1)


class _Parts:
    """The predictors on which some draw depends other than linearly."""

    def __init__(self, fit: Fit) -> None:
        self.ensemble = ensemble = fit.ensemble
        self.marginals, self.linear = Marginals(fit.model), LinearTerm(fit)
        self.rows = spread_rows(fit.model.n_rows, _MOST_ROWS)
        self.nonlinear = NonlinearTerm(fit.model, self.rows) if ensemble.has_nonlinear else None

        def rootless(member: Member) -> Member:
            return member._replace(given=member.given._replace(root=None))

        wide = self.nonlinear and len(self.nonlinear.place_of) > _WIDE
        self.n_draws = _DRAWS_IF_WIDE if wide else ensemble.few
        self.members = ensemble.map(rootless, most=self.n_draws)[1]
        used = set().union(*(fit.pooled.supports[member.draw] for member in self.members))
        if self.nonlinear and any(member.nonlinear_variance for member in self.members):
            used |= set(self.nonlinear.place_of)
        self.predictors = np.array(sorted(used), int)

    def sizes(self) -> Iterator[tuple[np.ndarray, Mixture]]:
        points = len(self.nonlinear.points if self.nonlinear else self.rows)
        width = max(1, _BLOCK_CELLS // (points * len(self.members)))
        for start in range(0, len(self.predictors), width):
            block = self.predictors[start : start + width]
            yield block, self._sizes(block)

    def _sizes(self, block: np.ndarray) -> Mixture:
        ensemble, members = self.ensemble, self.members
        z, columns = self.linear.at(block, self.rows), self.linear.columns(block)
        parts = np.zeros((len(members), len(block), len(self.rows)))
        for member, own in zip(members, parts, strict=True):
            given = member.given
            if member.linear_variance:
                slope = member.linear_variance * columns[:, given.support] @ given.weights
                np.multiply(slope[:, None], z, out=own)
            for place, split, support in self._components(member, block):
                load = np.bincount(support, given.weights, len(split.mean))
                own[place] += split.whole @ load - split.averaged(load)
        dense = self._add_nonlinear(block, parts)
        index = {member.draw: place for place, member in enumerate(members)}

        def moments(member: Member) -> tuple[np.ndarray, np.ndarray]:
            directions = _directions(parts[index[member.draw]])
            reach = np.einsum("br,br->b", directions, z)
            cross = (member.linear_variance * reach)[:, None] * columns[:, member.given.support]
            prior = member.linear_variance * reach**2
            for place, split, support in self._components(member, block):
                against, variance = split.along(directions[place])
                cross[place] += against[support]
                prior[place] += variance
            if self.nonlinear and member.nonlinear_variance:
                against, variance = dense[member.draw]
                support = np.searchsorted(self.nonlinear.points, member.given.support)
                cross += member.nonlinear_variance * against[:, support]
                prior += member.nonlinear_variance * variance
            return ensemble.moments(member, cross, prior)

        return as_mixture(*ensemble.map(moments, root=True, most=self.n_draws), ensemble.dof)

    def _components(
        self, member: Member, block: np.ndarray
    ) -> Iterator[tuple[int, _Split, np.ndarray]]:
        """Each use of a predictor of the block, with the support's places among the points."""
        marginals, places = self.marginals, {j: place for place, j in enumerate(block.tolist())}
        points = np.union1d(member.given.support, self.rows)
        own, support = (np.searchsorted(points, each) for each in (self.rows, member.given.support))
        for component in member.components:
            if places.keys().isdisjoint(component.predictors):
                continue
            matrices = {f: marginals.between(f, self.rows, points) for f in component.factors}
            level = np.full((len(own), len(points)), component.rho**2)
            whole = math.prod(matrices.values(), start=level)
            for factor in component.factors:
                if factor.predictor in places:
                    rest = math.prod((m for f, m in matrices.items() if f != factor), start=level)
                    mean = marginals.mean(factor, marginals.column(factor.predictor, points))
                    split = _Split(whole, rest, mean, marginals.grand_mean(factor), own)
                    yield places[factor.predictor], split, support

    def _add_nonlinear(self, block: np.ndarray, parts: np.ndarray) -> dict[int, Any]:
        """Add the term to the parts, and give each draw's `along`. All draws share a matrix."""
        term = self.nonlinear
        found: dict[int, Any] = {}
        for rate in self.ensemble.rates:
            chosen = [
                i for i, m in enumerate(self.members) if m.nonlinear_variance and m.rate == rate
            ]
            if term is None or not chosen:
                continue
            loads = np.array([term.load(self.members[i]) for i in chosen])
            whole, (means, grands) = term.without(rate, ()), term.means(rate)
            fitted = loads @ whole.T
            cross = np.zeros((len(chosen), len(block), len(term.points)))
            prior = np.zeros(cross.shape[:2])
            for column, j in enumerate(block.tolist()):
                if (place := term.place_of.get(j)) is not None:
                    rest = term.without(rate, [place])
                    split = _Split(whole, rest, means[place], grands[place], term.own)
                    total = parts[chosen, column] + fitted - split.averaged(loads)
                    parts[chosen, column] = total
                    cross[:, column], prior[:, column] = split.along(_directions(total))
            found |= {self.members[i].draw: (cross[k], prior[k]) for k, i in enumerate(chosen)}
        return found


def _directions(parts: np.ndarray) -> np.ndarray:
    """Weights whose sum with a part (m, rows) is its root mean square."""
    norms = np.sqrt(parts.shape[1] * np.einsum("mr,mr->m", parts, parts))
    return parts / np.where(norms > 0, norms, 1.0)[:, None]
