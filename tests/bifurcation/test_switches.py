"""Branches through switches and events, and cycles on which an angle goes round."""

import itertools
import json

import jax.numpy as jnp
import numpy as np
import pytest
from bifurcation_cases import cycles, kinds, radial, rosenzweig, specials
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import jaxeco as je

TIGHT = {"method": "DOP853", "rtol": 1e-11, "atol": 1e-13}


def prey_and_predator(t, state, K):
    x, y = state
    eaten = x * y / (1 + x)
    return x * (1 - x / K) - eaten, eaten - 0.5 * y


@je.model(states={"x": (0, 8), "y": (0, 6)}, params={"K": 4.0, "T": 3.0})
def harvested(t, state, p):
    prey, predator = prey_and_predator(t, state, p.K)
    return prey - jnp.where(state[0] > p.T, 0.5 * state[0], 0), predator


def greatest_prey(K):
    """On the cycle without a harvest."""

    def peak(t, y, K):
        return prey_and_predator(t, y, K)[0]

    run = solve_ivp(prey_and_predator, (0, 900), [2, 1], args=(K,), events=peak, **TIGHT)
    return run.y_events[0][-2:, 0].max()


def test_an_equilibrium_meets_a_switch_slides_and_leaves_it():
    model = je.model(
        lambda t, x, p: x * (1 - x / p.K) - jnp.where(x > 1, 0.5 * x, 0),
        states={"x": (0, 3)},
        params={"K": 1.5},
    )
    diagram = je.branches(model, {"K": (0.5, 3)})
    assert diagram["complete"] and kinds(diagram) == ["boundary_equilibrium"] * 2
    assert diagram["special_K"].values == pytest.approx([1, 2], abs=1e-9)
    alive = diagram.isel(point=diagram["x"].values > 0)
    K = alive["K"].values
    np.testing.assert_allclose(alive["x"], np.clip(1, K / 2, K), rtol=1e-9)
    assert alive["stable"].all()
    assert np.isneginf(alive["leading_exponent"][np.abs(K - 1.5) < 0.49]).all()


def test_a_rest_point_on_a_switch_that_repels_is_unstable():
    model = je.model(
        lambda t, x, p: p.a - x + jnp.where(x > 1, 0.5, 0), states={"x": (0, 3)}, params={"a": 0.7}
    )
    diagram = je.branches(model, {"a": (0.1, 2)})
    assert specials(diagram, "boundary_equilibrium", "a") == pytest.approx([0.5, 1], abs=1e-9)
    on_it = (np.abs(diagram["x"] - 1) < 1e-9) & (np.abs(diagram["a"] - 0.75) < 0.24)
    assert on_it.any() and not diagram["stable"][on_it].any()
    assert diagram["stable"][np.abs(diagram["x"] - 1) > 1e-6].all()


def test_a_switch_that_changes_nothing_there_is_not_marked():
    model = je.model(
        lambda t, y, p: (p.a - y[0] - jnp.where((y[0] > 1) & (y[1] > 5), 1, 0), 1 - y[1]),
        states={"x": (0, 3), "y": (0, 9)},
        params={"a": 0.7},
    )
    diagram = je.branches(model, {"a": (0.5, 3)}, cycles=False)
    assert diagram["complete"] and not kinds(diagram) and diagram.sizes["branch"] == 1


def test_a_rest_point_between_crossings_is_said_to_be_left_out():
    model = je.model(
        lambda t, y, p: (y[1] - y[0], p.a - y[1] - jnp.where(y[0] > 1, 1, 0)),
        states={"x": (0, 3), "y": (0, 3)},
        params={"a": 0.7},
    )
    diagram = je.branches(model, {"a": (0.5, 3)}, cycles=False)
    assert specials(diagram, "boundary_equilibrium", "a") == pytest.approx([1, 2], abs=1e-9)
    assert "cross both ways" in json.loads(diagram.attrs["notes"])[0]


def test_the_hopf_point_of_a_sliding_equilibrium():
    """On the slide z is 1, and the rest is Rosenzweig and MacArthur's model."""

    @je.model(states={"x": (0, 8), "y": (0, 6), "z": (0, 3)}, params={"K": 4.0, "T": 1.0})
    def model(t, state, p):
        x, y, z = state
        prey, predator = prey_and_predator(t, (x, y), p.K)
        return prey + x * (z - 1), predator, 2 - z - 0.05 * x - jnp.where(z > p.T, 3 * z, 0)

    point, plain = (je.hopf(own, {"K": (1.5, 8)}) for own in (model, rosenzweig))
    assert point["complete"] and point["others_stable"].item()
    # With z at T, the point is at K = 3 / T.
    assert [point["K"].item(), point["derivative"].item()] == pytest.approx([3, -3], rel=1e-9)
    assert point["l1"].item() == pytest.approx(plain["l1"].item(), rel=1e-7)
    assert je.nearest_hopf(model, {"K": (1.5, 8)})["K"].item() == pytest.approx(3)
    (cycle,) = cycles(je.branches(model, {"K": (1.5, 4)}))
    assert cycle["period"].values[-1] == pytest.approx(18.436294, abs=1e-5)


def test_a_cycle_that_lies_wholly_on_a_switch():
    diagram = je.branches(
        radial(lambda r2, p: p.mu - r2 - jnp.where(r2 > 0.25, 0.1, 0.0)), {"mu": (-1, 1)}
    )
    assert diagram["complete"] and kinds(diagram) == ["grazing", "grazing", "hopf"]
    assert specials(diagram, "grazing", "mu") == pytest.approx([0.25, 0.35], abs=1e-7)
    for cycle in cycles(diagram):
        mu = cycle["mu"].values
        np.testing.assert_allclose(cycle["x_max"] ** 2, np.clip(0.25, mu - 0.1, mu), atol=1e-5)


@pytest.mark.system
def test_a_cycle_grazes_a_switch_and_then_slides():
    diagram = je.branches(harvested, {"K": (0.5, 6)})
    assert diagram["complete"]
    (grazing,) = specials(diagram, "grazing", "K")
    assert greatest_prey(grazing) == pytest.approx(3, abs=1e-6)
    sliding = cycles(diagram)[1].isel(point=-1)
    assert sliding["K"] == 6 and sliding["stable"] and sliding["multipliers"][0] == 0
    # The slide ends where the prey stops growing, and along it the predator grows at the rate 1/4.
    leaves = [3, 4 * (1 - 3 / 6)]

    def arrives(t, y, K):
        return y[0] - 3 if t > 1 else -1

    arrives.terminal = True
    run = solve_ivp(prey_and_predator, (0, 99), leaves, args=(6,), events=arrives, **TIGHT)
    period = run.t[-1] + 4 * np.log(leaves[1] / run.y[1, -1])
    assert sliding["period"].item() == pytest.approx(period, rel=1e-7)
    assert (np.diff(sliding["profile_time"]) >= 0).all()


@pytest.mark.system
def test_curves_of_boundary_equilibria_and_of_grazings():
    diagram = je.branches(harvested, {"K": (0.5, 5), "T": (1.5, 4)})
    kind = diagram["branch_kind"].values[diagram["point_branch"]]
    K, T = (diagram[name].values[kind == "boundary_equilibrium"] for name in "KT")
    assert set(np.round(K / T, 8)) == {1, 2}
    K, T = (diagram[name].values[kind == "grazing"] for name in "KT")
    assert [T.min(), T.max()] == [1.5, 4]
    assert [greatest_prey(own) for own in K[T > 2.5][::8]] == pytest.approx(
        T[T > 2.5][::8], abs=1e-5
    )
    assert "grazing" in [text.get_text() for text in je.plot(diagram).axes[0].get_legend().texts]


@pytest.mark.system
def test_a_forced_cycle_through_a_switch():
    model = je.model(
        lambda t, x, p: p.h + jnp.cos(t) - x - jnp.where(x > 2, 0.5, 0.0),
        states={"x": (-5, 5)},
        params={"h": 0.0},
        period=2 * np.pi,
    )
    diagram = je.branches(model, {"h": (0, 4)})
    assert diagram["complete"] and diagram["stable"].all()
    spans = sorted((cycle["h"].min(), cycle["h"].max()) for cycle in cycles(diagram))
    assert all(abs(one[1] - other[0]) < 1e-4 for one, other in itertools.pairwise(spans))
    # Off the switch it swings by the root of 1/2. It can first cross where h + 1 - 2.5 is 0.
    found = specials(diagram, "grazing", "h")
    expected = [2 - 0.5**0.5, 1.5, 3, 2.5 + 0.5**0.5]
    assert np.take(found, [0, 1, -2, -1]) == pytest.approx(expected, abs=1e-5)


def test_a_cycle_of_resets_is_invaded_and_doubles():
    """From reset to reset, y follows Ricker's map with the rate a - 0.1 ln 16."""
    reset = je.Event(
        lambda t, y, p: y[0] - 0.8, lambda t, y, p: {"x": 0.2, "y": y[1] * jnp.exp(p.a - y[1])}
    )
    model = je.model(
        lambda t, y, p: (y[0] * (1 - y[0]), -0.1 * y[1]),
        states={"x": (0, 1), "y": (0, 5)},
        params={"a": 1.0},
        events=[reset],
    )
    diagram = je.branches(model, {"a": (0.1, 2.9)}, doublings=1)
    assert diagram["complete"]
    assert kinds(diagram) == ["cycle_transcritical", "period_doubling", "period_doubling"]
    rates = diagram["special_a"].values - 0.1 * np.log(16)
    assert rates == pytest.approx([0, 2, 2.526468], abs=1e-6)


@pytest.mark.system
def test_a_cycle_ends_where_it_grazes_an_event():
    cull = je.Event(lambda t, y, p: y[0] - 3, lambda t, y, p: {"x": 2.1})
    model = je.model(
        lambda t, y, p: prey_and_predator(t, y, p.K),
        states={"x": (0, 8), "y": (0, 6)},
        params={"K": 4.0},
        events=[cull],
    )
    diagram = je.branches(model, {"K": (2, 4.05)})
    assert greatest_prey(specials(diagram, "grazing", "K")[0]) == pytest.approx(3, abs=1e-6)
    assert specials(diagram, "boundary_equilibrium", "K") == pytest.approx([3])
    assert je.hopf(model, {"K": (2, 5)})["K"].item() == pytest.approx(3)
    last = diagram.isel(point=((diagram["K"] == 4.05) & diagram["stable"]).values)
    reached = je.scan(model, {"K": [4.05]})
    assert last["period"].item() == pytest.approx(np.nanmax(reached["period"]), rel=1e-6)


def test_an_equilibrium_on_the_threshold_of_an_event_is_judged_by_runs():
    def spiral(level):
        return je.model(
            lambda t, y, p: (y[1] - 0.1 * (y[0] - 1), 1 - y[0] - 0.1 * y[1]),
            states={"x": (-3, 3), "y": (-3, 3)},
            events=[je.Event(lambda t, y, p: y[0] - level, lambda t, y, p: {"y": 5 * y[1]})],
        )

    assert je.equilibria(spiral(1.5))["stable"].item()
    assert not je.equilibria(spiral(1))["stable"].item()


def test_a_turning_angle_stops_at_a_saddle_node():
    model = je.model(
        lambda t, x, p: p.mu - jnp.cos(x), states={"a": (-3, 3)}, params={"mu": 1.5}, angles=["a"]
    )
    diagram = je.branches(model, {"mu": (0.5, 2)})
    assert diagram["complete"] and specials(diagram, "snic", "mu") == pytest.approx([1])
    (cycle,) = cycles(diagram)
    np.testing.assert_allclose((2 * np.pi / cycle["period"]) ** 2, cycle["mu"] ** 2 - 1, atol=1e-7)


@pytest.mark.system
def test_the_loop_of_a_driven_pendulum():
    def rates(t, y, mu):
        return y[1], mu - jnp.sin(y[0]) - 0.5 * y[1]

    def overshoot(mu):
        def turns(t, y):
            return y[1]

        turns.terminal, saddle = True, np.pi - np.arcsin(mu)
        run = solve_ivp(
            lambda t, y: (y[1], mu - np.sin(y[0]) - 0.5 * y[1]),
            (0, 200), [saddle + 1e-7, 1e-7], events=turns, **TIGHT,
        )  # fmt: skip
        return run.y[0, -1] - saddle - 2 * np.pi

    model = je.model(
        lambda t, y, p: rates(t, y, p.mu),
        states={"a": (-3, 3), "v": (-4, 4)},
        params={"mu": 0.5},
        angles=["a"],
    )
    found = specials(je.branches(model, {"mu": (0.1, 1.5)}), "homoclinic", "mu")
    assert found == pytest.approx([brentq(overshoot, 0.4, 0.9, xtol=1e-8)], abs=1e-6)
