"""Starting, resuming and extending a run."""

import dataclasses
import functools
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from agp_jax import sampling
from agp_jax.fitting import rank, transform
from agp_jax.fitting.checkpoint import checkpoint_path, checkpointing, earlier_fit
from agp_jax.fitting.devices import Devices
from agp_jax.fitting.fingerprint import fingerprint
from agp_jax.fitting.matching import mismatch
from agp_jax.fitting.results import posterior_of
from agp_jax.fitting.settings import for_this_machine, step_for
from agp_jax.fitting.stopping import Stopping, check_max_time
from agp_jax.model import Model
from agp_jax.posterior import Posterior
from agp_jax.sampling.memory import check_memory
from agp_jax.sampling.planning import most_draws
from agp_jax.storage.records import Settings, Snapshot, Training
from agp_jax.tables.messages import warn


class Fitted(NamedTuple):
    snapshot: Snapshot
    posterior: Posterior


def fit(
    settings: Settings, options: Sequence[Training], arguments: Any, devices: Devices
) -> Fitted:
    """A finished run, carried on from the checkpoint if there is one.

    `options` are the data under each transform that is allowed. `arguments` has the estimator's
    arguments as attributes, as the user gave them.
    """
    deadline = _deadline(arguments)
    step = step_for(settings, arguments.sampler, options[0].response.outcome)
    path = checkpoint_path(arguments.checkpoint, options[0], devices)
    digests = fingerprint(arguments.sampler)
    free = {name for name in ("n_warmup", "n_draws") if getattr(arguments, name) is None}
    free |= set() if isinstance(arguments.random_state, int | np.integer) else {"seed"}
    may_be_exact = rank.is_open(arguments, settings, len(options[0].y))

    def differences(saved: Snapshot) -> str | None:
        chosen = [settings, transform.for_uneven_noise(settings)][: len(options)]
        left = free | {"rank"} if may_be_exact and saved.settings.rank is None else free
        causes = [mismatch(saved, each, options, digests, left) for each in chosen]
        return causes[0] if all(causes) else None

    saved = earlier_fit(path, differences, devices)
    if saved is None:
        settings, training, model = _transformed(settings, options, arguments.progress, devices)
        if may_be_exact and (exact := rank.exact_if_needed(settings, model, arguments, devices)):
            settings, model = exact, training.model(exact)
        lengths = ("n_chains", "n_warmup", "n_draws", "thin", "seed", "init")
        draw = functools.partial(sampling.sample, **{n: getattr(settings, n) for n in lengths})
    else:
        run = dataclasses.replace(saved.run, n_draws=max(saved.run.n_draws, settings.n_draws))
        settings = for_this_machine(saved, arguments.batch_size, devices).settings
        training, digests = saved.training, saved.fingerprint
        model, draw = training.model(settings), functools.partial(sampling.resume, run)
    snapshot_of = functools.partial(Snapshot, settings, training, fingerprint=digests)
    most = most_draws(arguments.sampler, arguments.n_draws, model)
    may_warm_up = arguments.n_warmup is None
    plan = Stopping(lambda run: posterior_of(snapshot_of(run), model), most, deadline, may_warm_up)
    draw = functools.partial(draw, model, step, progress=arguments.progress, plan=plan)
    run = _drawn(draw, path, snapshot_of, devices)
    return Fitted(snapshot_of(run), posterior_of(snapshot_of(run), model))


def extend(
    snapshot: Snapshot, model: Model, n_draws: int, arguments: Any, devices: Devices
) -> Fitted:
    """The run finished, with `n_draws` more in each chain."""
    settings, training, run, digests, _ = snapshot

    def snapshot_of(run: sampling.Run) -> Snapshot:
        return snapshot._replace(run=run)

    step = step_for(settings, arguments.sampler, model.outcome)
    path = checkpoint_path(arguments.checkpoint, training, devices)
    # Never write over another fit.
    earlier_fit(path, lambda each: mismatch(each, settings, [training], digests, set()), devices)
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
    draw = functools.partial(
        sampling.resume, run, model, step, n_more=n_draws, progress=arguments.progress
    )
    run = _drawn(draw, path, snapshot_of, devices)
    return Fitted(snapshot_of(run), posterior_of(snapshot_of(run), model))


def _transformed(
    settings: Settings, options: Sequence[Training], progress: bool, devices: Devices
) -> tuple[Settings, Training, Model]:
    """The option that the data favour, with the settings and the model that go with it."""
    model = options[0].model(settings)
    choice = transform.choose(options, model, settings.seed, progress)
    # Processes on unlike hardware could choose differently, so the first decides.
    place, is_uneven = (devices.gather(int(part))[0] for part in choice)
    training = options[place]
    if is_uneven:
        settings = transform.for_uneven_noise(settings)
        model = training.model(settings)
    return settings, training, transform.with_response(model, training.y)


def _drawn(
    draw: Callable[..., sampling.Run],
    path: Path | None,
    snapshot_of: Callable[[sampling.Run], Snapshot],
    devices: Devices,
) -> sampling.Run:
    """Run the driver under the checkpoint. Once there are draws, no error loses them."""
    latest: list[sampling.Run] = []
    try:
        with checkpointing(path, snapshot_of, devices) as save:

            def on_chunk(run: sampling.Run) -> None:
                if run.n_kept or not latest:  # a second warm-up has no draws of its own
                    latest[:] = [run]
                if save is not None:
                    save(run)

            run = draw(devices=devices.shards, on_chunk=on_chunk)
            if latest and latest[0].n_draws != run.n_draws:
                on_chunk(run)  # time ran out, and the run is complete as it stands
            return run
    except Exception as error:
        if not latest or latest[0].n_kept == 0:
            raise
        warn(f"Sampling stopped on {error!r}. The draws so far are kept.", RuntimeWarning)
        return latest[0]


def _deadline(arguments: Any) -> float | None:
    max_time = check_max_time(arguments.max_time)
    return None if max_time is None else time.monotonic() + max_time
