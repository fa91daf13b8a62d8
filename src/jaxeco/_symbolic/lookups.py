"""Operations of the graph that read a table: an entry, and the place of a value among the rows."""

import dataclasses
import hashlib
from typing import Any, NamedTuple

import numpy as np

from jaxeco._symbolic import graph
from jaxeco._symbolic.graph import Node


@dataclasses.dataclass(frozen=True)
class Table:
    """A flat array: constants, under their digest, or an array parameter, under its first node."""

    key: str | Node
    size: int
    values: Any = dataclasses.field(default=None, compare=False)

    @classmethod
    def of_constants(cls, values: Any) -> "Table":
        values = np.array(values, np.float64).ravel()
        return cls(
            hashlib.blake2b(values.tobytes(), digest_size=16).hexdigest(), len(values), values
        )

    @classmethod
    def of_parameter(cls, nodes: np.ndarray) -> "Table":
        return cls(nodes.flat[0], nodes.size, nodes.ravel())

    @property
    def is_constant(self) -> bool:
        return isinstance(self.key, str)

    def entry(self, position: Node) -> Node:
        if position.is_constant:
            return graph.constant(self.values[int(position.value)])
        return graph.node("entry", (position,), self)


class Column(NamedTuple):
    """Among `count` rising entries of a table, from `first` on and `stride` apart."""

    table: Table
    first: int
    stride: int
    rows: int
    # Whether an entry equal to the value counts as below it.
    is_right: bool
    # Whether it serves an interpolation, which does not jump from one row to the next.
    is_smooth: bool

    def rank(self, value: Node) -> Node:
        """How many entries are below `value`."""
        return graph.node("rank", (value,), self)

    def entry(self, row: Node) -> Node:
        return self.table.entry(self.first + self.stride * clamped(row, self.rows - 1))


def clamped(index: Node, last: int) -> Node:
    return graph.apply("min", graph.apply("max", index, 0), last)


class Note(NamedTuple):
    """What is known of a value that comes from a table. Only `Structure.noted` keeps notes."""

    # The key that it is read at, and the least and greatest that the table covers.
    reach: tuple[Node, ...] = ()
    # A node with the same bounds, which are easier to find.
    like: Node | None = None


def noted(value: Node, note: Note) -> Node:
    if value.is_constant or value.is_truth or (note.reach and note.reach[0].is_constant):
        return value
    return graph.node("noted", (value,), note)


def read_at(value: Node, index: Node, last: int) -> Node:
    if index.op == "where" and index.args[0] is (index.args[2] < 0):
        index = index.args[2]  # A negative index wraps round, and is no part of the table's reach.
    return noted(value, Note((index, graph.ZERO, graph.constant(last))))


def without_notes(outputs: list[Node]) -> list[Node]:
    ordered, new = graph.in_order(outputs), {}
    if all(node.op != "noted" for node in ordered):
        return outputs
    for node in ordered:
        args = [new[arg] for arg in node.args]
        new[node] = args[0] if node.op == "noted" else graph.rebuild(node, args)
    return [new[output] for output in outputs]


def table_of(node: Node) -> Table | None:
    return node.value if node.op == "entry" else node.value.table if node.op == "rank" else None


def read(node: Node, argument: Any, entries: Any, xp: Any) -> Any:
    """The value of an entry or a rank, from the table's `entries`, in NumPy or in JAX."""
    entries = xp.asarray(entries)
    if xp is not np and xp.result_type(argument).kind == "f":
        entries = entries.astype(xp.result_type(argument))
    if node.op == "entry":
        if xp is np:
            rows = np.nan_to_num(argument).astype(np.int32).clip(0, len(entries) - 1)
            if entries.ndim == 1:
                return entries.take(rows)
            # Each member has a table of its own, and the members come last.
            is_shared = rows.ndim == 2 and rows.shape[1] == 1
            return entries[rows[:, 0]] if is_shared else entries[rows, np.arange(entries.shape[1])]
        return entries.at[xp.asarray(argument).astype(np.int32)].get(mode="clip")
    search = node.value
    column = entries[search.first :: search.stride][: search.rows]
    # A loop would be a kernel of its own on a card.
    method = {} if xp is np else {"method": "scan_unrolled"}
    rank = xp.searchsorted(column, argument, "right" if search.is_right else "left", **method)
    return rank.astype(entries.dtype)
