"""The mean outcome as a function of f: an amount, a rate, a chance or a time."""

from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from agp_jax.model.rows import scattered
from agp_jax.posterior.draws.fit import Fit
from agp_jax.posterior.mixture import Mixture, central_interval
from agp_jax.posterior.prediction.units import is_curved, mean_response


class MeanOutcome(NamedTuple):
    """`of` takes f (draws, m), σ (draws, 1) and the outcome's parameters (draws, q)."""

    name: str  # for a sentence, as in "the chance of Yes"
    of: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
    is_chance: bool = False
    is_linear: bool = False


def mean_outcome(fit: Fit, time: float | None = None, at_least: Hashable = None) -> MeanOutcome:
    """`time` is for survival, and `at_least` for ordered classes."""
    response = fit.response
    if (chance := response.chance(time, at_least)) is not None:
        return MeanOutcome(*chance, is_chance=True)
    if is_curved(fit):
        return MeanOutcome(response.mean_name, lambda f, sigma, _: mean_response(fit, f, sigma))
    return MeanOutcome(response.mean_name, response.means, is_linear=not response.is_curved)


def response_outcome(
    fit: Fit, scale: str | None, time: float | None, at_least: Hashable
) -> MeanOutcome | None:
    """The mean outcome if `scale` is "response", and None if there is no scale."""
    if scale is None and time is None and at_least is None:
        return None
    if scale is None:
        raise ValueError("time and at_least go with scale='response'.")
    if scale != "response":
        raise ValueError(f"scale must be 'response' or None, not {scale!r}.")
    return mean_outcome(fit, time, at_least)


def row_intervals(outcome: MeanOutcome, mixture: Mixture, level: float) -> np.ndarray:
    """(m, 2) intervals of each row's mean outcome, from even steps through its mixture of f."""
    count = 2048  # So many steps leave an error of a few hundredths of a row's sd.
    mixture, steps = mixture.with_far_doubt(), (np.arange(count) + 0.5) / count
    draws = np.searchsorted(mixture.weights.cumsum(), steps)
    scales = mixture.scales.T[draws] / np.sqrt(1 - 2 / mixture.dof)
    f = mixture.centers.T[draws] + scales * ndtri(steps[scattered(count), None])
    values = outcome.of(f, mixture.context.sigmas[draws, None], mixture.context.parameters[draws])
    return central_interval(values, level).T
