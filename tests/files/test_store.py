import csv
import os
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from batch_cases import write

import jaxeco as je
from jaxeco._files.stores import store

STORED = Path(__file__).parent / "stored"
both_formats = pytest.mark.parametrize("suffix", [".zarr", ".nc"])


def version_1():
    """What the files in stored/ hold. Neither they nor this may ever change."""
    codes = {"flag_values": [0, 1, 4], "flag_meanings": "not_run ok blow_up"}
    return xr.Dataset(
        {
            "β": ("K", [0.1, np.nan, np.inf]),
            "eigenvalues": (("K", "mode"), np.array([[1 + 2j, 1 - 2j], [0, -1], [np.nan, 3j]])),
            "stable": ("K", [True, False, True]),
            "kind": ("K", ["focus", "", "nœud"]),
            "status": ("K", np.int8([0, 1, 4]), codes),
        },
        {"K": [1.0, 2.0, 4.0], "k": 0.5},
        {"analysis": "equilibria", "states": '["β"]', "seed": 3},
    )


def assert_exact(loaded, original):
    xr.testing.assert_identical(loaded, original)
    assert list(loaded.data_vars) == list(original.data_vars)
    for name, variable in original.variables.items():
        assert loaded[name].dtype == variable.dtype, name
        if variable.dtype.kind in "fc":
            assert loaded[name].values.tobytes() == variable.values.tobytes(), name


def rows_of(result, tmp_path):
    je.save(result, tmp_path / "out.csv")
    with (tmp_path / "out.csv").open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


@both_formats
def test_files_of_format_version_1_still_open(suffix):
    assert_exact(je.load(STORED / f"version_1{suffix}"), version_1())


@both_formats
def test_files_of_format_version_2_still_open(suffix):
    assert_exact(je.load(STORED / f"version_2{suffix}"), version_1())


@both_formats
def test_awkward_results_come_back_exactly(suffix, tmp_path):
    result = version_1().assign(
        {
            "B": ((), -0.0),
            "b": ((), np.complex64(complex(np.inf, -0.0))),
            "prey/km²": ("K", np.float32([1e-45, 3.4e38, -0.0])),
            "../up": ("K", np.int64([-(2**63), -1, 2**63 - 1])),
            "zarr.json": ("K", np.int8([-127, -128, 127])),
            "__x": ("K", np.uint8([0, 255, 1])),
            "none": ("point", np.zeros(0, complex)),
            "no words": ("point", np.array([], str)),
            "note": ((), "捕食者"),
            "objects": ("K", np.array(["a", "nan", "NA"], object)),
            "days": ("K", [1.0, 2.0, 9.969209968386869e36], {"units": "days since 2000-01-01"}),
        }
    )
    result = result.assign_coords(mode=["slow", "fast"], real_imag=1)
    result.attrs |= {"flag": True, "none": None, "one": [1], "empty": "", "big": 2**70}
    result.attrs |= {"coordinates": "mine", "array": np.arange(3.0), "nested": {"a": [1.5]}}
    je.save(result, tmp_path / f"résumé{suffix}")
    loaded = je.load(tmp_path / f"résumé{suffix}")
    assert_exact(loaded, result)
    assert loaded.attrs["flag"] is True
    assert [path.name for path in tmp_path.iterdir()] == [f"résumé{suffix}"]


def test_names_that_differ_in_case_get_folders_that_differ_on_any_system(tmp_path):
    je.save(xr.Dataset({"S": 1.0, "s": 2.0, "con": 3.0}), tmp_path / "a.zarr")
    folders = {path.name.lower() for path in (tmp_path / "a.zarr").iterdir() if path.is_dir()}
    assert len(folders) == 3
    assert "con" not in folders


def test_xarray_alone_reads_a_saved_result():
    with xr.open_dataset(STORED / "version_1.nc", engine="h5netcdf") as plain:
        assert plain["β"].sel(K=1.0).item() == 0.1
        assert plain["eigenvalues"].values[0, 0].tolist() == [1, 2]
        assert plain["status"].attrs["flag_meanings"] == "not_run ok blow_up"


@both_formats
def test_a_newer_format_is_refused(suffix, tmp_path, monkeypatch):
    with monkeypatch.context() as future:
        future.setattr(store, "FORMAT_VERSION", 99)
        je.save(xr.Dataset({"x": 1.0}), tmp_path / f"a{suffix}")
    with pytest.raises(ValueError, match=r"format version 99.*Upgrade jaxeco"):
        je.load(tmp_path / f"a{suffix}")


@pytest.mark.parametrize(("suffix", "writer"), [(".zarr", "to_zarr"), (".nc", "to_netcdf")])
def test_a_failed_save_keeps_the_earlier_result(suffix, writer, tmp_path, monkeypatch):
    path, write = tmp_path / f"a{suffix}", getattr(xr.Dataset, writer)
    je.save(xr.Dataset({"x": 1.0}), path)

    def fill_the_disk(*arguments, **options):
        write(*arguments, **options)
        raise OSError("No space left on device")

    with monkeypatch.context() as full, pytest.raises(OSError, match="No space"):
        full.setattr(xr.Dataset, writer, fill_the_disk)
        je.save(xr.Dataset({"y": 2.0}), path)
    assert je.load(path)["x"] == 1
    assert os.listdir(tmp_path) == [path.name]
    je.save(je.load(path).rename(x="z"), path)
    assert list(je.load(path)) == ["z"]


def test_an_interrupt_between_the_two_renames_puts_the_earlier_result_back(tmp_path, monkeypatch):
    je.save(xr.Dataset({"x": 1.0}), tmp_path / "a.zarr")
    replace = Path.replace

    def interrupt(source, target):
        if Path(target).name == "a.zarr":
            raise KeyboardInterrupt
        return replace(source, target)

    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):
        patched.setattr(Path, "replace", interrupt)
        je.save(xr.Dataset({"y": 2.0}), tmp_path / "a.zarr")
    assert je.load(tmp_path / "a.zarr")["x"] == 1


@pytest.mark.parametrize("holds", ["files", "another store", "a result and notes"])
def test_a_folder_that_is_not_just_a_result_is_never_replaced(holds, tmp_path):
    path = tmp_path / "thesis.zarr"
    path.mkdir()
    if holds == "another store":
        xr.Dataset({"x": 1.0}).to_zarr(path, consolidated=False)
    else:
        if holds == "a result and notes":
            je.save(xr.Dataset({"x": 1.0}), path)
        (path / "notes.txt").write_text("years of work")
    before = sorted(path.rglob("*"))
    with pytest.raises(ValueError, match="not replaced"):
        je.save(version_1(), path)
    assert sorted(path.rglob("*")) == before


def test_saving_through_a_link_replaces_its_target(tmp_path):
    je.save(xr.Dataset({"x": 1.0}), tmp_path / "real.nc")
    (tmp_path / "link.nc").symlink_to(tmp_path / "real.nc")
    je.save(xr.Dataset({"x": 2.0}), tmp_path / "link.nc")
    assert (tmp_path / "link.nc").is_symlink()
    assert je.load(tmp_path / "real.nc")["x"] == 2


def test_mistakes_name_their_cause(tmp_path):
    (tmp_path / "text.nc").write_text("not NetCDF")
    (tmp_path / "cut.nc").write_bytes((STORED / "version_1.nc").read_bytes()[:3000])
    (tmp_path / "folder.nc").mkdir()
    (tmp_path / "a.csv").write_text("x\n1\n")
    xr.Dataset({"x": 1.0}).to_netcdf(tmp_path / "foreign.nc", engine="h5netcdf")
    for name, message in {
        "txet.nc": "Did you mean 'text.nc'",
        "text.nc": "not a result",
        "cut.nc": "damaged",
        "folder.nc": "not a result",
        "a.csv": "export",
        "foreign.nc": "not saved by jaxeco",
    }.items():
        with pytest.raises(ValueError, match=message):
            je.load(tmp_path / name)
    for name, message in {"a.txt": ".zarr", "no/a.nc": "no folder", "folder.nc": "folder"}.items():
        with pytest.raises(ValueError, match=message):
            je.save(version_1(), tmp_path / name)
    with pytest.raises(TypeError, match="and then a path"):
        je.save("a.nc", version_1())


def test_csv_has_a_row_for_each_cell_with_words_for_codes(tmp_path):
    rows = rows_of(version_1(), tmp_path)
    assert [row["status"] for row in rows] == ["not_run", "ok", "blow_up"]
    assert [row["β"] for row in rows] == ["0.1", "", "inf"]
    assert (rows[0]["eigenvalues_2_real"], rows[0]["eigenvalues_2_imag"]) == ("1.0", "-2.0")
    assert rows[2]["kind"] == "nœud"


def test_csv_of_a_time_series_is_long_and_keeps_every_digit(tmp_path):
    x = np.random.default_rng(0).random((2, 3))
    result = xr.Dataset(
        {"x": (("K", "t"), x), "ok": ("K", [True, False])}, {"K": [1.0, 2.0], "t": [0.0, 1.0, 2.0]}
    )
    rows = rows_of(result, tmp_path)
    assert [float(row["x"]) for row in rows] == x.ravel().tolist()
    assert [rows[4][name] for name in ("K", "t", "ok")] == ["2.0", "1.0", "False"]


def test_csv_rows_follow_the_states_and_not_a_larger_variable(tmp_path):
    result = xr.Dataset(
        {
            "x": ("attractor", [3.0, 7.0]),
            "orbit": (("attractor", "state", "t"), np.ones((2, 2, 9))),
        },
        attrs={"states": '["x"]'},
    )
    assert [row["x"] for row in rows_of(result, tmp_path)] == ["3.0", "7.0"]


def test_csv_gives_each_label_its_attractor(tmp_path):
    result = xr.Dataset(
        {
            "label": ("x_0", [1, -1, 0]),
            "kind": ("attractor", ["cycle", "equilibrium"]),
            "x": ("attractor", [3.0, 7.0]),
        },
        {"x_0": [1.0, 2.0, 3.0]},
    )
    rows = [(row["label"], row["kind"], row["x"]) for row in rows_of(result, tmp_path)]
    assert rows == [("1", "equilibrium", "7.0"), ("-1", "", ""), ("0", "cycle", "3.0")]


def test_text_stays_text_in_a_spreadsheet(tmp_path):
    texts = ["=1+1", "+A1", "-A1", "@SUM(A1)", ' =a,"b"\nc']
    rows = rows_of(xr.Dataset({"=name": ("i", texts), "x": ("i", [-1.5] * 5)}), tmp_path)
    assert [row["'=name"] for row in rows] == [f"'{text}" for text in texts]
    assert rows[0]["x"] == "-1.5"


def test_the_arrays_of_a_batch_run_are_read_only_where_they_are_used(tmp_path):
    (tmp_path / "m.toml").write_text(
        '[coords]\nage = ["young", "old"]\n[dims]\nx = "age"\n[parameters]\nr = 1\n'
        '[states]\nx = []\n[start]\nx = [1, 2]\n[equations]\nx = "r + 0*x"'
    )
    text = (
        'model = "m.toml"\nanalysis = "simulate"\nchunk = 1\n[grid]\nr = [1, 2]\n[options]\nt = 3'
    )
    output = Path(je.batch.run(write(tmp_path, text), workers=1).output)
    lost = list(output.glob("x*/c/1"))
    for chunk in lost:
        chunk.unlink()
    result = je.load(output)
    assert lost and result["x"].isel(r=0).values == pytest.approx([4, 5])
    with pytest.raises(je.InputError, match="is missing"):
        result["x"].load()
