"""Attractors that are carried between points, and points that are not run at all."""

import numpy as np
import pytest
import xarray as xr

import jaxeco as je
from jaxeco._attractors.scans import scan
from jaxeco._cli.main import main

PLANE = {"K": np.linspace(0.3, 6.1, 49), "m": np.linspace(0.41, 0.62, 25)}


@je.model(states={"prey": (0.01, 10), "predator": (0.01, 10)}, params={"K": 4.0, "m": 0.5})
def rosenzweig(t, y, p):
    prey, predator = y
    eaten = prey * predator / (1 + prey)
    return prey * (1 - prey / p.K) - eaten, eaten - p.m * predator


def regimes(K, m):
    """The predator invades at K = m / (1 - m), and the Hopf point is at (1 + m) / (1 - m)."""
    living = np.where((1 + m) / (1 - m) > K, "equilibrium", "cycle")
    return np.where(m / (1 - m) > K, "equilibrium, predator extinct", living)


@pytest.mark.system
def test_only_points_near_a_change_are_run_and_all_have_the_right_regime():
    result = je.scan(rosenzweig, PLANE, 16, refine=True)
    np.testing.assert_array_equal(result["regime"], regimes(PLANE["K"][:, None], PLANE["m"]))
    assert 0.1 < result["computed"].mean() < 0.7
    assert (result["prey"].isel(attractor=0).notnull() == result["computed"]).all()
    assert "inferred" in je.plot(result).axes[0].get_title("left")


def test_refine_needs_a_grid_and_is_on_the_command_line(capsys):
    with pytest.raises(ValueError, match="grid of parameters"):
        je.scan(rosenzweig, je.sample(9, {"K": (1, 2)}), refine=True)
    assert main(["scan", "holling_tanner", "--grid", "K=2:3:50", "--starts", "4", "--refine"]) == 0
    assert "inferred" in capsys.readouterr().out


@pytest.mark.parametrize(
    "points", [{"K": PLANE["K"]}, je.sample(40, {"K": (0.3, 6), "m": (0.4, 0.6)})]
)
def test_chunks_do_not_change_a_result(points, monkeypatch):
    names = ["regime", "prey", "predator_max", "period", "share"]
    whole = je.scan(rosenzweig, points, 16)[names]
    monkeypatch.setattr(scan, "_POINTS_AT_ONCE", 9)
    xr.testing.assert_allclose(je.scan(rosenzweig, points, 16)[names], whole, rtol=1e-7)
