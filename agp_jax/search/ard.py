"""One component with a continuous length scale for each predictor, fitted by optax."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from agp_jax.model import covariance as cov
from agp_jax.model.dense import border, bordered_terms, padding
from agp_jax.model.linalg import inverse_of_factor, lower_cholesky, matmul, solve_factored
from agp_jax.model.model import Model
from agp_jax.model.screening import entry_slopes
from agp_jax.runtime.programs import compiled

_LEARNING_RATE = 0.25
_SILENCING_VARIANCE = 1e4
# The search scans in float32, and only has to start the sampler off.
_LARGEST_RHO, _LARGEST_LAMBDA = 128.0, 8.0


class Subsample(NamedTuple):
    """The rows that a search works on, with the parts of Σ that it does not choose."""

    rows: Array
    y: Array
    noise: Array
    background: Array
    linear_gram: Array
    present: Array  # 0 for a row of padding


class Ard(NamedTuple):
    predictors: Any  # (D,)
    mask: Any  # (D,)
    log_lambda: Any  # (D,)
    log_rho: Any
    log_linear: Any  # -inf where the dense linear term is off


class Optimum(NamedTuple):
    ard: Ard
    score: Any
    losses: Any  # (D,) the fall in score without each predictor, at the same scales
    solved: Any  # (m,) Σ⁻¹y
    sensitivity: Any  # (m, m) the score's derivative in the component's log covariances


@compiled
def subsample(model: Model, rows: Array, wild: Array | None = None) -> Subsample:
    """`wild` (m,) marks rows that are to have no say."""
    part = cov.take_rows(model.rows, rows)
    noise, y = model.noise[rows].astype(float), model.y[rows].astype(float)
    if wild is not None:
        noise, y = jnp.where(wild, _SILENCING_VARIANCE, noise), jnp.where(wild, 0, y)
    present = part.present.astype(float)
    # A vague intercept, whatever the prior, since a subsample is not centred.
    background = jnp.diag(noise) + cov.guessed_covariance(model, part) + jnp.outer(present, present)
    gram = matmul(part.linear.T, part.linear) + jnp.diag(part.linear_remainder)
    return Subsample(rows, y, noise, background, gram.astype(float), present)


def coordinates(model: Model, rows: Array, ard: Ard) -> cov.Coordinates:
    lambdas = jnp.where(ard.mask, jnp.exp(ard.log_lambda), 0.0)
    return cov.stretch(
        model, cov.gather(model.rows.x, ard.predictors, rows), ard.predictors, lambdas
    )


def _padded_correlation(points: cov.Coordinates, present: Array) -> Array:
    """A correlation matrix with a border of zeros. Folding would not pay: each is used once."""
    extra = padding(len(present))
    padded = points._replace(values=jnp.pad(points.values, ((0, 0), (0, extra))))
    inside = jnp.pad(present, (0, extra)).astype(padded.values.dtype)
    return cov.correlation(padded, padded) * inside[:, None] * inside


def _score(model: Model, data: Subsample, log_determinant: Array, quadratic: Array) -> Array:
    """The log marginal likelihood up to a constant. Labels are treated as numbers here."""
    shape = model.prior.noise_shape + data.present.sum() / 2
    score = -log_determinant / 2 - shape * jnp.log(model.prior.noise_scale + quadratic / 2)
    return jnp.where(jnp.isnan(score), -jnp.inf, score)


def _score_bordered(model: Model, data: Subsample, bordered: Array) -> Array:
    return _score(model, data, *bordered_terms(bordered, len(data.y)))


def _rest(data: Subsample, ard: Ard) -> Array:
    return data.background + jnp.exp(2 * ard.log_linear) * data.linear_gram


def _slopes(model: Model, data: Subsample, ard: Ard) -> tuple[Array, Array, Array, Array]:
    """The score, Σ⁻¹y, and its derivatives in the component's log covariances and in log ρ₀."""
    points = coordinates(model, data.rows, ard)
    own = jnp.exp(2 * ard.log_rho) * cov.correlation(points, points)
    own *= data.present[:, None] * data.present
    factor = lower_cholesky(_rest(data, ard) + own)
    # The inverse is most of the cost, and only steers the climb.
    root = inverse_of_factor(factor.astype(jnp.float32))
    precision, solved = matmul(root.T, root), solve_factored(factor, data.y)
    quadratic = matmul(solved, data.y)
    noise = (2 * model.prior.noise_scale + quadratic) / (
        2 * model.prior.noise_shape + data.present.sum()
    )
    slope = (jnp.outer(solved, solved) / noise - precision) / 2
    linear = 2 * jnp.exp(2 * ard.log_linear) * matmul(slope.ravel(), data.linear_gram.ravel())
    score = _score(model, data, 2 * jnp.log(jnp.diagonal(factor)).sum(), quadratic)
    return score, solved, slope * own, linear


@compiled
def optimise(model: Model, data: Subsample, ard: Ard, n_steps: Array) -> Optimum:
    """Climb the marginal likelihood in the log scales, within the span of the prior's grids.

    Categories are differentiated as if they were numbers, which is exact for two of them.
    """
    import optax  # needed only to trace, which a program from the cache skips

    prior, size = model.prior, len(ard.mask)
    optimiser = optax.scale_by_adam(b1=0.6, b2=0.9)
    tops = jnp.stack([jnp.minimum(prior.rho[-1], _LARGEST_RHO), jnp.maximum(prior.linear[-1], 1.0)])
    upper = jnp.log(
        jnp.concatenate([jnp.full(size, jnp.minimum(prior.lambdas[-1], _LARGEST_LAMBDA)), tops])
    )
    lower = jnp.log(jnp.concatenate([jnp.full(size, 0.03), jnp.array([0.3, 0.0])]))

    def unpack(scales: Array) -> Ard:
        return ard._replace(log_lambda=scales[:-2], log_rho=scales[-2], log_linear=scales[-1])

    def climb(turn: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        scales, moments, _ = carry
        here = unpack(scales)
        score, solved, sensitivity, linear = _slopes(model, data, here)
        lambdas = 4 * entry_slopes(coordinates(model, data.rows, here).values, sensitivity)
        gradient = jnp.concatenate([lambdas, jnp.stack([2 * sensitivity.sum(), linear])])
        direction, moments = optimiser.update(jnp.nan_to_num(gradient), moments)
        moved = scales + _LEARNING_RATE * (1 - turn / n_steps) * direction
        return jnp.clip(moved, lower, upper), moments, (scales, score, solved, sensitivity)

    scales = jnp.concatenate([ard.log_lambda, jnp.stack([ard.log_rho, ard.log_linear])])
    blank = (scales, jnp.zeros(()), jnp.zeros_like(data.y), jnp.zeros_like(data.background))
    scales, score, solved, sensitivity = lax.fori_loop(
        0, n_steps, climb, (scales, optimiser.init(scales), blank)
    )[2]
    best = unpack(scales)
    rest = border(_rest(data, best), data.y, data.noise)

    def loss(slot: Array, losses: Array) -> Array:
        fewer = best._replace(mask=best.mask & (jnp.arange(size) != slot))
        own = jnp.exp(2 * best.log_rho) * _padded_correlation(
            coordinates(model, data.rows, fewer), data.present
        )
        return losses.at[slot].set(score - _score_bordered(model, data, rest + own))

    return Optimum(best, score, cov.fold(best.mask, loss, jnp.zeros(size)), solved, sensitivity)


@compiled
def scan_additions(
    model: Model, data: Subsample, ard: Ard, candidates: Array, inverse_length: Array
) -> Array:
    """The score with each candidate added to the component at one finite λ.

    It is the whole likelihood and no expansion of it, but in float32, which is enough to rank by.
    """
    rest = border(_rest(data, ard), data.y, data.noise).astype(jnp.float32)
    own = jnp.exp(2 * ard.log_rho) * _padded_correlation(
        coordinates(model, data.rows, ard), data.present
    )
    own, lambdas = own.astype(jnp.float32), inverse_length[None].astype(jnp.float32)
    rows = jnp.pad(data.rows, (0, padding(len(data.rows))))

    def score(predictor: Array) -> Array:
        x = model.rows.x[predictor][rows][None]
        points = cov.stretch(model, x, predictor[None], lambdas)
        return _score_bordered(model, data, rest + own * cov.correlation(points, points))

    if model.likelihood.batch_size > 1:
        return model.likelihood.map(score, candidates)
    usable = jnp.isfinite(model.prior.log_predictor[candidates])
    pairs = usable, candidates
    return lax.map(lambda pair: lax.cond(pair[0], score, lambda _: -jnp.inf, pair[1]), pairs)


@compiled
def scan_linear(model: Model, data: Subsample) -> Array:
    """The score of the dense linear term alone, at each scale of its grid."""

    def score(scale: Array) -> Array:
        bordered = border(data.background + scale**2 * data.linear_gram, data.y, data.noise)
        return _score_bordered(model, data, bordered)

    return jax.lax.map(score, model.prior.linear)
