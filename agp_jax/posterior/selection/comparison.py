"""Posterior probabilities within a given set of structures, drawn or not."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jax import Array, lax
from scipy.special import logsumexp, softmax

from agp_jax.model.build import initial_state
from agp_jax.model.model import Model, point_of
from agp_jax.model.state import Point, Structure, Tree, field
from agp_jax.model.terms import ScaledTerm
from agp_jax.posterior.draws.fit import Fit
from agp_jax.posterior.draws.pooled import Members
from agp_jax.posterior.selection.lattice import log_sum
from agp_jax.posterior.selection.structure_prior import log_lambda_prior, log_prior_by_constants
from agp_jax.runtime.programs import compiled
from agp_jax.runtime.threads import blas_threads, in_threads, worker_count
from agp_jax.sampling.run import take

Named = Iterable[Iterable[str | int]]


@compiled
def _scores(model: Model, points: Point) -> Array:
    likelihood = model.likelihood
    return lax.map(lambda point: likelihood.score(model, likelihood.prepare(model, point)), points)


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
        return _log_mass(fit, found[index], wild, n_draws, np.random.default_rng([seed, index]))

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
    drawn, wild = fit.pooled.classes, np.zeros(fit.model.n_rows, np.int8)
    for row in np.flatnonzero(~fit.is_inlier):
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


def _is_collection(value: object) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str)


def _log_mass(
    fit: Fit, sets: Sequence[Members], wild: np.ndarray, n_draws: int, rng: np.random.Generator
) -> tuple[float, float]:
    """log p(components, y) up to a constant, and its standard error."""
    # A term's prior has a point mass at "off", which is summed apart from the rest of its grid.
    optional = [t.name for t in fit.model.terms if isinstance(t, ScaledTerm) and t.can_be_off]
    switches = itertools.product((False, True), repeat=len(optional))
    summands = [
        _Summand(fit, sets, wild, dict(zip(optional, on, strict=True)), rng) for on in switches
    ]
    sums, errors = np.array([log_sum(each, each.sizes, n_draws, rng) for each in summands]).T
    return float(logsumexp(sums)), float(np.linalg.norm(softmax(sums) * errors))


class _Axis(NamedTuple):
    """An index to sum over, from `first` to the end of its table."""

    name: str
    place: tuple[int, ...]  # in that field
    log_prior: np.ndarray
    first: int = 0


class _Summand:
    """Prior times likelihood, as a function of the grid indices of scales and shapes."""

    def __init__(
        self,
        fit: Fit,
        sets: Sequence[Members],
        wild: np.ndarray,
        on: dict[str, bool],
        rng: np.random.Generator,
    ) -> None:
        self.model, self.rng, host = fit.model, rng, fit.host.model
        self.prior = prior = host.prior
        start = jax.tree.map(np.asarray, point_of(initial_state(fit.model, sets)))
        self.point = host.noise.with_classes(start, wild)
        self.by_constants = log_prior_by_constants(prior, sets)
        self.constant = logsumexp(self.by_constants)
        shapes = host.components.shape_tables(host, sets)
        axes = [_Axis(name, (place,), table) for name, place, table in shapes]
        for term in host.terms:
            if not on.get(term.name, True):
                self.point = term.switched_off(self.point)
                self.constant += term.log_grid[0]
                continue
            for name, table in term.tables().items():
                first = int(term.name in on and name == term.scale_field)
                places = np.ndindex(np.shape(field(self.point, name)))
                axes += [_Axis(name, place, table, first) for place in places]
        # The components' scales go between these, which fixes what a seed draws.
        early = [axis for axis in axes if axis.name in Structure._fields]
        self.axes = early + [axis for axis in axes if axis.name not in Structure._fields]
        self.first_rho = int(prior.has_zero_rho)
        self.widths = [len(members) if prior.max_offset else 1 for members in sets]
        rhos, lambdas = [len(prior.rho) - self.first_rho], [len(prior.lambdas)]
        scales = [size for width in self.widths for size in rhos + lambdas * width]
        self.own = slice(len(early), len(early) + len(scales))
        self.sizes = [len(axis.log_prior) - axis.first for axis in self.axes]
        self.sizes[len(early) : len(early)] = scales

    def __call__(self, points: np.ndarray) -> np.ndarray:
        prior, count, scales = self.prior, len(points), points[:, self.own]
        structure, total = _repeated(self.point.structure, count), np.full(count, self.constant)
        structure.lambda_index[:] = 0
        for component, width in enumerate(self.widths):
            rho, lambdas, scales = np.split(scales, [1, 1 + width], axis=1)
            structure.rho_index[:, component] = self.first_rho + rho[:, 0]
            structure.offsets[:, component, : width if prior.max_offset else None] = lambdas
            total += prior.log_rho[self.first_rho + rho[:, 0]] + log_lambda_prior(prior, lambdas)
        if prior.bernoulli:
            structure.rho_index[:, len(self.widths) :] = self._constants(count)
        columns = zip(self.axes, np.delete(points, self.own, axis=1).T, strict=True)
        indices = [(axis, axis.first + values) for axis, values in columns]
        total += sum(axis.log_prior[values] for axis, values in indices)
        scores, size = [], 128  # Chunks of one size share one compiled program.
        for start in range(0, count, size):
            chunk = np.arange(start, start + size) % count
            batch = Point(take(structure, chunk), _repeated(self.point.extras, size))
            for axis, values in indices:
                field(batch, axis.name)[:, *axis.place] = values[chunk]
            scores.append(_scores(self.model, batch))
        found = np.concatenate(scores)[:count]
        return total + np.where(np.isnan(found), -np.inf, found)

    def _constants(self, count: int) -> np.ndarray:
        """ρ indices of the empty components. The data say little of them, so the prior draws."""
        others, weights = len(self.by_constants) - 1, self.prior.log_rho[self.first_rho :]
        active = self.rng.choice(others + 1, (count, 1), p=softmax(self.by_constants))
        drawn = self.first_rho + self.rng.choice(len(weights), (count, others), p=softmax(weights))
        return np.where(np.arange(others) < active, drawn, 0)


def _repeated(tree: Tree, count: int) -> Tree:
    return jax.tree.map(lambda leaf: np.repeat(np.asarray(leaf)[None], count, axis=0), tree)
