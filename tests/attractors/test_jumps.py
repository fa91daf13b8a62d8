"""Attractors and exponents of models with seasons, pulses, events, switches and extinction."""

import jax.numpy as jnp
import numpy as np
import pytest
from examples import ENGINES_SLOW, ENGINES_SLOWEST
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve
from seasonal_cases import (
    TURN,
    fished,
    halved,
    herd,
    measles,
    ratio_dependent,
    school_terms,
    threshold_harvest,
    vaccinated,
)

import jaxeco as je
from jaxeco._cli.main import main

ACCURATELY = {"method": "DOP853", "rtol": 1e-12, "atol": 1e-13}


def described(result):
    return result["description"].values.tolist()


@pytest.mark.system
@pytest.mark.parametrize("engine", ENGINES_SLOWEST)
def test_school_terms_are_chaotic(engine):
    result = je.basins(school_terms, 128, engine=engine)
    assert (result["label"] >= 0).all()
    chaos = result.isel(attractor=described(result).index("chaos"))
    assert chaos["share"] > 0.5 and chaos["lyapunov"].item() == pytest.approx(0.23, abs=0.02)


@pytest.mark.parametrize("engine", ENGINES_SLOW)
def test_a_population_that_is_halved_at_a_level_cycles(engine):
    result = je.basins(halved, {"x": np.linspace(0.01, 0.79, 20)}, engine=engine)
    assert described(result) == ["cycle"] and (result["label"] == 0).all()
    found = [result[k].item() for k in ("period", "x_min", "x_max", "x")]
    np.testing.assert_allclose(found, [np.log(6), 0.4, 0.8, np.log(3) / np.log(6)], rtol=1e-7)


def test_scans_exponents_and_shocks_see_that_event():
    scan = je.scan(halved, {"r": [1.0, 2.0]}, {"x": 0.5})
    np.testing.assert_allclose(scan["period"].squeeze(), np.log(6) / scan["r"], rtol=1e-7)
    # Without the jump's part the exponent would be the mean of 1 - 2x, which is -0.23.
    assert abs(je.lyapunov(halved, {"x": 0.5})["lyapunov"]) < 1e-3
    assert sorted(je.tipping(halved, {"x": [0.5, 0.9]})["description"].values) == [
        "cycle",
        "equilibrium",
    ]


@pytest.mark.parametrize("engine", ENGINES_SLOW)
def test_runs_end_on_the_threshold_of_a_harvest(engine):
    result = je.basins(threshold_harvest, 200, engine=engine)
    assert described(result) == ["sliding equilibrium"] and (result["label"] == 0).all()
    np.testing.assert_allclose([result["x"], result["y"], result["lyapunov"]], [[0.5], [1], [-0.3]])


def test_a_slide_has_its_own_exponent_and_one_of_minus_infinity():
    result = je.lyapunov(threshold_harvest, {"x": 1, "y": 1}, 500.0, count=2)
    assert result["spectrum"][0].item() == pytest.approx(-0.3, abs=0.01)
    assert result["spectrum"][1] == -np.inf
    assert je.plot(result).axes[0].get_legend().get_texts()[0].get_text() == "−∞"


@pytest.mark.parametrize("engine", ENGINES_SLOW)
def test_a_herd_that_dies_out_has_a_basin(engine):
    plane = {"x": np.linspace(0.1, 1, 10), "y": np.linspace(0.1, 1, 10)}
    result = je.basins(herd, plane, engine=engine)
    assert described(result) == ["all extinct", "equilibrium"] and (result["label"] >= 0).all()
    assert result["x"][1].item() == pytest.approx(0.62**2)

    def dies_out(x, y):
        # In u = √x the rates are smooth, and u simply crosses 0.
        def rates(t, v):
            return (v[0] * (1 - v[0] ** 2) - v[1]) / 2, v[1] * (v[0] - 0.62)

        def gone(t, v):
            return v[0]

        gone.terminal = True
        return solve_ivp(rates, (0, 60), [x**0.5, y], events=gone, rtol=1e-7).status == 1

    known = [[dies_out(x, y) for y in plane["y"]] for x in plane["x"]]
    np.testing.assert_array_equal(result["label"] == 0, known)


def test_the_exponent_of_that_herd_is_its_predators_decline():
    result = je.lyapunov(herd, {"x": 0.1, "y": 1}, 100.0, count=2)
    assert result["ok"] and result["spectrum"].values == pytest.approx([-0.62, -np.inf])


@pytest.mark.parametrize("engine", ENGINES_SLOW)
def test_a_ratio_dependent_origin_attracts(engine):
    result = je.basins(ratio_dependent, 64, engine=engine)
    assert described(result) == ["all extinct"] and (result["label"] == 0).all()


def test_a_singular_origin_that_repels_is_no_attractor():
    @je.model(states=dict.fromkeys("xy", (1e-12, 1e-6)))
    def mild(t, state, p):
        x, y = state
        return x * (1 - x) - 0.9 * x * y / (x + y), 0.8 * x * y / (x + y) - 0.3 * y

    result = je.basins(mild, 32)
    assert described(result) == ["equilibrium"]
    assert result["x"].item() == pytest.approx(1 - 0.9 * (1 - 0.3 / 0.8))


@settings(max_examples=10)
@given(kept=st.floats(0.1, 0.9), excess=st.floats(0.1, 3), period=st.floats(0.1, 20))
def test_a_fished_logistic_has_the_multiplier_of_its_formula(kept, excess, period):
    r = (excess - np.log(kept)) / period
    result = je.basins(fished.with_params(r=r, kept=kept, T=period), {"x": 0.5})
    assert result["multipliers"].item() == pytest.approx(np.exp(-excess), rel=1e-6)
    assert result["x"].item() == pytest.approx(excess / (r * period), rel=1e-6)


def predation(t, y):
    return y[0] * (1 - y[0]) - y[0] * y[1] / (1 + y[0]), y[1] * (y[0] / (1 + y[0]) - 0.2)


def differenced(flow, guess):
    """The multipliers of a map's fixed point, from the largest down."""
    point = fsolve(lambda u: flow(u) - u, guess, xtol=1e-11)
    columns = [(flow(point + h) - flow(point - h)) / 2e-5 for h in 1e-5 * np.eye(len(point))]
    return np.sort_complex(np.linalg.eigvals(np.transpose(columns)))


@pytest.mark.parametrize("engine", ENGINES_SLOW)
def test_multipliers_with_pulses_match_finite_differences(engine):
    def spray(y):
        return 0.7 * y[0] / (1 + 0.2 * y[1]), 0.9 * y[1] + 0.05 * y[0]

    def flow(y):
        y = spray(solve_ivp(predation, (0, 1), y, **ACCURATELY).y[:, -1])
        return solve_ivp(predation, (1, 3), y, **ACCURATELY).y[:, -1]

    pulse, states = je.Pulse([1.0], lambda t, y, p: spray(y)), dict.fromkeys("xy", (0, 1))
    model = je.model(lambda t, y, p: predation(t, y), states=states, period=3.0, pulses=pulse)
    found = je.basins(model, 8, engine=engine)["multipliers"].squeeze()
    np.testing.assert_allclose(np.sort_complex(found), differenced(flow, [0.35, 0.7]), rtol=1e-6)


@pytest.mark.parametrize("engine", ENGINES_SLOW)
def test_multipliers_with_an_event_match_finite_differences(engine):
    def reaches(t, y, p=None):
        return y[0] - 0.2

    def flow(predators):
        after = [0.1, 0.8 * predators[0] + 0.15]
        return solve_ivp(predation, (0, 99), after, events=reaches, **ACCURATELY).y[1:, -1]

    reaches.terminal = True
    event = je.Event(reaches, lambda t, y, p: (y[0] / 2, 0.8 * y[1] + 0.15))
    states = {"x": (0, 0.2), "y": (0, 1)}
    model = je.model(lambda t, y, p: predation(t, y), states=states, events=[event])
    found = je.basins(model, {"x": 0.1, "y": 0.4}, engine=engine)["multipliers"].squeeze()
    np.testing.assert_allclose(found, [1, *differenced(flow, [0.4])], rtol=1e-6)


@pytest.mark.system
def test_a_cycle_across_a_switch_has_the_multiplier_of_its_return_map():
    @je.model(states=dict.fromkeys("xv", (-5, 5)))
    def clock(t, y, p):
        return y[1], jnp.where(y[1] > 0, 0.3, -0.3) - y[0] - 0.4 * y[1]

    # Each half turn is a damped one about its own centre.
    result, period = je.basins(clock, 16), TURN / np.sqrt(0.96)
    assert result["period"].item() == pytest.approx(period, rel=1e-7)
    assert result["multipliers"][0, 1].item() == pytest.approx(np.exp(-0.2 * period), rel=1e-6)


def test_enough_vaccination_ends_the_disease():
    result = je.scan(vaccinated, {"share": [0.7]}, {"S": 0.05, "I": 1e-4})
    assert result["regime"].item() == "cycle, I extinct" and result["n_periods"].item() == 1


def test_measles_has_annual_biennial_and_longer_cycles_and_chaos(tmp_path):
    """With Aron and Schwartz's (1984) parameters: one year, then two, then four, then chaos."""
    model = measles.with_params(beta=1800.0, sigma=1 / 0.0279, gamma=100.0)
    start = {"S": 0.0556, "E": 5e-4, "I": 2e-4}
    result = je.scan(model, {"a": [0.05, 0.2, 0.26, 0.285]}, start).squeeze()
    assert result["kind"].values.tolist() == ["cycle"] * 3 + ["chaos"]
    assert result["n_periods"].values[:3].tolist() == [1, 2, 4]


@pytest.mark.system
def test_weak_chaos_and_a_long_cycle_of_measles_leave_no_start_unresolved():
    """The exponents and the period are those of 20,000 years by heyoka."""
    points = je.table({"beta": [16_000 / 11, 50_000 / 33], "a": [0.2, 0.3 * 93 / 99]})
    starts = {"S": np.linspace(0.05, 0.07, 16), "E": 2e-4, "I": 1e-4}
    found = je.scan(measles, points, starts, stretch=480).squeeze("attractor")
    assert found["regime"].values.tolist() == ["chaos", "cycle"] and found["period"][1] == 32
    np.testing.assert_allclose(found["lyapunov"], [0.0397, -0.0229], rtol=0.15)


@pytest.mark.system
def test_a_window_of_measles_chaos_is_a_cycle_after_thousands_of_years():
    model = measles.with_params(beta=1800.0, sigma=1 / 0.0279, gamma=100.0, a=0.28)
    starts = je.grid({"S": np.linspace(0.055, 0.057, 16), "E": 5e-4, "I": 2e-4})
    found = je.basins(model, starts, max_steps=2_000_000).isel(attractor=0)
    assert found["kind"] == "cycle" and found["period"] == 21

    def rates(t, u):
        S, E, I = x = np.exp(u)
        new, ill = 1800 * (1 + 0.28 * np.cos(TURN * t)) * S * I, E / 0.0279
        return [0.02 * (1 - S) - new, new - 0.02 * E - ill, ill - 100.02 * I] / x

    u, t = np.log(found["orbit"].values[0]), found["orbit_time"].values[0]
    laps = solve_ivp(rates, (t, t + 105), u + 1e-6, t_eval=[t + 21, t + 105], **ACCURATELY).y.T
    first, fifth = np.abs(laps - u).max(axis=1)
    assert np.log(fifth / first) / 84 == pytest.approx(found["lyapunov"].item(), rel=0.02)


@pytest.mark.system
def test_a_long_chaotic_transient_is_waited_out_unless_the_budget_is_given():
    point = {"beta": [500.0], "a": [0.4]}
    assert je.scan(measles, point, 16)["regime"].item() == "cycle"
    assert je.scan(measles, point, 16, max_steps=20_000)["regime"].item() == "cycle + unresolved"


@pytest.mark.system
def test_a_cycle_whose_troughs_are_far_below_its_peaks_is_verified():
    result = je.scan(measles, {"beta": [10_000 / 11], "a": [0.4]})
    assert result["unresolved"].item() == 0
    deep = result.squeeze().isel(attractor=int(result["n_periods"].argmax(...)["attractor"]))
    assert deep["n_periods"] == 8 and deep["I_min"] < 1e-9 * deep["I_max"]


def test_a_forced_scan_is_drawn_and_printed_by_period(tmp_path, capsys):
    options = "--grid beta=1000,1241 --grid a=0.01,0.1 --set S=0.06 --set E=4e-4 --set I=2.5e-4"
    (tmp_path / "m.py").write_text("from seasonal_cases import measles")
    main(["scan", f"{tmp_path}/m.py:measles", *options.split(), "-o", f"{tmp_path}/m.nc"])
    assert "2-period cycle" in capsys.readouterr().out
    legend = je.plot(je.load(tmp_path / "m.nc")).axes[0].get_legend()
    assert [text.get_text() for text in legend.get_texts()][:2] == [
        "cycle of 1 period",
        "cycle of 2 periods",
    ]


@pytest.mark.parametrize("verb", [je.basins, je.lyapunov, lambda m: je.invasion_rate(m, "x")])
@pytest.mark.parametrize(
    ("rate", "options", "words"),
    [
        (jnp.sin, {"period": 1.0}, "do not repeat after its period, 1"),
        (lambda t: (t % 1 < 0.01) * 1.0, {"period": 1.5}, "do not repeat after its period"),
        (jnp.sin, {}, "needs the period"),
        (jnp.zeros_like, {"pulses": je.Pulse([1.0], lambda t, y, p: y / 2)}, "do not repeat"),
        (
            jnp.zeros_like,
            {"events": [je.Event(lambda t, y, p: y[0] - 1, stop=True)]},
            "ends the run",
        ),
        (
            jnp.zeros_like,
            {"events": [je.Event(lambda t, y, p: t > 5, lambda t, y, p: y / 2)]},
            "date",
        ),
    ],
)
def test_a_model_with_no_long_run_is_refused_with_the_cause(verb, rate, options, words):
    model = je.model(lambda t, y, p: y * (1 + rate(t) - y), states={"x": (0, 2)}, **options)
    if verb not in (je.basins, je.lyapunov) and words in ("do not repeat", "date"):
        # A threshold is that before a dated intervention.
        assert verb(model) == pytest.approx(1)
        return
    with pytest.raises(ValueError, match=words):
        verb(model)
