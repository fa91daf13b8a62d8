"""SBML as its specification has it, and XPP's noise as XPPAUT does; each also after `convert`."""

import math

import numpy as np
import pytest
import sbml_files as sbml
from noise_cases import ENVIRONMENTAL

import jaxeco as je
from jaxeco._cli.main import main


@pytest.fixture(params=["as it is", "converted"])
def load(request, tmp_path):
    def loaded(*parts, name="m.xml"):
        (path := tmp_path / name).write_text(sbml.document(*parts) if ".xml" in name else parts[0])
        if request.param == "converted":
            assert main(["convert", str(path), "-o", str(tmp_path / "m.toml")]) == 0
            path = tmp_path / "m.toml"
        return je.load_model(path)

    return loaded


def reactions(levels, *more):
    return sbml.compartment(), *(sbml.species(*own) for own in levels.items()), *more


SIS = (
    sbml.reaction("infection", {"S": 1, "I": 1}, {"I": 2}, "0.5*S*I"),
    sbml.reaction("recovery", {"I": 1}, {"S": 1}, "0.2*I"),
)


def test_the_reproduction_number_of_reactions(load):
    assert je.reproduction_number(load(*reactions({"S": 1, "I": 0}, *SIS)), "I") == pytest.approx(
        2.5
    )
    vector = reactions(
        {"S": 1, "I": 0, "V": 1, "W": 0},
        sbml.reaction("bite", {"S": 1, "W": 1}, {"I": 1, "W": 1}, "0.5*S*W"),
        sbml.reaction("meal", {"V": 1, "I": 1}, {"W": 1, "I": 1}, "0.4*V*I"),
        SIS[1],
        sbml.reaction("clearance", {"W": 1}, {"V": 1}, "0.1*W"),
    )
    assert je.reproduction_number(load(*vector), ["I", "W"]) == pytest.approx(math.sqrt(10))


def test_an_initial_assignment_follows_the_users_start(load):
    model = load(
        *reactions({"S": None, "I": 0.1}, *SIS), sbml.parameter("N", 2), sbml.initial("S", "N - I")
    )
    assert model.with_start(I=0.5).start == {"S": 1.5, "I": 0.5}
    assert model.with_names(I="J").with_start(J=0.5).with_params(N=3).start["S"] == 2.5
    assert model.with_start(S=1).with_start(I=0.5).start["S"] == 1
    assert je.simulate(model, {"I": 0.25}, 0.0)["S"] == 1.75
    runs = je.simulate(model, {"I": [0.25, 0.5], "N": [2, 4]}, 0.0)
    np.testing.assert_array_equal(runs["S"], [[1.75, 3.75], [1.5, 3.5]])
    # So the total is N whatever the start, and S ends at 0.2/0.5.
    ends = je.basins(model, {"I": [0.25, 0.5]})
    assert (ends["S"].item(), ends["I"].item()) == pytest.approx((0.4, 1.6))


def test_a_fitted_start_is_followed(load):
    model = load(*reactions({"S": None, "I": 0.1}, *SIS), sbml.initial("S", "1 - I"))
    t = np.arange(1.0, 20)
    data = {"t": t, "I": 0.6 / (1 + (0.6 / 0.02 - 1) * np.exp(-0.3 * t)) * (1 + 1e-5 * (-1) ** t)}
    fit = je.fit(model, data, {"I": (0.001, 0.5)}, draws=0, effort=0.25)
    assert fit["estimate"].item() == pytest.approx(0.02, rel=1e-3)


def test_a_constant_that_does_not_follow_the_start_is_warned_of(tmp_path):
    parts = reactions({"S": 1, "I": 0.1}, *SIS, sbml.parameter("N"), sbml.initial("N", "S + I"))
    (tmp_path / "m.xml").write_text(sbml.document(*parts))
    je.simulate(model := je.load_model(tmp_path / "m.xml"), {}, 1.0)
    with pytest.warns(UserWarning, match="N was computed from the file's start of I"):
        je.simulate(model, {"I": 0.3}, 1.0)


def test_starts_that_follow_each_other_are_refused(tmp_path):
    text = '[states]\nx = []\ny = []\n[equations]\nx = "y"\ny = "x"\n[start]\nx = "y"\n'
    for more, message in (
        ("", "line 8: the start of x follows y"),
        ('y = "x"', "follow each other"),
    ):
        (tmp_path / "m.toml").write_text(text + more)
        with pytest.raises(je.InputError, match=message):
            je.load_model(tmp_path / "m.toml")


def test_a_point_with_a_size_holds_concentrations(load):
    point = sbml.element("compartment", id="c", size=4, constant=True, spatialDimensions=0)
    flags = dict.fromkeys(("hasOnlySubstanceUnits", "boundaryCondition", "constant"), False)
    x = sbml.element("species", id="x", compartment="c", initialAmount=8, **flags)
    model = load(point, x, sbml.reaction("loss", {"x": 1}, {}, "x"))
    assert je.simulate(model, {}, 1.0)["x"] == pytest.approx(2 * math.exp(-1 / 4))


@pytest.mark.parametrize(
    ("persistent", "early", "seen"), [(True, True, 5), (True, False, 1), (False, True, 0)]
)
def test_an_event_that_the_first_of_two_sets_off(load, persistent, early, seen):
    model = load(
        *(sbml.parameter(name, 0, False) for name in ("x", "seen", "clock")),
        sbml.rate("clock", "1"),
        sbml.event("time > 1", {"x": "5"}),
        sbml.event("time > 1", {"x": "1"}),
        sbml.event("x > 3", {"seen": "seen + x"}, persistent=persistent, early=early),
    )
    run = je.simulate(model, {}, 2.0)
    assert (run["x"], run["seen"], run["n_events"]) == (1, seen, 2 + persistent)


@pytest.mark.parametrize("declared", [sbml.parameter("v", 1, False), sbml.species("v", 0)])
def test_a_rate_rule_may_rest_below_zero(load, declared):
    model = load(sbml.compartment(), declared, sbml.rate("v", "-2 - v"))
    assert je.equilibria(model)["v"].item() == pytest.approx(-2)
    assert je.basins(model, {})["v"].item() == pytest.approx(-2)


def test_populations_stay_positive_where_an_event_sets_a_parameter(load):
    model = load(
        *reactions({"S": 1, "E": 0, "I": 0.01}),
        sbml.parameter("u", 0, False),
        sbml.reaction("infection", {"S": 1}, {"E": 1}, "3*(1 - u)*S*I"),
        sbml.reaction("onset", {"E": 1}, {"I": 1}, "20*E"),
        sbml.reaction("recovery", {"I": 1}, {}, "I"),
        sbml.event("time > 1", {"u": "0.95"}),
    )
    run = je.simulate(model, {}, np.linspace(2, 80, 79), rtol=1e-4)
    assert (run["E"] > 0).all() and (run["I"] > 0).all()
    growth = np.linalg.eigvals([[-20, 0.15 * run["S"][-1].item()], [20, -1]]).max()
    assert np.log(run["I"][-1] / run["I"][-11]) / 10 == pytest.approx(growth, rel=1e-3)


@pytest.mark.parametrize(
    ("option", "calculus", "fall"),
    [("", "Stratonovich", 0), ("@ meth=modeuler", "Stratonovich", 0), ("@ meth=euler", "Itô", 0.5)],
)
def test_wiener_follows_the_files_method(load, option, calculus, fall):
    model = load(f"wiener w\nx'=x*w\ninit x=1\n{option}\ndone\n", name="m.ode")
    runs = je.simulate(model, {}, 10.0, replicates=40_000, **ENVIRONMENTAL)
    assert runs.attrs["calculus"] == calculus
    assert np.log(runs["x"]).mean() == pytest.approx(-10 * fall, abs=4 * math.sqrt(10 / 40_000))
    assert je.simulate(model, {}, 10.0)["x"] == 1


def test_a_shared_noise_in_stratonovichs_sense_keeps_a_circle(load):
    model = load("wiener w\nx'=-y*w\ny'=x*w\ninit x=1\ndone\n", name="m.ode")
    runs = je.simulate(model, {}, 1.0, replicates=4000, **ENVIRONMENTAL)
    assert (runs["x"] ** 2 + runs["y"] ** 2).mean() == pytest.approx(1, abs=0.01)


def test_a_method_that_xppaut_cannot_use_with_noise_is_warned_of(tmp_path):
    (tmp_path / "m.ode").write_text("wiener w\nx'=x*w\n@ meth=cvode\ndone\n")
    with pytest.warns(UserWarning, match="line 3: XPPAUT's meth=cvode does not integrate noise"):
        je.load_model(tmp_path / "m.ode")


def test_a_toml_file_of_format_6_keeps_its_meaning(tmp_path):
    (path := tmp_path / "six.toml").write_text("""
format = 6
calculus = "stratonovich"
signed = ["v"]
[states]
x = []
v = []
[start]
x = "2*v"
v = 0.5
[equations]
x = 0
v = "-2 - v"
[diffusion]
x = "x"
""")
    model = je.load_model(path)
    assert model.with_start(v=3).start["x"] == 6
    assert set(je.equilibria(model)["v"].values.round(9)) == {-2}
    runs = je.simulate(model, {}, 4, noise="environmental", replicates=4000)
    assert np.log(runs["x"]).mean() == pytest.approx(0, abs=4 * 2 / np.sqrt(4000))
