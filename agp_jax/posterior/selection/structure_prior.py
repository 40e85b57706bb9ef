"""The prior of a set of active components, with their labels, τ and idle components summed out."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import gammaln, logsumexp, xlogy

from agp_jax.model.prior_tables import PriorTables
from agp_jax.posterior.draws.pooled import Members

_TAU_LOGITS = np.linspace(-45.0, 25.0, 2801)


def log_prior_by_constants(prior: Any, sets: Sequence[Members]) -> np.ndarray:
    """The log prior of these components, up to a constant and less the weights of their scales.

    `prior` is a PriorTables of NumPy arrays. Entry e is for e further components that are active
    but empty, which only the paper's prior has.
    """
    slots, count = [j for members in sets for j in members], len(sets)
    repeats = sum(math.lgamma(times + 1) for times in Counter(sets).values())
    placings = math.log(math.perm(prior.n_components, count)) - repeats
    if prior.bernoulli:
        return placings + prior.log_predictor[slots].sum() + _over_tau(prior, count, len(slots))
    distinct = list(set(slots))
    total = (
        prior.log_predictor[distinct].sum()
        + prior.log_count[count]
        + prior.log_support[len(distinct)]
        + prior.log_joins[len(slots) - count]
        + (len(slots) - len(distinct)) * prior.log_reuse
    )
    return np.array([placings + total])


def log_lambda_prior(prior: PriorTables, indices: np.ndarray) -> np.ndarray:
    """The log prior of the λ indices (count, d) that a component's predictors end up with."""
    size = len(prior.lambdas)
    reached = np.zeros((size, size))
    for offset, weight in enumerate(np.exp(prior.log_offset), start=-prior.max_offset):
        reached[np.arange(size), np.clip(np.arange(size) + offset, 0, size - 1)] += weight
    with np.errstate(divide="ignore"):
        return np.log(np.exp(prior.log_lambda) @ reached[:, indices].prod(axis=2))


def _over_tau(prior: PriorTables, n_given: int, n_slots: int) -> np.ndarray:
    """Each other component is a constant, or has ρ = 0 and holds whatever it likes."""
    p, others = float(prior.n_selectable), prior.n_components - n_given
    a, b = map(float, prior.tau_shapes)
    log_tau, log_rest = -np.logaddexp(0, -_TAU_LOGITS), -np.logaddexp(0, _TAU_LOGITS)
    sizes = np.arange(prior.max_size + 1)[:, None]
    log_any = logsumexp(
        _log_subset_weights(prior)[:, None] + sizes * log_tau + (p - sizes) * log_rest, axis=0
    )
    constants = np.arange(others + 1)
    idle = others - constants
    integrand = (
        (a + n_slots) * log_tau
        + (b + (n_given + constants[:, None]) * p - n_slots) * log_rest
        + idle[:, None] * log_any
    )
    off = math.exp(prior.log_rho[0]) * prior.has_zero_rho
    choices = gammaln(others + 1) - gammaln(constants + 1) - gammaln(idle + 1)
    return choices + xlogy(idle, off) + xlogy(constants, 1 - off) + logsumexp(integrand, axis=1)


def _log_subset_weights(prior: PriorTables) -> np.ndarray:
    """For each size, the summed weight of all sets of predictors of that size."""
    weights = np.exp(prior.log_predictor)
    before, totals = np.ones(len(weights)), [1.0]
    for _ in range(prior.max_size):
        running = np.cumsum(weights * before)
        before = np.concatenate([[0.0], running[:-1]])
        totals.append(running[-1])
    with np.errstate(divide="ignore"):
        return np.log(totals)
