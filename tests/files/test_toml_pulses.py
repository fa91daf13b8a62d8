"""The section [[pulses]] of a TOML model."""

import math
import re

import numpy as np
import pytest
from examples import ENGINES_SLOW

import jaxeco as je
from jaxeco._report.typeset import pulses_mathml

MODEL = """{top}
[parameters]
share = 0.25
[states]
x = []
catch = []
[start]
x = 1
catch = 0
[definitions]
taken = "share*x"
[equations]
x = "x"
catch = 0
[[pulses]]
{pulse}
"""
EFFECT = 'effect = { x = "x - taken", catch = "catch + taken" }'


@pytest.fixture
def load(tmp_path):
    def load(pulse, top=""):
        (tmp_path / "m.toml").write_text(MODEL.format(top=top, pulse=pulse))
        return je.load_model(tmp_path / "m.toml")

    return load


@pytest.mark.parametrize(
    ("times", "expected"),
    [("0", (0,)), ('[2, "1/4"]', (0.25, 2)), ('"1/2"', (0.5,)), ('"1:3:3"', (1, 2, 3))],
)
def test_a_pulse_has_its_times_and_computes_from_the_old_values(times, expected, load):
    model = load(f"times = {times}\n{EFFECT}")
    (pulse,) = model.pulses
    assert pulse.times == expected
    assert pulse.effect(0.0, np.array([8.0, 1.0]), model.params) == {"x": 6, "catch": 3}


def test_dates_are_on_the_clock_of_the_series(load, tmp_path):
    (tmp_path / "data.csv").write_text("date,quota\n2020-02-01,1\n2020-04-01,61")
    series = '[series.θ]\nfile = "data.csv"\ncolumn = "quota"'
    model = load(f'times = [2020-03-01]\neffect = {{ catch = "θ" }}\n{series}')
    assert model.pulses[0].times == (29,)
    assert model.pulses[0].effect(29.0, np.ones(2), model.params)["catch"] == pytest.approx(30)


@pytest.mark.parametrize(
    ("pulse", "top", "message"),
    [
        (EFFECT, "", "line 15: a pulse needs its times"),
        ("times = 1", "", "line 15: a pulse needs its effect"),
        (f"time = 1\n{EFFECT}", "", "line 16: .*Did you mean 'times'"),
        (f"times = [1, 1]\n{EFFECT}", "", "line 16: the time 1 is repeated"),
        (f'times = "share"\n{EFFECT}', "", "line 16: each time must be a finite number"),
        (f'times = "0:1:1e5"\n{EFFECT}', "", "line 16: .*10,000 times"),
        (f"times = 2020-01-01\n{EFFECT}", "", r"line 16: a date needs a \[series\]"),
        (f'times = "2020-10-10"\n{EFFECT}', "", "line 16: .*no quotes"),
        (f"times = 2\n{EFFECT}", "period = 2", "line 15: .*outside its period"),
        ("times = 1\neffect = { share = 0 }", "", r"line 17: 'share' is not under \[states\]"),
        ('times = 1\neffect = { x = "y" }', "", "line 17: 'y' is not defined"),
    ],
)
def test_a_bad_pulse_is_refused_with_its_line(pulse, top, message, load):
    with pytest.raises(ValueError, match=rf"m\.toml, {message}"):
        load(pulse, top)


def test_an_effect_is_typeset_from_a_file_and_from_python(load):
    def plain(model):
        ((_, elements),) = pulses_mathml(model)
        return [re.sub("<[^>]*>", "", element) for element in elements]

    assert plain(load(f"times = 1\n{EFFECT}")) == ["x←x−taken", "catch←catch+taken"]
    stocked = je.Pulse(1, lambda t, y, p: {"x": y[0] + 3})
    assert plain(je.model(lambda t, y, p: -y, states=["x"], pulses=stocked)) in (
        ["x←x+3"],
        ["x←3+x"],
    )


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_file_of_any_format_may_call_its_things_series_and_pulses(version, tmp_path):
    text = '[parameters]\nseries = 2\n[states]\npulses = []\n[equations]\npulses = "series*pulses"'
    (tmp_path / "m.toml").write_text(f"format = {version}\n{text}")
    assert je.load_model(tmp_path / "m.toml")(0, [3])[0] == 6


@pytest.mark.parametrize("engine", ENGINES_SLOW)
@pytest.mark.parametrize("t0", [0, 1990, -2])
def test_pulses_repeat_with_the_period_whenever_a_run_starts(t0, load, engine):
    model = load(f"times = 0.5\n{EFFECT}", "period = 1")
    run = je.simulate(model, t=t0 + np.array([0.5, 1, 4]), t0=t0, engine=engine)
    expected = [math.exp(0.5), 0.75 * math.e, (0.75 * math.e) ** 4]
    np.testing.assert_allclose(run["x"], expected, rtol=1e-7)


@pytest.mark.parametrize("t0", [0, 1, 1.5])
def test_a_models_pulses_and_those_of_the_call_each_happen_once(t0, load):
    doubled = je.Pulse([2, 2.5], lambda t, y, p: {"x": 2 * y[0]})
    run = je.simulate(load(f"times = [1, 2, 3]\n{EFFECT}"), t=[t0, 3], t0=t0, pulses=doubled)
    expected = [1, 4 * 0.75 ** (1 + (t0 <= 1)) * math.exp(3 - t0)]
    np.testing.assert_allclose(run["x"], expected, rtol=1e-7)
