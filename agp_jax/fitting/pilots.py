"""Short chains that choose a transform of the response, and noise by the levels of a column."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from agp_jax import sampling
from agp_jax.model import Model
from agp_jax.model.build import on_rows
from agp_jax.model.rows import spread_rows
from agp_jax.posterior import Posterior
from agp_jax.posterior.draws.fit import Fit
from agp_jax.posterior.draws.known_noise import KnownNoise
from agp_jax.posterior.outcomes.transforms import TRANSFORMS
from agp_jax.posterior.prediction.left_out import spread_of
from agp_jax.runtime.threads import blas_threads, in_threads, meanwhile
from agp_jax.sampling.engine import Engine
from agp_jax.sampling.progress import searching_bar
from agp_jax.sampling.review import levels_reached
from agp_jax.sampling.strategy import search_for
from agp_jax.search.warm_start import far_rows, warm_start
from agp_jax.storage.records import Training

_PILOT_ITERATIONS, _PILOT_DRAWS = 14, 6
# Log units a row at which a transform need only do no clear harm, and needs no other merit.
_PLAIN, _OVERWHELMING = 0.3, math.log(2)
_MOST_HARM, _CLEAR_ERRORS = 1.05, 1.5  # to the leave-one-out error, and in standard errors
# Log units by which a transform must beat the response as it is.
_STRONG_EVIDENCE = 8.0
# Noise by level must differ by this ratio of variances, and may cost this much of the error.
_LEAST_NOISE_RATIO, _MOST_HARM_BY_LEVEL = 4.0, 1.07
_LEVEL_STEPS, _SHRINKAGE = 8, 1.0  # in rows, so that a rare level is not taken to have no noise


class Choice(NamedTuple):
    place: int  # among the options
    is_uneven: bool  # whether the noise varies with the fit in a way that no transform mends
    known_noise: KnownNoise


class _Pilot(NamedTuple):
    level: float  # of the log posterior, as a density of the user's own response
    squares: np.ndarray  # of the leave-one-out errors, in the user's units
    strays: float  # the mean count of wild rows that are not far from the other values of y
    fit: Fit


def choose(
    options: Sequence[Training], model: Model, n_rows: int, seed: int, progress: bool
) -> Choice:
    """`model` is that of the first option."""
    rows = spread_rows(model.n_rows, n_rows)
    model = on_rows(model, rows) if len(rows) < model.n_rows else model
    models = [with_response(model, option.y[rows]) for option in options]
    # One search, on the middle scale, starts all the pilots, so that they differ in y alone.
    middle = models[len(models) // 2]
    engine, search = Engine("default", middle, None), search_for(len(rows), model.n_predictors)

    def pilot(option: Training, own: Model) -> _Pilot:
        far = far_rows(own)
        run = sampling.sample(
            own,
            n_chains=1,
            n_warmup=_PILOT_ITERATIONS,
            n_draws=_PILOT_DRAWS,
            seed=seed,
            init=own.noise.with_classes(start, far),
            progress=False,
        )
        posterior = Posterior(own, run, option.encoder, option.response)
        table = posterior.leave_one_out()
        errors = (table["observed"] - table["predicted"]) / options[0].response.scale
        return _Pilot(
            float(levels_reached(run.warmup_scores)[0] + _log_jacobian(option, rows)),
            errors.to_numpy() ** 2,
            np.count_nonzero(own.noise.classes(run.draws)[..., far == 0]) / _PILOT_DRAWS,
            posterior._fit,
        )

    with searching_bar(progress), blas_threads(model.n_rows, len(models)):
        with meanwhile(engine.compile_ahead):
            start = warm_start(middle, np.random.default_rng([seed, 2**32]), search, engine.roomy)
        pilots = in_threads(lambda pair: pilot(*pair), list(zip(options, models, strict=True)))
        place, is_uneven = _transform(pilots, len(rows))
        option = options[place]
        known = _noise_by_level(pilots[place], option, functools.partial(pilot, option))
    return Choice(place, is_uneven, known)


def _transform(pilots: list[_Pilot], n_rows: int) -> tuple[int, bool]:
    """The first has none. Another must fit far better, and the less so, the more else it must show.

    A likelihood can gain much from the small values alone, while the large ones, and so the mean,
    fit worse.
    """
    plain = pilots[0]

    def is_sound(pilot: _Pilot) -> bool:
        gain, harm = (
            (pilot.level - plain.level) / n_rows,
            pilot.squares - _MOST_HARM**2 * plain.squares,
        )
        if gain > _PLAIN:  # where one or two rows make most of either's error
            return gain > _OVERWHELMING or harm.mean() < _CLEAR_ERRORS * harm.std() / n_rows**0.5
        return harm.mean() < 0 and pilot.strays < 0.5

    likelier = [k for k, each in enumerate(pilots) if each.level > plain.level + _STRONG_EVIDENCE]
    sound = [k for k in likelier if is_sound(pilots[k])]
    return max(sound, key=lambda k: pilots[k].level, default=0), bool(likelier and not sound)


def _noise_by_level(
    plain: _Pilot, option: Training, pilot: Callable[[Model], _Pilot]
) -> KnownNoise:
    """Weights for a column's levels, if its errors differ widely and a fit loses little by them.

    Large errors can also be a steep corner of f, which a fit would then write off as noise.
    """
    spread, known = spread_of(plain.fit), option.known_noise
    if spread is None or (cause := spread.causes[0]).knots is not None:
        return known
    model, rows = plain.fit.model, plain.fit.host.model.rows
    codes = np.rint(option.encoder.column(rows, cause.column)).astype(int)
    multiples = _level_variances(plain.fit, codes, cause.n_levels)
    if multiples.max() < _LEAST_NOISE_RATIO * multiples.min():
        return known
    multiples /= np.median(multiples[codes])
    weighted = pilot(_with_noise(model, multiples[codes]))
    if weighted.squares.mean() > _MOST_HARM_BY_LEVEL**2 * plain.squares.mean():
        return known
    multiples *= _level_variances(weighted.fit, codes, cause.n_levels)
    multiples /= np.median(multiples[codes])
    return known._replace(column=cause.column, multiples=multiples.tolist())


def _level_variances(fit: Fit, codes: np.ndarray, n_levels: int) -> np.ndarray:
    """The likeliest multiples of each level's noise at the last draw, by MacKay's fixed point."""
    ensemble, model, multiples = fit.ensemble, fit.host.model, np.ones(n_levels)
    point = ensemble.compact.placed(fit.pooled.size - 1)
    start = model.noise.ordinary * model.noise.multiples[far_rows(model)]
    for _ in range(_LEVEL_STEPS):
        noise = start * multiples[codes]
        given = ensemble.compact.condition(point, model.y, noise)
        squares = noise * given.solved**2 / ensemble.noise_variance(given.quadratic)
        found, freedom = (
            np.bincount(codes, each, n_levels) for each in (squares, noise * given.precision)
        )
        pooled = np.exp(np.log(multiples)[codes].mean())
        multiples = (multiples * found + _SHRINKAGE * pooled) / (freedom + _SHRINKAGE)
    return multiples


def _with_noise(model: Model, multiples: np.ndarray) -> Model:
    variances = (np.asarray(model.noise.ordinary) * multiples).astype(model.y.dtype)
    return dataclasses.replace(model, noise=model.noise.with_ordinary(jax.device_put(variances)))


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
