"""One study has one result, wherever it runs."""

import os
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from batch_cases import (
    CASE8,
    RUNS,
    assert_same,
    finish,
    markers,
    result_of,
    start,
    wait_until,
    write,
)

import jaxeco as je
from jaxeco._batch import squeue
from jaxeco._files.stores.batch_store import BatchStore

STUDY = CASE8.format(chunk=900, side=90)
SCRIPTS = Path(__file__).parents[2] / "scripts"

needs_slurm = pytest.mark.skipif(
    not os.environ.get("JAXECO_TEST_SLURM"), reason="run under .ci/local-slurm.sh"
)


@pytest.fixture(scope="module")
def expected():
    plane = {"I": np.linspace(1, 300, 90), "P1": np.linspace(1, 60, 90), "S": 250, "P2": 1}
    return je.basins(je.models.hsieh("case8"), plane)


@pytest.mark.parametrize("workers", [1, pytest.param(2, marks=pytest.mark.system)])
def test_in_one_process_and_in_several(tmp_path, expected, workers):
    assert_same(result_of(write(tmp_path, STUDY), workers=workers), expected)


def test_as_shares_in_any_order(tmp_path, expected):
    study = write(tmp_path, STUDY)
    ends = [je.batch.run(study, task=(i, 4), workers=1).finished for i in (3, 1, 4, 2)]
    assert ends == [False, False, False, True]
    assert_same(je.load(tmp_path / "case8.zarr"), expected)


@pytest.mark.system
def test_on_a_dask_cluster_of_its_own(tmp_path, expected):
    assert "is finished" in finish(start(write(tmp_path, STUDY), "--on", "dask"))
    assert_same(je.load(tmp_path / "case8.zarr"), expected)


@pytest.mark.system
def test_on_the_users_dask_cluster(tmp_path, expected):
    import distributed

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=2, **local) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        by_address = f'{STUDY}[resources]\nscheduler = "{cluster.scheduler_address}"'
        for name, text, on in [("client", STUDY, client), ("address", by_address, "dask")]:
            status = je.batch.run(write(tmp_path / name, text), on=on)
            assert_same(je.load(status.output), expected)
        assert client.run(os.getenv, "JAXECO_THREADS").popitem()[1] == os.getenv("JAXECO_THREADS")


@pytest.fixture
def mock_slurm(tmp_path, monkeypatch):
    """Commands that take jobs and never run them. Gives the folder of the scripts submitted."""
    folder = tmp_path / "slurm"
    folder.mkdir()
    here = shlex.quote(str(folder))
    commands = {
        "sbatch": f'n=$(ls {here} | wc -l); cp "$1" {here}/$n.sh; echo "Submitted batch job $n"',
        "squeue": f"ls {here} | grep '[.]sh$'; true",
        "scontrol": "echo 'MaxArraySize = 4'",
        "srun": "",
    }
    for name, body in commands.items():
        (folder / name).write_text(f"#!/bin/sh\n{body}\n")
        (folder / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{folder}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("HOME", str(tmp_path))
    return folder


def test_job_arrays_keep_to_the_limit_and_are_not_submitted_twice(tmp_path, mock_slurm):
    resources = """
    [resources]
    partition = "big; $(reboot)"
    time = "2h"
    memory = "3G"
    cpus = 4
    gpus = "a100:1"
    setup = ["module load python"]
    """
    # The login node has no GPU.
    text = RUNS.replace("= 10", "= 5") + 'device = "gpu"\n' + resources
    study = write(tmp_path / "100%j `id` 'x'", text)
    for _ in range(2):
        assert je.batch.run(study, on="slurm", wait=False).queued == 2
    first, second = (path.read_text().splitlines() for path in sorted(mock_slurm.glob("*.sh")))
    assert "#SBATCH --array=0-3%4" in first
    assert "#SBATCH --array=0-1%2" in second
    asked = [
        "partition='big; $(reboot)'",
        "time=120",
        "mem=3072M",
        "cpus-per-task=4",
        "gres=gpu:a100:1",
    ]
    assert {f"#SBATCH --{option}" for option in asked} | {"module load python"} <= set(first)
    assert not any("`id`" in line for line in first)


def test_jobs_are_seen_in_a_hidden_partition_and_owe_nothing_to_the_job_that_submits(
    tmp_path, mock_slurm, monkeypatch
):
    for name, before in (
        ("squeue", '[ "$1" = --all ] && [ -z "$SQUEUE_PARTITION" ] || exit 0'),
        ("sbatch", f"env > {shlex.quote(str(tmp_path / 'env'))}"),
    ):
        script = mock_slurm / name
        script.write_text(script.read_text().replace("\n", f"\n{before}\n", 1))
    names = "SLURM_JOB_ID", "SLURM_MEM_PER_CPU", "SQUEUE_PARTITION", "SLURM_CONF", "SBATCH_ACCOUNT"
    for name in names:
        monkeypatch.setenv(name, "7")
    study = write(tmp_path / "study", RUNS)
    assert [je.batch.run(study, on="slurm", wait=False).queued for _ in range(2)] == [1, 1]
    seen = (tmp_path / "env").read_text().splitlines()
    assert [name for name in names if f"{name}=7" in seen] == list(names[2:])
    assert os.environ["SLURM_JOB_ID"] == "7"


def test_without_slurm_nothing_is_begun(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(ValueError, match="There is no sbatch here"):
        je.batch.run(write(tmp_path, STUDY), on="slurm")
    assert not (tmp_path / "case8.zarr").exists()


@pytest.mark.system
@needs_slurm
def test_on_slurm_in_several_arrays_one_of_which_is_killed(tmp_path, expected):
    resources = '[resources]\npartition = "test"\ntime = "5m"\nmemory = "1G"\ntasks = 5\n'
    study = write(tmp_path / "my runs", f'{STUDY}{resources}setup = ["echo set up"]')
    store = BatchStore(study.with_name("case8.zarr"))
    assert squeue.array_limit() == 3
    assert je.batch.run(study, on="slurm", wait=False).queued == 5
    wait_until(store.done)
    first = min(store.folder("slurm").glob("*_submission.sh")).name.split("_")[0]
    subprocess.run(["scancel", first], check=True)
    kept = markers(store.path)
    assert_same(je.load(je.batch.run(study, on="slurm").output), expected)
    assert markers(store.path).items() > kept.items()
    assert any("set up" in log.read_text() for log in store.folder("slurm").glob("*.out"))


@pytest.mark.system
@needs_slurm
def test_on_slurm_a_path_stays_text_and_faults_are_reported(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    folder = tmp_path / """5%j \\ $(touch hacked) `touch hacked`; 'a' "b" """
    for resources, message in [
        ('partition = "$(touch hacked)"', "(?s)Slurm refused the job.*[Ii]nvalid partition"),
        ('setup = ["no-such-module"]', "(?s)without finishing a chunk.*no-such-module"),
    ]:
        with pytest.raises(je.batch.BatchError, match=message):
            je.batch.run(write(folder, f"{STUDY}[resources]\ntasks = 1\n{resources}"), on="slurm")
    assert je.batch.run(
        write(folder, f"{STUDY}[resources]\ntasks = 1\ncpus = 2"), on="slurm"
    ).finished
    assert not list(tmp_path.rglob("hacked"))


@pytest.mark.system
@needs_slurm
def test_the_sbatch_example(tmp_path, expected):
    study = write(tmp_path / "my runs", STUDY)
    small = ["--array=0-1", "--cpus-per-task=1", "--mem=1G", "--wait"]
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    command = ["sbatch", *small, SCRIPTS / "batch-cpu.sbatch", study]
    subprocess.run(command, cwd=tmp_path, env=os.environ | {"PATH": path}, check=True, timeout=200)
    assert_same(je.load(study.with_name("case8.zarr")), expected)
