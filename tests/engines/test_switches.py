"""Runs across switches, along them, through extinction, and driven by tables."""

import jax.numpy as jnp
import numpy as np
import pytest
from examples import ENGINES_SLOW
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from seasonal_cases import herd, ratio_dependent, threshold_harvest

import jaxeco as je


@je.model(states={"x": (-1, 1)}, params={"open": 0.3, "every": 1.0})
def gated(t, x, p):
    return jnp.where(t % p.every < p.open * p.every, 1.0, 0.0)


@settings(max_examples=25)
@given(share=st.floats(1e-6, 0.99), every=st.floats(0.01, 7), end=st.floats(0.1, 30))
def test_no_switch_in_time_is_missed_however_short(share, every, end):
    run = je.simulate(gated, {"x": 0, "open": share, "every": every}, end)
    whole, rest = divmod(end, every)
    assert run["x"].item() == pytest.approx(
        whole * share * every + min(rest, share * every), abs=1e-10
    )


@pytest.mark.parametrize("engine", ENGINES_SLOW)
def test_a_harvest_above_a_threshold_slides_along_it(engine):
    run = je.simulate(threshold_harvest, {"x": 1, "y": 1}, [20.0, 22.0, 200.0], engine=engine)
    assert run["ok"] and run["steps"] < 1000
    np.testing.assert_allclose(run["x"], 0.5, rtol=1e-9)
    # On the threshold the predator is logistic, with a rate of 0.3 and a capacity of 1.
    first, second, last = 1 / run["y"].values - 1
    assert second == pytest.approx(first * np.exp(-0.6), rel=1e-4) and abs(last) < 1e-7


@pytest.mark.parametrize("engine", ENGINES_SLOW)
def test_a_slide_ends_when_one_side_lets_go(engine):
    @je.model(states={"x": (-2, 2)})
    def friction(t, x, p):
        return t / 2 - jnp.sign(x)

    # It reaches 0 at 2 - √2, is held until the pull passes 1 at time 2, and leaves as (t - 2)²/4.
    run = je.simulate(friction, {"x": 0.5}, [0.5, 1.0, 1.99, 4.0], engine=engine)
    np.testing.assert_allclose(run["x"], [0.0625, 0, 0, 1], atol=1e-8)


@settings(max_examples=20)
@given(slow=st.floats(0.1, 3), fast=st.floats(0.1, 30), level=st.floats(1.1, 5))
def test_a_switch_in_the_states_is_located(slow, fast, level):
    run = je.simulate(
        two_speeds, {"x": 1, "slow": slow, "fast": fast, "level": level}, np.log(level) / slow + 0.1
    )
    assert run["x"].item() == pytest.approx(level * np.exp(0.1 * fast), rel=1e-7)


@je.model(states=["x"], params={"slow": 1.0, "fast": 2.0, "level": 2.0})
def two_speeds(t, x, p):
    return jnp.where(x < p.level, p.slow, p.fast) * x


@pytest.mark.parametrize("engine", ENGINES_SLOW)
def test_a_slide_along_a_curved_surface_stays_on_it(engine):
    @je.model(states=dict.fromkeys("xy", (-2, 2)))
    def ring(t, state, p):
        x, y = state
        push = jnp.where(x**2 + y**2 < 1, 0.5, -2.0)
        return push * x - y, push * y + x

    run = je.simulate(ring, {"x": 0.5, "y": 0}, 50.0, engine=engine)
    np.testing.assert_allclose([run["x"], run["y"]], [np.cos(50), np.sin(50)], atol=2e-6)


def test_kinks_cost_no_accuracy():
    @je.model(states=dict.fromkeys("xva", (-1, 1)))
    def rectified(t, y, p):
        return y[1], -y[0], jnp.maximum(y[0], 0)

    run = je.simulate(rectified, {"x": 0, "v": 1, "a": 0}, 20 * np.pi)
    assert run["a"].item() == pytest.approx(20, rel=1e-7)


def test_a_herd_dies_out_in_finite_time_and_the_run_goes_on(engine):
    run = je.simulate(herd, {"x": 0.1, "y": 1}, [0.92270, 0.92271, 5.0], engine=engine)
    assert run["ok"] and run["x"][0] > 0 and (run["x"][1:] == 0).all()
    assert run["y"][-1].item() == pytest.approx(0.0520059, abs=6e-8)


def test_the_time_of_that_extinction():
    run = je.simulate(herd, {"x": 0.1, "y": 1}, 5.0, stop_below={"x": 1e-20})
    assert run["t_stop"].item() == pytest.approx(0.9227047, abs=1e-7)


@settings(max_examples=15)
@given(power=st.floats(0.1, 0.9), start=st.floats(1e-3, 1e3))
def test_any_power_below_one_ends_at_zero(power, start):
    end = start ** (1 - power) / (1 - power)
    run = je.simulate(eroded, {"x": start, "power": power}, [end / 2, 3 * end])
    assert run["ok"] and run["x"][1] == 0
    assert run["x"][0].item() == pytest.approx(start * 0.5 ** (1 / (1 - power)), rel=1e-6)


@je.model(states=["x"], params={"power": 0.5})
def eroded(t, x, p):
    return -(x**p.power)


@pytest.mark.parametrize("engine", ENGINES_SLOW)
def test_a_ratio_dependent_collapse_can_be_run_for_ever(engine):
    run = je.simulate(ratio_dependent, {"x": 0.5, "y": 0.5}, 1e4, engine=engine)
    assert run["ok"] and run["x"] == 0 and run["y"] < 1e-150


@pytest.mark.parametrize("engine", ENGINES_SLOW)
@pytest.mark.parametrize("is_parameter", [False, True])
def test_a_hundred_thousand_rows_of_weather(is_parameter, engine):
    days = np.linspace(0, 3650, 100_000)
    warmth = np.sin(2 * np.pi * days / 365) + np.random.default_rng(0).normal(0, 0.3, days.size)

    @je.model(states=["x"], params={"r": 0.01} | ({"warmth": warmth} if is_parameter else {}))
    def grown(t, x, p):
        return p.r * jnp.interp(t, days, p.warmth if is_parameter else warmth) * x

    last, options = (100_000, {}) if engine == "fused" else (2000, {"engine": engine})
    runs = je.simulate(grown, {"x": 1, "r": [0.01, 0.02]}, days[last - 1], **options)
    assert runs.attrs["engine"] == engine
    area = np.trapezoid(warmth[:last], days[:last])
    np.testing.assert_allclose(runs["x"], np.exp(area * runs["r"]), rtol=1e-9)


@pytest.mark.system
def test_a_response_from_a_table_of_the_states():
    prey, eaten = np.array([0, 0.3, 1, 4]), np.array([0, 0.05, 0.6, 0.8])

    def rates(t, y, interp):
        loss = interp(y[0], prey, eaten) * y[1]
        return y[0] * (1 - y[0] / 3) - loss, loss - 0.4 * y[1]

    model = je.model(lambda t, y, p: rates(t, y, jnp.interp), states=["x", "y"])
    run = je.simulate(model, {"x": 2, "y": 1}, 30.0)
    known = solve_ivp(rates, (0, 30), [2, 1], args=(np.interp,), rtol=1e-12, atol=1e-14).y[:, -1]
    assert run.attrs["engine"] == "fused"
    np.testing.assert_allclose([run["x"], run["y"]], known, rtol=1e-6)


@pytest.mark.parametrize(
    "precision", [pytest.param("float64", marks=pytest.mark.system), "float32"]
)
def test_a_slide_in_the_programs_of_a_card(precision, monkeypatch):
    monkeypatch.setenv("JAXECO_FUSED_TARGET", "xla")
    run = je.simulate(threshold_harvest, {"x": 1, "y": 1}, 200.0, precision=precision)
    assert run.attrs["engine_target"] == "xla" and run["steps"] < 1000
    np.testing.assert_allclose([run["x"], run["y"]], [0.5, 1], rtol=1e-4)


def test_a_run_may_start_where_a_shifted_remainder_wraps(engine):
    def rates(t, y, p):
        return [jnp.where((t + 365) % 365 < 100, 1.0, 0.0)]

    model = je.model(rates, states=["x"], start={"x": 0})
    assert je.simulate(model, t=400, engine=engine)["x"] == pytest.approx(135)
