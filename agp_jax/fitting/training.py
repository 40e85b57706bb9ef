"""From the arguments of `fit` to checked, encoded data."""

import dataclasses
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd

from agp_jax import tables
from agp_jax.fitting.devices import Devices
from agp_jax.fitting.gap_noise import gap_multiples
from agp_jax.fitting.settings import UserArguments, prior_for, resolve_settings, strategy_for
from agp_jax.model.build import float32_prior
from agp_jax.model.far_values import REACH
from agp_jax.model.prior import Prior
from agp_jax.model.prior_tables import component_count
from agp_jax.posterior.draws.known_noise import KnownNoise
from agp_jax.posterior.draws.specification import Specification
from agp_jax.posterior.outcomes import Response
from agp_jax.posterior.outcomes.zeros import has_many_zeros
from agp_jax.sampling import strategy
from agp_jax.sampling.memory import check_memory
from agp_jax.storage.records import Settings, Training
from agp_jax.tables.copies import Repeats, check_rule
from agp_jax.tables.kinds import ColumnLike, TableLike
from agp_jax.tables.messages import LEFT_OUT, counted, name_rows, warn

# With this share of the rows at one value, their spread no longer measures the others' noise.
_HEAP, _FEWEST_FOR_HEAP = 0.4, 20

Encoded = list[tuple[Response, np.ndarray]]
Encode = Callable[[np.ndarray, Prior], Encoded]
"""From the weights of all given rows to the response, and a first z for each row in use.

There is one such pair for each transform that the fit may choose, or for each class that it fits.
"""


def prepare(
    arguments: UserArguments,
    X: TableLike,
    encode: Encode,
    sample_weight: ColumnLike | None,
    devices: Devices,
) -> tuple[Settings, list[Training]]:
    """Check everything that can be checked without compiling, the cheapest things first."""
    check_rule(arguments.repeated_rows)
    weights = tables.check_sample_weight(sample_weight, tables.table_shape(X)[0])
    settings, options = _prepared(arguments, X, encode, weights, devices)
    first, rule = options[0], arguments.repeated_rows
    values = first.y if first.response.n_fits == 1 else 1.0 * first.response.strata(first.y)
    repeats, notes = Repeats(first.design, values), list(first.notes)
    copies = repeats.originals(rule) != np.arange(len(first.y))
    if np.count_nonzero(~copies) < 2:
        raise tables.DataError("Every row repeats the first, so repeated_rows='drop' leaves one.")
    if copies.any():
        notes.append(_note_of_copies(copies, first.rows, rule))
        if rule == "auto":
            warn(notes[-1])
        weights = weights.copy()
        weights[np.flatnonzero(weights)[copies]] = 0
        with warnings.catch_warnings(action="ignore", category=tables.DataWarning):  # given above
            settings, options = _prepared(arguments, X, encode, weights, devices)
    if rule == "auto" and (n_kept := repeats.count - int(copies.sum())):
        notes.append(
            f"Kept {counted(n_kept, 'row')} with an earlier row's predictors and response, since "
            "real observations can tie so. If they are copies, leave them out "
            "(`repeated_rows='drop'`)."
        )
    return settings, [dataclasses.replace(each, notes=tuple(notes)) for each in options]


def _note_of_copies(copies: np.ndarray, rows: pd.Index, rule: str) -> str:
    fact = f"Left out {counted(int(copies.sum()), 'repeated row')}: {name_rows(copies, rows)}."
    if rule == "drop":
        return fact
    return (
        f"{fact} Each has an earlier row's predictors and response, more exactly than chance "
        "explains, and would make the noise look smaller than it is. Check whether a join copied "
        "them, and keep them if they are real (`repeated_rows='keep'`)."
    )


def _prepared(
    arguments: UserArguments, X: TableLike, encode: Encode, weights: np.ndarray, devices: Devices
) -> tuple[Settings, list[Training]]:
    n_given, n_predictors = tables.table_shape(X)
    kept = weights > 0
    n_rows = int(kept.sum())
    if n_rows == 1:
        weighted = " of weight above 0" if n_given > 1 else ""
        raise tables.DataError(f"X has 1 sample{weighted}, but fitting needs at least 2.")
    shape, itemsize = (n_rows, n_predictors), _encoded_itemsize(X)
    prior, settings = prior_for(arguments), resolve_settings(arguments, shape, devices)
    check_room(settings, prior, shape, devices, False, itemsize)
    responses = encode(weights, prior)
    response, encoded = responses[0]
    if has_latent := response.outcome.has_latent:
        check_room(settings, prior, shape, devices, True, itemsize)
    encoder, design = tables.fit_encoder(
        X if n_rows == n_given else tables.take_rows(X, kept),
        robust=prior.robust_scaling,
        covariates=arguments.covariates,
        categorical=arguments.categorical,
        random_intercepts=arguments.random_intercepts,
        always=arguments.always,
        reference=arguments.reference,
        guides=np.array([y for _, y in responses]),
    )
    settings = dataclasses.replace(
        settings, strategy=strategy_for(arguments, shape, devices, has_latent)
    )
    # The paper's model has none of our additions.
    is_ours = prior.inclusion != "bernoulli"
    encoder = dataclasses.replace(encoder, reach=REACH if is_ours else None)
    # Where many rows share one value, all the others would look wild beside them.
    is_heaped = np.unique(encoded, return_counts=True)[1].max() > _HEAP * n_rows
    is_heaped |= has_many_zeros(encoded - encoded.min())
    is_heaped = bool(is_heaped and not has_latent and n_rows >= _FEWEST_FOR_HEAP)
    predictor_weights = tables.check_predictor_weights(arguments.predictor_weights, encoder)
    unread = X.attrs.get(LEFT_OUT, {}) if isinstance(X, pd.DataFrame) else {}
    left_out = unread | {"of weight 0": n_given - n_rows}
    notes = [f"Left out {counted(n, 'row')} {why}." for why, n in left_out.items() if n]
    if not encoded.any():
        warn(
            f"The response {response.name!r} is constant, so there is nothing to explain. Check "
            "that it is the right column."
        )
    # The lightest row has no say, and its noise variance is still finite in float32.
    relative = np.maximum(weights[kept] / weights.max(), 1e-20)
    typical = np.median(relative) if response.outcome.learns_noise else relative.mean()
    multiples = np.max([gap_multiples(encoder, design, y) for _, y in responses], axis=0)
    specification = Specification(
        prior=_pinned(prior, predictor_weights, n_rows, settings.dtype),
        response=response,
        known_noise=KnownNoise(float(typical * weights.max())),
        pilot_rows=strategy.pilot_rows(n_rows) if is_ours else None,
        has_nonlinear=strategy.has_nonlinear(n_rows),
        uneven_noise=is_heaped,
        calibrates=is_ours,
    )
    training = Training(
        encoder=encoder,
        design=design,
        specification=specification,
        y=encoded,
        predictor_weights=predictor_weights / predictor_weights.max(),
        observation_weights=relative / typical * response.precisions(encoded) / multiples,
        notes=tuple(notes),
        rows=_row_labels(X, n_given)[kept],
        n_left_out=sum(left_out.values()),
    )
    if size := settings.strategy.sampled_rows:
        training = dataclasses.replace(training, sampled=training.spread(size))
    options = [dataclasses.replace(training.specified(response=each), y=y) for each, y in responses]
    return settings, options if specification.pilot_rows else options[: response.n_fits]


def check_room(
    settings: Settings,
    prior: Prior,
    shape: tuple[int, int],
    devices: Devices,
    has_latent: bool,
    itemsize: int = 0,
    n_draws: int | None = None,
) -> None:
    """Raise MemoryError if the fit would not fit. `shape` is that of the X still to be encoded."""
    sampled = settings.strategy.sampled_rows
    check_memory(
        *shape,
        itemsize,
        settings.strategy.likelihood,
        prior,
        settings.n_chains,
        n_draws or settings.strategy.n_draws,
        has_latent,
        settings.dtype,
        devices.home,
        (sampled, strategy.whole_likelihood(shape[0])) if sampled else None,
    )


def _row_labels(X: TableLike, n_rows: int) -> pd.Index:
    """A frame's labels as whole numbers or text, which a file can hold, or else positions."""
    if not isinstance(X, pd.DataFrame):
        return pd.RangeIndex(n_rows)
    whole = isinstance(X.index.dtype, np.dtype) and X.index.dtype.kind in "iu"
    labels = X.index.tolist() if whole else list(map(str, X.index))
    return pd.Index(labels, name="line" if X.index.name == "line" else None)


def _encoded_itemsize(X: object) -> int:
    dtype = getattr(X, "dtype", None)
    return 4 if isinstance(dtype, np.dtype) and np.can_cast(dtype, np.float32) else 8


def _pinned(prior: Prior, predictor_weights: np.ndarray, n_rows: int, dtype: str) -> Prior:
    """Write into the prior what follows from the data, so that a saved fit depends on no rule."""
    n_components = component_count(prior, int(np.count_nonzero(predictor_weights)))
    prior = dataclasses.replace(prior, max_components=n_components)
    return float32_prior(prior, n_rows) if dtype == "float32" else prior
