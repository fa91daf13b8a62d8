"""A store is read only where it is asked for, by this release and by later ones."""

import itertools
import json
import math
import shutil
from pathlib import Path

import numpy as np
import pytest
from batch_cases import CASE8, RUNS, assert_same, logistic_at, result_of, write

import jaxeco as je
from jaxeco._files.stores import batch_result
from jaxeco._files.stores.blocks import Blocks
from jaxeco._files.stores.zarr_chunks import StoredArray
from jaxeco._plots.drawing import classes, thinning
from jaxeco._plots.drawing.style import model_name

STORED = Path(__file__).with_name("stored")


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    text = RUNS.replace("t = 2", "t = [1, 2, 3]").replace("chunk = 10", "chunk = 3")
    return result_of(write(tmp_path_factory.mktemp("lazy"), text))


def test_blocks_cover_every_member_once_and_in_order():
    rng = np.random.default_rng(0)
    for _ in range(200):
        shape, most = (
            tuple(rng.integers(1, 6, rng.integers(0, 5)).tolist()),
            int(rng.integers(1, 90)),
        )
        blocks, index = Blocks.of(shape, most), np.arange(math.prod(shape)).reshape(shape)
        shares = [blocks.share(chunk) for chunk in range(blocks.count)]
        assert list(itertools.chain(*shares)) == list(range(index.size))
        assert min(most, index.size) / 2 < blocks.size <= most
        for chunk, share in enumerate(shares):
            places = zip(blocks.position(chunk), blocks.block, strict=True)
            own = index[tuple(slice(i * step, (i + 1) * step) for i, step in places)]
            assert np.ravel(own).tolist() == list(share)


def test_any_selection_equals_that_of_the_whole(result):
    rng, whole = np.random.default_rng(0), result["x"].compute()
    for _ in range(100):
        picks = {}
        for dim, n in whole.sizes.items():
            start, stop = rng.integers(-n, n, 2).tolist()
            steps = slice(start, stop, int(rng.choice([1, 2, 3])))
            ways = [start, steps, rng.integers(-n, n, 4), slice(None, None, -2), slice(None)]
            picks[dim] = ways[rng.integers(len(ways))]
        assert result["x"].isel(picks).identical(whole.isel(picks))


def test_only_the_chunks_asked_for_are_read(result, monkeypatch):
    read, decoded = [], StoredArray.decoded
    monkeypatch.setattr(
        StoredArray, "decoded", lambda array, content: read.append(1) or decoded(array, content)
    )
    repr(result)
    corner = result["x"].isel(x_0=slice(0, None, 4), r=0).sel(t=2)
    assert not read
    np.testing.assert_allclose(corner, logistic_at(2, corner["x_0"], 0.5), rtol=1e-6)
    assert len(read) == 2


def largest_read(monkeypatch, draw):
    sizes, outer = [], batch_result._Lazy._outer

    def measured(lazy, key):
        sizes.append((values := outer(lazy, key)).size)
        return values

    monkeypatch.setattr(batch_result._Lazy, "_outer", measured)
    draw()
    return max(sizes)


def test_a_basin_map_reads_no_more_than_it_shows(tmp_path, monkeypatch):
    result = result_of(write(tmp_path, CASE8.format(chunk=800, side=40)))
    monkeypatch.setattr(classes, "_MOST_CELLS_ACROSS", 10)
    assert largest_read(monkeypatch, lambda: je.plot(result)) == 100


def test_a_thinned_simulation_reads_no_more_than_it_shows_and_says_so(result, monkeypatch):
    monkeypatch.setattr(thinning, "MAX_VALUES", 20)
    shown = thinning.thinned(result)
    assert model_name(shown) == "logistic (6 of 30 members read)"
    assert largest_read(monkeypatch, lambda: je.plot(thinning.thinned(result))) == 18


def test_a_store_can_be_saved_as_a_file_or_handed_to_dask(result, tmp_path):
    je.save(result, tmp_path / "small.nc")
    assert_same(je.load(tmp_path / "small.nc"), result)
    assert result["x"].chunk(x_0=2).sum().compute(scheduler="synchronous") == pytest.approx(
        result["x"].values.sum()
    )


def test_a_store_and_a_study_of_format_1_are_still_read(tmp_path):
    stored = je.load(STORED / "format_1.zarr")
    # Its sample is drawn again here, and has to be the one that was run.
    np.testing.assert_allclose(stored["x"], logistic_at(2, stored["x_0"], stored["r"]), rtol=1e-6)
    assert je.batch.status(STORED / "format_1.toml").finished
    for name in ("format_1.toml", "growth.toml"):
        shutil.copy(STORED / name, tmp_path)
    np.testing.assert_allclose(result_of(tmp_path / "format_1.toml")["x"], stored["x"], rtol=1e-6)


def test_a_store_of_a_later_format_is_refused(tmp_path):
    path = shutil.copytree(STORED / "format_1.zarr", tmp_path / "later.zarr")
    record = json.loads((path / "jaxeco-batch/zarr.json").read_text())
    record["attributes"]["format"] = 3
    (path / "jaxeco-batch/zarr.json").write_text(json.dumps(record))
    with pytest.raises(ValueError, match="Upgrade jaxeco"):
        je.load(path)
