"""Markdown tables from the results, and their places in the docs."""

import importlib
import re
from pathlib import Path

from benchmarks.report.cells import Records, Tables, table, used
from benchmarks.suites import SUITES


def _setting(records: Records) -> str:
    names = dict.fromkeys(name for r in records for name in r["setting"] if name != "commit")
    return ", ".join(f"{name} {used(records, name)}" for name in names)


def makers() -> Tables:
    """What makes each table from the records of jobs that did not fail."""
    found: Tables = {"setting": _setting}
    for suite in SUITES.values():
        found |= importlib.import_module(f"benchmarks.{suite.tables}").TABLES
    return found


def tables(records: Records) -> dict[str, str]:
    """The tables that have something in them, by name."""
    sound = [r for r in records if "error" not in r]
    made = {name: make(sound) for name, make in makers().items()}
    failed = ([r["job"], r["error"]] for r in records if "error" in r)
    made["failures"] = table(["Job", "Error"], failed)
    return {name: text for name, text in made.items() if text}


def filled(text: str, made: dict[str, str]) -> str:
    """A page with each `<!-- table: NAME -->` … `<!-- end -->` holding that table."""
    return re.sub(
        r"(<!-- table: ([\w-]+) -->\n).*?(<!-- end -->)",
        lambda found: f"{found[1]}{made.get(found[2], 'Not run.')}\n{found[3]}",
        text,
        flags=re.DOTALL,
    )


def write_into(folder: Path, made: dict[str, str]) -> None:
    for page in folder.glob("*.md"):
        page.write_text(filled(page.read_text(encoding="utf-8"), made), encoding="utf-8")
