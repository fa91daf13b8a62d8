"""A damaged store gives an error and never a wrong value, and running its study mends it."""

import inspect
import itertools
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from batch_cases import CASE8, RUNS, assert_same, logistic_at, markers, result_of, write
from files.damage import WAYS, damaged, files_in, litter, swapped

import jaxeco as je
from jaxeco._batch.identity import _in_effect, difference, identity
from jaxeco._batch.layout import StoreLayout
from jaxeco._batch.study import read_study
from jaxeco._batch.study_file import StudyText
from jaxeco._files.stores.batch_store import OUTLINE, RECORD
from jaxeco.models import _hsieh

STORED = Path(__file__).with_name("stored")
# One has only what workers write, one has a merge's labels, and one has slots that are not filled.
STUDIES = {
    "simulate": RUNS,
    "basins": 'model = "wells.toml"\nanalysis = "basins"\nchunk = 4\n[grid]\nx = "0.25:5.75:12"',
    "equilibria": 'model = "logistic.py"\nanalysis = "equilibria"\nchunk = 1\n[grid]\nr = [1, 2]',
}


@pytest.fixture(scope="module", params=STUDIES)
def finished(request, tmp_path_factory):
    study = write(tmp_path_factory.mktemp(request.param), STUDIES[request.param])
    return study, result_of(study).compute()


def assert_named_or_unread(output, expected, *keys):
    try:
        result = je.load(output).compute()
    except ValueError as error:
        assert re.search("|".join(map(re.escape, keys)), str(error))
        assert re.search(r"[Rr]un (the|its) study", str(error))
    else:
        # Once merged, a marker's own part is not read again.
        assert all(key.startswith("jaxeco-batch/done/") for key in keys), keys
        assert result.identical(expected)


@pytest.mark.parametrize("way", WAYS)
def test_damage_to_any_file_is_named(way, finished):
    (study, expected), rng = finished, np.random.default_rng(0)
    output = study.with_suffix(".zarr")
    for key in files_in(output):
        with damaged(output / key, way, rng):
            assert_named_or_unread(output, expected, key)


def test_swapped_files_are_named(finished):
    study, expected = finished
    output = study.with_suffix(".zarr")
    for first, second in itertools.pairwise(sorted(files_in(output), key=lambda k: "json" in k)):
        if (output / first).read_bytes() != (output / second).read_bytes():
            with swapped(output / first, output / second):
                assert_named_or_unread(output, expected, first, second)


def test_litter_and_copying_do_no_harm(finished, tmp_path):
    study, expected = finished
    litter(copy := shutil.copytree(study.with_suffix(".zarr"), tmp_path / "renamed"))
    assert je.load(copy).compute().identical(expected)
    assert je.batch.status(copy).finished


def test_a_store_without_its_own_folder_does_not_pass_for_a_save(finished, tmp_path):
    copy = shutil.copytree(finished[0].with_suffix(".zarr"), tmp_path / "a.zarr")
    shutil.rmtree(copy / "jaxeco-batch")
    with pytest.raises(ValueError, match="jaxeco-batch is missing"):
        je.load(copy)


@pytest.mark.parametrize("change", [{"format": 1}, {"checksum": None}])
def test_a_store_does_not_pass_for_an_old_one(change, finished, tmp_path):
    copy = shutil.copytree(finished[0].with_suffix(".zarr"), tmp_path / "a.zarr")
    record = json.loads((copy / RECORD).read_text())
    changed = (record["attributes"] | change).items()
    record["attributes"] = {k: v for k, v in changed if (k, v) != ("checksum", None)}
    (copy / RECORD).write_text(json.dumps(record))
    with pytest.raises(ValueError, match=f"{RECORD}, cannot be read.*--overwrite"):
        je.load(copy)


@pytest.mark.system
def test_a_run_mends_any_file_and_repeats_at_most_one_chunk(tmp_path):
    study, rng = write(tmp_path, RUNS), np.random.default_rng(0)
    expected, output = result_of(study).compute(), study.with_suffix(".zarr")
    keys = [key for key in files_in(output) if key != RECORD]
    for key in keys:
        before, file = markers(output), output / key
        file.write_bytes(WAYS["flipped"](file.read_bytes(), rng))
        assert_same(result_of(study), expected)
        assert len(markers(output).items() - before.items()) <= 1
    for key in keys:
        (output / key).write_bytes(WAYS["zeroed"]((output / key).read_bytes(), rng))
    assert_same(result_of(study), expected)


def test_swapped_markers_do_not_swap_labels(tmp_path):
    study = write(tmp_path, STUDIES["basins"])
    done = je.batch.run(study, task="0/2", workers=1).output / "jaxeco-batch/done"
    with swapped(done / "0", done / "2"):
        assert je.batch.status(study).done == 0
        assert result_of(study)["label"].values.tolist() == [0] * 4 + [1] * 4 + [2] * 4


def test_a_part_of_an_unfinished_store_is_checked_too(tmp_path):
    output = je.batch.run(write(tmp_path, RUNS), task="1/3", workers=1).output
    rng = np.random.default_rng(0)
    for key in ("x/c/1/0", "x_0/c/0"):
        with (
            damaged(output / key, "flipped", rng),
            pytest.raises(ValueError, match=f"{key} is cor"),
        ):
            je.load(output, partial=True).compute()


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(STORED, tmp_path / "stored")


@pytest.mark.parametrize("version", [1, 2])
def test_an_unfinished_store_of_each_format_is_finished_in_that_format(version, stored):
    output = stored / f"unfinished_{version}.zarr"
    result = finish(output.with_suffix(".toml"))
    np.testing.assert_allclose(result["x"], [1, 3, 5])
    assert result["label"].values.tolist() == [0] * 4 + [1] * 4 + [2] * 4
    assert json.loads((output / "zarr.json").read_text())["attributes"]["jaxeco_format"] == version


def finish(study):
    """Without running again what is done."""
    before = markers(study.with_suffix(".zarr"))
    result = result_of(study)
    assert before and markers(study.with_suffix(".zarr")).items() > before.items()
    return result


def test_a_simulation_that_the_first_release_began_is_finished(stored):
    result = finish(stored / "unfinished_1_simulate.toml")
    np.testing.assert_allclose(result["x"], logistic_at(2, result["x_0"], 1.0), rtol=1e-6)


def test_equilibria_that_the_first_release_began_are_finished(stored):
    result = finish(stored / "unfinished_1_equilibria.toml")
    np.testing.assert_allclose(result["x"], [[0, 1], [0, 1]], atol=1e-12)
    assert result["stable"].values.tolist() == [[False, True]] * 2


def test_a_scan_that_the_first_release_began_is_finished(stored):
    np.testing.assert_allclose(finish(stored / "unfinished_1_scan.toml")["x"], [[1], [1]])


def test_a_study_of_the_catalogue_that_the_first_release_began_is_finished(stored):
    result = finish(stored / "unfinished_1_catalogue.toml")
    # With no infection and no predators, the prey reach their carrying capacity.
    np.testing.assert_allclose(result["S"], [500, 600], rtol=1e-6)


@pytest.mark.parametrize("change", [('"S": 250, "I"', '"S": 251, "I"'), ("- p.mu", "+ p.mu")])
def test_another_number_or_rate_in_the_catalogue_is_another_model(change):
    source = inspect.getsource(_hsieh)
    effects = [_in_effect(_hsieh.__name__, own) for own in (source, source.replace(*change))]
    assert effects[0] != effects[1]


@pytest.mark.parametrize("is_outline_lost", [False, True])
def test_a_variable_that_a_later_release_adds_is_whole_or_absent(
    is_outline_lost, tmp_path, monkeypatch
):
    study = write(tmp_path, RUNS)
    with monkeypatch.context() as earlier:
        earlier.setattr(StoreLayout, "chunked", without("ok", StoreLayout.chunked))
        output = je.batch.run(study, task="0/2", workers=1).output
    if is_outline_lost:
        (output / OUTLINE).unlink()
    result = result_of(study).compute()
    np.testing.assert_allclose(result["x"], logistic_at(2, result["x_0"], result["r"]), rtol=1e-6)
    assert result["ok"].all() if is_outline_lost else not (output / "ok").exists()


def test_a_variable_that_a_later_release_lacks_is_named(tmp_path, monkeypatch):
    je.batch.run(study := write(tmp_path, RUNS), task="0/2", workers=1)
    monkeypatch.setattr(StoreLayout, "chunked", without("ok", StoreLayout.chunked))
    with pytest.raises(je.batch.BatchError, match=r"has the variable ok.*--overwrite"):
        result_of(study)


def without(name, chunked):
    return lambda *arguments: [array for array in chunked(*arguments) if array.name != name]


def test_a_store_of_format_2_is_still_read():
    result = je.load(STORED / "format_2.zarr")
    np.testing.assert_allclose(result["x"], logistic_at(2, result["x_0"], result["r"]), rtol=1e-6)
    assert je.batch.status(STORED / "format_2.toml").finished


@pytest.mark.parametrize("way", WAYS)
def test_a_damaged_chunk_of_format_1_is_named_and_run_again(way, stored):
    output = stored / "format_1.zarr"
    with damaged(output / "x/c/0/0", way, np.random.default_rng(0)):
        with pytest.raises(ValueError, match=r"x/c/0/0 is (missing|corrupt)"):
            je.load(output).compute()
        shutil.rmtree(output / "r")
        result = result_of(stored / "format_1.toml")
        exact = logistic_at(2, result["x_0"], result["r"])
        np.testing.assert_allclose(result["x"], exact, rtol=1e-6)


def test_a_store_of_format_1_opens_without_its_markers(stored):
    shutil.rmtree(stored / "format_1.zarr/jaxeco-batch/done")
    assert je.load(stored / "format_1.zarr").identical(je.load(STORED / "format_1.zarr"))


def test_a_catalogue_model_may_be_reworded_between_runs_but_not_changed(tmp_path):
    now = identity(read_study(StudyText.read(write(tmp_path, CASE8.format(chunk=4, side=2)))))

    def with_source(text):
        return now | {"model_source": {"jaxeco.models._hsieh": text}}

    then = with_source('"""Old."""\ndef rates(t, y):\n    return -y')
    reworded = (
        "import jax\ndef rates(t: float, y: jax.Array) -> jax.Array:\n    return -y  # Decay."
    )
    assert difference(then, with_source(reworded)) is None
    assert "model has changed" in difference(then, with_source(reworded.replace("-y", "y")))
