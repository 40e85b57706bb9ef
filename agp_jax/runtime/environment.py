"""Everything besides a function and its arguments that decides what is compiled."""

import functools
import operator
import os
import platform
import re
import sys
from collections.abc import Hashable
from pathlib import Path

import jax
import jaxlib
import numpy as np
import scipy
from jax import Device

from agp_jax.runtime.source import source_digest

# Every setting counts unless it is known not to, so that one added by a later JAX is safe.
_HARMLESS = re.compile(
    "_cache|cache_misses|_log_|logging|dump|traceback|pprint|timeout|_guard|pallas|mosaic"
)
_SETTINGS = sorted(name for name in jax.config.values if not _HARMLESS.search(name))
_read_settings = operator.itemgetter(*_SETTINGS)
_CPUINFO = Path("/proc/cpuinfo")
_PROCESSOR_FIELDS = re.compile(
    r"^(?:vendor_id|cpu family|model|model name|flags|Features|CPU implementer|CPU part|cpu|isa)"
    r"\s*:.*$",
    re.MULTILINE,
)


def jax_settings() -> tuple[Hashable, ...]:
    """This thread's values of the settings that may change tracing, lowering or compiling."""
    return _read_settings(jax.config.values)


def default_device() -> Device:
    """The device that JAX uses in this thread for arrays that are not committed to another."""
    device = jax.default_device.value
    if device is None or isinstance(device, str):
        return jax.local_devices(backend=device)[0]
    return device


def describe_environment(device: Device) -> str | None:
    """Text that is equal wherever a program for this device may be reused, or None if unknown."""
    source = source_digest()
    if source is None:
        return None
    settings = dict(zip(_SETTINGS, jax_settings(), strict=True))
    del settings["jax_default_device"]
    # The code or constants of these libraries end up in programs.
    versions = [library.__version__ for library in (jax, jaxlib, np, scipy)]
    hardware = (
        processor(),
        device.id,
        device.device_kind,
        device.client.platform,
        device.client.platform_version,
        getattr(device, "compute_capability", None),
    )
    flags = [os.environ.get(name, "").split() for name in ("XLA_FLAGS", "LIBTPU_INIT_ARGS")]
    return repr((source, sys.version_info[:2], versions, hardware, flags, settings))


@functools.cache
def processor() -> str:
    """The processor's model and features or, where the system does not list them, the host."""
    try:
        lines = sorted(set(_PROCESSOR_FIELDS.findall(_CPUINFO.read_text(errors="replace"))))
    except OSError:
        lines = []
    if not any(line.startswith(("flags", "Features")) for line in lines):
        lines += [platform.node(), platform.processor()]
    return repr((sys.platform, platform.machine(), lines))
