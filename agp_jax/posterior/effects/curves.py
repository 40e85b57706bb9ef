"""Main effects and pair surfaces: f averaged over the other predictors, with credible bands."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from agp_jax.model.low_rank import spread_rows
from agp_jax.posterior.draws.ensemble import Member
from agp_jax.posterior.draws.fit import Fit
from agp_jax.posterior.draws.pooled import Component
from agp_jax.posterior.effects.linear import LinearTerm
from agp_jax.posterior.effects.marginals import Marginals
from agp_jax.posterior.effects.nonlinear import NonlinearTerm
from agp_jax.posterior.mixture import Mixture, as_mixture
from agp_jax.posterior.prediction.units import fitted_values, is_curved, mean_response

_MOST_POINTS = 10_000
_REFERENCE_ROWS = 256


def effect_table(
    fit: Fit, predictors: Sequence[int], size: int, level: float, interaction_only: bool
) -> pd.DataFrame:
    """The effect of one or two predictors on a grid, whose values are the table's index."""
    shown, encoded = zip(*(_axis(fit, j, size) for j in predictors), strict=True)
    count = math.prod(map(len, encoded))
    if count > _MOST_POINTS:
        raise ValueError(
            f"An effect takes at most {_MOST_POINTS:,} points, but this grid has {count:,}. "
            "Lower size, or merge rare categories."
        )
    points = (each.ravel() for each in np.meshgrid(*encoded, indexing="ij"))
    mixture = _Points(fit, dict(zip(predictors, points, strict=True)), interaction_only).mixture()
    if is_curved(fit) and not interaction_only:
        effect, lower, upper = _in_units(fit, predictors, mixture, level)
    else:
        effect, lower, upper = fit.response.scale * np.c_[mixture.mean(), mixture.interval(level)].T
    index = pd.MultiIndex.from_product(shown, names=fit.names(predictors))
    return pd.DataFrame(
        {"effect": effect, "lower": lower, "upper": upper},
        index=index if len(predictors) > 1 else index.get_level_values(0),
    )


def _axis(fit: Fit, predictor: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Categories come in the order of their codes, which means nothing to a reader."""
    shown, encoded = fit.encoder.grid(predictor, size)
    if shown.dtype != object or predictor in fit.encoder.ordered:
        return shown, encoded
    order = np.lexsort((shown.astype(str), pd.to_numeric(shown, errors="coerce")))
    return shown[order], encoded[order]


def _in_units(fit: Fit, predictors: Sequence[int], effect: Mixture, level: float) -> np.ndarray:
    """The change in the mean response, if the effect took the place of each row's own."""
    rows, x = spread_rows(fit.model.n_rows, _REFERENCE_ROWS), np.asarray(fit.model.rows.x)
    own = _Points(fit, {j: x[j, rows].astype(float) for j in predictors}, False).mixture().mean()
    fitted, sigma = fitted_values(fit)
    rest = fitted[rows] - own

    def averaged(shifts: np.ndarray, doubt: Any = 0.0) -> np.ndarray:
        return mean_response(fit, rest[:, None] + shifts, np.hypot(sigma, doubt)).mean(axis=0)

    found = [averaged(effect.mean(), effect.sd()), *map(averaged, effect.interval(level).T)]
    return np.array(found) - averaged(own).mean()


class _Held(NamedTuple):
    """The factor of a predictor that is held at some points, and its averages."""

    factor: Any  # (points, rows)
    mean: Any  # (rows,) over the points' side
    own: Any  # (points,) over the rows' side
    grand: Any


class _Points:
    """The effect at each point is a linear functional of f, and so Gaussian given a draw."""

    def __init__(self, fit: Fit, points: dict[int, np.ndarray], interaction_only: bool) -> None:
        self.ensemble, self.marginals = fit.ensemble, Marginals(fit.model)
        self.interaction_only, self.size = interaction_only, len(next(iter(points.values())))
        self.axes = {j: np.unique(values, return_inverse=True) for j, values in points.items()}
        self.linear = None
        if fit.ensemble.has_linear and not interaction_only:
            linear, own = LinearTerm(fit), list(points)
            z = linear.standardised(own, np.array(list(points.values())))
            self.linear = z.T, linear.columns(own)
        self.nonlinear: dict[int, Any] = {}
        if fit.ensemble.has_nonlinear:
            term = NonlinearTerm(fit.model)
            self.nonlinear = {rate: self._nonlinear(term, rate) for rate in fit.ensemble.rates}
        self.anchors = np.asarray(fit.model.anchors)

    def mixture(self) -> Mixture:
        ensemble = self.ensemble
        return as_mixture(*ensemble.map(self._moments, root=True, most=ensemble.few), ensemble.dof)

    def _moments(self, member: Member) -> tuple[np.ndarray, np.ndarray]:
        given = member.given
        needed = all if self.interaction_only else any
        terms = [
            self._component(component, given.support)
            for component in member.components
            if needed(j in component.predictors for j in self.axes)
        ]
        if self.linear is not None and member.linear_variance > 0:
            z, columns = self.linear
            scaled = member.linear_variance * z
            terms.append((scaled @ columns[:, given.support], (scaled * z).sum(axis=1)))
        if member.nonlinear_variance > 0 and (term := self.nonlinear[member.rate]):
            cross = term[0][:, np.searchsorted(self.anchors, given.support)]
            terms.append((member.nonlinear_variance * cross, member.nonlinear_variance * term[1]))
        if not terms:
            return np.zeros(self.size), np.zeros(self.size)
        return self.ensemble.moments(member, *(sum(each) for each in zip(*terms, strict=True)))

    def _component(self, component: Component, support: np.ndarray) -> tuple[Any, Any]:
        """Its covariance with the support rows, and its prior variance."""
        marginals, held = self.marginals, []
        outer_cross, outer_prior = np.full(len(support), component.rho**2), component.rho**2
        for factor in component.factors:
            column = marginals.column(factor.predictor, support)
            mean, grand = marginals.mean(factor, column), marginals.grand_mean(factor)
            if factor.predictor in self.axes:
                axis, place = self.axes[factor.predictor]
                matrix = marginals.factor(factor, axis, column)[place]
                held.append(_Held(matrix, mean, marginals.mean(factor, axis)[place], grand))
            else:
                outer_cross, outer_prior = outer_cross * mean, outer_prior * grand
        cross, prior = self._centred(held)
        return outer_cross * cross, outer_prior * prior

    def _nonlinear(self, term: NonlinearTerm, rate: int) -> tuple[Any, Any] | None:
        """Likewise against the anchors, or None if the term has no part in this effect."""
        places = {term.place_of[j]: axis for j, axis in self.axes.items() if j in term.place_of}
        if len(places) < (2 if self.interaction_only or not term.has_main_effects else 1):
            return None
        means, grands = term.means(rate)
        held = []
        for place, (axis, index) in places.items():
            matrix = term.factor(rate, place, term.coordinates(place, axis))[index]
            held.append(_Held(matrix, means[place], matrix.mean(axis=1), grands[place]))
        if term.has_main_effects:
            cross, prior = self._centred(held)
        else:  # only the pair's own interaction survives the averaging
            cross = math.prod(h.factor - np.outer(h.own, h.mean) / h.grand for h in held)
            prior = math.prod(1 - h.own**2 / h.grand for h in held)
        others, norm = term.others(places), term.norm(rate)
        return cross * means[others].prod(axis=0) / norm, prior * grands[others].prod() / norm

    def _centred(self, held: list[_Held]) -> tuple[Any, Any]:
        if not self.interaction_only:
            # Centre the product as a whole, which leaves the main effects in.
            held = [_Held._make(math.prod(each) for each in zip(*held, strict=True))]
        cross = math.prod(each.factor - each.mean for each in held)
        return cross, math.prod(1 - 2 * each.own + each.grand for each in held)
