"""How hard XLA optimises what the tests compile.

Most programs here run for less time than they take to compile. Unoptimised, one compiles in 0.4 of
the time and runs a third as fast. So only the chains, the enumerations and the slow tier's
programs are optimised, and other processes compile as a user's does.
"""

import os
from unittest import mock

import jax

from agp_jax.runtime.compiler import compiler_options


def unoptimised():
    """The variable that turns optimising off, for a process whose programs run briefly."""
    return {"XLA_FLAGS": f"{os.environ.get('XLA_FLAGS', '')} --xla_backend_optimization_level=0"}


def start_xla_unoptimised():
    """XLA reads its flags once, so the variable can be put back for other processes."""
    with mock.patch.dict(os.environ, unoptimised()):
        compiler_options()


def jit(function, *, optimised=False):
    """`jax.jit` with the package's options, under which it compiles in half the time."""
    level = {"xla_backend_optimization_level": 2 if optimised else 0}
    return jax.jit(function, compiler_options=compiler_options(jax.default_backend()) | level)


def package_jit(node):
    """What takes the place of the package's own `jit` during a test."""
    is_brief, is_slow = (node.get_closest_marker(name) for name in ("brief", "slow"))

    def chosen(function, device):
        runs_long = is_slow or getattr(function, "__name__", "").startswith("chain")
        return jit(function, optimised=bool(runs_long and not is_brief))

    return chosen
