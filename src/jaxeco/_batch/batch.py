"""Run a study, an analysis too large for memory or for one machine, into one Zarr store."""

import functools
import os
import re
from typing import Any

from jaxeco._batch import claims, dask_cluster, local, slurm
from jaxeco._batch.analysis import prepare
from jaxeco._batch.driver import drive
from jaxeco._batch.job import Halt, Job
from jaxeco._batch.layout import blocks_of
from jaxeco._batch.merge import forget_lost, merge_if_due
from jaxeco._batch.study import checked_file, output_of, read_study
from jaxeco._batch.study_file import StudyText
from jaxeco._batch.survey import StudyStatus, survey
from jaxeco._batch.trial import Estimate, estimate
from jaxeco._core import InputError, checks
from jaxeco._files.files import as_path, require_existing
from jaxeco._files.stores.batch_store import BatchStore, is_batch_store

__all__ = ["BatchError", "Estimate", "StudyStatus", "plan", "run", "status"]

MAX_WORKERS = 1024


class BatchError(RuntimeError):
    """A run ended with failed chunks, or had to stop. What is done is kept; see `status`."""

    def __init__(self, message: str, status: StudyStatus | None = None) -> None:
        super().__init__(message)
        self.status = status


def run(
    study: str | os.PathLike[str],
    *,
    on: Any = "local",
    workers: int | None = None,
    task: str | tuple[int, int] | None = None,
    wait: bool = True,
    overwrite: bool = False,
) -> StudyStatus:
    """Run the chunks of a study that are not done yet, and merge them once all are.

    The run may be killed at any moment, and several may share one store. Only the chunks that were
    under way are run again. `jaxeco.load(status.output)` opens the result.

    Args:
        study: The study file.
        on: "local", "slurm", "dask", or a Dask `Client`.
        workers: The processes to start on this machine; by default one for each core. With 1, the
            work is done in this process.
        task: `(i, n)` or `"i/n"`, to run only one of `n` shares. They count from 0 or from 1, as
            you like: 0 and `n` are the same share.
        wait: With False, return as soon as Slurm has the jobs.
        overwrite: Discard the store or saved result that is at the output, and start again.

    Raises:
        InputError: Before any work, if the study has a mistake, or if it or the model has changed
            since the store was begun.
        BatchError: If chunks failed, with their causes, or the disk is full.
    """
    where = "dask" if dask_cluster.is_client(on) else on
    index, shares = _checked_request(where, workers, task, wait, overwrite)
    parsed = read_study(StudyText.read(study))
    cluster = None
    if where == "dask":
        scheduler = parsed.resources.scheduler
        cluster = dask_cluster.existing_cluster(scheduler) if isinstance(on, str) else on
        if cluster is not None and workers:
            raise InputError("workers is for a cluster started here, and Dask has one already.")
    is_remote = where == "slurm" or cluster is not None
    job = Job.open(parsed, overwrite=overwrite, is_remote=is_remote)
    job.analysis.warn()
    store, trouble = job.store, None
    share = range(index, store.blocks.count, shares)
    try:
        _tidy(store, share, thorough=task is None)
        if where == "local":
            drive(job, share, functools.partial(local.run_here, workers=workers))
        elif where == "dask":
            count = workers or (0 if is_remote else local.usual_workers(job))
            with dask_cluster.OnDask(cluster, min(count, len(share))) as executor:
                drive(job, share, executor)
        elif wait:
            drive(job, share, slurm.run_on_slurm)
        elif missing := sorted(set(share) - store.done()):
            slurm.submit(job, missing)
        else:
            merge_if_due(job)
    except Halt as error:
        trouble = error
    if trouble and not is_batch_store(store.path):
        raise BatchError(str(trouble)) from trouble
    # A thousand tasks must not each look at every file.
    state = survey(store, thorough=task is None)
    if trouble:
        raise BatchError(f"{trouble}\n{state}", state) from trouble
    if any(chunk in share for chunk in state.failures):
        raise BatchError(
            f"{state}\nThe tracebacks are in {store.folder('failed')}. What is done is kept, and "
            "running the study again tries only the rest.",
            state,
        )
    return state


def plan(study: str | os.PathLike[str]) -> Estimate:
    """Estimate a study's time, memory and disk space from a small trial. Nothing is written.

    The trial runs members from eight places in the ensemble on one core. A few members that are
    far slower than the rest can escape it.
    """
    try:
        return estimate(read_study(StudyText.read(study)))
    except Halt as error:
        raise BatchError(str(error)) from error


def status(study: str | os.PathLike[str]) -> StudyStatus:
    """How many chunks are done, running, failed and missing. Takes the study file or its store."""
    path = as_path(study)
    require_existing(path, "study or store")
    if not path.is_dir():
        source = StudyText.read(path)
        path = output_of(checked_file(source))
        if not path.exists():
            parsed = read_study(source)
            analysis = prepare(parsed, on_cpu=True)
            count = blocks_of(parsed, analysis).count
            return StudyStatus(path, analysis.members.size, count, missing=count)
    if not is_batch_store(path):
        raise InputError(f"{path} is not the store of a batch run.")
    return survey(BatchStore(path.resolve()))


def _checked_request(
    on: Any, workers: Any, task: Any, wait: bool, overwrite: bool
) -> tuple[int, int]:
    """The first chunk of this run's share, and the number of shares."""
    checks.one_of("place to run", on, ("local", "slurm", "dask"))
    if workers is not None:
        if not isinstance(workers, int) or checks.count("workers", workers) > MAX_WORKERS:
            raise InputError(
                f"workers must be a whole number up to {MAX_WORKERS}, not {workers!r}."
            )
        if on == "slurm":
            raise InputError("workers is for this machine. For Slurm, set tasks in [resources].")
    if not wait and on != "slurm":
        raise InputError("Only Slurm goes on without this process. Add --on slurm.")
    if task is not None and on != "local":
        raise InputError(f"A task is one share, run here. It cannot also be run on {on}.")
    if task is not None and overwrite:
        raise InputError(
            "With overwrite, each task would discard the others. Remove the store first."
        )
    if on == "slurm":
        slurm.require_slurm()
    if on == "dask":
        dask_cluster.require_dask()
    if task is None:
        return 0, 1
    text = "/".join(map(str, task)) if isinstance(task, tuple | list) else str(task)
    parts = re.fullmatch(r"(\d{1,9})/(\d{1,9})", text.strip())
    if not parts or not int(parts[1]) <= int(parts[2]) > 0:
        raise InputError(f"Cannot read the task {task!r}. Write I/N, as in 3/8, with I at most N.")
    return int(parts[1]) % int(parts[2]), int(parts[2])


def _tidy(store: BatchStore, share: range, *, thorough: bool) -> None:
    """Give failed chunks another try, and run again those whose files are lost or damaged."""
    if thorough:
        forget_lost(store, read_all=True)
    if store.is_finished:
        return
    claims.sweep(store)
    for chunk in store.failed():
        if chunk in share:
            store.clear_failure(chunk)
