"""The record of a finished fit, which every answer reads. It caches what the answers share."""

import dataclasses
from collections.abc import Iterable
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from agp_jax.model.averaging import Host
from agp_jax.model.model import Model
from agp_jax.model.terms import Term
from agp_jax.posterior.draws.conditioned import LastStageEnsemble, LastStagePooled
from agp_jax.posterior.draws.ensemble import Ensemble
from agp_jax.posterior.draws.known_noise import KnownNoise
from agp_jax.posterior.draws.last_stage import LastStage
from agp_jax.posterior.draws.pooled import Pooled
from agp_jax.posterior.draws.specification import Specification
from agp_jax.posterior.outcomes import Response
from agp_jax.sampling.run import Run
from agp_jax.sampling.strategy import Strategy
from agp_jax.tables import Encoder


class Subset(NamedTuple):
    """The rows that the chains ran on, where those were not all."""

    model: Model
    places: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Fit:
    model: Model
    run: Run
    encoder: Encoder
    response: Response
    rows: pd.Index  # the training rows as the user knows them; named "line" for a file's
    notes: tuple[str, ...]  # further sentences for the summary
    approximate: bool  # whether the sampler preserves the posterior only approximately
    max_draws: int
    strategy: Strategy | None = None
    specification: Specification | None = None  # None if the user ran the sampler directly
    subset: Subset | None = None
    last_stage: LastStage | None = None  # with a subset; `model` is then in its base's grids
    n_left_out: int = 0  # rows that were given and are not in the model
    gaps: np.ndarray | None = None  # (p, n) the values that were filled in, if any were

    def seen(self, position: int) -> np.ndarray:
        """A column's encoded training values, without those that were filled in."""
        values = np.asarray(self.encoder.column(self.host.model.rows, position), float)
        return values if self.gaps is None else values[~self.gaps[position]]

    @property
    def calibrates(self) -> bool:
        return self.specification is not None and self.specification.calibrates

    @property
    def known_noise(self) -> KnownNoise:
        return self.specification.known_noise if self.specification else KnownNoise()

    @cached_property
    def sampled(self) -> "Fit":
        """The fit to the rows that the chains ran on."""
        if self.subset is None:
            return self
        model, places = self.subset
        own = {"model": model, "response": self.response.take(places), "rows": self.rows[places]}
        return dataclasses.replace(self, **own, subset=None, last_stage=None, gaps=None)

    @cached_property
    def host(self) -> Host:
        return Host(self.model)

    @cached_property
    def pooled(self) -> Pooled:
        if self.run.n_kept == 0:
            raise ValueError("The run holds no draws yet. Resume it to get past warm-up.")
        if self.last_stage:
            return LastStagePooled(self.host.model, self.last_stage)
        return Pooled(self.host.model, self.run.draws)

    @cached_property
    def ensemble(self) -> Ensemble:
        with jax.enable_x64(True):  # it is kept, whoever asks first
            if isinstance(self.pooled, LastStagePooled):
                warps = self.sampled.model.components.warps
                return LastStageEnsemble(self.host, self.pooled, self.max_draws, warps)
            return Ensemble(self.host, self.pooled, self.max_draws)

    @property
    def is_inlier(self) -> np.ndarray:
        """(n,) whether each row is at least as likely to be ordinary as to be an outlier."""
        return self.wild_chance <= 0.5

    @cached_property
    def wild_chance(self) -> np.ndarray:
        """(n,) the probability that each row is wild."""
        with jax.enable_x64(True):
            return self.ensemble.class_chances[:, 1:].sum(axis=1)

    @property
    def noise_sd(self) -> np.ndarray:
        """(chain, draw) σ on the model's scale, which is the user's unless there is a transform."""
        return self.response.scale * np.sqrt(self.pooled.by_chain(self.pooled.noise_variance))

    def scales(self, term: Term) -> np.ndarray:
        """(chain, draw, piece) a term's sds over σ."""
        return np.reshape(
            self.pooled.scales[term.name], (self.pooled.n_chains, self.pooled.n_kept, -1)
        )

    def group_sds(self, term: Term) -> dict[str, np.ndarray]:
        """As `noise_sd`, for a term that `blocks`, by the name of the grouping column."""
        sds = np.moveaxis(self.scales(term), -1, 0) * self.noise_sd
        return dict(zip(self.names(self.encoder.groups), sds, strict=True))

    def positions(self, columns: Any, or_covariates: bool = False) -> list[int]:
        """The positions of one predictor or several, given by name or position."""
        keys = list(columns) if pd.api.types.is_list_like(columns) else [columns]
        found = [self.encoder.position(key) for key in keys]
        if not found or len(set(found)) < len(found):
            raise ValueError(f"Name at least one column, and none twice, not {keys}.")
        also = [each.position for each in self.encoder.covariates if or_covariates]
        if barred := self.names(j for j in found if not (self.encoder.selectable[j] or j in also)):
            raise ValueError(
                f"Column {barred[0]!r} is not a predictor: it is only adjusted for, or left out."
            )
        return found

    def names(self, predictors: Iterable[int]) -> tuple[str, ...]:
        return tuple(self.encoder.names[int(j)] for j in predictors)
