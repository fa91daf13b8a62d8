"""jaxeco works when installed outside the checkout, and leans on no other library's insides."""

import ast
import os
import re
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SOURCE = ROOT / "src/jaxeco"
JAX_INTERNALS = re.compile(
    r"^jax\.(core|_src|extend|interpreters|make_jaxpr)\b|^jaxlib\."
    r"|\.(jaxpr|eqns|invars|outvars|constvars|aval|primitive)$"
)


@pytest.fixture(scope="module")
def modules():
    files = SOURCE.rglob("*.py")
    return {
        f.relative_to(SOURCE).as_posix(): list(ast.walk(ast.parse(f.read_bytes()))) for f in files
    }


def dotted_names(nodes):
    """What is imported, and each attribute with the name that it is taken of, if any."""
    for node in nodes:
        if isinstance(node, ast.Import | ast.ImportFrom):
            start = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from (start + alias.name for alias in node.names)
        elif isinstance(node, ast.Attribute):
            yield f"{getattr(node.value, 'id', '')}.{node.attr}"


def test_only_one_module_touches_the_internals_of_jax(modules):
    touching = {k for k, v in modules.items() if any(map(JAX_INTERNALS.search, dotted_names(v)))}
    assert touching == {"_core/jax_internals.py"}


def test_every_private_name_in_use_is_jaxecos_own(modules):
    # Python documents these, despite their underscore.
    own = {"_replace", "_asdict", "_fields", "_exit", "_value_"}
    for node in (node for nodes in modules.values() for node in nodes):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            own.add(node.name)
        elif isinstance(getattr(node, "ctx", None), ast.Store):
            own.add(getattr(node, "id", None) or getattr(node, "attr", None))
    foreign = {
        (file, name)
        for file, nodes in modules.items()
        for name in dotted_names(nodes)
        if not name.startswith("jaxeco.") and set(re.findall(r"\.(_[^\W_]\w*)", name)) - own
    }
    assert not foreign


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
