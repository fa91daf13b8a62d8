"""Runs that start at another time than 0."""

import json
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from batch_cases import RUNS, logistic_at, result_of, write
from examples import ENGINES_SLOW, logistic
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxeco as je
from jaxeco._cli.main import main

YEARS = [1990, 1991, 1992]
GROWTH = 'horizon = 2\n[states]\nx = [0, 0.2]\n[equations]\nx = "x*(1 - x)"'


@je.model(states={"x": (-5, 5)}, outputs={"clock": lambda t, y, p: t})
def driven(t, y, p):
    return jnp.cos(t)


def test_a_run_starts_in_the_year_that_is_given(engine):
    run = je.simulate(logistic, {"x": 0.1}, YEARS, t0=1990, engine=engine)
    np.testing.assert_allclose(run["x"], logistic_at(np.arange(3), 0.1, 1), rtol=1e-7)
    assert run["x"][0] == 0.1
    assert json.loads(run.attrs["settings"])["t0"] == 1990
    assert "notes" not in run.attrs


def test_years_without_a_start_give_a_warning_that_the_result_keeps(engine):
    with pytest.warns(UserWarning, match="starts at time 0.*t0=1990") as caught:
        run = je.simulate(logistic, {"x": 0.1}, YEARS, engine=engine)
    assert caught[0].filename == __file__
    assert json.loads(run.attrs["notes"]) == [str(caught[0].message)]
    np.testing.assert_allclose(run["x"], 1, rtol=1e-7)


@pytest.mark.parametrize(("t", "t0"), [(YEARS, 0), (1990, None), ([1990], None), ([90, 100], None)])
def test_a_lone_end_a_burn_in_and_an_explicit_zero_give_no_warning(t, t0):
    assert "notes" not in je.simulate(logistic, {"x": 0.1}, t, t0=t0).attrs


@settings(max_examples=25)
@given(t0=st.floats(-3000, 3000), length=st.floats(0.1, 30))
def test_the_equations_and_outputs_read_the_same_clock(t0, length):
    times = np.linspace(t0, t0 + length, 4)
    run = je.simulate(driven, {"x": 2}, times, t0=t0)
    np.testing.assert_allclose(run["x"], 2 + np.sin(times) - math.sin(t0), rtol=1e-6)
    np.testing.assert_array_equal(run["clock"], times)


@pytest.mark.parametrize("engine", ENGINES_SLOW)
@pytest.mark.parametrize("t0", [1990, -1, -50])
def test_pulses_and_thresholds_are_on_that_clock(t0, engine):
    halved = je.Pulse([t0, t0 + 1], lambda t, y, p: y / 2)
    times = t0 + np.array([0, 1, 2, 9])
    run = je.simulate(
        logistic, {"x": 0.2}, times, t0=t0, pulses=halved, stop_above={"x": 0.5}, engine=engine
    )
    before = logistic_at(1, 0.1, 1)
    expected = [0.2, before, logistic_at(1, before / 2, 1), np.nan]
    np.testing.assert_allclose(run["x"], expected, rtol=1e-7)
    assert run["t_stop"] - t0 == pytest.approx(1 + math.log(2 / before - 1), rel=1e-6)


@pytest.mark.parametrize("day", [2000, 0, -7])
def test_a_declared_jump_is_met_from_the_right_side(day):
    # The cube hides the switches from the search for them.
    dose = lambda t, y, p: jnp.where(((t - p.day) ** 3 >= 0) & ((t - p.day) ** 3 < 1e-9), 1e3, 0)  # noqa: E731
    dosed = je.model(dose, states=["x"], params={"day": day})
    run = je.simulate(dosed, {"x": 0}, [day, day + 5], t0=day - 5, jumps=[day, day + 1e-3])
    np.testing.assert_allclose(run["x"], [0, 1], rtol=1e-7)


def test_no_step_is_longer_than_a_hundredth_of_the_run():
    brief = je.model(lambda t, y, p: jnp.exp(-(((t - 1997) / 0.02) ** 2)), states=["x"])
    area = 0.02 * math.sqrt(math.pi)
    assert je.simulate(brief, {"x": 1}, 2000, t0=1990)["x"] - 1 == pytest.approx(area, rel=1e-5)
    assert je.solve(brief, [1], 2000, t0=1990).ys[0, 0] - 1 == pytest.approx(area, rel=1e-5)


def test_a_state_that_only_negative_times_take_below_zero_goes_there():
    ramp = je.model(lambda t, y, p: t, states=["x"])
    assert je.simulate(ramp, {"x": 1}, 0, t0=-4)["x"] == pytest.approx(-7, rel=1e-7)
    assert je.solve(ramp, [1], 0, t0=-4).ys[0, 0] == pytest.approx(-7, rel=1e-7)


@pytest.mark.system
def test_solve_has_a_derivative_by_its_start_time():
    slope = jax.grad(lambda t0: je.solve(driven, [0.0], 1.0, t0=t0).ys[0, 0])(-2.0)
    assert slope == pytest.approx(-math.cos(-2), rel=1e-5)


def test_solve_warns_of_years():
    with pytest.raises(UserWarning, match="t0=1990"):
        je.solve(logistic, [0.1], YEARS)


def test_a_start_that_rounding_blurs_gives_a_warning():
    with pytest.warns(UserWarning, match="rounded by about.*nearer origin"):
        je.simulate(logistic, {"x": 0.1}, 1e12 + 1, t0=1e12)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"t": 30, "t0": 1990}, "not before t0 = 1990.*30 is earlier"),
        ({"t": [-1, 1]}, "give t0"),
        ({"t": 2000, "t0": 1990, "jumps": [5]}, "jumps must"),
        ({"t": 2000, "t0": 1990, "pulses": je.Pulse(5, lambda t, y, p: y)}, "pulse's times must"),
        ({"t": 1, "t0": math.nan}, "t0 must be finite"),
        ({"t": 1, "t0": "1990-01-01"}, "t0 has dates, but neither"),
    ],
)
def test_a_time_before_the_start_is_refused(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        je.simulate(logistic, **arguments)


def test_the_command_runs_for_the_horizon_and_saves_from_the_start(tmp_path, capsys):
    (model := tmp_path / "m.toml").write_text(GROWTH)
    assert main(["simulate", str(model), "--t0", "-1", "-o", str(tmp_path / "run.nc")]) == 0
    assert "from time -1 to time 1." in capsys.readouterr().out
    saved = je.load(tmp_path / "run.nc")
    np.testing.assert_allclose(saved["x"], logistic_at(np.linspace(0, 2, 2001), 0.1, 1), rtol=1e-7)
    assert main(["simulate", str(model), "--t0", "1990", "-t", "1990.125,1991"]) == 0
    assert "1990.125" in capsys.readouterr().out


def test_the_axis_of_a_plot_shows_whole_years():
    figure = je.plot(je.simulate(logistic, {"x": 0.1}, [1990, 1990.25, 1990.5], t0=1990))
    figure.canvas.draw()
    assert "1990.2" in [label.get_text() for label in figure.axes[0].get_xticklabels()]


def test_a_study_takes_a_start_time(tmp_path):
    years = RUNS.replace("t = 2", "t = [1991, 1992]")
    result = result_of(write(tmp_path, years + "t0 = 1990"))
    expected = logistic_at(result["t"] - 1990, result["x_0"], result["r"])
    assert abs(result["x"] / expected - 1).max() < 1e-7
    with pytest.raises(ValueError, match="t0 was 1990"):
        je.batch.run(write(tmp_path, years + "t0 = 1991"))
    with pytest.warns(UserWarning, match="t0=1991"):
        result_of(write(tmp_path, years), overwrite=True)
