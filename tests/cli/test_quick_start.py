import subprocess
import sys

import pytest

from jaxeco._cli.commands import COMMANDS

LIGHT = [f"{command} --help" for command in (*COMMANDS, "batch run")]
LIGHT += ["models", "models hsieh:case9", "models --json"]
MISTAKES = [
    "basins hsie", "basins hsieh:case10", "basins hsieh --grid S=1:", "basins hsieh --nope",
    "scan none.toml --grid K=1,2", "simulate hsieh --plot a.xyz", "simulate hsieh -o a.xyz",
    "simulate hsieh --time x", "simulate hsieh --sample 1.5", "hopf hsieh --param K=1",
    "branches hsieh --param K=x", "equilibria hsieh --set K -o a.nc", "report hsie",
    "convert none.xml", "batch run none.toml", "batch status none",
]  # fmt: skip


def in_python(code, folder=None):
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=folder)
    assert run.returncode == 0, run.stderr
    return run.stdout


def test_help_listings_and_mistakes_import_no_jax(tmp_path):
    codes = dict.fromkeys(LIGHT, 0) | dict.fromkeys(MISTAKES, 2)
    in_python(
        "import sys; from jaxeco._cli.main import main\n"
        "assert not {'cyclopts', 'numpy'} & set(sys.modules)\n"
        f"for line, code in {codes!r}.items():\n"
        "    assert main(line.split()) == code and 'jax' not in sys.modules, line",
        tmp_path,
    )


@pytest.mark.parametrize(
    "imports",
    ["import jax, jaxeco", "import jaxeco, importlib.util as u; u.find_spec('jax'); import jax"],
)
def test_float64_is_on_in_either_order_and_only_in_this_process(imports, monkeypatch):
    monkeypatch.delenv("JAX_ENABLE_X64", raising=False)
    shown = in_python(f"{imports}, os; print(jax.numpy.ones(1).dtype, os.getenv('JAX_ENABLE_X64'))")
    assert shown.split() == ["float64", "None"]


def test_the_readmes_command_draws_its_map_as_a_process_of_its_own(tmp_path):
    command = [
        "basins",
        "hsieh:case8",
        "--grid",
        "I=1:300:8",
        "--grid",
        "P1=1:60:8",
        "--plot",
        "a.png",
    ]
    subprocess.run([sys.executable, "-m", "jaxeco", *command], check=True, cwd=tmp_path)
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
