"""Finished work is never lost or repeated, and a part is never taken for the whole."""

import contextlib
import errno
import json
import os
import shutil
import time

import numpy as np
import pytest
import xarray as xr
from batch_cases import CASE8, RUNS, assert_same, logistic_at, markers, result_of, write

import jaxeco as je
from jaxeco._batch import claims
from jaxeco._files.stores.batch_store import BatchStore
from jaxeco._plots.drawing.style import model_name
from jaxeco._plots.drawing.thinning import thinned


class Killed(BaseException):
    pass


@pytest.fixture
def study(tmp_path):
    return write(tmp_path, RUNS)


@pytest.fixture
def output(tmp_path):
    return tmp_path / "study.zarr"


def assert_right(result):
    exact = logistic_at(2, result["x_0"], result["r"])
    np.testing.assert_allclose(result["x"], exact, rtol=1e-6)


def counts(status):
    return status.done, status.running, status.failed, status.missing, status.finished


def test_shares_add_up_whether_they_count_from_0_or_1(study, output):
    assert counts(je.batch.status(study)) == (0, 0, 0, 3, False)
    assert counts(je.batch.run(study, task="3/3")) == (1, 0, 0, 2, False)
    first = markers(output)
    assert counts(je.batch.run(study, task=(0, 3))) == (1, 0, 0, 2, False)
    assert counts(je.batch.run(study, task="2/3")) == (2, 0, 0, 1, False)
    assert counts(je.batch.run(study, task="1/3")) == (3, 0, 0, 0, True)
    assert markers(output).items() > first.items()
    assert_right(je.load(output))


def test_an_unfinished_store_says_so(study, output):
    je.batch.run(study, task="1/3")
    with pytest.raises(ValueError, match="unfinished: 1 of 3 chunks are done"):
        je.load(output)
    with pytest.raises(FileNotFoundError):
        xr.open_zarr(output, consolidated=False)
    part = je.load(output, partial=True)
    assert part.attrs["unfinished"] == "1 of 3 chunks are done"
    assert part["done"].all("r").values.tolist() == [False, False, True, True, False, False]
    assert "unfinished" in model_name(thinned(part))
    assert_right(part.isel(x_0=[2, 3]))
    assert (part["x"].notnull() == part["done"]).all()
    assert ((part["status"] == je.Status.NOT_RUN) != part["done"]).all()


def test_data_without_a_marker_is_not_trusted(study, output):
    je.batch.run(study, task="0/2", workers=1)
    BatchStore(output).marker_path(0).unlink()
    assert je.load(output, partial=True)["x"][:2].isnull().all()


def test_the_store_records_the_study_the_model_and_the_versions(study):
    attrs = result_of(study).attrs
    assert attrs["study"] == RUNS
    assert json.loads(attrs["model_source"]) == {
        "logistic.py": study.with_name("logistic.py").read_text()
    }
    assert json.loads(attrs["versions"])["numpy"] == np.__version__


@pytest.mark.parametrize("task", ["0/3", None])
@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("t = 2", "t = 3", r"\[options\] t was 2, and is 3"),
        ("t = 2", "t = 2\nrtol = 1e-3", r"\[options\] rtol was not given"),
        ("0.1:2:6", "0.2:2:6", r"\[grid\] x was"),
        ("chunk = 10", "chunk = 5", "chunk was 10"),
        ('x = "0.1:2:6"\nr = "0.5:1.5:5"', 'r = "0.5:1.5:5"\nx = "0.1:2:6"', "the order of"),
    ],
)
def test_a_changed_study_is_refused(study, output, task, old, new, message):
    je.batch.run(study, task=task, workers=1)
    before = markers(output)
    study.write_text(RUNS.replace(old, new))
    with pytest.raises(ValueError, match=f"the study has changed.*{message}"):
        je.batch.run(study)
    assert markers(output) == before


def test_comments_resources_and_the_folder_may_change(tmp_path):
    je.batch.run(write(tmp_path / "here", RUNS), task="0/3")
    moved = shutil.move(tmp_path / "here", tmp_path / "there")
    assert_right(result_of(write(moved, f'# A remark\n{RUNS}[resources]\ntime = "2h"')))


OWN_MODEL = """
from pathlib import Path
import jaxeco as je
from jaxeco._plots.drawing.style import model_name

if False:
    import helper
capacity = float(Path(__file__).with_name("capacity.txt").read_text())

@je.model(states={"x": (0, 2)}, params={"r": 1.0})
def own(t, y, p):
    return p.r * y * (1 - y / capacity)
"""


def test_a_changed_model_or_table_is_refused(tmp_path):
    files = {"own.py": OWN_MODEL, "helper.py": "a = 1", "capacity.txt": "1", "x.csv": "x\n1\n2\n"}
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    text = 'model = "own.py"\nanalysis = "simulate"\nchunk = 1\n[table]\nfile = "x.csv"\n'
    study = write(tmp_path, text + "[options]\nt = 1")
    je.batch.run(study, task="0/2")
    for name, message in [
        ("own.py", "model has changed .its source in own.py"),
        ("helper.py", "model has changed .its source in helper.py"),
        ("capacity.txt", "model has changed .its source is the same"),
        ("x.csv", "study has changed .the table"),
    ]:
        (tmp_path / name).write_text(files[name].replace("1", "3"))
        with pytest.raises(ValueError, match=message):
            je.batch.run(study)
        (tmp_path / name).write_text(files[name])
    assert je.batch.status(study).done == 1


def test_nothing_is_overwritten_unasked(study, output):
    je.save(xr.Dataset({"a": 1}), output)
    with pytest.raises(ValueError, match="is not the store of a batch run"):
        je.batch.run(study)
    assert je.load(output)["a"] == 1
    assert_right(result_of(study, overwrite=True))

    before = markers(output)
    assert je.batch.run(study).finished
    with pytest.raises(ValueError, match="store of a batch run, so it is not replaced"):
        je.save(xr.Dataset(), output)
    study.write_text(RUNS + "rtol = -1")
    with pytest.raises(ValueError, match="rtol"):
        je.batch.run(study, overwrite=True)
    study.write_text(RUNS)
    with claims.claim(BatchStore(output), 0), pytest.raises(ValueError, match="being worked on"):
        je.batch.run(study, overwrite=True)
    assert markers(output) == before


def test_even_when_asked_only_a_result_is_overwritten(study, output):
    output.mkdir()
    (output / "thesis.tex").write_text("years")
    with pytest.raises(ValueError, match="something other than a saved result"):
        je.batch.run(study, overwrite=True)
    assert (output / "thesis.tex").read_text() == "years"


def test_a_failing_chunk_is_reported_and_the_others_stay_good(study, output, monkeypatch):
    mark_done = BatchStore.mark_done

    def failing(store, chunk, *rest):
        if chunk == 1:
            raise MemoryError("no room for that")
        mark_done(store, chunk, *rest)

    with monkeypatch.context() as patch, pytest.raises(je.batch.BatchError) as raised:
        patch.setattr(BatchStore, "mark_done", failing)
        je.batch.run(study, workers=1)
    assert "Chunk 1 failed: MemoryError: no room for that" in str(raised.value)
    assert counts(raised.value.status) == counts(je.batch.status(output)) == (2, 0, 1, 0, False)
    good = markers(output)
    assert_right(result_of(study))
    assert markers(output).items() > good.items()


@contextlib.contextmanager
def syncs_failing(after, error):
    """Every file is synced once, so this fails every write from the `after`-th on."""
    calls = []

    def sync(_):
        calls.append(1)
        if len(calls) > after:
            raise error

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "fsync", sync)
        yield calls


def test_a_full_disk_is_reported_and_loses_nothing(study, output):
    je.batch.run(study, task="0/3")
    good, full = markers(output), OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    with (
        syncs_failing(2, full),
        pytest.raises(je.batch.BatchError, match="No space left on device"),
    ):
        je.batch.run(study, workers=1)
    assert markers(output) == good
    assert_right(result_of(study))


def test_a_run_cut_short_at_any_write_ends_in_the_same_result(tmp_path):
    text = CASE8.format(chunk=18, side=6)
    with syncs_failing(10**6, None) as writes:
        expected = result_of(write(tmp_path / "whole", text))
    # The first make the store, the next are chunks, and most are the merge's, from the labels on.
    for cut in [*range(0, 18, 2), *range(18, len(writes), 24), len(writes) - 1]:
        study = write(tmp_path / str(cut), text)
        with syncs_failing(cut, Killed()), pytest.raises(Killed):
            je.batch.run(study, workers=1)
        with pytest.raises(ValueError, match=r"unfinished|There is no result"):
            je.load(study.with_name("case8.zarr"))
        with syncs_failing(10**6, None):
            assert_same(result_of(study), expected)


@pytest.mark.parametrize("lost", ["x/c/1/0", "x_0/c/0", "t/c", "jaxeco-batch/result.json"])
def test_a_purged_file_is_noticed_and_made_again(study, output, lost):
    expected = result_of(study).compute()
    (output / lost).unlink()
    with pytest.raises(ValueError, match=r"damaged: .* is missing"):
        je.load(output).compute()
    assert not je.batch.status(study).finished
    assert_same(result_of(study), expected)


def test_a_corrupt_file_is_not_read_as_numbers(study, output):
    result, file = result_of(study), output / "x/c/1/0"
    content = bytearray(file.read_bytes())
    content[len(content) // 2] ^= 1
    file.write_bytes(content)
    with pytest.raises(ValueError, match="is corrupt"):
        result.compute()


def test_a_claim_holds_while_its_owner_shows_life(study, output):
    je.batch.run(study, task="0/3")
    store = BatchStore(output)
    with claims.claim(store, 1) as first, claims.claim(store, 1) as second:
        assert (first, second) == (True, False)
        assert counts(je.batch.status(study)) == (1, 1, 0, 1, False)
    elsewhere = store.folder("running") / "2.0"
    elsewhere.write_text(json.dumps({"host": "another node", "pid": 1, "since": 0}))
    assert counts(je.batch.status(study)) == (1, 1, 0, 1, False)
    os.utime(elsewhere, (0, time.time() - claims.SILENCE - 1))
    assert counts(je.batch.status(study)) == (1, 0, 0, 2, False)
    assert_right(result_of(study))
