"""XPP's `global` and `aux`, and XPP files as TOML. test_xpp_examples.py compares with XPPAUT."""

import math

import numpy as np
import pytest

import jaxeco as je
from jaxeco._cli.main import main


@pytest.fixture(params=["ode", "toml"])
def load(tmp_path, request):
    def loaded(text):
        (path := tmp_path / "model.ode").write_text(text)
        if request.param == "toml":
            source, path = path, tmp_path / "model.toml"
            assert main(["convert", str(source), "-o", str(path)]) == 0
        return je.load_model(path)

    return loaded


def test_integrate_and_fire(load):
    model = load("v'=-v+i\npar i=1.2\nglobal 1 v-1 {v=-.5}\naux Drive.1=I-V\n")
    run = je.simulate(model, {}, 20.0)
    since = (20 - math.log(6)) % math.log(8.5)
    assert run["v"] == pytest.approx(1.2 - 1.7 * math.exp(-since), rel=1e-6)
    assert run[model.outputs[0]] == pytest.approx(1.2 - run["v"].item())
    assert model.ranges["v"][0] < 0


def test_each_assignment_sees_those_before_it_but_fixed_quantities_are_from_before(load):
    text = "x'=0\ny'=0\nz'=0\nf(a)=a+x\nold=x\nglobal -1 {1-t} {x=x+5; y=f(1); z=old}\ninit x=1\n"
    run = je.simulate(load(text), {}, 2.0)
    assert [run[name].item() for name in "xyz"] == [6, 7, 1]


def test_a_parameter_that_an_event_sets_is_a_state(load):
    model = load("par a=1\n!b=2*a\nx'=b\nglobal 1 t-1 {a=3}\nglobal 1 x-8 {arret=1}\n")
    run = je.simulate(model, {}, 5.0)
    assert model.states == ("x", "a") and run["t_stop"] == pytest.approx(2)


def test_sign_0_at_the_start(load):
    assert je.simulate(load("par a=3\nx'=0\nglobal 0 t {x=a}\n"), {}, 1.0)["x"] == 3


def test_an_output_may_have_the_name_of_something_else(load):
    model = load("par a=3\nq=2*x\nr=q\nx'=-r\naux q=q\naux r=r+1\naux a=a\ninit x=1\n")
    run = je.simulate(model, {}, 0.0)
    assert {name: run[name].item() for name in model.outputs} == {"q": 2, "r": 3, "a_": 3}


def test_an_output_that_cannot_be_computed_is_left_out_with_a_warning(tmp_path):
    (path := tmp_path / "model.ode").write_text("x'=-x\naux late=delay(x,1)\naux twice=2*x\n")
    with pytest.warns(UserWarning, match="line 2: the output late is left out: delays"):
        assert je.load_model(path).outputs == ("twice",)


@pytest.mark.parametrize(
    ("formula", "x", "value"),
    [
        ("2^3^2 - 2^2*(1+2<2)", 0, 60),
        ("X/(x+x)", 0, 0),
        ("mod(x,-3)", -1, -4),
        ("sum(0,1)of(shift(a,i')*(i'+1))", 0, 8),
        ("if(not(x>1))then(-x^2)else(flr(x))", 0.5, -0.25),
        ("floor(x,2)+or", 1, 9),
    ],
)
def test_xpps_own_arithmetic(load, formula, x, value):
    model = load(f"par a=2,b=3,or=4\nfloor(t,a)=t*a+b\nx'={formula}\n")
    np.testing.assert_allclose(model(0.0, [x]), [value])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("global x-1 {x=0}", "write an event as"),
        ("global 1 x-1 {y=0}", "sets 'y'"),
        ("global 1 x-1 {x}", "name=expression"),
        ("global 1 x-1 {x=ran(1)}", "random numbers"),
        ("global 1 x-1 {no_interp=1}", "no_interp is not supported"),
    ],
)
def test_bad_events_give_their_line(tmp_path, line, message):
    (path := tmp_path / "model.ode").write_text(f"x'=1\n{line}\n")
    with pytest.raises(ValueError, match=f"line 2: .*{message}"):
        je.load_model(path)


@pytest.mark.parametrize(
    ("section", "message"),
    [
        ('[[events]]\nwhen = "x > 1"', "line 5: this event would do nothing"),
        ('[[events]]\nstop = true\nwhen = "x"\n[[events]]\nstop = true', "line 8: .*its condition"),
        ('[events.cull]\nwhen = "x > 1"\neffect = { y = 0 }', "line 7: 'y' is not under"),
        ('[[events]]\nwhen = "x > k"\nstop = true', "line 6: 'k' is not defined"),
        ('[[events]]\nwhen = "x"\nefect = { x = 0 }', "line 7: .*Did you mean 'effect'"),
        ('[[events]]\nwhen = "x"\neffect = "x/2"', "line 7: write an event's effect as in"),
        ('[events]\nwhen = "x"', r"starts with \[\[events\]\]"),
        ('[outputs]\nx = "2*x"', "already defined"),
        ('[start]\nx = "t"', "must not depend on a state or on the time"),
    ],
)
def test_bad_sections_of_a_toml_file_give_their_line(tmp_path, section, message):
    (path := tmp_path / "model.toml").write_text(
        f"[states]\nx = []\n[equations]\nx = 1\n{section}\n"
    )
    with pytest.raises(ValueError, match=message):
        je.load_model(path)


def test_convert_replaces_no_file_unasked(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.ode").write_text("x'=-x\n")
    assert main(["convert", "model.ode"]) == 0
    (tmp_path / "model.toml").write_text("edited")
    assert main(["convert", "model.ode"]) == 2 and "-o model.toml" in capsys.readouterr().err
    assert main(["convert", "model.toml", "-o", "other.toml"]) == 2
    assert (tmp_path / "model.toml").read_text() == "edited"
