"""The base's continuous scales on some rows, as one vector for the optimiser."""

import functools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from agp_jax.model.averaging import Host
from agp_jax.model.rows import Pairs
from agp_jax.model.state import Point, with_fields
from agp_jax.model.terms import ScaledTerm
from agp_jax.model.terms.base import Term
from agp_jax.model.warps import warped
from agp_jax.posterior.draws.last_stage import Base
from agp_jax.search import pieces
from agp_jax.search.newton import LogPrior

# The mean and the sd of normal priors that are about as wide as the model's grids.
_LOG_VARIANCE, _LOG_LAMBDA, _WARP = (2.0, 3.0), (0.0, 1.5), (0.5, 0.5)


class Component(NamedTuple):
    log_variance: float
    log_lambdas: Mapping[int, float]  # by predictor
    roughness: int

    def without(self, predictors: set[int]) -> "Component":
        kept = {j: each for j, each in self.log_lambdas.items() if j not in predictors}
        return self._replace(log_lambdas=kept)


class Scales(NamedTuple):
    components: tuple[Component, ...]
    terms: Mapping[tuple[str, int], float]  # log variances, by a term's name and place in its field
    warps: Mapping[int, float]  # the share of the ranks, by predictor
    fields: Mapping[str, int]  # the terms' other indices

    @property
    def sets(self) -> list[tuple[int, ...]]:
        return [tuple(sorted(each.log_lambdas)) for each in self.components]

    def replaced(self, old: int, new: int) -> "Scales":
        """The same scales with one predictor in every place of another."""

        def renamed(values: Mapping[int, float]) -> dict[int, float]:
            return {new if j == old else j: each for j, each in values.items()}

        components = tuple(c._replace(log_lambdas=renamed(c.log_lambdas)) for c in self.components)
        warps = renamed({j: each for j, each in self.warps.items() if j != new})
        return self._replace(components=components, warps=warps)

    @property
    def predictors(self) -> list[int]:
        return sorted({j for each in self.components for j in each.log_lambdas})


def other_fields(term: ScaledTerm) -> dict[str, int]:
    """The number of values of each field but the scale."""
    return {name: len(table) for name, table in term.tables().items() if name != term.scale_field}


class Layout(NamedTuple):
    """The pieces are the terms' and then the components'."""

    pieces: list[pieces.Piece]
    prior: LogPrior
    logs: np.ndarray


class Pieces:
    """It makes the optimiser's pieces at a host's rows. `point` is any of the model's."""

    def __init__(self, host: Host, point: Point) -> None:
        self._model, self._point = host.model, point
        self._pairs = Pairs(self._model.rows)
        self._shape = functools.lru_cache(8)(self._shape_of)  # each is a matrix of all the rows

    @functools.cached_property
    def fixed(self) -> np.ndarray:
        """The covariance of the terms that have no scale."""
        terms = (t for t in self._model.terms[1:] if not isinstance(t, ScaledTerm))
        return np.sum([each for term in terms for each in self._matrices(term, self._point)], 0)

    def layout(self, scales: Scales) -> Layout:
        model, found, entries = self._model, list[pieces.Piece](), []

        def added(value: float, prior: Any, bounds: Any = (-np.inf, np.inf)) -> int:
            entries.append((value, *prior, *bounds))
            return len(entries) - 1

        for (name, place), value in scales.terms.items():
            term = model.term(name)
            bounds = 2 * np.log(term.grid[[int(term.can_be_off), -1]])
            places = np.array([added(value, _LOG_VARIANCE, bounds)])
            found.append(pieces.Scaled(places, self._shape(name, place, *scales.fields.items())))
        bent = [j for j in scales.predictors if self._bend(j) is not None]
        warps = {j: added(scales.warps.get(j, _WARP[0]), _WARP, (0, 1)) for j in bent}
        for each in scales.components:
            members = self._ordered(each)
            own = [
                added(each.log_variance, _LOG_VARIANCE, (-np.inf, 2 * np.log(model.prior.rho[-1])))
            ]
            own += [added(each.log_lambdas[j], _LOG_LAMBDA) for j in members]
            own += [warps[j] for j in members if j in warps]
            bends = np.reshape([self._bend(j) for j in members if j in warps], (-1, model.n_rows))
            values, is_category = model.rows.x[members].astype(float), model.levels[members] > 0
            found.append(
                pieces.Component(np.array(own), values, bends, is_category, each.roughness)
            )
        logs, means, sds, lower, upper = np.reshape(entries, (-1, 5)).T
        return Layout(found, LogPrior(means, sds, 0.0, lower, upper), logs.clip(lower, upper))

    def read(self, scales: Scales, logs: np.ndarray) -> Scales:
        """The same structure with the values of a vector that `layout` laid out."""
        values = iter(logs.tolist())
        terms = {key: next(values) for key in scales.terms}
        warps = {j: next(values) for j in scales.predictors if self._bend(j) is not None}
        components = [
            Component(next(values), {j: next(values) for j in self._ordered(each)}, each.roughness)
            for each in scales.components
        ]
        return Scales(tuple(components), terms, {**scales.warps, **warps}, scales.fields)

    def base(
        self, scales: Scales, errors: Scales, stand_ins: Mapping[tuple[int, int], float]
    ) -> Base:
        """`errors` holds the posterior sds of the logs."""
        model, prior = self._model, self._model.prior
        shape = prior.n_components, prior.max_size
        predictors, lambdas, warps = (
            np.zeros(shape, int),
            np.zeros(shape),
            np.zeros(model.n_predictors),
        )
        rho, roughness = np.zeros(shape[0]), np.zeros(shape[0], int)
        for place, each in enumerate(scales.components):
            slots = place, slice(len(each.log_lambdas))
            predictors[slots], lambdas[slots] = (
                list(each.log_lambdas),
                np.exp([*each.log_lambdas.values()]),
            )
            rho[place], roughness[place] = np.exp(each.log_variance / 2), each.roughness
        warps[list(scales.warps)] = list(scales.warps.values())
        terms = [model.term(name) for name in dict(list(scales.terms))]

        def halved(logs: Scales, name: str) -> np.ndarray:
            return np.array([value / 2 for key, value in logs.terms.items() if key[0] == name])

        return Base(
            *(predictors, lambdas, rho, roughness, warps),
            stand_ins=np.array(list(stand_ins), int).reshape(-1, 2),
            chances=np.array(list(stand_ins.values())),
            scales={t.name: np.exp(halved(scales, t.name)) for t in terms},
            errors={t.name: halved(errors, t.name) for t in terms},
            fields={name: np.array(scales.fields[name]) for t in terms for name in other_fields(t)},
        )

    def _ordered(self, component: Component) -> list[int]:
        """The predictors in order, with those that have a warp first."""
        return sorted(component.log_lambdas, key=lambda j: (self._bend(j) is None, j))

    def _bend(self, j: int) -> np.ndarray | None:
        warps, x = self._model.components.warps, self._model.rows.x[j].astype(float)
        return warped(warps, j, x, 1.0) - x if warps and warps.slopes[j].any() else None

    def _shape_of(self, name: str, place: int, *fields: tuple[str, int]) -> np.ndarray:
        """A term's covariance at a scale of 1. A field of several entries has a piece for each."""
        term = self._model.term(name)
        point = with_fields(self._point, **{key: np.array(index) for key, index in fields})
        on = term.nearest(point, term.grid[-1])
        matrices = list(self._matrices(term, on))
        own = matrices[place] if np.size(term.scales(on)) > 1 else sum(matrices)
        return own / term.grid[-1] ** 2

    def _matrices(self, term: Term, point: Point) -> Iterator[np.ndarray]:
        for piece, variance in enumerate(term.variances(self._model, point)):
            if variance:
                yield variance * term.shape(self._model, point, piece, self._pairs)
