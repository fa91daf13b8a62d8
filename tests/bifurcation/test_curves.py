"""Bifurcation curves in two parameters."""

import numpy as np
import pytest
from bifurcation_cases import branch, catalytic, kinds, planar, rosenzweig, specials

import jaxeco as je


def test_the_codimension_two_points_of_the_catalytic_oscillator():
    diagram = je.branches(catalytic, {"q2": (0.5, 2), "k": (0.1, 1.2)}, cycles=False)
    assert sorted(diagram["branch_kind"].values) == ["fold", "hopf"]
    expected = {
        "bogdanov_takens": [1.161199, 0.722339, 1.417628, 0.971398],
        "bautin": [0.891319, 0.232487, 0.924255, 0.305879],
        "cusp": [1.006408, 0.355991],
    }
    assert set(kinds(diagram)) == {*expected, "hopf_merge"}
    for kind, values in expected.items():
        assert specials(diagram, kind, "q2", "k") == pytest.approx(values, abs=1e-6)
    assert diagram["complete"]


def test_two_of_brazas_hopf_points_merge():
    diagram = je.branches(
        je.models.braza("fig7"), {"beta": (0.8, 1.5), "c": (0.15, 0.19)}, cycles=False
    )
    assert specials(diagram, "hopf_merge", "c") == pytest.approx([0.168332], abs=1e-6)
    assert diagram["c"].min() == pytest.approx(0.168332, abs=1e-6)


def test_curves_match_their_formulas():
    diagram = je.branches(rosenzweig, {"K": (0.5, 10), "m": (0.1, 0.8)})
    assert sorted(diagram["branch_kind"].values) == ["hopf", "transcritical"]
    for curve in (branch(diagram, 0), branch(diagram, 1)):
        top = curve["m"] + (curve["branch_kind"] == "hopf")
        np.testing.assert_allclose(curve["K"], top / (1 - curve["m"]), rtol=1e-10)


def test_the_bogdanov_takens_normal_form():
    model = planar(lambda x, y, p: (y, p.a + p.b * x + x**2 - x * y), a=0, b=0)
    diagram = je.branches(model, {"a": (-0.5, 0.5), "b": (-1, 1)})
    assert kinds(diagram) == ["bogdanov_takens"]
    assert specials(diagram, "bogdanov_takens", "a", "b") == pytest.approx([0, 0], abs=1e-9)
    fold, loop, hopf = (branch(diagram, i) for i in np.argsort(diagram["branch_kind"].values))
    np.testing.assert_allclose(4 * fold["a"], fold["b"] ** 2, atol=1e-9)
    # Melnikov's method gives the loop's curve to leading order (Kuznetsov 2004, section 8.4).
    near = loop.isel(point=((loop["b"] < -0.02) & (loop["b"] > -0.1)).values)
    assert near.sizes["point"]
    np.testing.assert_allclose(near["a"] / near["b"] ** 2, -6 / 25, rtol=0.02)
    # Beyond the point lie neutral saddles.
    assert hopf["b"].max() < 1e-9
    assert diagram["complete"]


@pytest.mark.system
def test_a_curve_of_pitchforks_and_a_zero_hopf_point():
    def rates(t, state, p):
        x, y, z = state
        return (p.a + z) * x - y, x + (p.a + z) * y, p.b - z**2 - x**2 - y**2

    model = je.model(rates, states=dict.fromkeys("xyz", (-2, 2)), params={"a": 0, "b": 0})
    diagram = je.branches(model, {"a": (-1, 1), "b": (-0.5, 0.5)})
    assert specials(diagram, "zero_hopf", "a", "b") == pytest.approx([0, 0], abs=1e-8)
    assert "bautin" not in kinds(diagram)

    model = planar(lambda x, y, p: (x * (p.a - p.b**2 - x**2), -y), a=0, b=0)
    diagram = je.branches(model, {"a": (-1, 1), "b": (-0.8, 0.8)})
    assert diagram["branch_kind"].values.tolist() == ["pitchfork"]
    np.testing.assert_allclose(diagram["a"], diagram["b"] ** 2, atol=1e-9)


def test_a_region_with_no_curve():
    diagram = je.branches(rosenzweig, {"K": (1.5, 2), "r": (1, 2)})
    assert diagram.sizes["branch"] == 0
    assert "No bifurcation curve" in je.plot(diagram).axes[0].texts[0].get_text()
