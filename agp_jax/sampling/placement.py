"""Where chains run: in threads, as one batch, or sharded over a mesh that may span hosts."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, Device
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from agp_jax.model.arrays import Values
from agp_jax.model.model import Model
from agp_jax.model.state import State, Tree
from agp_jax.runtime.programs import compiled, describe
from agp_jax.runtime.threads import in_threads
from agp_jax.sampling.chunk import Record, Window, run_chunk
from agp_jax.sampling.memory import SMALLEST_BATCH
from agp_jax.sampling.run import stack, take
from agp_jax.sampling.strategy import FEWEST_TRIES
from agp_jax.steps.base import Step

_CHAINS, _EVERYWHERE = PartitionSpec("chains"), PartitionSpec()


class Threads:
    """Each chain is its own call of one compiled program.

    Under `vmap` the chains would run every branch that any of them takes.
    """

    def __init__(self, step: Step, model: Model) -> None:
        self._program, self._model = _chunk_program(step), model

    def advance(self, window: Window, seed: int, states: State) -> tuple[State, Record]:
        def run(chain: int) -> tuple[State, Record]:
            state = jax.tree.map(np.asarray, take(states, chain))
            arguments = self._model, window, np.uint32(seed), np.uint32(chain), state
            return jax.device_get(self._program(*arguments))

        return stack(in_threads(run, range(len(states.tau))))

    def compile_ahead(self, states: State) -> None:
        """Run no iterations, so that the program is compiled by the time that it is needed."""
        self.advance(Window(*np.zeros(3, int)), 0, states)

    def for_chains(self, function: Callable[[int], Tree], n_chains: int) -> Tree:
        """Stacked results of work that Python drives, one for each chain."""
        return stack(in_threads(lambda chain: jax.device_get(function(chain)), range(n_chains)))

    def agree(self, value: int) -> int:
        """A value that every process must share."""
        return value


class Batched(Threads):
    """All chains in one call, for an accelerator, where a small operation leaves it idle."""

    def __init__(self, step: Step, model: Model) -> None:
        self._program, self._model = _batched_program(step), model

    def advance(self, window: Window, seed: int, states: State) -> tuple[State, Record]:
        chains = np.arange(len(states.tau), dtype=np.uint32)
        return jax.device_get(self._program(self._model, window, np.uint32(seed), chains, states))

    def compile_ahead(self, states: State) -> None:
        """Nothing: the program depends on the number of chains."""


class Sharded(Threads):
    """The chains are split evenly over devices. Every process ends up with all the draws.

    An accelerator runs its chains as one batch, and a CPU in threads.
    """

    def __init__(self, step: Step, model: Model, devices: Sequence[Device]) -> None:
        self._mesh = Mesh(np.array(devices), ("chains",))
        self._is_batched = _is_batched(model)
        self._program = _sharded_program(step, self._mesh, self._is_batched)
        self._model = self._place(model, _EVERYWHERE)
        self._hosts = len({device.process_index for device in devices}) > 1

    def advance(self, window: Window, seed: int, states: State) -> tuple[State, Record]:
        chains = np.arange(len(states.tau), dtype=np.uint32)
        shared = self._place((window, np.uint32(seed)), _EVERYWHERE)
        n_calls = 1 if self._is_batched else len(chains) // self._mesh.size
        parts = np.array_split(chains, n_calls)
        placed = [self._place((part, take(states, part)), _CHAINS) for part in parts]

        def run(call: int) -> tuple[State, Record]:
            return jax.block_until_ready(self._program(self._model, *shared, *placed[call]))

        # Hosts must gather in one order, so that is left until the threads have ended.
        gather = functools.partial(multihost_utils.process_allgather, tiled=True)
        results = map(gather if self._hosts else jax.device_get, in_threads(run, range(n_calls)))
        return jax.tree.map(lambda *leaves: np.concatenate(leaves), *results)

    def compile_ahead(self, states: State) -> None:
        """Nothing: hosts must run their programs in one order, and a thread would upset that."""

    def for_chains(self, function: Callable[[int], Tree], n_chains: int) -> Tree:
        if not self._hosts:
            return super().for_chains(function, n_chains)
        share = n_chains // jax.process_count()
        own = super().for_chains(lambda i: function(jax.process_index() * share + i), share)
        return multihost_utils.process_allgather(own, tiled=True)

    def agree(self, value: int) -> int:
        return int(multihost_utils.broadcast_one_to_all(value)) if self._hosts else value

    def _place(self, tree: Tree, spec: PartitionSpec) -> Tree:
        def place(leaf: Values) -> jax.Array:
            values = np.asarray(leaf)
            sharding = NamedSharding(self._mesh, spec)
            return jax.make_array_from_callback(values.shape, sharding, values.__getitem__)

        return jax.tree.map(place, tree)


def check_devices(devices: Sequence[Device] | None, n_chains: int) -> None:
    if devices is not None and (len(devices) == 0 or n_chains % len(devices)):
        raise ValueError(
            f"n_chains={n_chains} must be a multiple of the number of devices, {len(devices)}."
        )


def place(step: Step, model: Model, devices: Sequence[Device] | None) -> Threads:
    try:
        hash(step)
    except TypeError:
        step = functools.partial(step)  # which keys the caches of programs by its identity
    if devices is not None:
        return Sharded(step, model, devices)
    return Batched(step, model) if _is_batched(model) else Threads(step, model)


def _is_batched(model: Model) -> bool:
    return model.likelihood.batch_size >= (FEWEST_TRIES if is_on_cpu(model) else SMALLEST_BATCH)


def is_on_cpu(model: Model) -> bool:
    return all(device.platform == "cpu" for device in model.y.devices())


@functools.lru_cache(maxsize=16)
def _chunk_program(step: Step) -> Callable[..., tuple[State, Record]]:
    def chain(*arguments: Any) -> tuple[State, Record]:
        return run_chunk(step, *arguments)

    return compiled(chain, key=describe(step))


@functools.lru_cache(maxsize=16)
def _batched_program(step: Step) -> Callable[..., tuple[State, Record]]:
    return compiled(batched_chunk(step), key=describe(step))


def batched_chunk(step: Step, sharded: bool = False) -> Callable[..., tuple[State, Record]]:
    """`run_chunk` for all chains at once, on one copy of the model."""

    def chains(*arguments: Any) -> tuple[State, Record]:
        chain = functools.partial(run_chunk, step, sharded=sharded)
        return jax.vmap(chain, (None, None, None, 0, 0))(*arguments)

    return chains


@functools.lru_cache(maxsize=16)
def _sharded_program(
    step: Step, mesh: Mesh, is_batched: bool
) -> Callable[..., tuple[State, Record]]:
    def one_chain(
        model: Model, window: Window, seed: Array, chains: Array, states: State
    ) -> tuple[State, Record]:
        found = run_chunk(step, model, window, seed, chains[0], take(states, 0), sharded=True)
        return take(found, None)

    shard = batched_chunk(step, sharded=True) if is_batched else one_chain
    specs = (_EVERYWHERE,) * 3 + (_CHAINS,) * 2
    return compiled(
        jax.shard_map(shard, mesh=mesh, in_specs=specs, out_specs=_CHAINS, check_vma=False)
    )
