"""Optima that a formula or SciPy gives too."""

import json
import math

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.integrate import solve_ivp

import jaxeco as je

system = pytest.mark.system
both_engines = pytest.mark.parametrize("engine", ["fused", pytest.param("diffrax", marks=system)])


@je.model(states=["S", "I"], params={"s": 20.0, "beta": 0.3}, start={"S": 0.99, "I": 0.01})
def lockdown(t, y, p):
    new = jnp.where((t > p.s) & (t < p.s + 15), 0.1, p.beta) * y[0] * y[1]
    return -new, new - 0.1 * y[1]


def lockdown_by_scipy(s, beta=0.3, infected=0.01):
    """The states at the start of the lockdown, at its end, and on day 200."""
    y, ends = [0.99, infected], []
    for span, b in (((0, s), beta), ((s, s + 15), 0.1), ((s + 15, 200), beta)):

        def rates(t, y, b=b):
            return (-b * y[0] * y[1], (b * y[0] - 0.1) * y[1])

        ends.append(y := solve_ivp(rates, span, y, "DOP853", rtol=1e-11, atol=1e-14).y[:, -1])
    return np.array(ends)


FISHERY = je.model(
    lambda t, y, p: y * (p.r - y) - p.E * y,
    states=["x"],
    params={"E": 0.1, "r": 1.0},
    start={"x": 0.5},
    outputs={"catch": lambda t, y, p: p.E * y[0]},
)
SEASONS = je.model(
    lambda t, y, p: (y[0] * (1 - y[0]), 0.0),
    states=["x", "C"],
    params={"h": 0.1},
    start={"x": 1, "C": 0},
    period=1.0,
    pulses=je.Pulse(0.5, lambda t, y, p: {"x": y[0] * (1 - p.h), "C": y[1] + p.h * y[0]}),
)
STEPS = 12


@je.model(states=["x", "cost"], params={"u": np.zeros(STEPS)}, start={"x": 1, "cost": 0})
def regulator(t, y, p):
    u = p.u[jnp.clip(jnp.floor(t * STEPS).astype(int), 0, STEPS - 1)]
    return u, y[0] ** 2 + u**2


def notes(result):
    return " ".join(json.loads(result.attrs["notes"]))


@both_engines
def test_the_best_date_of_a_lockdown(engine):
    found = je.optimise(lockdown, {"s": (0, 100)}, maximise="S", t=200, engine=engine)
    assert found["best"].sel(parameter="s") == pytest.approx(24.573, abs=5e-4)
    assert found["value"] == pytest.approx(0.1288157, abs=5e-8)
    assert not found["on_bound"] and not notes(found) and found.attrs["engine"] == engine


@both_engines
def test_the_maximum_sustainable_yield(engine):
    found = je.optimise(FISHERY, {"E": (0, 2)}, maximise="catch", engine=engine)
    assert_allclose([found["best"].item(), found["value"]], [0.5, 0.25], 1e-6)
    assert found.sizes["optimum"] == 1


@system
@pytest.mark.parametrize("aim", [lambda t, y, p: p.E * y[0], lambda run: run["E"] * run["x"]])
def test_a_stock_that_must_stay_above_a_level(aim):
    found = je.optimise(
        FISHERY, {"E": (0, 2)}, maximise=aim, keep_above={"x": 0.6}, keep_below={"catch": 1}
    )
    assert_allclose([found["best"].item(), found["value"]], [0.4, 0.24], 1e-7)
    assert_allclose(found["extreme"], [0.6, 0.24], 1e-7)
    assert found["active"].values.tolist() == [True, False]


@system
def test_a_peak_at_the_moving_start_of_a_lockdown_is_kept_below_a_level():
    found = je.optimise(lockdown, {"s": (0, 100)}, maximise="S", t=200, keep_below={"I": 0.2})
    expected = optimize.brentq(lambda s: lockdown_by_scipy(s)[0, 1] - 0.2, 10, 24)
    assert found["best"].item() == pytest.approx(expected, rel=1e-7) and found["active"]


@system
def test_a_pulsed_harvest():
    found = je.optimise(SEASONS, {"h": (0, 0.9)}, maximise="C_rate")
    assert_allclose(
        [found["best"].item(), found["value"]], [1 - math.exp(-0.5), math.tanh(0.25)], 1e-5
    )
    # The stock is least just after a harvest, at 1 - h e/(e - 1) once it has settled.
    for when, aim in (({"t": 60}, "C"), ({}, "C_rate")):
        found = je.optimise(SEASONS, {"h": (0, 0.9)}, maximise=aim, keep_above={"x": 0.5}, **when)
        assert found["best"].item() == pytest.approx((1 - 1 / math.e) / 2, rel=1e-6)


@system
def test_a_mean_and_a_bound_along_a_forced_cycle():
    """x = a (cos t + sin t) / 2, whose square has the mean a²/4 and the peak a²/2."""
    model = je.model(
        lambda t, y, p: p.a * jnp.cos(t) - y, states={"x": (-1, 1)}, params={"a": 1.0}, period=2 * np.pi,
        outputs={"square": lambda t, y, p: y[0] ** 2},
    )  # fmt: skip
    found = je.optimise(
        model, {"a": (0.1, 5)}, maximise="square", keep_below={"square": 2}, effort=0.1
    )
    assert_allclose([found["best"].item(), found["value"]], [2, 1], 2e-3)
    assert found["value"] == pytest.approx(found["best"].item() ** 2 / 4, rel=1e-7)


@system
def test_the_end_of_an_epidemic_is_its_long_run():
    model = je.model(
        lambda t, y, p: (-p.b * y[0] * y[1], p.b * y[0] * y[1] - y[1], y[1]),
        states=["S", "I", "R"], params={"b": 2.0}, start={"S": 0.99, "I": 0.01, "R": 0},
    )  # fmt: skip
    found = je.optimise(model, {"b": (0.5, 3)}, maximise=lambda run: run["S"] * run["b"] ** 2)

    def aim(b):
        return -(b**2) * optimize.brentq(lambda s: math.log(s / 0.99) + b * (1 - s), 1e-6, 0.99)

    expected = optimize.minimize_scalar(aim, bounds=(0.5, 3), options={"xatol": 1e-8})
    assert_allclose([found["best"].item(), found["value"]], [expected.x, -expected.fun], 1e-5)


@system
def test_a_quota_at_the_edge_of_collapse_is_said_to_be():
    model = je.model(
        lambda t, y, p: y * (1 - y) - p.H * y / (0.01 + y),
        states=["x"],
        params={"H": 0.1},
        start={"x": 1},
    )
    found = je.optimise(
        model, {"H": (0, 1)}, maximise=lambda t, y, p: y[0] > 0.1, keep_above={"x": 0}
    )
    assert found["best"] < 1.01**2 / 4 and found["value"] == 1
    found = je.optimise(model, {"H": (0, 1)}, maximise=lambda t, y, p: p.H * (y[0] > 0.1))
    assert found["best"].item() == pytest.approx(1.01**2 / 4, rel=1e-4) and "at an edge" in notes(
        found
    )


@system
@pytest.mark.parametrize("level", [-10, 0.8])
def test_a_control_is_an_array(level):
    """The cost is quadratic in the control, and x is least at the end of a step."""

    def path(u):
        return 1 + np.append(0, np.cumsum(u)) / STEPS

    def cost(u):
        x = path(u)
        return np.mean(x[:-1] * x[1:] + np.diff(x) ** 2 / 3 + u**2)

    bound = {"type": "ineq", "fun": lambda u: path(u) - level}
    expected = optimize.minimize(cost, np.zeros(STEPS), constraints=bound, tol=1e-14)
    options = {"keep_above": {"x": level}} if level > 0 else {}
    found = je.optimise(regulator, {"u": (-2, 2)}, minimise="cost", t=1, **options)
    assert_allclose(found["best"], expected.x, atol=2e-5)
    assert found["value"] == pytest.approx(expected.fun, rel=1e-8)
    assert len(je.plot(found).axes) == 1


@system
def test_the_mean_over_an_ensemble_of_parameters_and_starts():
    members = {"beta": [0.25, 0.3, 0.4], "I": [0.01, 0.002, 0.02]}
    found = je.optimise(lockdown, {"s": (1, 100)}, maximise="S", t=200, ensemble=je.table(members))

    def aim(s):
        return -np.mean(
            [lockdown_by_scipy(s, *own)[-1, 0] for own in zip(*members.values(), strict=True)]
        )

    days = np.arange(2, 60, 2.0)
    near = days[np.argmin(list(map(aim, days)))]
    expected = optimize.minimize_scalar(aim, bounds=(near - 2, near + 2))
    assert_allclose([found["best"].item(), found["value"]], [expected.x, -expected.fun], 1e-4)


@system
def test_every_member_keeps_to_a_level_in_the_long_run():
    options = {"maximise": "catch", "ensemble": {"r": [1, 2]}}
    assert je.optimise(FISHERY, {"E": (0, 0.9)}, **options)["best"].item() == pytest.approx(
        0.75, rel=1e-6
    )
    found = je.optimise(FISHERY, {"E": (0, 0.9)}, keep_above={"x": 0.4}, **options)
    assert_allclose([found["best"].item(), found["value"]], [0.6, 0.6 * 0.9], 1e-7)


@system
def test_a_function_of_a_whole_run_and_a_start_to_choose():
    times = np.linspace(1, 5, 9)
    wanted = 0.7 / (1 + (0.7 / 0.2 - 1) * np.exp(-0.7 * times))
    found = je.optimise(
        FISHERY, {"E": (0, 0.9), "x": (0.01, 1)}, t=times,
        minimise=lambda run: jnp.sum((run["catch"] - run["E"] * wanted) ** 2 + (run.ys[:, 0] - wanted) ** 2),
    )  # fmt: skip
    assert_allclose(found["best"], [0.3, 0.2], 1e-5)


@system
@pytest.mark.parametrize("seed", range(4))
def test_rivals_are_listed_best_first(seed):
    turns, tilt = np.random.default_rng(seed).uniform([2, 0.1], [5, 0.5])
    model = je.model(lambda t, y, p: [jnp.sin(2 * np.pi * p.k * p.a) - p.c * p.a], states=["x"],
                     params={"a": 0.0, "k": turns, "c": tilt}, start={"x": 0})  # fmt: skip
    found = je.optimise(model, {"a": (0, 1)}, maximise="x", t=1, seed=seed)
    speed = 2 * np.pi * turns
    peaks = (np.arccos(tilt / speed) + 2 * np.pi * np.arange(6)) / speed
    places = found["optima"].values[:, 0]
    assert_allclose(places[places < 1], peaks[peaks < 1], 1e-5)
    assert places.max() < 1 or speed * np.cos(speed) > tilt


@system
def test_bounds_that_are_reached_and_parameters_that_do_not_matter_are_named():
    found = je.optimise(FISHERY, {"E": (0.1, 0.3), "x": (0.2, 1)}, maximise="catch")
    assert found["best"].sel(parameter="E") == 0.3 and found["on_bound"].sel(parameter="E")
    assert "bounds of E," in notes(found) and "does not depend on x," in notes(found)


@system
def test_points_that_fail_are_left_out_with_a_warning():
    model = je.model(lambda t, y, p: p.a * y**2, states=["x"], params={"a": 1.0}, start={"x": 1})
    with pytest.warns(UserWarning, match="points within the bounds have no value"):
        found = je.optimise(model, {"a": (0.1, 2)}, minimise=lambda t, y, p: (y[0] - 2) ** 2, t=1)
    assert found["best"].item() == pytest.approx(0.5, rel=1e-6)
    with pytest.raises(je.InputError, match=r"no value of x anywhere.*do not reach t = 1"):
        je.optimise(model, {"a": (2, 3)}, maximise="x", t=1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "one of maximise and minimise"),
        ({"maximise": "x", "minimise": "x"}, "one of maximise and minimise"),
        ({"maximise": "cach"}, "no state or output 'cach'.*catch"),
        ({"maximise": 3}, "name of a state or an output"),
        ({"maximise": lambda run: run["y"]}, "run has no 'y'"),
        ({"maximise": lambda t, y, p: y[0] if y[0] > 0 else 0}, "JAX function"),
        ({"maximise": lambda run: run.ys, "t": [1, 2]}, "gives 2 values"),
        ({"maximise": "x", "t": [1, 2]}, "several times"),
        ({"maximise": "x", "t0": 3}, "Give t too"),
        ({"maximise": "x", "keep_above": {"y": 1}}, "no state or output 'y'"),
        ({"maximise": "x", "keep_above": {"x": np.inf}}, "must be finite"),
        ({"maximise": "x", "ensemble": {"E": [1, 2]}}, "both in params and in the ensemble"),
        ({"maximise": "x", "params": {"F": (0, 1)}}, "'F' to optimise"),
        pytest.param({"maximise": "x_rate"}, "x is no tally", marks=system),
        pytest.param(
            {"maximise": "x", "params": {"x": (0.1, 1)}}, "does not depend on x.*0.9 ", marks=system
        ),
        pytest.param({"maximise": "x", "t": 0}, "does not depend on E", marks=system),
        pytest.param(
            {"maximise": "catch", "keep_above": {"x": 2}},
            "keeps x above 2.*reaches 1\\.",
            marks=system,
        ),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises(je.InputError, match=message):
        je.optimise(FISHERY, **{"params": {"E": (0, 0.9)}} | arguments)


@system
def test_a_growing_tally_has_a_rate_and_no_value():
    with pytest.raises(je.InputError, match="Name C_rate"):
        je.optimise(SEASONS, {"h": (0.1, 0.5)}, maximise="C")


@system
@pytest.mark.parametrize("suffix", ["nc", "zarr"])
def test_a_result_is_saved_and_drawn(tmp_path, suffix):
    found = je.optimise(FISHERY, {"E": (0, 2)}, maximise="catch", t=20, keep_above={"x": 0.45})
    je.save(found, tmp_path / f"best.{suffix}")
    xr.testing.assert_identical(again := je.load(tmp_path / f"best.{suffix}"), found)
    (ax,) = je.plot(again).axes
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["breaks a limit", "best"]
