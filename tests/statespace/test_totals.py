"""Every verb works within a conserved total, however the equations hide it."""

import json

import jax
import numpy as np
import pytest
from examples import ENGINES_SLOW
from field_cases import MU, births, plankton, sirs

import jaxeco as je


def specials(diagram, name):
    return dict(zip(diagram["special_kind"].values, diagram[f"special_{name}"].values, strict=True))


def at(result, states, **place):
    return [result[state].isel(place).item() for state in states]


@pytest.mark.parametrize("engine", ENGINES_SLOW)
def test_sir_with_births(engine):
    r0 = 0.5 / (0.1 + MU)
    s, i = 100 / r0, MU * (100 - 100 / r0) / (0.1 + MU)
    assert je.reproduction_number(births, "I") == pytest.approx(r0, rel=1e-12)
    found = je.equilibria(births, engine=engine)
    assert found["kind"].values.tolist() == ["saddle", "stable focus"]
    assert at(found, "SIR", equilibrium=1) == pytest.approx([s, i, 100 - s - i], rel=1e-10)
    ends = je.basins(births, 64, engine=engine)
    assert (ends["label"] == 0).all()
    assert at(ends, "SIR", attractor=0) == pytest.approx([s, i, 100 - s - i], rel=1e-10)
    np.testing.assert_allclose(ends["S_0"] + ends["I_0"] + ends["R_0"], 100, rtol=1e-12)


@pytest.mark.system
def test_the_diagram_and_the_elasticities_of_sir_with_births():
    diagram = je.branches(births, {"beta": (0.01, 1)})
    assert specials(diagram, "beta") == pytest.approx({"transcritical": 0.1 + MU}, rel=1e-9)
    assert diagram["complete"]
    np.testing.assert_allclose(diagram["S"] + diagram["I"] + diagram["R"], 100, rtol=1e-9)
    healthy = diagram.isel(
        point=(diagram["branch_absent"] == "I, R").values[diagram["point_branch"]]
    )
    exponent = np.maximum(healthy["beta"] - 0.1 - MU, -MU)
    np.testing.assert_allclose(healthy["leading_exponent"], exponent, atol=1e-10)
    shares = je.elasticities(je.reproduction_number, births, "I")["elasticity"]
    np.testing.assert_allclose(shares, [1, -0.1 / (0.1 + MU), -MU / (0.1 + MU)], rtol=1e-9)


def test_sirs_in_every_verb():
    # With R = 1 - S - I, the Jacobian at the endemic state is [[-13/150, -3/25], [1/15, 0]].
    decay = -13 / 300
    ends = je.basins(sirs)
    assert at(ends, "SIR", attractor=0) == pytest.approx([0.2, 2 / 15, 2 / 3])
    assert ends["lyapunov"].item() == pytest.approx(decay)
    assert np.real(ends["eigenvalues"].values[0]) == pytest.approx([decay, decay, 0])
    assert "S + I + R is conserved" in json.loads(ends.attrs["notes"])[0]
    scanned = je.scan(sirs, {"beta": [0.05, 0.2, 0.5]})
    np.testing.assert_allclose(scanned["S"][:, 0], [1, 0.5, 0.2])
    assert not scanned["unresolved"].any()
    diagram = je.branches(sirs, {"beta": (0.01, 1)})
    assert specials(diagram, "beta") == pytest.approx({"transcritical": 0.1})
    none = je.hopf(sirs, {"beta": (0.01, 1)})
    assert (none["n_points"].item(), none["complete"].item()) == (0, True)
    run = je.lyapunov(sirs, count=3, max_steps=4000)
    assert (abs(run["spectrum"] - [decay, decay, 0]) <= 3 * run["spectrum_error"]).all()
    assert run["spectrum"].sum() == pytest.approx(2 * decay, rel=1e-5)


def test_a_closed_plankton_model():
    ends = je.basins(plankton, {})
    assert at(ends, "PZ", attractor=0) == pytest.approx([0.2113090937, 0.6977799932], rel=1e-9)
    diagram = je.branches(plankton, {"g": (0.1, 1.2)})
    known = {"hopf": 0.19730375, "transcritical": 0.90021858}
    assert specials(diagram, "g") == pytest.approx(known, rel=1e-7)
    assert je.nearest_hopf(plankton, ["g"])["g"].item() == pytest.approx(0.19730375, rel=1e-7)
    cycle = je.basins(plankton.with_start(N=4.6), 16)
    assert cycle["period"].values == pytest.approx([24.837613], rel=1e-7)
    assert np.abs(cycle["multipliers"].values[0, [0, 2]]) == pytest.approx([1, 1])


def test_hopf_points_for_several_totals():
    many = je.hopf(plankton, {"g": (0.1, 1.2)}, {"N": [1.6, 2.0, 3.0]})
    assert many["g"][0, 0] == pytest.approx(0.19730375, rel=1e-7)
    np.testing.assert_allclose((many["N"] + many["P"] + many["Z"])[:, 0], [2, 2.4, 3.4])
    for member in range(3):
        point = many.isel(N_0=member, point=0)
        jacobian = plankton.with_params(g=point["g"].item()).jacobian(0.0, at(point, "NPZ"))
        pair = max(np.linalg.eigvals(jacobian), key=np.imag)
        assert pair == pytest.approx(1j * point["omega"].item(), abs=1e-9)


@pytest.mark.system
def test_a_hopf_point_within_a_total_under_jit():
    point = jax.jit(lambda model: je.hopf_point(model, {"g": (0.1, 1.2)}))(plankton)
    assert (point.value, point.state.sum()) == pytest.approx((0.19730375, 2), rel=1e-7)


@je.model(states=["N", "P"], params={"yields": 0.5, "loss": 0.2}, start={"N": 1, "P": 0.1})
def culture(t, y, p):
    growth = (y[0] - p.loss) * y[1]
    return -growth / p.yields, growth


def test_an_elasticity_follows_the_total_that_a_parameter_sets():
    @je.model(
        states=["S", "I", "R"],
        params={"beta": 0.003, "N": 1000.0},
        start={"S": lambda p: p.N - 1, "I": 1, "R": 0},
    )
    def sirs(t, y, p):
        S, I, R = y
        return 0.1 * R - p.beta * S * I, p.beta * S * I - I, I - 0.1 * R

    # R0 is beta * N.
    found = je.elasticities(je.reproduction_number, sirs, "I")
    assert found["elasticity"].values == pytest.approx([1, 1])


def test_weights_that_move_with_a_parameter():
    yields = np.array([0.05, 0.3, 2.0])
    expected = 0.1 + 0.8 * yields
    np.testing.assert_allclose(je.scan(culture, {"yields": yields})["P"][:, 0], expected)
    np.testing.assert_allclose(je.equilibria(culture, {"yields": yields})["P"][:, 1], expected)
    diagram = je.branches(culture, {"yields": (0.1, 2)})
    alive = diagram.isel(point=(diagram["P"] > 0).values)
    np.testing.assert_allclose(alive["P"], 0.1 + 0.8 * alive["yields"], rtol=1e-9)


@je.model(states=["A", "B"], start={"A": 0.9, "B": 0.1})
def opinions(t, y, p):
    change = y[0] * y[1] * (y[0] - 0.3 * (y[0] + y[1]))
    return change, -change


def test_a_shock_keeps_the_total():
    result = je.tipping(opinions, 64)
    assert result["A"].values == pytest.approx([0, 1])
    assert result["shock_size"].values == pytest.approx(np.sqrt(2) * np.array([0.3, 0.7]), rel=1e-3)
    np.testing.assert_allclose(result["shock"].sum("state"), 0, atol=1e-9)
    with pytest.raises(ValueError, match="keeps every conserved total"):
        je.tipping(opinions, states=["A"])


def test_two_totals_are_named_plainly():
    @je.model(states=[*"SEIRD"], start={"S": 1e7 - 1, "E": 0, "I": 1, "R": 0, "D": 0})
    def seird(t, y, p):
        s, e, i, _, _ = y
        new = 0.8 * s * i / 1e7
        return -new, new - e / 3, e / 3 - 0.12 * i, 0.1 * i, 0.02 * i

    found = je.equilibria(seird)
    assert found["conserved"].values.tolist() == ["S + E + I + R + D", "R - 5 D"]
    assert found["continuum"].values.tolist() == [0, 0, 1]


def test_a_slow_leak_is_no_total():
    leaking = je.model(lambda t, y, p: (y[1] - y[0], y[0] - (1 + 1e-10) * y[1]), states=["a", "b"])
    found = je.equilibria(leaking)
    assert "conserved" not in found.coords
    assert at(found, "ab", equilibrium=0) == [0, 0]
