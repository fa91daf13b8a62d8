import json
import math

import numpy as np
import pytest
import xarray as xr
from examples import logistic, magnetic_pendulum, rosenzweig

import jaxeco as je
from jaxeco._cli.main import main


@je.model(states={"x": (-2, 2)}, params={"push": 0.0, "gain": 1.0})
def cusp(t, y, p):
    return p.push + p.gain * y - y**3


@pytest.fixture(scope="module")
def enrichment():
    return je.scan(rosenzweig, {"K": [0.5, 0.8, 1.5, 2.9, 3.1, 3.5, 4]})


@pytest.fixture(scope="module")
def plane():
    return je.scan(cusp, {"push": np.linspace(-1, 1, 12), "gain": np.linspace(-0.45, 1.55, 11)})


def test_enrichment_brings_the_predator_and_then_the_cycle(enrichment):
    expected = ["equilibrium, y extinct"] * 2 + ["equilibrium"] * 2 + ["cycle"] * 3
    assert enrichment["regime"].values.tolist() == expected
    assert enrichment["period"][-1, 0] == pytest.approx(18.436294)
    peaks = enrichment["peaks"].sel(state="x")
    assert (peaks.count("peak") == 1).all()
    np.testing.assert_allclose(peaks.max("peak"), enrichment["x_max"], rtol=1e-6)


def test_the_bistable_region_is_the_cusp(plane):
    is_bistable = 27 * plane["push"] ** 2 < 4 * plane["gain"] ** 3
    assert (plane["n_attractors"] == 1 + is_bistable).all()
    assert (plane["unresolved"] == 0).all()


def test_shares_follow_the_middle_root_and_tracks_follow_the_branches():
    pushes = np.linspace(-0.6, 0.6, 13)
    result = je.scan(cusp, {"push": pushes}, {"x": np.linspace(-2, 2, 1000)})
    assert (result["track"] == xr.where(result["x"].isnull(), -1, result["x"] > 0)).all()
    middle = np.sort(np.roots([-1, 0, 1, 0.2]))[1]
    assert result["share"].sel(push=pushes[8])[0] == pytest.approx((middle + 2) / 4, abs=1e-3)


def test_a_tuple_is_a_range():
    result = je.scan(logistic, {"r": (1, 2)}, {"x": 0.5})
    np.testing.assert_allclose(result["lyapunov"].squeeze(), -np.linspace(1, 2, 100))


def test_a_sample_of_parameters():
    result = je.scan(cusp, je.sample(40, {"push": (-1, 1), "gain": (0, 2)}))
    assert (
        result["n_attractors"] == 1 + (27 * result["push"] ** 2 < 4 * result["gain"] ** 3)
    ).all()


def test_a_point_with_no_attractor_says_why():
    result = je.scan(logistic, {"r": [1, -1]}, {"x": [2, 3]})
    assert result["regime"].values.tolist() == ["equilibrium", "unresolved"]
    assert result["unresolved_reason"][1] == je.Reason.ESCAPED


def test_states_and_parameters_in_the_wrong_place_are_refused():
    with pytest.raises(ValueError, match="'x' is a state"):
        je.scan(cusp, {"x": [1, 2]})
    with pytest.raises(ValueError, match="Move it to params"):
        je.scan(cusp, {"push": [1, 2]}, {"gain": [1, 2]})


def test_basin_entropy_of_a_straight_boundary():
    """One of four boxes is cut 2 to 3."""
    result = je.basin_entropy(je.basins(cusp, {"x": np.arange(20) / 10 - 0.65}))
    mixed = -(0.4 * math.log(0.4) + 0.6 * math.log(0.6))
    assert [result[k] for k in ("entropy", "boundary_entropy", "boundary_share")] == pytest.approx(
        [mixed / 4, mixed, 0.25]
    )


def test_the_smallest_shock_reaches_the_middle_root():
    low, middle, high = np.sort(np.roots([-1, 0, 1, 0.2]))
    result = je.tipping(cusp.with_params(push=0.2), states={"x": 2})
    np.testing.assert_allclose(result["shock"].squeeze(), [middle - low, middle - high], rtol=1e-4)
    np.testing.assert_allclose(result["shock_size"], abs(result["shock"].squeeze()) / 2)
    assert result["tips_to"].values.tolist() == [1, 0]


def test_nothing_tips_a_global_attractor():
    assert np.isnan(je.tipping(logistic)["shock_size"]).all()


@pytest.mark.system
def test_the_magnetic_pendulums_smallest_shift():
    sizes = je.tipping(magnetic_pendulum, {"x": 1, "y": 0}, states=["x", "y"])["shock_size"]
    assert len(sizes) >= 2
    assert ((sizes > 0.402) & (sizes < 0.404)).all()


def legend_of(figure):
    return [text.get_text() for text in figure.axes[0].get_legend().get_texts()]


def test_scans_are_drawn_also_after_saving(enrichment, plane, tmp_path):
    je.save(enrichment, tmp_path / "scan.zarr")
    loaded = je.load(tmp_path / "scan.zarr")
    xr.testing.assert_identical(loaded, enrichment)
    assert legend_of(je.plot(loaded, state="y")) == [
        "equilibrium,\ny extinct",
        "equilibrium",
        "cycle",
    ]
    assert legend_of(je.plot(loaded, kind="shares")) == [
        "equilibrium, y extinct",
        "equilibrium",
        "cycle",
    ]
    assert legend_of(je.plot(plane)) == ["equilibrium", "equilibrium + equilibrium"]


@pytest.mark.parametrize("starts", [{"x": [-1, 0, 1, 2]}, je.table({"x": [-1, 0, 1, 2]})])
def test_a_basin_plot_names_its_attractors_and_the_unresolved(starts):
    result = je.basins(cusp, starts)
    expected = ["equilibrium, x = -1: 25.0%", "equilibrium, x = 1: 50.0%", "unresolved: 25.0%"]
    assert legend_of(je.plot(result)) == legend_of(je.plot(result, kind="orbits")) == expected


def test_the_basins_command_prints_case8s_attractors(capsys, tmp_path):
    picture = tmp_path / "case8.png"
    assert main(["basins", "hsieh:case8", "--plot", str(picture)]) == 0
    printed = capsys.readouterr().out
    for text in (
        "194.630872",
        "35.510204",
        "262,144 starts",
        "fused engine",
        "No start is unresolved",
    ):
        assert text in printed
    assert picture.read_bytes().startswith(b"\x89PNG")


def test_the_scan_command_gives_json(capsys):
    assert main(["scan", "hsieh:case8", "--grid", "K=490,600", "--starts", "32", "--json"]) == 0
    points = json.loads(capsys.readouterr().out)["points"]
    assert [[a["kind"] for a in point["attractors"]] for point in points] == [
        ["equilibrium"] * 2,
        ["equilibrium", "cycle"],
    ]


def test_the_doctor_passes(capsys):
    assert main(["doctor", "--json"]) == 0
    assert len(json.loads(capsys.readouterr().out)["checks"]) == 2


def test_the_command_lists_only_the_commonest_regimes(capsys, monkeypatch):
    monkeypatch.setattr("jaxeco._cli.scan.MAX_ROWS", 1)
    assert main(["scan", "hsieh:case8", "--grid", "K=100,110,490", "--starts", "32"]) == 0
    printed = " ".join(capsys.readouterr().out.split())
    assert "and 1 rarer ones" in printed
    assert "I, P1 and P2 extinct 2" in printed
