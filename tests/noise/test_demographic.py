import json

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from noise_cases import DEMOGRAPHIC, assert_mean, assert_moments, linear, linear_moments, sir
from scipy import integrate, linalg

import jaxeco as je
from jaxeco._symbolic.flows import network_of


def run(model, members, t, replicates, **options):
    return je.simulate(model, members, t, replicates=replicates, **DEMOGRAPHIC, **options)


def test_one_case_makes_a_minor_outbreak_with_probability_one_over_r0():
    stops = {"stop_below": {"I": 0}, "stop_above": {"I": 40}}
    runs = run(sir, {"N": 1e9, "beta": [1.5, 3]}, 1e3, 200_000, **stops)
    assert runs.attrs["method"] == "exact"
    for beta in (1.5, 3):
        assert_mean(runs["I"].sel(beta=beta) == 0, 1 / beta)


@pytest.mark.system
def test_the_mean_time_for_an_endemic_disease_to_die_out():
    sis = je.model(lambda t, y, p: 1.5 * y * (50 - y) / 50 - y, states=["I"], start={"I": 1})
    assert_mean(run(sis, {}, 1e4, 400_000, stop_below={"I": 0})["t_stop"], 31.7440)


@pytest.mark.parametrize(("solver", "start"), [("exact", 10), ("tau", 10), ("tau", 10**7)])
def test_births_and_deaths_have_their_mean_and_variance(solver, start):
    runs = run(
        linear,
        {"n": start},
        1.0 if start > 10 else 5.0,
        60_000 if start < 99 else 40_000,
        solver=solver,
    )
    mean, variance = linear_moments(start, 1, 0.5, runs["t"].item())
    assert_moments(runs["n"], mean, variance, 0.04)
    assert runs["leaped"].all() == (solver == "tau")


def test_leaps_keep_the_variance_of_a_steady_state():
    runs = run(linear, {"b": 0, "d": 1, "a": 1e5, "n": 1e5}, 6.0, 100_000, solver="tau")
    assert_moments(runs["n"], 1e5, 1e5, 0.02)


def test_a_large_population_leaps_and_still_dies_out_one_by_one():
    runs = run(linear, {"b": 0, "d": 1, "n": 1e8}, 40.0, 2000, stop_below={"n": 0})
    assert runs["leaped"].all() and "tau-leaping" in runs.attrs["method"]
    assert (runs["n"] == 0).all()
    # The last of n exponential lives lasts the harmonic number.
    assert_mean(runs["t_stop"], np.log(1e8) + np.euler_gamma)


def test_leaps_land_on_a_threshold():
    runs = run(linear, {"d": 0, "n": 1000}, 9.0, 4000, solver="tau", stop_above={"n": 10**6})
    assert_mean(runs["t_stop"], np.sum(1 / np.arange(1000, 10**6)), 1e-3)
    assert runs["n"].max() < 10**6 + 5


def test_the_mean_approaches_the_equations_as_the_population_grows():
    start, gaps = {"N": 1.0, "S": 0.98, "I": 0.02}, []
    exact = integrate.solve_ivp(
        lambda t, y: [-2 * y[0] * y[1], 2 * y[0] * y[1] - y[1]],
        (0, 4),
        [0.98, 0.02],
        rtol=1e-11,
        atol=1e-13,
    ).y[1, -1]
    for size in (100, 10**4, 10**10):
        runs = run(sir, start, 4.0, 1000, size=size)
        assert np.allclose(runs["S"] + runs["I"] + runs["R"], 1, rtol=1e-14, atol=0)
        gaps.append(abs(runs["I"].mean().item() / exact - 1))
    assert gaps[0] > 0.1 > 0.01 > gaps[1] and gaps[2] < 3e-6


ARRIVALS = {
    "wave": (lambda t: 20 * (1 + jnp.sin(7 * t)), 40 + 20 * (1 - np.cos(14)) / 7),
    "terms": (lambda t: jnp.where(t % 1 < 0.25, 60.0, 0.0), 30),
    "curved switch": (lambda t: jnp.where(jnp.sin(2 * np.pi * t) > 0.5, 30.0, 0.0), 20),
    "ramp": (lambda t: jnp.interp(t, np.array([0, 1, 2.0]), np.array([0, 0, 50.0])), 25),
}


@pytest.mark.parametrize(
    ("name", "solver", "factor"),
    [*((name, "exact", 1) for name in ARRIVALS), ("wave", "tau", 1e4), ("terms", "tau", 1)],
)
def test_arrivals_at_a_varying_rate_are_poisson(name, solver, factor):
    rate, mean = ARRIVALS[name]
    model = je.model(lambda t, y, p: factor * rate(t), states=["n"], start={"n": 0})
    runs = run(model, {}, 2.0, 40_000 if factor == 1 else 4000, solver=solver)
    assert_moments(runs["n"], mean * factor, mean * factor, 0.03 if factor == 1 else 0.1)


def test_the_first_event_of_a_rising_rate_comes_when_it_should():
    model = je.model(lambda t, y, p: 3 * t**2, states=["n"], start={"n": 0})
    assert_mean(run(model, {}, 50.0, 100_000, stop_above={"n": 1})["t_stop"] ** 3, 1)


def test_pulses_move_whole_individuals_without_bias():
    def vaccinate(t, y, p):
        return {"S": 0.7 * y[0], "R": y[2] + 0.3 * y[0]}

    still = sir.with_params(beta=0, gamma=0, N=12)
    seasonal = je.model(
        still._equations.rates,
        states=sir.states,
        params=still.params,
        start=still.start,
        period=1.0,
        pulses=je.Pulse(0.5, vaccinate),
    )
    times = [0.5, 1, 2]
    for runs in (
        run(still, {}, times, 20_000, pulses=je.Pulse([0.5, 1.5], vaccinate)),
        run(seasonal, {}, times, 20_000),
    ):
        assert (runs["S"] + runs["R"] == 11).all() and (runs["S"] % 1 == 0).all()
        assert (runs["S"].sel(t=0.5) == 11).all()
        assert_mean(runs["S"].sel(t=2), 11 * 0.7**2)


def test_events_on_the_clock_and_on_the_states():
    events = [
        je.Event(lambda t, y, p: t - 1.5, lambda t, y, p: {"n": 0}),
        je.Event(lambda t, y, p: y[0] >= 3, lambda t, y, p: {"n": 0}),
    ]
    model = je.model(lambda t, y, p: 2.0, states=["n"], start={"n": 0}, events=events)
    runs = run(model, {}, [1.4, 2], 100_000)
    cycle = 2 * (np.roll(np.eye(3), 1, axis=1) - np.eye(3))
    for t, since in ((1.4, 1.4), (2, 0.5)):
        assert_mean(runs["n"].sel(t=t), linalg.expm(cycle * since)[0] @ np.arange(3))


def test_runs_depend_only_on_the_seed_the_member_and_the_replicate(monkeypatch):
    members = {"beta": [1.5, 2.0]}
    first = run(sir, members, 5.0, 40, seed=3)
    monkeypatch.setenv("JAXECO_THREADS", "1")
    more = run(sir, members, np.linspace(0, 5, 7), 300, seed=3).sel(t=5, replicate=slice(39))
    other = run(sir, members, 5.0, 40, seed=3, engine="diffrax")
    for name in sir.states:
        xr.testing.assert_equal(first[name], more[name])
        xr.testing.assert_equal(first[name], other[name])
    assert not first["R"].equals(run(sir, members, 5.0, 40, seed=4)["R"])
    twins = run(sir, {"N": [1000, 1000]}, 5.0, 40)["R"].values
    assert (twins[0] != twins[1]).any()


def flows_of(rates, states="x y z"):
    model = je.model(rates, states=states.split(), params={"a": 1.0, "b": 2.0})
    network = network_of(model._equations)
    return [tuple(network.describe(i).values()) for i in range(len(network.channels))]


def test_flows_are_read_from_the_terms_as_written():
    def rates(t, v, p):
        x, y, _ = v
        return (
            p.a * x * (1 - x) - p.b * x * y - (p.a * x - p.a * x * 2),
            y * x * p.b - 2 * y,
            y * 2 + 0.5 * p.b * x * y,
        )

    assert flows_of(rates) == [
        ("a*x*(1 - x)", {"x": 1}),
        # No rate reads z, so half of these events are counted in it.
        ("0.5*b*x*y", {"x": -1, "y": 1, "z": 1}),
        ("0.5*b*x*y", {"x": -1, "y": 1}),
        ("a*x", {"x": -1}),
        ("2*a*x", {"x": 1}),
        ("2*y", {"y": -1, "z": 1}),
    ]
    assert [own for _, own in flows_of(lambda t, v, p: (-v[0] - v[0], v[0], v[0]))] == [
        {"x": -1, "y": 1},
        {"x": -1, "z": 1},
    ]


@settings(max_examples=25)
@given(
    st.lists(
        st.tuples(st.integers(0, 2), st.sampled_from([-2, -1, 1, 2]), st.integers(0, 5)), max_size=9
    )
)
def test_the_flows_that_are_read_add_up_to_the_rates(terms):
    def rates(t, v, p):
        x, y, z = v
        forms = [x, x * y, -y * x, x / (1 + z), (1 - y) * -z, p.a / -y]
        return [sum(c * forms[k] for i, c, k in terms if i == state) + 0.0 for state in range(3)]

    model, x = (
        je.model(rates, states=["x", "y", "z"], params={"a": 0.7}),
        jnp.array([0.3, 1.7, 2.9]),
    )
    network, net = network_of(model._equations), np.zeros(3)
    states, flows, sizes = network.entries
    np.add.at(net, states, sizes * np.asarray(network.rates(model, 0.0, x))[flows])
    np.testing.assert_allclose(net, model(0.0, x), atol=1e-13)


def test_a_term_of_either_sign_goes_both_ways_and_nothing_goes_negative():
    def rates(t, v, p):
        x, y, z = v
        return -(x - y) * 3, (x - y) * 3, -5 + z * x / (z + x) * 0.1

    runs = run(
        je.model(rates, states=["x", "y", "z"]), {"x": [0, 8], "y": [0, 2], "z": 2}, 50.0, 200
    )
    assert runs["ok"].all() and (runs["z"] == 0).all()
    assert (runs["x"] == (runs["x_0"] + runs["y_0"]) / 2).all()
    assert [own["reverses"] for own in json.loads(runs.attrs["flows"])] == [True, False, False]


def test_given_flows_between_arrays_can_come_in_clutches():
    model = je.model(
        lambda t, y, p: 3 * p.a - y[0],
        states=["n"],
        params={"a": [1.0, 4.0]},
        start={"n": 0},
        coords={"patch": 2},
        dims={"n": "patch", "a": "patch"},
        flows=[
            je.Flow(lambda t, y, p: p.a, {"n": 3}, name="clutch"),
            je.Flow(lambda t, y, p: y[0], {"n": -1}),
        ],
    )
    runs = run(model.with_names(n="steps"), {}, 15.0, 80_000)
    assert runs["steps"].dims == ("replicate", "patch")
    for patch, a in enumerate([1, 4]):
        assert_moments(runs["steps"].isel(patch=patch), 3 * a, 6 * a)


def test_flows_that_break_a_total_are_warned_of():
    model = je.model(
        lambda t, y, p: (-(1 + p.a) * y[0], y[0] + p.a * y[0]), states=["I", "R"], params={"a": 1}
    )
    with pytest.warns(UserWarning, match=r"conserve I \+ R"):
        run(model, {"I": 5, "R": 0}, 1.0, 2)


def test_a_run_that_explodes_or_runs_out_says_so():
    model = je.model(lambda t, y, p: y * y, states=["n"], start={"n": 50})
    with pytest.warns(UserWarning, match="3 of 3 runs failed.*BLOW_UP"):
        assert (run(model, {}, 1.0, 3)["status"] == je.Status.BLOW_UP).all()
    with pytest.warns(UserWarning, match="3 of 3 runs failed.*Raise max_steps"):
        runs = run(linear, {"n": 1000}, 9.0, 3, max_steps=100, solver="exact")
    assert (runs["status"] == je.Status.MAX_STEPS).all() and runs["n"].isnull().all()


def with_flows(*flows):
    return je.model(lambda t, y, p: 2 - y, states=["n"], start={"n": 5}, flows=flows)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (linear.with_start(n=2.5), {}, "whole number of individuals, but n starts at 2.5.*size"),
        (linear.with_start(n=0.25), {"size": 10}, "0.25, or 2.5 individuals"),
        (linear.with_start(n=-1), {}, "cannot be negative"),
        (
            with_flows(je.Flow(lambda t, y, p: 2 - y[0], {"n": 1})),
            {},
            "flow 1 is negative: -3.*n = 5",
        ),
        (with_flows(je.Flow(lambda t, y, p: y[0], {"n": -1})), {}, "do not add up.*change n at -5"),
        (je.model(lambda t, y, p: 0.0, states={"n": (0, 2)}), {}, "has no demographic noise"),
        (linear, {"noise": "environmental"}, "no environmental noise. Give it diffusion"),
        (linear, {"noise": "demografic"}, "Did you mean 'demographic'"),
        (linear, {"noise": None, "replicates": 5}, "replicates is for runs with noise"),
        (linear, {"rtol": 1e-3}, "rtol does not apply"),
        (linear, {"step": 0.1}, "step does not apply"),
        (linear, {"solver": "tsit5"}, "Choose from auto, exact, tau"),
        (linear, {"precision": "float32"}, "float64"),
        (linear, {"summary": [50]}, "between 0 and 1"),
        (linear, {"replicates": 10**12}, "summary=True"),
    ],
)
def test_bad_requests_name_the_cause(model, options, message):
    with pytest.raises(ValueError, match=message):
        je.simulate(model, {}, 1.0, **DEMOGRAPHIC | options)


def test_bad_flows_are_refused_where_they_are_written():
    with pytest.raises(TypeError, match="change of n must be a whole number"):
        je.Flow(lambda t, y, p: 1.0, {"n": 0.5})
    with pytest.raises(ValueError, match="changes 'm', which is no state"):
        with_flows(je.Flow(lambda t, y, p: 1.0, {"m": 1}))
    with pytest.raises(ValueError, match=r"rate of flow 1.*2 values"):
        with_flows(je.Flow(lambda t, y, p: jnp.ones(2), {"n": 1}))
