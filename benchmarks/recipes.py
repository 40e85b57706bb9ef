"""Ordinary data that invites a confident wrong answer, each with a test of the right one.

A recipe takes a generator and a function that fits. It returns what held, and any coverage.
"""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

import agp_jax as agp
from benchmarks.jobs import Job, Options
from benchmarks.problems import reported_seeds
from benchmarks.report.cells import Records, Tables, table, where

_ROWS, _FITTED, _WIDTH, _SEEDS = 300, 60, 10, 20
Fit = Callable[..., tuple[Any, str]]
Found = dict[str, Any]


def _uniform(rng: Any, n: int = _ROWS) -> pd.DataFrame:
    return pd.DataFrame(rng.random((n, _WIDTH))).add_prefix("x")


def _signal(X: pd.DataFrame) -> pd.Series:
    return 3 * np.sin(3 * X["x0"]) + 2 * X["x1"]


def _covered(estimator: Any, X: Any, y: Any, **options: Any) -> float:
    return float(y.between(*estimator.predict_interval(X, **options).T).mean())


def _noise_sd(estimator: Any) -> float:
    return float(np.median(estimator.posterior_._fit.noise_sd))


def _selected(estimator: Any) -> set[str]:
    return set(estimator.posterior_.select()["predictor"])


def confounders(rng: Any, fit: Fit) -> Found:
    X, y = pd.DataFrame(rng.normal(size=(200, _WIDTH))).add_prefix("x"), rng.normal(size=200)
    estimator, _ = fit(X, y, covariates=list(X)[:4])
    return {"noise sd within 20%": abs(np.log(_noise_sd(estimator))) < np.log(1.2)}


def log_scale(rng: Any, fit: Fit) -> Found:
    X = _uniform(rng).assign(x0=rng.lognormal(size=_ROWS))
    y, means = (X["x0"] * np.exp(X["x1"] + e) for e in (0.2 * rng.normal(size=_ROWS), 0.02))
    estimator, _ = fit(X[:_FITTED], y[:_FITTED])
    ratios = estimator.predict(X[_FITTED:]) / means[_FITTED:]
    return {
        "takes the log": estimator.transform_ == "log",
        "no mean is 100 times too large": ratios.max() < 100,
        "9 in 10 means within a quarter": ratios.between(0.75, 1.25).mean() >= 0.9,
        "coverage": _covered(estimator, X[_FITTED:], y[_FITTED:]),
    }


def positive(rng: Any, fit: Fit) -> Found:
    X = _uniform(rng, _FITTED)
    estimator, _ = fit(X, 3 + _signal(X) + 0.5 * rng.normal(size=_FITTED))
    return {"takes no transform": estimator.transform_ is None}


def copied_rows(rng: Any, fit: Fit) -> Found:
    X, twice = _uniform(rng), np.tile(np.arange(_FITTED // 2), 2)
    y = _signal(X) + rng.normal(size=_ROWS)
    estimator, said = fit(X.iloc[twice], y.iloc[twice])
    return {
        "noise sd within 1.5": abs(np.log(_noise_sd(estimator))) < np.log(1.5),
        "no null selected": _selected(estimator) <= {"x0", "x1"},
        "says so": "repeated rows" in said,
        "coverage": _covered(estimator, X[_FITTED:], y[_FITTED:]),
    }


def weights(rng: Any, fit: Fit) -> Found:
    X, w = _uniform(rng), np.where(np.arange(_ROWS) < 6, 100.0, 1.0)
    y = _signal(X) + 0.3 * rng.normal(size=_ROWS) / np.sqrt(w)
    estimator, _ = fit(X[:_FITTED], y[:_FITTED], w[:_FITTED])
    return {"coverage": _covered(estimator, X[_FITTED:], y[_FITTED:])}


def noisy_lab(rng: Any, fit: Fit) -> Found:
    X = _uniform(rng).assign(lab=rng.choice(["p", "q"], _ROWS))
    y = 2 * X["x0"] + np.where(X["lab"] == "p", 0.15, 1) * rng.normal(size=_ROWS)
    estimator, said = fit(X[:_FITTED], y[:_FITTED])
    labs = X[_FITTED:].groupby("lab")
    return {
        "names the lab": "noise varies with 'lab'" in said,
        "does not select it": "lab" not in _selected(estimator),
        "the mean is within 0.1": np.abs(estimator.predict(X) - 2 * X["x0"]).mean() < 0.1,
        **{f"coverage in {lab}": _covered(estimator, new, y[new.index]) for lab, new in labs},
    }


def many_zeros(rng: Any, fit: Fit) -> Found:
    X = _uniform(rng)
    y = np.exp(3 + 1.5 * X["x1"]) * rng.gamma(2, 0.5, _ROWS)
    y *= rng.random(_ROWS) > 0.9 - 0.6 * X["x0"]
    estimator, _ = fit(X[:_FITTED], y[:_FITTED])
    return {
        "mean within 10%": abs(estimator.predict(X[:_FITTED]).mean() / y[:_FITTED].mean() - 1)
        < 0.1,
        "no outliers": estimator.posterior_.outliers().empty,
        "coverage": _covered(estimator, X[_FITTED:], y[_FITTED:]),
    }


def drifting(rng: Any, fit: Fit) -> Found:
    X = pd.DataFrame(rng.normal(size=(_FITTED, _WIDTH + 1)).cumsum(axis=0)).add_prefix("x")
    y = X.pop("x10")
    estimator, said = fit(X, y)
    return {"selects none, or warns": not _selected(estimator) or "rows' order" in said}


def long_tail(rng: Any, fit: Fit) -> Found:
    X = _uniform(rng, _FITTED)
    X["x0"] = rng.permutation([*rng.uniform(12, 25, 5), *rng.lognormal(size=_FITTED - 5)])
    estimator, _ = fit(X, 0.1 * X["x0"] + 0.2 * rng.normal(size=_FITTED))
    _, lower, upper = estimator.posterior_.contrast({"x0": 12}, {"x0": 24})
    return {"holds the effect": lower < 1.2 < upper}


def weak_effect(rng: Any, fit: Fit) -> Found:
    X = _uniform(rng, _FITTED)
    estimator, _ = fit(X, _signal(X) + X["x2"] + rng.normal(size=_FITTED))  # two standard errors
    _, lower, upper = estimator.posterior_.contrast({"x2": 0.1}, {"x2": 0.9})
    return {"holds the effect": lower < 0.8 < upper}


def pure_noise(rng: Any, fit: Fit) -> Found:
    X, y = rng.normal(size=(_FITTED, 2 * _WIDTH)), rng.normal(size=_FITTED)
    sds = fit(X, y)[0].posterior_._fit.noise_sd / y.std()
    return {"9 in 10 draws of the noise sd are over 0.75": np.quantile(sds, 0.1) > 0.75}


def gaps(rng: Any, fit: Fit) -> Found:
    X = _uniform(rng)
    y = _signal(X) + 0.3 * rng.normal(size=_ROWS)
    estimator, _ = fit(X[:_FITTED], y[:_FITTED])
    return {"coverage": _covered(estimator, X[_FITTED:].assign(x0=np.nan), y[_FITTED:])}


def _design() -> pd.DataFrame:
    """A 2 × 2 × 2 design, 15 times over."""
    cells = np.unravel_index(np.arange(120) % 8, (2, 2, 2))
    return pd.DataFrame(np.transpose(cells), columns=["arm", "sex", "stage"])


def _keeps_all(estimator: Any, X: pd.DataFrame) -> bool:
    return len(estimator.posterior_.leave_one_out()) == len(X)


def _near_by_arm(X: pd.DataFrame, predicted: Any, observed: Any) -> bool:
    """Whether each arm's mean prediction is within a standard error of its rows' own mean."""
    seen, found = (pd.Series(np.asarray(v, float)).groupby(X["arm"]) for v in (observed, predicted))
    return bool(((found.mean() - seen.mean()).abs() < seen.sem()).all())


def design_counts(rng: Any, fit: Fit) -> Found:
    X = _design()
    y = rng.poisson(np.exp(1.5 * X["arm"] - 1))
    estimator, _ = fit(X, y, kind=agp.AGPCountRegressor)
    return {
        "keeps every row": _keeps_all(estimator, X),
        "means of the arms": _near_by_arm(X, estimator.predict(X), y),
    }


def design_survival(rng: Any, fit: Fit) -> Found:
    X = _design()
    days = np.ceil(np.exp(5.9 + 0.8 * X["arm"] + rng.normal(size=len(X))))
    estimator, _ = fit(X, days.clip(upper=365), days <= 365, kind=agp.AGPSurvival)
    scores = estimator.posterior_.brier_score(times=[364.9, 365])["brier"]
    return {
        "keeps every row": _keeps_all(estimator, X),
        "survival in the arms": _near_by_arm(
            X, estimator.predict_survival(X, 365)[:, 0], days > 365
        ),
        "the Brier score does not jump": abs(scores[1] - scores[0]) < 0.02,
    }


def design_spending(rng: Any, fit: Fit) -> Found:
    X = _design()
    y = np.exp(3.5 + 0.5 * X["arm"] + 0.6 * rng.normal(size=len(X))).round(2)
    y *= rng.random(len(X)) > 0.8 - 0.4 * X["arm"]
    estimator, _ = fit(X, y)
    return {
        "keeps every row": _keeps_all(estimator, X),
        "means of the arms": _near_by_arm(X, estimator.predict(X), y),
    }


def few_exposed(rng: Any, fit: Fit) -> Found:
    X = _uniform(rng, _FITTED).assign(x9=1 * (np.arange(_FITTED) < 12))
    posterior = fit(X, 3 * X["x9"] + X["x0"] + 0.5 * rng.normal(size=_FITTED))[0].posterior_
    return {
        "the effect is about 3": (posterior.single_effects(["x9"])["effect"] - 3).abs().max() < 0.5,
        "it has two rows": posterior.effect("x9").index.tolist() == [0, 1],
    }


def town_exposure(rng: Any, fit: Fit) -> Found:
    towns = rng.permutation(_FITTED) % 3
    X = _uniform(rng, _FITTED).assign(x0=np.take([0, 0.4, 1], towns), x9=np.take([*"ABC"], towns))
    y = 3 * X["x0"] + X["x1"] + 0.3 * rng.normal(size=_FITTED)
    estimator, said = fit(X, y, covariates=["x9"])
    _, lower, upper = estimator.posterior_.contrast({"x0": 0}, {"x0": 1})
    return {"says so": "'x0' cannot be told apart" in said, "holds the effect": lower < 3 < upper}


def blank_level(rng: Any, fit: Fit) -> Found:
    smoking = rng.choice(["current", "former", "never"], _FITTED)
    X = _uniform(rng, _FITTED).assign(x9=["", *smoking[1:]])
    y = 2 * (smoking == "current") + X["x0"] + 0.5 * rng.normal(size=_FITTED)
    table = fit(X, y, covariates=["x9"])[0].posterior_.adjustments().set_index("covariate")
    effect, lower, upper = table.loc["x9: never against current"]
    return {"about -2, within 0.5": abs(effect + 2) < 0.5 and upper - lower < 1}


def cured(rng: Any, fit: Fit) -> Found:
    X, ends = _uniform(rng, _FITTED), rng.uniform(8, 12, _FITTED)
    times = np.where(rng.random(_FITTED) < 0.4, np.inf, rng.lognormal(0, 0.5, _FITTED))
    _, said = fit(X, np.minimum(times, ends), times < ends, kind=agp.AGPSurvival)
    return {"warns of the form": "does not fit the survival curve" in said}


RECIPES = {
    each.__name__: each
    for each in (
        confounders,
        log_scale,
        positive,
        copied_rows,
        weights,
        noisy_lab,
        many_zeros,
        drifting,
        long_tail,
        weak_effect,
        pure_noise,
        gaps,
        design_counts,
        design_survival,
        design_spending,
        few_exposed,
        town_exposure,
        blank_level,
        cured,
    )
}


def told(estimator: Any, caught: list[Any]) -> str:
    """All that a user is told of a fit."""
    notes = estimator.posterior_.diagnostics().notes
    return " ".join([*(str(each.message) for each in caught), *notes])


def recipe(name: str, seed: int) -> Found:
    def fit(*data: Any, kind: Any = agp.AGPRegressor, **options: Any) -> tuple[Any, str]:
        estimator = kind(random_state=seed, progress=False, **options).fit(*data)
        return estimator, told(estimator, caught)

    with warnings.catch_warnings(record=True, action="always") as caught:
        return {"found": RECIPES[name](np.random.default_rng(seed), fit)}


def jobs(options: Options) -> Iterator[Job]:
    for name in () if options.quick else RECIPES:
        for seed in reported_seeds(_SEEDS):
            yield Job(recipe, {"name": name, "seed": seed}, "recipes")


def _table(records: Records) -> str:
    rows = []
    for name in RECIPES:
        found = [r["found"] for r in where(records, kind="recipe", name=name)]
        for check in found[0] if found else ():
            values = [each[check] for each in found]
            is_count = isinstance(values[0], bool)
            result = f"{sum(values)} of {len(values)}" if is_count else f"{np.mean(values):.1%}"
            rows.append([name, check, result])
    return table(["Recipe", "Check", "Result"], rows)


TABLES: Tables = {"recipes": _table}
