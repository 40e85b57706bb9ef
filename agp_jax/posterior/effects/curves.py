"""Main effects and pair surfaces: f averaged over the other predictors, with credible bands."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from agp_jax.posterior.draws.ensemble import Member
from agp_jax.posterior.draws.fit import Fit
from agp_jax.posterior.draws.pooled import Component
from agp_jax.posterior.effects.marginals import Marginals
from agp_jax.posterior.mixture import as_mixture

_MOST_POINTS = 10_000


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
    grid = _Grid(fit, dict(zip(predictors, encoded, strict=True)), interaction_only)
    ensemble = fit.ensemble
    mixture = as_mixture(*ensemble.map(grid.moments, root=True, most=ensemble.few), ensemble.dof)
    lower, upper = fit.response.scale * mixture.interval(level).T
    index = pd.MultiIndex.from_product(shown, names=fit.names(predictors))
    return pd.DataFrame(
        {"effect": fit.response.scale * mixture.mean(), "lower": lower, "upper": upper},
        index=index if len(predictors) > 1 else index.get_level_values(0),
    )


def _axis(fit: Fit, predictor: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Categories come in the order of their codes, which means nothing to a reader."""
    shown, encoded = fit.encoder.grid(predictor, size)
    if shown.dtype != object or predictor in fit.encoder.ordered:
        return shown, encoded
    order = np.lexsort((shown.astype(str), pd.to_numeric(shown, errors="coerce")))
    return shown[order], encoded[order]


class _Grid:
    """The effect at each point is a linear functional of f, and so Gaussian given a draw."""

    def __init__(self, fit: Fit, axes: dict[int, np.ndarray], interaction_only: bool) -> None:
        self.ensemble, self.marginals = fit.ensemble, Marginals(fit.model)
        self.axes, self.interaction_only = axes, interaction_only
        places = np.indices([len(values) for values in axes.values()]).reshape(len(axes), -1)
        self.places, self.size = dict(zip(axes, places, strict=True)), places.shape[1]
        self.linear = None if interaction_only else self._linear_term(fit)

    def moments(self, member: Member) -> tuple[np.ndarray, np.ndarray]:
        given = member.given
        needed = all if self.interaction_only else any
        terms = [
            self._term(component, given.support)
            for component in member.components
            if needed(j in component.predictors for j in self.axes)
        ]
        if self.linear is not None and member.linear_variance > 0:
            z, columns = self.linear
            scaled = member.linear_variance * z
            terms.append((scaled @ columns[:, given.support], (scaled * z).sum(axis=1)))
        if not terms:
            return np.zeros(self.size), np.zeros(self.size)
        cross, prior = (np.sum(each, axis=0) for each in zip(*terms, strict=True))
        variance = np.maximum(prior - ((cross @ given.root.T) ** 2).sum(axis=1), 0)
        scale = np.sqrt(self.ensemble.noise_variance(given.quadratic) * variance)
        return cross @ given.weights, scale

    def _term(self, component: Component, support: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """One component's part: its covariance with the support rows, and its prior variance."""
        marginals = self.marginals
        held: list[tuple[Any, ...]] = []
        outer_cross, outer_prior = np.full(len(support), component.rho**2), component.rho**2
        for j, lam in zip(component.predictors, component.lambdas, strict=True):
            column = marginals.column(j, support)
            mean, grand = marginals.mean(j, lam, column), marginals.grand_mean(j, lam)
            if j in self.axes:
                axis, place = self.axes[j], self.places[j]
                factor = marginals.factor(j, lam, axis, column)[place]
                held.append((factor, mean, marginals.mean(j, lam, axis)[place], grand))
            else:
                outer_cross, outer_prior = outer_cross * mean, outer_prior * grand
        if not self.interaction_only:
            # Centre the product as a whole, which leaves the main effects in.
            held = [tuple(math.prod(each) for each in zip(*held, strict=True))]
        cross = math.prod(factor - mean for factor, mean, _, _ in held)
        prior = math.prod(1 - 2 * own + grand for _, _, own, grand in held)
        return outer_cross * cross, outer_prior * np.asarray(prior)

    def _linear_term(self, fit: Fit) -> tuple[np.ndarray, np.ndarray]:
        """The points standardised, and the training columns as the term's features hold them."""
        basis, own = jax.tree.map(np.asarray, fit.model.linear_basis), list(self.axes)
        center, gain = basis.center[own], basis.gain[own]
        points = np.stack([self.axes[j][self.places[j]] for j in own], axis=1)
        spanning = np.stack([self.marginals.column(j, basis.rows) for j in own], axis=1)
        directions = basis.projection @ ((spanning - center) * gain)
        return (points - center) * gain, directions.T @ np.asarray(self.ensemble.model.rows.linear)
