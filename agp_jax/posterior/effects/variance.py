"""Shares of the response's variance: of components, of pairs, and of the dense terms.

Each is the variance, over the training rows, of a part of f's mean given one draw. It is averaged
over draws, with 0 for a draw that lacks the part. Rows that a draw takes as wild are left out.
"""

import itertools
import math
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from agp_jax.model.covariance import COVARIATE_VARIANCE
from agp_jax.model.low_rank import spread_rows
from agp_jax.model.model import Model
from agp_jax.posterior.draws.ensemble import Ensemble, Member
from agp_jax.posterior.draws.fit import Fit
from agp_jax.posterior.draws.pooled import Component, Members
from agp_jax.posterior.effects.marginals import Marginals
from agp_jax.posterior.effects.nonlinear import NonlinearTerm

_MOST_ROWS = 512
_MOST_PAIRS, _LEAST_PAIR_PROBABILITY = 100, 0.05


class Shares(NamedTuple):
    components: dict[Members, float]
    non_additive: dict[Members, float]  # of a component: what its main effects leave
    pairs: dict[Members, float]
    main_effects: dict[int, float]  # of the components alone
    allotted: dict[Members | str, float]  # each part's covariance with the response; these add up
    linear: float
    nonlinear: float
    dense_gain: float  # the fall in leave-one-out error due to those two, less 2 standard errors
    covariates: float
    intercepts: float
    noise: float
    cumulative: list[float]  # of the 1, 2, ... largest components together


class Decomposition(NamedTuple):
    """The mean shares, and those of each draw."""

    mean: Shares
    weights: np.ndarray
    draws: list[Shares]


def decompose(fit: Fit) -> Decomposition:
    ensemble, marginals = fit.ensemble, Marginals(fit.model)
    rows = spread_rows(fit.model.n_rows, _MOST_ROWS)
    dense_pairs = _nonlinear_pairs(fit, rows)
    weights, draws = ensemble.map(
        lambda member: _shares(ensemble, marginals, rows, member, dense_pairs[member.draw]),
        most=ensemble.few,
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


def _nonlinear_pairs(fit: Fit, rows: np.ndarray) -> dict[int, dict[Members, np.ndarray]]:
    """By draw, what of the dense nonlinear term is not additive in each of the likelier pairs."""
    ensemble, table = fit.ensemble, fit.pooled.pairs.head(_MOST_PAIRS)
    pairs = table["event"][table["probability"] >= _LEAST_PAIR_PROBABILITY].tolist()
    found: dict[int, dict[Members, np.ndarray]] = defaultdict(dict)
    if not (pairs and ensemble.has_nonlinear):
        return found
    term = NonlinearTerm(fit.model, rows)
    _, loads = ensemble.map(lambda m: (m.draw, m.rate, term.load(m)), most=ensemble.few)
    for rate in ensemble.rates:
        own = {draw: load for draw, its_rate, load in loads if its_rate == rate and load.any()}
        if own:
            for pair, parts in term.interactions(rate, pairs, np.array(list(own.values()))):
                for draw, part in zip(own, parts, strict=True):
                    found[draw][pair] = part
    return found


def _shares(
    ensemble: Ensemble,
    marginals: Marginals,
    rows: np.ndarray,
    member: Member,
    dense_pairs: dict[Members, np.ndarray],
) -> Shares:
    model, given = ensemble.model, member.given
    tame = member.extras.wild[rows] == 0
    response = member.response[rows][tame]
    total = float(response.var()) or math.inf

    def share(values: np.ndarray) -> float:
        return float(values[tame].var()) / total

    def linear_part(features: Any, variance: float) -> np.ndarray:
        features = np.asarray(features)
        return variance * (features[:, given.support] @ given.weights) @ features[:, rows]

    sums: list[dict[Any, np.ndarray]] = [defaultdict(lambda: np.zeros(len(rows))) for _ in range(4)]
    whole, non_additive, pairs, main_effects = sums
    pairs.update(dense_pairs)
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
    others = {
        "linear": linear_part(model.rows.linear, member.linear_variance),
        "nonlinear": _nonlinear_part(model, member)[rows],
        "covariates": linear_part(model.rows.covariates, COVARIATE_VARIANCE),
        "intercepts": intercept_part(model, member)[rows],
    }
    deviations = (response - response.mean()) / (total * len(response))
    ranked = sorted(whole.values(), key=share, reverse=True)
    noise = ensemble.noise_variance(given.quadratic) * np.asarray(model.noise).mean()
    return Shares(
        components={key: share(values) for key, values in whole.items()},
        non_additive={key: share(values) for key, values in non_additive.items()},
        pairs={key: share(values) for key, values in pairs.items()},
        main_effects={key: share(values) for key, values in main_effects.items()},
        allotted={key: float(part[tame] @ deviations) for key, part in (whole | others).items()},
        linear=share(others["linear"]),
        nonlinear=share(others["nonlinear"]),
        dense_gain=_dense_gain(ensemble, member) / total,
        covariates=share(others["covariates"]),
        intercepts=share(others["intercepts"]),
        noise=float(noise) / total,
        cumulative=[share(values) for values in itertools.accumulate(ranked)],
    )


def intercept_part(model: Model, member: Member) -> np.ndarray:
    total = np.zeros(model.n_rows)
    for column, codes in enumerate(np.asarray(model.rows.groups, int)):
        variance = np.asarray(model.prior.intercepts)[member.extras.intercepts[column]] ** 2
        total += variance * np.bincount(codes, member.given.solved)[codes]
    return total


def _nonlinear_part(model: Model, member: Member) -> np.ndarray:
    if member.nonlinear_variance == 0:
        return np.zeros(model.n_rows)
    places = np.searchsorted(np.asarray(model.anchors), member.given.support)
    covariances = np.asarray(model.rows.nonlinear)[member.rate, places]
    return member.nonlinear_variance * member.given.weights @ covariances


def _parts(
    marginals: Marginals, component: Component, rows: np.ndarray, given: Any
) -> tuple[np.ndarray, dict[int, np.ndarray], dict[Members, np.ndarray]]:
    """A component's mean at the rows, its main effects, and each pair's interaction.

    A pair's interaction is what is left after centring in both of its predictors. That takes in
    every higher order, so it vanishes only if the component is additive in the two.
    """
    factors, means = {}, {}
    for j, factor in zip(component.predictors, component.factors, strict=True):
        factors[j] = marginals.between(factor, rows, given.support)
        means[j] = marginals.mean(factor, marginals.column(j, given.support))

    def part(centred: Members, others: dict[int, np.ndarray]) -> np.ndarray:
        terms = (factors[j] - means[j] if j in centred else others[j] for j in factors)
        return component.rho**2 * np.dot(math.prod(terms), given.weights)

    pairs: dict[Members, np.ndarray] = {
        pair: part(pair, factors) for pair in itertools.combinations(factors, 2)
    }
    return part((), factors), {j: part((j,), means) for j in factors}, pairs


def _dense_gain(ensemble: Ensemble, member: Member) -> float:
    """With p ≫ n the terms can fit noise in the training rows, but predict it only by chance."""
    if member.linear_variance == member.nonlinear_variance == 0:
        return 0.0
    structure, extras = member.structure, member.extras
    off: Any = np.zeros_like(structure.linear_index), np.zeros_like(extras.nonlinear_index)
    reduced = ensemble.condition(
        structure._replace(linear_index=off[0]),
        extras._replace(nonlinear_index=off[1]),
        member.response,
    )
    without, within = ((given.solved / given.precision) ** 2 for given in (reduced, member.given))
    gains = (without - within)[extras.wild == 0]
    return float(np.nan_to_num(gains.mean() - 2 * gains.std() / math.sqrt(len(gains))))
