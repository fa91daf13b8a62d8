"""Real processes: several workers, several drivers, and SIGKILL."""

import contextlib
import json
import os
import random
import signal
import time

import numpy as np
import psutil
import pytest
from batch_cases import (
    CASE8,
    RUNS,
    assert_same,
    finish,
    logistic_at,
    markers,
    result_of,
    start,
    wait_until,
    write,
)

import jaxeco as je
from jaxeco._batch import process
from jaxeco._cli.main import main
from jaxeco._core.machine import usable_cores
from jaxeco._files.stores.batch_store import BatchStore

# Logistic growth. Each worker notes the chunks that it has worked out, before it marks them as done,
# and dies on one if asked to.
WATCHED = """
import os, signal, time
from pathlib import Path
import jaxeco as je
from jaxeco._files.stores.batch_store import BatchStore

folder = Path(__file__).parent

def watched(store, chunk, *rest, mark_done=BatchStore.mark_done):
    with open(folder / "worked", "a") as log:
        print(chunk, file=log)
    if (folder / f"fatal {chunk}").exists():
        os.kill(os.getpid(), signal.SIGKILL)
    time.sleep(0.05)
    mark_done(store, chunk, *rest)

if "PYTEST_VERSION" in os.environ and "pytest" not in __import__("sys").modules:
    BatchStore.mark_done = watched

@je.model(states={"x": (0, 2)}, params={"r": 1.0})
def logistic(t, y, p):
    return p.r * y * (1 - y)
"""


def watched(folder, chunk):
    (folder / "watched.py").write_text(WATCHED)
    return write(folder, RUNS.replace("logistic.py", "watched.py").replace("= 10", f"= {chunk}"))


def worked(folder):
    return sorted(map(int, (folder / "worked").read_text().split()))


def assert_right(output):
    result = je.load(output)
    np.testing.assert_allclose(result["x"], logistic_at(2, result["x_0"], result["r"]), rtol=1e-6)


def workers_of(driver):
    with contextlib.suppress(psutil.NoSuchProcess):
        return psutil.Process(driver.pid).children()
    return []


def kill(victim):
    with contextlib.suppress(psutil.NoSuchProcess, ProcessLookupError):
        victim.send_signal(signal.SIGKILL)


def has_ended(worker):
    with contextlib.suppress(psutil.NoSuchProcess):
        return worker.status() == psutil.STATUS_ZOMBIE
    return True


@pytest.mark.system
def test_a_killed_driver_takes_its_workers_along_and_two_drivers_finish_its_work(tmp_path):
    study, store = watched(tmp_path, 1), BatchStore(tmp_path / "study.zarr")
    with start(study, "--workers", "2") as driver:
        wait_until(store.done)
        time.sleep(random.Random(0).uniform(0, 0.2))
        workers = workers_of(driver)
        kill(driver)
    assert len(workers) == 2
    wait_until(lambda: all(map(has_ended, workers)))
    kept = markers(store.path)
    assert 0 < len(kept) < 30
    (tmp_path / "worked").unlink()
    for driver in [start(study, "--workers", "1") for _ in range(2)]:
        assert "is finished" in finish(driver)
    assert worked(tmp_path) == sorted(set(range(30)) - kept.keys())
    assert markers(store.path).items() > kept.items()
    assert_right(store.path)


def test_the_cores_are_shared_out_without_overlap(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {2, 3, 5, 8, 9}, raising=False)
    assert [(s.threads, s.mask) for s in process.seats(2, 5)] == [(3, [5, 8, 9]), (2, [2, 3])]
    # A job of two cores, on a node that binds nothing.
    assert [seat.threads for seat in process.seats(2, 2)] == [1, 1]
    assert {(seat.threads, seat.mask) for seat in process.seats(6, 5)} == {(1, ())}


def test_the_commands(tmp_path, capsys):
    study = write(tmp_path / "a [bold] $(name) 'odd'", RUNS + '[resources]\nmemory = "20M"')
    assert main(["batch", "plan", str(study)]) == 0
    printed = capsys.readouterr()
    assert "30 members in 3 chunks" in printed.out
    assert "Raise memory" in printed.err
    assert not study.with_suffix(".zarr").exists()
    assert main(["batch", "run", str(study), "--task", "1/3"]) == 0
    assert "[bold] $(name) 'odd'/study.zarr is unfinished" in capsys.readouterr().out
    assert main(["batch", "status", str(study), "--json"]) == 0
    expected = {"done": 1, "running": 0, "failed": 0, "missing": 2, "finished": False}
    assert json.loads(capsys.readouterr().out).items() > expected.items()
    (study.with_suffix(".zarr") / "ok/c/2").write_text("in the way of a folder")
    assert main(["batch", "run", str(study), "--workers", "1"]) == 1
    assert "Chunk 2 failed: FileExistsError" in capsys.readouterr().err
    assert main(["batch", "run", str(study), "--task", "4/3"]) == 2


@pytest.mark.system
def test_a_worker_has_only_the_cores_that_it_was_given():
    seat = process.seats(usable_cores(), usable_cores())[-1]
    worker = process.Process(usable_cores, [], seat)
    assert psutil.Process(worker.pid).cpu_affinity() == list(seat.mask)
    assert worker.outcome() == {"value": 1}


@pytest.mark.system
def test_a_chunk_that_kills_its_workers_is_given_up_and_the_rest_go_on(tmp_path):
    study = watched(tmp_path, 10)
    (tmp_path / "fatal 1").touch()
    with pytest.raises(je.batch.BatchError, match=r"Chunk 1 failed: 3 workers died.*signal 9"):
        je.batch.run(study, workers=2)
    assert je.batch.status(study).done == 2


@pytest.mark.system
def test_a_plan_comes_near_to_what_the_run_takes(tmp_path):
    study = write(tmp_path, RUNS.replace("= 10", "= 500000").replace(":6", ":400000"))
    plan, status = je.batch.plan(study), je.batch.run(study, workers=2)
    files = [path.stat().st_size for path in status.output.rglob("*") if path.is_file()]
    assert (plan.members, plan.chunks) == (status.members, status.chunks)
    assert plan.disk == pytest.approx(sum(files), rel=0.3)
    assert plan.memory == pytest.approx(status.peak_memory, rel=0.4)


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    return result_of(write(tmp_path_factory.mktemp("calm"), CASE8.format(chunk=3000, side=600)))


@pytest.mark.system
@pytest.mark.parametrize("seed", [1, pytest.param(2, marks=pytest.mark.exhaustive)])
def test_sigkill_at_random_moments_changes_nothing(tmp_path, undisturbed, seed):
    rng, study = random.Random(seed), write(tmp_path, CASE8.format(chunk=3000, side=600))
    store, kept = BatchStore(tmp_path / "case8.zarr"), {}

    def await_progress():
        goal = min(len(store.done()) + rng.randint(1, 12), 120)
        wait_until(lambda: len(store.done()) >= goal)
        time.sleep(rng.uniform(0, 0.05))

    for moment in ("start-up", "worker", "driver", "merge"):
        with start(study, "--workers", "2") as driver:
            if moment == "start-up":
                time.sleep(rng.uniform(0.5, 3))
            elif moment == "merge":
                wait_until((store.path / "label").exists)
                time.sleep(rng.uniform(0, 0.02))
            else:
                await_progress()
            if moment == "worker":
                kill(rng.choice(workers_of(driver)))
                await_progress()
            workers = workers_of(driver)
            for victim in [driver, *workers * (moment != "driver")]:
                kill(victim)
        wait_until(lambda workers=workers: all(map(has_ended, workers)))
        assert not store.is_finished
        assert markers(store.path).items() >= kept.items()
        kept = markers(store.path)
    assert_same(result_of(study), undisturbed)
    assert markers(store.path) == kept


@pytest.mark.system
def test_two_drivers_started_at_once_give_the_undisturbed_result(tmp_path, undisturbed):
    study = write(tmp_path, CASE8.format(chunk=3000, side=600))
    for driver in [start(study), start(study)]:
        finish(driver)
    assert_same(je.load(tmp_path / "case8.zarr"), undisturbed)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["case8.zarr", "study.toml"]
