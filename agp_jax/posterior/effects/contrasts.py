"""The change in the mean response when some predictors move together, and the rest stay.

Each term's covariance is a product of a part in the moved predictors and a part in the rest, so a
weighted sum of f over the training rows has a closed form for any number of settings.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from agp_jax.model.covariance import COVARIATE_VARIANCE
from agp_jax.model.linear_term import predictor_blocks
from agp_jax.model.low_rank import spread_rows
from agp_jax.posterior.draws.ensemble import Member
from agp_jax.posterior.draws.fit import Fit
from agp_jax.posterior.effects import settings
from agp_jax.posterior.effects.linear import LinearTerm
from agp_jax.posterior.effects.marginals import Marginals
from agp_jax.posterior.effects.nonlinear import NonlinearTerm
from agp_jax.posterior.effects.variance import intercept_part
from agp_jax.posterior.mixture import as_mixture
from agp_jax.posterior.prediction.units import is_curved, mean_response

_MOST_ROWS = 512
_STEP = 1e-4


def contrast(fit: Fit, a: Mapping[Any, Any], b: Mapping[Any, Any], level: float) -> pd.Series:
    return _changes(fit, settings.from_values(fit, a, b), level).iloc[0].rename(None)


def overall_effect(
    fit: Fit, columns: Any, quantiles: Sequence[float], level: float
) -> pd.DataFrame:
    table = _changes(fit, settings.from_quantiles(fit, columns, [0.5, *quantiles]), level)
    return table.set_axis(pd.Index(quantiles, float, name="quantile"))


def _changes(fit: Fit, moved: settings.Settings, level: float) -> pd.DataFrame:
    """From the first setting to each of the others."""
    ensemble = fit.ensemble
    moments = _Moves(fit, moved).moments
    mixture = as_mixture(*ensemble.map(moments, root=True, most=ensemble.few), ensemble.dof)
    values = np.c_[mixture.mean(), mixture.interval(level)]
    return pd.DataFrame(values, columns=["effect", "lower", "upper"])


class _Pair(NamedTuple):
    """Covariances of some rows or settings."""

    against: Any  # with the support, or with points that hold it
    among: Any


class _Term(NamedTuple):
    scale: float
    rest: _Pair  # of the rows
    moved: _Pair  # of the settings


def _product(pairs: Sequence[_Pair], start: _Pair) -> _Pair:
    return _Pair._make(math.prod(each) for each in zip(start, *pairs, strict=True))


class _Moves:
    def __init__(self, fit: Fit, moved: settings.Settings) -> None:
        self.fit, self.moved, self.marginals = fit, moved, Marginals(fit.model)
        self.rows = spread_rows(fit.model.n_rows, _MOST_ROWS)
        self.size = len(next(iter(moved.values())))
        self.points = np.union1d(np.asarray(fit.model.anchors), self.rows)
        self.all_rows, self.all_settings = (
            _Pair(np.ones((m, len(self.points))), np.ones((m, m)))
            for m in (len(self.rows), self.size)
        )
        # Without a transform, whatever does not move cancels.
        self.curved = is_curved(fit)
        self.fixed = [self._fixed()] if self.curved else []
        self.linear = list(self._linear()) if fit.ensemble.has_linear else []
        self.nonlinear = {}
        if fit.ensemble.has_nonlinear:
            term = NonlinearTerm(fit.model, self.rows)
            self.nonlinear = {r: list(self._nonlinear(term, r)) for r in fit.ensemble.rates}

    def moments(self, member: Member) -> tuple[np.ndarray, np.ndarray]:
        """In the user's units. Under a transform the scales are those of the tangent."""
        fit, given = self.fit, member.given
        support, terms = np.searchsorted(self.points, given.support), list(self._terms(member))
        slopes = np.full((self.size, len(self.rows)), fit.response.scale)
        if self.curved:
            load = np.bincount(support, given.weights, len(self.points))
            f = sum(t.scale * (t.moved.against * load) @ t.rest.against.T for t in terms)
            f = f + intercept_part(fit.ensemble.model, member)[self.rows]
            sigma = np.sqrt(fit.ensemble.noise_variance(given.quadratic))
            low, high = (mean_response(fit, f + step, sigma) for step in (-_STEP, _STEP))
            slopes, means = (high - low) / (2 * _STEP), (high + low).mean(axis=1) / 2
        weights = slopes / len(self.rows)
        cross, among = np.zeros((self.size, len(self.points))), np.zeros((self.size, self.size))
        for scale, rest, moved in terms:
            cross += scale * (weights @ rest.against) * moved.against
            among += scale * (weights @ rest.among @ weights.T) * moved.among
        prior = among.diagonal()[1:] - 2 * among[0, 1:] + among[0, 0]
        centers, scales = fit.ensemble.moments(member, (cross[1:] - cross[0])[:, support], prior)
        return means[1:] - means[0] if self.curved else centers, scales

    def _terms(self, member: Member) -> Iterator[_Term]:
        marginals, own = self.marginals, np.searchsorted(self.points, self.rows)
        for component in member.components:
            if not self.curved and self.moved.keys().isdisjoint(component.predictors):
                continue
            rest, moved = [], []
            for factor in component.factors:
                if (values := self.moved.get(factor.predictor)) is None:
                    matrix = marginals.between(factor, self.rows, self.points)
                    rest.append(_Pair(matrix, matrix[:, own]))
                else:
                    sides = marginals.column(factor.predictor, self.points), values
                    moved.append(_Pair._make(marginals.factor(factor, values, at) for at in sides))
            yield _Term(
                component.rho**2, _product(rest, self.all_rows), _product(moved, self.all_settings)
            )
        yield from self.fixed
        if member.linear_variance:
            yield from (term._replace(scale=member.linear_variance) for term in self.linear)
        if member.nonlinear_variance:
            for term in self.nonlinear[member.rate]:
                yield term._replace(scale=term.scale * member.nonlinear_variance)

    def _fixed(self) -> _Term:
        model = self.fit.ensemble.model
        features, level = np.asarray(model.rows.covariates), float(model.prior.intercept_variance)
        rest = _Pair._make(
            level + COVARIATE_VARIANCE * features[:, self.rows].T @ features[:, at]
            for at in (self.points, self.rows)
        )
        return _Term(1.0, rest, self.all_settings)

    def _linear(self) -> Iterator[_Term]:
        linear, own = LinearTerm(self.fit), list(self.moved)
        z = linear.standardised(own, np.array(list(self.moved.values())))
        columns = linear.columns(own)[:, self.points]
        yield _Term(1.0, self.all_rows, _Pair(z.T @ columns, z.T @ z))
        if self.curved:
            z, features = linear.at(own, self.rows), linear.features
            against = features[:, self.rows].T @ features[:, self.points] - z.T @ columns
            among = -z.T @ z
            for block in predictor_blocks(self.fit.model.n_predictors, self.fit.model.n_rows):
                z = linear.at(block, self.rows)
                among += z.T @ z
            yield _Term(1.0, _Pair(against, among), self.all_settings)

    def _nonlinear(self, term: NonlinearTerm, rate: int) -> Iterator[_Term]:
        places = {term.place_of[j]: at for j, at in self.moved.items() if j in term.place_of}
        means, grands = term.means(rate)
        factors, levels = [], []
        for place, values in places.items():
            u = term.coordinates(place, values)
            factors.append(_Pair(term.factor(rate, place, u), term.factor(rate, place, u, u)))
            own = factors[-1].against @ term.weights
            levels.append(
                _Pair._make(np.outer(own, m) / grands[place] for m in (means[place], own))
            )

        def of_rows(matrix: np.ndarray) -> _Pair:
            return _Pair(matrix, matrix[:, term.own])

        whole = _product(factors, self.all_settings)
        if term.has_main_effects:
            yield _Term(1.0, of_rows(term.without(rate, places)), whole)
            return
        # Take out what is level in all predictors but at most one, be that moved or not.
        level = _product(levels, self.all_settings)
        lowest = _Pair._make(
            level[side]
            * (1 + sum(f[side] / e[side] - 1 for f, e in zip(factors, levels, strict=True)))
            for side in (0, 1)
        )
        signs, rests = (1, -1, -1), term.orders(rate, places)
        for sign, rest, moved in zip(signs, rests, (whole, lowest, level), strict=True):
            yield _Term(sign / term.norm(rate), of_rows(rest), moved)
