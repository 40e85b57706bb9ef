"""Starting, resuming and extending a run."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from agp_jax import sampling
from agp_jax.fitting.checkpoint import checkpoint_path, checkpointing, earlier_run
from agp_jax.fitting.devices import Devices
from agp_jax.fitting.fingerprint import fingerprint
from agp_jax.fitting.results import posterior_of
from agp_jax.fitting.settings import step_for
from agp_jax.model import Model
from agp_jax.posterior import Posterior
from agp_jax.sampling.memory import check_memory
from agp_jax.sampling.planning import most_draws
from agp_jax.storage.records import Settings, Snapshot, Training


class Fitted(NamedTuple):
    snapshot: Snapshot
    posterior: Posterior


def fit(settings: Settings, training: Training, arguments: Any, devices: Devices) -> Fitted:
    """A finished run, carried on from the checkpoint if there is one.

    `arguments` has the estimator's arguments as attributes, as the user gave them.
    """
    step = step_for(settings, arguments.sampler, training.response.outcome)
    path = checkpoint_path(arguments.checkpoint, training, devices)
    digests = fingerprint(training, arguments.sampler)
    unseeded = not isinstance(arguments.random_state, int | np.integer)
    earlier = earlier_run(path, settings, digests, devices, any_seed=unseeded)
    if earlier is None:
        draw = functools.partial(
            sampling.sample,
            n_chains=settings.n_chains,
            n_warmup=settings.n_warmup,
            n_draws=settings.n_draws,
            thin=settings.thin,
            seed=settings.seed,
            init=settings.init,
        )
    else:
        settings = dataclasses.replace(settings, seed=earlier.seed)
        draw = functools.partial(sampling.resume, earlier)
    snapshot_of = functools.partial(Snapshot, settings, training, fingerprint=digests)
    model = training.model(settings)
    most = most_draws(arguments.sampler, arguments.n_draws, model.n_rows)
    with checkpointing(path, snapshot_of, devices) as save:
        options: dict[str, Any] = {
            "devices": devices.shards,
            "progress": arguments.progress,
            "on_chunk": save,
        }
        run = draw(model, step, **options)
        posterior = posterior_of(snapshot_of(run), model)
        while run.complete and run.n_draws < most and not _converged(posterior):
            run = sampling.resume(run, model, step, n_more=settings.n_draws, **options)
            posterior = posterior_of(snapshot_of(run), model)
    return Fitted(snapshot_of(run), posterior)


def extend(
    snapshot: Snapshot, model: Model, n_draws: int, arguments: Any, devices: Devices
) -> Fitted:
    """The run finished, with `n_draws` more in each chain."""
    settings, training, run, digests = snapshot
    snapshot_of = functools.partial(Snapshot, settings, training, fingerprint=digests)
    step = step_for(settings, arguments.sampler, model.outcome)
    path = checkpoint_path(arguments.checkpoint, training, devices)
    earlier_run(path, settings, digests, devices)  # never write over another fit
    check_memory(
        model.n_rows,
        0,  # the predictors are in memory already
        0,
        settings.likelihood,
        settings.prior,
        settings.n_chains,
        run.n_draws + n_draws,
        model.outcome.has_latent,
        settings.dtype,
        devices.home,
    )
    with checkpointing(path, snapshot_of, devices) as save:
        run = sampling.resume(
            run,
            model,
            step,
            n_more=n_draws,
            devices=devices.shards,
            progress=arguments.progress,
            on_chunk=save,
        )
    return Fitted(snapshot_of(run), posterior_of(snapshot_of(run), model))


def _converged(posterior: Posterior) -> bool:
    return posterior.diagnostics().converged
