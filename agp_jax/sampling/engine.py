"""A step and a model made ready to run, with any padding kept out of sight."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jax import Device

from agp_jax.model.build import initial_state
from agp_jax.model.model import Model, first_sites
from agp_jax.model.padding import padded, state_for, structure_for
from agp_jax.model.sizing import last_resized
from agp_jax.model.state import State
from agp_jax.runtime.programs import describe
from agp_jax.sampling.chunk import Record, Window
from agp_jax.sampling.memory import SMALLEST_BATCH
from agp_jax.sampling.placement import is_on_cpu, place
from agp_jax.sampling.run import stack, take
from agp_jax.sampling.schedules import as_step
from agp_jax.sampling.strategy import Schedule
from agp_jax.steps.base import Step


class Engine:
    """States and records go in and out at the sizes of `model`.

    Attributes:
        padded_model: The one for the search and for the package's own steps. A user's step
            sees the model at its own size, and so do the paper's samplers, whose rules count p.
    """

    def __init__(
        self, sampler: str | Step | Schedule, model: Model, devices: Sequence[Device] | None
    ) -> None:
        is_name = isinstance(sampler, str)
        self._is_default = sampler == "default" if is_name else isinstance(sampler, Schedule)
        if self._is_default and model.likelihood.batch_size == 1 and not is_on_cpu(model):
            likelihood = dataclasses.replace(model.likelihood, batch_size=SMALLEST_BATCH)
            model = dataclasses.replace(model, likelihood=likelihood)
        self.model, self.padded_model = model, padded(model)
        is_ours = self._is_default or (not is_name and describe(sampler))
        self._sampled = self.padded_model if is_ours else model
        self.placement = place(as_step(sampler, self._sampled), self._sampled, devices)

    def advance(self, window: Window, seed: int, states: State) -> tuple[State, Record]:
        model = self.model
        states, record = self.placement.advance(window, seed, self._prepared(states))
        record = take(record, np.s_[:, : window.count])
        draw, n = record.draw, model.n_rows
        draw = draw._replace(
            structure=structure_for(model, draw.structure),
            latent=None if draw.latent is None else last_resized(draw.latent, n),
            extras=draw.extras._replace(
                warps=last_resized(draw.extras.warps, model.prior.max_size)
            ),
        )
        draw = model.noise.with_classes(draw, last_resized(model.noise.classes(draw), n))
        return state_for(model, states), record._replace(draw=draw)

    def compile_ahead(self) -> None:
        """Have the program ready by the time that it is needed, where that can be done."""
        self.placement.compile_ahead(self._prepared(stack([initial_state(self.model)])))

    def _prepared(self, states: State) -> State:
        if self._is_default and self.model.outcome.has_latent and states.tuning.sites is None:
            sites = stack([first_sites(self.model)] * len(states.tau))
            states = states._replace(tuning=states.tuning._replace(sites=sites))
        return state_for(self._sampled, states)
