"""The README, the manual and the notebooks run as written, and say what is so.

Run as a script, this file executes the notebooks and keeps their outputs.
"""

import importlib
import os
import re
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

import nbclient
import nbformat
import pytest

from benchmarks import report
from benchmarks.jobs import read_results
from tests.compiling import unoptimised

ROOT = Path(__file__).parent.parent
PAGES = sorted((ROOT / "docs").glob("*.md"))
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def python_of(page):
    """A page's Python and its `agp-jax` commands, in their order, as one script."""
    parts = []
    for language, code in re.findall(r"```(python|sh)\n(.*?)```", page.read_text("utf-8"), re.S):
        if language == "python":
            parts.append(code)
            continue
        for arguments in re.findall(r"^agp-jax (.*)", code, re.M):
            command = [sys.executable, "-m", "agp_jax", *shlex.split(arguments, comments=True)]
            parts.append(f"import subprocess; subprocess.run({command!r}, check=True)")
    return "\n".join(parts)


def executed(path):
    """The notebook with new outputs, less progress bars and warnings, which name local files."""
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        nbclient.execute(notebook, cwd=folder, timeout=900, record_timing=False)
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = [each for each in cell.outputs if each.get("name") != "stderr"]
    return notebook


def cells_with_output(notebook):
    return [bool(cell.get("outputs")) for cell in notebook.cells]


def run_examples(page, folder):
    (folder / "example.py").write_text(python_of(page), "utf-8")
    environment = os.environ | {"MPLBACKEND": "agg", "PYTHONIOENCODING": "utf-8"}
    done = subprocess.run(
        [sys.executable, "example.py"],
        cwd=folder,
        env=environment,
        capture_output=True,
        encoding="utf-8",
    )
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.slow
def test_the_readme_example_finds_friedmans_terms_without_a_warning(tmp_path):
    done = run_examples(ROOT / "README.md", tmp_path)
    assert all(re.search(rf"\bx{j}\b", done.stdout) for j in range(7))
    assert "ConvergenceWarning" not in done.stderr
    assert (tmp_path / "overview.png").stat().st_size > 10_000


@pytest.fixture
def _brief_if_own_steps(request, monkeypatch):
    """The examples of a user's own steps share no program, and run each one briefly."""
    if "step" in request.node.callspec.id:
        monkeypatch.setenv(*unoptimised().popitem())


@pytest.mark.slow
@pytest.mark.usefixtures("_brief_if_own_steps")
@pytest.mark.parametrize("page", [page for page in PAGES if python_of(page)], ids=lambda p: p.stem)
def test_the_manuals_examples_run(page, tmp_path):
    done = run_examples(page, tmp_path)
    if page.stem == "tutorial":
        assert re.search(r"log_tg +(1\.0|0\.9)", done.stdout)
        assert "No problem was found" in done.stdout
        assert "log_tg" in (tmp_path / "results" / "report.html").read_text("utf-8")


@pytest.mark.slow
@pytest.mark.usefixtures("_brief_if_own_steps")
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda p: p.stem)
def test_notebook_runs(path):
    assert cells_with_output(executed(path)) == cells_with_output(nbformat.read(path, as_version=4))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda p: p.stem)
def test_a_notebook_is_kept_small_with_its_pictures_and_no_local_path(path):
    text = path.read_text("utf-8")
    cells = nbformat.reads(text, as_version=4).cells
    assert all(cell.execution_count for cell in cells if cell.cell_type == "code")
    assert '"image/png"' in text and len(text) < 400_000
    assert not re.search(r"site-packages|ipykernel_\d|[ \"']/(tmp|home|Users)/", text)


@pytest.mark.parametrize("module", ["", ".datasets", ".model", ".sampling", ".steps"])
def test_the_api_page_lists_every_public_name(module):
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    names = importlib.import_module(f"agp_jax{module}").__all__
    assert [name for name in names if f"`{name}`" not in page] == []


@pytest.mark.parametrize("module", ["", ".model", ".sampling", ".steps"])
def test_the_reference_has_every_public_name(module):
    pages = "".join(page.read_text("utf-8") for page in PAGES if page.stem.startswith("reference"))
    names = importlib.import_module(f"agp_jax{module}").__all__
    if module == ".steps":  # listed whole, but for the names that a module shares
        names = [name for name in names if (ROOT / "agp_jax" / "steps" / f"{name}.py").exists()]
    assert [name for name in names if not re.search(rf"(:::|members:).*\b{name}\b", pages)] == []


def test_the_tables_are_those_of_the_recorded_results():
    tables = report.tables(read_results(ROOT / "benchmarks" / "results.jsonl"))
    texts = [page.read_text("utf-8") for page in PAGES]
    assert [report.filled(text, tables) for text in texts] == texts
    assert "failures" not in tables


def test_every_recorded_table_has_one_place_and_no_other_has_any():
    manual = "".join(page.read_text("utf-8") for page in PAGES)
    tables = report.tables(read_results(ROOT / "benchmarks" / "results.jsonl"))
    assert sorted(re.findall(r"<!-- table: ([\w-]+) -->", manual)) == sorted(tables)


def test_links_lead_somewhere():
    for page in (ROOT / "README.md", *PAGES):
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


if __name__ == "__main__":
    for each in map(Path, sys.argv[1:] or NOTEBOOKS):
        nbformat.write(executed(each), each)
