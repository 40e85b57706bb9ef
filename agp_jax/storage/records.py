"""What a fit consists of. None of it is a JAX array or code."""

import dataclasses
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from agp_jax import tables
from agp_jax.model import DenseLikelihood, LowRankLikelihood, Model, Prior, build_model
from agp_jax.model.likelihood import Likelihood
from agp_jax.posterior.outcomes import Response
from agp_jax.sampling import Run


@dataclasses.dataclass(frozen=True)
class Settings:
    """All that decides the draws, besides the data and the code of a custom step."""

    prior: Prior
    likelihood: Likelihood  # its batch size belongs to the machine, and is not saved
    dtype: str
    sampler: str
    init: Literal["search", "empty"]
    n_chains: int
    n_warmup: int
    n_draws: int
    thin: int
    seed: int

    @property
    def rank(self) -> int | None:
        return self.likelihood.rank if isinstance(self.likelihood, LowRankLikelihood) else None

    def to_payload(self) -> dict[str, Any]:
        payload = dataclasses.asdict(self)
        del payload["likelihood"]
        return payload | {"rank": self.rank}

    @classmethod
    def from_payload(cls, payload: dict[str, Any]) -> "Settings":
        rest = dict(payload)
        prior, rank = Prior(**rest.pop("prior")), rest.pop("rank")
        return cls(prior, LowRankLikelihood(rank=rank) if rank else DenseLikelihood(), **rest)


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

    def model(self, settings: Settings) -> Model:
        return build_model(
            self.design.x.T,
            self.y,
            settings.prior,
            likelihood=settings.likelihood,
            levels=self.encoder.levels,
            covariates=self.design.covariates.T,
            predictor_weights=self.predictor_weights,
            observation_weights=self.observation_weights,
            outcome=self.response.outcome,
            groups=self.design.groups.T,
            dtype=settings.dtype,
        )


class Snapshot(NamedTuple):
    """Everything that a fitted estimator is rebuilt from."""

    settings: Settings
    training: Training
    run: Run
    fingerprint: dict[str, str]
    max_draws: int | None = None
