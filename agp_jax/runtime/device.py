"""The device that a public call was asked to run on."""

import contextlib
import contextvars
from collections.abc import Iterator

import jax
from jax import Device

from agp_jax.runtime.forks import refuse_if_forked

_chosen: contextvars.ContextVar[Device | None] = contextvars.ContextVar("device", default=None)


def chosen_device() -> Device | None:
    """The device of the enclosing `on_device`, or None where the choice is JAX's."""
    return _chosen.get()


@contextlib.contextmanager
def on_device(device: Device | None) -> Iterator[None]:
    """JAX's settings for one public call. Scores are summed in float64 at any `dtype`."""
    refuse_if_forked()
    placed = contextlib.nullcontext() if device is None else jax.default_device(device)
    token = _chosen.set(device)
    try:
        with jax.enable_x64(True), placed:
            yield
    finally:
        _chosen.reset(token)
