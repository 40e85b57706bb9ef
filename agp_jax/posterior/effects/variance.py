"""Shares of the response's variance: of components, of pairs, and of the linear terms.

Each is the variance, over the training rows, of a part of f's mean given one draw. It is averaged
over draws, with 0 for a draw that lacks the part.
"""

import itertools
import math
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from agp_jax.model.covariance import COVARIATE_VARIANCE
from agp_jax.model.low_rank import spread_rows
from agp_jax.posterior.draws.ensemble import Ensemble, Member
from agp_jax.posterior.draws.fit import Fit
from agp_jax.posterior.draws.pooled import Component, Members
from agp_jax.posterior.effects.marginals import Marginals

_MOST_ROWS = 512


class Shares(NamedTuple):
    components: dict[Members, float]
    non_additive: dict[Members, float]  # of a component: what its main effects leave
    pairs: dict[Members, float]
    main_effects: dict[int, float]  # of the components alone
    linear: float
    linear_gain: float  # the fall in leave-one-out error due to the term, less 2 standard errors
    covariates: float
    noise: float
    cumulative: list[float]  # of the 1, 2, ... largest components together


class Decomposition(NamedTuple):
    """The mean shares, and those of each draw."""

    mean: Shares
    weights: np.ndarray
    draws: list[Shares]


def decompose(fit: Fit) -> Decomposition:
    ensemble, marginals = fit.ensemble, Marginals(fit.model)
    weights, draws = ensemble.map(
        lambda member: _shares(ensemble, marginals, member), most=ensemble.few
    )

    def average(values: tuple[Any, ...]) -> Any:
        if not isinstance(values[0], dict):
            return float(weights @ values)
        total: dict[Any, float] = defaultdict(float)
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


def _shares(ensemble: Ensemble, marginals: Marginals, member: Member) -> Shares:
    model, given = ensemble.model, member.given
    rows = spread_rows(model.n_rows, _MOST_ROWS)
    total = float(member.response[rows].var()) or math.inf

    def share(values: np.ndarray) -> float:
        return float(values.var()) / total

    def linear_share(features: Any, variance: float) -> float:
        features = np.asarray(features)
        return share(variance * (features[:, given.support] @ given.weights) @ features[:, rows])

    sums: list[dict[Any, np.ndarray]] = [defaultdict(lambda: np.zeros(len(rows))) for _ in range(4)]
    whole, non_additive, pairs, main_effects = sums
    for component in member.components:
        if component.predictors:
            values, mains, by_pair = _parts(marginals, component, rows, given)
            whole[component.predictors] += values
            if by_pair:
                non_additive[component.predictors] += values - sum(mains.values())
            for j, part in mains.items():
                main_effects[j] += part
            for pair, part in by_pair.items():
                pairs[pair] += part
    ranked = sorted(whole.values(), key=share, reverse=True)
    noise = ensemble.noise_variance(given.quadratic) * np.asarray(model.noise).mean()
    return Shares(
        components={key: share(values) for key, values in whole.items()},
        non_additive={key: share(values) for key, values in non_additive.items()},
        pairs={key: share(values) for key, values in pairs.items()},
        main_effects={key: share(values) for key, values in main_effects.items()},
        linear=linear_share(model.rows.linear, member.linear_variance),
        linear_gain=_linear_gain(ensemble, member) / total,
        covariates=linear_share(model.rows.covariates, COVARIATE_VARIANCE),
        noise=float(noise) / total,
        cumulative=[share(values) for values in itertools.accumulate(ranked)],
    )


def _parts(
    marginals: Marginals, component: Component, rows: np.ndarray, given: Any
) -> tuple[np.ndarray, dict[int, np.ndarray], dict[Members, np.ndarray]]:
    """A component's mean at the rows, its main effects, and each pair's interaction.

    A pair's interaction is what is left after centring in both of its predictors. That takes in
    every higher order, so it vanishes only if the component is additive in the two.
    """
    factors, means = {}, {}
    for j, lam in zip(component.predictors, component.lambdas, strict=True):
        column = marginals.column(j, given.support)
        factors[j] = marginals.factor(j, lam, marginals.column(j, rows), column)
        means[j] = marginals.mean(j, lam, column)

    def part(centred: Members, others: dict[int, np.ndarray]) -> np.ndarray:
        terms = (factors[j] - means[j] if j in centred else others[j] for j in factors)
        return component.rho**2 * np.dot(math.prod(terms), given.weights)

    pairs: dict[Members, np.ndarray] = {
        pair: part(pair, factors) for pair in itertools.combinations(factors, 2)
    }
    return part((), factors), {j: part((j,), means) for j in factors}, pairs


def _linear_gain(ensemble: Ensemble, member: Member) -> float:
    """With p ≫ n the term can fit noise in the training rows, but predicts it only by chance."""
    if member.linear_variance == 0:
        return 0.0
    off: Any = np.zeros_like(member.structure.linear_index)
    reduced = ensemble.condition(
        member.structure._replace(linear_index=off), member.extras, member.response
    )
    without, within = ((given.solved / given.precision) ** 2 for given in (reduced, member.given))
    gains = without - within
    return float(np.nan_to_num(gains.mean() - 2 * gains.std() / math.sqrt(len(gains))))
