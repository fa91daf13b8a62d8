"""Run chunks on this machine: in this process, or in one for each core."""

import dataclasses
import time
from collections import Counter
from collections.abc import Sequence
from typing import Any

from jaxeco._batch import claims
from jaxeco._batch.job import Halt, Job, Ticket
from jaxeco._batch.merge import merge_if_due
from jaxeco._batch.process import Process, Seat, seats
from jaxeco._batch.survey import Progress
from jaxeco._batch.worker import work_through
from jaxeco._core import machine
from jaxeco._engines.xla.devices import find_devices

# A chunk that has killed this many workers is given up.
MAX_DEATHS = 3
_WORKER_MEMORY = 2**30


def run_here(job: Job, chunks: Sequence[int], workers: int | None = None) -> None:
    workers = min(workers or usual_workers(job), len(chunks))
    progress = Progress(job.store)
    if workers == 1:
        work_through(job, chunks, progress.report)
        return

    def start(seat: Seat) -> Process:
        return Process(work, [dataclasses.asdict(job.ticket), list(chunks)], seat)

    deaths: Counter[Any] = Counter()
    running: list[Process] = []
    try:
        running += map(start, seats(workers, machine.usable_cores()))
        while running:
            time.sleep(0.02)
            progress.report()
            for process in [process for process in running if process.has_ended]:
                running.remove(process)
                outcome = process.outcome()
                if message := outcome.get("refusal") or outcome.get("error"):
                    raise Halt(message)
                if "death" in outcome:
                    _mourn(job, process.pid, outcome["death"], deaths, workers)
                    running.append(start(process.seat))
    finally:
        for process in running:
            process.stop()


def work(ticket: dict[str, str], chunks: list[int]) -> None:
    """A worker's whole life. The last to finish merges, since it has everything compiled."""
    job = Job.join(Ticket(**ticket))
    work_through(job, chunks)
    merge_if_due(job)


def usual_workers(job: Job) -> int:
    options = job.study.file.section("options")
    device = options.get("device", "auto")
    # One process drives all the GPUs that it can see.
    if find_devices(device)[0].platform != "cpu":
        return 1
    return max(1, min(machine.usable_cores(), machine.usable_memory() // _WORKER_MEMORY))


def _mourn(job: Job, pid: int, death: str, deaths: Counter[Any], workers: int) -> None:
    """Count a death against what the worker was doing, and give up on what keeps killing them."""
    held = claims.left_by(job.store, pid)
    if not held:
        # Counted afresh whenever a chunk has been done in between.
        deaths[key := ("idle", len(job.store.done()))] += 1
        if deaths[key] > MAX_DEATHS * workers:
            raise Halt(f"Workers keep dying before they start a chunk. The last {death}.")
    for work in held:
        deaths[work] += 1
        if deaths[work] >= MAX_DEATHS and work == claims.MERGE:
            raise Halt(f"The merge has failed {MAX_DEATHS} times. The last worker {death}.")
        if deaths[work] >= MAX_DEATHS:
            job.store.mark_failed(int(work), f"{MAX_DEATHS} workers died on it; the last {death}")
