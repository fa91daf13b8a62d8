"""Branches of equilibria, and the diagram as a whole."""

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from bifurcation_cases import bratu, catalytic, cycles, kinds, pp2, rosenzweig, specials

import jaxeco as je


def test_pp2():
    diagram = je.branches(pp2, {"p": (0, 1)})
    assert kinds(diagram) == ["fold", "heteroclinic", "hopf", "transcritical", "transcritical"]
    assert specials(diagram, "transcritical", "p") == pytest.approx([0.6, 0.8219043], abs=1e-7)
    assert specials(diagram, "fold", "p") == pytest.approx([0.8329293], abs=1e-7)
    assert specials(diagram, "hopf", "p") == pytest.approx([0.6715938], abs=1e-7)
    assert specials(diagram, "hopf", "l1") == pytest.approx([-0.42927], abs=1e-5)
    (cycle,) = cycles(diagram)
    assert cycle["branch_end"] == "the period grows without bound"
    assert diagram["complete"]


def test_bratu_has_a_fold_and_a_pitchfork_and_no_hopf_point():
    diagram = je.branches(bratu, {"a": (0, 0.5)})
    assert kinds(diagram) == ["fold", "pitchfork"]
    assert specials(diagram, "fold", "a", "x") == pytest.approx([np.exp(-1), 1])
    assert specials(diagram, "pitchfork", "a", "x") == pytest.approx([3 * np.exp(-3), 3])
    assert diagram.sizes["branch"] == 2
    x, y, a = (diagram[name].values for name in ("x", "y", "a"))
    np.testing.assert_allclose(a * np.exp(x), 2 * x - y, rtol=1e-6, atol=1e-9)
    np.testing.assert_array_equal(diagram["stable"], (x < 1 - 1e-6) & np.isclose(x, y))


def test_the_catalytic_oscillator():
    diagram = je.branches(catalytic, {"q2": (0.5, 2)}, cycles=False)
    assert kinds(diagram) == ["fold", "fold", "hopf", "hopf"]
    assert specials(diagram, "fold", "q2") == pytest.approx([1.0420485, 1.0522003], abs=1e-7)


def test_a_fold_a_hair_from_a_transcritical_point():
    diagram = je.branches(je.models.greenhalgh("fig8"), {"c": (0.1, 0.2)})
    assert kinds(diagram) == ["fold", "transcritical"]
    assert diagram["special_c"].values == pytest.approx([0.15, 0.150013926244], rel=1e-10)


def test_two_species_that_invade_at_once():
    # The disease needs S > mu / lambda1, and the predator S > gamma1 / (beta - a1 gamma1).
    diagram = je.branches(je.models.hsieh("case8"), {"K": (50, 400)})
    assert specials(diagram, "transcritical", "K") == pytest.approx([200])


def test_a_branch_narrower_than_the_seeds_is_reached_by_switching():
    model = je.model(
        lambda t, y, p: y * (1e-4 - (p.a - 0.33) ** 2 - y), states=["x"], params={"a": 0}
    )
    diagram = je.branches(model, {"a": (0, 1)})
    assert specials(diagram, "transcritical", "a") == pytest.approx([0.32, 0.34])
    inner = diagram.isel(point=diagram["point_branch"] == 1)
    np.testing.assert_allclose(inner["x"], 1e-4 - (inner["a"] - 0.33) ** 2, atol=1e-12)
    assert diagram["branch_end"].values[1] == "a state reaches zero"


def test_closed_branches():
    isola = je.model(
        lambda t, y, p: 1 - (y - 2) ** 2 - (p.a / 0.2) ** 2, states=["x"], params={"a": 0}
    )
    circle = je.model(
        lambda t, y, p: 5 * p.a - jnp.sin(y), states=["x"], angles="x", params={"a": 0}
    )
    for model in (isola, circle):
        diagram = je.branches(model, {"a": (-1, 1)})
        ends = diagram["branch_end"].values[diagram["branch_kind"] == "equilibrium"]
        assert ends.tolist() == ["closes on itself"]
        assert specials(diagram, "fold", "a") == pytest.approx([-0.2, 0.2])


def test_a_branch_that_is_cut_short_says_so():
    diagram = je.branches(rosenzweig, {"K": (0.5, 8)}, max_steps=5)
    assert not diagram["complete"]
    assert "max_steps" in diagram.attrs["notes"]


def test_a_diagram_can_be_stored(tmp_path):
    for number, bounds in enumerate([(0.5, 4), (0.2, 0.5)]):
        diagram = je.branches(rosenzweig, {"K": bounds})
        for suffix in ("nc", "zarr"):
            je.save(diagram, tmp_path / f"{number}.{suffix}")
            xr.testing.assert_equal(je.load(tmp_path / f"{number}.{suffix}"), diagram)


def test_bad_input():
    with pytest.raises(ValueError, match="one or two parameters"):
        je.branches(rosenzweig, dict.fromkeys(("K", "m", "r"), (1, 2)))
    with pytest.raises(ValueError, match="doublings must be at least 0"):
        je.branches(rosenzweig, {"K": (1, 2)}, doublings=-1)
    with pytest.raises(TypeError, match="Expected a model"):
        je.branches("rosenzweig", {"K": (1, 2)})


def row_of_cells(count):
    """The Laplacian with no flow through the ends."""
    steps = np.eye(count, k=1) + np.eye(count, k=-1)
    return steps - np.diag(steps.sum(axis=1))


def test_only_an_invader_that_is_nowhere_negative_makes_a_transcritical_point():
    model = je.model(
        lambda t, y, p: y[0] * (p.r - y[0]) + p.D * (row_of_cells(4) @ y[0]),
        states={"n": (0, 2)},
        params={"r": 1.0, "D": 0.5},
        coords={"cell": 4},
        dims={"n": "cell"},
    )
    # Waves grow in the empty row where r = 2 D (1 - cos(k pi / 4)).
    assert "transcritical" not in je.branches(model, {"D": (0.2, 3)}, cycles=False)["special_kind"]
    found = je.branches(model, {"r": (-1, 2)}, cycles=False)
    assert found["special_kind"].item() == "transcritical"
    assert found["special_r"].item() == pytest.approx(0, abs=1e-9)


@pytest.mark.system
def test_and_so_on_a_cycle():
    def rates(t, y, p):
        u, v, a, b = y
        growth, pull = p.r + 0.3 * u, 1 - u * u - v * v
        return (
            u * pull - v,
            v * pull + u,
            a * (growth - a) + (b - a) / 4,
            b * (growth - b) + (a - b) / 4,
        )

    states = {"u": (-2, 2), "v": (-2, 2), "a": (0, 1), "b": (0, 1)}
    found = je.branches(je.model(rates, states=states, params={"r": 0.0}), {"r": (-0.4, 0.9)})
    at = found["special_r"][found["special_kind"] == "cycle_transcritical"]
    assert at.item() == pytest.approx(0, abs=1e-6)
