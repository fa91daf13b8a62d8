"""Hand out the missing chunks until none is left, whoever else is working on the same store."""

import time
from collections.abc import Callable, Sequence

from jaxeco._batch import claims
from jaxeco._batch.job import Halt, Job
from jaxeco._batch.merge import merge_if_due
from jaxeco._batch.survey import Progress, chunks_among

# Runs these chunks somewhere, and returns when it has stopped, for whatever reason.
Executor = Callable[[Job, list[int]], None]

_IDLE_ROUNDS = 3


def drive(job: Job, share: Sequence[int], execute: Executor) -> None:
    """Until each chunk of `share` is done or has failed. A store with all done is merged."""
    store, progress = job.store, Progress(job.store)
    idle, pause = 0, 0.05
    while not store.is_finished:
        job.require_same_store()
        progress.report()
        running, done = chunks_among(claims.live(store)), store.done()
        settled = done | store.failed()
        waiting = [chunk for chunk in share if chunk not in settled]
        if missing := [chunk for chunk in waiting if chunk not in running]:
            execute(job, missing)
            touched = chunks_among(claims.live(store)) | store.done() | store.failed()
            idle = idle + 1 if touched.isdisjoint(missing) else 0
            if idle == _IDLE_ROUNDS:
                raise Halt("The workers keep ending without finishing a chunk.")
            continue
        if not waiting and len(done) < store.blocks.count:
            return
        merge_if_due(job)
        if not store.is_finished:
            time.sleep(pause := min(1.2 * pause, 10))
