"""Algorithms 1 and 2 of Qamar and Tokdar (2014) in plain NumPy and SciPy.

This is the yardstick for agp_jax's answers and speed, so it shares no code with the package. It is
neither tuned nor slowed. Where it corrects the paper or fills a gap, a comment says so. Like the
paper's sampler it is approximate, since it chooses what to update from the current state.
"""

import math
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.special import logsumexp

from benchmarks.reference_model import Component, Model, Prior, covariance, kernel, log_likelihood

__all__ = ["ReferenceFit", "fit", "log_likelihood"]

_IMPORTANCE_EXPONENT = 1.5
_ZETA = 2 / 3
_REVERSE = {"add": "remove", "remove": "add", "swap": "swap"}

_Subset = tuple[int, ...]  # A component's predictors, sorted.


@dataclass(frozen=True, eq=False)
class ReferenceFit:
    """The kept draws and their summaries. Only components with ρ > 0 count, and only they are kept.

    Attributes:
        draws: For each draw, its components.
        inclusion_probabilities: Shape `(p,)`.
        pair_probabilities: For each pair `(i, j)`, `i < j`, that ever shared a component, the
            share of draws in which it did.
        seconds: Wall time of the iterations.
        n_factorisations: Cholesky factorisations made in that time.
    """

    draws: list[list[Component]]
    inclusion_probabilities: np.ndarray
    pair_probabilities: dict[tuple[int, int], float]
    seconds: float
    n_factorisations: int
    X: np.ndarray
    y: np.ndarray

    def predict(self, X_new: np.ndarray) -> np.ndarray:
        """The posterior mean of the response."""
        x, x_new = _unit_range(self.X, self.X), _unit_range(np.asarray(X_new, float), self.X)
        centred = self.y - self.y.mean()  # The mean is linear in y, so its scale cancels.
        means = [
            kernel(x_new, x, draw) @ cho_solve(cho_factor(covariance(x, draw)), centred)
            for draw in self.draws
        ]
        return self.y.mean() + np.mean(means, axis=0)


def fit(
    X: np.ndarray,
    y: np.ndarray,
    n_iterations: int = 1000,
    burn_in: int = 200,
    thin: int = 4,
    seed: int = 0,
    *,
    budget: float | None = None,
    icm_probability: float = 0.2,
    **prior_options: Any,
) -> ReferenceFit:
    """Run one chain. `n_iterations` includes the burn-in.

    `budget` is the paper's B (by default 10 k) and `icm_probability` its Δ. The other options are
    the fields of `Prior`.
    """
    X, y = np.asarray(X, float), np.asarray(y, float)
    if X.ndim != 2 or y.shape != (len(X),):
        raise ValueError(f"X must be (n, p) and y (n,), got {X.shape} and {y.shape}.")
    if not (np.isfinite(X).all() and np.isfinite(y).all() and np.ptp(y) > 0):
        raise ValueError("X and y must be finite, and y must not be constant.")
    if burn_in < 0 or thin < 1 or n_iterations < burn_in + thin:
        raise ValueError(f"No draw would be kept with {n_iterations=}, {burn_in=} and {thin=}.")

    model = Model(_unit_range(X, X), (y - y.mean()) / y.std(ddof=1), Prior(**prior_options))
    chain = _Chain(model, np.random.default_rng(seed), budget, icm_probability)
    b0 = max(100, n_iterations // 10)
    draws = []
    start = time.perf_counter()
    for t in range(1, n_iterations + 1):
        chain.iterate(t / b0 if t <= b0 else (t - b0) ** -_ZETA)
        if t > burn_in and (t - burn_in) % thin == 0:
            draws.append([c for c in chain.components if c.rho > 0])
    seconds = time.perf_counter() - start

    included = np.zeros(X.shape[1])
    together: Counter[tuple[int, int]] = Counter()
    for draw in draws:
        included[list({j for c in draw for j in c.predictors})] += 1
        together.update({pair for c in draw for pair in combinations(c.predictors, 2)})
    pairs = {pair: count / len(draws) for pair, count in together.most_common()}
    return ReferenceFit(draws, included / len(draws), pairs, seconds, model.n_factorisations, X, y)


class _Chain:
    """The state of the sampler, and the moves on it."""

    def __init__(
        self, model: Model, rng: np.random.Generator, budget: float | None, icm_probability: float
    ) -> None:
        self.model = model
        self.prior = model.prior
        self.rng = rng
        self.p = model.x.shape[1]
        self.k = self.prior.n_components or math.ceil(math.sqrt(self.p))
        self.k_min = min(self.k, max(1, math.floor(math.log(self.p))))
        self.budget = 10 * self.k if budget is None else budget
        self.icm_probability = icm_probability
        self.components = [Component((), 0.0, self.prior.lambda_grid[0])] * self.k
        self.active = list(range(self.k))
        self.importance = np.ones(self.p)
        self.log_odds = 0.0  # Of τ, which each iteration draws before it is used.

    def iterate(self, learning_rate: float) -> None:
        """Algorithm 1. The active set is updated last, so the first iteration visits all k."""
        self.update_tau()
        if self.rng.random() < self.icm_probability:
            moves = (self.cross_donate, self.paired_donate, self.paired_swap)
            moves[self.rng.integers(3)]()
            # The paper makes this depend on the move's outcome, which is not invariant.
            for index in self.active:
                self.update_scales(index)
        else:
            for index in self.active:
                self.update_component(index)
        self.update_importance(learning_rate)
        self.update_active_set()

    def update_tau(self) -> None:
        """Draw τ given the active components. The paper's Beta is in mean and size form."""
        included = sum(len(self.subset(i)) for i in self.active)
        excluded = len(self.active) * self.p - included
        d_star = min(self.prior.d_star, self.p - 0.5)  # Beta(d*, p − d*) needs d* < p.
        tau = self.rng.beta(d_star + included, self.p - d_star + excluded)
        self.log_odds = math.log(tau / (1 - tau))

    def update_importance(self, learning_rate: float) -> None:
        for predictors, rho, _ in self.components:
            if rho > 0:
                self.importance[list(predictors)] += learning_rate / len(self.active) ** _ZETA

    def update_active_set(self) -> None:
        """Algorithm 2, read so that an empty component with ρ = 0 leaves the set."""
        in_use = np.array([c.rho > 0 or len(c.predictors) > 0 for c in self.components])
        # On average one idle component is switched on, and the last ones make up any shortfall.
        active = in_use | (self.rng.random(self.k) * (self.k - in_use.sum()) < 1)
        shortfall = max(0, self.k_min - active.sum())
        active[np.flatnonzero(~active)[::-1][:shortfall]] = True
        self.active = np.flatnonzero(active).tolist()

    # Moves within one component.

    def update_scales(self, index: int) -> None:
        """Griddy Gibbs on (ρ, λ)."""
        rest, subset = self.rest(index), self.subset(index)
        grid = self.model.score_grid(rest, self.model.score(rest), self.model.correlations(subset))
        self.components[index] = self.model.component_at(subset, self.draw(grid))

    def update_component(self, index: int) -> None:
        """Paired-move DMTM on the predictors with the scales summed out, then the scales."""
        rest, current = self.rest(index), self.subset(index)
        rest_score = self.model.score(rest)
        grids: dict[_Subset, np.ndarray] = {}

        def grid(subset: _Subset) -> np.ndarray:
            if subset not in grids:
                correlations = self.model.correlations(subset)
                grids[subset] = self.model.score_grid(rest, rest_score, correlations)
            return grids[subset]

        def masses(subsets: list[_Subset]) -> np.ndarray:
            sums = logsumexp([grid(s) for s in subsets], axis=(1, 2))
            return sums + self.log_odds * len(subsets[0])

        weights = self.move_weights(len(current))
        move = str(self.rng.choice(list(weights), p=list(weights.values())))
        forward = self.neighbours(current, move)
        if forward:  # An empty neighbourhood means "stay".
            forward_masses = masses(forward)
            proposal = forward[self.draw(forward_masses)]
            back = _REVERSE[move]
            reverse = self.neighbours(proposal, back, including=current)
            log_ratio = (
                logsumexp(forward_masses)
                - logsumexp(masses(reverse))
                + self.log_chance(proposal, back, current)
                - self.log_chance(current, move, proposal)
            )
            if self.accept(log_ratio):
                current = proposal
        self.components[index] = self.model.component_at(current, self.draw(grid(current)))

    def move_weights(self, size: int) -> dict[str, float]:
        """The paper leaves w_R unsaid: it is what the other two leave."""
        if size == 0:
            return {"add": 1.0, "remove": 0.0, "swap": 0.0}
        add = math.exp(-size) if size < min(self.prior.max_size, self.p) else 0.0
        swap = math.exp(-4) * 4**size / math.factorial(size) if size < self.p else 0.0
        return {"add": add, "remove": 1 - add - swap, "swap": swap}

    def toggle_probabilities(self, subset: _Subset, move: str) -> np.ndarray:
        """For each predictor, the chance that an add or a swap considers bringing it in."""
        weight = self.budget / len(self.active) * self.importance**_IMPORTANCE_EXPONENT
        probabilities = weight / (weight + self.p)
        probabilities[list(subset)] = 0
        return probabilities / len(subset) if move == "swap" else probabilities

    def neighbours(self, subset: _Subset, move: str, including: _Subset = ()) -> list[_Subset]:
        """A random neighbourhood, made to hold the neighbour `including` if there is one."""
        if move == "remove":
            return [_without(subset, j) for j in subset]
        toggled = self.rng.random(self.p) < self.toggle_probabilities(subset, move)
        toggled[[j for j in including if j not in subset]] = True
        incoming = np.flatnonzero(toggled).tolist()
        bases = [subset] if move == "add" else [_without(subset, j) for j in subset]
        return [_with(base, j) for base in bases for j in incoming]

    def log_chance(self, subset: _Subset, move: str, target: _Subset) -> float:
        """The log chance of choosing `move` and having `target` among the neighbours."""
        incoming = [j for j in target if j not in subset]
        toggle = self.toggle_probabilities(subset, move)[incoming].prod()
        return math.log(self.move_weights(len(subset))[move] * toggle)

    # Moves between components. They keep the total size, so the inclusion prior cancels. The
    # paper's ratio omits the chance of choosing the donor, which the two donations here include.

    def cross_donate(self) -> None:
        """Move a predictor from a random donor to any other active component, at fixed scales."""
        donors = self.non_empty(self.components)
        if not donors:
            return
        forward = self.cross_donations(self.components, int(self.rng.choice(donors)))
        if not forward:
            return
        receiver, proposal, _ = forward[self.draw([score for *_, score in forward])]
        reverse = self.cross_donations(proposal, receiver)
        log_ratio = (
            logsumexp([score for *_, score in forward])
            - logsumexp([score for *_, score in reverse])
            + math.log(len(donors) / len(self.non_empty(proposal)))
        )
        if self.accept(log_ratio):
            self.components = proposal

    def cross_donations(
        self, components: list[Component], donor: int
    ) -> list[tuple[int, list[Component], float]]:
        """Each donation open to `donor`, as its receiver, its outcome and the outcome's score."""
        x = self.model.x
        sigma = covariance(x, components)
        donations = []
        for receiver in self.active:
            old = [components[donor], components[receiver]]
            options = self.donations(old[0].predictors, old[1].predictors)
            if not options:  # So it is for the donor itself, which has all that it could give.
                continue
            rest = sigma - kernel(x, x, old)
            for subsets in options:
                new = [c._replace(predictors=s) for c, s in zip(old, subsets, strict=True)]
                outcome = list(components)
                outcome[donor], outcome[receiver] = new
                donations.append((receiver, outcome, self.model.score(rest + kernel(x, x, new))))
        return donations

    def paired_donate(self) -> None:
        """Move a predictor between two random components, and draw the scales of both."""
        donors = self.non_empty(self.components)
        if not donors or len(self.active) < 2:
            return
        donor = int(self.rng.choice(donors))
        receiver = int(self.rng.choice([i for i in self.active if i != donor]))
        forward = self.donations(self.subset(donor), self.subset(receiver))
        if not forward:
            return
        rest = self.rest(donor, receiver)
        forward_grids = self.pair_grids(rest, forward)
        proposal = self.draw_pair(donor, receiver, forward, forward_grids)
        # The way back swaps the roles.
        reverse = self.donations(proposal[receiver].predictors, proposal[donor].predictors)
        log_ratio = (
            logsumexp(forward_grids)
            - logsumexp(self.pair_grids(rest, reverse))
            + math.log(len(donors) / len(self.non_empty(proposal)))
        )
        if self.accept(log_ratio):
            self.components = proposal

    def paired_swap(self) -> None:
        """Exchange a predictor between two random components, and draw the scales of both."""
        candidates = self.non_empty(self.components)
        if len(candidates) < 2:
            return
        first, second = self.rng.choice(candidates, 2, replace=False).tolist()
        forward = _exchanges(self.subset(first), self.subset(second))
        if not forward:
            return
        rest = self.rest(first, second)
        forward_grids = self.pair_grids(rest, forward)
        proposal = self.draw_pair(first, second, forward, forward_grids)
        reverse = _exchanges(proposal[first].predictors, proposal[second].predictors)
        if self.accept(logsumexp(forward_grids) - logsumexp(self.pair_grids(rest, reverse))):
            self.components = proposal

    def donations(self, donor: _Subset, receiver: _Subset) -> list[tuple[_Subset, _Subset]]:
        """A predictor that the receiver has already is left out: that gift cannot be undone."""
        if len(receiver) >= self.prior.max_size:
            return []
        return [(_without(donor, j), _with(receiver, j)) for j in donor if j not in receiver]

    def pair_grids(self, rest: np.ndarray, options: list[tuple[_Subset, _Subset]]) -> np.ndarray:
        """Log posterior masses, indexed by the option and each component's flat grid index."""
        model = self.model
        rest_score = model.score(rest)
        log_weights = model.log_scale_weights.ravel()
        grids = []
        for first, second in options:
            outer, inner = model.correlations(first), model.correlations(second)
            rows = []
            for rho in self.prior.rho_grid:
                if rho > 0:
                    bases = [rest + rho**2 * c for c in outer]
                    rows += [model.score_grid(b, model.score(b), inner).ravel() for b in bases]
                else:
                    rows += [model.score_grid(rest, rest_score, inner).ravel()] * len(outer)
            grids.append(np.array(rows) + log_weights[:, None])
        return np.array(grids)

    def draw_pair(
        self, first: int, second: int, options: list[tuple[_Subset, _Subset]], grids: np.ndarray
    ) -> list[Component]:
        """The components after a draw from `pair_grids`."""
        option, *cells = np.unravel_index(self.draw(grids), grids.shape)
        proposal = list(self.components)
        for index, subset, cell in zip((first, second), options[option], cells, strict=True):
            proposal[index] = self.model.component_at(subset, int(cell))
        return proposal

    # What the moves share.

    def subset(self, index: int) -> _Subset:
        return self.components[index].predictors

    def non_empty(self, components: list[Component]) -> list[int]:
        return [i for i in self.active if components[i].predictors]

    def rest(self, *left_out: int) -> np.ndarray:
        others = [c for i, c in enumerate(self.components) if i not in left_out]
        return covariance(self.model.x, others)

    def draw(self, log_masses: np.ndarray | Sequence[float]) -> int:
        """A flat index, with probability proportional to its mass (the Gumbel-max trick)."""
        return int(np.argmax(log_masses + self.rng.gumbel(size=np.shape(log_masses))))

    def accept(self, log_ratio: float) -> bool:
        return bool(-self.rng.exponential() < log_ratio)


def _with(subset: _Subset, j: int) -> _Subset:
    return tuple(sorted((*subset, j)))


def _without(subset: _Subset, j: int) -> _Subset:
    return tuple(i for i in subset if i != j)


def _exchanges(first: _Subset, second: _Subset) -> list[tuple[_Subset, _Subset]]:
    return [
        (_with(_without(first, i), j), _with(_without(second, j), i))
        for i in first
        for j in second
        if i not in second and j not in first
    ]


def _unit_range(X: np.ndarray, X_train: np.ndarray) -> np.ndarray:
    spread = np.ptp(X_train, axis=0)
    return (X - X_train.min(axis=0)) / np.where(spread > 0, spread, 1)
