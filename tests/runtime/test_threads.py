import os
import signal
import sys
import threading
from concurrent.futures import CancelledError

import jax
import jax.numpy as jnp
import pytest
import threadpoolctl

from agp_jax.runtime import blas
from agp_jax.runtime.programs import compiled
from agp_jax.runtime.threads import blas_threads, in_threads, meanwhile
from tests.runtime.support import output_of, start_python

posix = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork and signals")


def blas_now():
    return {library.num_threads for library in blas._libraries()}


def test_the_limit_on_blas_never_raises_the_users_cap(monkeypatch):
    monkeypatch.setattr(blas, "core_count", lambda: 8)
    for cap, expected in [(1, 1), (3, 3), (6, 4)]:
        with threadpoolctl.threadpool_limits(cap, "blas"):
            with blas_threads(1000, 2):
                assert blas_now() == {expected}
            assert blas_now() == {cap}


def test_few_rows_get_several_threads_only_with_many_columns(monkeypatch):
    monkeypatch.setattr(blas, "core_count", lambda: 8)
    with threadpoolctl.threadpool_limits(3, "blas"):
        for n_columns, expected in [(1000, 1), (10**6, 3)]:
            with blas_threads(200, 1, n_columns):
                assert blas_now() == {expected}


def test_overlapping_limits_on_blas_do_not_leak(monkeypatch):
    monkeypatch.setattr(blas, "core_count", lambda: 8)
    small, large, seen = blas_threads(10, 4), blas_threads(1000, 4), []
    with threadpoolctl.threadpool_limits(3, "blas"):
        for block in (small, large):
            block.__enter__()
            seen.append(blas_now())
        for block in (small, large):  # the first to start is the first to end
            block.__exit__(None, None, None)
            seen.append(blas_now())
    assert seen == [{1}, {1}, {2}, {3}]


def test_results_come_in_order():
    assert in_threads(lambda item: -item, range(50)) == [-item for item in range(50)]


def test_threads_have_the_callers_settings():
    def look(_):
        return jax.enable_x64.value, jax.default_matmul_precision.value, jax.default_device.value

    device = jax.devices()[0]
    with jax.enable_x64(True), jax.default_matmul_precision("highest"), jax.default_device(device):
        assert in_threads(look, range(2)) == [(True, "highest", device)] * 2


def test_debugging_reaches_the_threads():
    branching = compiled(lambda x: x.at[()].set(5) if x > 0 else x)
    with jax.disable_jit():
        assert in_threads(branching, [-1, 1]) == [-1, 5]
    root = compiled(lambda x: jnp.sqrt(x))
    with jax.debug_nans(True), pytest.raises(FloatingPointError):
        in_threads(root, [1.0, -1.0])
    with jax.debug_nans(True), pytest.raises(FloatingPointError), meanwhile(lambda: root(-1.0)):
        pass


@pytest.mark.parametrize("cause", [pytest.param(KeyboardInterrupt, marks=posix), LookupError])
def test_ctrl_c_or_an_error_returns_at_once_and_stops_the_other_threads(cause):
    program, began, returned = compiled(lambda x: x + 1), threading.Event(), threading.Event()
    stopped = threading.Event()

    def work(item):
        if item == 0:
            began.set()
            assert returned.wait(60)
            with pytest.raises(CancelledError):
                program(1)
            stopped.set()
        elif began.wait(60) and cause is LookupError:
            raise cause
        else:
            os.kill(os.getpid(), signal.SIGINT)

    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(cause):
            in_threads(work, range(2))
    finally:
        signal.signal(signal.SIGINT, usual)
    returned.set()
    assert stopped.wait(60)


@posix
def test_an_exit_that_has_to_wait_for_xla_says_so_and_can_be_cut_short():
    code = """
        import signal, threading
        from agp_jax.runtime.threads import meanwhile

        signal.signal(signal.SIGINT, signal.default_int_handler)
        began = threading.Event()
        with meanwhile(lambda: (began.set(), threading.Event().wait(100))):
            began.wait()
            raise KeyboardInterrupt
    """
    with start_python(code) as process:
        assert any("Press Ctrl-C to quit" in line for line in process.stderr)
        process.send_signal(signal.SIGINT)
        assert (process.wait(60), process.stderr.read()) == (-signal.SIGINT, "")


@pytest.mark.skipif(sys.platform != "linux", reason="forks, and counts threads in /proc")
@pytest.mark.slow
def test_a_worker_forked_after_jax_started_is_told_the_mend():
    code = """
        import os, signal, jax

        def in_child(work):
            if not os.fork():
                signal.alarm(100)
                try:
                    print(work(), flush=True)
                except RuntimeError as error:
                    print("spawn" in str(error), flush=True)
                os._exit(0)
            os.wait()

        def add():
            from agp_jax.runtime.programs import compiled
            return compiled(lambda x: x + 1)(1)

        in_child(add)  # JAX has not started, so this one is sound
        jax.numpy.ones(1)
        in_child(add)  # the package is first imported after the fork
        print(add(), flush=True)
        in_child(add)
        from tests.estimator.support import problem, regressor
        in_child(lambda: regressor().fit(*problem()))
    """
    assert output_of(start_python(code)).split() == ["2", "True", "2", "True", "True"]
