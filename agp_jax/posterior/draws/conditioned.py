"""The draws of the last stage, as the answers read them. All of them share one solve."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from scipy.special import ndtri

from agp_jax.model.averaging import Host, Kernel, Points
from agp_jax.model.likelihood import Conditional
from agp_jax.model.model import Model
from agp_jax.model.rows import Rows
from agp_jax.model.state import with_fields
from agp_jax.model.warps import Warps
from agp_jax.posterior.draws.all_rows import Regressed, solver_for
from agp_jax.posterior.draws.ensemble import (
    FEWEST_DRAWS,
    Covariances,
    Ensemble,
    Member,
    Moments,
    Parts,
    Result,
    conditioned,
    joint_root,
)
from agp_jax.posterior.draws.features import Features, features_of
from agp_jax.posterior.draws.last_stage import Base, LastStage, Sites
from agp_jax.posterior.draws.pooled import Component, Members, Pooled
from agp_jax.posterior.draws.small_space import SmallSpace, Weights, feature_matrix
from agp_jax.posterior.draws.tiles import Tiles
from agp_jax.posterior.mixture import Mixture, as_mixture
from agp_jax.runtime.threads import blas_threads
from agp_jax.sampling.run import Draws, take
from agp_jax.tables.kinds import Keywords

MOST_DRAWS = 4000
"""A draw of the last stage costs little, so answers use them all, up to this many."""


def repeated(model: Model, base: Base, sites: Sites, shape: tuple[int, int]) -> Draws:
    """The base as (chain, draw) equal draws of a model that is in its grids."""
    point = with_fields(base.point(model), wild=sites.classes, outcome=sites.parameters)
    structure, extras = jax.tree.map(lambda a: np.broadcast_to(a, (*shape, *np.shape(a))), point)
    ones = np.ones(shape)
    return Draws(structure, ones / 2, ones, ones, ones, None, extras)


class LastStagePooled(Pooled):
    """Each draw has the base's components, and one more for each candidate that is in."""

    def __init__(self, model: Model, stage: LastStage) -> None:
        self.stage, (states, *traces) = stage, stage.draws
        named: Keywords = dict(zip(stage.draws._fields[1:], traces, strict=True))
        shape = states.shape[0], states.shape[1]
        super().__init__(model, repeated(model, stage.base, stage.sites, shape)._replace(**named))
        self.states = states.reshape(self.size, states.shape[2])
        # Scales that were optimised and not drawn take their spread from Laplace's method.
        normals = ndtri(self.turns)
        for name, errors in (stage.base.errors or {}).items():
            factors = np.exp(normals[:, None] * errors)
            self.scales[name] = self.scales[name].reshape(self.size, -1) * factors
        if (error := stage.sites.unit_error) is not None:
            self.noise_variance = self.noise_variance * np.exp(normals[::-1] * error)

    @functools.cached_property
    def components(self) -> list[tuple[Component, ...]]:
        (members, lambdas, rho, _), base, found = self.stage.candidates, self._components(1)[0], []
        sets = [tuple(j for j in each[:2] if j >= 0) for each in members.tolist()]
        for states, names in zip(self.states, self._stand_ins(), strict=True):
            own = {(renamed := _renamed(each, names)).predictors: renamed for each in base}
            for g in np.flatnonzero(states).tolist():
                shape, size = divmod(int(states[g]) - 1, len(rho))
                lengths = (float(lambdas[shape % len(lambdas)]),) * len(sets[g])
                own.setdefault(sets[g], Component(sets[g], lengths, float(rho[size])))
            found.append(tuple(sorted(own.values())))
        return found

    @functools.cached_property
    def from_pilot(self) -> list[int]:
        stand_ins = self.stage.base.stand_ins.ravel().tolist()
        return sorted({*super().from_pilot, *stand_ins} - self.always)

    def _stand_ins(self) -> list[dict[int, int]]:
        """For each draw, the near copies that take the place of predictors of the base."""
        found: list[dict[int, int]] = [{} for _ in range(self.size)]
        base, turns = self.stage.base, self.turns
        for j in np.unique(base.stand_ins[:, 0]).tolist():
            own = base.stand_ins[:, 0] == j
            places = base.chances[own].cumsum().searchsorted(turns)
            chosen = np.append(base.stand_ins[own, 1], j)[places]
            for names, each in zip(found, chosen.tolist(), strict=True):
                names[j] = each
        return found

    def share_with(self, members: Members) -> float:
        """One level is not all of its predictor, and a pair is not its members' main effects."""
        if any({*members} <= {*each} for each in (*self.stage.base.sets, *zip(self.always))):
            return 1.0
        wanted = [*sorted(members), -1, -1][:3]
        own = (self.stage.candidates.members == wanted).all(axis=1)
        return float(self.states[:, own].any(axis=1).mean())


def _renamed(component: Component, names: dict[int, int]) -> Component:
    predictors = (names.get(j, j) for j in component.predictors)
    members, lambdas = zip(*sorted(zip(predictors, component.lambdas, strict=True)), strict=True)
    return Component(members, lambdas, component.rho)


class Solution(NamedTuple):
    """The solve with the base's covariance, for the response and for the features."""

    given: Conditional
    regressed: Regressed
    space: SmallSpace


def solution(
    given: Conditional,
    regress: Callable[[np.ndarray], Regressed],
    candidates: list[Features],
    rho: np.ndarray,
    x: np.ndarray,
) -> Solution:
    features = feature_matrix(candidates, x)
    regressed = regress(features)
    products = features.T @ regressed.solved, np.asarray(given.solved) @ features
    space = SmallSpace(candidates, rho, *products, float(given.quadratic))
    return Solution(given, regressed, space)


class Given(NamedTuple):
    """One draw's `Conditional`. Its long vectors are worked out whenever they are asked for."""

    shared: Solution
    own: Weights
    quadratic: float
    root: None = None  # the base's serves every draw

    @property
    def solved(self) -> np.ndarray:
        given, regressed, _ = self.shared
        return given.solved - regressed.solved[:, self.own.active] @ self.own.mean

    @property
    def weights(self) -> np.ndarray:
        given, regressed, _ = self.shared
        return given.weights - regressed.weights[:, self.own.active] @ self.own.mean

    @property
    def precision(self) -> np.ndarray:
        given, regressed, _ = self.shared
        taken = self.own.moments(regressed.solved)[1]
        return np.maximum(given.precision - taken, np.finfo(float).eps * given.precision)


class Functionals(NamedTuple):
    """Linear functionals of f given the candidates' weights, in which their means are linear."""

    centres: np.ndarray  # (m,) with every weight at 0
    variances: np.ndarray  # (m,) in units of σ²
    loadings: np.ndarray  # (m, features)

    def moments(self, member: Member) -> tuple[np.ndarray, np.ndarray]:
        means, variances = member.given.own.moments(self.loadings)
        return self.centres + means, self.variances + variances


class LastStageEnsemble(Ensemble):
    """The candidates' features come after the anchors, in what a functional covaries with."""

    def __init__(self, host: Host, pooled: LastStagePooled, size: int, warps: Warps | None) -> None:
        self.stage, self._states = pooled.stage, pooled.states
        self.candidates = features_of(host, warps, self.stage.candidates)
        super().__init__(host, pooled, size)
        self.few, self._workers = max(FEWEST_DRAWS, len(self._draws) // 8), 1
        self.n_features = sum(each.factors.shape[1] for each in self.candidates)

    @property
    def solution(self) -> Solution:
        stage, model = self.stage, self.model
        if "solution" not in stage.solved:
            solver, rho = solver_for(model, self.compact), stage.candidates.rho
            given = solver.condition(stage.sites)
            found = solution(given, solver.regress, self.candidates, rho, model.rows.x)
            solver.finish()
            stage.solved["solution"] = found
        return stage.solved["solution"]

    @property
    def class_chances(self) -> np.ndarray:
        return self.stage.sites.chances

    def columns(self, kernel: Kernel) -> slice:
        if not isinstance(kernel, Features):
            return super().columns(kernel)
        own, start = self.solution.space.columns[self._places[kernel]], len(self.model.anchors)
        return slice(start + own.start, start + own.stop)

    def latent(self, member: Member) -> np.ndarray:
        given, noise = member.given, self.model.noise.variances(member.point)
        added = np.maximum(member.noise - noise, 0)
        unit = self.noise_variance(given.quadratic)
        sds = np.sqrt(unit * np.maximum(added - added**2 * given.precision, 0))
        normals = np.random.default_rng(member.draw).standard_normal(len(added))
        return member.response - added * given.solved + sds * normals

    def without_dense_terms(self, member: Member) -> None:
        """The base has a dense term only if that raised the evidence, so no check is needed."""

    def moments(
        self, member: Member, cross: np.ndarray, prior: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return self._in_units(member, self._of_anchors(cross, prior))

    def functionals(self, size: int, covariances: Covariances) -> Mixture:
        parts = {kernel: self.base_parts.get(kernel, 1.0) for kernel in self.term_of}
        functionals = self._of_anchors(*self.summed(size, covariances, parts))
        return as_mixture(*self.map(lambda each: self._in_units(each, functionals)), self.dof)

    def at_rows(self, rows: Rows, spread: bool) -> tuple[int, Callable[[list[Member]], np.ndarray]]:
        functionals = self._of_rows(rows, spread)[0]

        def moments(members: list[Member]) -> np.ndarray:
            return np.swapaxes([functionals.moments(member) for member in members], 0, 1)

        return 1, moments

    def jointly(self, rows: Rows, compacted: Rows) -> Moments:
        functionals, cross = self._of_rows(compacted, False)
        root = joint_root(self.base_parts, self.solution.given, Points(rows), cross)

        def moments(member: Member) -> tuple[np.ndarray, np.ndarray]:
            own = member.given.own
            loadings = functionals.loadings[:, own.active]
            mean = functionals.centres + loadings @ own.mean
            return mean, np.vstack([root, (loadings @ own.root).T])

        return moments

    def _of_rows(self, rows: Rows, spread: bool) -> tuple[Functionals, np.ndarray]:
        """The functionals at the compact model's rows, given covariances with the support."""
        given, regressed, space = self.solution
        tiles = Tiles(self.compact, rows)
        _, crosses, priors = zip(*tiles.covariances([0], [self.support]), strict=True)
        cross, prior = np.concatenate(crosses, axis=2)[0], np.concatenate(priors, axis=1)[0]
        means, variances = conditioned(given, rows.groups, cross, prior, spread=spread)
        loadings, columns = -cross.T @ regressed.weights, self.compact.columns
        for kernel, own in zip(self.candidates, space.columns, strict=True):
            if kernel in self.term_of:
                x = {j: rows.x[np.searchsorted(columns, j)] for j in kernel.predictors}
                loadings[:, own] += kernel.at(x)
        if given.block is not None:
            loadings -= given.block._replace(means=regressed.means).mean(rows.groups)
        return Functionals(means, variances, np.asfortranarray(loadings)), cross

    def _of_anchors(self, cross: np.ndarray, prior: np.ndarray) -> Functionals:
        (given, regressed, _), base = self.solution, cross[:, self.support]
        features = cross[:, len(self.model.anchors) :]
        if not base.any():
            return Functionals(np.zeros(len(cross)), np.maximum(prior, 0), features)
        variances = np.maximum(prior - ((base @ given.root.T) ** 2).sum(axis=1), 0)
        return Functionals(base @ given.weights, variances, features - base @ regressed.weights)

    def _in_units(self, member: Member, functionals: Functionals) -> tuple[np.ndarray, np.ndarray]:
        means, variances = functionals.moments(member)
        return means, np.sqrt(self.noise_variance(member.given.quadratic) * variances)

    def _loads(self, members: list[Member]) -> np.ndarray:
        loads = super()._loads(members)
        for row, member in zip(loads, members, strict=True):
            row[len(self.model.anchors) + member.given.own.active] = member.given.own.mean
        return loads

    @functools.cached_property
    def support(self) -> np.ndarray:
        return np.searchsorted(self.model.anchors, self.solution.given.support)

    @functools.cached_property
    def _places(self) -> dict[Kernel, int]:
        return {kernel: place for place, kernel in enumerate(self.candidates)}

    @functools.cached_property
    def base_parts(self) -> Parts:
        return super()._parts_of(0)

    def _parts_of(self, draw: int) -> Parts:
        own = {self.candidates[g]: 1.0 for g in np.flatnonzero(self._states[draw])}
        self.term_of |= dict.fromkeys(own, self.model.components)
        return self.base_parts | own

    def _mapped(
        self,
        function: Callable[[list[Member]], list[Result]],
        draws: list[int],
        size: int = 1,
        root: bool = False,
    ) -> dict[int, Result]:
        """NumPy's and SciPy's threads would spin against each other over such small matrices."""
        _ = self.solution  # The large solve comes first, while it still has every thread.
        with blas_threads(1, 1):
            return super()._mapped(function, draws, size, root)

    def _merged(self, draws: list[int]) -> list[int]:
        return draws

    def _member(self, draw: int, root: bool) -> Member:
        if draw in self._members:
            return self._members[draw]
        sites, prior = self.stage.sites, self.model.prior
        own = self.solution.space.given(self._states[draw])
        quadratic = own.quadratic
        if sites.unit is not None:  # matched rows say too little of σ², so it was fitted apart
            quadratic = float(sites.unit * min(self.dof, 1e12) - 2 * prior.noise_scale)
        point, given = take(self._pooled.points, draw), Given(self.solution, own, quadratic)
        own_parts = self._parts[draw], sites.response, sites.noise, given, self.support
        return self._members.setdefault(draw, Member(draw, point, *own_parts))
