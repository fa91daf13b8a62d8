"""A state that no rate reads never hides an attractor, nor makes an equilibrium."""

import json

import jax.numpy as jnp
import numpy as np
import pytest
from examples import ENGINES_SLOW
from field_cases import cumulative
from scipy.integrate import solve_ivp

import jaxeco as je


@pytest.mark.parametrize("engine", ENGINES_SLOW)
def test_cumulative_cases(engine):
    found = je.equilibria(cumulative, infected="I", engine=engine)
    assert found["kind"].values.tolist() == ["saddle", "stable focus"]
    assert found["reproduction_number"][0] == pytest.approx(0.5 / 0.11)
    ends = je.basins(cumulative, 64, engine=engine)
    assert (ends["label"] == 0).all()
    for result in (found.isel(equilibrium=1), ends.isel(attractor=0)):
        values = [result[name].item() for name in ("S", "I", "C", "C_rate")]
        assert values == pytest.approx([0.22, 0.078 / 1.1, np.nan, 0.0078], nan_ok=True)


def test_a_diagram_and_a_scan_give_the_rate():
    diagram = je.branches(cumulative, {"beta": (0.05, 1)})
    scanned = je.scan(cumulative, {"beta": [0.05, 0.2, 0.8]}).isel(attractor=0)
    for result in (diagram, scanned):
        np.testing.assert_allclose(result["C_rate"], 0.01 * (1 - result["S"]), atol=1e-12)
    assert diagram["special_beta"].values == pytest.approx([0.11])


@pytest.mark.system
def test_a_tally_that_stops_has_an_end():
    fading = cumulative.with_params(beta=0.05)
    result = je.basins(fading, {"I": [0.01, 0.1]})
    for i, end in zip([0.01, 0.1], result["C_end"].values, strict=True):
        run = solve_ivp(lambda t, y: fading(t, y), (0, 600), [0.9, i, 0], rtol=1e-10, atol=1e-14)
        assert end == pytest.approx(run.y[2, -1], rel=1e-7)
    assert (result["C_rate"].item(), result["continuum"].item()) == (0, 0)


@je.model(states={"x": (-2, 2), "y": (-2, 2), "work": (0, 1)}, params={"a": 1.0, "work_rate": 1.0})
def spinning(t, state, p):
    x, y, _ = state
    pull = p.a - x**2 - y**2
    return pull * x - y, pull * y + x, p.work_rate * x**2


def test_the_mean_rate_over_a_cycle():
    result = je.basins(spinning, 16)
    assert json.loads(result.attrs["tallies"]) == {"work": "work_rate_"}
    assert (result["period"].item(), result["work_rate_"].item()) == pytest.approx((2 * np.pi, 0.5))
    diagram = je.branches(spinning, {"a": (-1, 1)})
    cycles = diagram.isel(point=np.isfinite(diagram["period"].values))
    np.testing.assert_allclose(cycles["work_rate_"], cycles["a"] / 2, atol=1e-7)


def test_the_mean_rate_under_forcing():
    model = je.model(
        lambda t, y, p: (2 + jnp.sin(t) - y[0], y[0]), states=["x", "catch"], period=2 * np.pi
    )
    assert je.basins(model, 8)["catch_rate"].item() == pytest.approx(2, rel=1e-7)


def test_a_tally_cannot_infect():
    with pytest.raises(ValueError, match="C, so it is a tally"):
        je.reproduction_number(cumulative, ["I", "C"])
