import dataclasses
import errno
import functools
import os
import pickle
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
import pytest

from agp_jax import steps
from agp_jax.model import DenseLikelihood, build_model
from agp_jax.runtime import compiler, disk_cache, environment, source
from agp_jax.runtime.activity import counting
from agp_jax.runtime.programs import compiled, describe
from agp_jax.sampling.schedules import SAMPLERS, as_step
from agp_jax.steps.base import finite_or_impossible
from tests.runtime.support import output_of, start_python

X = np.array([1.0, np.nan], np.float32)


def origin(x=X):
    """Where a process that has not met a small program gets it from, once its answer is checked."""
    with counting() as tally:
        result = compiled(finite_or_impossible)(x)
    np.testing.assert_array_equal(result, np.where(np.isnan(x), -np.inf, x))
    assert tally.compiled + tally.loaded == ["finite_or_impossible"]
    return "loaded" if tally.loaded else "compiled"


def small_model():
    rng = np.random.default_rng(0)
    return build_model(rng.random((8, 3)), rng.normal(size=8), dtype="float32")


def test_a_program_is_compiled_once_for_each_shape_and_type(folder):
    arguments = [X, X[:1], X.astype(np.float16)]
    assert [origin(x) for x in arguments] == ["compiled"] * 3
    assert [origin(x) for x in arguments] == ["loaded"] * 3
    assert folder.stat().st_mode & 0o077 == 0


def test_numpy_and_jax_arrays_share_a_program_and_weak_types_do_not(folder):
    double = compiled(lambda x: x * np.float16(2))
    with counting() as tally:
        strong = [double(x).dtype for x in (np.float32(1), np.ones(()), jnp.ones(()))]
        weak = double(1.0).dtype
    assert (strong, weak, len(tally.compiled)) == ([np.float32] * 3, np.float16, 2)


def test_threads_that_want_one_program_compile_it_once(folder):
    program, together = compiled(finite_or_impossible), threading.Barrier(4)

    def call(_):
        together.wait()
        return float(program(X)[0])

    with counting() as tally, ThreadPoolExecutor(4) as pool:
        assert list(pool.map(call, range(4))) == [1.0] * 4
    assert (len(tally.compiled), tally.loaded) == (1, [])


def test_a_closure_is_kept_only_under_its_key(folder):
    def times(factor, key):
        with counting() as tally:
            assert compiled(lambda x: factor * x, key=key)(1.0) == factor
        return len(tally.loaded)

    assert [times(2, None), times(3, None), folder.exists()] == [0, 0, False]
    assert [times(2, "2"), times(3, "3"), times(2, "2"), times(3, "3")] == [0, 0, 1, 1]


def test_a_program_can_be_traced_and_debugged(folder):
    root = compiled(lambda x: jnp.sqrt(x))
    assert np.isnan(root(-1.0))
    assert jax.grad(root)(4.0) == 0.25
    with jax.debug_nans(True), pytest.raises(FloatingPointError):
        root(-1.0)
    with jax.disable_jit():
        assert compiled(lambda x: 1 if x > 0 else 2)(jnp.ones(())) == 1


LATER_PROCESS = """
    import sys, jax, numpy as np
    from agp_jax.runtime.activity import counting
    from agp_jax.runtime.programs import compiled

    def factor(matrix):
        print("traced")
        return jax.numpy.tanh(jax.numpy.linalg.cholesky(matrix) - 2)

    before = dict(jax.config.values)
    with counting() as tally:
        result = compiled(factor, key="factor")(4 * np.eye(3))
    print(len(tally.compiled), len(tally.loaded), result[0, 0], before == jax.config.values)
"""


@pytest.mark.slow
def test_two_processes_fill_the_cache_at_once_and_a_third_does_not_trace(folder):
    for process in [start_python(LATER_PROCESS) for _ in range(2)]:
        assert output_of(process).endswith("0.0 True")
    assert [path.suffix for path in folder.iterdir()] == [".program"]
    assert output_of(start_python(LATER_PROCESS)) == "0 1 0.0 True"


@pytest.mark.slow
def test_a_program_that_came_from_jaxs_own_cache_does_not_spoil_ours(folder, tmp_path):
    theirs = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    output_of(start_python(LATER_PROCESS, **theirs))
    shutil.rmtree(folder)
    for _ in range(2):
        assert output_of(start_python(LATER_PROCESS, **theirs)).endswith("0.0 True")


@pytest.mark.parametrize(
    "change",
    [
        lambda patch: patch.setattr(source, "_digest", lambda: "another"),
        lambda patch: patch.setattr(jax, "__version__", "0.0.1"),
        lambda patch: patch.setattr(jaxlib, "__version__", "0.0.1"),
        lambda patch: patch.setattr("scipy.__version__", "0.0.1"),
        lambda patch: patch.setattr(environment, "processor", lambda: "another"),
        lambda patch: patch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true"),
    ],
    ids=["code", "jax", "jaxlib", "scipy", "processor", "flags"],
)
def test_a_program_is_not_reused_elsewhere(folder, change):
    origin()
    with pytest.MonkeyPatch.context() as patch:
        change(patch)
        assert origin() == "compiled"
    assert origin() == "loaded"


@pytest.mark.parametrize(
    ("setting", "value", "expected"),
    [
        (jax.enable_x64, True, "compiled"),
        (jax.default_matmul_precision, "bfloat16", "compiled"),
        (jax.threefry_partitionable, False, "compiled"),
        (jax.default_prng_impl, "rbg", "compiled"),
        (jax.log_compiles, True, "loaded"),
        (jax.default_device, "cpu", "loaded"),
    ],
)
def test_the_settings_that_change_a_program_are_in_its_key(folder, setting, value, expected):
    origin()
    with setting(value):
        assert origin() == expected


def test_processors_differ_by_their_features_and_not_by_their_clocks(tmp_path, monkeypatch):
    def processor(text, host="a"):
        (tmp_path / "cpuinfo").write_text(text)
        monkeypatch.setattr(environment, "_CPUINFO", tmp_path / "cpuinfo")
        monkeypatch.setattr("platform.node", lambda: host)
        return environment.processor.__wrapped__()

    plain = processor("cpu MHz\t: 2000\nflags\t\t: sse avx2\n")
    assert plain == processor("cpu MHz\t: 3100\nflags\t\t: sse avx2\n", host="b")
    assert plain != processor("cpu MHz\t: 2000\nflags\t\t: sse avx2 avx512f\n")
    assert processor("", host="a") != processor("", host="b")


def test_the_digest_follows_the_code_that_can_be_traced(tmp_path, monkeypatch):
    def digest_after_writing(name, text):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
        monkeypatch.setattr(source, "_AT_IMPORT", source._stamps())
        return source.source_digest()

    monkeypatch.setattr(source, "_PACKAGE", str(tmp_path))
    monkeypatch.setattr(source, "_digest", source._digest.__wrapped__)
    first = digest_after_writing("model/a.py", "x = 1")
    assert digest_after_writing("cli/a.py", "x = 1") == first
    assert digest_after_writing("model/a.py", "x = 2") not in (first, None)


def test_code_that_changed_under_a_running_process_is_not_cached(folder, monkeypatch):
    origin()
    monkeypatch.setattr(source, "_stamps", lambda: {"upgraded.py": (0, 0)})
    assert [origin(), origin(X[:1]), len(list(folder.iterdir()))] == ["compiled", "compiled", 1]


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: b"",
        lambda content: content[: len(content) // 2],
        lambda content: content[:-900] + bytes([content[-900] ^ 1]) + content[-899:],
    ],
    ids=["empty", "cut", "flipped"],
)
def test_a_damaged_entry_costs_one_compilation(folder, damage):
    origin()
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [origin(), origin()] == ["compiled", "loaded"]


def test_an_entry_under_another_name_or_that_jax_refuses_is_not_used(folder, monkeypatch):
    origin(), origin(X[:1])
    shutil.copy(*folder.iterdir())
    assert sorted([origin(), origin(X[:1])]) == ["compiled", "loaded"]
    monkeypatch.setattr(disk_cache, "read", lambda key: pickle.dumps((b"nonsense", None, None)))
    assert origin() == "compiled"


@pytest.mark.skipif(not hasattr(os, "geteuid"), reason="needs POSIX permissions")
@pytest.mark.parametrize("fault", ["group", "everyone", "owner", "entry"])
def test_nothing_is_loaded_that_others_could_have_written(folder, monkeypatch, caplog, fault):
    origin()
    if fault == "owner":
        monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    elif fault == "entry":
        next(folder.iterdir()).chmod(0o666)
    else:
        folder.chmod(0o770 if fault == "group" else 0o1707)
    assert origin() == "compiled"
    assert caplog.text.count("other users can write") == (fault != "entry")


@pytest.mark.parametrize(
    ("call", "code"),
    [("tempfile.mkstemp", errno.EROFS), ("os.replace", errno.ENOSPC), ("os.utime", errno.EROFS)],
)
def test_a_full_or_read_only_disk_still_serves_what_it_has(folder, monkeypatch, call, code):
    def refuse(*_, **__):
        raise OSError(code, os.strerror(code))

    origin()
    monkeypatch.setattr(call, refuse)
    assert [origin(), origin(X[:1])] == ["loaded", "compiled"]
    assert {path.suffix for path in folder.iterdir()} == {".program"}


def test_a_folder_that_cannot_be_made_costs_a_compilation(folder):
    folder.write_text("a file")
    assert [origin(), origin()] == ["compiled"] * 2


def test_the_cache_is_on_by_default_and_can_be_turned_off(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("platformdirs.user_cache_dir", lambda name, _: str(tmp_path / name))
    monkeypatch.setenv("AGP_JAX_CACHE", "off")
    assert [origin(), origin(), os.listdir()] == ["compiled", "compiled", []]
    monkeypatch.delenv("AGP_JAX_CACHE")
    assert [origin(), origin(), os.listdir()] == ["compiled", "loaded", ["agp-jax"]]


def test_the_size_limit_drops_what_was_used_longest_ago_and_only_ours(folder, monkeypatch):
    monkeypatch.setattr(disk_cache, "SIZE_LIMIT", 3500)
    for age, key in enumerate("cba"):
        disk_cache.write(key, bytes(1000))
        os.utime(disk_cache._entry(key), (0, 100 - age))
    theirs, abandoned = folder / "notes.program", folder / f"{'0' * 64}.x1.partial"
    for path in (theirs, abandoned):
        path.write_bytes(bytes(5000))
        os.utime(path, (0, 0))
    disk_cache.read("a")
    disk_cache.write("d", bytes(1000))
    disk_cache.write("e", bytes(4000))
    assert [key for key in "abcde" if disk_cache.read(key)] == ["a", "c", "d"]
    assert (theirs.exists(), abandoned.exists()) == (True, False)


@dataclasses.dataclass(frozen=True, kw_only=True)
class OwnLikelihood(DenseLikelihood):
    pass


def own_step(key, state, model):
    return state, None


def test_static_fields_are_in_the_key_and_a_users_class_keeps_a_program_off_the_disk(folder):
    def loads(likelihood):
        model = dataclasses.replace(base, likelihood=likelihood)
        with counting() as tally:
            width = compiled(lambda model: model.likelihood.batch_size, key="width")(model)
        assert width == likelihood.batch_size
        return len(tally.loaded)

    base = small_model()
    assert [loads(DenseLikelihood(batch_size=size)) for size in (1, 2, 1, 2)] == [0, 0, 1, 1]
    assert [loads(OwnLikelihood()), loads(OwnLikelihood())] == [0, 0]


def test_our_steps_are_described_by_their_settings():
    model = small_model()
    ours = [as_step(name, model) for name in SAMPLERS]
    ours += [steps.dmtm(budget=2.0), steps.dmtm(budget=3.0), steps.add_remove(informed=False)]
    ours += [steps.add_remove(), steps.sequence(a=steps.rns()), steps.sequence(b=steps.rns())]
    keys = [describe(step) for step in ours]
    assert None not in keys
    assert len(set(keys)) == len(keys)
    assert describe(as_step(SAMPLERS[0], model)) == keys[0]
    assert " at 0x" not in "".join(keys)


def test_users_code_is_never_described():
    class OwnMove(type(steps.scale_walk())):
        pass

    disguised = functools.wraps(finite_or_impossible)(lambda x: x)
    nested = steps.repeat(steps.sequence(steps.update_tau(), own_step), 2)
    for value in (own_step, nested, disguised, OwnMove(), functools.partial(own_step), object()):
        assert describe(value) is None


def test_an_option_that_xla_refuses_costs_only_itself(monkeypatch):
    accepted = compiler.compiler_options()
    monkeypatch.setitem(compiler._OPTIONS, "cpu", {"xla_no_such_option": 1} | accepted)
    assert accepted
    assert compiler.compiler_options.__wrapped__() == accepted
