"""The options that XLA is given, one compilation at a time."""

import functools

import jax

_SKIPPED_PASSES = (
    "cpu-parallel-task-assigner",  # chains already fill the cores
    "tree_reduction_rewriter",  # a sum in one pass is one kernel to compile, not several
    "while-loop-invariant-code-motion",  # these two are a third of the compiling, and gain nothing
    "simplify-while-loops",
    "gather_expander",  # it writes loops that only the last would remove
)
_CPU_OPTIONS = {
    "xla_disable_hlo_passes": ",".join(_SKIPPED_PASSES),
    "xla_cpu_use_fusion_emitters": False,  # the older emitters take half as long for small kernels
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
    "xla_cpu_prefer_vector_width": 512,
}
_GPU_OPTIONS: dict[str, object] = {
    "xla_gpu_enable_triton_gemm": False,  # one float64 product can take Triton minutes to compile
    "xla_gpu_autotune_level": 0,  # kernels that are chosen by a clock would change a seed's draws
}
_OPTIONS = {"cpu": _CPU_OPTIONS, "gpu": _GPU_OPTIONS}


@functools.cache
def compiler_options(platform: str = "cpu") -> dict[str, object]:
    """The options that this XLA accepts. They are not stable API."""
    options = _OPTIONS.get(platform, {})
    if _accepts(options):
        return options
    return {name: value for name, value in options.items() if _accepts({name: value})}


def _accepts(options: dict[str, object]) -> bool:
    try:
        jax.jit(lambda: 0, compiler_options=options).lower().compile()
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return True
