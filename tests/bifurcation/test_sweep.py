"""Hopf points over an ensemble."""

import numpy as np
import pytest
import xarray as xr
from batch_cases import assert_same, result_of, write
from bifurcation_cases import planar, rosenzweig

import jaxeco as je

BETA = (0.25, 3.2)


def all_at_once(model, bounds, ensemble):
    """`hopf`, without the slow search that takes over a member which the walkers cannot settle."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jaxeco._bifurcation.hopf_search.diagrams_along", None)
        return je.hopf(model, bounds, ensemble)


def test_each_member_matches_the_formula_and_is_padded(tmp_path):
    m = np.linspace(0.1, 0.9, 2100)
    found = je.hopf(rosenzweig, {"K": (0.5, 8)}, je.grid({"m": m, "r": [0.5, 2]}))
    assert found["K"].dims == ("m", "r", "point")
    expected = np.where(m < 7 / 9, (1 + m) / (1 - m), np.nan)
    for r in (0.5, 2):
        own = found.sel(r=r).isel(point=0)
        np.testing.assert_allclose(own["K"], expected, rtol=1e-12)
        np.testing.assert_allclose(own["derivative"].sel(parameter="m"), (1 + expected) ** 2 / 2)
        assert (own["criticality"] == np.where(m < 7 / 9, "supercritical", "")).all()
    assert found["complete"].all()
    je.save(found, tmp_path / "found.nc")
    xr.testing.assert_equal(je.load(tmp_path / "found.nc"), found)


def test_a_range_may_start_where_the_parameter_is_a_divisor():
    found = all_at_once(rosenzweig, {"K": (0, 8)}, je.sample(50, {"m": (0.1, 0.7)}))
    assert found["n_points"].values.tolist() == [1] * 50
    np.testing.assert_allclose(found["K"][:, 0], (1 + found["m"]) / (1 - found["m"]))


def test_an_ensemble_with_no_hopf_point():
    found = je.hopf(rosenzweig, {"K": (0.5, 1.1)}, {"m": [0.5, 0.6]})
    assert found["K"].shape == (2, 0)


def test_points_that_merge_are_counted_on_each_side():
    c = 0.168332 + np.array([-1e-2, -2e-6, 2e-6, 1e-4, 1e-2])
    found = je.hopf(je.models.braza("fig7"), {"beta": BETA}, {"c": c})
    assert found["n_points"].values.tolist() == [1, 1, 3, 3, 3]


def test_chunks_do_not_change_a_member(tmp_path):
    ensemble = je.sample(300, {"c": (0.05, 0.24), "r": (0.1, 0.5)})
    whole = je.hopf(je.models.braza("fig7"), {"beta": BETA}, ensemble)
    for chunk in (299, 43):
        study = f"""
            model = "braza:fig7"
            analysis = "hopf"
            chunk = {chunk}
            [search]
            beta = "0.25:3.2"
            [sample]
            n = 300
            [range]
            c = "0.05:0.24"
            r = "0.1:0.5"
            """
        assert_same(result_of(write(tmp_path, study, f"{chunk}.toml")), whole)


@pytest.mark.system
@pytest.mark.parametrize(
    ("model", "name", "bounds", "others"),
    [
        (je.models.braza("fig7"), "beta", BETA, {"c": (0.05, 0.24), "r": (0.1, 0.5)}),
        (
            je.models.hsieh("case8"),
            "K",
            (100, 1200),
            {"lambda1": (1e-3, 4e-3), "a1": (5e-3, 0.012)},
        ),
    ],
    ids=["braza", "hsieh"],
)
def test_the_walkers_agree_with_continuation(model, name, bounds, others):
    found = all_at_once(model, {name: bounds}, je.sample(8, others))
    for row in range(8):
        values = {other: found[other].values[row] for other in others}
        alone = je.hopf(model.with_params(values), {name: bounds})
        place = found[name].values[row, : found["n_points"].values[row]]
        assert place == pytest.approx(alone[name].values, rel=1e-9)


def test_neutral_saddles_double_zeros_and_centres_in_an_ensemble():
    model = planar(
        lambda x, y, p: (y, (p.a + p.b * p.mu) * x + p.c * p.mu * y), mu=0, a=0, b=0, c=0
    )
    rows = {"a": [1, 0, -1, -1], "b": [0, 1, 0, 0], "c": [1, 1, 0, 1]}
    found = je.hopf(model, {"mu": (-1, 1)}, je.table(rows))
    assert found["n_points"].values.tolist() == [0, 0, 0, 1]
    assert found["criticality"].values[3, 0] == "degenerate"


@pytest.mark.system
def test_walkers_switch_at_a_pitchfork():
    def lorenz(t, state, p):
        x, y, z = state
        return p.s * (y - x), x * (p.r - z) - y, x * y - 8 * z / 3

    states = {"x": (-20, 20), "y": (-20, 20), "z": (0, 50)}
    model, s = je.model(lorenz, states=states, params={"r": 1, "s": 10}), np.linspace(6, 15, 20)
    found = all_at_once(model, {"r": (0, 50)}, {"s": s})
    assert found["n_points"].values.tolist() == [2] * 20
    np.testing.assert_allclose(found["r"].T, [s * (s + 17 / 3) / (s - 11 / 3)] * 2)


@pytest.mark.system
def test_both_engines_agree():
    found = [
        je.hopf(rosenzweig, {"K": (0.5, 8)}, {"m": [0.2, 0.5, 0.9]}, engine=engine)
        for engine in ("fused", "diffrax")
    ]
    xr.testing.assert_allclose(*found, atol=1e-12)
