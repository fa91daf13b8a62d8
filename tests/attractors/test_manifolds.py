"""Manifolds of saddles, and the phase portrait."""

import json

import numpy as np
import pytest
from bifurcation_cases import food_chain, radial

import jaxeco as je
from jaxeco._cli.main import main


def curves(result, kind):
    numbers = np.flatnonzero(result["curve_kind"] == kind)
    return [result.isel(point=result["point_curve"].values == i, curve=i) for i in numbers]


@pytest.mark.parametrize("seed", range(3))
def test_a_parabola_and_an_axis(seed):
    """x' = -ax, y' = by + x² has the stable manifold y = -x²/(2a + b)."""
    a, b = np.random.default_rng(seed).uniform(0.2, 3, 2)
    model = je.model(
        lambda t, s, p: (-p.a * s[0], p.b * s[1] + s[0] ** 2),
        states={"x": (-1, 1), "y": (-1, 1)},
        params={"a": a, "b": b},
    )
    found = je.manifolds(model, basins=0)
    assert found["complete"] and set(found["curve_end"].values) == {"leaves the ranges"}
    for curve in curves(found, "stable"):
        np.testing.assert_allclose(curve["y"], -(curve["x"] ** 2) / (2 * a + b), atol=1e-8)
    assert sorted(np.sign(curve["y"].values[-1]) for curve in curves(found, "unstable")) == [-1, 1]


def test_the_separatrix_of_two_like_competitors_parts_the_shaded_basins(tmp_path):
    model = je.model(
        lambda t, s, p: (s[0] * (1 - s[0] - 2 * s[1]), s[1] * (1 - s[1] - 2 * s[0])),
        states={"x": (0, 1), "kind": (0, 2)},
    )
    je.save(je.manifolds(model, basins=20), tmp_path / "portrait.nc")
    found = je.load(tmp_path / "portrait.nc")
    assert found["complete"] and found["special_kind"].dtype == float
    for curve in curves(found, "stable"):
        np.testing.assert_allclose(curve["x"], curve["kind"], rtol=1e-7)
    ends = sorted(curve["x"].values[-1] for curve in curves(found, "unstable"))
    assert ends == pytest.approx([0, 1])
    cells = (np.arange(20) + 0.5) / 20
    x_wins = np.char.endswith(found["description"].values[found["basin"]].astype(str), "x extinct")
    np.testing.assert_array_equal(x_wins, 2 * cells[:, None] > cells)
    legend = [text.get_text() for text in je.plot(found).axes[0].get_legend().texts]
    assert {"stable manifold", "saddle", "x nullcline"} <= set(legend)
    assert len(je.to_frame(found)) == found.sizes["point"]


def test_nested_cycles_stable_and_unstable():
    model = radial(lambda r2, p: (0.25 - r2) * (r2 - 1) * (r2 - 2.25) * 0.2)
    found = je.manifolds(model, basins=0)
    radii = np.hypot(found["x_profile"], found["y_profile"]).values
    order = np.argsort(radii[:, 0])
    np.testing.assert_allclose(radii[order], np.outer([0.5, 1, 1.5], radii[0] * 0 + 1), rtol=1e-6)
    assert found["cycle_stable"].values[order].tolist() == [True, False, True]
    np.testing.assert_allclose(found["cycle_period"], 2 * np.pi, rtol=1e-8)


def test_a_manifold_ends_where_a_fed_population_would_be_negative():
    model = je.model(
        lambda t, s, p: (1 - s[0] - 3 * s[0] * s[1], (3 * s[0] - 1) * s[1]),
        states={"S": (0, 2), "I": (0, 1)},
    )
    ends = [curve["S"].values[-1] for curve in curves(je.manifolds(model, basins=0), "stable")]
    assert min(ends) == pytest.approx(0, abs=1e-12) and max(ends) > 2


@pytest.mark.system
def test_three_states_and_a_curve_that_is_not_finished():
    found = je.manifolds(food_chain.with_params(b=3), max_steps=100)
    assert not found["complete"] and "max_steps" in json.loads(found.attrs["notes"])[0]
    assert found["cycle_period"].item() == pytest.approx(19.80, abs=0.005)
    assert not found["cycle_stable"].item()
    assert je.plot(found).axes[0].name == "3d"
    assert je.plot(found, states=["z", "x"]).axes[0].get_xlabel() == "z"
    with pytest.raises(je.InputError, match="two or three"):
        je.plot(found, states=["x"])


@pytest.mark.system
def test_the_command(tmp_path, capsys):
    assert main(["manifolds", "mustapha", "--json", "--plot", str(tmp_path / "p.png")]) == 0
    listed = json.loads(capsys.readouterr().out)
    assert {curve["kind"] for curve in listed["curves"]} <= {"stable", "unstable"}
    assert listed["curves"] and (tmp_path / "p.png").exists()
    assert main(["manifolds", "mustapha", "--basins", "100000"]) == 2
