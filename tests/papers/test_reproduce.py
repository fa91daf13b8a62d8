import ast
import re
import subprocess
import sys
from pathlib import Path

import pytest

import jaxeco as je

ROOT = Path(__file__).parents[2]
SCRIPT = ROOT / "scripts" / "reproduce.py"
PICTURES = ROOT / "docs" / "images" / "papers"
MANUAL = (ROOT / "docs" / "papers.md").read_text(encoding="utf-8")


def claims(markdown):
    """Each row without our own value, whose last digits depend on the machine."""
    rows = (line.strip("| ").split(" | ") for line in markdown.splitlines())
    return [(*r[:3], r[4]) for r in rows if r[-1] in ("agrees", "adds", "**differs**")]


def test_only_the_public_interface_is_used():
    for path in (SCRIPT, *(SCRIPT.parent / "papers").glob("*.py")):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                assert not node.module.startswith("jaxeco"), path.name
            elif isinstance(node, ast.Attribute):
                assert not re.match("_[a-z]", node.attr), path.name
                assert getattr(node.value, "id", "") != "je" or node.attr in dir(je), path.name


def test_the_manual_shows_every_picture_and_they_are_small():
    pictures = list(PICTURES.glob("*.png"))
    assert set(re.findall(r"\(images/papers/(.+?)\)", MANUAL)) == {path.name for path in pictures}
    assert 0 < sum(path.stat().st_size for path in pictures) < 2e6


def test_an_unknown_paper_is_refused(tmp_path):
    run = subprocess.run([sys.executable, SCRIPT, "x"], capture_output=True, cwd=tmp_path)
    assert run.returncode == 2
    assert b"Choose from hsieh" in run.stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.system
def test_a_fresh_run_gives_the_manuals_verdicts_and_pictures(tmp_path):
    subprocess.run([sys.executable, "-W", "error", SCRIPT, "-o", tmp_path], check=True)
    assert claims((tmp_path / "claims.md").read_text(encoding="utf-8")) == claims(MANUAL) != []
    assert {path.name for path in tmp_path.glob("*.png")} == {p.name for p in PICTURES.iterdir()}
