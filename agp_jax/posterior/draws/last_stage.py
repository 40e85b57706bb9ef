"""What the last stage of a fit to many rows decided, and its draws.

f is the sum of two parts. The base is the strong structure, at its likeliest scales. The candidates
are main effects, levels and pairs of a few features each, which every draw has in or out.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from agp_jax.model.build import initial_state
from agp_jax.model.dense import DenseLikelihood
from agp_jax.model.likelihood import Likelihood
from agp_jax.model.low_rank import LowRankLikelihood
from agp_jax.model.model import Model, point_of
from agp_jax.model.state import Point, field, with_fields
from agp_jax.model.terms import ScaledTerm
from agp_jax.tables.kinds import Keywords


class Base(NamedTuple):
    """k components of up to d predictors, and the other terms, with continuous scales."""

    predictors: np.ndarray  # (k, d)
    lambdas: np.ndarray  # (k, d), and 0 in an empty slot
    rho: np.ndarray  # (k,)
    roughness: np.ndarray  # (k,)
    warps: np.ndarray  # (p,) the share of the ranks
    stand_ins: np.ndarray  # (s, 2) one of these predictors, and a near copy that fits about as well
    chances: np.ndarray  # (s,) that the copy is the one that matters
    # By the name of each term that is on: its sds over σ, and the posterior sds of their logs.
    scales: dict[str, np.ndarray] | None = None
    errors: dict[str, np.ndarray] | None = None
    fields: dict[str, np.ndarray] | None = None  # those terms' other indices

    @property
    def sets(self) -> list[tuple[int, ...]]:
        """The predictors of each component."""
        pairs = zip(self.predictors, self.lambdas > 0, strict=True)
        return [tuple(sorted(slots[mask].tolist())) for slots, mask in pairs if mask.any()]

    def in_grids(self, model: Model) -> Model:
        """The model whose grids are these scales, so that the base is one of its points."""
        terms = [self._term(term) for term in model.terms]
        if (warps := model.components.warps) is not None:
            slopes = np.asarray(warps.slopes) * self.warps[:, None].astype(warps.slopes.dtype)
            terms[0] = dataclasses.replace(terms[0], warps=warps._replace(slopes=slopes))
        grids: Keywords = {"rho": self.rho, "lambdas": self.lambdas.ravel()}
        prior = dataclasses.replace(model.prior, **grids)
        return dataclasses.replace(model, terms=tuple(terms), prior=prior)

    def point(self, model: Model) -> Point:
        """The base in the form that draws have, for a model that is `in_grids`."""
        point, (k, d) = point_of(initial_state(model)), self.lambdas.shape
        fields = {
            "predictors": self.predictors,
            "mask": self.lambdas > 0,
            "offsets": np.arange(k * d).reshape(k, d),
            "rho_index": np.arange(k),
            "lambda_index": np.zeros(k, int),
            "roughness": self.roughness,
            "warps": np.full((k, d), len(model.prior.warps) - 1, np.int8),
        }
        for name, sds in (self.scales or {}).items():
            own = model.term(name).scale_field
            fields[own] = 1 + np.arange(len(sds)).reshape(np.shape(field(point, own)))
        return with_fields(point, **fields | (self.fields or {}))

    def _term(self, term: Any) -> Any:
        if not isinstance(term, ScaledTerm):
            return term
        return dataclasses.replace(term, grid=np.append(0, (self.scales or {}).get(term.name, ())))


class Sites(NamedTuple):
    """What each row says of f, as one Gaussian observation."""

    response: np.ndarray
    noise: np.ndarray  # its variance, in units of σ²
    chances: np.ndarray  # (n, classes) of the row's own noise, which takes the likeliest
    # Where the response is latent: σ², the posterior sd of its log, and the outcome's parameters.
    unit: np.ndarray | None = None
    unit_error: np.ndarray | None = None
    parameters: np.ndarray | None = None

    @property
    def known_unit(self) -> float | None:
        return None if self.unit is None else float(self.unit)

    @property
    def classes(self) -> np.ndarray:
        return self.chances.argmax(axis=1).astype(np.int8)


class Candidates(NamedTuple):
    """A candidate's state is 0 while it is out, and else 1 + shape · len(rho) + size."""

    members: np.ndarray  # (g, 3) a predictor, a second or -1, and one level of the first or -1
    lambdas: np.ndarray  # of the shapes, which a predictor with a warp has twice
    rho: np.ndarray
    widths: np.ndarray  # (3,) knots, features of a main effect, and those of each side of a pair


class CandidateDraws(NamedTuple):
    """The first two axes are chain and draw."""

    states: np.ndarray  # (..., g)
    noise_variance: np.ndarray
    log_likelihood: np.ndarray
    log_prior: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class LastStage:
    """All that the answers need, beside the data and their model.

    Attributes:
        anchors: The rows on which a solve of low rank may pivot, or None for the exact solve.
        solved: The solve on all rows, once it is made. It is large, and so is never saved.
    """

    base: Base
    sites: Sites
    candidates: Candidates
    draws: CandidateDraws
    anchors: np.ndarray | None = None
    solved: dict[str, Any] = dataclasses.field(default_factory=dict, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"solved": {}}


def likelihood_for(anchors: np.ndarray | None) -> Likelihood:
    """The likelihood of the solve on all rows."""
    return DenseLikelihood() if anchors is None else LowRankLikelihood.on_anchors(len(anchors))
