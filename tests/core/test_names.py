"""A model's names that a result has too."""

import json
import math

import numpy as np
import pytest

import jaxeco as je
from jaxeco._cli.main import main

SOURCE = """
import jaxeco as je

@je.model(states={"kind": (0, 8), "status": (0, 8)}, params={"omega": 2.0, "t": 0.5})
def clashing(t, y, p):
    x, z = y
    eaten = x * z / (1 + x)
    return x * (1 - x / p.omega) - eaten, eaten - p.t * z
"""
exec(SOURCE, names := {})
CLASHING = names["clashing"]
PLAIN = CLASHING.with_names(kind="x", status="z", omega="K", t="m")


def test_a_renamed_model_has_the_same_rates():
    assert PLAIN.states == ("x", "z") and PLAIN.ranges == {"x": (0, 8), "z": (0, 8)}
    np.testing.assert_allclose(PLAIN.with_params(m=0.25)(0.0, [1.0, 2.0]), [-0.5, 0.5])
    with pytest.raises(ValueError, match="used twice"):
        PLAIN.with_names(x="K")


def test_in_a_simulation_the_models_names_keep_their_places(tmp_path):
    pulse = je.Pulse(1.0, lambda t, y, p: {"status": y[1] * p.t})
    draws = je.sample(5, {"t": (0.1, 0.9), "status": (1, 2)}, method="sobol")
    run = je.simulate(CLASHING, draws, [1.0, 2.0], pulses=pulse, stop_below={"status": 1e-9})
    same = je.simulate(
        PLAIN,
        je.table({"m": run["t"].values, "z": run["status_0"].values}),
        [1.0, 2.0],
        pulses=je.Pulse(1.0, lambda t, y, p: {"z": y[1] * p.m}),
    )
    np.testing.assert_allclose(run["status"], same["z"], rtol=1e-6)
    np.testing.assert_array_equal(run["t"], draws._factors[0].take(np.arange(5))["t"])
    assert run["status"].dims == ("member", "t_") and (run["status_"] == je.Status.OK).all()
    assert json.loads(run.attrs["states"]) == ["kind", "status"]
    je.save(run, tmp_path / "run.nc")
    assert je.plot(je.load(tmp_path / "run.nc"), states="status").axes[0].get_ylabel() == "status"


def test_a_start_yields_to_an_output_of_its_name():
    model = je.model(
        lambda t, y, p: -y, states=["R"], outputs={"R_0": lambda t, y, p: 3.0}, start={"R": 1}
    )
    run = je.simulate(model, {"R": [1, 2]}, 1.0)
    assert run["R"].dims == ("R_0_",) and run["R_0"].values.tolist() == [3, 3]
    assert je.plot(run).axes[0].get_xlabel() == "initial R"


def test_the_analyses_keep_the_models_names():
    # The predators hold the prey at 1, and cycles begin at a capacity of 3.
    found = je.equilibria(CLASHING)
    assert found["kind"][found["stable"]].item() == pytest.approx(1)
    assert found["kind_"][found["stable"]].item() == "stable focus"
    point = je.hopf(CLASHING, {"omega": (2, 4)})
    assert point["omega"].item() == pytest.approx(3)
    assert point["omega_"].item() == pytest.approx(math.sqrt(1 / 6))
    basins = je.basins(CLASHING, 16)
    assert basins["kind"].item() == pytest.approx(1) and basins["kind_"].item() == "equilibrium"
    for result in (found, point, basins):
        assert je.plot(result).axes


@pytest.mark.system
def test_the_command_line_the_report_and_a_study_take_them(tmp_path, capsys):
    (model := tmp_path / "clash.py").write_text(SOURCE)
    assert main(["hopf", str(model), "--vary", "omega=2:4", "--json"]) == 0
    printed = capsys.readouterr()
    assert json.loads(printed.out)["points"][0]["omega_"] == pytest.approx(3)
    assert "omega_ below is the model's omega" in printed.err
    page = tmp_path / "page.html"
    assert main(["report", str(model), "-o", str(page), "--vary", "omega=2:4"]) == 0
    assert "omega_ is the model" in page.read_text() and "analysis failed" not in page.read_text()
    study = (
        'model = "clash.py"\nanalysis = "simulate"\n[grid]\nstatus = [0, 1]\n[options]\nt = 500\n'
    )
    (tmp_path / "study.toml").write_text(study)
    stored = je.load(je.batch.run(tmp_path / "study.toml", workers=1).output)
    np.testing.assert_allclose(stored["kind"], [2, 1], rtol=1e-5)
    np.testing.assert_allclose(stored["status"], [0, 1], rtol=1e-5)
