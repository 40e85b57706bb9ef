"""A subset of the draws, each conditioned on the data: what predictions and effects average."""

import functools
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Collection
from typing import Any, NamedTuple, TypeAlias, TypeVar, cast

import numpy as np

from agp_jax.model.arrays import Numbers
from agp_jax.model.averaging import Host, Kernel, Points
from agp_jax.model.likelihood import Conditional
from agp_jax.model.linalg import semidefinite_root
from agp_jax.model.rows import Rows, evenly_spaced
from agp_jax.model.state import Point
from agp_jax.model.terms import Term
from agp_jax.posterior.draws.compact import Compact
from agp_jax.posterior.draws.pooled import Pooled
from agp_jax.posterior.draws.tiles import Tiles
from agp_jax.posterior.mixture import Mixture, as_mixture
from agp_jax.runtime.threads import blas_threads, core_count, in_threads
from agp_jax.sampling.run import take

Result = TypeVar("Result")
Parts: TypeAlias = dict[Kernel, float]
"""A draw's prior covariance of f: each kernel with its variance."""
Covariances: TypeAlias = Callable[[Kernel], tuple[np.ndarray, np.ndarray] | None]
"""It gives m functionals' covariances (m, anchors) and variances under a kernel, or None for 0."""
Moments: TypeAlias = Callable[["Member"], tuple[np.ndarray, np.ndarray]]
"""It gives one draw's centres, and their scales or a root of their covariance."""

# The mean of 40 independent draws has a Monte Carlo error of a sixth of their sd.
FEWEST_DRAWS = 40
# A root has rank² entries, so only 256 MiB of them are kept. The others are made again.
_ROOT_CACHE_BYTES = 2**28


def default_draws(n_rows: int) -> int:
    """400 up to 100 rows, falling as 1/√n to 40 at 10,000. More data makes draws more alike."""
    return min(400, max(FEWEST_DRAWS, round(4000 / math.sqrt(n_rows))))


class Member(NamedTuple):
    """One draw, conditioned on the data."""

    draw: int
    point: Point  # as draws keep it
    parts: Parts
    response: np.ndarray
    noise: np.ndarray  # each row's noise variance, in units of σ²
    given: Any  # a Conditional of NumPy arrays, whose root may be None unless asked for
    places: np.ndarray  # of its support among the anchors


class Shared(NamedTuple):
    """A kernel and the draws that have it. Its mean is its covariance with the anchors · loads."""

    kernel: Kernel
    owners: np.ndarray  # (d,) places among the members
    variances: np.ndarray  # (d,)
    loads: np.ndarray  # (d, anchors)


class Ensemble:
    """Evenly spaced draws, with identical ones merged and each factorised when first needed.

    Attributes:
        model: The model in NumPy.
        term_of: The term of each kernel that these draws have.
        anchors: The training rows that every draw's support is among.
        dof: Degrees of freedom of the Student t that a draw gives, once σ² is integrated out.
        few: How many of the draws effects and shares of variance use.
        n_features: How many features the candidates have. It is 0 without a last stage.
    """

    n_features = 0

    def __init__(self, host: Host, pooled: Pooled, size: int) -> None:
        self.host, self.model, self._pooled = host, host.model, pooled
        model, draws = host.model, evenly_spaced(pooled.size, size).tolist()
        self.term_of: dict[Kernel, Term] = {}
        self._parts = {draw: self._parts_of(draw) for draw in draws}
        self._draws = self._merged(draws)
        self._members: dict[int, Member] = {}
        self.compact = Compact(model, pooled, set().union(*(pooled.supports[d] for d in draws)))
        self.anchors = Points(host.rows(model.anchors), is_support=True)
        learnt = 2 * float(model.prior.noise_shape) + model.n_rows
        self.dof = learnt if model.outcome.learns_noise else math.inf
        self.few = max(FEWEST_DRAWS, size // 4)
        n, rank = model.n_rows, model.likelihood.rank_for(model.n_rows)
        # Effects come back to the same few draws for every predictor, so their roots go first.
        by_need = dict.fromkeys([*self._chosen(self.few), *self._draws])
        self._keeps_root = set(list(by_need)[: _ROOT_CACHE_BYTES // (8 * rank**2)])
        # The workers share 1 GiB, and each holds about six matrices while it factorises.
        affordable = 2**30 // (8 * rank * n * 6)
        self._workers = max(1, min(core_count(), affordable))

    @property
    def class_chances(self) -> np.ndarray:
        """(n, classes) the probability of each class of each row's noise. 0 is ordinary."""
        classes = range(len(self.model.noise.multiples))
        return np.stack([(self._pooled.classes == each).mean(axis=0) for each in classes], axis=1)

    @property
    def width(self) -> int:
        """How many variables a functional may covary with."""
        return len(self.model.anchors) + self.n_features

    def columns(self, kernel: Kernel) -> slice:
        """Which of those a kernel covaries with."""
        return slice(len(self.model.anchors))

    def latent(self, member: Member) -> np.ndarray:
        """(n,) the response, or a draw of it where it is latent."""
        return member.response

    def without_dense_terms(self, member: Member) -> Conditional | None:
        """Condition the member again with its dense terms switched off."""
        point = self.compact.placed(member.draw)
        for term in self.model.terms:
            point = term.switched_off(point) if term.is_dense else point
        return self.compact.condition(point, member.response)

    def by_chain(self, function: Callable[[Member], np.ndarray]) -> np.ndarray:
        """(chain, draw, ...) a function of about `few` draws, evenly spaced within each chain.

        Latent responses make draws differ far more, so there it takes all that predictions do.
        """
        pooled = self._pooled
        count = self.few if pooled.latent is None else len(self._draws)
        fewest_per_chain = 8
        kept = evenly_spaced(pooled.n_kept, max(fewest_per_chain, count // pooled.n_chains))
        draws = np.arange(pooled.n_chains)[:, None] * pooled.n_kept + kept
        # The nearest of the ensemble's draws, which the answers will factorise anyway.
        places = np.abs(evenly_spaced(pooled.size, len(self._draws)) - draws[..., None]).argmin(-1)
        wanted = np.array(self._draws)[places]
        found = self._mapped(lambda members: [*map(function, members)], np.unique(wanted).tolist())
        failed = np.full_like(next(iter(found.values())), np.nan)
        return np.array([[found.get(draw, failed) for draw in chain] for chain in wanted.tolist()])

    def map(
        self, function: Callable[[Member], Result], *, root: bool = False, most: int | None = None
    ) -> tuple[np.ndarray, list[Result]]:
        """The weights of the distinct draws, and a function of each.

        Args:
            function: Called from several threads.
            root: Whether the function needs `given.root`, which may have to be made again.
            most: Use only this many of the draws, again evenly spaced.
        """
        return self.map_batches(lambda members: [*map(function, members)], 1, root, most)

    def map_batches(
        self,
        function: Callable[[list[Member]], list[Result]],
        size: int,
        root: bool = False,
        most: int | None = None,
    ) -> tuple[np.ndarray, list[Result]]:
        """As `map`, for a function of up to `size` members at a time."""
        counts = Counter(self._chosen(most or len(self._draws)))
        results = self._mapped(function, list(counts), size, root)
        sound = [draw for draw in counts if draw in results]
        weights = np.array([counts[draw] for draw in sound], float)
        return weights / weights.sum(), [results[draw] for draw in sound]

    def _mapped(
        self,
        function: Callable[[list[Member]], list[Result]],
        draws: list[int],
        size: int = 1,
        root: bool = False,
    ) -> dict[int, Result]:
        """A function's result for each draw, without the draws that cannot be factorised."""
        batches = [draws[start : start + size] for start in range(0, len(draws), size)]
        results: dict[int, Result] = {}

        def work(share: list[list[int]]) -> None:
            for batch in share:
                members = [self._member(draw, root) for draw in batch]
                if members := [each for each in members if math.isfinite(each.given.quadratic)]:
                    results.update(zip((m.draw for m in members), function(members), strict=True))

        workers = min(self._workers, len(batches))
        with blas_threads(self.model.n_rows, workers):
            # Rounds keep the work short that Ctrl-C has to wait for.
            for start in range(0, len(batches), 32 * workers):
                turn = batches[start : start + 32 * workers]
                in_threads(work, [turn[worker::workers] for worker in range(workers)])
        if not results:
            raise FloatingPointError(
                "No draw's covariance could be factorised. Fit again with a prior whose rho_grid "
                "ends lower, or with less extreme observation weights."
            )
        return results

    def shared(self, most: int | None) -> tuple[np.ndarray, list[Member], list[Shared]]:
        """Weights, members without their roots, and each kernel that they have.

        Random intercepts are left to `group_effects`.
        """
        weights, members = self.map(_rootless, most=most)
        owners, loads = defaultdict(list), self._loads(members)
        for place, member in enumerate(members):
            for kernel, variance in member.parts.items():
                if not self.term_of[kernel].blocks:
                    owners[kernel].append((place, variance))
        found = []
        for kernel, pairs in owners.items():
            places, variances = map(np.array, zip(*pairs, strict=True))
            own = variances[:, None] * loads[places, self.columns(kernel)]
            found.append(Shared(kernel, places, variances, own))
        return weights, members, found

    def group_effects(self, member: Member, term: Term) -> np.ndarray:
        """(n,) the mean of a term that `blocks`. Under low rank the support does not carry it."""
        columns = self.model.rows.groups.astype(int)
        kernels = (term.kernel(self.host, member.point, piece) for piece in range(len(columns)))
        pieces = zip(columns, (member.parts[kernel] for kernel in kernels), strict=True)
        return np.sum(
            [v * np.bincount(codes, member.given.solved)[codes] for codes, v in pieces], 0
        )

    def intercepts_by_code(
        self, term: Term, weights: np.ndarray, members: list[Member]
    ) -> list[np.ndarray]:
        """The intercepts' means for each grouping column. Code 0, a new level, has 0."""
        found = []
        for piece, codes in enumerate(self.model.rows.groups.astype(int)):
            own = [
                m.parts[term.kernel(self.host, m.point, piece)] * m.given.solved for m in members
            ]
            found.append(np.bincount(codes, weights @ np.array(own)))
        return found

    def noise_variance(self, quadratic: Numbers, n_left_out: int = 0) -> np.ndarray:
        """What takes the place of σ² in the squared scale of a Student t."""
        if not self.model.outcome.learns_noise:
            return np.ones_like(quadratic)
        total = 2 * float(self.model.prior.noise_scale) + np.asarray(quadratic)
        return total / (self.dof - n_left_out)

    def moments(
        self, member: Member, cross: np.ndarray, prior: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The centres and scales of linear functionals of f.

        `cross` (m, width) is their covariance with the anchors, and `prior` their variance.
        """
        given, cross = member.given, cross[:, member.places]
        variance = np.maximum(prior - ((cross @ given.root.T) ** 2).sum(axis=1), 0)
        return cross @ given.weights, np.sqrt(self.noise_variance(given.quadratic) * variance)

    def mixture(self, moments: Moments, most: int | None = None) -> Mixture:
        """The mixture of each draw's centres and scales, by default over the few draws."""
        return as_mixture(*self.map(moments, root=True, most=most or self.few), self.dof)

    def functionals(self, size: int, covariances: Covariances) -> Mixture:
        """The posterior of so many linear functionals of f."""
        return self.mixture(lambda m: self.moments(m, *self.summed(size, covariances, m.parts)))

    def summed(
        self, size: int, covariances: Covariances, parts: Parts
    ) -> tuple[np.ndarray, np.ndarray]:
        """Add the kernels' covariances up to the `cross` and `prior` that `moments` takes."""

        def stacked(kernel: Kernel) -> np.ndarray:
            if (found := covariances(kernel)) is None:
                return np.empty(0)
            both = np.empty((size, len(range(self.width)[self.columns(kernel)]) + 1))
            both[:, :-1], both[:, -1] = found
            return both

        cross, prior = np.zeros((size, self.width)), np.zeros(size)
        for kernel, variance in parts.items():
            make = functools.partial(stacked, kernel)
            if (both := self.host.matrix(kernel, covariances, None, make)).size:
                cross[:, self.columns(kernel)] += variance * both[:, :-1]
                prior += variance * both[:, -1]
        return cross, prior

    def at_rows(self, rows: Rows, spread: bool) -> tuple[int, Callable[[list[Member]], np.ndarray]]:
        """The size of a batch, and a function from one to f's means and variances at these rows.

        The variances are in units of σ², and are only right with `spread`.
        """
        tiles = Tiles(self.compact, rows)

        def moments(members: list[Member]) -> np.ndarray:
            found = np.zeros((2, len(members), rows.size))
            draws, places = zip(*((member.draw, member.places) for member in members), strict=True)
            for which, *covariances in tiles.covariances(draws, places):
                for place, (member, *own) in enumerate(zip(members, *covariances, strict=True)):
                    groups = rows.groups[:, which]
                    found[:, place, which] = conditioned(member.given, groups, *own, spread=spread)
            return found

        return tiles.n_draws, moments

    def jointly(self, rows: Rows, compacted: Rows) -> Moments:
        """A function from a member to the mean of f at these rows, and a root of its covariance."""
        tiles, points = Tiles(self.compact, compacted), Points(rows)

        def moments(member: Member) -> tuple[np.ndarray, np.ndarray]:
            found = tiles.covariances([member.draw], [member.places])
            cross = np.hstack([each[0] for _, each, _ in found])
            mean = conditioned(member.given, rows.groups, cross, 0.0, spread=False)[0]
            return mean, joint_root(member.parts, member.given, points, cross)

        return moments

    def _loads(self, members: list[Member]) -> np.ndarray:
        return np.array([np.bincount(m.places, m.given.weights, self.width) for m in members])

    def _chosen(self, count: int) -> list[int]:
        return [self._draws[place] for place in evenly_spaced(len(self._draws), count).tolist()]

    def _parts_of(self, draw: int) -> Parts:
        model, parts = self.model, defaultdict[Kernel, float](float)
        point = model.components.restored(take(self._pooled.points, draw), model.n_predictors)
        for term in model.terms:
            for variance, kernel in term.parts(self.host, point):
                parts[kernel] += variance
                self.term_of[kernel] = term
        return dict(parts)

    def _merged(self, draws: list[int]) -> list[int]:
        """Each draw, or the first that equals it. A latent response makes every draw differ."""
        if self._pooled.latent is not None:
            return draws
        first: dict[object, int] = {}
        keys = (
            (frozenset(self._parts[d].items()), self._pooled.classes[d].tobytes()) for d in draws
        )
        return [first.setdefault(key, draw) for key, draw in zip(keys, draws, strict=True)]

    def _member(self, draw: int, root: bool) -> Member:
        member = self._members.get(draw)
        if member is not None and (member.given.root is not None or not root):
            return member
        y = self._pooled.response(draw)
        given = self.compact.condition(self.compact.placed(draw), y)
        places = np.searchsorted(self.model.anchors, given.support)
        point = take(self._pooled.points, draw)
        noise = self.model.noise.variances(point)
        member = Member(draw, point, self._parts[draw], y, noise, given, places)
        self._members[draw] = member if draw in self._keeps_root else _rootless(member)
        return member


def reading(predictors: Collection[int], covariances: Covariances) -> Covariances:
    """The same covariances, with 0 for every kernel that reads none of these predictors."""
    return lambda k: covariances(k) if any(j in k.predictors for j in predictors) else None


def conditioned(
    given: Any, groups: np.ndarray, cross: np.ndarray, prior: np.ndarray | float, *, spread: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The means and variances of f at rows, from their covariances (s, m) with the support."""
    means = given.weights @ cross + (given.block.mean(groups) if given.block else 0)
    if not spread:
        return means, np.zeros_like(means)
    whitened = given.root @ cross
    explained = given.block.explained_variance(groups, cross) if given.block else 0
    return means, np.maximum(prior - (whitened * whitened).sum(axis=0) - explained, 0)


def joint_root(parts: Parts, given: Any, points: Points, cross: np.ndarray) -> np.ndarray:
    """R, where RᵀR is the covariance of f among some rows."""
    rows = cast(Rows, points.rows)
    prior, explained = np.zeros((rows.size, rows.size)), given.root @ cross
    for kernel, variance in parts.items():
        prior += variance * kernel.between(points, points)
    if given.block is not None:
        prior -= given.block.explained_covariance(rows.groups, cross)
    return semidefinite_root(prior - explained.T @ explained)[0]


def _rootless(member: Member) -> Member:
    return member._replace(given=member.given._replace(root=None))
