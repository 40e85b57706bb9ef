"""Compiled programs."""

import functools
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import jax

Result = TypeVar("Result")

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
    """Options for one compilation. They are not stable API, so an XLA that refuses gets none."""
    try:
        jax.jit(lambda: 0, compiler_options=_CPU_OPTIONS).lower().compile()
    except (jax.errors.JaxRuntimeError, ValueError):
        return {}
    return _CPU_OPTIONS


class compiled(Generic[Result]):
    """`jax.jit` with `compiler_options`, made at first use so that importing starts no backend."""

    def __init__(self, function: Callable[..., Result], **options: Any) -> None:
        self._jitted = functools.cache(
            lambda: jax.jit(function, compiler_options=compiler_options(), **options)
        )
        functools.update_wrapper(self, function)

    def __call__(self, *args: Any, **kwargs: Any) -> Result:
        return self._jitted()(*args, **kwargs)

    def compile_for(self, *args: Any) -> None:
        """Compile for arguments of these shapes and types, and run nothing."""
        self._jitted().lower(*args).compile()
