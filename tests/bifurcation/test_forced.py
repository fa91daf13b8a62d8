"""Branches of forced cycles, against formulas and against shooting with SciPy."""

import itertools
import json

import jax.numpy as jnp
import numpy as np
import pytest
from bifurcation_cases import branch, cycles, kinds, specials
from examples import ENGINES_SLOWEST
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, fsolve

import jaxeco as je
from jaxeco._cli.main import main

TURN = 2 * np.pi
MEASLES_DOUBLING = 0.0476727


def seir(t, y, p):
    S, E, I = y[:3]
    infected = p.beta * (1 + p.a * jnp.cos(TURN * t)) * S * I / p.N
    return (
        0.02 * (p.N - S) - infected,
        infected - (0.02 + p.sigma) * E,
        p.sigma * E - (0.02 + p.gamma) * I,
    )


MEASLES = {"beta": 1241.0, "a": 0.1, "sigma": 365 / 8, "gamma": 365 / 5, "N": 1.0}
measles = je.model(seir, states=dict.fromkeys("SEI", (0, 1)), params=MEASLES, period=1.0)


# In the frame that turns with the forcing its cycles are equilibria, with a formula for each.
@je.model(
    states={"x": (-2, 2), "y": (-2, 2)},
    params={"mu": 1.0, "detuning": 0.0, "push": 0.0, "third": 0.0, "nu": 2.0, "order": 1.0},
    period=lambda p: TURN / p.nu,
)
def oscillator(t, state, p):
    x, y = state
    growth, speed = p.mu - x**2 - y**2, 2 / p.order + p.detuning
    real, imaginary = p.push + p.third * (x**2 - y**2), -2 * p.third * x * y
    cos, sin = jnp.cos(p.nu * t), jnp.sin(p.nu * t)
    return (
        growth * x - speed * y + real * cos - imaginary * sin,
        growth * y + speed * x + real * sin + imaginary * cos,
    )


@je.model(states={"x": (0, 2)}, params={"r": 1.0, "a": 1.0, "T": 1.0}, period=lambda p: p.T)
def logistic(t, x, p):
    return x * (p.r + p.a * jnp.cos(TURN * t / p.T) - x)


def shot(rates, guess, times):
    """The fixed point and the multipliers of the map over `times`, where the rates may jump."""

    def flow(u):
        for start, end in itertools.pairwise(times):
            middle = (start + end) / 2
            u = solve_ivp(rates, (start, end), u, "DOP853", rtol=1e-12, atol=1e-12, args=(middle,))
            u = u.y[:, -1]
        return u

    u = fsolve(lambda u: flow(u) - u, guess, xtol=1e-10)
    columns = [(flow(u + step) - flow(u - step)) / 2e-5 for step in 1e-5 * np.eye(len(u))]
    return u, np.linalg.eigvals(columns)


@pytest.mark.system
@pytest.mark.parametrize("engine", ENGINES_SLOWEST)
def test_the_annual_cycle_of_measles_doubles(engine):
    diagram = je.branches(measles, {"a": (0, 0.06)}, engine=engine)
    assert diagram.attrs["engine"] == engine
    assert diagram["complete"]
    assert kinds(diagram) == ["period_doubling"]
    assert specials(diagram, "period_doubling", "a") == pytest.approx([MEASLES_DOUBLING], abs=1e-7)
    free = branch(diagram, 0).isel(point=0)
    assert free["branch_absent"] == "E, I"
    invasion = np.linalg.eigvals([[-0.02 - 365 / 8, 1241], [365 / 8, -73.02]]).max()
    assert free["leading_exponent"] == pytest.approx(invasion)
    annual, biennial = cycles(diagram)
    assert (annual["stable"] == (annual["a"] < MEASLES_DOUBLING - 1e-7)).all()
    assert biennial["stable"].values[1:].all()
    np.testing.assert_allclose(biennial["period"], 2)
    # With no forcing, the cycle is the endemic equilibrium.
    first = annual.isel(point=0)
    assert first["a"] == 0
    susceptible = (0.02 + 365 / 8) * (0.02 + 73) / (1241 * 365 / 8)
    assert [first["S_min"], first["S_max"]] == pytest.approx([susceptible] * 2, rel=1e-6)


@pytest.mark.system
def test_a_seasonal_disease_invades_where_its_reproduction_number_is_1():
    model = measles.with_params(a=0.8, sigma=4, gamma=10)
    diagram = je.branches(model, {"beta": (8, 14)})
    # R0 is 1.4024755 at beta = 15 (Bacaër and Guernaoui 2006).
    assert specials(diagram, "cycle_transcritical", "beta") == pytest.approx([15 / 1.4024755])
    (endemic,) = cycles(diagram)
    assert endemic["branch_start"] == "a state reaches zero"
    assert endemic["stable"].values[1:].all()


@pytest.mark.system
@pytest.mark.parametrize("size", [1e6, 1e-9])
def test_size_a_conserved_total_and_a_tally_change_nothing(size):
    def rates(t, y, p):
        N = y[:4].sum()
        dS, dE, dI = seir(t, y, p)
        return dS + 0.02 * (N - p.N), dE, dI, p.gamma * y[2] - 0.02 * y[3], p.sigma * y[1]

    start = dict(zip("SEIRC", size * np.array([0.06, 1e-4, 1e-4, 0.9398, 0]), strict=True))
    model = je.model(
        rates, states=list("SEIRC"), params=MEASLES | {"N": size}, start=start, period=1.0
    )
    diagram = je.branches(model, {"a": (0, 0.06)})
    assert kinds(diagram) == ["period_doubling"]
    assert specials(diagram, "period_doubling", "a") == pytest.approx([MEASLES_DOUBLING], abs=1e-7)
    np.testing.assert_allclose(sum(diagram[name] for name in "SEIR"), size, rtol=1e-6)
    np.testing.assert_allclose(diagram["C_rate"], 365 / 8 * diagram["E"], rtol=1e-5)
    assert diagram["C"].isnull().all()


@pytest.mark.system
def test_exponents_far_from_zero_beside_a_conserved_total():
    def rates(t, y, p):
        net = p.beta * (1 + 0.3 * jnp.cos(TURN * t)) * y[0] * y[1] - 500 * y[1]
        return -net, net

    model = je.model(
        rates, states=["S", "I"], params={"beta": 1}, start={"S": 0.9, "I": 0.1}, period=1
    )
    diagram = je.branches(model, {"beta": (100, 1000)})
    assert diagram["complete"]
    assert specials(diagram, "cycle_transcritical", "beta") == pytest.approx([500])
    free, (endemic,) = branch(diagram, 0), cycles(diagram)
    np.testing.assert_allclose(free["leading_exponent"], free["beta"] - 500, atol=1e-4)
    np.testing.assert_allclose(endemic["leading_exponent"], 500 - endemic["beta"], atol=1e-2)


@pytest.mark.system
def test_folds_and_a_torus_of_a_forced_oscillator_from_no_forcing():
    detuning = 0.55
    diagram = je.branches(oscillator.with_params(detuning=detuning), {"push": (0, 4)})

    def push(r2):
        return np.sqrt(r2 * ((1 - r2) ** 2 + detuning**2))

    folds = push(np.roots([3, -4, 1 + detuning**2]))
    assert specials(diagram, "cycle_fold", "push") == pytest.approx(sorted(folds), abs=1e-7)
    assert specials(diagram, "torus", "push") == pytest.approx([push(0.5)], abs=1e-7)
    (cycle,) = cycles(diagram)
    r2 = cycle["x_max"].values ** 2
    np.testing.assert_allclose(cycle["push"], push(r2), atol=1e-6)
    exponents = 1 - 2 * r2 + np.sqrt(r2**2 - detuning**2 + 0j).real
    np.testing.assert_allclose(cycle["leading_exponent"], exponents, atol=1e-4)


@pytest.mark.system
def test_the_period_may_follow_the_parameter():
    diagram = je.branches(oscillator.with_params(push=1.0), {"nu": (0.8, 4)}, doublings=0)
    # The torus point has a squared radius of 1/2.
    expected = [2 + np.sqrt(1.75)]
    assert specials(diagram, "torus", "nu") == pytest.approx(expected, abs=1e-7)
    (cycle,) = cycles(diagram)
    np.testing.assert_allclose(cycle["period"], TURN / cycle["nu"], rtol=1e-7)


@pytest.mark.system
def test_a_subharmonic_that_joins_no_other_branch_is_found_once():
    model = oscillator.with_params(order=3, third=1.0, detuning=0.2)
    diagram = je.branches(model, {"mu": (-0.5, -0.05)})
    assert diagram["branch_periods"].values.tolist() == [1, 3]
    assert diagram["branch_kind"].values.tolist() == ["equilibrium", "cycle"]
    assert specials(diagram, "cycle_fold", "mu", "period") == pytest.approx(
        [0.2**2 - 1 / 4, 3 * np.pi], abs=1e-7
    )
    (cycle,) = cycles(diagram)
    r2 = cycle["x_max"].values ** 2
    np.testing.assert_allclose((cycle["mu"] - r2) ** 2 + 0.2**2, r2, atol=1e-6)

    ax = je.plot(diagram).axes[0]
    assert "cycle of 3 periods" in [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.system
@settings(max_examples=2)
@given(st.floats(0.1, 3), st.floats(0.2, 8), st.floats(0.1, 1))
def test_a_seasonal_logistic_has_the_mean_and_the_threshold_of_a_steady_one(a, period, reach):
    diagram = je.branches(logistic.with_params(a=a, T=period), {"r": (-reach, 1)})
    assert specials(diagram, "cycle_transcritical", "r") == pytest.approx([0], abs=1e-6)
    (cycle,) = cycles(diagram)
    np.testing.assert_allclose(cycle["x"], cycle["r"], atol=1e-6)
    np.testing.assert_allclose(cycle["leading_exponent"], -cycle["r"], atol=1e-6)


@pytest.mark.system
@pytest.mark.parametrize("engine", ENGINES_SLOWEST)
def test_school_terms_against_shooting(engine):
    @je.model(states={"S": (0, 1), "I": (0, 1)}, params={"a": 0.1}, period=1.0)
    def school(t, y, p):
        infected = 1241 * jnp.where(t % 1 < 0.75, 1 + p.a, 1 - p.a) * y[0] * y[1]
        return 0.02 * (1 - y[0]) - infected, infected - 73.02 * y[1]

    def flip(a):
        def in_logs(t, u, middle):
            (S, I), beta = np.exp(u), 1241 * (1 + a if middle < 0.75 else 1 - a)
            return 0.02 * (1 / S - 1) - beta * I, beta * S - 73.02

        return np.prod(shot(in_logs, np.log([0.0588, 2.6e-4]), [0, 0.75, 1])[1] + 1).real

    diagram = je.branches(school, {"a": (0, 0.09)}, doublings=0, engine=engine)
    annual = diagram.isel(special=np.isclose(diagram["special_period"], 1))
    assert specials(annual, "period_doubling", "a") == pytest.approx(
        [brentq(flip, 0.03, 0.09)], abs=1e-6
    )


@pytest.mark.system
def test_the_torus_of_a_seasonal_predator_and_prey_against_shooting():
    def per_capita(t, x, y, K, sin):
        return 1 + 0.2 * sin(TURN * t / 10) - x / K - y / (1 + x), x / (1 + x) - 0.5

    model = je.model(
        lambda t, y, p: y * jnp.array(per_capita(t, *y, p.K, jnp.sin)),
        states={"x": (0, 10), "y": (0, 10)},
        params={"K": 2.0},
        period=10.0,
    )

    def growth(K):
        found = shot(lambda t, u, _: per_capita(t, *np.exp(u), K, np.sin), [0, 0.3], [0, 10])
        return np.abs(found[1]).max() - 1

    diagram = je.branches(model, {"K": (0.5, 4)})
    assert specials(diagram, "torus", "K") == pytest.approx([brentq(growth, 3, 4)], abs=1e-6)
    assert diagram["branch_absent"].values[:3].tolist() == ["x, y", "y", ""]
    assert kinds(diagram).count("cycle_transcritical") == 1


@pytest.mark.system
def test_duffings_folds_and_broken_symmetry_against_shooting():
    model = je.model(
        lambda t, y, p: (y[1], p.F * jnp.cos(t) - 0.2 * y[1] - y[0] ** 3),
        states={"x": (-3, 3), "v": (-3, 3)},
        params={"F": 1.0},
        period=TURN,
    )

    def singular(unknowns, sign):
        """Zero where the half-period map, mirrored, has a fixed point with the multiplier `sign`."""

        def rates(t, u):
            x, v, *columns = u
            matrix = np.array([[0, 1], [-3 * x**2, -0.2]]) @ np.reshape(columns, (2, 2))
            return v, unknowns[2] * np.cos(t) - 0.2 * v - x**3, *matrix.ravel()

        start = [*unknowns[:2], 1, 0, 0, 1]
        end = solve_ivp(rates, (0, np.pi), start, "DOP853", rtol=1e-12, atol=1e-12).y[:, -1]
        return *(end[:2] + unknowns[:2]), np.linalg.det(end[2:].reshape(2, 2) + sign * np.eye(2))

    guesses = ([0, 1.1, 0.23], 1), ([-0.6, 0.2, 0.46], 1), ([2, 0.7, 2.4], -1)
    expected = [fsolve(singular, guess, sign, xtol=1e-10)[2] for guess, sign in guesses]
    diagram = je.branches(model, {"F": (0, 3)})
    assert diagram["special_kind"].values.tolist() == [*["cycle_fold"] * 2, "cycle_branch_point"]
    assert diagram["special_F"].values == pytest.approx(expected, abs=1e-6)
    assert len(cycles(diagram)) == 2


@pytest.mark.system
def test_the_command_and_its_saved_result(tmp_path, capsys):
    (tmp_path / "m.py").write_text(
        "import jax.numpy as jnp, jaxeco as je\n"
        "m = je.model(lambda t, x, p: x * (p.r + jnp.cos(t) - x), states={'x': (0, 2)},\n"
        "             params={'r': 1.0}, period=2 * jnp.pi)\n"
    )
    command = ["branches", f"{tmp_path / 'm.py'}:m", "--param", "r=-1:1", "--engine", "fused"]
    assert main([*command, "--json", "-o", str(tmp_path / "d.nc")]) == 0
    summary = json.loads(capsys.readouterr().out)
    assert [(row["kind"], row["periods"]) for row in summary["branches"]] == [
        ("equilibrium", 1),
        ("cycle", 1),
    ]
    saved = je.load(tmp_path / "d.nc")
    assert specials(saved, "cycle_transcritical", "r") == pytest.approx([0], abs=1e-6)
    assert "TCC" in [text.get_text() for text in je.plot(saved).axes[0].texts]


def harvested(times=(0.0,), **more):
    pulse = je.Pulse(times, lambda t, y, p: y * (1 - p.h))
    params = {"r": 1.0, "h": 0.5, "T": 1.0}
    return je.model(
        lambda t, y, p: p.r * y * (1 - y), states={"x": (0, 1)}, params=params, pulses=pulse, **more
    )


DRIFTING = je.model(lambda t, y, p: p.r * t - y, states=["x"], params={"r": 1})


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: je.branches(logistic, {"r": (0, 1)}, cycles=False), "only cycles"),
        (lambda: je.branches(logistic, {"T": (0, 1)}), "period of logistic is 0 at T=0"),
        (lambda: je.branches(logistic, {"r": (0, 1)}, engine="fast"), "engine"),
        (lambda: je.branches(DRIFTING, {"r": (0, 1)}), "needs the period"),
        (lambda: je.branches(harvested(), {"r": (0, 1)}), "has pulses.*needs the period"),
        (
            lambda: je.branches(harvested([0.7], period=lambda p: p.T), {"T": (0.5, 2)}),
            "last pulse",
        ),
        (lambda: je.hopf(harvested(period=1), {"r": (0, 1)}), "has pulses"),
        (lambda: je.nearest_hopf(harvested(period=1), ["r"]), "has pulses"),
        (lambda: je.hopf_point(harvested(period=1), {"r": (0, 1)}), "has pulses"),
        (lambda: je.hopf(logistic, {"r": (0, 1)}), "depend on the time.*branches"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(call, words):
    with pytest.raises(ValueError, match=words):
        call()
