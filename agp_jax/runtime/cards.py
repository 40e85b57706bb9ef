"""What an accelerator can do, from what it says of itself. Nothing is timed, so seeds repeat."""

import os
import re
from pathlib import Path
from typing import Literal, NamedTuple

import jax
from jax import Device

from agp_jax.runtime.environment import default_device

# NVIDIA's P100, V100, A100, H100 and B200. Its other cards have a 32nd of the rate or less.
_FAST_FLOAT64 = ("6.0", "7.0", "8.0", "9.0", "10.0")
_DEVICE_FILES = Path("/dev")


class Card(NamedTuple):
    free_bytes: int  # of the share that JAX may take
    float64: Literal["fast", "slow", "unknown"]


def card_of(device: Device | None) -> Card | None:
    """The card of a device or, for None, of JAX's default one. A CPU has none."""
    device = device or default_device()
    if device.platform == "cpu":
        return None
    memory = device.memory_stats() or {}
    # A card that does not state its memory is taken to have 8 GB.
    free = memory.get("bytes_limit", 8 * 10**9) - memory.get("bytes_in_use", 0)
    capability = str(getattr(device, "compute_capability", ""))
    if not re.fullmatch(r"\d+\.\d+", capability):
        return Card(int(free), "unknown")
    return Card(int(free), "fast" if capability in _FAST_FLOAT64 else "slow")


def has_unused_card() -> bool:
    """Whether JAX fell back to the CPU beside an NVIDIA card that nobody told it to leave alone."""
    is_chosen = jax.default_device.value is not None or _chosen_platforms()
    is_hidden = os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")
    if is_chosen or is_hidden or jax.default_backend() != "cpu":
        return False
    return any(_DEVICE_FILES.glob("nvidia[0-9]*"))


def _chosen_platforms() -> str | None:
    return jax.config.values["jax_platforms"]
