"""Run chunks on a Dask cluster. Results go to the store, and never through the scheduler."""

import contextlib
import functools
import logging
import os
import sys
import threading
from collections.abc import Iterator
from typing import Any

from jaxeco._batch.job import Halt, Job, Ticket
from jaxeco._batch.process import seats, thread_limits
from jaxeco._batch.survey import Progress
from jaxeco._batch.worker import work_through
from jaxeco._core import InputError
from jaxeco._core.machine import usable_cores

# A scheduler spends about a millisecond on a task, so beyond this a task has several chunks.
_MAX_TASKS = 20_000
# A chunk uses all of a worker's threads, so a worker runs one at a time.
_one_at_a_time = threading.Lock()


def require_dask() -> None:
    try:
        import distributed  # noqa: F401
    except ImportError:
        raise InputError('Running on Dask needs it. Run pip install "dask[distributed]".') from None


def is_client(candidate: Any) -> bool:
    return isinstance(candidate, getattr(sys.modules.get("distributed"), "Client", ()))


def existing_cluster(scheduler: str | None) -> Any:
    """The address that the study or Dask's settings give, or else the client in use, or None."""
    import dask.config
    import distributed

    if scheduler:
        return scheduler
    with contextlib.suppress(ValueError):
        return distributed.Client.current()
    return dask.config.get("scheduler-address", None)


class OnDask(contextlib.ExitStack):
    """An executor. `cluster` is a client, an address, or None for a cluster on this machine."""

    def __init__(self, cluster: Any, workers: int) -> None:
        super().__init__()
        self._cluster, self._workers = cluster, workers

    @functools.cached_property
    def client(self) -> Any:
        import dask.config
        import distributed

        if is_client(cluster := self._cluster):
            return cluster
        if cluster is None:
            threads = seats(self._workers, usable_cores())[-1].threads
            limits = {"distributed.nanny.pre-spawn-environ": thread_limits(threads)}
            # Dask sets these in this process too.
            self.enter_context(_environment({}))
            self.enter_context(dask.config.set(limits))
            cluster = distributed.LocalCluster(
                n_workers=self._workers,
                threads_per_worker=threads,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                worker_dashboard_address="127.0.0.1:0",
                silence_logs=logging.ERROR,
            )
            self.enter_context(cluster)
        try:
            return self.enter_context(distributed.Client(cluster, set_as_default=False))
        except (OSError, ValueError) as error:
            raise Halt(f"Cannot reach the Dask scheduler at {cluster}: {error}") from error

    def __call__(self, job: Job, chunks: list[int]) -> None:
        import distributed

        tasks, progress = min(len(chunks), _MAX_TASKS), Progress(job.store)
        shares = [tuple(chunks[task::tasks]) for task in range(tasks)]
        work = functools.partial(run_task, job.ticket)
        futures = self.client.map(work, shares, pure=False)
        share_of = dict(zip(futures, shares, strict=True))
        try:
            for future in distributed.as_completed(futures, loop=self.client.loop):
                progress.report()
                try:
                    future.result()
                except distributed.KilledWorker as error:
                    if undone := [n for n in share_of[future] if not job.store.is_done(n)]:
                        job.store.mark_failed(
                            undone[0], "Dask workers kept dying on it", str(error)
                        )
                except Exception as error:
                    raise Halt(f"A Dask worker could not run the study: {error}") from error
        finally:
            self.client.cancel([future for future in futures if not future.done()])


def run_task(ticket: Ticket, chunks: tuple[int, ...]) -> None:
    import distributed

    threads = min(distributed.get_worker().state.nthreads, usable_cores())
    with _one_at_a_time, _environment(thread_limits(threads)):
        work_through(_joined(ticket), chunks)


@functools.lru_cache(maxsize=1)
def _joined(ticket: Ticket) -> Job:
    return Job.join(ticket)


@contextlib.contextmanager
def _environment(limits: dict[str, str]) -> Iterator[None]:
    """Set the variables that limit threads, and put all of them back afterwards."""
    before = {name: os.environ.get(name) for name in thread_limits(1)}
    os.environ.update(limits)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value
