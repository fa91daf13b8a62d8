"""The programs that run on a device. Each array has a row for each number and a column for each lane.

A pool alternates between `one_round` of steps and an `exchange` of finished members for waiting
ones. They are compiled apart, because the first is costly and must not depend on how many wait.
"""

import dataclasses
from collections import Counter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxeco._engines.xla.bodies import Arrays, Body, Turn

# Between rounds, finished members leave and new ones take their places.
STEPS_PER_ROUND = 16


@dataclasses.dataclass(frozen=True)
class Loop:
    body: Body
    # For each fixed input, whether lanes differ in it.
    is_own: tuple[bool, ...]
    # The first entry and the size of each array parameter in which they differ. These rows come last.
    own_arrays: tuple[tuple[int, int], ...] = ()

    @property
    def entries(self) -> int:
        return sum(size for _, size in self.own_arrays)

    def turn(self, shared: "Shared", carried: Any, own: Any) -> Turn:
        ends = np.cumsum([len(own) - self.entries, *(size for _, size in self.own_arrays)])
        own, *blocks = jnp.split(own, ends[:-1]) if self.own_arrays else [own]
        arrays = Arrays(
            shared.arrays, {k: v for (k, _), v in zip(self.own_arrays, blocks, strict=True)}
        )
        rows, scalars = iter(jnp.unstack(own)), iter(jnp.unstack(shared.scalars))
        fixed = [next(rows if is_own else scalars) for is_own in self.is_own]
        return self.body(arrays, shared.table, carried, fixed)


class Shared(NamedTuple):
    """What all lanes read: the fixed inputs in which they agree, array parameters, output times."""

    scalars: Any
    arrays: Any
    table: Any


class Lanes(NamedTuple):
    carried: Any
    own: Any
    done: Any


class Ledger(NamedTuple):
    """Which member each lane holds, how many have had one, and what those have given."""

    member: Any
    begun: Any
    results: Any
    records: Any


class QueueBlock(NamedTuple):
    """A row for each of some inputs; and a column for each member, or for each entry of `index`."""

    values: Any
    index: Any = None


class Queue(NamedTuple):
    """The members that wait for a lane: the inputs in which they differ, and the rest once."""

    blocks: tuple[QueueBlock, ...]
    scalars: Any
    count: Any


@dataclasses.dataclass(frozen=True)
class Traffic:
    """What goes to a pool and comes back."""

    lanes: int
    room: int
    carried: int
    # The carried and then the lanes' own inputs, in runs: each one's block or -1, and its length.
    sources: tuple[tuple[int, int], ...]
    # The first of the carried numbers that come back, and the one after the last.
    wanted: tuple[int, int]
    # The rows and the columns of one member's records.
    recorded: tuple[int, int]


def _spread(columns: Any, like: Any, dtype: Any) -> list[Any]:
    return [jnp.broadcast_to(column, like.shape[-1:]).astype(dtype) for column in columns]


def _stacked(rows: Any, lanes: int, dtype: Any) -> Any:
    return jnp.stack(rows) if len(rows) else jnp.zeros((0, lanes), dtype)


def _map(loop: Loop, shared: Shared, own: Any) -> Any:
    results = _spread(loop.turn(shared, [], own).updated, own, own.dtype)
    return _stacked(results, own.shape[1], own.dtype)


def _round(loop: Loop, shared: Shared, lanes: Lanes) -> tuple[Lanes, Any]:
    """The lanes after a round, and what each of its steps recorded: the row or -1, then values."""
    dtype, size = lanes.carried.dtype, len(lanes.done)

    def step(state: Any, _: None) -> Any:
        carried, done = state
        updated, finished, record = loop.turn(shared, carried, lanes.own)
        updated = [
            lax.select(done, a, b)
            for a, b in zip(carried, _spread(updated, done, dtype), strict=True)
        ]
        if record:
            wanted, row, *values = record
            record = _spread([jnp.where(wanted & ~done, row, -1), *values], done, dtype)
        return (updated, done | finished), list(record)

    # A fixed number of steps: to ask whether all are done would cost kernels, and a wait, at each.
    first = list(jnp.unstack(lanes.carried)), lanes.done
    (carried, done), records = lax.scan(step, first, length=STEPS_PER_ROUND)
    return Lanes(_stacked(carried, size, dtype), lanes.own, done), records


def _made(static: tuple[Any, int, str], arguments: Any, _: None) -> tuple[Any, Any, Any]:
    """Each member's point, `z` and `sign`."""
    function, room, precision = static
    point, *starts = function(arguments, jnp.arange(room))
    return point.astype(np.int32), *(own.astype(precision) for own in starts)


def _opened(traffic: Traffic, queue: Queue, _: None) -> tuple[Lanes, Ledger]:
    room, dtype = traffic.room, queue.scalars.dtype
    inputs = jnp.zeros((sum(length for _, length in traffic.sources), traffic.lanes), dtype)
    lanes = Lanes(
        inputs[: traffic.carried], inputs[traffic.carried :], jnp.ones(traffic.lanes, bool)
    )
    rows, width = traffic.recorded
    ledger = Ledger(
        jnp.full(traffic.lanes, room, np.int32),
        jnp.zeros((), np.int32),
        jnp.zeros((room, traffic.wanted[1] - traffic.wanted[0]), dtype),
        jnp.zeros((room * rows, width), dtype),
    )
    return _refilled(traffic, queue, lanes, ledger)


def _inputs(traffic: Traffic, queue: Queue, member: Any) -> Any:
    def taken(values: Any, index: Any) -> Any:
        own = member if index is None else index.at[member].get(mode="clip")
        return values.at[:, own].get(mode="clip")

    same = jnp.broadcast_to(queue.scalars[:, None], (len(queue.scalars), len(member)))
    blocks, used, parts = [*(taken(*own) for own in queue.blocks), same], Counter[int](), []
    for source, length in traffic.sources:
        parts.append(blocks[source][used[source] : used[source] + length])
        used[source] += length
    return jnp.concatenate(parts)


def _refilled(traffic: Traffic, queue: Queue, lanes: Lanes, ledger: Ledger) -> tuple[Lanes, Ledger]:
    done = lanes.done
    places = jnp.cumsum(done, dtype=np.int32)
    next_member = ledger.begun + places - 1
    is_filled = done & (next_member < queue.count)
    # A lane with no member to take gets the last one's numbers, and stays done.
    inputs = _inputs(traffic, queue, jnp.minimum(next_member, queue.count - 1))
    carried = jnp.where(done, inputs[: traffic.carried], lanes.carried)
    own = jnp.where(done, inputs[traffic.carried :], lanes.own)
    member = jnp.where(done, jnp.where(is_filled, next_member, traffic.room), ledger.member)
    begun = jnp.minimum(ledger.begun + places[-1], queue.count)
    return Lanes(carried, own, done & ~is_filled), ledger._replace(member=member, begun=begun)


def _exchange(traffic: Traffic, given: Any, own: tuple[Lanes, Ledger]) -> tuple[Lanes, Ledger, Any]:
    """Keep what the round gave, and refill the lanes. The last result is whether all is done."""
    (queue, recorded), (lanes, ledger) = given, own
    room, rows = traffic.room, traffic.recorded[0]
    leaving = jnp.where(lanes.done, ledger.member, room)
    results = ledger.results.at[leaving].set(lanes.carried[slice(*traffic.wanted)].T, mode="drop")
    records = ledger.records
    if recorded and rows:
        row, *values = recorded
        place = jnp.where(row < 0, room * rows, ledger.member * rows + row.astype(np.int32))
        records = records.at[place].set(jnp.stack(values, axis=-1), mode="drop")
    lanes, ledger = _refilled(
        traffic, queue, lanes, ledger._replace(results=results, records=records)
    )
    return lanes, ledger, lanes.done.all()


def _closed(are_whole: bool, results: Any, _: None) -> Any:
    """The results with a row for each number, which is how the host reads them."""
    return results.T.astype(np.int32) if are_whole else results.T


# Each takes what is static, what it only reads, and what it may overwrite.
mapped = jax.jit(_map, static_argnums=0)
one_round = jax.jit(_round, static_argnums=0, donate_argnums=2)
made = jax.jit(_made, static_argnums=0)
opened = jax.jit(_opened, static_argnums=0)
exchange = jax.jit(_exchange, static_argnums=0, donate_argnums=2)
closed = jax.jit(_closed, static_argnums=0)
