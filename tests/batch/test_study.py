"""Mistakes in a study are refused with their line, before anything is written."""

import random
import re

import pytest
from batch_cases import CASE8, RUNS, write

import jaxeco as je
from jaxeco._batch.study import read_study
from jaxeco._batch.study_file import StudyText as Source

GOOD = CASE8.format(chunk=100, side=20).strip() + "\n"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("analysis =", "anaylsis =", "line 2: a study has no key 'anaylsis'. Did you mean 'analy"),
        ("chunk =", "chunks =", "line 4: a study has no key 'chunks'. Did you mean 'chunk'?"),
        ("[grid]", "[gird]", "line 8: a study has no key 'gird'. Did you mean 'grid'?"),
        ("P1 =", "p1 =", "line 10: [grid] has no key 'p1'. Did you mean 'P1'?"),
        ('"basins"', '"basin"', "line 2: Unknown analysis 'basin'. Did you mean 'basins'?"),
        ('"basins"', "basins", "line 2: this is not valid TOML"),
        ("case8\"\nan", "case88\"\nan", "line 1: "),
        ("case8.zarr", "case8.nc", "line 3: output is a Zarr store"),
        ("case8.zarr", "nowhere/case8.zarr", "line 3: Cannot write"),
        ("chunk = 100", "chunk = 0", "line 4: chunk must be at least 1"),
        ("chunk = 100", "chunk = 2.5", "line 4: chunk must be a whole number"),
        ("chunk = 100", "rtol = 1e-3", "line 4: a study has no key 'rtol'. It belongs in [opt"),
        ("chunk = 100", "format = 3", "line 4: this study has format 3"),
        ("P2 = 1", "chunk = 1", "line 7: [set] has no key 'chunk'. It belongs above all sections."),
        ("P2 = 1", "I = 1", "line 9: I is in both [set] and [grid]"),
        ("P2 = 1", 'P2 = "one"', "line 7: The start of P2 must be a real number"),
        ("1:300:20", "1:300", "line 9: Cannot read '1:300' as the values of I"),
        ('"1:300:20"', "[1, nan]", "line 9: The values of I must be finite"),
        (':20"', ':200000"', "line 4: 40,000,000,000 members would make 400,000,000 chunks"),
        ('model = "hsieh:case8"', "", "there is no model"),
        ("", "[options]\nrtoll = 1", "line 12: [options] has no key 'rtoll'. Did you mean 'rtol'?"),
        ("", "[options]\nrtol = -1", "line 12: rtol must be positive"),
        ("", '[options]\nengine = "fuse"', "line 12: Unknown engine 'fuse'. Did you mean 'fused'?"),
        ("", '[resources]\npartiton = "a"', "line 12: [resources] has no key 'partiton'. Did you"),
        ("", '[resources]\npartition = "a\\nrm x"', "line 12: partition must be one line"),
        ("", '[resources]\ntime = "soon"', "line 12: Cannot read 'soon' as a time limit"),
        ("", "[resources]\nmemory = 4", "line 12: Cannot read 4 as memory. Give it a unit"),
        ("", "[resources]\ngpus = -1", "line 12: gpus must be a count"),
        ("", "[sample]\nseed = 1", "line 11: a sample needs its size"),
        ("P2 = 1", '[sample]\nn = 4\nmethod = "sobel"', "line 9: Unknown method 'sobel'"),
        ("P2 = 1", "[sample]\nn = 4\n[range]\nP2 = [3, 1]", "line 10: The range of 'P2', (3, 1)"),
        ("", '[table]\nfile = "absent.csv"', "line 11: There is no table"),
        ("", '[search]\nK = "1:2"', "line 11: [search] is for hopf"),
        ('"basins"', '"hopf"', "hopf needs one parameter in [search]"),
    ],
)  # fmt: skip
def test_a_mistake_names_its_line(tmp_path, old, new, message):
    study = write(tmp_path, GOOD.replace(old, new) if old else GOOD + new)
    with pytest.raises(ValueError, match=re.escape(message)) as raised:
        je.batch.run(study)
    assert str(raised.value).startswith("study.toml")
    assert list(tmp_path.iterdir()) == [study]


def test_a_chunk_too_large_for_a_worker_is_refused(tmp_path):
    text = RUNS.replace("chunk = 10", "chunk = 1e6").replace(":6", ":1e6")
    with pytest.raises(
        ValueError, match=r"line 4: a chunk of 1,000,000 members would hold 7\.47 GiB"
    ):
        je.batch.run(write(tmp_path, text.replace("t = 2", 't = "0:2:1000"')))


@pytest.mark.parametrize(
    ("how", "message"),
    [
        ({"on": "slrum"}, "Did you mean 'slurm'"),
        ({"task": "5/4"}, "Write I/N"),
        ({"task": "0/0"}, "Write I/N"),
        ({"task": (-1, 4)}, "Write I/N"),
        ({"task": "1/4", "overwrite": True}, "each task would discard the others"),
        ({"task": "1/4", "on": "dask"}, "cannot also be run on dask"),
        ({"workers": 0}, "at least 1"),
        ({"wait": False}, "Only Slurm"),
    ],
)
def test_a_request_that_makes_no_sense_is_refused(tmp_path, how, message):
    with pytest.raises(ValueError, match=message):
        je.batch.run(write(tmp_path, GOOD), **how)


@pytest.mark.parametrize(
    ("text", "minutes"),
    [("90", 90), ('"90m"', 90), ('"1.5h"', 90), ('"01:30:00"', 90), ('"5:30"', 6), ('"2-1"', 2940)],
)
def test_time_limits_are_read_as_slurm_reads_them(tmp_path, text, minutes):
    study = write(tmp_path, f'{GOOD}[resources]\ntime = {text}\nmemory = "1.5 GB"')
    resources = read_study(Source.read(study)).resources
    assert (resources.time, resources.memory) == (minutes, 1536)


def test_any_value_for_any_key_is_taken_or_refused_in_words(tmp_path):
    rng = random.Random(0)
    text = RUNS.replace('r = "0.5:1.5:5"', '[sample]\nn = 2\nseed = 1\n[range]\nr = "1:2"')
    text += "rtol = 1e-6\njumps = 1\npulses = []\nstop_below = {}\nmax_steps = 9\nsolver = 'auto'\n"
    lines = (text + "[resources]\ntime = 1\ncpus = 1\nsetup = []\ngpus = 0").splitlines()
    values = [
        "true",
        "-1",
        "inf",
        "nan",
        '""',
        '"x"',
        "[]",
        "[[1]]",
        "{a = 1}",
        "1979-05-27",
        '["x"]',
    ]
    refused = 0
    for _ in range(150):
        place = rng.choice([i for i, line in enumerate(lines) if "=" in line])
        changed = f"{lines[place].split('=')[0]}= {rng.choice(values)}"
        study = write(tmp_path, "\n".join([*lines[:place], changed, *lines[place + 1 :]]))
        try:
            assert je.batch.status(study).done == 0
        except ValueError as error:
            assert str(error).startswith("study.toml"), changed
            refused += 1
    assert refused > 100
