"""The base: what a chain found, refitted on many rows, with what more those rows show.

Candidates' features take all that they can. So a component stays, or is added, only for what they
cannot follow: an interaction of many predictors, or a rough or fine shape.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.linalg import lapack
from scipy.special import softmax

from agp_jax.conditioning import sites as matching
from agp_jax.conditioning.pruning import pruned, weakest_first
from agp_jax.conditioning.scales import Component, Pieces, Scales, other_fields
from agp_jax.conditioning.screen import Candidate, near_copies, within
from agp_jax.conditioning.selection import Selection, Selector
from agp_jax.model.host_solve import UNFACTORISED, condition_in_place
from agp_jax.model.likelihood import Conditional
from agp_jax.model.state import Point, field
from agp_jax.model.terms import ScaledTerm
from agp_jax.posterior.draws.all_rows import regress_exactly
from agp_jax.posterior.draws.last_stage import Base, Sites
from agp_jax.posterior.draws.pooled import Pooled
from agp_jax.posterior.draws.small_space import feature_matrix
from agp_jax.sampling.run import take
from agp_jax.search.newton import Mode, Solved, Surface, climb

_WIDEST = 12  # predictors in a wide start; each one adds to the cost of every Newton step
_PROBABLE = 0.2  # candidates with more of the draws are offered to the next selection


class Refit:
    """Refits the base's scales on a selector's rows, starting from one draw of the chains."""

    def __init__(self, selector: Selector, pooled: Pooled, draw: int) -> None:
        self._selector, self._model = selector, selector.host.model
        point = self._model.components.restored(take(pooled.points, draw), self._model.n_predictors)
        self._pieces, self.unit = Pieces(selector.host, point), float(pooled.noise_variance[draw])
        self.sites: Sites = matching.first_sites(self._model, self.unit, point.extras.outcome)
        self.scales = self._scales_of(pooled, draw, point)
        self._features: np.ndarray | float = 0.0  # the candidates' mean covariance
        self._sure: set[int] = set()  # the predictors that nearly all their draws have

    def run(self) -> tuple[Base, list[Candidate]]:
        """The base, and the candidates that have what left it or was found on the way."""
        self._match()
        found = self._select(self._without_dense(()), within(self._model, self.scales.sets))
        self.scales = self._climbed(self._pruned(self.scales)[0])[0]
        self._match()
        offered = found.included(_PROBABLE)
        found = self._select(self.scales, offered)
        optima = (self._pruned(self._climbed(start)[0]) for start in self._starts(found))
        self.scales, mode = self._climbed(max(optima, key=lambda each: each[1])[0])
        for term in self._model.terms:
            if isinstance(term, ScaledTerm) and term.is_dense:
                mode = self._switched_if_better(term, mode)
        errors = self._pieces.read(self.scales, mode.errors(self._pieces.layout(self.scales).prior))
        stand_ins = self._stand_ins()
        base = self._pieces.base(self.scales, errors, stand_ins)
        return base, [*offered, *found.included(_PROBABLE)]

    def _stand_ins(self) -> dict[tuple[int, int], float]:
        """Put the likeliest of each predictor's near copies in its place. Give the rest chances."""
        found, log_weights = dict[tuple[int, int], float](), self._model.prior.log_predictor
        for j in self.scales.predictors:
            taken = {*self.scales.predictors, *(copy for _, copy in found)}
            if not (copies := near_copies(self._model, j, taken)):
                continue
            rivals, options = [j, *copies], [self.scales.replaced(j, each) for each in copies]
            scores = [self._solved(each).score for each in (self.scales, *options)]
            chances = softmax(scores + log_weights[rivals])
            best = int(chances.argmax())
            self.scales = (self.scales, *options)[best]
            for place in np.flatnonzero(chances > 0.01):  # a smaller chance shows in no answer
                if place != best:
                    found[rivals[best], rivals[place]] = float(chances[place])
        return found

    def rank(self) -> int:
        """The rank of the base's covariance, without the intercepts that low rank keeps apart."""
        terms = {k: v for k, v in self.scales.terms.items() if not self._is_block(*k)}
        layout = self._pieces.layout(self.scales._replace(terms=terms))
        total = sum((piece.matrix(layout.logs) for piece in layout.pieces), self._pieces.fixed)
        # The tolerance is in units of σ², and far below the posterior variance of f at a row.
        return int(lapack.dpstrf(total.T, tol=1e-4, lower=1)[2])

    def _is_block(self, name: str, place: int) -> bool:
        return bool(self._model.term(name).blocks and place == 0)

    def _scales_of(self, pooled: Pooled, draw: int, point: Point) -> Scales:
        model, structure = self._model, point.structure
        components = []
        for place in np.flatnonzero(structure.mask.any(axis=1) * pooled.rho[draw]):
            mask = structure.mask[place]
            lambdas = np.log(pooled.lambdas[draw, place, mask])
            own = dict(zip(structure.predictors[place, mask].tolist(), lambdas, strict=True))
            log_variance = 2 * np.log(pooled.rho[draw, place])
            components.append(
                Component(float(log_variance), own, int(point.extras.roughness[place]))
            )
        scaled = [term for term in model.terms if isinstance(term, ScaledTerm)]
        terms = {
            (term.name, place): 2 * np.log(scale)
            for term in scaled
            for place, scale in enumerate(np.ravel(term.scales(point)))
            if scale
        }
        used = {j for each in components for j in each.log_lambdas}
        warps = {j: float(model.prior.warps[point.extras.warps[j]]) for j in used}
        fields = {name: int(field(point, name)) for term in scaled for name in other_fields(term)}
        return Scales(tuple(components), terms, warps, fields)

    def _surface(
        self, pieces: Sequence[Any] = (), features: np.ndarray | float | None = None
    ) -> Surface:
        sites, prior = self.sites, self._model.prior
        fixed = self._pieces.fixed + (self._features if features is None else features)
        fixed[np.diag_indices_from(fixed)] += sites.noise
        if sites.unit is not None:
            return Surface(sites.response, fixed, pieces, float(sites.unit))
        return Surface(
            sites.response, fixed, pieces, None, -2 * prior.noise_shape, 2 * prior.noise_scale
        )

    def _solved(self, scales: Scales, features: np.ndarray | float | None = None) -> Solved:
        layout = self._pieces.layout(scales)
        surface = self._surface(layout.pieces, features)
        return surface.solve(surface.matrices(layout.logs))

    def _match(self) -> None:
        """Expectation propagation, and the classes of the rows' noise, at the present scales."""
        layout, before = self._pieces.layout(self.scales), None
        matrices = [piece.matrix(layout.logs) for piece in layout.pieces]
        for _ in range(8):  # it mostly settles in four rounds
            at, old = self._surface().solve(matrices), self.sites
            cavity = matching.Cavity.of(old, [_conditional(at, old.response)], at.unit)
            self.sites, self.unit = matching.matched(self._model, old, cavity), at.unit
            is_near = cavity.is_near(before, self._model.noise.ordinary)
            if is_near or matching.are_same(old, self.sites):
                break
            before = cavity

    def _select(self, scales: Scales, offered: Sequence[Candidate]) -> Selection:
        """Draw candidates beside these scales, and add their mean covariance from then on."""
        given = _conditional(self._solved(scales, 0.0), self.sites.response)
        regress = functools.partial(regress_exactly, given.root)
        unit, found = self.sites.known_unit, None
        for _ in range(2):  # strong effects hide weak ones from the first screen
            found = self._selector.select(given, regress, scales.sets, unit, offered, found)
        assert found is not None
        space = found.solution.space
        self._sure |= {j for each in found.included(share=0.95) for j in each[:2] if j >= 0}
        features = feature_matrix(space.candidates, self._model.rows.x)
        covariance = np.zeros((features.shape[1],) * 2)
        for active, root in map(space.prior_root, found.states):
            covariance[np.ix_(active, active)] += root @ root.T / len(found.states)
        self._features = features @ covariance @ features.T * (found.unit / self.unit)
        return found

    def _climbed(self, scales: Scales) -> tuple[Scales, Mode]:
        layout = self._pieces.layout(scales)
        surface = self._surface(layout.pieces)
        # Among hundreds of rows, a gain of one log unit moves no prediction.
        mode = climb(surface, layout.prior, layout.logs, least_gain=1.0, most_steps=20)
        return self._pieces.read(scales, mode.logs), mode

    def _pruned(self, scales: Scales) -> tuple[Scales, float]:
        return pruned(self._model, self._pieces, self._surface(), scales, self._sure)

    def _starts(self, found: Selection) -> list[Scales]:
        """The chain's components with the largest widened, and wide ones in their place."""
        prior, starts = self._model.prior, [self.scales]
        # These are Matérn 5/2, 3/2 and 1/2. On real tables the smooth kernel adds nothing to them.
        kernels = [k for k in (1, 2, 3) if k < len(prior.log_roughness)] or [0]
        if not (likely := self._likely(found, kernels[-1])):
            return starts
        if components := sorted(self.scales.components, key=lambda each: len(each.log_lambdas)):
            own = components[-1].log_lambdas
            added = [j for j in likely if j not in own][: prior.max_size - len(own)]
            components[-1] = components[-1]._replace(
                log_lambdas={**own, **dict.fromkeys(added, -1.0)}
            )
            starts = [self.scales._replace(components=tuple(components))]
        wide = (
            Component(2.0, dict.fromkeys(likely, 0.0), k) for k in kernels[-prior.n_components :]
        )
        return [*starts, self.scales._replace(components=tuple(wide), warps={})]

    def _likely(self, found: Selection, roughest: int) -> list[int]:
        """The likeliest predictors for one component, or none if nothing is left to fit."""
        size = self._model.prior.max_size
        chosen = [j for each in found.included(0.5) for j in each[:2] if j >= 0]
        best = np.argsort(-found.alone, kind="stable")[:_WIDEST]
        ranked = best[np.isfinite(found.alone[best])].tolist()
        likely = list(dict.fromkeys([*self.scales.predictors, *chosen, *ranked]))[:_WIDEST]
        if not likely or (self.scales.components and len(likely) <= size):
            return likely
        # The roughest kernel can fit anything a little, so it shows which predictors matter most.
        rough = Component(0.0, dict.fromkeys(likely, 0.0), roughest)
        fitted = self._climbed(self._without_dense((rough,)))[0]
        needed = {*self.scales.predictors, *self._pruned(fitted)[0].predictors}
        ranked = weakest_first(self._model, fitted.components[0])[::-1]
        return [j for j in ranked if j in needed or (needed and len(likely) <= size)][:size]

    def _switched_if_better(self, term: ScaledTerm, mode: Mode) -> Mode:
        """Try a dense term off, and on in its likeliest shape. The evidence decides."""
        key, scales, sizes = (term.name, 0), self.scales, other_fields(term)
        log_odds = np.log(-np.expm1(term.log_grid[0])) - term.log_grid[0]
        on = scales._replace(terms={key: 2 * float(np.log(term.grid[1])), **scales.terms})
        shapes = [
            on._replace(fields={**scales.fields, **dict(zip(sizes, indices, strict=True))})
            for indices in np.ndindex(*sizes.values())
        ]
        off = scales._replace(terms={k: v for k, v in scales.terms.items() if k != key})
        tried = off, max(shapes, key=lambda shape: self._solved(shape).score)
        found = [(scales, mode), *(self._climbed(each) for each in tried if each != scales)]
        self.scales, mode = max(found, key=lambda e: e[1].evidence + log_odds * (key in e[0].terms))
        return mode

    def _without_dense(self, components: tuple[Component, ...]) -> Scales:
        """These components, and the terms that are not dense."""
        terms = {k: v for k, v in self.scales.terms.items() if not self._model.term(k[0]).is_dense}
        return self.scales._replace(components=components, terms=terms, warps={})


def _conditional(at: Solved, y: np.ndarray) -> Conditional:
    if not np.isfinite(at.score):
        raise FloatingPointError(UNFACTORISED)
    return condition_in_place(at.factor, at.solved, y)
