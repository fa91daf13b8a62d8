"""Ends that depend on the start, and continua of equilibria."""

import numpy as np
import pytest
from examples import ENGINES_SLOW
from field_cases import final_size, outbreak, plankton, sirs

import jaxeco as je


@pytest.mark.parametrize("engine", ENGINES_SLOW)
def test_the_final_size_of_an_outbreak(engine):
    result = je.basins(outbreak, {}, engine=engine)
    assert result["description"].values.tolist() == ["family of equilibria, I extinct"]
    assert result["continuum"].item() == 1
    assert result["S_end"].item() == pytest.approx(0.1072085721, rel=1e-9)
    assert result["I_end"].item() == 0
    assert result["C_end"].item() == pytest.approx(0.999 - 0.1072085721, rel=1e-9)


@pytest.mark.parametrize("refine", [False, True])
def test_each_start_has_its_own_end(refine):
    s, i = np.linspace(0.1, 1, 20), np.linspace(0, 0.5, 15)
    result = je.basins(outbreak, {"S": s, "I": i}, refine=refine)
    expected = [[final_size(a, b) for b in i[1:]] for a in s]
    np.testing.assert_allclose(result["S_end"][:, 1:], expected, rtol=1e-8)
    assert result["continuum"].values.tolist() == [2]
    assert result["S_min"].item() == pytest.approx(np.min(expected))
    # Without infection nothing moves, and above the threshold that is no attractor.
    healthy = result.isel(I_0=0)
    np.testing.assert_allclose(healthy["S_end"], np.where(s < 0.4, s, np.nan))
    assert (healthy["reason"][s > 0.4] == je.Reason.UNSTABLE).all()


def test_a_grid_that_begins_with_nobody():
    result = je.basins(outbreak, {"S": [0, 0.3], "I": [0, 0.2]})
    ends = result["S_end"].values.ravel()
    np.testing.assert_allclose(ends[1:], [0, 0.3, final_size(0.3, 0.2)], rtol=1e-8)


def test_a_scan_gives_the_span_of_the_ends():
    result = je.scan(outbreak, {"beta": [0.2, 0.4]}, {})
    expected = [final_size(0.999, 0.001, ratio) for ratio in (2, 4)]
    np.testing.assert_allclose(result["S"][:, 0], expected, rtol=1e-8)
    assert result["track"].shape == (2, 1)


def test_starts_with_different_totals_end_at_their_own():
    s = np.linspace(0.02, 1, 30)
    result = je.basins(sirs, {"S": s})
    total = s + 0.01
    np.testing.assert_allclose(result["S_end"], np.minimum(total, 0.2), rtol=1e-8)
    np.testing.assert_allclose(result["I_end"], np.maximum(total - 0.2, 0) / 6, rtol=1e-8)
    names = result["description"].values[result["label"]]
    assert set(names[total > 0.2]) == {"family of equilibria"}
    assert set(names[total < 0.2]) == {"family of equilibria, I and R extinct"}


def test_cycles_at_different_totals_are_one_family():
    result = je.basins(plankton, {"N": [1.0, 1.2, 4.0, 4.6]})
    names = result["description"].values[result["label"]].tolist()
    assert names == ["family of equilibria"] * 2 + ["family of cycles"] * 2
    totals = result["N_end"] + result["P_end"] + result["Z_end"]
    np.testing.assert_allclose(totals, result["N_0"] + 0.4, rtol=1e-7)


def test_two_lines_of_ends_are_two_families():
    model = je.model(
        lambda t, y, p: (y[0] - y[0] ** 3, y[0] - y[0] ** 3), states={"x": (-2, 2), "y": (-9, 9)}
    )
    result = je.basins(model, {"x": [-1.5, -0.3, 0.2, 1.7], "y": np.linspace(-3, 3, 9)})
    assert result["x"].values == pytest.approx([-1, 1])
    expected = result["y_0"] + np.sign(result["x_0"]) - result["x_0"]
    np.testing.assert_allclose(result["y_end"], expected.transpose("x_0", "y_0"), atol=1e-8)


def test_a_family_has_no_tipping_threshold():
    result = je.tipping(outbreak, 32)
    assert np.isnan(result["shock_size"]).all()
    assert "a family has no shock_size" in result.attrs["notes"]


@pytest.mark.parametrize(
    ("zero", "count"),
    [
        (lambda x, y: x * y - 2, 1),
        (lambda x, y: (x - 3) ** 2 + (y - 3) ** 2 - 1, 1),
        (lambda x, y: (x - y - 1) * (x - y + 1), 2),
        (lambda x, y: (x * y - 1) * (x * y - 4), 2),
    ],
    ids=["hyperbola", "circle", "two lines", "two hyperbolas"],
)
def test_one_row_for_each_connected_piece(zero, count):
    model = je.model(
        lambda t, y, p: (y[0] * zero(*y) * (1 + y[1]), -y[1] * zero(*y) * (2 + y[0] ** 2)),
        states={"x": (0, 6), "y": (0, 6)},
    )
    found = je.equilibria(model, present=["x", "y"])
    assert found["continuum"].values.tolist() == [1] * count
    assert not found["stable"].any()


def test_a_virus_with_nothing_to_infect_leaves_a_line_and_not_thousands_of_points():
    @je.model(states=["L", "U", "V"], start={"L": 1e4, "U": 9.9e5, "V": 0})
    def chemostat(t, y, p):
        carriers, naive, virus = y
        infected = 1e-7 * naive * virus
        dilution = (carriers + naive - 0.7 * infected) / (carriers + naive)
        return (
            carriers + 0.3 * infected - dilution * carriers,
            naive - infected - dilution * naive,
            105 * infected - 1e-3 * virus - 1e-7 * virus * carriers,
        )

    found = je.equilibria(chemostat)
    assert found["continuum"].values.tolist() == [0, 0, 1]
    assert not found["stable"].any()
