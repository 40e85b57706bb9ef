"""A step and a model made ready to run, with any padding kept out of sight."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from agp_jax.model.model import Model
from agp_jax.model.padding import last_resized, padded, state_for, structure_for
from agp_jax.model.state import State
from agp_jax.runtime.programs import describe
from agp_jax.sampling.chunk import Record, Window
from agp_jax.sampling.placement import place
from agp_jax.sampling.run import take
from agp_jax.sampling.schedules import as_step
from agp_jax.steps.base import Step


class Engine:
    """States and records go in and out at the sizes of `model`.

    Attributes:
        roomy: The padded model, for the search and for the package's own steps. A user's step
            sees the model at its own size, and so do the paper's samplers, whose rules count p.
    """

    def __init__(self, sampler: str | Step, model: Model, devices: Sequence[Any] | None) -> None:
        self.model, self.roomy = model, padded(model)
        is_ours = sampler == "default" if isinstance(sampler, str) else describe(sampler)
        self._sampled = self.roomy if is_ours else model
        self.placement = place(as_step(sampler, self._sampled), self._sampled, devices)

    def advance(self, window: Window, seed: int, states: State) -> tuple[State, Record]:
        model = self.model
        states, record = self.placement.advance(window, seed, state_for(self._sampled, states))
        record = take(record, np.s_[:, : window.count])
        draw, n = record.draw, model.n_rows
        draw = draw._replace(
            structure=structure_for(model, draw.structure),
            latent=None if draw.latent is None else last_resized(draw.latent, n),
            extras=draw.extras._replace(
                warps=last_resized(draw.extras.warps, model.prior.max_size),
                wild=last_resized(draw.extras.wild, n),
            ),
        )
        return state_for(model, states), record._replace(draw=draw)
