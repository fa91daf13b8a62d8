import json
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from examples import logistic, lotka_volterra, robertson, rosenzweig
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import jaxeco as je
from jaxeco import Status


@pytest.fixture(params=["fused", "diffrax"])
def engine(request):
    """Both are among the quick tests here."""
    return request.param


def one_state(rate, **more):
    return je.model(lambda t, y, p: rate(t, y[0], p), states=["x"], **more)


def logistic_at(t, x0, r=1.0):
    return x0 / (x0 + (1 - x0) * np.exp(-r * t))


@pytest.mark.parametrize("solver", ["tsit5", "dopri8", "implicit"])
def test_logistic_growth_matches_its_closed_form(engine, solver):
    times = np.linspace(0, 5, 6)
    members = je.grid({"x": [0.1, 1.7], "r": [0.5, 1, 2]})
    run = je.simulate(logistic, members, times, rtol=1e-10, solver=solver, engine=engine)
    assert run["x"].dims == ("x_0", "r", "t")
    assert run.attrs["engine"] == engine
    expected = logistic_at(run["t"], run["x_0"], run["r"]).transpose(*run["x"].dims)
    np.testing.assert_allclose(run["x"], expected, rtol=1e-8)
    assert (run["x"].isel(t=0) == run["x_0"]).all()


@settings(max_examples=40)
@given(st.floats(-200, 3), st.floats(0.01, 50), st.floats(0, 100))
def test_logistic_growth_keeps_its_relative_accuracy_at_any_size(exponent, r, t):
    run = je.simulate(logistic, {"x": 10**exponent, "r": r}, t)
    assert run["x"].item() == pytest.approx(logistic_at(t, 10**exponent, r), rel=1e-5, abs=0)


@pytest.mark.parametrize(("solver", "order"), [("tsit5", 5), ("dopri8", 8), ("implicit", 4)])
def test_each_fused_method_has_its_order(solver, order):
    """Steps grow as a known power of the tolerance only if every coefficient is right."""

    @je.model(states={"x": (-1, 1), "v": (-1, 1)}, start={"x": 1, "v": 0})
    def forced(t, y, p):
        return y[1], -y[0] + jnp.cos(2 * t)

    runs = [
        je.simulate(forced, t=300.0, rtol=tol, atol=tol, solver=solver) for tol in (1e-8, 1e-12)
    ]
    assert math.log(1e4) / math.log(runs[1]["steps"] / runs[0]["steps"]) == pytest.approx(
        order, rel=0.12
    )
    assert runs[1]["x"].item() == pytest.approx((4 * math.cos(300) - math.cos(600)) / 3, abs=1e-8)


def test_the_copied_tableau_is_diffraxs():
    from diffrax import Tsit5

    from jaxeco._engines.fused.methods import TSIT5

    assert [list(row) for row in TSIT5.a] == [row.tolist() for row in Tsit5.tableau.a_lower]
    assert (list(TSIT5.c), list(TSIT5.error)) == (
        Tsit5.tableau.c.tolist(),
        Tsit5.tableau.b_error.tolist(),
    )


def test_twenty_species_with_an_array_parameter_run_fused():
    model = lotka_volterra(20)
    run = je.simulate(
        model, je.sample(40, model.ranges), 10.0, rtol=1e-9, solver="tsit5", engine="fused"
    )
    r, a = model.params["r"], model.params["A"]
    start = [run[f"{name}_0"][33].item() for name in model.states]
    expected = solve_ivp(
        lambda t, y: r * y * (1 - a @ y), (0, 10), start, "DOP853", rtol=1e-12, atol=0
    )
    np.testing.assert_allclose(
        [run[name][33] for name in model.states], expected.y[:, -1], rtol=1e-8
    )


def test_a_deep_trough_is_followed_and_left(engine):
    @je.model(states=["s", "i"], start={"s": 0.08, "i": 0.01})
    def measles(t, y, p):
        s, i = y
        return 0.0125 * (1 - s) - 750 * s * i, (750 * s - 52.0125) * i

    run = je.simulate(measles, t=20.0, engine=engine)
    assert run["i"].item() == pytest.approx(1.368542e-5, rel=1e-4)
    assert run["s"].item() == pytest.approx(0.0666257, rel=1e-5)


def test_robertsons_stiff_problem_needs_no_settings(engine):
    run = je.simulate(robertson, t=40.0, engine=engine)
    assert [run[k].item() for k in "abc"] == pytest.approx(
        [0.7158271, 9.185535e-6, 0.2841637], rel=2e-7
    )
    assert run["steps"] < 5000


@pytest.mark.system
def test_diffraxs_own_implicit_solver_can_be_chosen():
    run = je.simulate(robertson, t=40.0, rtol=1e-6, solver="kvaerno5")
    assert "Kvaerno5" in run.attrs["engine_reason"]
    assert [run[k].item() for k in "abc"] == pytest.approx(
        [0.7158271, 9.185535e-6, 0.2841637], rel=2e-5
    )


def test_decay_keeps_its_relative_accuracy(engine):
    run = je.simulate(one_state(lambda t, x, p: -50 * x), {"x": [1, -1]}, 10.0, engine=engine)
    np.testing.assert_allclose(run["x"], [math.exp(-500), -math.exp(-500)], rtol=1e-9)


def test_a_rare_invader_arrives_and_an_absent_one_does_not(engine):
    run = je.simulate(logistic, {"x": [1e-30, 0]}, [69.0, 200.0], engine=engine)
    np.testing.assert_allclose(run["x"], [[logistic_at(69, 1e-30), 1], [0, 0]], rtol=1e-6)


def test_a_rare_pair_of_stages_is_not_lost_below_a_tolerance():
    @je.model(states=["young", "adult"])
    def stages(t, y, p):
        return 3 * y[1] - y[0], 3 * y[0] - y[1]

    run = je.simulate(stages, {"young": 1e-25, "adult": 0}, 25.0)
    assert run["adult"].item() == pytest.approx(0.5e-25 * math.exp(50), rel=1e-6)


def test_one_huge_state_does_not_hide_a_small_one():
    model = je.model(lambda t, y, p: (1e9 - y[0], 0.01 * y[1] * (1 - y[1])), states=["x", "y"])
    run = je.simulate(model, {"x": 1e9, "y": 1e-6}, [1000.0, 5000.0])
    np.testing.assert_allclose(run["y"], logistic_at(run["t"], 1e-6, 0.01), rtol=1e-6)
    np.testing.assert_allclose(run["x"], 1e9, rtol=1e-7)


def test_no_population_goes_negative_even_at_loose_tolerances(engine):
    model = je.models.hsieh("case8")
    run = je.simulate(
        model,
        je.sample(200, model.ranges),
        np.arange(0, 200, 20),
        rtol=1e-3,
        atol=1e-3,
        engine=engine,
    )
    assert json.loads(run.attrs["settings"])["log_states"] == ["S", "I", "P1"]
    assert all((run[name] >= 0).all() for name in model.states)


def test_a_state_that_the_equations_take_below_zero_goes_there():
    harvested = one_state(lambda t, x, p: p.supply - x, params={"supply": 1.0})
    run = je.simulate(harvested, {"x": [1, -3], "supply": [-1, 1]}, 1.0)
    np.testing.assert_allclose(
        run["x"], (run["x_0"] - run["supply"]) / math.e + run["supply"], rtol=1e-6
    )


def test_a_factor_that_cancels_is_no_barrier():
    run = je.simulate(one_state(lambda t, x, p: x * (-1 / x)), {"x": 1}, 2.3)
    assert run["x"].item() == pytest.approx(-1.3)


def test_a_failing_member_is_marked_alone(engine):
    run = je.simulate(
        one_state(lambda t, x, p: x**2), {"x": [1, -1, np.nan, np.inf]}, [0.5, 2.0], engine=engine
    )
    assert run["status"].values.tolist() == [Status.BLOW_UP, Status.OK, *[Status.BAD_START] * 2]
    assert run["ok"].values.tolist() == [False, True, False, False]
    np.testing.assert_allclose(
        run["x"], [[2, np.nan], [-2 / 3, -1 / 3], *[[np.nan] * 2] * 2], rtol=1e-6
    )


def test_leaving_the_domain_gives_zero_or_a_mark(engine):
    run = je.simulate(one_state(lambda t, x, p: -jnp.sqrt(x)), {"x": 1}, 3.0, engine=engine)
    assert run["x"] == 0 if run["ok"] else np.isnan(run["x"])


def test_an_exhausted_budget_marks_that_member_alone(engine):
    run = je.simulate(rosenzweig, {"x": [0, 1], "y": 1}, 1000.0, max_steps=100, engine=engine)
    assert run["status"].values.tolist() == [Status.OK, Status.MAX_STEPS]
    assert np.isnan(run["x"][1])
    assert "max_steps" in Status.MAX_STEPS.message


def test_one_stiff_member_does_not_hold_up_the_rest(engine):
    model = one_state(lambda t, x, p: -p.k * (x - jnp.cos(t)), params={"k": 1.0})
    k = np.where(np.arange(10_000 if engine == "fused" else 300) == 77, 1e7, 1.0)
    run = je.simulate(model, je.table({"k": k, "x": 0}), 10.0, engine=engine)
    expected = k * (k * math.cos(10) + math.sin(10) - k * np.exp(-10 * k)) / (k**2 + 1)
    np.testing.assert_allclose(run["x"], expected, rtol=1e-6)
    assert run["steps"][77] < 20_000
    assert run["steps"].where(k == 1).max() < 300


def test_a_members_result_does_not_depend_on_the_others():
    everyone = je.simulate(rosenzweig, je.sample(40_000, rosenzweig.ranges), 30.0, rtol=1e-6)
    few = je.simulate(rosenzweig, je.sample(23, rosenzweig.ranges), 30.0, rtol=1e-6)
    assert (everyone["x"][:23] == few["x"]).all()


@pytest.mark.whole_pools
def test_a_new_value_or_size_does_not_recompile(engine, monkeypatch):
    from jaxeco._engines.llvm.kernel import Kernel

    compiled = []
    build = Kernel.__init__
    monkeypatch.setattr(
        Kernel, "__init__", lambda *args: (compiled.append("kernel"), build(*args))[1]
    )

    def listener(event, duration, **_):
        compiled.extend([event] * ("backend_compile" in event))

    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        model = one_state(lambda t, x, p: p.r * x * (1 - x), params={"r": 1.0})
        je.simulate(model, {"x": [0.1, 0.2]}, 1.0, engine=engine)
        assert compiled
        compiled.clear()
        je.simulate(model.with_params(r=2), je.sample(3000, {"x": (0, 1)}), 2.0, engine=engine)
        je.simulate(model, {"x": 0.5, "r": [1, 2, 3]}, 3.0, engine=engine)
        assert not compiled
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)


def test_a_request_too_large_for_memory_is_refused_at_once():
    with pytest.raises(ValueError, match=r"1,000,000,000 members at 10,000 times.*TiB.*batch"):
        je.simulate(logistic, je.sample(10**9, {"x": (0, 1)}), np.linspace(0, 1, 10_000))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"t": None}, "Give t"),
        ({"t": -1}, "not negative"),
        ({"t": [2, 1]}, "increasing"),
        ({"t": []}, "one or more"),
        ({"t": np.nan}, "finite"),
        ({"rtol": 0}, "rtol must be positive"),
        ({"rtol": 1e-20}, "rtol must be from"),
        ({"atol": -1}, "atol must be positive"),
        ({"solver": "tsit"}, "Did you mean 'tsit5'"),
        ({"solver": 5}, "adaptive diffrax solver"),
        ({"engine": "fuse"}, "Did you mean 'fused'"),
        ({"engine": "fused", "precision": "float32"}, "float64 only"),
        ({"max_steps": 0}, "at least 1"),
        ({"ensemble": {"R": 1}}, "Did you mean 'r'"),
        ({"ensemble": {"r": [1, np.nan]}}, "NaN"),
        ({"stop_below": {"y": 1}}, "no state 'y'"),
        ({"pulses": [(1, abs)]}, "jaxeco.Pulse"),
    ],
)
def test_a_mistake_names_its_cause(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        je.simulate(logistic, **{"t": 1.0} | arguments)
