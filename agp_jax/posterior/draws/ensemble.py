"""A subset of the draws, each conditioned on the data: what predictions and effects average."""

import dataclasses
import math
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from agp_jax.model.dense import padded_grams
from agp_jax.model.likelihood import Conditional
from agp_jax.model.low_rank import LowRankLikelihood
from agp_jax.model.model import Model, Rows
from agp_jax.model.padding import last_resized, padded, resized, structure_for
from agp_jax.model.state import Extras, Structure
from agp_jax.posterior.draws.pooled import Component, Pooled, evenly_spaced
from agp_jax.runtime.programs import compiled
from agp_jax.runtime.threads import blas_threads, core_count, in_threads
from agp_jax.sampling.run import take

Result = TypeVar("Result")

# Up to this many columns are always carried, so that fits of one shape share compiled code.
_COLUMNS_CARRIED = 1024
_FEWEST_DRAWS = 40
_ROOT_CACHE_BYTES = 2**28
_WORKING_BYTES = 2**30
_MATRICES_PER_FACTORISATION = 6


def default_draws(n_rows: int) -> int:
    """400 up to 100 rows, falling as 1/√n to 40 at 10,000. More data makes draws more alike."""
    return min(400, max(_FEWEST_DRAWS, round(4000 / math.sqrt(n_rows))))


class Member(NamedTuple):
    """One draw, conditioned."""

    draw: int
    components: tuple[Component, ...]  # in the table's columns
    linear_variance: float
    nonlinear_variance: float
    structure: Structure  # in the columns of `Ensemble.model`
    extras: Extras  # likewise
    response: np.ndarray
    given: Any  # a Conditional of NumPy arrays, whose root may be None unless asked for

    @property
    def rate(self) -> int:
        """Of the dense nonlinear term."""
        return int(self.extras.rate_index)


@compiled
def _condition(model: Model, structure: Structure, extras: Extras, response: Array) -> Conditional:
    return model.likelihood.condition(model, structure, extras, response)


class Ensemble:
    """Evenly spaced draws, with identical ones merged and each factorised when first needed.

    Attributes:
        model: The model in float64, cut down to `columns`.
        roomy: That model padded, for compiled code. `padded_draw` gives a draw's arguments.
        columns: The table's columns that these draws use, padded with others.
        dof: Degrees of freedom of the Student t that a draw gives, once σ² is integrated out.
        rates: Those of the dense nonlinear term that these draws use.
        few: How many of the draws effects and shares of variance use.
    """

    def __init__(self, model: Model, pooled: Pooled, size: int, also: Iterable[int] = ()) -> None:
        """`also` are columns to carry whether or not a draw uses them."""
        self._pooled = pooled
        self._draws = _merged(pooled, evenly_spaced(pooled.size, size))
        self._members: dict[int, Member] = {}
        used = set(also).union(*(pooled.supports[draw] for draw in self._draws))
        self.columns = _carried(sorted(used), model.n_predictors)
        self.model = _narrowed(model, self.columns)
        self.roomy = padded(self.model)
        on = pooled.nonlinear_variance[self._draws] > 0
        self.rates: list[int] = np.unique(pooled.extras.rate_index[self._draws][on]).tolist()
        self.has_nonlinear = bool(self.rates)
        self.has_linear = bool(pooled.linear_variance[self._draws].any())
        learnt = 2 * float(model.prior.noise_shape) + model.n_rows
        self.dof = learnt if model.outcome.learns_noise else math.inf
        self._noise_scale = float(model.prior.noise_scale)
        n, rank = model.n_rows, model.likelihood.rank_for(model.n_rows)
        self._is_low_rank = isinstance(model.likelihood, LowRankLikelihood)
        self.few = max(_FEWEST_DRAWS, size // 4)
        # Effects come back to the same few draws for every predictor, so their roots go first.
        by_need = dict.fromkeys([*self._chosen(self.few), *self._draws])
        self._keeps_root = set(list(by_need)[: _ROOT_CACHE_BYTES // (8 * rank**2)])
        affordable = _WORKING_BYTES // (8 * rank * n * _MATRICES_PER_FACTORISATION)
        self._workers = max(1, min(core_count(), affordable))

    def map(
        self, function: Callable[[Member], Result], *, root: bool = False, most: int | None = None
    ) -> tuple[np.ndarray, list[Result]]:
        """The weights of the distinct draws, and a function of each.

        Args:
            function: Called from several threads.
            root: Whether the function needs `given.root`, which may have to be made again.
            most: Use only this many of the draws, again evenly spaced.
        """
        counts = Counter(self._chosen(most or len(self._draws)))
        draws, results = list(counts), {}

        def work(share: list[int]) -> None:
            for draw in share:
                member = self._member(draw, root)
                if np.isfinite(member.given.quadratic):
                    results[draw] = function(member)

        workers = min(self._workers, len(draws))
        with blas_threads(self.model.n_rows, workers):
            # Rounds keep the work short that Ctrl-C has to wait for.
            for start in range(0, len(draws), 32 * workers):
                turn = draws[start : start + 32 * workers]
                in_threads(work, [turn[worker::workers] for worker in range(workers)])
        sound = [draw for draw in draws if draw in results]
        if not sound:
            raise FloatingPointError(
                "No draw's covariance could be factorised. Fit again with a prior whose rho_grid "
                "ends lower, or with less extreme observation weights."
            )
        weights = np.array([counts[draw] for draw in sound], float)
        return weights / weights.sum(), [results[draw] for draw in sound]

    def condition(self, structure: Structure, extras: Extras, response: np.ndarray) -> Any:
        """A Conditional of NumPy arrays at the model's own sizes."""
        n, rank = self.model.n_rows, self.model.likelihood.rank_for(self.model.n_rows)
        y = last_resized(response, self.roomy.n_rows)
        found = _condition(self.roomy, *self.padded_draw(structure, extras), y)
        given = jax.tree.map(np.asarray, found)
        root = given.root[:, :rank]
        if given.block is not None:
            size = int(np.asarray(self.model.rows.groups)[0].max()) + 1
            by_level = (part[:size].copy() for part in given.block[:-1])
            given = given._replace(block=given.block._make([*by_level, given.block.root]))
        return given._replace(
            support=given.support[:rank],
            weights=given.weights[:rank],
            # Low rank orders its directions by size, and those of padding are the first.
            root=root[len(root) - rank :] if self._is_low_rank else root[:rank],
            solved=given.solved[:n],
            precision=given.precision[:n],
        )

    def placed(self, draw: int) -> tuple[Structure, Extras, np.ndarray]:
        """A draw and its response, in the columns of `model`."""
        pooled = self._pooled
        structure = take(pooled.structure, draw)
        places = np.searchsorted(self.columns, structure.predictors)
        structure = structure._replace(predictors=np.minimum(places, len(self.columns) - 1))
        y = np.asarray(self.model.y if pooled.latent is None else pooled.latent[draw], float)
        extras, warps = take(pooled.extras, draw), np.zeros(len(self.columns), np.int8)
        warps[structure.predictors[structure.mask]] = extras.warps[structure.mask]
        return structure, extras._replace(warps=warps), y

    def padded_draw(self, structure: Structure, extras: Extras) -> tuple[Structure, Extras]:
        roomy = self.roomy
        warps = last_resized(extras.warps, roomy.n_predictors)
        extras = extras._replace(warps=warps, wild=last_resized(extras.wild, roomy.n_rows))
        return structure_for(roomy, structure), extras

    def padded_terms(self, given: Any) -> tuple[Any, ...]:
        """The support, weights and root of a Conditional, at the sizes of `roomy`."""
        size = self.roomy.likelihood.rank_for(self.roomy.n_rows)
        support = resized(given.support, (size,), mode="edge")
        root = None if given.root is None else resized(given.root, (size, size))
        return support, resized(given.weights, (size,)), root

    def noise_variance(self, quadratic: Any, n_left_out: int = 0) -> Any:
        """What takes the place of σ² in the squared scale of a Student t."""
        if not self.model.outcome.learns_noise:
            return np.ones_like(quadratic)
        return (2 * self._noise_scale + quadratic) / (self.dof - n_left_out)

    def moments(self, member: Member, cross: Any, prior: Any) -> tuple[np.ndarray, np.ndarray]:
        """The centres and scales of linear functionals of f.

        `cross` (m, s) is their covariance with the support rows, and `prior` their variance.
        """
        given = member.given
        variance = np.maximum(prior - ((cross @ given.root.T) ** 2).sum(axis=1), 0)
        return cross @ given.weights, np.sqrt(self.noise_variance(given.quadratic) * variance)

    def _chosen(self, count: int) -> list[int]:
        return [self._draws[position] for position in evenly_spaced(len(self._draws), count)]

    def _member(self, draw: int, root: bool) -> Member:
        member = self._members.get(draw)
        if member is not None and (member.given.root is not None or not root):
            return member
        pooled, (structure, extras, y) = self._pooled, self.placed(draw)
        given = self.condition(structure, extras, y)
        dense = pooled.linear_variance[draw], pooled.nonlinear_variance[draw]
        member = Member(draw, pooled.components[draw], *dense, structure, extras, y, given)
        kept = given if draw in self._keeps_root else given._replace(root=None)
        self._members[draw] = member._replace(given=kept)
        return member


def _merged(pooled: Pooled, draws: np.ndarray) -> list[int]:
    """Each draw, or the first that equals it. A latent response makes every draw differ."""
    if pooled.latent is not None:
        return draws.tolist()
    first: dict[Any, int] = {}

    def identity(draw: int) -> Any:
        nonlinear, extras = pooled.nonlinear_variance[draw], pooled.extras
        dense = pooled.linear_variance[draw], nonlinear, extras.rate_index[draw] * (nonlinear > 0)
        intercepts = () if extras.intercepts is None else tuple(extras.intercepts[draw])
        return pooled.components[draw], dense, extras.wild[draw].tobytes(), intercepts

    return [first.setdefault(identity(draw), draw) for draw in draws.tolist()]


def _carried(used: list[int], n_predictors: int) -> np.ndarray:
    size = min(n_predictors, max(_COLUMNS_CARRIED, 1 << len(used).bit_length()))
    padding = np.setdiff1d(np.arange(size), used)[: size - len(used)]
    return np.union1d(np.array(used, dtype=int), padding)


def _narrowed(model: Model, columns: np.ndarray) -> Model:
    """Always float64: a predictive variance is a small difference of two large numbers."""
    x, *features = map(np.asarray, model.rows)
    narrow: Any = [x[columns].astype(float), *(part.astype(float) for part in features)]
    rows, grams = Rows(*narrow), model.grams
    if grams is not None and grams.dtype != np.float64:
        grams = padded_grams(rows)  # type: ignore[assignment]
    prior: Any = np.asarray(model.prior.log_predictor)[columns]
    changes: dict[str, Any] = {
        "rows": rows,
        "y": np.asarray(model.y, float),
        "noise": np.asarray(model.noise, float),
        "levels": np.asarray(model.levels)[columns],
        "grams": grams,
        "linear_basis": None,
        "nonlinear_basis": None,
        "warps": jax.tree.map(lambda part: np.asarray(part)[columns].astype(float), model.warps),
        "prior": dataclasses.replace(model.prior, log_predictor=prior),
    }
    return jax.device_put(dataclasses.replace(model, **changes))
