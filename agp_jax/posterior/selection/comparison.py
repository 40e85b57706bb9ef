"""Posterior probabilities within a given set of structures, drawn or not."""

from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array, lax
from scipy.special import logsumexp, softmax

from agp_jax.model.build import initial_state
from agp_jax.model.model import Model, log_likelihood
from agp_jax.model.state import State, Structure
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
def _scores(model: Model, state: State, structures: Structure) -> Array:
    return lax.map(lambda each: log_likelihood(state._replace(structure=each), model), structures)


def compare(fit: Fit, candidates: Iterable[Named], n_draws: int, seed: int) -> pd.DataFrame:
    model = fit.model
    if model.outcome.has_latent:
        raise ValueError("compare needs a numeric response. For a binary one, see structures().")
    if model.prior.has_zero_rho and not model.prior.bernoulli:
        raise ValueError("compare needs a rho_grid without 0 under 'support' inclusion.")
    found = [_resolved(fit, candidate) for candidate in candidates]
    if not found or len(set(found)) < len(found):
        raise ValueError("compare needs at least one structure, and no structure twice.")

    def weigh(index: int) -> tuple[float, float]:
        return _log_mass(model, found[index], n_draws, np.random.default_rng([seed, index]))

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
    model: Model, sets: Sequence[Members], n_draws: int, rng: np.random.Generator
) -> tuple[float, float]:
    """log p(components, y) up to a constant, and its standard error."""
    # Off is a spike beside the rest of the linear term's grid, so the two are summed apart.
    summands = [_Summand(model, sets, on, rng) for on in {False, model.prior.has_linear}]
    sums, errors = np.array([log_sum(each, each.sizes, n_draws, rng) for each in summands]).T
    return float(logsumexp(sums)), float(np.linalg.norm(softmax(sums) * errors))


class _Summand:
    """Prior times likelihood, as a function of the grid indices of some components' scales."""

    def __init__(
        self, model: Model, sets: Sequence[Members], linear: bool, rng: np.random.Generator
    ) -> None:
        self.model, self.linear, self.rng = model, linear, rng
        self.prior = prior = jax.tree.map(np.asarray, model.prior)
        self.state = initial_state(model, sets)
        self.by_constants = log_prior_by_constants(prior, sets)
        self.first_rho = int(prior.has_zero_rho)
        self.widths = [len(members) if prior.max_offset else 1 for members in sets]
        self.sizes = [len(prior.linear) - 1] * linear
        for width in self.widths:
            self.sizes += [len(prior.rho) - self.first_rho] + [len(prior.lambdas)] * width

    def __call__(self, points: np.ndarray) -> np.ndarray:
        prior, count = self.prior, len(points)
        structure = jax.tree.map(
            lambda leaf: np.repeat(np.asarray(leaf)[None], count, axis=0), self.state.structure
        )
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
        return total + self._log_likelihoods(structure, count)

    def _constants(self, count: int) -> np.ndarray:
        """ρ indices of the empty components. The data say little of them, so the prior draws."""
        others, weights = len(self.by_constants) - 1, self.prior.log_rho[self.first_rho :]
        active = self.rng.choice(others + 1, (count, 1), p=softmax(self.by_constants))
        drawn = self.first_rho + self.rng.choice(len(weights), (count, others), p=softmax(weights))
        return np.where(np.arange(others) < active, drawn, 0)

    def _log_likelihoods(self, structure: Structure, count: int) -> np.ndarray:
        chunks = (np.arange(start, start + _CHUNK) % count for start in range(0, count, _CHUNK))
        found = [_scores(self.model, self.state, take(structure, chunk)) for chunk in chunks]
        scores = np.concatenate(found)[:count]
        return np.where(np.isnan(scores), -np.inf, scores)
