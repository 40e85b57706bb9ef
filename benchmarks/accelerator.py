"""What the accelerator's schedule asks of a GPU, found without one.

`python -m benchmarks.accelerator` compiles it for an A100, and fails if an iteration would wait
for the host. It needs JAX's CUDA plugin, but no driver and none of NVIDIA's libraries.
"""

import collections
import re
import sys
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.experimental import topologies
from jax.extend.core import jaxprs_in_params

from agp_jax import datasets
from agp_jax.model import DenseLikelihood, Model, build_model, initial_state
from agp_jax.model.padding import padded
from agp_jax.runtime.compiler import compiler_options
from agp_jax.sampling import default_sampler
from agp_jax.sampling.chunk import Window
from agp_jax.sampling.placement import batched_chunk
from agp_jax.sampling.run import stack

# XLA's GpuTargetConfigProto, with the figures that NVIDIA gives for the 40 GB card.
A100 = f"""
platform_name: "CUDA"
device_description_str: "A100"
gpu_device_info {{
  cuda_compute_capability {{ major: 8 }}
  core_count: 108
  fpus_per_core: 64
  clock_rate_ghz: 1.41
  threads_per_warp: 32
  threads_per_block_limit: 1024
  threads_per_core_limit: 2048
  registers_per_core_limit: {2**16}
  registers_per_block_limit: {2**16}
  shared_memory_per_block: {48 * 2**10}
  shared_memory_per_block_optin: {163 * 2**10}
  shared_memory_per_core: {164 * 2**10}
  block_dim_limit_x: {2**31 - 1}
  block_dim_limit_y: {2**16 - 1}
  block_dim_limit_z: {2**16 - 1}
  l2_cache_size: {40 * 2**20}
  device_memory_size: {40 * 2**30}
  memory_bandwidth: {1555 * 10**9}
}}
"""


def chains_program(model: Model, step: Any, n_chains: int = 4) -> tuple[Any, tuple[Any, ...]]:
    """The function that the driver compiles for an accelerator, and its arguments."""
    states = stack([initial_state(model)] * n_chains)
    window, chains = Window(*np.array([0, 1, 0])), np.arange(n_chains, dtype=np.uint32)
    return batched_chunk(step), (model, window, np.uint32(0), chains, states)


def equations(jaxpr: Any) -> Iterator[Any]:
    """All of a traced program's, at any depth."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def compiled_for_a100(model: Model) -> dict[str, Any]:
    """Counts from the optimised program. Loops and branches are those within an iteration."""
    card = topologies.get_topology_desc(platform="cuda", target_config=A100, topology="1x1x1")
    where = jax.sharding.SingleDeviceSharding(card.devices[0])
    function, arguments = chains_program(model, default_sampler(model))
    shapes = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=where), arguments
    )
    program = jax.jit(function, compiler_options=compiler_options()).lower(*shapes).compile()
    text = program.as_text()
    loops = [line for line in text.splitlines() if " while(" in line]
    unknown = sum("known_trip_count" not in line for line in loops)
    return {
        "fixed_loops": len(loops) - unknown,
        "data_dependent_loops": unknown - 1,  # the loop over iterations is given its length
        "branches": text.count(" conditional("),
        "fusions": text.count(" fusion("),
        "calls": dict(collections.Counter(re.findall(r'custom_call_target="([^"]+)"', text))),
        "working_gb": round(program.memory_analysis().temp_size_in_bytes / 1e9, 2),
    }


def main() -> int:
    data = datasets.friedman(200, 100)
    y, likelihood = (data.y - data.y.mean()) / data.y.std(), DenseLikelihood(batch_size=288)
    with jax.enable_x64(True):
        counts = compiled_for_a100(padded(build_model(data.X, y, likelihood=likelihood)))
    print(*(f"{name}: {value}" for name, value in counts.items()), sep="\n")
    return int(counts["data_dependent_loops"] != 0 or counts["branches"] != 0)


if __name__ == "__main__":
    jax.config.update("jax_platforms", "cpu")
    sys.exit(main())
