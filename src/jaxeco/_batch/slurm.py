"""Run chunks as Slurm job arrays, through submitit."""

import contextlib
import os
import re
import shutil
import signal
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxeco._batch import claims, squeue
from jaxeco._batch.driver import drive
from jaxeco._batch.job import Halt, Job, Ticket
from jaxeco._batch.local import run_here
from jaxeco._batch.resources import Resources
from jaxeco._batch.survey import Progress
from jaxeco._core import InputError
from jaxeco._files.stores.batch_store import BatchStore

_LONGEST_PAUSE = 30
_UNANSWERED = 20
_OF_THE_CLUSTER = "SLURM_CONF", "SLURM_CLUSTERS", "SLURM_JWT"
# Slurm and submitit expand % and \ in a log's path, and sbatch has its own rules for quotes.
_PLAIN_PATH = re.compile(r"[\w ./+,=@:~-]+")


def require_slurm() -> None:
    try:
        import submitit  # noqa: F401
    except ImportError:
        raise InputError("Running on Slurm needs submitit. Run pip install submitit.") from None
    if missing := [name for name in ("sbatch", "squeue", "srun") if not shutil.which(name)]:
        raise InputError(
            f"There is no {missing[0]} here, so this is not a Slurm cluster. Run the command on a "
            "login node, or leave out --on slurm."
        )


def run_on_slurm(job: Job, chunks: list[int]) -> None:
    """Submit the chunks, unless tasks are in the queue already, and wait for the queue to empty."""
    store = job.store
    before = len(store.done() | store.failed())
    is_ours = submit(job, chunks)
    progress, pause, unanswered = Progress(store), 0.3, 0
    while True:
        time.sleep(pause := min(1.1 * pause, _LONGEST_PAUSE))
        progress.report()
        if claims.SUBMIT in claims.live(store):
            continue
        if store.is_finished or (left := squeue.queued(store)) == 0:
            break
        unanswered = unanswered + 1 if left is None else 0
        if unanswered > _UNANSWERED:
            raise Halt("squeue does not answer. The jobs may go on; run the study again later.")
    if is_ours and len(store.done() | store.failed()) == before:
        raise Halt(
            "The Slurm tasks ended without finishing a chunk. If they ran out of time or memory, "
            f"ask for more in [resources], or make chunk smaller. {_last_words(store)}"
        )


def submit(job: Job, chunks: list[int]) -> bool:
    """Whether anything was submitted. A task takes every n-th chunk, to even out the work."""
    import submitit

    store, resources = job.store, job.study.resources
    with claims.claim(store, claims.SUBMIT) as is_ours:
        if not is_ours or (left := squeue.queued(store)):
            return False
        if left is None:
            raise Halt("squeue does not answer, so it is not known whether tasks are queued.")
        store.folder("slurm").mkdir(exist_ok=True)
        executor = submitit.SlurmExecutor(log_folder(store))
        executor.update_parameters(job_name=squeue.job_name(store), **parameters(resources))
        tasks, limit = min(resources.tasks, len(chunks)), squeue.array_limit()
        shares, ticket = [chunks[task::tasks] for task in range(tasks)], job.ticket
        for first in range(0, tasks, limit):
            array = shares[first : first + limit]
            try:
                with _outside_any_job():
                    executor.map_array(run_task, [ticket] * len(array), array)
            except submitit.core.utils.FailedJobError as error:  # pyright: ignore
                sent = f" {first:,} tasks were submitted before that, and go on." * (first > 0)
                raise Halt(f"Slurm refused the job: {str(error).strip()}{sent}") from error
    return True


@contextlib.contextmanager
def _outside_any_job() -> Iterator[None]:
    """A job that is submitted from another would inherit its memory, its cores and its tasks."""
    from submitit.helpers import clean_env

    # The user's defaults for sbatch stay, and so does the way to the cluster.
    kept = {k: v for k, v in os.environ.items() if k.startswith(("SBATCH_", *_OF_THE_CLUSTER))}
    with clean_env():
        os.environ.update(kept)
        yield


def parameters(resources: Resources) -> dict[str, Any]:
    asked = {k: vars(resources)[k] for k in ("partition", "account", "qos", "constraint", "time")}
    asked |= {
        "mem": resources.memory and f"{resources.memory}M",
        "cpus_per_task": resources.cpus,
        "gres": resources.gpus and f"gpu:{resources.gpus}",
    }
    return {key: value for key, value in asked.items() if value} | {
        "ntasks_per_node": 1,
        # A set-up line that fails must not go unnoticed, and leave the task another environment.
        "setup": ["set -e", *resources.setup] if resources.setup else None,
        # Since Slurm 22.05, srun does not take this from the job.
        "srun_args": [f"--cpus-per-task={resources.cpus}"],
        "array_parallelism": resources.tasks,
        "stderr_to_stdout": True,
        # No warning before the time limit: a task is always ready to be killed.
        "signal_delay_s": 0,
        # submitit sets a key of its own, which clusters that check keys refuse.
        "wckey": None,
    }


def log_folder(store: BatchStore) -> Path:
    """In the store, unless its path is one that Slurm would not take as text."""
    if _PLAIN_PATH.fullmatch(str(store.folder("slurm"))):
        return store.folder("slurm")
    return Path.home() / ".cache" / "jaxeco" / squeue.job_name(store)


def run_task(ticket: Ticket, chunks: list[int]) -> None:
    # submitit ignores it, which would hold the node until Slurm loses patience.
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    drive(Job.join(ticket), chunks, run_here)


def _last_words(store: BatchStore) -> str:
    logs = sorted(log_folder(store).glob("*_log.out"), key=lambda path: path.stat().st_mtime)
    if not logs:
        return f"They wrote no log in {log_folder(store)}: do the nodes share that folder?"
    lines = logs[-1].read_text(errors="replace").strip().splitlines()[-6:]
    return "\n".join([f"{logs[-1]} ends:", *(f"    {line[:400]}" for line in lines)])
