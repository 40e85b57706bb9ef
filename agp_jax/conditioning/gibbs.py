"""A Gibbs sampler of which candidates are in, at what shape and size. It is exact given the base.

A sweep draws σ² and all weights given the states. It then draws each candidate's state and weights
given the other weights, and lets each candidate that is in give way to a similar one.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from agp_jax.model.model import Model
from agp_jax.posterior.draws.last_stage import CandidateDraws, Candidates
from agp_jax.posterior.draws.small_space import SmallSpace
from agp_jax.runtime.threads import stop_if_abandoned


class CandidatePrior:
    """The model's prior on inclusion, given that the base's predictors and joins are paid for.

    A pair holds no main effects, so its members may have those at no price. It pays for a join, and
    for one reuse, which is about what main effects would take from a component's likelihood.
    """

    def __init__(self, model: Model, candidates: Candidates, base: Sequence[Sequence[int]]) -> None:
        prior = self._prior = model.prior
        self._members = [[j for j in each[:2] if j >= 0] for each in candidates.members.tolist()]
        self._base, self._joins = {j for each in base for j in each}, sum(len(e) - 1 for e in base)
        self._entry, self._join = (
            np.diff(t).tolist() for t in (prior.log_support, prior.log_joins)
        )
        # A category's single levels share the odds that it has as a whole.
        first, _, level = candidates.members.T
        self._own = np.where(level >= 0, -np.log(model.levels[first].clip(1)), 0.0)
        self.log_sizes = prior.log_rho[prior.rho > 0]
        gaps = np.abs(np.log(prior.lambdas[:, None] / candidates.lambdas))
        weights = np.bincount(gaps.argmin(axis=1), np.exp(prior.log_lambda), gaps.shape[1])
        self.log_lambdas = np.log(weights)

    def log_probability(self, included: Sequence[int]) -> float:
        """The log probability that just these candidates are in, up to a constant."""
        sets = [self._members[g] for g in included]
        new = {j for each in sets for j in each} - self._base
        alone = [each[0] for each in sets if len(each) == 1]
        return float(
            _summed(self._entry, len(self._base), len(new))
            + _summed(self._join, self._joins, len(sets) - len(alone))
            + self._prior.log_reuse * (len(sets) - len(set(alone) - self._base))
            + self._prior.log_predictor[list(new)].sum()
            + self._own[list(included)].sum()
        )

    def log_states(self, n_shapes: int) -> np.ndarray:
        """(shapes, sizes) of a candidate that is in."""
        shapes = np.resize(self.log_lambdas, n_shapes) - np.log(n_shapes / len(self.log_lambdas))
        both = shapes[:, None] + self.log_sizes
        return both - np.logaddexp.reduce(both.ravel())


def _summed(log_odds: list[float], start: int, count: int) -> float:
    """The log prior odds of so many further entries. Past the table's end they stay level."""
    own = log_odds[start : start + count]
    return sum(own) + (count - len(own)) * log_odds[-1]


class _Spectrum(NamedTuple):
    """One candidate's weights in coordinates where they are independent, given all others."""

    directions: np.ndarray  # (shapes, k, k) from those coordinates to the weights
    variances: np.ndarray  # (shapes, sizes, k) of the coordinates' posterior
    log_priors: np.ndarray  # (shapes, sizes)
    log_weights: np.ndarray  # the same, less what the weights add to ½ log |Σ|


class Sampler:
    def __init__(
        self, space: SmallSpace, prior: CandidatePrior, model: Model, unit: float | None
    ) -> None:
        """`unit` is σ², if that is known."""
        self._space, self._prior, self._unit = space, prior, unit
        # Most sweeps meet the same sets of candidates.
        self._log_prior = functools.lru_cache(2**14)(prior.log_probability)
        self._shape = float(model.prior.noise_shape) + model.n_rows / 2
        self._scale = float(model.prior.noise_scale)
        self._spectra = [self._spectrum(g) for g in range(len(space.candidates))]
        self._rivals = _rivals(space)
        self._is_pair = [len(each.predictors) > 1 for each in space.candidates]

    def chain(self, states: np.ndarray, seeds: Sequence[Sequence[int]]) -> CandidateDraws:
        """One sweep for each seed. Each draw depends only on its seed and the states before it."""
        found = []
        for seed in seeds:
            stop_if_abandoned()
            states = self.sweep(np.random.default_rng(seed), states)
            found.append((states, *self._traces(np.random.default_rng([*seed, 1]), states)))
        return CandidateDraws._make(map(np.array, zip(*found, strict=True)))

    def sweep(self, rng: np.random.Generator, states: np.ndarray) -> np.ndarray:
        space, given = self._space, self._space.given(states)
        unit, weights = self._noise_variance(rng, given.quadratic), np.zeros(len(space.scores))
        weights[given.active] = given.mean + unit**0.5 * given.root @ rng.normal(
            size=len(given.mean)
        )
        chain = _Chain(states.copy(), weights, space.scores - space.gram @ weights, unit)
        # Main effects come first. A pair of near copies that took their curve would seldom leave.
        for g in sorted(rng.permutation(len(states)).tolist(), key=self._is_pair.__getitem__):
            self._redraw(rng, chain, [g], may_leave=True)
        for pair in self._rivals:
            if (chain.states[pair[0]] > 0) != (chain.states[pair[1]] > 0):
                self._redraw(rng, chain, pair, may_leave=False)
        return chain.states

    def _redraw(
        self, rng: np.random.Generator, chain: "_Chain", among: Sequence[int], may_leave: bool
    ) -> None:
        """Draw which of these is in, if any, with its weights integrated out, and then those."""
        space = self._space
        for g in among:
            if chain.states[g]:
                chain.put(space, g, 0, 0.0)
        others = tuple(chain.states.nonzero()[0].tolist())
        options = [np.array([self._log_prior(others) if may_leave else -np.inf])]
        scores = [chain.scores[space.columns[g]] @ self._spectra[g].directions for g in among]
        for g, score in zip(among, scores, strict=True):
            spectrum = self._spectra[g]
            fits = (spectrum.variances @ score[:, :, None] ** 2)[..., 0] / (2 * chain.unit)
            options.append((spectrum.log_weights + fits).ravel() + self._log_prior((*others, g)))
        joined = np.concatenate(options)
        chances = np.exp(joined - joined.max()).cumsum()
        state = int(chances.searchsorted(rng.random() * chances[-1], "right"))
        for g, score, own in zip(among, scores, options[1:], strict=True):
            if 0 < state <= len(own):
                shape, size = divmod(state - 1, len(space.rho))
                variances, normals = (
                    self._spectra[g].variances[shape, size],
                    rng.normal(size=score.shape[1]),
                )
                drawn = variances * score[shape] + np.sqrt(chain.unit * variances) * normals
                chain.put(space, g, state, self._spectra[g].directions[shape] @ drawn)
            state -= len(own)

    def _spectrum(self, g: int) -> _Spectrum:
        space = self._space
        factors, own = space.candidates[g].factors, space.columns[g]
        values, vectors = np.linalg.eigh(factors.swapaxes(1, 2) @ space.gram[own, own] @ factors)
        squares = space.rho[:, None] ** 2
        growth, log_priors = (
            1 + squares * values.clip(min=0)[:, None],
            self._prior.log_states(len(factors)),
        )
        log_weights = log_priors - np.log(growth).sum(axis=2) / 2
        return _Spectrum(factors @ vectors, squares / growth, log_priors, log_weights)

    def _noise_variance(self, rng: np.random.Generator, quadratic: float) -> float:
        return self._unit or (self._scale + quadratic / 2) / rng.gamma(self._shape)

    def _traces(self, rng: np.random.Generator, states: np.ndarray) -> tuple[float, float, float]:
        """A draw of σ², and the log likelihood and the log prior up to constants."""
        given, included = self._space.given(states), np.flatnonzero(states).tolist()
        misfit = self._shape * np.log(self._scale + given.quadratic / 2)
        misfit = given.quadratic / (2 * self._unit) if self._unit else misfit
        own = sum(self._spectra[g].log_priors.flat[states[g] - 1] for g in included)
        log_prior = self._prior.log_probability(included) + own
        unit = self._noise_variance(rng, given.quadratic)
        return unit, -given.log_determinant / 2 - misfit, log_prior


class _Chain(NamedTuple):
    """One Gibbs chain over the candidates, whose arrays are changed in place."""

    states: np.ndarray
    weights: np.ndarray
    scores: np.ndarray  # ΦᵀB⁻¹(y - Φw)
    unit: float

    def put(self, space: SmallSpace, g: int, state: int, weights: np.ndarray | float) -> None:
        own = space.columns[g]
        self.scores[:] -= (weights - self.weights[own]) @ space.gram[own]
        self.states[g], self.weights[own] = state, weights


def _rivals(space: SmallSpace, least: float = 0.2, most: int = 8) -> list[tuple[int, int]]:
    """Pairs of candidates that share at `least` so much of their effects, up to `most` for each.

    The pairs only decide which swaps are offered, and so how fast a chain mixes.
    """
    if not space.candidates:
        return []
    roots = block_diag(*(each.factors[0] for each in space.candidates))
    starts = [own.start for own in space.columns]
    shared = np.add.reduceat(
        np.add.reduceat((roots.T @ space.gram @ roots) ** 2, starts), starts, 1
    )
    similarity = shared / np.sqrt(np.outer(shared.diagonal(), shared.diagonal())).clip(1e-300)
    sets = [each.predictors for each in space.candidates]
    similarity += np.array([[here == there for there in sets] for here in sets])
    np.fill_diagonal(similarity, 0)
    nearest = np.argsort(-similarity, kind="stable")[:, :most].tolist()
    pairs = ((g, h) for g, row in enumerate(nearest) for h in row)
    return sorted({(min(p), max(p)) for p in pairs if similarity[p] > least})
