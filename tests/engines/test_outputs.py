import json
import math

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxeco as je
from jaxeco._cli.main import main

DECAY = je.model(
    lambda t, y, p: (-p.k * y[0], p.k * y[0]),
    states=["S", "R"],
    params={"k": 1.0, "N": 10.0},
    start={"S": lambda p: p.N - 1, "R": 1},
    outputs={
        "flow": lambda t, y, p: p.k * y[0],
        "share": lambda t, y, p: y[1] / jnp.sum(y),
        "clock": lambda t, y, p: 2 * t,
    },
)
TOML = """
[parameters]
k = 1
N = 10
[states]
S = []
R = []
[start]
S = "N - 1"
R = 1
[equations]
S = "-flow"
R = "flow"
[outputs]
flow = "k*S"
[[events]]
name = "refill"
when = "S < 1"
effect = { S = "N - 1", R = 1 }
"""


def test_outputs_are_recorded_beside_the_states(engine):
    run = je.simulate(DECAY, {"k": [1.0, 2.0]}, [0.0, 0.5, 1.0], engine=engine)
    assert run["flow"].dims == run["S"].dims == ("k", "t")
    np.testing.assert_allclose(run["flow"], 9 * run["k"] * np.exp(-run["k"] * run["t"]), rtol=1e-7)
    np.testing.assert_allclose(run["clock"], [[0, 1, 2]] * 2)


def test_a_threshold_on_an_output_stops_the_run_and_outputs_are_from_there():
    run = je.simulate(DECAY, {"k": [1.0, 1e-3]}, 5.0, stop_above={"share": 0.55})
    np.testing.assert_allclose(run["t_stop"], [math.log(2), np.nan], rtol=1e-7)
    np.testing.assert_allclose(run["clock"], [2 * math.log(2), 10], rtol=1e-7)
    timed = je.simulate(DECAY, {}, [0.5, 1.0], stop_below={("flow", "S"): 9})
    np.testing.assert_allclose(timed["clock"], [1, np.nan])


def test_outputs_can_be_chosen():
    assert set(DECAY.outputs) & set(je.simulate(DECAY, {}, 1.0, outputs=["share"])) == {"share"}
    with pytest.raises(ValueError, match=r"no output 'shares'\. Did you mean 'share'"):
        je.simulate(DECAY, {}, 1.0, outputs=["shares"])


@pytest.mark.parametrize(
    ("outputs", "message"),
    [
        ({"a": lambda t, y, p: t}, "used twice"),
        ({"both": lambda t, y, p: y}, "output 'both'.*returns 2 values"),
        ({"c": "a + b"}, "must be a function"),
    ],
)
def test_bad_outputs_are_named(outputs, message):
    with pytest.raises((TypeError, ValueError), match=message):
        je.model(lambda t, y, p: -y, states=["a", "b"], outputs=outputs)


def test_outputs_are_drawn_saved_and_exported(tmp_path):
    run = je.simulate(DECAY, {}, np.linspace(0, 1, 5))
    (line,) = je.plot(run, states="flow").axes[0].lines
    np.testing.assert_array_equal(line.get_ydata(), run["flow"])
    je.save(run, tmp_path / "run.csv")
    np.testing.assert_allclose(pd.read_csv(tmp_path / "run.csv")["share"], run["share"])
    je.save(run, tmp_path / "run.nc")
    assert je.load(tmp_path / "run.nc").identical(run)


def test_a_start_follows_its_parameters_in_every_member():
    run = je.simulate(DECAY, {"N": [2.0, 5.0]}, 1.0)
    np.testing.assert_allclose(run["S"], np.array([1, 4]) / math.e, rtol=1e-7)
    assert "S_0" not in run.coords
    assert DECAY.with_params(N=3).start == {"S": 2, "R": 1}
    np.testing.assert_allclose(je.simulate(DECAY, {"N": [2.0, 5.0], "S": 1}, 1.0)["S"], 1 / math.e)


def test_a_total_follows_its_parameter_or_the_verb_says_that_it_cannot():
    found = je.equilibria(DECAY, {"N": [2.0, 5.0]})
    np.testing.assert_allclose(found["R"].squeeze(), [2, 5])
    scanned = je.scan(DECAY, {"N": [2.0, 5.0]})
    np.testing.assert_allclose(scanned["R"].squeeze(), [2, 5])
    assert "for its value at the start" in scanned.attrs["notes"]
    for verb in (je.branches, je.hopf):
        with pytest.raises(ValueError, match="N sets the start"):
            verb(DECAY, {"N": (2, 5)})
    with pytest.raises(ValueError, match="Give S in the starts"):
        je.scan(DECAY, {"N": [2, 5]}, {"R": [1, 2]})


def test_the_command_line_and_a_study_have_outputs_and_events(tmp_path, capsys):
    (model := tmp_path / "decay.toml").write_text(TOML)
    expected = 9 * math.exp(-(5 % math.log(9)))
    assert main(["simulate", str(model), "-t", "5", "--json"]) == 0
    values = json.loads(capsys.readouterr().out)["values"]
    assert values["flow"] == pytest.approx(expected, rel=1e-6) and values["n_events"] == 2
    assert main(["equilibria", str(model)]) == 0 and "No event" in capsys.readouterr().out
    assert main(["equilibria", str(model), "--without-events"]) == 0
    study = 'model = "decay.toml"\nanalysis = "simulate"\n[grid]\nk = [1, 2]\n[options]\nt = 5\n'
    (tmp_path / "study.toml").write_text(study)
    stored = je.load(je.batch.run(tmp_path / "study.toml", workers=1).output)
    assert stored["flow"][0] == pytest.approx(expected, rel=1e-6)
    assert stored["n_events"].values.tolist() == [2, 4]
