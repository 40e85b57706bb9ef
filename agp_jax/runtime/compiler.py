"""The options that XLA is given, one compilation at a time."""

import functools
from typing import Any

import jax

# Chains already fill the cores, and handing part of a small operation to another thread costs
# more than it saves. Reducing in one pass makes a quarter fewer kernels to compile. Wide vectors
# speed up the exponentials wherever the processor has them.
_CPU_OPTIONS = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,tree_reduction_rewriter",
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
    "xla_cpu_prefer_vector_width": 512,
}


@functools.cache
def compiler_options() -> dict[str, Any]:
    """Those of our options that this XLA takes. They are not stable API."""
    if _accepts(_CPU_OPTIONS):
        return _CPU_OPTIONS
    return {name: value for name, value in _CPU_OPTIONS.items() if _accepts({name: value})}


def _accepts(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda: 0, compiler_options=options).lower().compile()
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return True
