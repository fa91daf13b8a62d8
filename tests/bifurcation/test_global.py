"""Loops, and curves of cycles in two parameters."""

import jax.numpy as jnp
import numpy as np
import pytest
from bifurcation_cases import branch, cycles, food_chain, kinds, planar, radial, specials
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.optimize import brentq

import jaxeco as je


@je.model(states={"x": (0, 1), "y": (0, 1)}, params={"l": 0.5, "m": 0.74})
def allee(t, state, p):
    x, y = state
    return x * (x - p.l) * (1 - x) - x * y, y * (x - p.m)


@je.model(states={"x": (0, 100), "y": (0, 30)}, params={"a": 0.4, "d": 0.1})
def bazykin(t, state, p):
    x, y = state
    eaten = x * y / (1 + p.a * x)
    return x - eaten - 0.01 * x**2, eaten - y - p.d * y**2


def curves(diagram, kind):
    return [branch(diagram, i) for i in np.flatnonzero(diagram["branch_kind"] == kind)]


def allee_loop(l):
    """The m at which the orbit that leaves (1, 0) is the one that enters (l, 0), by shooting."""

    def height(m, x, sense):
        def slope(_, u):
            y = np.exp(u[1])
            return sense * np.array([u[0] * ((u[0] - l) * (1 - u[0]) - y), u[0] - m])

        def midway(_, u):
            return u[0] - m

        midway.terminal = True
        own = x * (1 + l - 2 * x)
        start = x + 1e-7 * x / (own - (x - m)), np.log(1e-7)
        run = solve_ivp(slope, (0, 1e5), start, "DOP853", events=midway, rtol=1e-11, atol=1e-13)
        return run.y[1, -1]

    return brentq(lambda m: height(m, 1, 1) - height(m, l, -1), l + 0.05, (1 + l) / 2, xtol=1e-10)


def test_a_loop_along_an_axis():
    diagram = je.branches(allee, {"m": (0.6, 0.9)})
    assert specials(diagram, "heteroclinic", "m") == pytest.approx([allee_loop(0.5)], abs=1e-7)
    assert diagram["complete"]
    ax = je.plot(diagram, state="period").axes[0]
    assert ax.get_ylabel() == "period"
    assert "Het" in [text.get_text() for text in ax.texts]


@pytest.mark.system
def test_its_curve():
    diagram = je.branches(allee, {"l": (0.1, 0.8), "m": (0.4, 0.95)})
    (loop,) = curves(diagram, "heteroclinic")
    assert sorted(loop["l"].values[[0, -1]]) == pytest.approx([0.1, 0.8])
    np.testing.assert_allclose(loop["m"][::12], list(map(allee_loop, loop["l"].values[::12])), 1e-5)


def test_a_homoclinic_loop_on_a_cubic():
    # The zero level of H is invariant, and is a loop of the saddle at mu = 0.
    def rates(x, y, p):
        energy = y**2 / 2 - x**2 / 2 + x**3 / 3
        return y, x - x**2 - y * (energy - p.mu)

    diagram = je.branches(planar(rates), {"mu": (-0.1, 0.1)})
    assert specials(diagram, "homoclinic", "mu", "x", "y") == pytest.approx([0, 0, 0], abs=1e-6)


def test_a_saddle_node_on_a_circle():
    def rates(x, y, p):
        pull, speed = 1 - x**2 - y**2, p.mu - x
        return x * pull - y * speed, y * pull + x * speed

    diagram = je.branches(planar(rates), {"mu": (0.5, 2)})
    assert specials(diagram, "snic", "mu", "x", "y") == pytest.approx([1, 1, 0], abs=1e-8)
    assert "homoclinic" not in kinds(diagram)


@pytest.mark.system
def test_bazykins_diagram():
    line = je.branches(bazykin, {"d": (0.05, 0.3)})
    assert specials(line, "homoclinic", "d") == pytest.approx([0.19656413], rel=1e-6)
    diagram = je.branches(bazykin, {"a": (0.05, 1.2), "d": (0.0005, 0.3)})
    assert diagram["complete"]
    loops = curves(diagram, "homoclinic")
    ends = [own[end].item() for own in loops for end in ("branch_start", "branch_end")]
    assert ends.count("meets a Bogdanov-Takens point") == 2
    assert len(loops) == 3
    (folds,) = curves(diagram, "cycle_fold")
    order = np.argsort(folds["a"].values)
    there = np.interp(0.895, folds["a"].values[order], folds["d"].values[order])
    assert there == pytest.approx(0.0039934967, rel=1e-3)
    names = [text.get_text() for text in je.plot(diagram).axes[0].get_legend().get_texts()]
    assert {"homoclinic loop", "fold of cycles", "saddle-node on a cycle"} <= set(names)


def test_folds_of_cycles_leave_a_bautin_point():
    model = radial(lambda r2, p: p.a + p.b * r2 - r2**2, a=0, b=0)
    diagram = je.branches(model, {"a": (-0.5, 0.4), "b": (-0.9, 1)})
    (folds,) = curves(diagram, "cycle_fold")
    np.testing.assert_allclose(folds["a"], -(folds["b"] ** 2) / 4, atol=1e-8)
    assert [folds["b"].min(), folds["b"].max()] == pytest.approx([0, 1], abs=1e-8)
    # With an eigenvector of length 1, r² = 2|z|².
    assert specials(diagram, "bautin", "l2") == pytest.approx([-4])
    assert diagram["complete"]


def test_a_curve_of_tori():
    # Langford's system: the cycle has z = b, and the trace of its (r, z) plane is a - 2b.
    def rates(t, state, p):
        x, y, z = state
        return (z - p.b) * x - 3.5 * y, 3.5 * x + (z - p.b) * y, p.a * z - z**2 - x**2 - y**2

    model = je.model(rates, states=dict.fromkeys("xyz", (-2, 2)), params={"a": 1, "b": 0.6})
    (tori,) = curves(je.branches(model, {"a": (0.3, 1.5), "b": (0.4, 0.8)}), "torus")
    np.testing.assert_allclose(tori["a"], 2 * tori["b"], 1e-8)
    assert sorted(tori["b"].values[[0, -1]]) == pytest.approx([0.4, 0.75])


@pytest.mark.system
def test_curves_take_the_axes_of_the_scan_under_them():
    scan = je.scan(allee, {"l": np.linspace(0.1, 0.5, 3), "m": np.linspace(0.6, 0.9, 3)})
    ax = je.plot(scan).axes[0]
    je.plot(je.branches(allee, {"m": (0.6, 0.9), "l": (0.1, 0.5)}, cycles=False), ax=ax)
    l, m = ax.lines[-1].get_data()
    np.testing.assert_allclose(m, (1 + l) / 2)


def test_an_unstable_cycle_keeps_its_profile_and_multiplier(tmp_path):
    je.save(je.branches(radial(lambda r2, p: p.mu + r2), {"mu": (-1, 1)}), tmp_path / "own.nc")
    (cycle,) = cycles(je.load(tmp_path / "own.nc"))
    cycle = cycle.isel(point=cycle["mu"].values < -0.01)
    squares = cycle["x_profile"] ** 2 + cycle["y_profile"] ** 2
    np.testing.assert_allclose(squares + cycle["mu"], 0, atol=1e-5)
    np.testing.assert_allclose(cycle["profile_time"][:, -1], 2 * np.pi)
    np.testing.assert_allclose(cycle["multipliers"][:, 0], np.exp(-4 * np.pi * cycle["mu"]), 1e-5)


@pytest.mark.system
def test_a_cycle_that_can_be_invaded_is_seeded():
    diagram = je.branches(food_chain, {"b": (2.9, 3)}, doublings=0)
    (cycle,) = [own for own in cycles(diagram) if own["branch_absent"] == "z"]
    assert cycle["period"][cycle["b"].values.argmax()] == pytest.approx(19.80, abs=0.005)
    assert not cycle["stable"].any()


@pytest.mark.system
def test_a_tongue_of_mathieus_kind():
    # About the origin this is Meissner's equation with damping, whose monodromy has a closed form.
    def rates(t, state, p):
        x, y = state
        stiffness = p.w + jnp.where(t % 1 < 0.5, p.e, -p.e)
        return y, -stiffness * x - 0.4 * y - x**3

    states = {"x": (-2, 2), "y": (-2, 2)}
    model = je.model(rates, states=states, params={"w": 10, "e": 3}, period=1.0)
    diagram = je.branches(model, {"w": (6, 14), "e": (0.5, 4)}, doublings=0)
    (tongue,) = curves(diagram, "period_doubling")
    for w, e in zip(tongue["w"].values, tongue["e"].values, strict=True):
        first, second = (expm(np.array([[0, 1], [-k, -0.4]]) / 2) for k in (w + e, w - e))
        assert np.linalg.det(second @ first + np.eye(2)) == pytest.approx(0, abs=1e-7)
    assert tongue["e"].values[[0, -1]] == pytest.approx([4, 4])


@pytest.mark.system
def test_a_fearful_prey_has_a_cycle_with_a_small_basin_and_a_neutral_loop():
    @je.model(states=dict.fromkeys("SIP", (0, 1)), params={"d": 0.27})
    def fearful(t, y, p):
        S, I, P = y
        hunt = P / (1 + (S + I) / 2)
        growth = S * (S - 0.2) * (1 - S - I) / (1 + P)
        return growth - S * (I + hunt), I * (S - 2 * hunt - 0.507), (S + 2 * I) * hunt / 2 - p.d * P

    found = je.scan(fearful, {"d": np.linspace(0.1, 0.6, 51)}).sel(d=0.27, method="nearest")
    assert found["n_attractors"] == 3 and "cycle, P extinct" in found["description"]
    # One multiplier of these cycles passes 1e100, beside which the other's error must mark nothing.
    diagram = je.branches(fearful, {"d": (0.1, 0.6)}, doublings=0)
    assert diagram["special_kind"].values[diagram["special_d"] < 0.2].tolist() == ["heteroclinic"]
