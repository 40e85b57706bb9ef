"""From the states of a user's own loop to their answers."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np
from numpy.typing import ArrayLike

from agp_jax.model import Model, State, initial_state
from agp_jax.model.outcomes import Binary, Continuous
from agp_jax.posterior import Posterior
from agp_jax.posterior.outcomes import BinaryResponse, ContinuousResponse, Response
from agp_jax.sampling.recording import record_all
from agp_jax.sampling.run import Run, take
from agp_jax.tables import Encoder
from agp_jax.tables.columns import Kind
from agp_jax.tables.names import DefaultNames, check_distinct
from agp_jax.tables.scaling import Scaling


def to_posterior(
    model: Model,
    states: State,
    *,
    responses: ArrayLike | None = None,
    names: Sequence[str] | None = None,
    center: float = 0.0,
    scale: float = 1.0,
    seed: int = 0,
) -> Posterior:
    """All the answers and plots, from the states that your own loop kept after warm-up.

    Args:
        model: Continuous or binary, without covariates. Answers take X in its units.
        states: Stacked as (draw, ...), as `lax.scan` leaves them, or as (chain, draw, ...).
        responses: (draw, n) or (chain, draw, n): what `with_response` had for each state, if it
            varied. Their mean then stands for the observed response.
        names: Of the predictors, in place of x0, x1, ...
        center: With `scale`, answers are about `center + scale * y`.
        scale: See `center`.
        seed: Of the draws of σ², which a state does not hold.
    """
    response = _response(model, center, scale)
    shape = _leading_shape(model, states)
    chains = (1, *shape)[-2:]
    states = jax.tree.map(lambda a: np.reshape(a, (*chains, *np.shape(a)[len(shape) :])), states)
    if responses is not None:
        responses = _checked_responses(model, responses, shape).reshape(*chains, -1)
        model = model.with_response(responses.mean(axis=(0, 1), dtype=float))
    keys = jax.random.split(jax.random.key(seed), chains)
    draws = jax.device_get(record_all(model, keys, states, responses))
    run = Run(
        draws=draws if responses is None else draws._replace(latent=responses),
        states=take(states, np.s_[:, -1]),
        moves={},
        warmup_scores=np.zeros((chains[0], 0)),
        deficits=np.zeros(chains[0]),
        restarted_from=np.full(chains[0], -1),
        iteration=chains[1],
        n_warmup=0,
        n_draws=chains[1],
        thin=1,
        seed=seed,
        review=False,
    )
    return Posterior(model, run, _encoder(model, names), response)


def _response(model: Model, center: float, scale: float) -> Response:
    is_plain = not len(model.rows.covariates) and not len(model.rows.groups)
    if not (is_plain and isinstance(model.outcome, Binary | Continuous)):
        raise ValueError(
            "to_posterior needs a continuous or binary model without covariates or random "
            "intercepts. For any other, give your step to an estimator as its sampler."
        )
    if model.binary:
        if (center, scale) != (0, 1):
            raise ValueError("A binary model has no center or scale.")
        return BinaryResponse("y", classes=np.array([-1, 1]))
    if not (np.isfinite([center, scale]).all() and scale > 0):
        raise ValueError(f"center must be finite and scale above 0, not {center} and {scale}.")
    return ContinuousResponse("y", float(center), float(scale))


def _leading_shape(model: Model, states: State) -> tuple[int, ...]:
    if not isinstance(states, State):
        raise TypeError(f"states must be one State of stacked arrays, not {type(states).__name__}.")
    shape, one = np.shape(states.tau), initial_state(model)
    if len(shape) not in (1, 2) or 0 in shape:
        raise ValueError(f"states must be stacked as (draw,) or (chain, draw), not as {shape}.")
    given = dict(jax.tree.leaves_with_path(states))
    for path, leaf in jax.tree.leaves_with_path(one):
        if (found := np.shape(given.get(path, 0))) != (*shape, *leaf.shape):
            raise ValueError(
                f"For this model, states{jax.tree_util.keystr(path)} must have shape "
                f"{(*shape, *leaf.shape)}, not {found}."
            )
    return shape


def _checked_responses(model: Model, responses: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    if model.binary:
        raise ValueError("A binary model takes no responses: each state holds its latent one.")
    values, wanted = np.asarray(responses, model.y.dtype), (*shape, model.n_rows)
    if values.shape != wanted or not np.isfinite(values).all():
        raise ValueError(f"responses must be finite and of shape {wanted}, not {values.shape}.")
    return values


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _Unscaled(Encoder):
    """It leaves values as they are, so a column's range need not be 0 to 1."""

    ends: np.ndarray = dataclasses.field(kw_only=True)  # (2, p)

    def grid(self, position: int, size: int) -> tuple[np.ndarray, np.ndarray]:
        if position in self.categories:
            return super().grid(position, size)
        values = np.linspace(self.ends[0, position], self.ends[1, position], size)
        return values, values


def _encoder(model: Model, names: Sequence[str] | None) -> Encoder:
    x, levels, p = np.asarray(model.rows.x), np.asarray(model.levels), model.n_predictors
    if names is not None:
        names = tuple(map(str, names))
        if len(names) != p:
            raise ValueError(f"names must have {p} entries, not {len(names)}.")
        check_distinct(names)
    return _Unscaled(
        given_names=DefaultNames(p) if names is None else names,
        kinds=np.where(levels > 0, Kind.CATEGORY, Kind.NUMBER).astype(np.int8),
        scaling=Scaling.blank(p)._replace(median=np.median(x, axis=1), span=np.ones(p)),
        categories={int(j): tuple(map(str, range(levels[j]))) for j in np.flatnonzero(levels)},
        covariates=(),
        notes=(),
        ordered={},
        groups={},
        ends=np.array([x.min(axis=1), x.max(axis=1)], float),
    )
