"""What a caller asks of a fit, and the same checked and with every default resolved."""

import dataclasses
import inspect

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from agp_jax import steps
from agp_jax.fitting.devices import Devices
from agp_jax.model import Model, Prior
from agp_jax.model.prior import as_prior
from agp_jax.sampling.memory import choose_batch_size
from agp_jax.sampling.placement import check_devices
from agp_jax.sampling.schedules import check_sampler, completed
from agp_jax.sampling.strategy import Schedule, Strategy, chain_count, decide
from agp_jax.steps.base import Step, check_count
from agp_jax.storage.archive import FilePath
from agp_jax.storage.records import Settings, Snapshot
from agp_jax.tables.kinds import ByColumn, Keywords, Names

CUSTOM = "custom"
"""What a fit records in place of a step, which is code and cannot be saved."""


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class UserArguments:
    """The arguments as the user gave them. docs/api.md has their meanings."""

    prior: str | Prior
    sampler: str | steps.Step
    max_components: int | None
    n_chains: int | str
    n_warmup: int | None
    n_draws: int | None
    thin: int
    init: str
    covariates: Names
    categorical: Names
    random_intercepts: Names
    predictor_weights: ByColumn | ArrayLike | None
    rank: int | str | None
    dtype: DTypeLike
    batch_size: int | None
    checkpoint: FilePath | None
    random_state: int | np.random.RandomState | None
    progress: bool
    max_time: float | None
    repeated_rows: str
    reference: ByColumn | None
    always: Names


def prior_for(arguments: UserArguments) -> Prior:
    prior, count = as_prior(arguments.prior), arguments.max_components
    return prior if count is None else dataclasses.replace(prior, max_components=count)


def resolve_settings(
    arguments: UserArguments, shape: tuple[int, int], devices: Devices
) -> Settings:
    """The settings for a table of shape (n, p) with a plain numeric response."""
    check_step(arguments.sampler)
    dtype, seed = _dtype_name(arguments.dtype), devices.gather(_seed(arguments.random_state))[0]
    n_chains, thin = _chain_count(arguments, shape[0], devices), check_count("thin", arguments.thin)
    check_devices(devices.shards, n_chains)
    strategy = strategy_for(arguments, shape, devices)
    sampler = _sampler_name(arguments)
    return Settings(dtype, sampler, n_chains, thin, seed, strategy, arguments.repeated_rows)


def strategy_for(
    arguments: UserArguments, shape: tuple[int, int], devices: Devices, has_latent: bool = False
) -> Strategy:
    names = "init", "rank", "batch_size", "dtype", "n_warmup", "n_draws"
    stated: Keywords = {name: getattr(arguments, name) for name in names}
    stated |= {"has_latent": has_latent, "n_chains": _chain_count(arguments, shape[0], devices)}
    return decide(*shape, device=devices.home, sampler=_sampler_name(arguments), **stated)


def for_this_machine(snapshot: Snapshot, batch_size: int | None, devices: Devices) -> Snapshot:
    """A fit from anywhere, with a batch size that suits this device."""
    settings = snapshot.settings
    n_rows = settings.strategy.sampled_rows or len(snapshot.training.y)
    given = settings.strategy.rank, settings.dtype, devices.home, settings.n_chains, batch_size
    strategy = dataclasses.replace(settings.strategy, batch_size=choose_batch_size(n_rows, *given))
    return snapshot._replace(settings=dataclasses.replace(settings, strategy=strategy))


def check_step(sampler: str | Step) -> None:
    if isinstance(sampler, str) and sampler == CUSTOM:
        raise ValueError(
            "This model was fitted with a custom step, and a saved file holds no code. "
            "To sample again, first call set_params(sampler=step) with that step."
        )
    check_sampler(sampler)
    if callable(sampler):
        try:
            inspect.signature(sampler).bind("key", "state", "model")
        except TypeError as error:
            raise ValueError(
                f"sampler must be a function of (key, state, model), and {sampler!r} is not. "
                "If it is a factory of steps, call it."
            ) from error


def step_for(settings: Settings, sampler: str | Step, model: Model) -> str | steps.Step | Schedule:
    """What the driver is to run: what is recorded, or the user's step and what it leaves out."""
    schedule, is_batched = settings.strategy.schedule, model.likelihood.batch_size > 1
    if schedule and schedule.tries and is_batched:
        return schedule  # whatever memory is free now
    if settings.sampler != CUSTOM:
        return settings.sampler
    check_step(sampler)
    return sampler if isinstance(sampler, str) else completed(sampler, model)


def _chain_count(arguments: UserArguments, n_rows: int, devices: Devices) -> int:
    if isinstance(arguments.n_chains, str) and arguments.n_chains == "auto":
        return devices.gather(chain_count(n_rows, devices.home, len(devices.shards or [0])))[0]
    return check_count("n_chains", arguments.n_chains)


def _sampler_name(arguments: UserArguments) -> str:
    return arguments.sampler if isinstance(arguments.sampler, str) else CUSTOM


def _dtype_name(dtype: DTypeLike) -> str:
    try:
        name = np.dtype(dtype).name
    except TypeError:
        name = ""
    if name not in ("float64", "float32"):
        raise ValueError(f"dtype must be 'float64' or 'float32', not {dtype!r}.")
    return name


def _seed(random_state: object) -> int:
    if random_state is None:
        return int(np.random.default_rng().integers(2**32))
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**32, dtype=np.int64))
    if not isinstance(random_state, int | np.integer) or not 0 <= random_state < 2**32:
        raise ValueError(
            "random_state must be a whole number from 0 to 2**32 - 1, None or a "
            f"numpy.random.RandomState, not {random_state!r}."
        )
    return int(random_state)
