"""Each analysis gives in chunks what theory says, and what it gives in memory."""

import json

import numpy as np
import pytest
import xarray as xr
from batch_cases import CASE8, assert_same, logistic_at, result_of, write
from examples import logistic, rosenzweig

import jaxeco as je
from jaxeco._batch import layout
from jaxeco._files.stores.batch_store import BatchStore


def assert_zarr_agrees(result, path):
    """The zarr library, with no help from jaxeco, reads the same values."""
    with xr.open_zarr(path, consolidated=False, chunks=None) as plain:
        assert set(plain.coords) == set(result.coords)
        for name, variable in result.variables.items():
            values = plain[name].values
            if variable.dtype.kind == "c":
                values = np.ascontiguousarray(values).view(complex)[..., 0]
            assert plain[name].dims[: variable.ndim] == variable.dims
            np.testing.assert_array_equal(values, variable.values)


def test_simulate_over_a_table_a_sample_and_a_grid(tmp_path):
    (tmp_path / "rates.csv").write_text("K\n2\n2.5\n5\n")
    study = write(
        tmp_path,
        """
        model = "predator.py"
        analysis = "simulate"
        chunk = 9
        [table]
        file = "rates.csv"
        [sample]
        n = 5
        seed = 3
        method = "lhs"
        [range]
        x = "0.1:4:log"
        [grid]
        y = [0.5, 1, 2, 3]
        [options]
        t = "0:4:3"
        rtol = 1e-9
        pulses = ["x=x/2@1"]
        stop_below = {"x+y" = 0.7}
        """,
    )
    ensemble = (
        je.table({"K": [2, 2.5, 5]})
        * je.sample(5, {"x": (0.1, 4, "log")}, seed=3, method="lhs")
        * je.grid({"y": [0.5, 1, 2, 3]})
    )
    halve = je.Pulse(1, lambda t, y, p: {"x": y[0] / 2})
    expected = je.simulate(
        rosenzweig, ensemble, [0, 2, 4], rtol=1e-9, pulses=halve, stop_below={("x", "y"): 0.7}
    )
    result = result_of(study)
    assert_same(result, expected)
    assert_zarr_agrees(result, tmp_path / "study.zarr")


def test_a_large_sample_is_drawn_again_instead_of_stored(tmp_path, monkeypatch):
    monkeypatch.setattr(layout, "MAX_STORED_DRAWS", 10)
    text = 'model = "logistic.py"\nanalysis = "simulate"\nchunk = 16\n[sample]\nn = 50\n'
    result = result_of(write(tmp_path, text + "[options]\nt = 2"))
    assert not (tmp_path / "study.zarr" / "x_0").exists()
    np.testing.assert_allclose(result["x"], logistic_at(2, result["x_0"], 1), rtol=1e-6)
    assert_same(result, je.simulate(logistic, je.sample(50, {"x": (0, 2)}), 2))


def test_a_study_of_one_member(tmp_path):
    text = 'model = "logistic.py"\nanalysis = "simulate"\n[set]\nx = 0.1\nr = 2\n[options]\nt = 2'
    result = result_of(write(tmp_path, text))
    assert result["x"].item() == pytest.approx(logistic_at(2, 0.1, 2), rel=1e-6)
    assert_zarr_agrees(result, tmp_path / "study.zarr")


def wells(folder, chunk):
    # Too few starts for a pilot, and from the top down: each chunk numbers the wells its own way.
    starts = [5.5, 4.5, 3.5, 1.5, 2.5, 0.5, 2.0, 5.9, 0.1, 3.1]
    text = f'model = "wells.toml"\nanalysis = "basins"\nchunk = {chunk}\n[grid]\nx = {starts}'
    return write(folder, text)


def test_attractors_found_by_different_chunks_are_merged_in_a_fixed_order(tmp_path):
    result = result_of(wells(tmp_path, 3))
    np.testing.assert_allclose(result["x"], [1, 3, 5])
    assert result["label"].values.tolist() == [2, 2, 1, 0, 1, 0, -1, 2, 0, 1]
    assert result["reason"].values[6] == je.Reason.UNSTABLE
    np.testing.assert_array_equal(result["share"], [0.3, 0.3, 0.3])
    assert_zarr_agrees(result, tmp_path / "study.zarr")


def test_an_attractor_that_the_merge_cannot_verify_leaves_its_starts_unresolved(
    tmp_path, monkeypatch
):
    mark_done = BatchStore.mark_done

    def with_the_top_well_on_a_ridge(store, chunk, marker, held):
        for entry in marker["digest"]:
            point, t, (x, y), *rest = json.loads(entry["anchor"])
            entry["anchor"] = json.dumps([point, t, [2.0, 1.0] if x > 4 else [x, y], *rest])
        mark_done(store, chunk, marker, held)

    monkeypatch.setattr(BatchStore, "mark_done", with_the_top_well_on_a_ridge)
    result = result_of(wells(tmp_path, 5))
    assert result["label"].values.tolist() == [-1, -1, 1, 0, 1, 0, -1, -1, 0, 1]
    assert (result["reason"].values[[0, 1, 7]] == je.Reason.UNSTABLE).all()
    np.testing.assert_array_equal(result["share"], [0.3, 0.3])


@pytest.mark.parametrize("chunk", [17, 200])
def test_basins_do_not_depend_on_the_chunks(tmp_path, chunk):
    plane = {"I": np.linspace(1, 300, 20), "P1": np.linspace(1, 60, 20), "S": 250, "P2": 1}
    expected = je.basins(je.models.hsieh("case8"), plane)
    assert expected.sizes["attractor"] == 2
    assert_same(result_of(write(tmp_path, CASE8.format(chunk=chunk, side=20))), expected)


def test_equilibria_with_more_in_some_chunks_than_in_others(tmp_path, monkeypatch):
    monkeypatch.setattr(layout, "SLOTS", 2)
    text = 'model = "predator.py"\nanalysis = "equilibria"\nchunk = 2\n[grid]\nK = "0.3:4.8:10"'
    result = result_of(write(tmp_path, text))
    # The predator can live where K > 1.
    assert result["n_equilibria"].values.tolist() == [2] * 2 + [3] * 8
    assert_same(result, je.equilibria(rosenzweig, {"K": np.linspace(0.3, 4.8, 10)}))
    assert_zarr_agrees(result, tmp_path / "study.zarr")


def test_notes_on_equilibria_speak_of_all_the_chunks(tmp_path):
    (tmp_path / "sis.toml").write_text(
        "[states]\nS = [0, 9]\nI = [0, 9]\n[parameters]\nb = 1.0\n"
        '[equations]\nS = "I - b*S*I"\nI = "b*S*I - I"'
    )
    text = (
        'model = "sis.toml"\nanalysis = "equilibria"\nchunk = 1\n[set]\nI = 1\n[grid]\nS = [2, 4]'
    )
    result = result_of(write(tmp_path, text))
    np.testing.assert_allclose(result["I"].max("equilibrium"), [2, 4])
    assert "each member's own" in json.loads(result.attrs["notes"])[0]
    assert result["conserved"].values.tolist() == ["S + I"]


def test_hopf_points_where_some_chunks_have_none(tmp_path):
    (tmp_path / "rm.toml").write_text(
        "[states]\nx = [0, 10]\ny = [0, 10]\n[parameters]\nK = 4.0\nm = 0.5\n"
        '[equations]\nx = "x*(1 - x/K) - x*y/(1 + x)"\ny = "x*y/(1 + x) - m*y"'
    )
    m = np.array([0.9, 0.85, 0.3, 0.5, 0.6])
    text = f'model = "rm.toml"\nanalysis = "hopf"\nchunk = 2\n[grid]\nm = {m.tolist()}\n'
    result = result_of(write(tmp_path, text + '[search]\nK = "1:8"'))
    exact = (1 + m) / (1 - m)
    np.testing.assert_allclose(result["K"][:, 0], np.where(exact < 8, exact, np.nan), rtol=1e-8)
    assert result["criticality"][:, 0].values.tolist() == ["", ""] + ["supercritical"] * 3
    assert result["complete"].all()
    assert json.loads(result.attrs["notes"]) == []
    assert_zarr_agrees(result, tmp_path / "study.zarr")


def test_a_scan_follows_attractors_across_chunks(tmp_path):
    text = 'model = "predator.py"\nanalysis = "scan"\nchunk = 2\n[set]\ny = 1\n[grid]\nx = [1, 2]\n'
    values = [1.5, 1.6, 1.7, 1.8, 4.0]
    result = result_of(write(tmp_path, f"{text}K = {values}"))
    # The Hopf point is at K = 3.
    assert result["kind"][:, 0].values.tolist() == ["equilibrium"] * 4 + ["cycle"]
    assert len(set(result["track"].values[:4, 0])) == 1
    expected = je.scan(rosenzweig, {"K": values}, {"x": [1, 2], "y": 1})
    xr.testing.assert_allclose(result.drop_vars("peaks"), expected.drop_vars("peaks"), rtol=1e-5)
    assert result.attrs.items() >= expected.attrs.items()
    assert_zarr_agrees(result, tmp_path / "study.zarr")


def test_a_forced_scan_counts_periods_that_differ_between_points(tmp_path):
    (tmp_path / "fished.py").write_text("from seasonal_cases import fished")
    text = (
        'model = "fished.py"\nanalysis = "scan"\nchunk = 2\n[set]\nx = 0.5\n[grid]\nT = [0.5, 1, 3]'
    )
    result = result_of(write(tmp_path, text))
    # Halving more often than every log 2 ends the population.
    np.testing.assert_array_equal(result["n_periods"], [[np.nan], [1], [1]])
    np.testing.assert_array_equal(result["period"], [[np.nan], [1], [3]])
    assert_zarr_agrees(result, tmp_path / "study.zarr")


@pytest.mark.system
def test_chaos_and_cycles_found_by_different_chunks_are_merged(tmp_path):
    (tmp_path / "lorenz.py").write_text("from examples import lorenz84")
    text = 'model = "lorenz.py"\nanalysis = "basins"\nchunk = 60\n[sample]\nn = 240'
    result = result_of(write(tmp_path, text))
    # Datseris and Wagemakers (2022) find these three.
    assert result["kind"].values.tolist() == ["equilibrium", "cycle", "chaos"]
    model = je.load_model(tmp_path / "lorenz.py")
    np.testing.assert_array_equal(
        result["label"], je.basins(model, je.sample(240, model.ranges))["label"]
    )
