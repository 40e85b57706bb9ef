"""Compiles the accelerator's schedule for two cards, with neither of them at hand.

`python -m benchmarks.cards` fails if an iteration would wait for the host. It needs JAX's CUDA
plugin, but no driver and none of NVIDIA's libraries.
"""

import sys
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.experimental import topologies

from agp_jax import datasets
from agp_jax.model import Model, build_model
from agp_jax.model.padding import padded
from agp_jax.sampling.schedules import as_step
from agp_jax.sampling.strategy import decide
from benchmarks.accelerator import chains_program, mock_card, outcome_of, with_all_tuning

# NVIDIA's figures: capability, multiprocessors, GHz, threads and KiB of shared memory in each,
# MiB of cache, GiB of memory and GB a second.
CARDS = {
    "A100": ("8.0", 108, 1.41, 2048, 164, 40, 40, 1555),
    "T4": ("7.5", 40, 1.59, 1024, 64, 4, 16, 320),
}


def _target(name: str) -> str:
    """XLA's GpuTargetConfigProto."""
    capability, cores, clock, threads, shared, cache, memory, bandwidth = CARDS[name]
    major, minor = capability.split(".")
    return f"""
    platform_name: "CUDA"
    device_description_str: "{name}"
    gpu_device_info {{
      cuda_compute_capability {{ major: {major} minor: {minor} }}
      core_count: {cores}
      fpus_per_core: 64
      clock_rate_ghz: {clock}
      threads_per_warp: 32
      threads_per_block_limit: 1024
      threads_per_core_limit: {threads}
      registers_per_core_limit: {2**16}
      registers_per_block_limit: {2**16}
      shared_memory_per_block: {48 * 2**10}
      shared_memory_per_block_optin: {(shared - (major == "8")) * 2**10}
      shared_memory_per_core: {shared * 2**10}
      block_dim_limit_x: {2**31 - 1}
      block_dim_limit_y: {2**16 - 1}
      block_dim_limit_z: {2**16 - 1}
      l2_cache_size: {cache * 2**20}
      device_memory_size: {memory * 2**30}
      memory_bandwidth: {bandwidth * 10**9}
    }}"""


def compiled_for(name: str, model: Model, schedule: Any) -> dict[str, Any]:
    """Counts from the optimised program. Loops and branches are those within an iteration."""
    card = topologies.get_topology_desc(
        platform="cuda", target_config=_target(name), topology="1x1x1"
    )
    where = jax.sharding.SingleDeviceSharding(card.devices[0])
    function, (*arguments, states) = chains_program(model, as_step(schedule, model))
    shapes = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=where),
        (*arguments, with_all_tuning(states, model)),
    )
    # Loops and branches are settled before LLVM, whose optimising is most of the wait.
    program = jax.jit(function).lower(*shapes).compile({"xla_backend_optimization_level": 0})
    text = program.as_text()
    unknown = sum(" while(" in line and "known_trip" not in line for line in text.splitlines())
    return {
        "unknown_loops": unknown - 1,  # the loop over iterations is given its length
        "branches": text.count(" conditional("),
        "working_gb": round(program.memory_analysis().temp_size_in_bytes / 1e9, 2),
    }


def _cases() -> Iterator[tuple[str, str, int, dict[str, Any]]]:
    yield "A100", "numbers", 100, {}
    yield "A100", "numbers", 511, {}
    yield "A100", "numbers", 2000, {}
    yield "A100", "numbers", 8000, {"rank": 128, "batch_size": 1}
    yield "T4", "numbers", 511, {}
    yield "T4", "numbers", 200, {"dtype": "float32"}
    yield "T4", "numbers", 3000, {"rank": None}
    for kind in ("labels", "grades", "counts", "censored"):
        yield from ((name, kind, 200, {}) for name in CARDS)


def main(match: str = "") -> int:
    failures = 0
    for name, kind, n, options in _cases():
        if match not in (label := f"{name} {kind} {n} {options}"):
            continue
        card, data = mock_card(CARDS[name][0], CARDS[name][6]), datasets.friedman(n, 100)
        strategy = decide(n, 100, device=card, **options)
        y, dtype = (data.y - data.y.mean()) / data.y.std(), options.get("dtype", "float64")
        y = np.sign(y) if kind == "labels" else y
        given = {"likelihood": strategy.likelihood, "dtype": dtype, "outcome": outcome_of(kind, y)}
        with jax.enable_x64(True):
            counts = compiled_for(name, padded(build_model(data.X, y, **given)), strategy.schedule)
        print(label, f"tries={strategy.schedule.tries}", counts, flush=True)
        failures += counts["unknown_loops"] != 0 or counts["branches"] != 0
    return int(failures > 0)


if __name__ == "__main__":
    jax.config.update("jax_platforms", "cpu")
    sys.exit(main(*sys.argv[1:]))
