"""The records that make up a fit, and are saved. They hold no JAX arrays and no code."""

import dataclasses
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from agp_jax import tables
from agp_jax.model import Model, build_model
from agp_jax.model.build import with_rows
from agp_jax.model.terms.nonlinear import Nonlinear
from agp_jax.posterior.draws.last_stage import Base, LastStage, likelihood_for
from agp_jax.posterior.draws.specification import Specification
from agp_jax.posterior.outcomes import Response
from agp_jax.sampling import Run
from agp_jax.sampling.strategy import Strategy
from agp_jax.tables.subset import choose_rows


@dataclasses.dataclass(frozen=True)
class Settings:
    """All that decides the draws, besides the model, the data and the code of a custom step."""

    dtype: str
    sampler: str
    n_chains: int
    thin: int
    seed: int
    strategy: Strategy
    repeated_rows: str = "auto"


@dataclasses.dataclass(frozen=True, eq=False)
class Training:
    """The training data as NumPy arrays, their model, and how to encode new data."""

    encoder: tables.Encoder
    design: tables.Design
    specification: Specification
    y: np.ndarray
    predictor_weights: np.ndarray
    observation_weights: np.ndarray
    notes: tuple[str, ...]
    rows: pd.Index  # whole numbers or text, by which the user knows the rows
    sampled: np.ndarray | None = None  # the places of the rows that chains run on, if not all
    n_left_out: int = 0  # rows that were given, and for any reason are not among these

    @property
    def response(self) -> Response:
        return self.specification.response

    def specified(self, **changes: Any) -> "Training":
        """The training data with these changes to the specification."""
        return dataclasses.replace(
            self, specification=dataclasses.replace(self.specification, **changes)
        )

    def told_as(self, other: "Training") -> "Training":
        """The same data with another call's notes and reference levels, which change no draw."""
        encoder = dataclasses.replace(self.encoder, references=other.encoder.references)
        return dataclasses.replace(
            self, encoder=encoder, notes=other.notes, n_left_out=other.n_left_out
        )

    def spread(self, size: int) -> np.ndarray:
        """The places of so many rows, among which are those of rare levels and exposures."""
        return choose_rows(size, self.encoder, self.design, self.response.strata(self.y))

    def take(self, index: np.ndarray) -> "Training":
        """Some of the rows, in their order."""
        if len(index) == len(self.y):
            return self
        return dataclasses.replace(
            self.specified(response=self.response.take(index)),
            design=self.design.take(index),
            y=self.y[index],
            observation_weights=self.observation_weights[index],
            rows=self.rows[index],
            sampled=None,
        )

    def extending(
        self, model: Model, on: Collection[str], anchors: np.ndarray | None = None
    ) -> Model:
        """A model that was built on other rows, with these rows in their place.

        The dense nonlinear term is costly to move, so it is left out unless it is `on`.
        """
        terms = tuple(t for t in model.terms if t.name != Nonlinear.name or t.name in on)
        own = self.design.arrays, self.y, 1 / self.observation_weights, self.response.outcome
        return with_rows(
            dataclasses.replace(model, terms=terms), *own, likelihood_for(anchors), anchors
        )

    def conditioning(self, model: Model, base: Base, anchors: np.ndarray | None) -> Model:
        """The model of all rows, with grids that hold the scales of the last stage's base."""
        return base.in_grids(self.extending(model, base.scales or (), anchors))

    def model(self, settings: Settings) -> Model:
        """The model that the chains sample."""
        if self.sampled is not None:
            return self.take(self.sampled).model(settings)
        return build_model(
            self.design.x.T,
            self.y,
            self.specification.applied_prior,
            likelihood=settings.strategy.likelihood,
            levels=self.encoder.levels,
            covariates=self.design.covariates.T,
            predictor_weights=self.predictor_weights,
            observation_weights=self.observation_weights,
            outcome=self.response.outcome,
            groups=self.design.groups.T,
            scales=self.specification.scales,
            always=self.encoder.always,
            dtype=settings.dtype,
        )


class Snapshot(NamedTuple):
    """Everything that a fitted estimator is rebuilt from."""

    settings: Settings
    training: Training
    run: Run
    fingerprint: dict[str, str]
    max_draws: int | None = None
    last_stage: LastStage | None = None  # where the chains ran on a subset, once it has been made
