"""Reports with no options, and one in a real browser."""

import json
import os
import re
import shutil
import subprocess
from html import unescape
from pathlib import Path

import pytest
from report_pages import MODELS, SECTIONS, Page

import jaxeco as je
from jaxeco._cli.main import main
from jaxeco.models._registry import CATALOGUE

pytestmark = pytest.mark.system

# What some pages must say, by section.
EXPECTED = {
    "hsieh": {"summary": "2 attractors"},
    "braza": {"unresolved": "singular"},
    "greenhalgh:fig4": {"attractors": "No attractor was verified", "unresolved": "max_steps"},
    "mustapha_seasonal": {"equilibria": "Does not apply", "attractors": "cycle of period 20"},
    "food_chain.toml": {"attractors": "chaos"},
    "lotka_volterra.toml": {"unresolved": "neutral", "bifurcations": "Does not apply"},
    "sir.toml": {"equilibria": "continuum"},
}

# The page forbids scripts, so it is measured from a page that frames it.
FRAME = """<!DOCTYPE html><iframe src="page.html" width="{width}" height="800"></iframe><pre></pre>
<script>onload = () => {{
  const page = frames[0].document, all = (query) => [...page.querySelectorAll(query)];
  const box = (element) => element.getBoundingClientRect();
  const hidden = all("pre").filter((e) => !e.checkVisibility()).length;
  all("summary").forEach((e) => e.click());
  document.querySelector("pre").textContent = JSON.stringify({{
    pictures: all("img").map((e) => e.naturalWidth),
    stacked: all("mfrac").map((e) => box(e.children[0]).bottom <= box(e.children[1]).top),
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    hidden: hidden,
    opened: all("pre").filter((e) => e.checkVisibility()).length,
    fetched: frames[0].performance.getEntriesByType("resource").length,
  }});
}}</script>"""


@pytest.fixture(autouse=True)
def in_a_scratch_folder(monkeypatch, tmp_path):
    monkeypatch.setenv("JAXECO_DEBUG", "1")
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", dict.fromkeys([*CATALOGUE, *EXPECTED]))
def test_a_report_needs_no_options(name):
    assert main(["report", str(MODELS / name) if "." in name else name, "-o", "page.html"]) == 0
    page = Page("page.html")
    assert list(page.text) == SECTIONS
    assert "math" in page.tags
    assert page.pictures.keys() == page.code.keys() >= {"run"}
    for section, words in EXPECTED.get(name, {}).items():
        assert words in page.text[section]


@pytest.mark.parametrize(
    ("name", "vary", "figures"),
    [
        ("seasonal", {"h": (0.2, 1.4)}, {"attractors", "diagram-1"}),
        ("rosenzweig", {"K": (1, 4), "m": (0.3, 0.7)}, {"nearest-hopf", "diagram-2", "curves"}),
    ],
)
def test_the_code_of_every_other_kind_of_figure_redraws_it(name, vary, figures):
    page = Page(je.report(MODELS / f"{name}.toml", "page.html", vary=vary))
    for figure in figures:
        exec(page.code[figure], {})
        assert Path(f"{figure}.png").read_bytes() == page.pictures[figure], figure


def test_a_browser_shows_the_page_on_a_desk_and_on_a_phone(tmp_path):
    browser = next(filter(None, map(shutil.which, ("chromium", "google-chrome"))), None)
    if browser is None:
        pytest.skip("needs Chromium on the PATH")
    figures = len(Page(je.report(MODELS / "budworm.toml", "page.html")).pictures)
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync allow-file-access-from-files dump-dom"
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [browser, *(f"--{flag}" for flag in flags.split())]
    for width in (1200, 380):
        frame = tmp_path / "frame.html"
        frame.write_text(FRAME.format(width=width))
        own = [f"--user-data-dir={tmp_path / str(width)}", frame.as_uri()]
        dom = subprocess.run([*command, *own], capture_output=True, text=True, timeout=120).stdout
        seen = json.loads(unescape(re.search(r"<pre>(.*?)</pre>", dom)[1]))
        assert len(seen["pictures"]) == seen["hidden"] == seen["opened"] == figures > 2
        assert min(seen["pictures"]) > 500
        assert seen["stacked"] and all(seen["stacked"])
        assert seen["overflow"] == seen["fetched"] == 0
