"""`jaxeco lyapunov` and `jaxeco tipping`, on a model whose answers are known."""

import json

import pytest
from batch_cases import result_of, write

import jaxeco as je
from jaxeco._cli.main import main

# Its rest points 0 and 1 have the slopes -a and a - 1, and a lies between them.
ALLEE = """
[parameters]
a = 0.3
[states]
x = [0, 2]
[equations]
x = "x*(x - a)*(1 - x)"
"""


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "allee.toml").write_text(ALLEE)


def test_exponents_are_printed_saved_and_drawn(capsys, tmp_path):
    line = "lyapunov allee.toml --set x=0.9 --grid a=0.2,0.4 -t 500"
    assert main([*line.split(), "--json", "-o", "a.nc", "--plot", "a.png"]) == 0
    printed = json.loads(capsys.readouterr().out)["values"]["lyapunov"]
    assert printed == pytest.approx([-0.8, -0.6], abs=1e-5)
    assert je.load("a.nc")["lyapunov"].values.tolist() == printed
    assert (tmp_path / "a.png").stat().st_size
    assert main(line.split()) == 0
    assert "-0.8" in capsys.readouterr().out


def test_exponents_as_a_study(tmp_path):
    text = 'model = "allee.toml"\nanalysis = "lyapunov"\nchunk = 1\n[grid]\na = [0.2, 0.4]\n'
    study = write(tmp_path, text + "[set]\nx = 0.9\n[options]\nt = 500")
    assert result_of(study)["lyapunov"].values == pytest.approx([-0.8, -0.6], abs=1e-5)


def test_the_smallest_shocks_reach_the_threshold_in_the_unit_given(capsys):
    assert main(["tipping", "allee.toml", "--states", "x=0.1", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)["attractors"]
    assert [own["shock_size"] for own in found] == pytest.approx([3, 7], rel=0.01)
    assert [own["tips_to"] for own in found] == [1, 0]


@pytest.mark.parametrize(
    ("line", "words"),
    [("lyapunov allee.toml --count 2", "1 exponents"), ("tipping allee.toml --states y", "'y'")],
)
def test_a_mistake_is_bad_input(line, words, capsys, monkeypatch):
    monkeypatch.delenv("JAXECO_DEBUG", raising=False)
    assert main(line.split()) == 2
    assert words in capsys.readouterr().err


@pytest.mark.parametrize("kind", [ValueError, TypeError, KeyError])
def test_a_fault_of_ours_is_not_bad_input(kind, monkeypatch):
    def broken(*_, **__):
        raise kind("ours")

    monkeypatch.delenv("JAXECO_DEBUG", raising=False)
    monkeypatch.setattr(je, "lyapunov", broken)
    with pytest.raises(kind, match="ours"):
        main(["lyapunov", "allee.toml"])
