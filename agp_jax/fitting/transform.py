"""Choosing a transform of the response, by a short pilot chain on each candidate."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from agp_jax import sampling, tables
from agp_jax.model import Model
from agp_jax.model.build import on_rows
from agp_jax.model.rows import spread_rows
from agp_jax.posterior import Posterior
from agp_jax.posterior.outcomes.transforms import TRANSFORMS
from agp_jax.runtime.threads import blas_threads, in_threads, meanwhile
from agp_jax.sampling.engine import Engine
from agp_jax.sampling.progress import searching_bar
from agp_jax.sampling.review import levels_reached
from agp_jax.sampling.strategy import search_for
from agp_jax.search.warm_start import far_rows, warm_start
from agp_jax.storage.records import Training
from agp_jax.tables.messages import name_rows

_PILOT_ITERATIONS, _PILOT_DRAWS = 14, 6
# Log units a row at which it needs no other merit: it doubles the density of a typical row.
_OVERWHELMING = math.log(2)
_MOST_HARM = 1.05  # to the leave-one-out error
# Log units by which a transform must beat the response as it is.
_STRONG_EVIDENCE = 8.0
# Over a bulk narrower than this ratio, the logarithm is as good as straight.
_LEAST_RATIO = 1.5


def allowed_transforms(transform: Any, y: pd.Series, may_choose: bool) -> list[str | None]:
    """The candidates for the values `y`, with none first if that is one of them."""
    if transform is not None and not (
        isinstance(transform, str) and transform in ("auto", *TRANSFORMS)
    ):
        raise ValueError(f"transform must be 'auto', 'log', 'sqrt' or None, not {transform!r}.")
    if transform == "auto":
        low, high = np.quantile(y, [0.05, 0.95])
        worthwhile = y.min() > 0 and high > _LEAST_RATIO * low
        return [None, *TRANSFORMS] if may_choose and worthwhile else [None]
    if transform is not None and (bad := (y <= 0 if transform == "log" else y < 0)).any():
        raise tables.DataError(
            f"transform={transform!r} needs a response that is "
            f"{'above' if transform == 'log' else 'at least'} 0, and {y.name!r} is not in "
            f"{name_rows(bad.to_numpy(), y.index)}."
        )
    return [transform]


class _Pilot(NamedTuple):
    level: float  # of the log posterior, as a density of the user's own response
    error: float  # leave-one-out, in the user's units
    strays: float  # the mean count of wild rows that are not far from the other values of y


def choose(
    options: Sequence[Training], model: Model, n_rows: int, seed: int, progress: bool
) -> tuple[int, bool]:
    """Which option to fit, and whether its noise varies with the fit in a way that none mends.

    `model` is that of the first option, which has no transform. Another must fit far better, and
    unless that is overwhelming, also leave no stray rows and predict about as well. A likelihood
    can gain much from the small values alone, while the large ones, and so the mean, fit worse.
    """
    rows = spread_rows(model.n_rows, n_rows)
    with searching_bar(progress):
        plain, *_ = pilots = _pilots(options, model, rows, seed)
    enough = plain.level + _OVERWHELMING * len(rows)
    likelier = [each for each in pilots if each.level > plain.level + _STRONG_EVIDENCE]
    sound = [
        each
        for each in likelier
        if each.level > enough or (each.strays < 0.5 and each.error < _MOST_HARM * plain.error)
    ]
    if not sound:
        return 0, bool(likelier)
    return pilots.index(max(sound)), False


def _pilots(options: Sequence[Training], model: Model, rows: np.ndarray, seed: int) -> list[_Pilot]:
    model = on_rows(model, rows) if len(rows) < model.n_rows else model
    models = [with_response(model, option.y[rows]) for option in options]
    # One search, on the middle scale, starts all the pilots, so that they differ in y alone.
    middle = models[len(models) // 2]
    engine, search = Engine("default", middle, None), search_for(len(rows), model.n_predictors)

    def pilot(place: int) -> _Pilot:
        option, own, far = options[place], models[place], far_rows(models[place])
        run = sampling.sample(
            own,
            n_chains=1,
            n_warmup=_PILOT_ITERATIONS,
            n_draws=_PILOT_DRAWS,
            seed=seed,
            init=own.noise.with_classes(start, far),
            progress=False,
        )
        table = Posterior(own, run, option.encoder, option.response).leave_one_out()
        errors = (table["observed"] - table["predicted"]) / options[0].response.scale
        return _Pilot(
            float(levels_reached(run.warmup_scores)[0] + _log_jacobian(option, rows)),
            float(np.sqrt((errors**2).mean())),
            np.count_nonzero(own.noise.classes(run.draws)[..., far == 0]) / _PILOT_DRAWS,
        )

    with blas_threads(model.n_rows, len(models)):
        with meanwhile(engine.compile_ahead):
            start = warm_start(middle, np.random.default_rng([seed, 2**32]), search, engine.roomy)
        return in_threads(pilot, range(len(options)))


def with_response(model: Model, y: np.ndarray) -> Model:
    return dataclasses.replace(model, y=jax.device_put(y.astype(model.y.dtype)))


def _log_jacobian(training: Training, rows: np.ndarray) -> float:
    """What turns a density of the encoded response into one of the user's own."""
    response = training.response
    total = -len(rows) * np.log(response.scale)
    if response.transform:
        values = np.maximum(response.observed(training.y[rows]), np.finfo(float).tiny)
        total += TRANSFORMS[response.transform].log_slope(values).sum()
    return float(total)
