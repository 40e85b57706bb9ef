"""Moves on the structure with the latent response integrated out, which would otherwise pin it.

Expectation propagation (Minka, 2001) replaces each row's bounds by a Gaussian observation, or
site. A step runs on the sites with the latent response integrated out. The smooth part of that
response is then carried to the new structure, and the whole is accepted by how far the sites
misjudge it. So the result is exact whatever the sites are. They are tuned in warm-up.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from agp_jax.model.arrays import Numbers
from agp_jax.model.likelihood import Workspace, draw_noise_variance
from agp_jax.model.linalg import inverse_of_factor, matmul, solve_factored, solve_forward
from agp_jax.model.model import Model, first_sites, latent_bounds, response
from agp_jax.model.state import Sites, State, select
from agp_jax.model.truncated import Bounds, draw_between, log_mass, moments, open_uniform
from agp_jax.steps import base
from agp_jax.steps.base import Configured, Step, Stepped, move_info

# The share of the noise that goes with f, so that the covariance of their sum can be factorised.
_NUGGET = {"float64": 0.02, "float32": 0.4}


def on_sites(step: Step, rounds: int) -> Step:
    """So many rounds of `step`, which must be reversible and change only the covariance of f.

    σ is held while a round is on the sites. So where it is learnt, every other round is on the
    latent response instead.
    """
    return Configured("sites", _on_sites, (step, rounds))


class _Carried(NamedTuple):
    """What stays the same as the smooth part w goes from one structure to another."""

    unit: Array  # σ²
    whitened: Array  # a draw from w's prior, as standard normals times σ
    errors: Array  # a draw of the sites' noise
    log_weight: Array


def _on_sites(key: Array, state: State, model: Model, step: Step, rounds: int) -> Stepped:
    given = state.tuning.sites
    state = _with_sites(state, first_sites(model) if given is None else given)
    turns = jax.random.split(key, rounds), jnp.arange(rounds)
    state, infos = lax.scan(lambda state, turn: _round(*turn, state, model, step), state, turns)
    infos = jax.tree.map(lambda counts: counts.sum(axis=0), infos)
    return (_with_sites(state, None) if given is None else state), infos


def _with_sites(state: State, sites: Sites | None) -> State:
    return state._replace(tuning=state.tuning._replace(sites=sites))


def _round(key: Array, number: Array, state: State, model: Model, step: Step) -> Stepped:
    keys, rows = jax.random.split(key, 4), _Rows(model, state)
    is_on_sites = (number % 2 == 0) | (not model.outcome.learns_noise)
    carried, tuned = rows.before(keys[0])
    prior, noise = model.prior, model.noise
    certain = 1e8  # the shape of a prior that holds σ² where it is
    held: dict[str, Any] = {"noise_shape": certain, "noise_scale": certain * carried.unit}
    held = {name: jnp.where(is_on_sites, each, getattr(prior, name)) for name, each in held.items()}
    gaussian = dataclasses.replace(
        model,
        noise=noise.with_ordinary(noise.ordinary * (1 + is_on_sites * rows.extra(carried.unit))),
        prior=dataclasses.replace(prior, **held),
    )
    seen = jnp.where(is_on_sites, rows.observed, response(model, state))
    moved, info = step(keys[1], state._replace(latent=seen), gaussian)
    latent, log_weight = rows.after(keys[2], moved, carried)
    odds = base.log_acceptance(jnp.zeros(()), log_weight - carried.log_weight)
    accepted = is_on_sites & (jnp.log(jax.random.uniform(keys[3])) < odds)
    state = select(accepted, moved._replace(latent=latent), select(is_on_sites, state, moved))
    counts = move_info(is_on_sites, accepted, is_on_sites & jnp.isnan(odds), 5)
    return _with_sites(state, tuned), {"moves": info, "sites": counts}


class _Rows:
    """The sites and the bounds at a state's own outliers and parameters."""

    def __init__(self, model: Model, state: State) -> None:
        assert state.tuning.sites is not None
        self._model, self._state, self._sites = model, state, state.tuning.sites
        self._bounds = bounds = latent_bounds(model, state.extras.outcome)
        self._is_open, self._noise = bounds.lower < bounds.upper, model.noise.variances(state)
        self._nugget, self._dtype = _NUGGET[model.y.dtype.name], model.y.dtype
        # A site moves with its bounds, as the outcome's parameters change.
        self._origin = bounds.finite_end()
        self.observed = (self._origin + self._is_open * self._sites.offsets).astype(self._dtype)

    def extra(self, unit: Array) -> Array:
        """What each site adds to its row's noise variance, as a multiple of that."""
        return (self._is_open * self._sites.variances / (unit * self._noise)).astype(self._dtype)

    def _factor(self, workspace: Workspace, shares: Numbers) -> Array:
        """The Cholesky factor of the covariance of f plus these multiples of each row's noise."""
        noise = self._model.noise
        model = dataclasses.replace(self._model, noise=noise.with_ordinary(shares * noise.ordinary))
        return model.likelihood.factor(model, workspace)

    def _factors(self, workspace: Workspace, unit: Array) -> tuple[Array, Array, Array]:
        """Factors of the covariances of w and of the sites, and the variances between them."""
        whole = 1 + self.extra(unit)
        smooth, sites = (self._factor(workspace, each) for each in (self._nugget, whole))
        return smooth, sites, (whole - self._nugget) * self._noise

    def _log_weight(self, smooth: Array, unit: Array, apart: Array) -> Array:
        """The log of the bounds' likelihood over the sites'."""
        sds = jnp.sqrt(unit * (1 - self._nugget) * self._noise)
        misfits = jnp.where(self._is_open, (self.observed - smooth) ** 2 / (2 * unit * apart), 0)
        return (log_mass(self._bounds, smooth, sds) + misfits).sum(dtype=float)

    def before(self, key: Array) -> tuple[_Carried, Sites]:
        """Draw σ² and w given the latent response, and then the normals from which w could come."""
        model, state, (unit_key, key) = self._model, self._state, jax.random.split(key)
        latent, workspace = response(model, state), model.likelihood.prepare(model, state)
        factor, rest = self._factor(workspace, 1.0), (1 - self._nugget) * self._noise
        quadratic = (solve_forward(factor, latent[:, None]) ** 2).sum()
        unit = draw_noise_variance(unit_key, model, quadratic)
        normals = jax.random.normal(key, (3, len(latent)), self._dtype)
        normals *= jnp.sqrt(unit).astype(self._dtype)
        root, sites, apart = self._factors(workspace, unit)
        # By Matheron's rule, twice: forwards given the latent response, and backwards given w.
        seen = latent - jnp.sqrt(rest) * normals[0]
        smooth = seen - rest * solve_factored(factor, seen - matmul(root, normals[1]))
        imagined = matmul(sites, normals[2])
        missed = self.observed - imagined
        drawn = smooth - missed + apart * solve_factored(sites, missed)
        whitened = solve_forward(root, drawn[:, None])[:, 0]
        carried = _Carried(unit, whitened, imagined - drawn, self._log_weight(smooth, unit, apart))
        adapts = state.tuning.adapting
        return carried, base.either(
            model, adapts, lambda: self._tuned(sites, unit), lambda: self._sites
        )

    def after(self, key: Array, moved: State, carried: _Carried) -> tuple[Array, Array]:
        """A latent response for the new structure, and the log weight of its w."""
        workspace, unit = self._model.likelihood.prepare(self._model, moved), carried.unit
        root, sites, apart = self._factors(workspace, unit)
        seen = self.observed - carried.errors
        smooth = seen - apart * solve_factored(sites, seen - matmul(root, carried.whitened))
        sds = jnp.sqrt(unit * (1 - self._nugget) * self._noise)
        latent = draw_between(open_uniform(key, smooth.shape, float), self._bounds, smooth, sds)
        return latent.astype(self._dtype), self._log_weight(smooth, unit, apart)

    def _tuned(self, factor: Array, unit: Array) -> Sites:
        """One damped, parallel round of expectation propagation."""
        old, root = self._sites, inverse_of_factor(factor)
        precision, own = (root**2).sum(axis=0), unit * self._model.noise.ordinary
        means = self.observed - matmul(matmul(root, self.observed), root) / precision
        sds = jnp.sqrt(jnp.maximum(unit / precision - self._is_open * old.variances, own))
        shift, kept = moments(Bounds(*(end.astype(float) for end in self._bounds)), means, sds)
        taken = jnp.maximum(1 - kept, 1e-4)  # the share of a row's variance that its site takes
        offsets, variances = means + shift / taken - self._origin, sds**2 * kept / taken
        # Sites are averaged as likelihoods of f are multiplied.
        weight = jnp.maximum(2 / (2 + old.rounds), 0.08)  # of this round in the running mean
        before, now = (1 - weight) / (own + old.variances), weight / (own + variances)
        offsets = (before * old.offsets + now * offsets) / (before + now)
        variances = jnp.maximum(1 / (before + now) - own, 0)
        is_sound = self._is_open & jnp.isfinite(offsets + variances)
        new = select(is_sound, (offsets, variances), old[:2])
        return Sites(new[0], new[1], old.rounds + 1)
