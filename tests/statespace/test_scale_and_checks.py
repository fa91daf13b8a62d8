"""Scale that is found, points that only look like equilibria, and attraction without decay."""

import ast
from collections import Counter
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import jaxeco as je


def phage(units):
    def rates(t, y, p):
        s, v, c = y / p.units
        room, infected = 1 - (s + c) / 1e9, 5e-12 * s * v
        own = (
            0.35 * s * room - infected - 0.04 * s,
            0.1 * c - infected - 0.09 * v,
            infected - 0.05 * c + 0.2 * c * room,
        )
        return jnp.stack(own) * p.units

    start = dict(zip("SVC", np.array([8e8, 3e7, 0]) * units, strict=True))
    return je.model(rates, states=[*"SVC"], params={"units": np.array(units)}, start=start)


@pytest.mark.parametrize(
    "units", [(1.0, 1, 1), (1e-12, 1, 1), (1, 1e12, 1), (1, 1, 1e12), (1e12, 1e-12, 1e-12)]
)
def test_billions_with_no_ranges_in_any_units(units):
    model, s = phage(units), units[0] * 1e9 * 31 / 35
    found = je.equilibria(model)
    assert found["kind"].values.tolist() == ["saddle", "stable node", "saddle"]
    assert found["S"][1] == pytest.approx(s, rel=1e-12)
    for result in (je.basins(model, {}), je.basins(model, 128)):
        assert (result["label"] == 0).all()
        assert result["S"].item() == pytest.approx(s, rel=1e-12)


def test_a_state_that_grows_for_ever_makes_no_equilibrium():
    model = je.model(
        lambda t, y, p: (5 - y[0] * y[1], -y[1] / 10, 0.04 * (y[0] - y[2])), states=[*"xvw"]
    )
    assert je.equilibria(model)["n_equilibria"] == 0


def test_a_reactor_has_no_continuum():
    @je.model(states={"x": (0, 1), "y": (0, 8)}, params={"D": 0.14})
    def reactor(t, y, p):
        burning = p.D * (1 - y[0]) * jnp.exp(y[1])
        return burning - y[0], 7.06 * burning - 1.74 * y[1]

    assert je.equilibria(reactor)["continuum"].values.tolist() == [0]
    diagram = je.branches(reactor, {"D": (0.13, 0.16)})
    assert diagram["complete"]
    assert diagram["special_kind"].values.tolist() == ["fold", "hopf", "fold", "hopf"]
    known = [0.131201, 0.131551, 0.131803, 0.132502]
    assert diagram["special_D"].values == pytest.approx(known, abs=1e-6)


def test_a_tolerance_does_not_ask_for_more_than_rounding_allows(engine):
    model = je.model(lambda t, y, p: 1 + jnp.tanh((t - 4.27) / 0.13) - y, states=["x"])
    run = je.simulate(model, {"x": 0}, 10.0, engine=engine)
    assert run["x"].item() == pytest.approx(1.9934604916, rel=1e-6)


def test_an_attractor_far_from_the_start_in_size():
    model = je.model(
        lambda t, y, p: (3 - y[0] + 1e-8 * y[1], 1e7 * y[0] - y[1] - 5),
        states=["x", "y"],
        start={"x": 1, "y": 1},
    )
    assert je.basins(model, {})["y"].item() == pytest.approx((3e7 - 5) / 0.9)


def test_a_small_equilibrium_beside_a_huge_one_is_kept():
    model = je.model(
        lambda t, y, p: 6 * y**0.8 - 20 * y / (1 + y / 1e9), states=["x"], start={"x": 1}
    )
    assert np.isclose(je.equilibria(model)["x"], 0.3**5, rtol=1e-9).sum() == 1


def spiral(cubic):
    def rates(t, y, p):
        pull = cubic * (y[0] ** 2 + y[1] ** 2)
        return pull * y[0] - y[1], pull * y[1] + y[0]

    return je.model(rates, states=dict.fromkeys("xy", (-1, 1)), start={"x": 0.5, "y": 0})


def line(rate, start, span=None):
    states = {"x": span} if span else ["x"]
    return je.model(lambda t, y, p: rate(y), states=states, start={"x": start})


@pytest.mark.parametrize(
    ("model", "end"),
    [
        (line(lambda x: -(x**2), 1), 0),
        (line(lambda x: -((x - 1) ** 3), 2, (-3, 3)), 1),
        (spiral(-1), 0),
    ],
    ids=["square", "cube", "spiral"],
)
def test_attraction_without_decay(model, end):
    found = je.equilibria(model)
    assert (found["kind"].item(), found["stable"].item()) == ("non-hyperbolic", True)
    result = je.basins(model, {})
    assert result["label"] == 0
    assert (result["x"].item(), result["lyapunov"].item()) == pytest.approx((end, 0), abs=1e-7)


@pytest.mark.parametrize(
    "model",
    [spiral(0), line(lambda x: -((x - 1) ** 2), 2, (-3, 3)), line(lambda x: x**2, 0)],
    ids=["centre", "one side only", "repelling"],
)
def test_what_is_not_approached_from_all_round_is_no_attractor(model):
    assert not je.equilibria(model)["stable"].any()
    assert je.basins(model, {})["label"] == -1


def test_a_stable_neighbour_is_not_mistaken_for_attraction():
    found = je.equilibria(line(lambda x: x**2 * (1e-7 - x), 1))
    assert found["stable"].values.tolist() == [False, True]


def test_no_two_classes_share_a_name():
    names = Counter(
        node.name
        for path in Path(je.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.ClassDef)
    )
    assert len(names) > 100
    assert [name for name, count in names.items() if count > 1] == []


def test_a_run_whose_rates_overflow_on_its_way_out_has_escaped():
    model = je.model(
        lambda t, y, p: (5 - y[0] * y[2] / (1 + y[1] ** p.n), y[0] - y[1], -y[2]),
        states=["tumour", "brake", "drug"],
        params={"n": 5.24},
        start={"tumour": 1, "brake": 1, "drug": 1e-3},
    )
    assert je.basins(model, {})["reason"] == je.Reason.ESCAPED
