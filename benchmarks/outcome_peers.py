"""The usual models of each outcome: a penalised linear one, and trees."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import expit, log_ndtr
from sklearn.ensemble import (
    HistGradientBoostingRegressor,
    RandomForestClassifier,
    RandomForestRegressor,
)
from sklearn.model_selection import KFold

_PENALTIES = [(0, ridge) for ridge in (3, 0.3, 0.03, 0.003, 1e-4)] + [
    (lasso, 0) for lasso in (0.3, 0.15, 0.08, 0.04, 0.02, 0.01)
]


class Data(NamedTuple):
    """`extra` is the event, the exposure or the side of censoring. Classes are 0, 1 and so on."""

    X: pd.DataFrame
    y: np.ndarray
    extra: np.ndarray

    def take(self, rows: Any) -> "Data":
        return Data(self.X.iloc[rows], self.y[rows], self.extra[rows])


Loss = Callable[[np.ndarray, np.ndarray, Data], tuple[float, np.ndarray, Any]]
"""From the linear predictor and a model's own parameters to the loss and its two gradients."""


def _cox(eta: np.ndarray, own: np.ndarray, data: Data) -> tuple[float, np.ndarray, Any]:
    at_risk = (data.y >= data.y[data.extra > 0, None]) * np.exp(eta)
    totals = at_risk.sum(axis=1)
    return np.log(totals).sum() - eta @ data.extra, 1 / totals @ at_risk - data.extra, [0.0]


def _poisson(eta: np.ndarray, own: np.ndarray, data: Data) -> tuple[float, np.ndarray, Any]:
    means = data.extra * np.exp(eta + own[0])
    return (means - data.y * np.log(means)).sum(), means - data.y, [(means - data.y).sum()]


def _tobit(eta: np.ndarray, own: np.ndarray, data: Data) -> tuple[float, np.ndarray, Any]:
    z, exact = (data.y - eta - own[0]) / np.exp(own[1]), data.extra == 0
    tail = log_ndtr(-data.extra * z)
    slope = np.where(exact, z, data.extra * np.exp(-(z**2) / 2 - tail) / np.sqrt(2 * np.pi))
    by_eta = -slope / np.exp(own[1])
    return (
        np.where(exact, z**2 / 2 + own[1], -tail).sum(),
        by_eta,
        [by_eta.sum(), (exact - slope * z).sum()],
    )


def _cumulative(eta: np.ndarray, own: np.ndarray) -> np.ndarray:
    cuts = np.cumsum(np.append(own[0], np.exp(own[1:])))
    return expit(np.pad(cuts, 1, constant_values=(-np.inf, np.inf)) - eta[:, None])


def _proportional_odds(
    eta: np.ndarray, own: np.ndarray, data: Data
) -> tuple[float, np.ndarray, Any]:
    below, rows = _cumulative(eta, own), np.arange(len(eta))
    chances = np.maximum(np.diff(below)[rows, data.y], 1e-12)
    by_cut = np.zeros_like(below)
    by_cut[rows, data.y], by_cut[rows, data.y + 1] = 1 / chances, -1 / chances
    by_cut *= below * (1 - below)
    later = by_cut.sum(axis=0)[-2:0:-1].cumsum()[::-1]
    return -np.log(chances).sum(), -by_cut.sum(axis=1), later * np.append(1, np.exp(own[1:]))


def _penalised(loss: Loss, own: np.ndarray, x: np.ndarray, data: Data) -> tuple[Any, Any]:
    """Coefficients and own parameters, at the ridge or lasso penalty that five folds choose."""
    p = x.shape[1]

    def fit(rows: np.ndarray, lasso: float, ridge: float) -> tuple[np.ndarray, np.ndarray]:
        part, x_part = data.take(rows), x[rows]

        def objective(values: np.ndarray) -> tuple[float, np.ndarray]:
            beta = values[:p] - values[p : 2 * p]
            value, by_eta, by_own = loss((x_part @ beta).clip(-30, 30), values[2 * p :], part)
            slope = by_eta @ x_part / len(rows) + ridge * beta
            value = value / len(rows) + lasso * values[: 2 * p].sum() + ridge * beta @ beta / 2
            return value, np.concatenate(
                [lasso + slope, lasso - slope, np.divide(by_own, len(rows))]
            )

        bounds = [(0, None)] * (2 * p) + [(-20, 20)] * len(own)
        start = np.append(np.zeros(2 * p), own)
        found = minimize(objective, start, jac=True, bounds=bounds, options={"maxiter": 100}).x
        return found[:p] - found[p : 2 * p], found[2 * p :]

    def held_out(penalty: tuple[float, float]) -> float:
        folds = KFold(5, shuffle=True, random_state=0).split(x)
        fits = ((fit(train, *penalty), test) for train, test in folds)
        return sum(loss(x[test] @ beta, own, data.take(test))[0] for (beta, own), test in fits)

    return fit(np.arange(len(x)), *min(_PENALTIES, key=held_out))


def _matrices(train: Data, test: Data) -> tuple[np.ndarray, np.ndarray]:
    both, n = pd.get_dummies(pd.concat([train.X, test.X]), dtype=float), len(train.y)
    both = both.fillna(both[:n].median())
    x = ((both - both[:n].mean()) / both[:n].std().replace(0, 1)).to_numpy()
    return x[:n], x[n:]


def linear(task: str, train: Data, test: Data) -> np.ndarray:
    """Cox, Poisson, Tobit or proportional odds. A survival prediction is minus the log hazard."""
    x, new = _matrices(train, test)
    if task == "survival":
        return -new @ _penalised(_cox, np.zeros(1), x, train)[0]
    if task == "count":
        beta, own = _penalised(_poisson, np.log([train.y.sum() / train.extra.sum()]), x, train)
        return test.extra * np.exp(new @ beta + own[0])
    if task in ("censored", "regression"):
        # Centred, since the optimiser keeps the intercept within bounds.
        centred = train._replace(y=train.y - train.y.mean())
        beta, own = _penalised(_tobit, np.array([0, np.log(train.y.std())]), x, centred)
        return new @ beta + own[0] + train.y.mean()
    beta, own = _penalised(_proportional_odds, np.zeros(train.y.max()), x, train)
    return np.diff(_cumulative(new @ beta, own))


def trees(task: str, train: Data, test: Data) -> np.ndarray:
    """Boosted trees for counts, and else a forest, which for times is scikit-survival's."""
    x, new = _matrices(train, test)
    settings = {"n_estimators": 200, "min_samples_leaf": 5, "max_features": 0.33, "random_state": 0}
    if task == "survival":
        from sksurv.ensemble import RandomSurvivalForest
        from sksurv.util import Surv

        forest = RandomSurvivalForest(**settings | {"n_estimators": 100, "max_features": "sqrt"})
        return -forest.fit(x, Surv.from_arrays(train.extra > 0, train.y)).predict(new)
    if task == "count":
        boosted = HistGradientBoostingRegressor(loss="poisson", max_depth=3, learning_rate=0.05)
        return test.extra * boosted.fit(x, train.y / train.extra, train.extra).predict(new)
    if task in ("censored", "regression"):
        return RandomForestRegressor(**settings).fit(x, train.y).predict(new)
    return RandomForestClassifier(**settings).fit(x, train.y).predict_proba(new)
