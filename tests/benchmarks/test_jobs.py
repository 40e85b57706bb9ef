"""The results file, and running another checkout beside this one."""

import json
import textwrap
import time

import pytest

from benchmarks.__main__ import main
from benchmarks.jobs import Job, read_results, run_jobs
from benchmarks.sandbox import Sandbox


def stamp(label):
    return {"at": time.time_ns()}


def version():
    import agp_jax

    return {"version": agp_jax.__version__}


@pytest.fixture
def checkout(tmp_path):
    (tmp_path / "other" / "agp_jax").mkdir(parents=True)
    (tmp_path / "other" / "agp_jax" / "__init__.py").write_text("__version__ = 'other'")
    return tmp_path / "other"


def test_a_run_resumes_and_again_replaces_only_the_chosen_rows(tmp_path):
    path = tmp_path / "results.jsonl"
    first, second = (Job(stamp, {"label": label}, process="one") for label in "ab")
    assert run_jobs([first, second, first], path) == 0
    before = read_results(path)
    run_jobs([first, second], path)
    assert read_results(path) == before
    run_jobs([first], path, again=True)
    after = [json.loads(line) for line in path.read_text().splitlines()]
    assert len(after) == 2 and after[0]["at"] > before[0]["at"] and after[1] == before[1]


def test_a_job_imports_the_package_from_its_checkout(tmp_path, checkout):
    run_jobs([Job(version, checkout=checkout)], tmp_path / "results.jsonl")
    assert read_results(tmp_path / "results.jsonl")[0]["version"] == "other"


def test_a_sandbox_has_its_own_package_and_caches(tmp_path, checkout, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path / "filled"))
    code = """
        import os, agp_jax
        print(agp_jax.__version__, "JAX_COMPILATION_CACHE_DIR" in os.environ)
        print(os.environ["AGP_JAX_CACHE"])
    """
    output = Sandbox(checkout, tmp_path).python("-c", textwrap.dedent(code))
    assert output.splitlines() == ["other False", str(tmp_path / "cache")]


def test_one_comparison_can_be_chosen_by_name(checkout, capsys):
    main(["--only", "waiting", "--released", str(checkout), "--match", "n=10000", "--list"])
    assert capsys.readouterr().out == "long_fit(n=10000,p=100,released=True)\n"


@pytest.mark.parametrize("flag", ["--data", "--released"])
def test_a_wrong_folder_is_refused(flag, tmp_path, capsys):
    with pytest.raises(SystemExit):
        main([flag, str(tmp_path / "absent")])
    assert "absent is not a" in capsys.readouterr().err
