"""How well a fit predicts, in a sentence."""

import numpy as np
from scipy.special import logit

from agp_jax.posterior.display import number
from agp_jax.posterior.draws.fit import Fit
from agp_jax.posterior.prediction.left_out import leave_one_out, left_out
from agp_jax.posterior.prediction.survival import FollowUp, concordance, survival_response

# A fit that scores below these is too close to guessing for anyone to notice the difference.
_LEAST_R_SQUARED, _LEAST_AUC = 0.02, 0.55
_CAVEAT = "That is optimistic, since the predictors were chosen with all rows."


def skill(fit: Fit) -> list[str]:
    """Sentences on how well the fit predicts, or none if detection limits hide the errors."""
    seen, sides = fit.response.recorded_training(np.asarray(fit.model.y, float))
    if hasattr(fit.response, "survival"):
        follow_up, mixture = FollowUp(seen, sides == 0), left_out(fit)
        response = survival_response(fit, "")
        chances = response.survival(mixture, follow_up.telling_times()[1:2])[:, 0]
        figures = of_survival(follow_up, chances, mixture.mean())
        return [f"Left out one at a time, the rows' {figures} {_CAVEAT}"]
    if sides.any():
        return []
    table, event = leave_one_out(fit, 0.95, fit.ensemble.few), fit.response.event
    if event is not None:
        right, base = ((table["probability"] > 0.5) == (seen > 0)).mean(), (seen > 0).mean()
        return [
            f"Left out one at a time, {right:.0%} of the rows are rightly classified as "
            f"{str(event)!r} or not, against {max(base, 1 - base):.0%} by always guessing the "
            f"commoner answer.{of_chances(seen > 0, table['probability'].to_numpy())} {_CAVEAT}"
        ]
    is_inlier = fit.is_inlier
    observed, predicted = seen[is_inlier], table["predicted"].to_numpy()[is_inlier]
    if len(observed) < 2 or np.ptp(observed) == 0:
        return []
    rows = "the rows" if is_inlier.all() else "the rows that are not outliers"
    figures = of_numbers(observed, predicted)
    return [f"Left out one at a time, {rows} are predicted with an RMSE of {figures} {_CAVEAT}"]


def class_skill(predicted: np.ndarray, places: np.ndarray) -> str:
    """A sentence on accuracy, from the places of each row's predicted class and its own."""
    return (
        f"Left out one at a time, {np.mean(predicted == places):.0%} of the rows are rightly "
        f"classified, against {np.bincount(places).max() / len(places):.0%} by always guessing the "
        f"commonest class. {_CAVEAT}"
    )


def of_numbers(observed: np.ndarray, predicted: np.ndarray) -> str:
    """The RMSE and R², as the end of a sentence that begins "... an RMSE of ..."."""
    unit = np.ptp(observed) or 1.0  # a response may be of any size
    error = np.mean(((observed - predicted) / unit) ** 2)
    r_squared, rmse = 1 - error / max((observed / unit).var(), 1e-300), unit * error**0.5
    verdict = ", which is no better than the average" * bool(r_squared < _LEAST_R_SQUARED)
    return f"{number(rmse, rmse / 10)} (R² {r_squared:.2f}){verdict}."


def of_chances(events: np.ndarray, chances: np.ndarray) -> str:
    """A space and a sentence on the AUC and calibration, or nothing if all rows have one label."""
    from sklearn.linear_model import LogisticRegression  # slow to load
    from sklearn.metrics import roc_auc_score

    if events.all() or not events.any():
        return ""
    auc, log_odds = roc_auc_score(events, chances), logit(chances.clip(1e-6, 1 - 1e-6))
    if not _LEAST_AUC < auc < 1:  # a slope would be infinite, or that of noise
        return f" The AUC is {auc:.2f}" + ", which is no better than chance" * bool(auc < 1) + "."
    slope = LogisticRegression(C=1e6).fit(log_odds[:, None], events).coef_.item()
    return f" The AUC is {auc:.2f}, and the calibration slope {slope:.2f}."


def of_survival(follow_up: FollowUp, chances: np.ndarray, times: np.ndarray) -> str:
    """Sentences on survival, from chances at the median time and any order of the times."""
    at = follow_up.telling_times()[1:2]
    time, score, reference = follow_up.brier_table(chances[:, None], at).iloc[0]
    figures = (
        f"chances of surviving to {time:.4g} have a Brier score of {score:.3f}, against "
        f"{reference:.3f} without predictors (lower is better)."
    )
    if not (follow_up.times[follow_up.events] < follow_up.times.max()).any():
        return figures
    return f"{figures} The concordance is {concordance(*follow_up, times):.2f}."
