"""Screening and a short chain in turn, until no further candidate is found."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from agp_jax.conditioning.gibbs import CandidatePrior, Sampler
from agp_jax.conditioning.screen import Candidate, screen
from agp_jax.model.averaging import Host
from agp_jax.model.likelihood import Conditional
from agp_jax.model.model import Model
from agp_jax.posterior.draws.all_rows import Regressed
from agp_jax.posterior.draws.conditioned import Given, Solution, solution
from agp_jax.posterior.draws.features import features_of
from agp_jax.posterior.draws.last_stage import Candidates
from agp_jax.runtime.threads import blas_threads

# Knots, and the features of a main effect and of each side of a pair. These follow a curve of
# about two cycles. What is finer stays in the base.
_WIDTHS = np.array([64, 10, 4])
_SWEEPS = 12  # of warm-up, and as many kept; they only choose what the last sampler is offered


class Selection(NamedTuple):
    candidates: Candidates
    solution: Solution
    states: np.ndarray  # (draw, g)
    unit: float  # σ²
    alone: np.ndarray  # (p,) the screen's scores of main effects
    solves: list[Given]

    def included(self, share: float) -> list[Candidate]:
        """The candidates that more than this share of the draws have."""
        members = self.candidates.members[(self.states > 0).mean(axis=0) > share]
        return [(first, second, level) for first, second, level in members.tolist()]


class Selector:
    """Selects candidates on a host's rows, under the prior that was specified."""

    def __init__(self, host: Host, specified: Model, seed: int) -> None:
        self.host, self._specified, self._seed = host, specified, seed

    def select(
        self,
        given: Conditional,
        regress: Callable[[np.ndarray], Regressed],
        base: Sequence[tuple[int, ...]],
        unit: float | None,
        offered: Sequence[Candidate] = (),
        before: Selection | None = None,
    ) -> Selection:
        """Screen and sample candidates, given a solve with the base and any earlier selection."""
        model = self.host.model
        solves = before.solves if before else [given]
        solved = np.mean([each.solved for each in solves], axis=0)
        scale = before.unit if before else unit or float(given.quadratic) / model.n_rows
        kept = [*offered, *(before.included(0) if before else ())]
        used = [j for members in (*base, *(each[:2] for each in kept)) for j in members if j >= 0]
        # The base's own diagonal keeps the scores of rare levels that are in already from soaring.
        precision = np.asarray((before.solution.given if before else given).precision)
        scores = screen(model, solved / scale**0.5, precision, used)
        candidates = self._candidates([*kept, *scores.candidates])
        features = features_of(self.host, self._specified.components.warps, candidates)
        found = solution(given, regress, features, candidates.rho, model.rows.x)
        seeds = [(self._seed, sweep) for sweep in range(2 * _SWEEPS)]
        with blas_threads(1, 1):
            sampler = self.sampler(candidates, found, base, unit)
            draws = sampler.chain(np.zeros(len(features), np.int16), seeds)
            solves = [
                Given(found, own, 0.0) for own in map(found.space.given, draws.states[_SWEEPS:])
            ]
        unit = float(draws.noise_variance[_SWEEPS:].mean())
        return Selection(candidates, found, draws.states[_SWEEPS:], unit, scores.alone, solves)

    def sampler(
        self,
        candidates: Candidates,
        found: Solution,
        base: Sequence[tuple[int, ...]],
        unit: float | None,
    ) -> Sampler:
        prior = CandidatePrior(self._specified, candidates, base)
        return Sampler(found.space, prior, self.host.model, unit)

    def _candidates(self, members: Sequence[Candidate]) -> Candidates:
        prior, x = self._specified.prior, self.host.model.rows.x
        # Neighbouring values of λ give much the same features, and those cannot follow a λ over 8.
        lambdas, rho = np.asarray(prior.lambdas)[::3], np.asarray(prior.rho)
        lambdas = lambdas[: max(1, np.count_nonzero(lambdas <= 8))]
        varied = [m for m in sorted(set(members)) if all(np.ptp(x[j]) for j in m[:2] if j >= 0)]
        return Candidates(np.array(varied, int).reshape(-1, 3), lambdas, rho[rho > 0], _WIDTHS)
