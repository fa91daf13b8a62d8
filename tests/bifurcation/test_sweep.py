"""Hopf points over an ensemble."""

import numpy as np
import pytest
import xarray as xr
from bifurcation_cases import planar, rosenzweig

import jaxeco as je
from jaxeco._bifurcation.hopf import hopf_arrays
from jaxeco._bifurcation.steady import sweep
from jaxeco._core.members import bind
from jaxeco._engines.engine import choose_engine

BETA = (0.25, 3.2)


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
    members = bind(rosenzweig, je.sample(50, {"m": (0.1, 0.7)}), parameters_only=True)
    points, _, unsettled = sweep.search(
        members, np.arange(50), "K", (0, 8), choose_engine(rosenzweig)
    )
    assert (len(points), len(unsettled)) == (50, 0)


def test_an_ensemble_with_no_hopf_point():
    found = je.hopf(rosenzweig, {"K": (0.5, 1.1)}, {"m": [0.5, 0.6]})
    assert found["K"].shape == (2, 0)


def test_points_that_merge_are_counted_on_each_side():
    c = 0.168332 + np.array([-1e-2, -2e-6, 2e-6, 1e-4, 1e-2])
    found = je.hopf(je.models.braza("fig7"), {"beta": BETA}, {"c": c})
    assert found["n_points"].values.tolist() == [1, 1, 3, 3, 3]


def test_chunks_do_not_change_a_member():
    ensemble = je.sample(300, {"c": (0.05, 0.24), "r": (0.1, 0.5)})
    members = bind(je.models.braza("fig7"), ensemble, parameters_only=True)
    engine = choose_engine(members.model)
    whole = hopf_arrays(members, np.arange(300), "beta", BETA, engine)
    for indices in (np.array([7]), np.arange(299, 0, -13)):
        for name, part in hopf_arrays(members, indices, "beta", BETA, engine).items():
            same = whole[name][indices]
            np.testing.assert_array_equal(part, same[:, : part.shape[1]] if part.ndim > 1 else same)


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
    members = bind(model, je.sample(8, others), parameters_only=True)
    points, owner, unsettled = sweep.search(
        members, np.arange(8), name, bounds, choose_engine(model)
    )
    assert not len(unsettled)
    for row in range(8):
        values = {k: column[row] for k, column in members.columns(np.arange(8)).items()}
        alone = je.hopf(model.with_params(values), {name: bounds})
        place = points.theta[owner == row, list(model.params).index(name)]
        assert np.sort(place) == pytest.approx(alone[name].values, rel=1e-9)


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
    members = bind(model, {"s": s}, parameters_only=True)
    points, owner, _ = sweep.search(members, np.arange(20), "r", (0, 50), choose_engine(model))
    assert np.bincount(owner).tolist() == [2] * 20
    np.testing.assert_allclose(points.theta[:, 0], (s * (s + 17 / 3) / (s - 11 / 3))[owner])


@pytest.mark.system
def test_both_engines_agree():
    found = [
        je.hopf(rosenzweig, {"K": (0.5, 8)}, {"m": [0.2, 0.5, 0.9]}, engine=engine)
        for engine in ("fused", "diffrax")
    ]
    xr.testing.assert_allclose(*found, atol=1e-12)
