"""The report in a real browser: on a phone, on a desktop and on paper."""

import html
import json
import os
import re
import shutil
import subprocess

import pytest

from agp_jax.posterior.report import report_html
from tests.posterior.support import FIRST, SECOND, Case

BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "chrome"))), None)
pytestmark = [pytest.mark.slow, pytest.mark.skipif(BROWSER is None, reason="needs Chromium")]

LONG = "systolic_blood_pressure_at_the_second_visit_before_any_medication_mmHg"
# A frame can be as narrow as a phone, which the browser's own window cannot.
HARNESS = """<iframe style="width:{width}px;height:800px;border:0" srcdoc="{page}" onload="
const page = this.contentDocument, edge = page.documentElement.clientWidth + 1;
const cut = [...page.body.querySelectorAll('*')].filter(e =>
    e.getBoundingClientRect().right > edge || (e.clientWidth && e.scrollWidth > e.clientWidth + 1));
const broken = [...page.images].filter(e => !e.naturalWidth);
document.body.textContent = JSON.stringify([...cut, ...broken].map(e => e.tagName));
"></iframe>"""


def browse(folder, text, *flags):
    (path := folder / "page.html").write_text(text, "utf-8")
    offline = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", *offline, *flags]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [BROWSER, *flags, f"--user-data-dir={folder / 'profile'}", path.as_uri()]
    return subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout


def cut_off(folder, page, width):
    shown = browse(folder, HARNESS.format(width=width, page=html.escape(page)), "--dump-dom")
    return json.loads(re.search(r"<body>(.*)</body>", shown, re.DOTALL)[1])


@pytest.fixture(scope="module")
def page(case):
    X = case.X.rename(columns={name: f"{LONG}_{name}" for name in case.X})
    case = Case(X, case.y.rename(LONG), covariates=f"{LONG}_age", weights=case.weights)
    return report_html(case.posterior([[FIRST] * 8, [SECOND] * 8]))


@pytest.mark.parametrize("width", [360, 1280])
def test_nothing_is_cut_off(page, width, tmp_path):
    assert cut_off(tmp_path, page, width) == []


def test_the_same_check_finds_names_that_do_not_wrap(page, tmp_path):
    assert "TABLE" in cut_off(tmp_path, page.replace("overflow-wrap: anywhere", ""), 360)


def test_on_paper_a_figure_does_not_take_a_page(page, tmp_path):
    browse(tmp_path, page, f"--print-to-pdf={tmp_path / 'page.pdf'}")
    n_pages = len(re.findall(rb"/Type\s*/Page\b", (tmp_path / "page.pdf").read_bytes()))
    assert 0 < n_pages < page.count("<figure>")
