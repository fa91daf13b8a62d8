import math

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import jaxeco as je

HALVED = je.model(
    lambda t, y, p: p.r * y * (1 - y),
    states=["x"],
    params={"r": 1.0, "level": 0.8},
    start={"x": 0.4},
    events=[je.Event(lambda t, y, p: y[0] - p.level, lambda t, y, p: {"x": y[0] / 2})],
)
BALL = je.model(
    lambda t, y, p: (y[1], -1.0),
    states=["height", "speed"],
    params={"bounce": 0.5},
    start={"height": 0.5, "speed": 0.0},
    events=[je.Event(lambda t, y, p: -y[0], lambda t, y, p: {"speed": -p.bounce * y[1]})],
)


def logistic(x, t):
    return 1 / (1 + (1 / x - 1) * np.exp(-t))


def counting(when, rates=lambda t, y, p: (0.0, 0.0), params=None, **options):
    """The state `x` and a count `n` of events, of which the last was at `at`."""
    return je.model(
        lambda t, y, p: (*rates(t, y, p), 0.0, 0.0),
        states=["x", "v", "n", "at"],
        params=params,
        start={"x": 0.0, "v": 1.0, "n": 0.0, "at": -1.0},
        events=[je.Event(when, lambda t, y, p: {"n": y[2] + 1, "at": t}, **options)],
    )


def swing(t, y, p):
    return y[1], -y[0]


def test_a_population_that_is_halved_at_a_level_cycles_with_period_log_6(engine):
    t = np.linspace(0, 50, 201)
    run = je.simulate(HALVED, {}, t, engine=engine)
    assert run.attrs["engine"] == engine
    np.testing.assert_allclose(run["x"], logistic(0.4, t % math.log(6)), rtol=1e-6)
    assert run["n_events"] == 50 // math.log(6)


@pytest.mark.parametrize("solver", ["tsit5", "dopri8", "implicit", "taylor"])
@pytest.mark.parametrize("rtol", [1e-6, 1e-11])
def test_events_are_located_to_the_tolerance_by_every_method(solver, rtol):
    run = je.simulate(HALVED, {}, 10.0, solver=solver, rtol=rtol)
    assert run["x"] == pytest.approx(logistic(0.4, 10 % math.log(6)), rel=30 * rtol)


@pytest.mark.system
def test_events_run_in_the_programs_of_a_card(monkeypatch):
    monkeypatch.setenv("JAXECO_FUSED_TARGET", "xla")
    for precision, error in (("float64", 1e-6), ("float32", 1e-3)):
        run = je.simulate(HALVED, {}, 10.0, solver="tsit5", precision=precision)
        assert run["x"] == pytest.approx(logistic(0.4, 10 % math.log(6)), rel=error)


@settings(max_examples=25)
@given(st.floats(0.01, 30), st.floats(0.05, 0.99), st.floats(0.1, 20))
def test_any_rate_and_level_give_the_closed_form(r, level, t):
    period = math.log((2 - level) / (1 - level))
    run = je.simulate(HALVED, {"r": r, "level": level, "x": level / 2}, t, rtol=1e-11)
    assert run["n_events"] == r * t // period
    assert run["x"] == pytest.approx(logistic(level / 2, r * t % period), rel=1e-7)


def test_each_member_has_its_own_events_whatever_the_others_do():
    many = je.simulate(HALVED, {"r": np.linspace(0.1, 3, 300)}, 10.0)
    np.testing.assert_array_equal(many["n_events"], 10 * many["r"] // math.log(6))
    assert je.simulate(HALVED, {"r": 3.0}, 10.0)["x"] == many["x"][-1]


def test_a_start_on_the_level_is_an_event_and_one_beyond_it_is_not():
    run = je.simulate(HALVED, {"x": [0.8, 0.81]}, 1.0)
    np.testing.assert_allclose(run["x"], logistic(np.array([0.4, 0.81]), 1), rtol=1e-7)


def test_a_condition_that_comes_and_goes_within_a_step_is_caught(engine):
    model = counting(lambda t, y, p: y[0] - p.level, swing, {"level": 0.0})
    levels = np.array([1 - 1e-3, 1 - 1e-6, 1 + 1e-6])
    run = je.simulate(model, {"level": levels}, 10 * math.pi, rtol=1e-10, engine=engine)
    assert run["n"].values.tolist() == [5, 5, 0]
    np.testing.assert_allclose(run["at"][:2], 8 * math.pi + np.arcsin(levels[:2]), atol=1e-5)


@pytest.mark.parametrize(
    ("when", "count", "last"),
    [
        (lambda t, y, p: (t > 700) & (t < 700.001), 1, 700),
        (lambda t, y, p: t == 123.4, 1, 123.4),
        (lambda t, y, p: (t < 3) | (t > 3.0001), 1, 3.0001),
        (lambda t, y, p: jnp.sin(2 * jnp.pi * t) - 0.999, 1000, 999 + math.asin(0.999) / math.tau),
        (lambda t, y, p: t % 7 < 0.01, 142, 994),
        (lambda t, y, p: t % 7 == 0, 142, 994),
        (lambda t, y, p: jnp.floor(t / 30) % 2 == 1, 17, 990),
        (lambda t, y, p: t - 100.1 * (y[2] + 1), 9, 900.9),
    ],
)
def test_conditions_on_the_time_are_met_though_the_states_rest(when, count, last):
    run = je.simulate(counting(when), {}, 1000.0)
    assert run["ok"] and run["n"] == count
    assert run["at"] == pytest.approx(last, abs=1e-6)


def test_a_condition_with_no_formula_runs_on_diffrax():
    model = counting(lambda t, y, p: jnp.sort(y[:2])[0] > 0.5, swing)
    run = je.simulate(model, {}, 7.0)
    assert run.attrs["engine"] == "diffrax" and "event" in run.attrs["engine_reason"]
    assert run["n"] == 2 and run["at"] == pytest.approx(math.tau + math.pi / 6, abs=1e-6)


def test_a_value_at_an_events_time_follows_its_comparison():
    after, before = (
        je.simulate(counting(when), {}, [1.0, 2.0, 3.0])["n"].values.tolist()
        for when in (lambda t, y, p: t >= 2, lambda t, y, p: t > 2)
    )
    assert (after, before) == ([0, 1, 1], [0, 0, 1])


@pytest.mark.parametrize("at_start", [False, True])
def test_a_condition_that_holds_at_the_start(at_start):
    run = je.simulate(counting(lambda t, y, p: t >= 0, at_start=at_start), {}, [0.0, 1.0])
    assert run["n"].values.tolist() == [at_start] * 2


def test_a_ball_bounces_until_its_bounces_pile_up(engine):
    # It lands at time 1 with speed 1, and the flights after that last 1, 1/2, 1/4 and so on.
    run = je.simulate(BALL, {}, [1.5, 2.25, 2.9, 4.0], engine=engine)
    np.testing.assert_allclose(run["height"][:2], [1 / 8, 1 / 32], rtol=1e-7)
    assert run["status"] == je.Status.ENDLESS_EVENTS and not run["ok"]
    assert np.isfinite(run["height"]).values.tolist() == [True, True, True, False]


def test_no_ball_falls_through_the_floor():
    run = je.simulate(BALL, {"bounce": np.linspace(0.01, 0.95, 48)}, 100.0)
    assert (run["status"] == je.Status.ENDLESS_EVENTS).all()


def test_an_endless_cascade_gets_a_status_and_a_finite_one_ends():
    def flip(value):
        return lambda t, y, p: {"flag": value, "n": y[1] + 1}

    model = je.model(
        lambda t, y, p: (0.0, 0.0),
        states=["flag", "n"],
        params={"most": 1.0},
        start={"flag": 0, "n": 0},
        events=[
            je.Event(lambda t, y, p: (t > 1) & (y[0] == 0) & (y[1] < p.most), flip(1.0)),
            je.Event(lambda t, y, p: y[0] == 1, flip(0.0)),
        ],
    )
    run = je.simulate(model, {"most": [50, 1e9]}, 2.0)
    assert run["status"].values.tolist() == [je.Status.OK, je.Status.ENDLESS_EVENTS]
    assert run["n"][0] == 50


def test_events_of_one_moment_act_in_their_order():
    events = [
        je.Event(lambda t, y, p: t - 1, lambda t, y, p: y + 1),
        je.Event(lambda t, y, p: t - 1, lambda t, y, p: y * 10),
    ]
    model = je.model(lambda t, y, p: 0 * y, states=["x"], start={"x": 1}, events=events)
    assert je.simulate(model, {}, 2.0)["x"] == 20


def test_an_event_may_stop_the_run_after_its_effect():
    event = je.Event(lambda t, y, p: y[0] - 2, lambda t, y, p: {"x": 7.0}, stop=True)
    model = je.model(lambda t, y, p: y, states=["x"], events=event)
    run = je.simulate(model, {"x": [1, 1e-3]}, 5.0)
    assert run["status"].values.tolist() == [je.Status.STOPPED, je.Status.OK] and run["ok"].all()
    np.testing.assert_allclose(run["t_stop"], [math.log(2), np.nan], rtol=1e-7)
    np.testing.assert_allclose(run["x"], [7, 1e-3 * math.exp(5)], rtol=1e-7)


def test_an_effect_may_bring_a_species_in_or_take_it_below_zero():
    model = je.model(
        lambda t, y, p: (-y[0], y[0] - y[1]),
        states=["x", "y"],
        params={"new": 1.0},
        start={"x": 0, "y": 0},
        events=[je.Event(lambda t, y, p: t - 1, lambda t, y, p: {"x": p.new})],
    )
    run = je.simulate(model, {"new": [2.0, -2.0]}, 4.0)
    np.testing.assert_allclose(run["y"], np.array([6, -6]) * math.exp(-3), rtol=1e-7)


def test_a_species_that_an_event_sets_still_comes_back_from_any_depth():
    model = je.model(
        lambda t, y, p: (y[1] * y[0], 0.0),
        states=["x", "r"],
        start={"x": 1, "r": -1},
        events=[je.Event(lambda t, y, p: t - 300, lambda t, y, p: (y[0] / 2, 1.0))],
    )
    assert je.simulate(model, {}, 600.0)["x"] == pytest.approx(0.5, rel=1e-4)


def test_a_condition_that_settles_on_zero_does_not_hold_the_run_up():
    model = counting(lambda t, y, p: y[0] ** 2 - 1, lambda t, y, p: (1 - y[0], 0.0))
    run = je.simulate(model, {}, 2000.0)
    assert run["ok"] and run["steps"] < 20_000


def test_a_stiff_model_with_events_agrees_with_scipy():
    def rates(t, y, p=None):
        return -1e5 * (y[0] - y[1]), y[1] * (1 - y[0])

    def full(t, y):
        return y[0] - 0.9

    full.terminal, full.direction, t, y = True, 1, 0.0, np.array([0.3, 0.3])
    while t < 20:
        leg = solve_ivp(rates, (t, 20), y, "Radau", events=full, rtol=1e-11, atol=1e-13)
        t, y = leg.t[-1], leg.y[:, -1] * (0.5 if leg.status else 1)
    event = je.Event(lambda t, y, p: y[0] - 0.9, lambda t, y, p: y / 2)
    model = je.model(rates, states=["a", "b"], start={"a": 0.3, "b": 0.3}, events=event)
    run = je.simulate(model, {}, 20.0)
    assert run["steps"] < 20_000
    np.testing.assert_allclose([run["a"], run["b"]], y, rtol=1e-6)


def test_a_pulse_can_set_an_event_off_and_a_threshold_is_not_counted_as_one():
    pulse = je.Pulse(0.1, lambda t, y, p: {"x": 0.9})
    run = je.simulate(HALVED, {}, 5.0, pulses=pulse, stop_above={"x": 0.95})
    assert run["x"] == pytest.approx(
        logistic(0.4, (4.9 + math.log(0.45 / 0.55 * 1.5)) % math.log(6))
    )
    stopped = je.simulate(HALVED, {}, 5.0, stop_above={"x": 0.5})
    assert stopped["n_events"] == 0 and stopped["t_stop"] == pytest.approx(math.log(1.5))


@pytest.mark.parametrize(
    "verb",
    [
        je.equilibria,
        lambda model: je.hopf(model, {"r": (1, 2)}),
        lambda model: je.nearest_hopf(model, ["r"]),
        lambda model: je.hopf_point(model, {"r": (1, 2)}),
        lambda model: je.branches(model, {"r": (1, 2)}),
    ],
)
def test_the_verbs_of_smooth_flows_refuse_dated_events_by_name(verb):
    cull = je.Event(lambda t, y, p: t - 5, lambda t, y, p: y / 2)
    model = je.model(
        lambda t, x, p: p.r * x * (1 - x), states=["x"], params={"r": 1}, events=[cull]
    )
    with pytest.raises(ValueError, match=r"depends? on the (time|date).*without_events"):
        verb(model)


def test_the_rates_alone_can_be_analysed():
    np.testing.assert_allclose(je.equilibria(HALVED.without_events())["x"], [0, 1], atol=1e-12)


@pytest.mark.parametrize(
    ("event", "message"),
    [
        (lambda: je.Event(0.8, lambda t, y, p: y), "when must be a function"),
        (lambda: je.Event(lambda t, y, p: t), "would do nothing"),
        (lambda: je.Event(lambda y: y, stop=True), "condition of event 1 must take the time"),
        (lambda: je.Event(lambda t, y, p: y, stop=True), "returns 2 values"),
        (lambda: je.Event(lambda t, y, p: t > 1 and t < 2, stop=True, name="a"), "'a' uses Python"),
        (lambda: je.Event(lambda t, y, p: t, lambda t, y, p: {"c": 1}), "no state 'c'"),
        (lambda: je.Event(lambda t, y, p: t, lambda t, y, p: {"k": 1}), "a state of rate 0"),
        (lambda: "t > 1", "must be a jaxeco.Event"),
    ],
)
def test_bad_events_are_named_where_the_model_is_made(event, message):
    with pytest.raises((TypeError, ValueError), match=message):
        je.model(lambda t, y, p: -y, states=["a", "b"], params={"k": 1}, events=[event()])


@pytest.mark.parametrize(
    ("dose", "total"),
    [
        (lambda t: jnp.where((t >= 50) & (t < 50.001), 1000.0, 0.0), 1),
        (lambda t: jnp.where(t % 7 < 0.01, 100.0, 0.0), 15),
        (lambda t: jnp.maximum(0, 1 - jnp.abs(t - 33.3) / 0.01) * 100, 1),
        (lambda t: jnp.floor(t / 10), 450),
    ],
)
def test_short_doses_that_the_rates_hold_are_not_stepped_over(dose, total):
    model = je.model(lambda t, y, p: dose(t), states=["x"], start={"x": 0})
    assert je.simulate(model, {}, 100.0)["x"] == pytest.approx(total, rel=1e-8)


def test_each_member_lands_on_its_own_switch_and_on_an_event_there(engine):
    model = counting(
        lambda t, y, p: t == p.day,
        lambda t, y, p: (jnp.where((t > p.day) & (t < p.day + 1e-3), 1e3, 0), 0.0),
        {"day": 1.0},
    )
    run = je.simulate(model, {"day": [1, 2.5, 77]}, [2.5, 100.0], engine=engine)
    np.testing.assert_allclose(run["x"], [[1, 1], [0, 1], [0, 1]], atol=1e-8)
    assert (run["n_events"] == 1).all()
