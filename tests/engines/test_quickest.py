"""The method that `solver="auto"` takes, and values that are read off a step."""

import json

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import jaxeco as je

R, T = np.linspace(0.5, 2, 300), np.linspace(0, 12, 1201)
growth = je.model(
    lambda t, y, p: jnp.stack([p.r * y[0] * (1 - y[0]), jnp.cos(t) - y[1]]),
    states={"x": None, "y": (-1, 1)},
    params={"r": 1.0},
    start={"x": 0.1, "y": 0.5},
)


def solver_of(result):
    return json.loads(result.attrs["settings"])["solver"]


@pytest.mark.parametrize(("solver", "taken"), [("tsit5", "tsit5"), ("auto", "taylor")])
def test_many_times_are_right_and_take_no_steps(solver, taken):
    run = je.simulate(growth, {"r": R}, T, solver=solver)
    assert solver_of(run) == taken
    assert run["steps"].max() < len(T) / 5
    np.testing.assert_allclose(run["x"], 1 / (1 + 9 * np.exp(-np.outer(R, T))), rtol=1e-7)
    np.testing.assert_allclose(run["y"][7], (np.cos(T) + np.sin(T)) / 2, atol=2e-8)


def test_so_are_those_of_a_model_in_loops():
    matrix = np.random.default_rng(0).uniform(0, 0.1, (16, 16)) - np.eye(16)
    model = je.model(
        lambda t, y, p: matrix @ y[0], states={"x": (0, 1)}, coords={"i": 16}, dims={"x": "i"}
    )
    run = je.simulate(model, {"x": 1}, T)
    assert run["steps"] < len(T) / 5
    np.testing.assert_allclose(run["x"], [expm(matrix * t).sum(axis=1) for t in T], rtol=1e-7)


def test_a_pulse_and_a_switch_fall_between_the_right_times():
    model = je.model(
        lambda t, y, p: -y * jnp.where(t < 8, 0.1, 1), states={"x": None}, start={"x": 1}
    )
    run = je.simulate(model, {}, T, pulses=je.Pulse([4.0], lambda t, y, p: {"x": 2.0}))
    rest = np.exp(-0.1 * np.minimum(T, 8) - np.maximum(T - 8, 0))
    np.testing.assert_allclose(run["x"], rest * np.where(T <= 4, 1, 2 * np.exp(0.4)), rtol=1e-7)


def test_nothing_is_recorded_past_a_blow_up():
    model = je.model(lambda t, y, p: 1 + y**2, states={"x": (-1, 1)}, start={"x": 0})
    run = je.simulate(model, {"x": np.zeros(300)}, T).isel(x_0=0)
    assert run["status"] == je.Status.BLOW_UP
    np.testing.assert_allclose(run["x"], np.where(np.pi / 2 > T, np.tan(T), np.nan), rtol=1e-4)


@pytest.mark.parametrize("rate", [lambda x: 1 - jnp.abs(x), lambda x: 1 - jnp.sqrt(x)])
def test_a_kink_or_a_root_gets_no_series(rate):
    model = je.model(lambda t, y, p: rate(y), states={"x": (0, 1)})
    run = je.simulate(model, {"x": np.linspace(0, 1, 300)}, 60.0)
    assert solver_of(run) == "tsit5"
    np.testing.assert_allclose(run["x"], 1, rtol=1e-7)


def test_stiff_members_still_go_to_the_implicit_method():
    model = je.model(
        lambda t, y, p: p.k * (jnp.cos(t) - y),
        states={"x": (-1, 1)},
        params={"k": 1.0},
        start={"x": 1},
    )
    k = np.geomspace(1, 1e8, 300)
    run = je.simulate(model, {"k": k}, 30.0)
    assert solver_of(run) == "taylor" and run["steps"].max() < 50_000
    np.testing.assert_allclose(
        run["x"], (k * k * np.cos(30) + k * np.sin(30)) / (k * k + 1), atol=1e-7
    )
