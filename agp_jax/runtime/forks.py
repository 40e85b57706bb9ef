"""Refuse to run in a process that was forked after JAX started, where JAX would hang."""

import os
import sys

_forked_after_jax = False


def refuse_if_forked() -> None:
    if _forked_after_jax:
        raise RuntimeError(
            "This process was forked from one in which JAX was already running, and JAX would "
            "hang here. Start workers with multiprocessing.get_context('spawn'), which "
            "ProcessPoolExecutor takes as mp_context, or with joblib's default backend."
        )


def _note_fork() -> None:
    global _forked_after_jax
    # JAX has no public way to ask whether it has started that does not start it.
    bridge = sys.modules.get("jax._src.xla_bridge")
    _forked_after_jax = bool(getattr(bridge, "_backends", None))


def _has_one_thread() -> bool:
    try:
        return len(os.listdir("/proc/self/task")) == 1
    except OSError:
        return False


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
    if _has_one_thread():  # the fork may have come before this import
        _note_fork()
