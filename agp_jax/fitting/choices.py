"""What the pilot fit decides: a transform, the noise, and the dense term's scales."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from agp_jax.fitting.dispersion import likeliest_dispersion
from agp_jax.model import Model
from agp_jax.model.terms import Scales
from agp_jax.model.terms.nonlinear import Nonlinear
from agp_jax.posterior.draws.known_noise import KnownNoise
from agp_jax.posterior.outcomes.transforms import TRANSFORMS
from agp_jax.posterior.prediction.spread import fit_spread
from agp_jax.runtime.threads import blas_threads
from agp_jax.search.pilot import Pilot, PilotFit
from agp_jax.storage.records import Training

# Log units by which a transform must beat the response as it is.
_STRONG_EVIDENCE = 8.0
_FAR_ROW_COST = 8.0  # about minus the log prior odds of a wild row, which a pilot gets for nothing
# Log units a row at which the likeliest transform is judged without its worst row.
_PLAIN = 0.3
# Noise by level must differ by this ratio of variances, and may cost this much of the error.
_LEAST_NOISE_RATIO, _MOST_HARM_BY_LEVEL = 4.0, 1.07


class Choice(NamedTuple):
    place: int  # among the options
    is_uneven: bool  # whether the noise varies with the fit in a way that no transform mends
    known_noise: KnownNoise
    scales: Scales | None
    dispersion: float | None


def choose(options: Sequence[Training], model: Model) -> Choice:
    """The options have only the pilot fit's rows, and `model` is that of the first."""
    prior = options[0].specification.prior
    with blas_threads(model.n_rows, 1):
        pilot, spread = Pilot(model, prior.scale_spread or 1.0), prior.scale_spread
        fits = [pilot.fit(option.y) for option in options]
        place, is_uneven = _transform(options, fits)
        option, fitted = options[place], fits[place]
        dispersion, fitted = likeliest_dispersion(pilot, option) or (None, fitted)
        known = option.specification.known_noise
        if not model.outcome.has_latent:
            known, fitted = _noise_by_level(pilot, fitted, option)
        scales, p = None, int(model.prior.n_selectable)
        # Among very many predictors a scale for each costs what it tells, and even gains, with
        # components for those that stand out, predict better.
        if spread and model.term(Nonlinear.name) and p < prior.nonlinear_main_predictors:
            scales = pilot.scales(fitted, p < prior.linear_min_predictors)
        return Choice(place, is_uneven, known, scales, dispersion)


def _transform(options: Sequence[Training], fits: list[PilotFit]) -> tuple[int, bool]:
    """The first has none. Another must fit far better, and predict as well in the user's units.

    A likelihood can gain much from the small values alone, while the large ones, and so the mean,
    fit worse.
    """
    if len(options) == 1:
        return 0, False
    pairs, is_inlier = (
        list(zip(options, fits, strict=True)),
        np.all([k.is_inlier for k in fits], axis=0),
    )
    n_far = np.array([np.count_nonzero(~fitted.is_inlier) for fitted in fits])
    levels = np.array([fitted.mode.evidence + _log_jacobian(each) for each, fitted in pairs])
    levels -= _FAR_ROW_COST * n_far
    squares = [
        _errors(each, fitted)[is_inlier] / options[0].response.scale for each, fitted in pairs
    ]
    squares, gains = [each**2 for each in squares], levels - levels[0]

    def is_sound(place: int) -> bool:
        if place == gains.argmax() and gains[place] > _PLAIN * len(is_inlier):
            # One row at the end of a column may make most of the error, and far ones are not in it.
            harms = np.sort(squares[place] - squares[0])
            return bool(harms[:-1].sum() < 0 or n_far[place] < n_far[0])
        return bool(squares[place].mean() < squares[0].mean())

    likelier = np.flatnonzero(gains > _STRONG_EVIDENCE).tolist()
    sound = [place for place in likelier if is_sound(place)]
    return max(sound, key=lambda place: gains[place], default=0), bool(likelier and not sound)


def _errors(training: Training, fitted: PilotFit) -> np.ndarray:
    """Leave-one-out residuals, in the response's units."""
    response, (centres, sds) = training.response, fitted.left_out()
    means = response.center + response.scale * centres
    if response.transform:
        sd = np.full_like(means, response.scale * np.median(sds))
        means = TRANSFORMS[response.transform].moment(means, sd, 1)
    return response.observed(training.y) - means


def _noise_by_level(pilot: Pilot, plain: PilotFit, option: Training) -> tuple[KnownNoise, PilotFit]:
    """Weights for a column's levels, if its errors differ widely and a fit loses little by them.

    Large errors can also be a steep corner of f, which a fit would then write off as noise.
    """
    (centres, sds), known, y = plain.left_out(), option.specification.known_noise, plain.surface.y
    rows, ordinary = pilot.model.rows, pilot.model.noise.ordinary
    spread = fit_spread(option.encoder, rows, centres, (y - centres) / sds, plain.is_inlier)
    if spread is None or (cause := spread.causes[0]).knots is not None:
        return known, plain
    codes = np.rint(option.encoder.column(rows, cause.column)).astype(int)

    def squares(fitted: PilotFit) -> np.ndarray:
        return ((y - fitted.left_out()[0]) ** 2 / ordinary)[plain.is_inlier]

    def variances(fitted: PilotFit, shares: np.ndarray) -> np.ndarray:
        """`shares` of each row's leave-one-out variance are noise, and the rest is doubt of f."""
        own, shares = codes[plain.is_inlier], shares[plain.is_inlier]
        parts = squares(fitted) * shares**2, shares
        sums, counts = (np.bincount(own, each, cause.n_levels) for each in parts)
        pooled = np.exp(np.log(sums[own] / counts[own] + 1e-300).mean())
        # One pooled row is added, so that a rare level is not taken to have no noise.
        multiples = (sums + pooled) / (counts + 1)
        return multiples / np.median(multiples[codes])

    multiples = variances(plain, np.ones(len(y)))
    if multiples.max() < _LEAST_NOISE_RATIO * multiples.min():
        return known, plain
    weighted = pilot.fit(y, multiples[codes])
    if squares(weighted).mean() > _MOST_HARM_BY_LEVEL**2 * squares(plain).mean():
        return known, plain
    for _ in range(2):  # the weights change the errors, and so are found again
        multiples = variances(weighted, ordinary * multiples[codes] * weighted.mode.precision)
        weighted = pilot.fit(y, multiples[codes])
    return known._replace(column=cause.column, multiples=multiples.tolist()), weighted


def _log_jacobian(training: Training) -> float:
    """What turns a density of the encoded response into one of the user's own."""
    response = training.response
    total = -len(training.y) * np.log(response.scale)
    if response.transform:
        values = np.maximum(response.observed(training.y), np.finfo(float).tiny)
        total += TRANSFORMS[response.transform].log_slope(values).sum()
    return float(total)
