"""Thresholds on what the residents really do. Expected values are from SciPy's integrators."""

import json

import jax
import numpy as np
import pytest
from field_cases import chain_rates, fearful_prey, food_chain
from report_pages import Page
from scipy.integrate import solve_ivp

import jaxeco as je
from jaxeco._cli.main import main

ON_THE_CYCLE, ON_THE_PREY_CYCLE = 1.02048, -0.00164794
SEVERAL = "several attractors without I, and the one at which all of them are present"


def at_the_focus(d, mu=0.45):
    S = 2 * d / (1 - d)
    P = (np.sqrt(1 + 4 * (S - 0.2) * (1 - S) * (1 + S / 2)) - 1) / 2
    return S / (2 * P / (1 + S / 2) + mu)


def test_the_number_is_taken_on_the_cycle_and_not_at_extinction():
    with pytest.warns(UserWarning, match=SEVERAL):
        assert je.reproduction_number(fearful_prey, "I") == pytest.approx(ON_THE_CYCLE, abs=5e-6)


def test_an_unstable_equilibrium_is_taken_if_asked_for_and_the_cycle_is_offered():
    with pytest.warns(
        UserWarning, match="unstable.*a cycle, where the reproduction number is 1.02048"
    ):
        number = je.reproduction_number(fearful_prey, "I", at=["S", "P"])
    assert number == pytest.approx(at_the_focus(0.227), rel=1e-10)


def test_a_start_chooses_the_attractor():
    number = je.reproduction_number(fearful_prey, "I", start={"S": 0.6, "P": 0.17})
    assert number == pytest.approx(ON_THE_CYCLE, abs=5e-6)
    with pytest.warns(UserWarning, match="the residents die out"):
        assert je.reproduction_number(fearful_prey, "I", start={"S": 0.1, "P": 0.1}) == 0
    with pytest.raises(je.InputError, match="takes the place of at"):
        je.reproduction_number(fearful_prey, "I", at=["S"], start={"S": 1})


def test_each_member_of_an_ensemble_has_its_own_residents():
    with pytest.warns(UserWarning) as warned:
        numbers = je.reproduction_number(fearful_prey, "I", ensemble={"d": [0.15, 0.227, 0.3]})
    np.testing.assert_allclose(numbers, [0, ON_THE_CYCLE, at_the_focus(0.3)], atol=5e-6)
    said = " ".join(str(own.message) for own in warned)
    assert "2 of 3 members of fearful_prey, the residents have several" in said
    assert "1 of 3 members of fearful_prey, the residents die out" in said
    assert "the residents cycle" in numbers.attrs["notes"]


@pytest.mark.system
def test_derivatives_under_jit_are_on_the_cycle_or_at_the_equilibrium():
    def number(mu, d):
        return je.reproduction_number(fearful_prey.with_params(mu=mu, d=d), "I")

    both = jax.jit(jax.vmap(jax.value_and_grad(number), (None, 0)))
    values, slopes = both(0.45, np.array([0.227, 0.3]))

    def rates(t, y):
        S, P = y[:2]
        eaten = S * P / (1 + S / 2)
        return S * (S - 0.2) * (1 - S) / (1 + P) - eaten, eaten / 2 - 0.227 * P, S

    def peak(t, y):
        return y[0] - 2 * 0.227 / (1 - 0.227)

    peak.direction = 1
    run = solve_ivp(rates, (0, 3000), [0.6, 0.17, 0], "DOP853", events=peak, rtol=1e-9, atol=1e-11)
    prey = np.diff(run.y_events[0][-2:, 2]) / np.diff(run.t_events[0][-2:])
    # The number is mean(S) / (mean(losses to P) + mu).
    expected = -(np.array([ON_THE_CYCLE, at_the_focus(0.3)]) ** 2) / [*prey, 0.6 / 0.7]
    np.testing.assert_allclose(values, [ON_THE_CYCLE, at_the_focus(0.3)], atol=5e-6)
    np.testing.assert_allclose(slopes, expected, rtol=1e-4)


def test_a_top_predator_meets_the_cycle_of_its_prey():
    rate = je.invasion_rate(food_chain.with_params(d2=0.013), "z")
    assert rate == pytest.approx(ON_THE_PREY_CYCLE, abs=1e-8)


@pytest.mark.parametrize("d2", [0.013, 0.01])
def test_starts_without_a_species_reach_the_attractor_without_it(d2):
    model, rate = food_chain.with_params(d2=d2), ON_THE_PREY_CYCLE + 0.013 - d2
    found = je.basins(model, {"x": [0.3, 0.8], "z": 0})
    assert found["description"].item() == "cycle, z extinct" and (found["label"] == 0).all()
    assert found["period"].item() == pytest.approx(19.80, abs=0.005)
    assert found["invasion_rate"].sel(state="z").item() == pytest.approx(rate, abs=1e-8)
    assert np.isclose(found["multipliers"], np.exp(rate * found["period"].item())).sum() == 1
    scanned = je.scan(model, {"d2": [d2]}, {"z": 0})
    assert scanned["invasion_rate"].sel(state="z").item() == pytest.approx(rate, abs=1e-8)


def test_and_so_do_they_at_an_equilibrium():
    found = je.basins(food_chain.with_params(b1=1), {"z": 0})
    x = 0.4 / 4.6
    y = (1 - x) * (1 + x) / 5
    rate = 0.1 * y / (1 + 2 * y) - 0.01
    assert (found["x"].item(), found["y"].item()) == pytest.approx((x, y))
    assert found["lyapunov"].item() == pytest.approx(rate) and rate > 0
    assert found["eigenvalues"].values[0, 0] == pytest.approx(rate)
    assert "Every start lacks z" in found.attrs["notes"]


@pytest.mark.system
def test_branches_follow_the_cycle_that_the_start_leads_to():
    diagram = je.branches(food_chain.with_start(z=0), {"b1": (2.9, 3.1)}, doublings=0)
    own = (diagram["z_max"] == 0) & (diagram["period"] > 0)
    order = np.argsort(diagram["b1"].values[own])
    period = np.interp(3, diagram["b1"].values[own][order], diagram["period"].values[own][order])
    assert period == pytest.approx(19.80, abs=0.01) and not diagram["stable"][own].any()


@pytest.mark.system
def test_weak_chaos_is_not_taken_for_an_unstable_cycle():
    found = je.basins(food_chain.with_params(b1=52 / 15, d2=0.0064), 16)
    assert found["kind"].item() == "chaos"
    assert set(found["reason"].values) <= {je.Reason.CAPTURED, je.Reason.MAX_STEPS}


@pytest.mark.system
def test_on_chaos_a_threshold_is_a_mean_with_an_error():
    def rates(t, y, p):
        return *chain_rates(*y[:3], 3, 0.01), y[0] * y[3] - 0.5 * y[3]

    model = je.model(rates, states={**food_chain.ranges, "I": (0, 1)})

    def with_prey_summed(t, y):
        return *chain_rates(*y[:3], 3, 0.01), y[0]

    run = solve_ivp(with_prey_summed, (0, 1e5), [0.8, 0.2, 9, 0], "LSODA", rtol=1e-8, atol=1e-10)
    prey = run.y[3, -1] / 1e5
    with pytest.warns(UserWarning, match=r"standard error is (0\.000|\S+e-05)"):
        assert je.invasion_rate(model, "I") == pytest.approx(prey - 0.5, abs=3e-3)
    with pytest.warns(UserWarning, match=r"standard error is (0\.000|\S+e-05)"):
        assert je.reproduction_number(model, "I") == pytest.approx(prey / 0.5, abs=6e-3)


@je.model(states={"x": (0, 1), "y": (0, 1), "I": (0, 1)}, params={"a": 2.0})
def rivals(t, y, p):
    x, y, I = y
    return x * (1 - x - p.a * y), y * (1 - y - p.a * x), I * (3 * x - 1)


def test_attractors_that_are_on_a_par_are_listed_and_refused():
    with pytest.raises(je.InputError, match=r"2 attractors.*\{'[xy]': 1\}.*\{'[xy]': 1\}.*start="):
        je.reproduction_number(rivals, "I")
    assert je.reproduction_number(rivals, "I", start={"x": 0.6, "y": 0.5}) == pytest.approx(3)


def test_members_with_no_threshold_are_counted_with_the_cause():
    with pytest.warns(UserWarning, match="2 of 3 members have no .* at a=2: .*2 attractors"):
        numbers = je.reproduction_number(rivals, "I", ensemble={"a": [0.5, 2, 3]})
    np.testing.assert_allclose(numbers, [2, np.nan, np.nan])


def test_the_command(tmp_path, capsys):
    (tmp_path / "m.py").write_text("from field_cases import fearful_prey")
    command = ["thresholds", f"{tmp_path}/m.py", "--infected", "I", "--start", "S=0.6,P=0.17"]
    assert main([*command, "--new-infections", "S*I", "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["values"]["reproduction_number"] == pytest.approx(ON_THE_CYCLE, abs=5e-6)
    assert printed["new_infections"] == {"I": "S*I"}
    assert main(command) == 0
    assert "the residents cycle" in capsys.readouterr().out


@pytest.mark.system
def test_the_report(tmp_path):
    page = Page(je.report(fearful_prey, tmp_path / "page.html", infected=["I"]))
    assert "On their attractor, the reproduction number is 1.02" in " ".join(page.text.values())
