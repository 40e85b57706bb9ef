"""What a fit consists of. None of it is a JAX array or code."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from agp_jax import tables
from agp_jax.model import Model, Prior, build_model
from agp_jax.model.terms import Scales
from agp_jax.posterior.draws.known_noise import KnownNoise
from agp_jax.posterior.outcomes import Response
from agp_jax.sampling import Run
from agp_jax.sampling.strategy import Strategy


@dataclasses.dataclass(frozen=True)
class Settings:
    """All that decides the draws, besides the data and the code of a custom step."""

    prior: Prior
    dtype: str
    sampler: str
    n_chains: int
    thin: int
    seed: int
    strategy: Strategy
    repeated_rows: str = "auto"

    def with_strategy(self, **changes: Any) -> "Settings":
        return dataclasses.replace(self, strategy=dataclasses.replace(self.strategy, **changes))


@dataclasses.dataclass(frozen=True, eq=False)
class Training:
    """The training data as NumPy arrays, and how to bring new data to the same scales."""

    encoder: tables.Encoder
    design: tables.Design
    response: Response
    y: np.ndarray
    predictor_weights: np.ndarray
    observation_weights: np.ndarray
    notes: tuple[str, ...]
    rows: pd.Index  # whole numbers or text, by which the user knows the rows
    sampled: np.ndarray | None = None  # the places of the rows that chains run on, if not all
    known_noise: KnownNoise = dataclasses.field(default_factory=KnownNoise)
    scales: Scales | None = None
    n_left_out: int = 0  # rows that were given, and for any reason are not among these

    def told_as(self, other: "Training") -> "Training":
        """With another call's notes and reference levels, which change no draw."""
        encoder = dataclasses.replace(self.encoder, references=other.encoder.references)
        return dataclasses.replace(
            self, encoder=encoder, notes=other.notes, n_left_out=other.n_left_out
        )

    def subset(self) -> "Training":
        """The rows that chains run on."""
        if (index := self.sampled) is None:
            return self
        x, covariates, groups = (part[:, index] for part in self.design.arrays)
        return dataclasses.replace(
            self,
            design=tables.Design(x, covariates, groups),
            response=self.response.take(index),
            y=self.y[index],
            observation_weights=self.observation_weights[index],
            rows=self.rows[index],
            sampled=None,
        )

    def model(self, settings: Settings) -> Model:
        """The one that chains sample."""
        if self.sampled is not None:
            return self.subset().model(settings)
        return build_model(
            self.design.x.T,
            self.y,
            settings.strategy.applied_to(settings.prior),
            likelihood=settings.strategy.likelihood,
            levels=self.encoder.levels,
            covariates=self.design.covariates.T,
            predictor_weights=self.predictor_weights,
            observation_weights=self.observation_weights,
            outcome=self.response.outcome,
            groups=self.design.groups.T,
            scales=self.scales,
            dtype=settings.dtype,
        )


class Snapshot(NamedTuple):
    """Everything that a fitted estimator is rebuilt from."""

    settings: Settings
    training: Training
    run: Run
    fingerprint: dict[str, str]
    max_draws: int | None = None
