"""The `device` argument: where a call runs, and which devices share the chains."""

import contextlib
import json
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jax import Device
from jax.experimental import multihost_utils

from agp_jax.runtime.device import on_device
from agp_jax.runtime.forks import refuse_if_forked

DeviceLike: TypeAlias = jax.Device | str | Sequence[jax.Device] | None


class Devices(NamedTuple):
    home: Device | None  # holds the model and predicts; None leaves the choice to JAX
    shards: tuple[Device, ...] | None

    @property
    def processes(self) -> set[int]:
        return {device.process_index for device in self.shards or ()}

    @property
    def writes_files(self) -> bool:
        """Processes that share a run all hold its draws, so the first writes for them all."""
        return len(self.processes) <= 1 or jax.process_index() == min(self.processes)

    def gather(self, value: int) -> list[int]:
        """A value from each process of the run, in their order."""
        if len(self.processes) <= 1:
            return [value]
        return np.ravel(multihost_utils.process_allgather(np.int64(value))).tolist()

    def agreed(self, value: Any) -> Any:
        """The first process's value, as JSON holds it: arrays and tuples may become lists."""
        if len(self.processes) <= 1:
            return value
        own = json.dumps(value, default=lambda array: array.tolist()).encode()
        text = np.frombuffer(own.ljust(max(self.gather(len(own)))), np.uint8)
        return json.loads(np.asarray(multihost_utils.process_allgather(text))[0].tobytes())


@contextlib.contextmanager
def running_on(device: DeviceLike) -> Iterator[Devices]:
    """JAX's settings for one public call."""
    refuse_if_forked()
    devices = find_devices(device)
    with on_device(devices.home):
        yield devices


def find_devices(device: Any) -> Devices:
    if device is None or isinstance(device, jax.Device):
        return Devices(device, None)
    if isinstance(device, str):
        try:
            return Devices(jax.local_devices(backend=device)[0], None)
        except RuntimeError as error:
            raise ValueError(
                f"device={device!r} is not available: JAX runs on {jax.default_backend()!r} here."
            ) from error
    shards = tuple(device) if isinstance(device, Sequence | np.ndarray) else ()
    if not shards or not all(isinstance(each, jax.Device) for each in shards):
        raise ValueError(
            "device must be a JAX device, a sequence of them or a platform name such as 'gpu', "
            f"not {device!r}."
        )
    local = [each for each in shards if each.process_index == jax.process_index()]
    if not local or len(set(shards)) < len(shards):
        raise ValueError("device must list distinct devices, at least one of them of this process.")
    return Devices(local[0], shards)


class _Address(NamedTuple):
    platform: str
    id: int


def to_addresses(device: Any) -> Any:
    """The argument in a form that can be pickled, which JAX's devices cannot."""
    if isinstance(device, jax.Device):
        return _Address(device.platform, device.id)
    if isinstance(device, list | tuple | np.ndarray):
        return [to_addresses(each) for each in device]
    return device


def from_addresses(device: Any) -> Any:
    """The inverse of `to_addresses`. It raises ValueError for a device that is not here."""
    if isinstance(device, list):
        return [from_addresses(each) for each in device]
    if not isinstance(device, _Address):
        return device
    find_devices(device.platform)
    for each in jax.devices(device.platform):
        if each.id == device.id:
            return each
    raise ValueError(f"There is no {device.platform} device {device.id} here.")
