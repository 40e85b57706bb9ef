"""Main effects and pair surfaces: f averaged over the other predictors, with credible bands."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from agp_jax.model.averaging import Kernel, Points
from agp_jax.posterior.draws.fit import Fit
from agp_jax.posterior.effects.unseen import band
from agp_jax.posterior.mixture import Mixture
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
    values = dict(zip(predictors, points, strict=True))
    covariances = _covariances(fit, values, interaction_only)
    mixture = fit.ensemble.functionals(count, values, covariances)
    sets = [tuple(predictors)] if interaction_only else [(j,) for j in predictors]
    bounds = band(fit, mixture, sets, covariances, level)
    if is_curved(fit) and not interaction_only:
        effect, lower, upper = _in_units(fit, predictors, mixture, bounds)
    else:
        effect, lower, upper = fit.response.scale * np.c_[mixture.mean(), bounds].T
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


def _in_units(
    fit: Fit, predictors: Sequence[int], effect: Mixture, bounds: np.ndarray
) -> np.ndarray:
    """The change in the mean response, if the effect took the place of each row's own."""
    rows = fit.host.spread(_REFERENCE_ROWS)
    values = {j: rows.columns(j).astype(float) for j in predictors}
    own = fit.ensemble.functionals(rows.size, values, _covariances(fit, values, False)).mean()
    fitted, sigma = fitted_values(fit)
    rest = fitted[rows.index] - own

    def averaged(shifts: np.ndarray, doubt: Any = 0.0) -> np.ndarray:
        return mean_response(fit, rest[:, None] + shifts, np.hypot(sigma, doubt)).mean(axis=0)

    found = [averaged(effect.mean(), effect.sd()), *map(averaged, bounds.T)]
    return np.array(found) - averaged(own).mean()


def _covariances(fit: Fit, values: dict[int, np.ndarray], interaction_only: bool) -> Any:
    """Of the effect at these values, as `Ensemble.functionals` wants them."""
    anchors, level = fit.ensemble.anchors, Points()
    held = Points(values=values, centred=list(values) if interaction_only else ())

    def covariances(kernel: Kernel) -> tuple[Any, Any]:
        cross, prior = kernel.between(held, anchors), kernel.between(held, held, paired=True)
        if interaction_only:
            return cross, prior
        # Centring the predictors together, and not each, leaves their main effects in.
        shared, overall = (kernel.between(side, level, paired=True) for side in (held, level))
        return cross - kernel.between(level, anchors), prior - 2 * shared + overall

    return covariances
