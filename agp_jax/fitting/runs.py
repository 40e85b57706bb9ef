"""Starting, resuming and extending a run."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import numpy as np

from agp_jax import sampling
from agp_jax.fitting import choices
from agp_jax.fitting.checkpoint import Checkpoint
from agp_jax.fitting.devices import Devices
from agp_jax.fitting.dispersion import with_dispersion
from agp_jax.fitting.fingerprint import fingerprint
from agp_jax.fitting.matching import mismatch
from agp_jax.fitting.results import Fitted, conditioned, posterior_of
from agp_jax.fitting.settings import UserArguments, for_this_machine, step_for
from agp_jax.fitting.stopping import Stopping, Timer
from agp_jax.fitting.training import check_room
from agp_jax.model import Model
from agp_jax.model.terms import Scales
from agp_jax.posterior import Posterior
from agp_jax.posterior.draws.known_noise import KnownNoise
from agp_jax.runtime.cards import has_unused_card
from agp_jax.runtime.threads import blas_threads
from agp_jax.sampling.strategy import exceeds_cpu_limit
from agp_jax.storage.records import Settings, Snapshot, Training
from agp_jax.tables.kinds import Keywords
from agp_jax.tables.messages import warn

_UNUSED_CARD = (
    "This machine has an NVIDIA GPU, but JAX runs on the CPU. Install the CUDA plugin of this JAX "
    '(`pip install "jax[cuda12]"`) and restart Python, or choose the CPU (`device="cpu"`).'
)


def fit(
    settings: Settings, options: Sequence[Training], arguments: UserArguments, devices: Devices
) -> list[Fitted]:
    """A finished run, or one for each class, carried on from the checkpoint if there is one.

    `options` are the data under each transform that is allowed, or of each class.
    """
    if has_unused_card():
        warn(_UNUSED_CARD, RuntimeWarning)
    n_fits, (n_predictors, n_rows) = options[0].response.n_fits, options[0].design.x.shape
    checkpoint, fits = Checkpoint(arguments.checkpoint, options[0], devices), list[Fitted]()
    for place in range(n_fits):
        own, timer = options if n_fits == 1 else [options[place]], Timer(arguments.max_time, n_fits)
        with timer.running(), blas_threads(n_rows, 1, n_predictors):
            fits.append(_fit(settings, own, arguments, devices, timer, checkpoint, place))
        if place < n_fits - 1 and not fits[-1].snapshot.run.complete:
            raise KeyboardInterrupt  # nothing can be predicted without the other classes
    return fits


def _fit(
    settings: Settings,
    options: Sequence[Training],
    arguments: UserArguments,
    devices: Devices,
    timer: Timer,
    checkpoint: Checkpoint,
    place: int,
) -> Fitted:
    digests, strategy = fingerprint(arguments.sampler), settings.strategy
    free = {name for name in ("n_warmup", "n_draws") if getattr(arguments, name) is None}
    free |= set() if isinstance(arguments.random_state, int | np.integer) else {"seed"}
    # What these come to depends on the device, which may not be the one that began the run.
    follows = (
        arguments.rank == "auto" and strategy.schedule and exceeds_cpu_limit(len(options[0].y))
    )
    free |= ({"rank"} if follows else set()) | (
        {"n_chains"} if arguments.n_chains == "auto" else set()
    )
    saved = checkpoint.earlier(place, lambda fit: mismatch(fit, settings, options, digests, free))
    if saved is None:
        training, model = _specified(settings, options, devices)
        draw = functools.partial(
            sampling.sample,
            n_chains=settings.n_chains,
            n_warmup=strategy.n_warmup,
            n_draws=strategy.n_draws,
            thin=settings.thin,
            seed=settings.seed,
            init=strategy.search or "empty",
        )
    else:
        run = dataclasses.replace(saved.run, n_draws=max(saved.run.n_draws, strategy.n_draws))
        settings = for_this_machine(saved, arguments.batch_size, devices).settings
        training, digests = saved.training.told_as(options[0]), saved.fingerprint
        model, draw = training.model(settings), functools.partial(sampling.resume, run)
    snapshot_of = functools.partial(
        Snapshot, settings, training, fingerprint=digests, last_stage=saved and saved.last_stage
    )

    def answers(run: sampling.Run) -> Posterior:
        return posterior_of(snapshot_of(run), model)

    # A second warm-up offers exchanges and restarts, and a latent response would reject both.
    may_warm_up = arguments.n_warmup is None and not model.outcome.has_latent
    plan = Stopping(answers, strategy.most_draws, timer, may_warm_up)
    step = step_for(settings, arguments.sampler, model)
    draw = functools.partial(draw, model, step, progress=arguments.progress, plan=plan)
    is_last = place == training.response.n_fits - 1
    with checkpoint.writing(place) as keep:
        run = _drawn(draw, lambda run: keep(snapshot_of(run)), devices, keeps_partial=is_last)
    if training.sampled is None:
        return Fitted(snapshot_of(run), plan.posterior(run))
    return _conditioned(snapshot_of(run), model, checkpoint, place)


def extend(
    fits: Sequence[Fitted], n_draws: int, arguments: UserArguments, devices: Devices
) -> list[Fitted]:
    """Each run finished, with `n_draws` more in each chain."""
    checkpoint, longer = (
        Checkpoint(arguments.checkpoint, fits[0].snapshot.training, devices),
        [*fits],
    )
    for place, ((settings, training, run, digests, *_), posterior) in enumerate(fits):
        # Never write over another fit.
        given: Keywords = {"settings": settings, "options": [training], "fingerprint": digests}
        checkpoint.earlier(place, functools.partial(mismatch, **given, free=set()))
        prior, shape = training.specification.prior, (len(training.y), 0)
        has_latent = posterior.model.outcome.has_latent
        check_room(settings, prior, shape, devices, has_latent, n_draws=run.n_draws + n_draws)
    checkpoint.snapshots = [each.snapshot for each in fits]
    for place, each in enumerate(fits):
        longer[place] = _extended(each, n_draws, arguments, devices, checkpoint, place)
        if not longer[place].snapshot.run.complete:
            break
    return longer


def _extended(
    fit: Fitted,
    n_more: int,
    arguments: UserArguments,
    devices: Devices,
    checkpoint: Checkpoint,
    place: int,
) -> Fitted:
    snapshot, model = fit.snapshot, fit.posterior.model
    step = step_for(snapshot.settings, arguments.sampler, model)
    draw = functools.partial(
        sampling.resume, snapshot.run, model, step, n_more=n_more, progress=arguments.progress
    )
    with checkpoint.writing(place) as keep:
        run = _drawn(draw, lambda run: keep(snapshot._replace(run=run)), devices)
    return _conditioned(snapshot._replace(run=run), model, checkpoint, place)


def _conditioned(snapshot: Snapshot, model: Model, checkpoint: Checkpoint, place: int) -> Fitted:
    """The fit with its last stage, if it needs one. The checkpoint then holds that too."""
    whole = conditioned(snapshot, model)
    if whole is not snapshot:
        with checkpoint.writing(place) as keep:
            keep(whole)
    return Fitted(whole, posterior_of(whole, model))


def _specified(
    settings: Settings, options: Sequence[Training], devices: Devices
) -> tuple[Training, Model]:
    """Choose the transform, the noise and the dense term's scales from the data."""
    training = options[0]
    if not (n_rows := training.specification.pilot_rows):
        return training, training.model(settings)
    rows = training.spread(n_rows)
    model = training.take(rows).model(settings)
    choice = choices.choose([option.take(rows) for option in options], model)
    # Processes on unlike hardware could choose differently, so the first decides.
    place, is_uneven, noise, scales, dispersion = devices.agreed(choice)
    training, known = options[place], KnownNoise(*noise)
    if dispersion is not None:
        training = with_dispersion(training, dispersion)
    weights = training.observation_weights / known.of_levels(training.encoder, training.design)
    training = dataclasses.replace(training, observation_weights=weights).specified(
        known_noise=known, scales=scales and Scales._make(map(np.asarray, scales))
    )
    if is_uneven and training.specification.prior.wild_rate:
        training = training.specified(uneven_noise=True)
    is_same = not (place or is_uneven or scales) and known.column is None and dispersion is None
    has_its_rows = n_rows == (settings.strategy.sampled_rows or len(training.y))
    return training, model if is_same and has_its_rows else training.model(settings)


def _drawn(
    draw: Callable[..., sampling.Run],
    keep: Callable[[sampling.Run], None],
    devices: Devices,
    keeps_partial: bool = True,
) -> sampling.Run:
    """Run the driver. Once there are draws that could give answers, no error loses them."""
    latest: list[sampling.Run] = []

    def on_chunk(run: sampling.Run) -> None:
        if run.n_kept or not latest:  # a second warm-up has no draws of its own
            latest[:] = [run]
        keep(run)

    try:
        run = draw(devices=devices.shards, on_chunk=on_chunk)
        if latest and latest[0].n_draws != run.n_draws:
            on_chunk(run)  # time ran out, and the run is complete as it stands
        return run
    except Exception as error:
        if not (keeps_partial and latest and latest[0].n_kept):
            raise
        warn(
            f"Sampling stopped on {error!r}. The draws so far are kept, so the answers are less "
            "precise than planned. Remove the cause, then finish the run (`est.sample_more(0)`).",
            RuntimeWarning,
        )
        return latest[0]
