"""R0 and invasion rates along a cycle, and rest points on switches."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from examples import ENGINES_SLOW
from hypothesis import given, settings
from hypothesis import strategies as st
from report_pages import Page
from seasonal_cases import TURN, halved, seasonal_seir, threshold_harvest, vaccinated

import jaxeco as je
from jaxeco._cli.main import main

GROUP = ["E", "I"]


def vaccinated_number(share, beta=1800):
    """From the mean of S over the disease-free cycle (Shulgin, Stone and Agur 1998)."""
    grown = np.exp(0.04)
    return beta / 100.02 * (1 - share * (grown - 1) / (0.04 * (grown - 1 + share)))


@pytest.mark.parametrize("engine", ENGINES_SLOW)
def test_a_seasonal_seir_is_not_its_mean(engine):
    number = je.reproduction_number(seasonal_seir, GROUP, engine=engine)
    assert number == pytest.approx(1.4024755, abs=1e-7)
    assert je.invasion_rate(seasonal_seir, GROUP, engine=engine) == pytest.approx(
        1.0483207, abs=1e-7
    )


@settings(max_examples=10)
@given(beta=st.floats(1, 2000), sigma=st.floats(0.5, 100), gamma=st.floats(0.5, 100))
def test_with_no_amplitude_the_thresholds_are_the_unforced_ones(beta, sigma, gamma):
    model = seasonal_seir.with_params(a=0.0, beta=beta, sigma=sigma, gamma=gamma)
    number = beta * sigma / ((sigma + 0.02) * (gamma + 0.02))
    rate = np.linalg.eigvals([[-sigma - 0.02, beta], [sigma, -gamma - 0.02]]).max()
    assert je.reproduction_number(model, GROUP) == pytest.approx(number, rel=1e-8)
    assert je.invasion_rate(model, GROUP) == pytest.approx(rate, rel=1e-8, abs=1e-8)


@pytest.mark.parametrize("engine", ENGINES_SLOW)
def test_pulse_vaccination(engine):
    assert vaccinated_number(0.5) == pytest.approx(1.0207994, abs=1e-7)
    number = je.reproduction_number(vaccinated, "I", engine=engine)
    assert number == pytest.approx(vaccinated_number(0.5), rel=1e-8)


def test_its_ensemble_slope_and_plot():
    shares = np.array([0.1, 0.5, 0.9])
    numbers = je.reproduction_number(vaccinated, "I", ensemble={"share": shares})
    np.testing.assert_allclose(numbers, vaccinated_number(shares), rtol=1e-8)
    np.testing.assert_allclose(je.plot(numbers).axes[0].lines[-1].get_ydata(), numbers)
    slope = jax.grad(lambda s: je.reproduction_number(vaccinated.with_params(share=s), "I"))(0.5)
    known = (vaccinated_number(0.50001) - vaccinated_number(0.49999)) / 2e-5
    assert slope == pytest.approx(known, rel=1e-5)


def test_a_predator_invades_prey_that_an_event_keeps_cycling():
    event = je.Event(halved.events[0].when, lambda t, y, p: {"x": y[0] / 2})
    model = je.model(
        lambda t, y, p: (y[0] * (1 - y[0] - y[1]), y[1] * (y[0] - 0.5)),
        states={"x": (0, 0.8), "y": (0, 1)},
        events=[event],
    )
    assert je.invasion_rate(model, "y") == pytest.approx(np.log(3) / np.log(6) - 0.5, rel=1e-7)


def test_seasonal_births_move_the_residents():
    @je.model(states={"S": (0, 3), "I": (0, 1)}, period=1.0)
    def births(t, y, p):
        S, I = y
        infected = 3 * (1 + 0.5 * jnp.cos(TURN * t)) * S * I
        return 5 * (1 + jnp.cos(TURN * t) - S) - infected, infected - 2 * I

    # S = 1 + (25 cos + 10π sin) / (25 + 4π²), and only the cosine meets the season's.
    mean = 3 * (1 + 0.25 * 25 / (25 + TURN**2))
    assert je.reproduction_number(births, "I") == pytest.approx(mean / 2, rel=1e-8)


def test_the_command_gives_both_and_maps_them(tmp_path, capsys):
    (tmp_path / "m.py").write_text("from seasonal_cases import *")
    command = ["thresholds", f"{tmp_path}/m.py:seasonal_seir", "--infected", "E,I"]
    assert main([*command, "--json"]) == 0
    known = {"reproduction_number": 1.4024755, "invasion_rate": 1.0483207}
    assert json.loads(capsys.readouterr().out)["values"] == pytest.approx(known, abs=1e-7)
    files = ["-o", f"{tmp_path}/r.nc", "--plot", f"{tmp_path}/r.png"]
    assert main([*command, "--grid", "a=0,0.8", "--grid", "beta=5,15", *files]) == 0
    assert "1.4024755" in capsys.readouterr().out and (tmp_path / "r.png").exists()
    saved = je.load(tmp_path / "r.nc")["reproduction_number"]
    assert saved.sel(a=0.8, beta=5) == pytest.approx(1.4024755 / 3)
    assert main([*command[:3], "I"]) == 2
    assert "give rise to one another" in capsys.readouterr().err


@pytest.mark.system
@pytest.mark.parametrize(("model", "number"), [(seasonal_seir, "1.402"), (vaccinated, "1.021")])
def test_the_report_has_the_number_and_the_diagram(model, number, tmp_path):
    page = " ".join(Page(je.report(model, tmp_path / "page.html")).text.values())
    assert f"is {number} among S" in page and "Forced cycles" in page
    assert "analysis failed" not in page


@pytest.mark.parametrize("engine", ENGINES_SLOW)
def test_a_rest_point_on_a_switch_has_a_kind_of_its_own(engine):
    result = je.equilibria(threshold_harvest, engine=engine)
    found = zip(*(result[k].values.tolist() for k in ("x", "y", "kind", "stable")), strict=True)
    assert [(round(x, 9), round(y, 9), *rest) for x, y, *rest in found] == [
        (0, 0, "saddle", False),
        (0.5, 0, "sliding", False),
        (0.5, 1, "sliding", True),
    ]
    labels = [text.get_text() for text in je.plot(result).axes[0].get_legend().get_texts()]
    assert {"sliding", "sliding, attracting"} <= set(labels)


def test_it_leaves_the_switch_where_the_harvest_is_no_longer_needed():
    levels = np.array([0.3, 0.6, 0.79, 0.81, 1.5])
    result = je.equilibria(threshold_harvest, {"level": levels})
    stable = result.isel(equilibrium=result["stable"].argmax("equilibrium"))
    np.testing.assert_allclose(stable["x"], np.minimum(levels, 0.8))
    assert (stable["kind"] == "sliding").values.tolist() == (levels < 0.8).tolist()
