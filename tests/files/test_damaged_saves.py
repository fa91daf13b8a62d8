"""A save is read exactly or not at all."""

import itertools
import json
import re
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr
import zarr
from files.damage import WAYS, damaged, files_in, litter, swapped

import jaxeco as je

STORED = Path(__file__).with_name("stored")
pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata is currently not part")
both_formats = pytest.mark.parametrize("suffix", [".zarr", ".nc"])


def example():
    """Zarr cuts `label` into four chunks, of which the first holds only the fill value."""
    label = np.repeat(np.int32([0, 1, 2, -1]), 2**16)
    return xr.Dataset(
        {
            "label": ("start", label),
            "mode": ("K", [1 + 2j, np.nan]),
            "kind": ("K", ["focus", "nœud"]),
            "none": ("nothing", np.zeros(0)),
        },
        {"K": [1.0, 2.0], "k": 0.5},
        {"analysis": "basins", "seed": 3},
    )


@pytest.fixture
def path(tmp_path):
    je.save(example(), tmp_path / "a.zarr")
    return tmp_path / "a.zarr"


def assert_refused(path, part):
    with pytest.raises(ValueError, match=r"(?i)copy or save it again") as raised:
        je.load(path)
    assert str(path) in str(raised.value)
    assert re.search(part, str(raised.value))


@pytest.mark.parametrize("way", WAYS)
def test_damage_to_any_file_of_a_zarr_save_is_named(way, path):
    rng, keys = np.random.default_rng(0), files_in(path)
    assert sum(key.startswith("label/c/") for key in keys) == 4
    for key, _ in itertools.product(keys, range(5)):
        with damaged(path / key, way, rng):
            assert_refused(path, re.escape(key) + "|jaxeco_format" * (key == "zarr.json"))
    assert je.load(path).identical(example())


def test_no_byte_of_the_root_can_change_unnoticed(path):
    root, rng = path / "zarr.json", np.random.default_rng(0)
    content = root.read_bytes()
    for place in range(len(content)):
        changed = bytearray(content)
        changed[place] ^= 1 << rng.integers(8)
        root.write_bytes(changed)
        with pytest.raises(ValueError, match=r"(?i)copy or save it again"):
            je.load(path)


def test_any_two_files_swapped_are_named(path):
    for first, second in itertools.combinations(files_in(path), 2):
        with swapped(path / first, path / second):
            assert_refused(path, f"{re.escape(first)}|{re.escape(second)}|jaxeco_format")


def test_a_lost_array_is_named_and_saving_again_mends_it(path):
    for folder in ("label", "kind/c", "K", "none"):
        shutil.rmtree(path / folder)
        assert_refused(path, f"{folder}/.* is missing")
        je.save(example(), path)
    (path / "label/zarr.json").unlink()
    je.save(example(), path)
    assert je.load(path).identical(example())


def test_a_variable_left_by_an_earlier_save_is_named(path, tmp_path):
    je.save(example().drop_vars("mode"), tmp_path / "b.zarr")
    shutil.copytree(tmp_path / "b.zarr", path, dirs_exist_ok=True)
    assert_refused(path, "mode/zarr.json is not part of this save")


@both_formats
def test_values_that_all_equal_the_fill_value_are_no_alarm(suffix, tmp_path):
    result = xr.Dataset({"x": ("i", [np.nan] * 3), "n": ("i", [0] * 3), "ok": False, "word": ""})
    je.save(result, tmp_path / f"a{suffix}")
    assert je.load(tmp_path / f"a{suffix}").identical(result)


@pytest.mark.parametrize(
    ("change", "part"),
    [
        (lambda attrs: attrs.pop("jaxeco_checksums"), "checksums in zarr.json are missing"),
        (lambda attrs: attrs.update(jaxeco_checksums="{}"), "checksums in zarr.json"),
        (lambda attrs: attrs.update(jaxeco_format=1), "zarr.json has been cut or changed"),
        (lambda attrs: attrs.pop("jaxeco_format"), "zarr.json has been cut or changed"),
        (lambda attrs: attrs.pop("jaxeco_layout"), "zarr.json has been cut or changed"),
        (lambda attrs: attrs.update(analysis="scan"), "zarr.json has been cut or changed"),
        (lambda attrs: attrs.clear(), "zarr.json .* has no attributes"),
    ],
)
def test_a_save_with_other_attributes_does_not_pass_for_an_old_one(change, part, path):
    root = json.loads((path / "zarr.json").read_bytes())
    change(root["attributes"])
    (path / "zarr.json").write_text(json.dumps(root))
    assert_refused(path, part)


@pytest.mark.parametrize("way", [way for way in WAYS if way != "lost"])
def test_damage_anywhere_in_a_netcdf_save_is_an_error(way, tmp_path):
    rng, path = np.random.default_rng(0), tmp_path / "a.nc"
    # Small, so that most of the damage falls on HDF5's own structures.
    je.save(example().isel(start=slice(None, None, 1000)), path)
    for _ in range(100):
        with damaged(path, way, rng):
            assert_refused(path, "damaged|lost its attribute")


def test_a_netcdf_save_without_its_checksum_does_not_pass_for_an_old_one(tmp_path):
    je.save(example(), path := tmp_path / "a.nc")
    content = path.read_bytes()
    for cut in range(1, 50):
        path.write_bytes(content[:-cut])
        assert_refused(path, "damaged")


def test_litter_copies_and_line_ends_do_no_harm(path, tmp_path):
    copy = shutil.copytree(path, tmp_path / "elsewhere" / "renamed")
    litter(copy)
    for file in copy.rglob("zarr.json"):
        file.write_bytes(file.read_bytes().replace(b"\n", b"\r\n"))
    assert je.load(copy).identical(example())
    zarr.consolidate_metadata(path)
    assert je.load(path).identical(example())


@both_formats
def test_other_programs_read_a_save_and_what_they_change_needs_verify_false(suffix, tmp_path):
    how = {"engine": "zarr", "consolidated": False} if suffix == ".zarr" else {}
    je.save(example(), path := tmp_path / f"a{suffix}")
    with xr.open_dataset(path, **how) as plain:
        assert np.array_equal(plain["label"], example()["label"])
        je.save(plain, tmp_path / f"again{suffix}")
    assert "jaxeco_checksums" not in je.load(tmp_path / f"again{suffix}").attrs
    if suffix == ".zarr":
        zarr.open_array(path / "label")[0] = 7
    else:
        with h5py.File(path, "r+") as file:
            file["label"][0] = 7
    assert_refused(path, "verify=False")
    changed = example()
    changed["label"][0] = 7
    assert je.load(path, verify=False).identical(changed)


def test_a_basin_map_of_the_first_release_opens_whole_or_names_its_lost_labels(tmp_path):
    """Release 0.1.0 saved the basins of x' = -(x - 1)(x - 2)(x - 3), from 0.25, 0.75, ..., 3.75."""
    path = shutil.copytree(STORED / "basins_1.zarr", tmp_path / "a.zarr")
    assert not (path / "period/c/0").exists()  # Equilibria have no period, so this is no loss.
    result = je.load(path)
    assert result["label"].values.tolist() == [0] * 4 + [1] * 4
    np.testing.assert_allclose(result["x"], [1, 3])
    (path / "label/c/0").unlink()
    assert_refused(path, "label/c/0 is missing")


def old_basins():
    codes = {"flag_values": [0, 1], "flag_meanings": "not_run captured"}
    return xr.Dataset(
        {
            "label": ("x_0", np.int32([0, 0, 0, 1, 1, 1, -1, 0])),
            "reason": ("x_0", np.ones(8, np.int8), codes),
            "share": ("attractor", [4 / 8, 3 / 8]),
            "period": ("attractor", [np.nan, np.nan]),
        },
        {"x_0": np.arange(8.0), "attractor": [0, 1]},
        {"analysis": "basins", "ensemble": '[{"kind": "grid", "size": 8}]'},
    )


def old_runs():
    codes = {"flag_values": [0, 1, 4], "flag_meanings": "not_run ok blow_up"}
    return xr.Dataset(
        {
            "x": ("member", [np.nan, np.nan, 1.0, 2.0]),
            "ok": ("member", [False, False, True, True]),
            "status": ("member", np.int8([4, 4, 1, 1]), codes),
        },
        {"x_0": ("member", [0.1, 0.7, 0.3, 0.2])},
        {"analysis": "simulate", "ensemble": '[{"size": 4, "ranges": {"x": [0, 1]}}]'},
    )


def save_as_format_1(result, path):
    """In chunks of two, and with no file for a chunk of fill values."""
    entries = [
        {"name": name, "dtype": v.dtype.str, "coordinate": name in result.coords, "attrs": {}}
        for name, v in result.variables.items()
    ]
    layout = json.dumps({"variables": entries, "renamed": {}, "attrs": {}})
    chunks = {name: {"chunks": (2,) * v.ndim} for name, v in result.variables.items()}
    stored = result.assign_attrs(jaxeco_layout=layout, jaxeco_format=1)
    stored.to_zarr(path, encoding=chunks, consolidated=False, write_empty_chunks=False)
    return path


@pytest.mark.parametrize(
    "result",
    [
        old_basins(),
        old_basins().isel(x_0=[0, 1]),
        old_basins().isel(x_0=0),
        old_basins().isel(attractor=[1]),
        old_basins().isel(attractor=0),
        old_basins().isel(x_0=[0] * 12),
        old_basins().drop_vars("share"),
        old_runs(),
        old_runs().where(False),
        old_runs().assign(x=lambda runs: runs["x"] * np.nan),
        old_runs()
        .assign(status=("member", np.int8([0, 0, 1, 1]), old_runs()["status"].attrs))
        .assign_attrs(unfinished="1 of 2 chunks are done"),
    ],
)
def test_chunks_that_format_1_left_out_are_no_alarm(result, tmp_path):
    litter(path := save_as_format_1(result, tmp_path / "a.zarr"))
    assert je.load(path).identical(result)


def test_an_old_save_that_xarray_wrote_again_with_fewer_variables_opens(tmp_path):
    with xr.open_zarr(save_as_format_1(old_runs(), tmp_path / "a.zarr"), consolidated=False) as old:
        old.drop_vars("x").load().to_zarr(tmp_path / "b.zarr")
    assert je.load(tmp_path / "b.zarr").identical(old_runs().drop_vars("x"))


@pytest.mark.parametrize(
    ("result", "key"),
    [
        *((old_basins, f"label/c/{chunk}") for chunk in (1, 2, 3)),
        *((old_basins, key) for key in ("reason/c/0", "x_0/c/2", "attractor/c/0")),
        *((old_basins, key) for key in ("period/zarr.json", "share")),
        *((old_runs, key) for key in ("status/c/0", "ok/c/1", "x_0/c/0")),
    ],
)
def test_a_loss_that_an_old_save_itself_proves_is_named(result, key, tmp_path):
    path = save_as_format_1(result(), tmp_path / "a.zarr")
    shutil.rmtree(path / key) if (path / key).is_dir() else (path / key).unlink()
    assert_refused(path, f"{key}.* is missing")


def test_a_cut_chunk_of_an_old_save_is_named(tmp_path):
    path = save_as_format_1(old_runs(), tmp_path / "a.zarr")
    with damaged(path / "x/c/1", "cut", np.random.default_rng(0)):
        assert_refused(path, "the variable x cannot be read")
