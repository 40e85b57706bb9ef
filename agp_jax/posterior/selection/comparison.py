"""Posterior probabilities within a given set of structures, drawn or not."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array, lax
from scipy.special import logsumexp, softmax

from agp_jax.model.build import initial_state
from agp_jax.model.model import Model, log_likelihood
from agp_jax.model.state import Extras, State, Structure
from agp_jax.posterior.draws.fit import Fit
from agp_jax.posterior.draws.pooled import Members
from agp_jax.posterior.selection.lattice import log_sum
from agp_jax.posterior.selection.structure_prior import log_lambda_prior, log_prior_by_constants
from agp_jax.runtime.programs import compiled
from agp_jax.runtime.threads import blas_threads, in_threads, worker_count
from agp_jax.sampling.run import take

Named = Iterable[Iterable[str | int]]

_CHUNK = 128


@compiled
def _scores(model: Model, state: State, draws: tuple[Structure, Extras]) -> Array:
    def score(draw: tuple[Structure, Extras]) -> Array:
        return log_likelihood(state._replace(structure=draw[0], extras=draw[1]), model)

    return lax.map(score, draws)


def compare(fit: Fit, candidates: Iterable[Named], n_draws: int, seed: int) -> pd.DataFrame:
    model = fit.model
    if model.outcome.has_latent:
        raise ValueError("compare needs a numeric response, seen exactly. See structures().")
    if model.prior.has_zero_rho and not model.prior.bernoulli:
        raise ValueError("compare needs a rho_grid without 0 under 'support' inclusion.")
    found = [_resolved(fit, candidate) for candidate in candidates]
    if not found or len(set(found)) < len(found):
        raise ValueError("compare needs at least one structure, and no structure twice.")

    wild = _commonest_wild(fit)

    def weigh(index: int) -> tuple[float, float]:
        return _log_mass(model, found[index], wild, n_draws, np.random.default_rng([seed, index]))

    with blas_threads(model.n_rows, worker_count(len(found))):
        masses, errors = np.array(in_threads(weigh, range(len(found)))).T
    probabilities = softmax(masses)
    slopes = np.diag(probabilities) - np.outer(probabilities, probabilities)
    return pd.DataFrame(
        {
            "structure": pd.Series([tuple(map(fit.names, sets)) for sets in found], dtype=object),
            "probability": probabilities,
            "mc_error": np.linalg.norm(slopes * errors, axis=1),
            "log_odds": masses - masses.max(),
        }
    )


def _commonest_wild(fit: Fit) -> np.ndarray:
    """The rows that `outliers` lists, each in the class in which it is most often wild."""
    drawn, wild = fit.pooled.extras.wild, np.zeros(fit.model.n_rows, np.int8)
    for row in np.flatnonzero(fit.pooled.wild > 0.5):
        wild[row] = 1 + np.bincount(drawn[:, row])[1:].argmax()
    return wild


def _resolved(fit: Fit, candidate: Named) -> tuple[Members, ...]:
    prior, sets = fit.model.prior, []
    for members in candidate if _is_collection(candidate) else [candidate]:
        if not _is_collection(members):
            raise ValueError(
                "A structure is a list of components, and a component a list of columns, as in "
                f"[['a', 'b'], ['c']]. {members!r} is not a list."
            )
        columns: Any = members
        sets.append(tuple(sorted({fit.encoder.position(key) for key in columns})))
    if len(sets) > prior.n_components or not all(0 < len(s) <= prior.max_size for s in sets):
        raise ValueError(
            f"This prior allows up to {prior.n_components} components of 1 to {prior.max_size} "
            f"predictors each, which rules out {[fit.names(members) for members in sets]}."
        )
    weights = np.asarray(prior.log_predictor)
    if barred := fit.names(j for members in sets for j in members if np.isinf(weights[j])):
        raise ValueError(f"{barred[0]!r} cannot be selected, so no structure may hold it.")
    return tuple(sorted(sets))


def _is_collection(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str)


def _log_mass(
    model: Model, sets: Sequence[Members], wild: np.ndarray, n_draws: int, rng: np.random.Generator
) -> tuple[float, float]:
    """log p(components, y) up to a constant, and its standard error."""
    # Off is a spike beside the rest of a dense term's grid, so the two are summed apart.
    switches = itertools.product(
        {False, model.prior.has_linear}, {False, model.prior.has_nonlinear}
    )
    summands = [_Summand(model, sets, wild, *on, rng) for on in switches]
    sums, errors = np.array([log_sum(each, each.sizes, n_draws, rng) for each in summands]).T
    return float(logsumexp(sums)), float(np.linalg.norm(softmax(sums) * errors))


class _Summand:
    """Prior times likelihood, as a function of the grid indices of scales and shapes."""

    def __init__(
        self,
        model: Model,
        sets: Sequence[Members],
        wild: np.ndarray,
        linear: bool,
        nonlinear: bool,
        rng: np.random.Generator,
    ) -> None:
        self.model, self.wild, self.rng = model, wild, rng
        self.linear, self.nonlinear = linear, nonlinear
        self.prior = prior = jax.tree.map(np.asarray, model.prior)
        self.state = initial_state(model, sets)
        self.by_constants = log_prior_by_constants(prior, sets)
        self.first_rho = int(prior.has_zero_rho)
        self.widths = [len(members) if prior.max_offset else 1 for members in sets]
        self.sizes = [len(prior.linear) - 1] * linear
        for width in self.widths:
            self.sizes += [len(prior.rho) - self.first_rho] + [len(prior.lambdas)] * width
        self.n_rough = len(sets) * prior.has_roughness
        self.warped = sorted(set().union(*sets)) if prior.has_warps else []
        self.sizes += [len(prior.log_roughness)] * self.n_rough
        self.sizes += [len(prior.warps)] * len(self.warped)
        self.sizes += [len(prior.nonlinear) - 1, len(prior.log_rate)] * nonlinear
        self.sizes += [len(prior.intercepts)] * len(model.rows.groups)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        prior, count = self.prior, len(points)
        structure = _repeated(self.state.structure, count)
        if self.linear:
            structure.linear_index[:], points = 1 + points[:, 0], points[:, 1:]
        total = logsumexp(self.by_constants) + prior.log_linear[structure.linear_index]
        structure.lambda_index[:] = 0
        for component, width in enumerate(self.widths):
            rho, lambdas, points = np.split(points, [1, 1 + width], axis=1)
            structure.rho_index[:, component] = self.first_rho + rho[:, 0]
            structure.offsets[:, component, : width if prior.max_offset else None] = lambdas
            total += prior.log_rho[self.first_rho + rho[:, 0]] + log_lambda_prior(prior, lambdas)
        if prior.bernoulli:
            structure.rho_index[:, len(self.widths) :] = self._constants(count)
        shapes = np.split(
            points, np.cumsum([self.n_rough, len(self.warped), 2 * self.nonlinear]), 1
        )
        roughness, warps, term, intercepts = shapes
        total += prior.log_intercept[intercepts].sum(axis=1)
        total += prior.log_roughness[roughness].sum(axis=1) + prior.log_warp[warps].sum(axis=1)
        if self.nonlinear:
            total += prior.log_nonlinear[1 + term[:, 0]] + prior.log_rate[term[:, 1]]
        else:
            total += prior.log_nonlinear[0]
        scores = []
        for start in range(0, count, _CHUNK):
            chunk = np.arange(start, start + _CHUNK) % count
            extras = self._extras(*(each[chunk] for each in shapes))
            scores.append(_scores(self.model, self.state, (take(structure, chunk), extras)))
        found = np.concatenate(scores)[:count]
        return total + np.where(np.isnan(found), -np.inf, found)

    def _extras(
        self, roughness: np.ndarray, warps: np.ndarray, term: np.ndarray, intercepts: np.ndarray
    ) -> Extras:
        extras = _repeated(self.state.extras, _CHUNK)
        extras.roughness[:, : self.n_rough], extras.warps[:, self.warped] = roughness, warps
        extras.wild[:] = self.wild
        if self.nonlinear:
            extras.nonlinear_index[:], extras.rate_index[:] = 1 + term[:, 0], term[:, 1]
        if extras.intercepts is not None:
            extras.intercepts[:] = intercepts
        return extras

    def _constants(self, count: int) -> np.ndarray:
        """ρ indices of the empty components. The data say little of them, so the prior draws."""
        others, weights = len(self.by_constants) - 1, self.prior.log_rho[self.first_rho :]
        active = self.rng.choice(others + 1, (count, 1), p=softmax(self.by_constants))
        drawn = self.first_rho + self.rng.choice(len(weights), (count, others), p=softmax(weights))
        return np.where(np.arange(others) < active, drawn, 0)


def _repeated(tree: Any, count: int) -> Any:
    return jax.tree.map(lambda leaf: np.repeat(np.asarray(leaf)[None], count, axis=0), tree)
