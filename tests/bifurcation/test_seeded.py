"""Cycles that no Hopf point leads to, and bifurcations beside a branch's ends."""

import jax
import numpy as np
import pytest
from bifurcation_cases import cycles, food_chain, kinds, radial, rosenzweig, specials
from scipy.integrate import solve_ivp

import jaxeco as je


def test_a_cycle_whose_hopf_point_is_outside_the_range():
    (cycle,) = cycles(je.branches(rosenzweig, {"K": (4, 8)}))
    assert cycle["K"].values[[0, -1]].tolist() == [4, 8]
    assert cycle["period"].values[0] == pytest.approx(18.436294, abs=1e-6)
    assert cycle["stable"].all()


def test_a_closed_branch_of_cycles_is_followed_once_round():
    diagram = je.branches(radial(lambda r2, p: 0.25 - p.mu**2 - (r2 - 1) ** 2), {"mu": (-1, 1)})
    assert kinds(diagram) == ["cycle_fold"] * 2
    assert specials(diagram, "cycle_fold", "mu") == pytest.approx([-0.5, 0.5], abs=1e-8)
    (cycle,) = cycles(diagram)
    assert cycle["branch_end"] == "closes on itself"
    r2 = cycle["x_max"].values ** 2
    np.testing.assert_allclose(cycle["mu"] ** 2 + (r2 - 1) ** 2, 0.25, atol=1e-4)
    assert np.abs(np.diff(np.unwrap(np.arctan2(r2 - 1, cycle["mu"])))).sum() == pytest.approx(
        2 * np.pi, abs=1e-3
    )


@pytest.mark.system
def test_a_seeded_cascade_starts_from_its_shortest_cycle():
    diagram = je.branches(food_chain, {"b": (2.28, 2.42)})
    expected = [2.29088, 2.37800, 2.39080]
    assert specials(diagram, "period_doubling", "b") == pytest.approx(expected, abs=1e-5)
    assert [own["branch_doublings"] for own in cycles(diagram) if own["branch_absent"] == ""] == [
        0,
        1,
        2,
    ]


def test_the_orbits_round_a_centre_are_no_branch():
    model = je.model(
        lambda t, y, p: (y[0] * (p.a - y[1]), y[1] * (y[0] - 1)), states=["x", "y"], params={"a": 1}
    )
    diagram = je.branches(model, {"a": (0.5, 2)})
    assert not cycles(diagram)
    assert diagram["complete"]


def test_a_fold_within_the_first_step_from_a_hopf_point():
    diagram = je.branches(radial(lambda r2, p: p.mu + 1e3 * r2 - 1e9 * r2**2), {"mu": (-1, 1)})
    assert specials(diagram, "cycle_fold", "mu") == pytest.approx([-2.5e-4], rel=1e-6)


@pytest.mark.system
def test_invasions_within_the_first_and_the_last_step_of_a_branch_of_cycles():
    def rates(t, state, p):
        x, y, z = state
        growth = p.mu * (1 - p.mu) - x**2 - y**2
        return growth * x - y, x + growth * y, z * (1e3 * (x**2 + y**2) - 1e-4 - z)

    model = je.model(rates, states={"x": (-2, 2), "y": (-2, 2), "z": (0, 1)}, params={"mu": 0})
    diagram = je.branches(model, {"mu": (-0.5, 1.5)})
    expected = sorted(np.roots([1, -1, 1e-7]))
    assert specials(diagram, "cycle_transcritical", "mu") == pytest.approx(expected, abs=1e-9)
    assert [cycle["branch_absent"] for cycle in cycles(diagram)] == ["z", ""]


@pytest.mark.parametrize("ends", [(0, 1), (-1, 1e-3)])
def test_a_crossing_in_the_step_beside_one_on_the_end_of_the_range(ends):
    model = je.model(
        lambda t, x, p: x * (p.r * (p.r - 1e-3) - x), states={"x": (0, 2)}, params={"r": 1}
    )
    diagram = je.branches(model, {"r": ends})
    assert specials(diagram, "transcritical", "r") == pytest.approx([0, 1e-3], abs=1e-9)


@pytest.mark.system
def test_a_window_of_brazas_chaos_is_a_closed_branch():
    model = je.models.braza("fig6")
    diagram = je.branches(model, {"beta": (0.25, 3.2)}, doublings=0)
    (window,) = (cycle for cycle in cycles(diagram) if cycle["branch_end"] == "closes on itself")
    point = window.isel(
        point=np.flatnonzero(window["stable"] & (abs(window["beta"] - 2.27) < 0.08))[0]
    )
    rates = jax.jit(model.with_params(beta=point["beta"].item()).__call__)
    times = np.linspace(3000, 3000 + point["period"].item(), 20_001)
    start = [point[name].item() for name in model.states]
    run = solve_ivp(rates, (0, times[-1]), start, "DOP853", times, rtol=1e-9, atol=1e-14).y
    assert run[:, -1] == pytest.approx(run[:, 0], rel=1e-3)
    assert run.max(axis=1) == pytest.approx(
        [point[f"{k}_max"].item() for k in model.states], rel=1e-4
    )
