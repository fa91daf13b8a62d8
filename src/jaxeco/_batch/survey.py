"""How far a store has come, read from its markers and claims."""

import dataclasses
import math
import time
from collections.abc import Iterable
from pathlib import Path

from jaxeco._batch import claims, squeue
from jaxeco._core.progress import report_progress
from jaxeco._files.stores.batch_store import BatchStore


@dataclasses.dataclass(frozen=True)
class StudyStatus:
    """The state of a study. Each chunk is counted in one of done, running, failed and missing.

    Attributes:
        output: The store.
        finished: Whether every chunk is done and merged, so that `jaxeco.load` opens the result.
        merging: Whether the merge is under way.
        failures: The cause for each failed chunk, by its number.
        queued: The study's tasks that are waiting or running in Slurm's queue.
        seconds: The time that workers have spent on the chunks that are done.
        peak_memory: The most bytes that any of those workers has held.
    """

    output: Path
    members: int
    chunks: int
    done: int = 0
    running: int = 0
    failed: int = 0
    missing: int = 0
    finished: bool = False
    merging: bool = False
    failures: dict[int, str] = dataclasses.field(default_factory=dict)
    queued: int = 0
    seconds: float = 0.0
    peak_memory: int = 0

    def __str__(self) -> str:
        counts = ", ".join(f"{getattr(self, k):,} {k}" for k in ("done", "running", "failed"))
        state = "finished" if self.finished else "unfinished"
        lines = [
            f"{self.output} is {state}.",
            f"{self.chunks:,} chunk{'s' * (self.chunks > 1)}: {counts}, {self.missing:,} missing.",
        ]
        by_cause: dict[str, list[int]] = {}
        for chunk, cause in self.failures.items():
            by_cause.setdefault(cause, []).append(chunk)
        for cause, chunks in list(by_cause.items())[:5]:
            lines.append(f"Chunk{'s' * (len(chunks) > 1)} {_listed(chunks)} failed: {cause}")
        if len(by_cause) > 5:
            lines.append(f"There are {len(by_cause) - 5:,} more causes.")
        return "\n".join(lines)


def survey(store: BatchStore, *, thorough: bool = True) -> StudyStatus:
    """Unless `thorough`, markers are counted and not read."""
    # In this order, a chunk that is finishing counts as running or done, and never as missing.
    claimed, is_finished = claims.live(store), store.is_finished
    markers = store.sound_markers() if thorough else {chunk: {} for chunk in store.done()}
    count = store.blocks.count
    running = chunks_among(claimed) - markers.keys()
    failed = sorted(store.failed() - markers.keys() - running)
    is_finished = is_finished and len(markers) == count
    is_finished = is_finished and (not thorough or store.has_result())
    return StudyStatus(
        output=store.path,
        members=math.prod(store.blocks.shape),
        chunks=count,
        done=len(markers),
        running=len(running),
        failed=len(failed),
        missing=count - len(markers) - len(running) - len(failed),
        finished=is_finished,
        merging=claims.MERGE in claimed and not is_finished,
        failures={chunk: store.cause(chunk) for chunk in failed},
        queued=(squeue.queued(store) or 0) if thorough and not is_finished else 0,
        seconds=sum(marker.get("seconds", 0) for marker in markers.values()),
        peak_memory=max((marker.get("peak_memory", 0) for marker in markers.values()), default=0),
    )


def chunks_among(claimed: Iterable[str]) -> set[int]:
    return {int(work) for work in claimed if work.isdecimal()}


class Progress:
    """Tells the listener how many chunks are done, as seldom as a slow file system needs."""

    def __init__(self, store: BatchStore) -> None:
        self._store, self._next = store, 0.0

    def report(self) -> None:
        if (began := time.monotonic()) >= self._next:
            report_progress(len(self._store.done()), self._store.blocks.count)
            self._next = began + max(0.25, 200 * (time.monotonic() - began))


def _listed(chunks: list[int]) -> str:
    more = f" and {len(chunks) - 8:,} more" if len(chunks) > 8 else ""
    return ", ".join(map(str, chunks[:8])) + more
