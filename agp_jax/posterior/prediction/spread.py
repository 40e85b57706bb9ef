"""How the size of the errors varies from row to row, learnt from rows that were left out.

The log variance of a standardised error is a sum over a few causes: the fitted value, and columns.
Forward selection adds each by its Bayes factor, in Laplace's approximation.
"""

from typing import NamedTuple

import numpy as np

from agp_jax.model.linalg import array_module
from agp_jax.model.ranking import FEATURE_COST, main_effect_gains
from agp_jax.tables import Design, Encoder

FITTED = -1  # It stands for the fitted value among the columns, whose positions start at 0.
_DOF = 6.0  # The errors' Student t has heavy tails, so that one wrong value cannot make a cause.
_OVERALL_SD = 10.0  # The prior of the log variance's intercept is nearly flat.


class Cause(NamedTuple):
    column: int  # or FITTED
    knots: np.ndarray | None  # the training values in order, or None for labels
    n_levels: int = 0

    def features(self, values: np.ndarray) -> np.ndarray:
        """(m, k), scaled so that each coefficient has a standard normal prior."""
        xp, level_sd, curve_sds = array_module(values), 1.5, (1.0, 0.4)
        if self.knots is None:
            return level_sd * (xp.rint(values)[:, None] == np.arange(self.n_levels))
        below, up_to = (xp.searchsorted(self.knots, values, side) for side in ("left", "right"))
        ranks = 3**0.5 * ((below + up_to).astype(float) / len(self.knots) - 1)
        return xp.column_stack([ranks, ranks**2 - 1]) * np.array(curve_sds)


class Spread(NamedTuple):
    causes: tuple[Cause, ...]
    gains: tuple[float, ...]  # the log Bayes factor of each, given those before it
    coefficients: np.ndarray
    covariance: np.ndarray

    def factors(self, values: dict[int, np.ndarray]) -> np.ndarray:
        """(m,) multiples of the variance. Doubt about a multiple adds to it."""
        features = _features(self.causes, values, len(values[FITTED]))
        doubt = ((features @ self.covariance) * features).sum(axis=1)
        return array_module(features).exp(features @ self.coefficients + doubt / 2)

    def part(self, cause: Cause, values: np.ndarray) -> np.ndarray:
        """The multiples that one cause gives at some of its values."""
        before = self.causes[: [each.column for each in self.causes].index(cause.column)]
        start, own = 1 + sum(each.n_levels or 2 for each in before), cause.features(values)
        return np.exp(own @ self.coefficients[start : start + own.shape[1]])


def level_columns(encoder: Encoder, design: Design) -> dict[int, int]:
    """The columns that could tell kinds of rows apart, with their numbers of levels.

    In a wide table a column of two values is a marker among many, and no batch or laboratory.
    """
    sizes = {j: len(labels) for j, labels in {**encoder.categories, **encoder.groups}.items()}
    is_narrow, most_levels = len(encoder.names) <= 100, 50
    for j in [*encoder.adjusted, *(np.flatnonzero(encoder.selectable).tolist() * is_narrow)]:
        if j not in sizes and np.isin(encoder.column(design, j).round(6), (0, 1)).all():
            sizes[j] = 2
    return {j: size for j, size in sizes.items() if size <= most_levels}


def fit_spread(
    encoder: Encoder, design: Design, fitted: np.ndarray, errors: np.ndarray, is_inlier: np.ndarray
) -> Spread | None:
    """Model the size of standardised `errors`. It gives None if their size is even."""
    fewest_rows, most_causes = 30, 3
    if len(errors) < fewest_rows or not errors.any():
        return None
    levels, values = level_columns(encoder, design), {FITTED: fitted}
    labelled = {*encoder.categories, *encoder.groups}
    columns = {*levels, *encoder.adjusted, *_likeliest(design.x, errors)} - (labelled - set(levels))
    values |= {j: encoder.column(design, j) for j in sorted(columns)}
    # Each row's prediction falls as its own response rises, which says nothing if f is level.
    if np.ptp(fitted) > 0 and np.corrcoef(fitted, errors)[0, 1] > -0.5:
        columns.add(FITTED)
    left = [
        Cause(j, None if j in levels else np.sort(values[j]), levels.get(j, 0))
        for j in sorted(columns)
    ]
    # A column's log Bayes factor must exceed the log of the number of columns by 2.
    price = 2.0 + np.log(len(encoder.names))

    def fit(causes: tuple[Cause, ...]) -> tuple[float, np.ndarray, np.ndarray]:
        return _regress(_features(causes, values, len(errors)), errors)

    causes: tuple[Cause, ...] = ()
    best, gains = fit(causes), []
    while left and len(causes) < most_causes:
        tried = [fit((*causes, cause)) for cause in left]
        merits = [t[0] - price * (c.column != FITTED) for t, c in zip(tried, left, strict=True)]
        if merits[place := int(np.argmax(merits))] < best[0]:
            break
        gains.append(tried[place][0] - best[0])
        causes, best = (*causes, left.pop(place)), tried[place]
    if not causes:
        return None
    # The level is a Gaussian's, and keeps any room that the model's own intervals had to spare.
    coefficients, squares = best[1].copy(), errors[is_inlier] ** 2
    explained = np.exp(_features(causes, values, len(errors)) @ coefficients)[is_inlier]
    coefficients[0] += np.log(np.mean(squares / explained) / min(1, squares.mean())) / _OVERALL_SD
    return Spread(causes, tuple(gains), coefficients, best[2])


def _features(causes: tuple[Cause, ...], values: dict[int, np.ndarray], size: int) -> np.ndarray:
    return array_module(values).hstack(
        [np.full((size, 1), _OVERALL_SD), *(c.features(values[c.column]) for c in causes)]
    )


def _slopes(squares: np.ndarray) -> np.ndarray:
    """The slope of each row's log likelihood in its log variance."""
    return ((_DOF + 1) * squares / (_DOF + squares) - 1) / 2


def _regress(features: np.ndarray, errors: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """The log evidence, the coefficients' mode by Fisher's scoring, and their covariance."""
    information = _DOF / (2 * (_DOF + 3))  # Fisher's, of one Student t about its log variance
    covariance = np.linalg.inv(information * features.T @ features + np.eye(features.shape[1]))
    coefficients = np.zeros(features.shape[1])
    for _ in range(20):
        squares = errors**2 * np.exp(-features @ coefficients)
        coefficients += 0.7 * covariance @ (features.T @ _slopes(squares) - coefficients)
    logs = features @ coefficients
    misfit = logs.sum() + (_DOF + 1) * np.log1p(errors**2 * np.exp(-logs) / _DOF).sum()
    evidence = np.linalg.slogdet(covariance)[1] - misfit - coefficients @ coefficients
    return float(evidence / 2), coefficients, covariance


def _likeliest(x: np.ndarray, errors: np.ndarray) -> list[int]:
    """Up to eight predictors that correlate most with the size of the errors."""
    scores = main_effect_gains(x, _slopes(errors**2), straight=True)
    best = np.argsort(-scores, kind="stable")[:8]
    return best[scores[best] > -FEATURE_COST].tolist()
