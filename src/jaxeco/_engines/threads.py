"""Work on all cores, which Ctrl-C stops."""

import concurrent.futures
import contextlib
import ctypes
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextvars import copy_context
from typing import NamedTuple, TypeVar

from jaxeco._core.machine import usable_cores

Item = TypeVar("Item")
Result = TypeVar("Result")

_worker, _idle = threading.local(), threading.local()
_NUMBERS_IN_A_CHUNK = 2**24


class Cancel:
    """A flag that compiled code can poll."""

    def __init__(self) -> None:
        self._flag = ctypes.c_int32(0)
        self.address = ctypes.addressof(self._flag)

    def set(self) -> None:
        self._flag.value = 1

    def check(self) -> None:
        if self._flag.value:
            raise concurrent.futures.CancelledError


def worker_count() -> int:
    """The threads that a call of `in_parallel` from here would use."""
    return 1 if getattr(_worker, "cancel", None) else usable_cores()


@contextlib.contextmanager
def in_this_thread() -> Iterator[None]:
    """Within it, `in_parallel` starts no others."""
    before = getattr(_worker, "cancel", None)
    _worker.cancel = before or Cancel()
    try:
        yield
    finally:
        _worker.cancel = before


def in_parallel(
    work: Callable[[Item, Cancel], Result],
    items: Sequence[Item],
    *,
    workers: int | None = None,
    finished: Callable[[Item], None] = lambda item: None,
) -> list[Result]:
    """`work` on each item. The caller only waits, so that it can always take a signal.

    A call from within such work runs in that thread, and shares its flag.
    """

    def checked(item: Item, cancel: Cancel) -> Result:
        _worker.cancel = cancel
        cancel.check()
        result = work(item, cancel)
        cancel.check()
        return result

    if inherited := getattr(_worker, "cancel", None):
        return [checked(item, inherited) for item in items]
    cancel = Cancel()
    # Starting threads costs more than a small call's work, so a caller keeps its own for the next.
    count = workers or usable_cores()
    key = f"{count} threads of process {os.getpid()}"
    pool = vars(_idle).pop(key, None) or concurrent.futures.ThreadPoolExecutor(count)
    try:
        futures = {pool.submit(copy_context().run, checked, item, cancel): item for item in items}
        for future, item in futures.items():
            # On Windows only a timed wait is interrupted.
            while not concurrent.futures.wait([future], timeout=0.2).done:
                pass
            future.result()
            finished(item)
    except BaseException:
        cancel.set()
        pool.shutdown(wait=False, cancel_futures=True)
        raise
    vars(_idle)[key] = pool
    return [future.result() for future in futures]


class Pace(NamedTuple):
    """How an engine likes its work: about `chunk` members at a time, from at most `threads`.

    After the first `lead` members, it may have changed its mind.
    """

    chunk: int
    threads: int | None = None
    lead: int = 0

    def within(self, numbers: int) -> "Pace":
        """For members that each have so many numbers of their own."""
        return self._replace(chunk=min(self.chunk, max(_NUMBERS_IN_A_CHUNK // max(numbers, 1), 64)))


def over_chunks(
    work: Callable[[slice], None],
    size: int,
    paced: Callable[[], Pace],
    finished: Callable[[int], None],
) -> None:
    """`work` on each slice of `size` members; `finished` is told how many are done.

    With enough members each thread takes whole slices, so that NumPy's part runs in parallel too.
    """
    first = min(paced().lead, size)
    if first:
        work(slice(0, first))
        finished(first)
    pace, left = paced(), size - first
    workers = pace.threads or worker_count()
    if 4 * left < workers * pace.chunk:
        if left or not first:
            work(slice(first, size))
            finished(size)
        return
    count = workers * -(-left // (workers * pace.chunk))
    # Whole chunks, where there are many, are batches that need no padding.
    length = pace.chunk if count > 2 * workers else -(-left // count)
    slices = [slice(start, min(start + length, size)) for start in range(first, size, length)]
    in_parallel(
        lambda rows, _: work(rows),
        slices,
        workers=workers,
        finished=lambda rows: finished(rows.stop),
    )
