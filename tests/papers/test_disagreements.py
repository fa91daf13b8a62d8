"""Where docs/papers.md departs from a paper, or adds to it.

Expected values come from a formula, or from separate high-precision programs (tests/data).
"""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxeco as je

slow = pytest.mark.system


def only(found, **present):
    """The equilibria at which each named state is present or absent."""
    matches = [(found[state].values > 0) == wanted for state, wanted in present.items()]
    return found.isel(equilibrium=np.all(matches, axis=0))


def test_hsieh_case_5_as_printed_behaves_as_case_6():
    printed, changed = (je.equilibria(je.models.hsieh(p)) for p in ("case5", "case5_regime"))
    assert (printed["regime"], changed["regime"]) == ("S + P1", "S + I")
    predators = 2 * (1 - 200 / 490) * (1 + 0.01 * 200) / 0.1
    number = je.reproduction_number(je.models.hsieh("case5"), "I", at=["S", "P1"])
    assert number == pytest.approx(0.002 * 200 / (0.01 * predators + 0.9))
    assert number < 1


@pytest.mark.parametrize(("case", "kinds"), [(7, []), (8, ["saddle"]), (9, ["saddle"])])
def test_hsieh_interior_equilibrium_is_in_cases_8_and_9(case, kinds):
    found = je.equilibria(je.models.hsieh(f"case{case}"))
    assert list(only(found, I=True, P1=True)["kind"].values) == kinds


@slow
def test_hsieh_case_9_cycle_is_free_of_disease():
    model = je.models.hsieh("case9")
    cycle = je.basins(model, {"S": 250, "I": 20, "P1": 40, "P2": 1}).isel(attractor=0)
    assert cycle["period"] == pytest.approx(12.263791, abs=1e-5)
    assert cycle["I_max"] == cycle["P2_max"] == 0
    # Rare infected prey grow at the cycle's mean of λ1 S − α2 P1 − μ.
    rate = 0.002 * cycle["S"].item() - 0.5 * cycle["P1"].item() - 0.4
    assert cycle["invasion_rate"].sel(state="I") == pytest.approx(rate, rel=1e-4)
    assert rate < 0


def test_mustapha_jacobian_has_a_factor_c_in_its_first_column():
    a, b, c, d = 1, 1.8, 4, 0.5
    n = d * b / (c * (a - d))
    printed = (c * (a - d) - d * b) / (c * (a - d))
    jacobian = je.models.mustapha().jacobian(0, [n, 1 - n, b * (1 - n) / (a - d)])
    assert np.asarray(jacobian[1:, 0]) == pytest.approx([-c * printed, c * printed])


def test_braza_origin_is_singular():
    assert only(je.equilibria(je.models.braza()), s=False)["kind"].item() == "singular"


@slow
@pytest.mark.parametrize("figure", ["6", "7", "8", "9a", "9b", "9c"])
def test_braza_first_hopf_point_is_subcritical(figure):
    found = je.hopf(je.models.braza(f"fig{figure}"), {"beta": (0.25, 0.6)})
    assert found["criticality"].item() == "subcritical"


@slow
def test_braza_figure_9c_starts_with_unstable_cycles():
    diagram = je.branches(je.models.braza("fig9c"), {"beta": (0.25, 0.6)})
    is_cycle = diagram["branch_kind"].values[diagram["point_branch"].values] == "cycle"
    growing = is_cycle & (diagram["leading_exponent"].values > 1e-6)
    assert growing.any()
    assert (diagram["beta"].values[growing] < 0.32755408942690045).all()
    assert "cycle_fold" in diagram["special_kind"]


@slow
@pytest.mark.parametrize(
    ("model", "merges_at"), [(je.models.braza, 0.168332), (je.models.braza_reduced, 0.207128)]
)
def test_braza_hopf_points_merge_at_a_lower_c_in_the_full_model(model, merges_at):
    sides = je.grid({"c": [merges_at - 2e-6, merges_at + 2e-6]})
    assert list(je.hopf(model("fig7"), {"beta": (0.9, 1.3)}, sides)["n_points"].values) == [0, 2]


@slow
@pytest.mark.parametrize(("beta", "exponent"), [(0.92, 0.0237), (1.95, 0.0191)])
def test_braza_figure_6_has_chaos(beta, exponent):
    model = je.models.braza("fig6").with_params(beta=beta)
    found = je.basins(model, je.sample(32, model.ranges, method="sobol"))
    assert found["lyapunov"].values[found["kind"] == "chaos"] == pytest.approx([exponent], abs=1e-3)


@slow
def test_braza_figure_6_has_coexisting_attractors():
    model = je.models.braza("fig6")
    near = je.grid({"s": 0.9955, "i": np.geomspace(0.001, 0.1, 32), "y": 0.005})
    assert set(je.basins(model.with_params(beta=0.486), near)["kind"].values) == {
        "equilibrium",
        "cycle",
    }
    starts = je.sample(256, model.ranges, method="sobol")
    assert je.basins(model.with_params(beta=1.7), starts).sizes["attractor"] > 1


def test_greenhalgh_hopf_point_is_subcritical():
    found = je.hopf(je.models.greenhalgh("fig4"), {"delta": (0.01, 1)})
    assert found["delta"].item() == pytest.approx(0.24911433353293952, rel=1e-8)
    assert found["l1"].item() == pytest.approx(5.613160453820706e-12, rel=1e-3, abs=0)
    assert found["criticality"].item() == "subcritical"


def test_greenhalgh_figure_8_stabilities_and_singular_points():
    found = je.equilibria(je.models.greenhalgh("fig8"))
    free = only(found, I=False, Y=True)
    # Rare infected prey grow at λ k − γ − c / m, which is negative for c > 0.15.
    assert free["invasion_rate"].sel(state="I").item() == pytest.approx(0.03 - 0.150006 / 5)
    assert free["stable"].item()
    assert list(only(found, I=True, Y=True).sortby("I")["stable"].values) == [False, True]
    assert list(only(found, I=False, Y=False)["kind"].values) == ["singular", "singular"]


@slow
def test_greenhalgh_plotted_cycle_is_a_transient_to_a_far_larger_one():
    model = je.models.greenhalgh("fig4")
    times = np.concatenate([t + np.linspace(0, 520, 5201) for t in (0, 1e5, 5e5)])
    run = je.simulate(model, None, times, rtol=1e-9, max_steps=10**8)
    first, later, last = run["I"].values.reshape(3, -1).max(axis=1)
    assert 1.1 * first < later < last / 10

    peak = run.isel(t=-5201 + int(run["I"].values[-5201:].argmax()))
    start = {state: peak[state].item() for state in model.states}
    assert je.basins(model, start)["period"].item() == pytest.approx(516.453, abs=1e-3)

    def rates(t, logs):
        S, I, Y = np.exp(logs)
        return (
            3 * (1 - (S + I) / 2e6) - 0.006 * I,
            0.006 * S - 0.05 * Y / (5 * Y + I) - 0.24,
            0.09 * (1 - 0.04 * Y / (I + S)),
        )

    logs = np.log(list(start.values()))
    turn = solve_ivp(rates, (0, 516.453), logs, "Radau", rtol=1e-9, atol=1e-9, max_step=0.5)
    assert turn.y[0].min() / math.log(10) == pytest.approx(-636, abs=1)


def test_the_stage_structured_model_has_a_fifth_equilibrium():
    found = je.equilibria(je.models.stage_structured("example3"))
    assert found["n_equilibria"] == 5
    fifth = only(found, I=False, Z=True)
    # With m = 0: S = d2 (D + d1) / (q b D), and Z = (r − c1 S) / b.
    assert (fifth["S"].item(), fifth["Z"].item()) == pytest.approx((0.5, (9 - 2.2 * 0.5) / 4))


def test_the_stage_structured_example_3_has_its_hopf_points_elsewhere():
    found = je.hopf(je.models.stage_structured("example3"), {"c1": (1.9, 3)})
    assert found["c1"].values == pytest.approx([2.132577617853603, 2.755163966947704])
    assert list(found["I"].values > 0) == [True, False]
