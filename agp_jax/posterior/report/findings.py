"""What was predicted, and each effect in a sentence, in the outcome's own units."""

import numpy as np

from agp_jax.posterior.answers import Answers
from agp_jax.posterior.display import number
from agp_jax.posterior.draws.fit import Fit
from agp_jax.posterior.effects import contrasts
from agp_jax.posterior.effects.functions import functions_of
from agp_jax.posterior.effects.outcome_effects import averages, compared, summed_up
from agp_jax.posterior.effects.values import encoded, is_discrete, levels_of, shown_values
from agp_jax.posterior.prediction.mean_outcome import MeanOutcome, mean_outcome
from agp_jax.posterior.prediction.survival import FollowUp
from agp_jax.posterior.report import wording
from agp_jax.posterior.selection.inclusion import evidence
from agp_jax.posterior.selection.structures import strong_pairs
from agp_jax.posterior.summary import rows_used


def reported_time(fit: Fit) -> float | None:
    """The time at which survival is reported: the events' median, to two digits."""
    if not hasattr(fit.response, "survival"):
        return None
    times, sides = fit.response.recorded_training(np.asarray(fit.model.y, float))
    return float(f"{FollowUp(times, sides == 0).telling_times()[1]:.2g}")


def what_is_predicted(fit: Fit) -> str:
    n_columns = len(fit.encoder.given_names)
    others = "one other column" if n_columns == 1 else f"{n_columns:,} other columns"
    name = mean_outcome(fit, reported_time(fit)).name
    name += f" for {fit.response.name}" * (fit.response.name not in name)
    return f"The model predicts {name} from {others}. It was fitted to {rows_used(fit)}."


def findings(posterior: Answers) -> list[str]:
    """Sentences on the predictors that are always in or selected, and on the covariates."""
    fit, grades = posterior._fit, evidence(posterior._fit)
    encoder, outcome = fit.encoder, mean_outcome(fit, reported_time(fit))
    most_selected, most_covariates = 10, 8
    selected = posterior._selected(len(encoder.always) + most_selected)
    covariates = [each.position for each in encoder.covariates][:most_covariates]
    pairs = strong_pairs(posterior.interactions())
    sentences = []
    for j in dict.fromkeys([*encoder.always, *selected, *covariates]):
        sentence, holds_zero = _effect(fit, outcome, j)
        own = pairs[(pairs == encoder.names[j]).any(axis=1)].ravel()
        if partners := [name for name in own if name != encoder.names[j]]:
            sentence += f" That is an average, and depends on {wording.listed(partners)}."
        verdict = wording.EVIDENCE.get(grades.get(j, ""), wording.MAY_BE_NONE * holds_zero)
        sentences.append(f"{sentence} {verdict}".strip())
    if rest := [j for j, grade in grades.items() if grade == "undecided" and j not in selected]:
        sentences.append(f"It is undecided whether {wording.listed(fit.names(rest))} matters.")
    return sentences


def _effect(fit: Fit, outcome: MeanOutcome, j: int) -> tuple[str, bool]:
    """A sentence on the effect of predictor j, and whether its interval holds 0."""
    moved, level = {j: _compared_values(fit, j)}, 0.95
    found = averages(fit, outcome, fit.host.model.rows, moved, level)
    change = summed_up(compared(outcome, found, "difference"), level, "difference")
    if outcome.is_linear and fit.encoder.selectable[j]:  # as `contrast` gives it
        change = contrasts.contrast(fit, moved, level).tolist()
    size, (effect, lower, upper) = change[2] - change[1], change
    before = found.drawn[:, 0].mean()

    def shown(value: float, unit: str = "") -> str:
        if outcome.is_chance:
            return number(100 * value, min(100 * size / 10, 1) * 10) + unit
        return number(value, size / 10)

    points = shown(effect, " percentage points")
    return (
        f"{_move(fit, j, moved[j])}, {outcome.name} goes from {shown(before, '%')} to "
        f"{shown(before + effect, '%')}. The difference is {points} (95% interval {shown(lower)} "
        f"to {shown(upper)})."
    ), bool(lower <= 0 <= upper)


def _move(fit: Fit, j: int, ends: np.ndarray) -> str:
    encoder = fit.encoder
    if (place := j - len(encoder.given_names)) >= 0:
        return f"Where {encoder.names[encoder.blanks[place]]} is blank"
    shown = shown_values(fit, j, ends)
    texts = [f"{each:,.6g}" for each in shown] if shown.dtype.kind == "f" else shown.astype(str)
    return f"From {encoder.names[j]} {texts[0]} to {texts[1]}"


def _compared_values(fit: Fit, j: int) -> np.ndarray:
    """The quartiles, or where they would hide the effect, the two values that show most of it."""
    if is_discrete(fit, j):
        values = levels_of(fit, j)[0].astype(float)
    else:
        quartiles, others = (0.25, 0.75), (0.05, 0.15, 0.5, 0.85, 0.95)
        values = np.quantile(fit.seen(j), (*quartiles, *others), method="nearest")
    functions = functions_of(fit)
    start = functions.at(fit.host.model.rows).at_most(64)
    means = functions.means(start, {j: values}).mean(axis=1)
    if j in fit.encoder.categories:
        return values[[0, 1 + np.abs(means[1:] - means[0]).argmax()]]
    ends = np.sort(values[[means.argmin(), means.argmax()]])
    # A straight line spans about twice as much over all the values as between the quartiles.
    if not is_discrete(fit, j) and np.ptp(means) < 3.0 * abs(means[1] - means[0]):
        ends = values[:2]
    if ends[0] == ends[1]:
        ends = np.array([fit.seen(j).min(), fit.seen(j).max()])
    shown = shown_values(fit, j, ends)
    if is_discrete(fit, j) or shown.dtype.kind != "f":
        return ends
    digits = 1 - int(np.floor(np.log10(shown[1] - shown[0])))
    return np.array([encoded(fit, j, round(value, digits)) for value in shown])
