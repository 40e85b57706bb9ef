"""An estimator's arguments, checked and with every default resolved."""

import dataclasses
import inspect
from typing import Any, Literal

import numpy as np

from agp_jax import steps
from agp_jax.fitting.devices import Devices
from agp_jax.model.outcomes import Outcome
from agp_jax.model.prior import as_prior
from agp_jax.sampling.driver import check_settings
from agp_jax.sampling.placement import check_devices
from agp_jax.sampling.planning import choose_likelihood, default_lengths
from agp_jax.sampling.schedules import check_sampler
from agp_jax.storage.records import Settings, Snapshot

CUSTOM = "custom"
"""What a fit records in place of a step, which is code and cannot be saved."""


def resolve_settings(estimator: Any, n_rows: int, devices: Devices) -> Settings:
    prior = as_prior(estimator.prior)
    if estimator.max_components is not None:
        prior = dataclasses.replace(prior, max_components=estimator.max_components)
    check_step(estimator.sampler)
    sampler = estimator.sampler if isinstance(estimator.sampler, str) else CUSTOM
    dtype = _dtype_name(estimator.dtype)
    n_warmup, n_draws = default_lengths(estimator.sampler, n_rows)
    counts = {
        "n_chains": estimator.n_chains,
        "n_warmup": n_warmup if estimator.n_warmup is None else estimator.n_warmup,
        "n_draws": n_draws if estimator.n_draws is None else estimator.n_draws,
        "thin": estimator.thin,
        "seed": devices.gather(_seed(estimator.random_state))[0],
    }
    check_settings(**counts)
    check_devices(devices.shards, estimator.n_chains)
    return Settings(
        prior,
        choose_likelihood(
            n_rows, estimator.rank, estimator.batch_size, devices.home, dtype, estimator.n_chains
        ),
        dtype,
        sampler,
        _init(estimator.init, sampler),
        **{name: int(count) for name, count in counts.items()},
    )


def for_this_machine(snapshot: Snapshot, batch_size: int | None, devices: Devices) -> Snapshot:
    """A fit from anywhere, with a batch size that suits this device."""
    settings, n_rows = snapshot.settings, len(snapshot.training.y)
    likelihood = choose_likelihood(
        n_rows, settings.rank, batch_size, devices.home, settings.dtype, settings.n_chains
    )
    return snapshot._replace(settings=dataclasses.replace(settings, likelihood=likelihood))


def check_step(sampler: Any) -> None:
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


def step_for(settings: Settings, sampler: Any, outcome: Outcome) -> str | steps.Step:
    """What the driver is to run: the recorded name, or else the estimator's own step."""
    if settings.sampler != CUSTOM:
        return settings.sampler
    check_step(sampler)
    # The named samplers draw the latent response themselves.
    if outcome.has_latent and callable(sampler):
        return steps.sequence(steps.latent_response(), sampler)
    return sampler


def _init(init: Any, sampler: str) -> Literal["search", "empty"]:
    if not isinstance(init, str) or init not in ("auto", "search", "empty"):
        raise ValueError(f"init must be 'auto', 'search' or 'empty', not {init!r}.")
    cold = init == "empty" or (init == "auto" and sampler in ("paper", "dmtm"))
    return "empty" if cold else "search"


def _dtype_name(dtype: Any) -> str:
    try:
        name = np.dtype(dtype).name
    except TypeError:
        name = ""
    if name not in ("float64", "float32"):
        raise ValueError(f"dtype must be 'float64' or 'float32', not {dtype!r}.")
    return name


def _seed(random_state: Any) -> int:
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
