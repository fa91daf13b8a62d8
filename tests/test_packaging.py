"""jaxeco works when installed outside the checkout."""

import os
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.mark.system
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_maps_case8(source, tmp_path):
    def run(*command, **options):
        return subprocess.run(
            command, check=True, stdout=subprocess.PIPE, text=True, cwd=tmp_path, **options
        ).stdout

    pip = sys.executable, "-m", "pip", "--quiet"
    requirement = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        run(*pip, "wheel", "--no-deps", ROOT)
        (requirement,) = tmp_path.glob("*.whl")
    target = tmp_path / "installed"
    run(*pip, "install", "--no-deps", "--target", target, requirement)
    # Without `site`, the dependencies are found but the checkout's editable install is not.
    path = os.pathsep.join([str(target), sysconfig.get_path("purelib")])
    printed = run(
        sys.executable,
        "-S",
        target / "bin/jaxeco",
        "basins",
        "hsieh:case8",
        env=os.environ | {"PYTHONPATH": path},
    )
    assert "194.630872" in printed
