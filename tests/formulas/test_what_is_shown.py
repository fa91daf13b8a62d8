import json
import subprocess
import sys

import jax.numpy as jnp
import pytest
import sympy
from textbook_models import MODELS

import jaxeco as je
from jaxeco._cli.main import main


@pytest.fixture(scope="module")
def sir():
    return je.formulas(*MODELS["sir"])


def test_claims(sir):
    assert sir.check("stable iff R0 < 1").holds is True
    assert sir.check("S = (gamma + mu)/beta", at=["S", "I", "R"])
    assert sir.check("stable if mu < 0").holds is None
    wrong = sir.check("stable if beta < gamma + mu")
    v = wrong.counterexample
    assert wrong.holds is False
    assert v["beta"] < v["gamma"] + v["mu"] < v["beta"] * v["Lambda"] / v["mu"]
    for claim in "it is fine", "stable if __import__('os')", "stable if betta < 1", 3:
        with pytest.raises(je.InputError):
            sir.check(claim)


def test_a_wrong_formula_is_withheld(monkeypatch):
    from jaxeco._formulas import derivation

    derive = derivation.derive

    def with_a_slip(*arguments):
        found = derive(*arguments)
        endemic = found.rests[-1].solution
        endemic.steps = {x: k * sympy.Rational(1001, 1000) for x, k in endemic.steps.items()}
        return found

    monkeypatch.setattr(derivation, "derive", with_a_slip)
    found = je.formulas(*MODELS["sir"])
    assert [own.present for own in found.equilibria] == [("S",)]
    assert not found.complete
    assert "withheld" in repr(found)


@pytest.mark.system
def test_a_part_that_never_ends_is_stopped():
    from jaxeco._formulas.algebra.field import TooLongError
    from jaxeco._formulas.worker import Worker

    with Worker(0.5) as worker:
        with pytest.raises(TooLongError, match="seconds"):
            worker(pow, 7, 10**9 + 1)
        assert worker(pow, 7, 2) == 49


def test_what_has_no_formulas_is_refused():
    def model(rate):
        return je.model(rate, states=["x"], params={"r": 1.0})

    with pytest.raises(je.InputError, match="time"):
        je.formulas(model(lambda t, x, p: p.r * t - x))
    with pytest.raises(je.InputError, match="switches"):
        je.formulas(model(lambda t, x, p: jnp.where(x > 1, p.r, 2.0) - x))
    with pytest.raises(je.InputError, match="time_limit"):
        je.formulas(MODELS["sir"][0], time_limit=0)


@pytest.mark.system
def test_names_stay_text_in_latex(tmp_path):
    model = je.model(
        lambda t, y, p: (
            p["_r_"] * y[0] * (1 - y[0] / p["K_a_b"]) - y[0] * y[1],
            y[1] * (y[0] - p["μ"]),
        ),
        states=["input", "Größe"],
        params={"_r_": 1.0, "K_a_b": 2.0, "μ": 1.0},
        name=r"\input{missing} 50% & $ #1 <b>",
    )
    found = je.formulas(model)
    found.save(tmp_path / "page.tex")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "page.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, timeout=60, check=False)
    assert done.returncode == 0, done.stdout[-900:]
    assert "<b>" not in found._repr_latex_()


def test_the_command(tmp_path, capsys):
    path = tmp_path / "m.toml"
    path.write_text(
        '[parameters]\nr = 1\nK = 2\n[states]\nx = []\n[equations]\nx = "r*x*(1 - x/K)"\n'
    )
    options = ["--json", "--check", "never stable", "--at", "x", "-o", str(tmp_path / "m.tex")]
    assert main(["formulas", str(path), *options]) == 0
    record = json.loads(capsys.readouterr().out)
    assert [own["state"] for own in record["equilibria"]] == [{"x": "0"}, {"x": "K"}]
    assert record["claims"][0]["holds"] is False
    assert r"\begin{document}" in (tmp_path / "m.tex").read_text()


@pytest.mark.system
def test_sympy_is_imported_only_when_needed():
    code = "import sys, jaxeco as je; je.formulas; je.models.hsieh(); assert 'sympy' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120)
