"""Everything that answers are made from, with what they share worked out once."""

import dataclasses
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from agp_jax.model.model import Model
from agp_jax.posterior.draws.ensemble import Ensemble
from agp_jax.posterior.draws.pooled import Pooled
from agp_jax.posterior.draws.protocols import Encoder
from agp_jax.posterior.outcomes import Response
from agp_jax.sampling.run import Run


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

    @cached_property
    def pooled(self) -> Pooled:
        if self.run.n_kept == 0:
            raise ValueError("The run holds no draws yet. Resume it to get past warm-up.")
        return Pooled(self.model, self.run)

    @cached_property
    def ensemble(self) -> Ensemble:
        return Ensemble(self.model, self.pooled, self.max_draws)

    @property
    def noise_sd(self) -> np.ndarray:
        """(chain, draw) σ on the model's scale, which is the user's unless there is a transform."""
        return self.response.scale * np.sqrt(self.run.draws.noise_variance)

    @property
    def intercept_sds(self) -> dict[str, np.ndarray]:
        """Likewise the sd of the random intercepts, by the name of their column."""
        grid, indices = np.asarray(self.model.prior.intercepts), self.run.draws.extras.intercepts
        return {
            name: grid[np.asarray(indices)[..., place]] * self.noise_sd
            for place, name in enumerate(self.names(self.encoder.groups))
        }

    def positions(self, columns: Any) -> list[int]:
        """Of one predictor or several, by name or position."""
        keys = list(columns) if pd.api.types.is_list_like(columns) else [columns]
        found = [self.encoder.position(key) for key in keys]
        if not found or len(set(found)) < len(found):
            raise ValueError(f"Name at least one column, and none twice, not {keys}.")
        if barred := self.names(j for j in found if not self.encoder.selectable[j]):
            raise ValueError(
                f"Column {barred[0]!r} is not a predictor: it is only adjusted for, or left out."
            )
        return found

    def names(self, predictors: Iterable[int]) -> tuple[str, ...]:
        return tuple(self.encoder.names[int(j)] for j in predictors)
