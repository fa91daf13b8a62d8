"""Members on XLA's devices. Each is sent once, waits there for a lane, and only results come back."""

import contextlib
import dataclasses
import itertools
import threading
import time
from collections.abc import Iterator, Sequence
from queue import LifoQueue
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxeco._engines.contract import Crowd
from jaxeco._engines.threads import Cancel, Pace, in_parallel, worker_count
from jaxeco._engines.xla import devices, programs, queues
from jaxeco._engines.xla.programs import Loop, Queue, Shared, Traffic
from jaxeco._engines.xla.queues import Leaf, width

# A program's first call compiles it. Threads that need the same one wait rather than repeat that.
_compiling = threading.Lock()
_compiled: set[int] = set()


class TooSlowError(Exception):
    """A pool has run for longer than its `patience`."""


class Recording(NamedTuple):
    """A member's rows of `records` begin at its `first_row`, and it has at most `rows`."""

    records: np.ndarray
    first_row: np.ndarray
    rows: int
    # The rows that each has, before the work and after it.
    before: np.ndarray
    after: np.ndarray

    def write(self, share: slice, fetched: np.ndarray) -> None:
        first, row = self.first_row[share].astype(np.int64), np.arange(self.rows)
        kept = fetched[: len(first) * self.rows]
        is_new = ((row >= self.before[share, None]) & (row < self.after[share, None])).ravel()
        new = np.flatnonzero(is_new)
        self.records[(first[:, None] + row).ravel()[new]] = kept.take(new, axis=0)


@dataclasses.dataclass(frozen=True, eq=False)
class Work:
    """A loop, and its inputs with the members first."""

    loop: Loop
    shared: Shared
    carried: Sequence[Leaf]
    own: Sequence[Leaf]
    # These are filled from the carried numbers, after so many of them.
    results: Sequence[np.ndarray]
    size: int
    states: int
    skipped: int = 0
    recording: Recording | None = None
    crowd: Crowd | None = None


class Pools:
    """Each device has pools of its own, which take batches of members in turn."""

    def __init__(self, on: tuple[Any, ...], precision: str) -> None:
        self._devices, self._precision = on, precision
        self._is_cpu = on[0].platform == "cpu"
        # With no bus to spare, a program that is slow to compile has one shape for small jobs.
        self._has_one_shape = self._is_cpu
        self._turns = itertools.cycle(on)
        # Doubled whenever a device runs out of memory.
        self._shrinkage = 1
        # The seconds for which a pool may go on after its first round.
        self.patience = np.inf
        self.pace = (
            Pace(devices.CPU_CHUNK)
            if self._is_cpu
            else Pace(devices.MAX_GPU_BATCH, devices.POOLS_PER_GPU * len(on))
        )
        # This bounds the memory in use, whoever calls.
        self._places = {device: threading.Semaphore(devices.pools_on(device)) for device in on}
        self._stagings: LifoQueue[queues.Staging] = LifoQueue()
        for _ in range(sum(map(devices.pools_on, on))):
            self._stagings.put(queues.Staging())

    def _keeps_shape(self, size: int) -> bool:
        return self._has_one_shape and size <= 4 * devices.USUAL_ROOM

    def _run(self, work: Work) -> None:
        recorded = work.recording.records.shape[1] if work.recording else 0
        inputs = sum(map(width, (*work.carried, *work.own)))
        lane_bytes = devices.bytes_per_lane(inputs, work.states, recorded)
        member_bytes = 8 * (inputs + 2 * sum(map(width, work.results)))
        member_bytes += 8 * recorded * (work.recording.rows if work.recording else 0)
        lanes, batch = devices.sizes_for(self._devices[0], lane_bytes, member_bytes, work.size)
        if self._keeps_shape(work.size):
            batch = min(batch, devices.USUAL_ROOM)
        workers = min(worker_count(), self.pace.threads or work.size)
        run = self._run_batch if work.carried else self._map_batch
        while True:
            shrinkage = self._shrinkage
            own_lanes, most = max(1, lanes // shrinkage), max(1, batch // shrinkage)
            # Enough batches for every pool, as long as each fills its lanes.
            pools = max(workers, len(self._devices))
            length = min(most, max(own_lanes, 1 << (-(-work.size // pools) - 1).bit_length()))
            shares = [slice(k, min(k + length, work.size)) for k in range(0, work.size, length)]

            def on_a_device(share: slice, cancel: Cancel, lanes: int = own_lanes) -> None:
                with self._on(next(self._turns)):
                    run(work, share, lanes, cancel)

            try:
                in_parallel(on_a_device, shares, workers=workers)
                return
            except jax.errors.JaxRuntimeError as error:
                if "RESOURCE_EXHAUSTED" not in str(error) or shrinkage >= lanes:
                    raise
                self._shrinkage = 2 * shrinkage

    @contextlib.contextmanager
    def _on(self, device: Any) -> Iterator[None]:
        with (
            self._places[device],
            jax.enable_x64(self._precision == "float64"),
            jax.default_device(device),
            # Recent cards would otherwise multiply float32 matrices with 10 bits of precision.
            jax.default_matmul_precision("highest"),
        ):
            yield

    def _map_batch(self, work: Work, share: slice, lanes: int, cancel: Cancel) -> None:
        # A map is one short call, so on a CPU it takes more at once to hide the cost of calling.
        lanes *= 4 if self._is_cpu else 1
        lanes = lanes if self._has_one_shape else min(lanes, max(devices.room_for(work.size), 1024))
        shared = self._sent(self._converted(work.shared))
        for first in range(share.start, share.stop, lanes):
            cancel.check()
            block = slice(first, min(first + lanes, share.stop))
            own = self._sent(queues.matrix(work.own, block, lanes, self._precision))
            rows = self._fetched(self._call(programs.mapped, work.loop, shared, own))
            queues.unpack(rows, work.results, block)

    def _run_batch(self, work: Work, share: slice, lanes: int, cancel: Cancel) -> None:
        count, recording = share.stop - share.start, work.recording
        keeps_shape, room = self._keeps_shape(work.size), devices.room_for(count)
        if keeps_shape and not recording:
            room = max(room, devices.USUAL_ROOM // self._shrinkage)
        staging = self._stagings.get()
        try:
            own = [*work.carried, *work.own], share, room, self._precision, staging
            self._run_packed(
                work, share, lanes, room, queues.packed(*own, sends_all=keeps_shape), cancel
            )
        finally:
            self._stagings.put(staging)

    def _run_packed(
        self, work: Work, share: slice, lanes: int, room: int, packed: queues.Packed, cancel: Cancel
    ) -> None:
        (sources, blocks, same), recording = packed, work.recording
        carried = sum(map(width, work.carried))
        wanted = work.skipped, work.skipped + sum(map(width, work.results))
        recorded = (recording.rows, recording.records.shape[1]) if recording else (0, 0)
        traffic = Traffic(lanes, room, carried, sources, wanted, recorded)
        queue = Queue(tuple(blocks), same, np.int32(share.stop - share.start))
        recipe = work.crowd and work.crowd.recipe(share, room)
        given = work.loop, self._converted(work.shared), traffic, queue, recipe
        results, records = self._worked_off(*given, cancel)
        queues.unpack(results, work.results, share)
        if recording and records is not None:
            recording.write(share, records)

    def _worked_off(
        self,
        loop: Loop,
        shared: Shared,
        traffic: Traffic,
        queue: Queue,
        recipe: Any,
        cancel: Cancel,
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """A batch's results and any records. Here the host only sends, starts programs and waits."""
        made = ()
        if recipe:
            # An index and its random bits need all 64, whatever the precision.
            with jax.enable_x64(True):
                static = recipe[0], traffic.room, self._precision
                made = self._call(programs.made, static, self._sent(recipe[1]), None)
        leaves, tree = jax.tree.flatten((queue, shared))
        sent = iter(self._sent([own for own in leaves if not isinstance(own, int)]))
        queue, shared = tree.unflatten(
            made[k] if isinstance(k, int) else next(sent) for k in leaves
        )

        pool, ledger = self._call(programs.opened, traffic, queue, None)
        is_over, deadline = None, None
        while True:
            cancel.check()
            pool, written = self._call(programs.one_round, loop, shared, pool)
            was_over = is_over
            pool, ledger, is_over = self._call(
                programs.exchange, traffic, (queue, written), (pool, ledger)
            )
            # A card is asked about the round before, so that it has work while the answer travels.
            answer = is_over if self._is_cpu else was_over
            if answer is not None and self._fetched(answer):
                break
            deadline = deadline or time.perf_counter() + self.patience
            if time.perf_counter() > deadline:
                raise TooSlowError
        results = self._fetched(self._call(programs.closed, bool(recipe), ledger.results, None))
        return results, self._fetched(ledger.records) if traffic.recorded[0] else None

    def _converted(self, tree: Any) -> Any:
        with np.errstate(over="ignore", under="ignore"):
            return jax.tree.map(lambda leaf: np.asarray(leaf, self._precision), tree)

    # All that passes between the host and a device passes through these three.

    def _sent(self, tree: Any) -> Any:
        return jax.device_put(tree, jax.config.jax_default_device)  # type: ignore

    def _fetched(self, array: Any) -> np.ndarray:
        return np.asarray(array)

    def _call(self, program: Any, static: Any, read: Any, own: Any) -> Any:
        key = hash((program, static, self._precision))
        if key in _compiled:
            return program(static, read, own)
        with _compiling:
            result = program(static, read, own)
            _compiled.add(key)
        return result
