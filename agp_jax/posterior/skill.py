"""How well a fit predicts its own rows when each is left out, in a sentence."""

import numpy as np

from agp_jax.posterior.draws.fit import Fit
from agp_jax.posterior.prediction.left_out import leave_one_out
from agp_jax.posterior.prediction.survival import FollowUp, brier_table

_CAVEAT = "That is optimistic, since the predictors were chosen with all rows."


def skill(fit: Fit) -> list[str]:
    """Nothing for a response with detection limits, whose errors are unknown."""
    seen, sides = fit.response.recorded_training(np.asarray(fit.model.y, float))
    if hasattr(fit.response, "survival"):
        return [_brier(fit, FollowUp(seen, sides == 0))]
    if sides.any():
        return []
    table, event = leave_one_out(fit, 0.95, fit.ensemble.few), fit.response.event
    if event is not None:
        right, base = ((table["probability"] > 0.5) == (seen > 0)).mean(), (seen > 0).mean()
        return [
            f"Left out one at a time, {right:.0%} of the rows are rightly classified as "
            f"{str(event)!r} or not, against {max(base, 1 - base):.0%} by always guessing the "
            f"commoner answer. {_CAVEAT}"
        ]
    tame = fit.wild_chance <= 0.5
    observed, predicted = seen[tame], table["predicted"].to_numpy()[tame]
    if len(observed) < 2 or np.ptp(observed) == 0:
        return []
    error, r_squared = rmse_and_r_squared(observed, predicted)
    rows = "the rows" if tame.all() else "the rows that are not outliers"
    return [
        f"Left out one at a time, {rows} are predicted with an RMSE of {error:.3g} "
        f"(R² {r_squared:.2f}). {_CAVEAT}"
    ]


def class_skill(predicted: np.ndarray, places: np.ndarray) -> str:
    """From each row's leave-one-out class and its own, as places among the classes."""
    return (
        f"Left out one at a time, {np.mean(predicted == places):.0%} of the rows are rightly "
        f"classified, against {np.bincount(places).max() / len(places):.0%} by always guessing the "
        f"commonest class. {_CAVEAT}"
    )


def rmse_and_r_squared(observed: np.ndarray, predicted: np.ndarray) -> tuple[float, float]:
    unit = np.ptp(observed) or 1.0  # a response may be of any size
    error = np.mean(((observed - predicted) / unit) ** 2)
    return float(unit * error**0.5), float(1 - error / (observed / unit).var())


def _brier(fit: Fit, follow_up: FollowUp) -> str:
    at = follow_up.telling_times()[1:2]
    time, score, reference, _ = brier_table(fit, None, None, None, at).iloc[0]
    return (
        f"Left out one at a time, the rows' chances of surviving to {time:.4g} have a Brier score "
        f"of {score:.3f}, against {reference:.3f} without predictors (lower is better). {_CAVEAT}"
    )
