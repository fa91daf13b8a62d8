"""A matrix times a vector as one operation of the graph, so that n states cost n nodes and not n²."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from jaxeco._symbolic import graph
from jaxeco._symbolic.graph import ZERO, Node
from jaxeco._symbolic.lookups import Table, table_of

# An entry's place in its matrix, counted row by row.
POSITION = graph.variable("position")
# A vector with no more entries than this that are not zero is multiplied term by term.
_FEW = 2


@dataclasses.dataclass(frozen=True)
class Matrix:
    """Its entries are one formula of `POSITION`, constants and parameters."""

    formula: Node
    rows: int
    columns: int

    @property
    def size(self) -> int:
        return self.rows * self.columns

    @functools.cached_property
    def nodes(self) -> list[Node]:
        return graph.in_order([self.formula])

    @functools.cached_property
    def numbers_read(self) -> tuple[Node, ...]:
        return tuple(n for n in self.nodes if n.op == "input" and n is not POSITION)

    @functools.cached_property
    def tables_read(self) -> tuple[Table, ...]:
        """Those that are parameters."""
        return tuple(own for own in map(table_of, self.nodes) if own and not own.is_constant)

    def entry(self, row: int, column: int) -> Node:
        new = {POSITION: graph.constant(row * self.columns + column)}
        for node in self.nodes:
            if node not in new:
                args = [new[arg] for arg in node.args]
                is_read = node.op == "entry"
                new[node] = node.value.entry(*args) if is_read else graph.rebuild(node, args)
        return new[self.formula]

    def times(self, vector: Sequence[Node]) -> list[Node]:
        """A "row" of one "product" for each row. Its arguments are the vector, then `numbers_read`."""
        if self.formula is ZERO:
            return [ZERO] * self.rows
        if sum(item is not ZERO for item in vector) <= _FEW:
            return self.term_by_term(vector)
        product = graph.node("product", (*vector, *self.numbers_read), self)
        return [graph.node("row", (product,), i) for i in range(self.rows)]

    def term_by_term(self, vector: Sequence[Node], pattern: np.ndarray | None = None) -> list[Node]:
        """`pattern` is where the matrix is not zero."""
        counts = np.array([item is not ZERO for item in vector[: self.columns]])
        counts = np.broadcast_to(counts, (self.rows, self.columns))
        return [
            graph.total(self.entry(i, j) * vector[j] for j in np.flatnonzero(own).tolist())
            for i, own in enumerate(counts if pattern is None else counts & pattern)
        ]


def matrices_in(nodes: Iterable[Node]) -> list[Matrix]:
    return list(dict.fromkeys(node.value for node in nodes if node.op == "product"))


def written_size(nodes: Sequence[Node]) -> int:
    """About how many operations these would be with their products written out."""
    return len(nodes) + sum(2 * node.value.size for node in nodes if node.op == "product")


def written_out(
    outputs: Sequence[Node],
    pattern_of: Callable[[Matrix], np.ndarray | None] = lambda matrix: np.array(True),
) -> list[Node]:
    """With products term by term, except those of a matrix for which no pattern is given."""
    ordered = graph.in_order(outputs)
    if not matrices_in(ordered):
        return list(outputs)
    new: dict[Node, Node] = {}
    sums: dict[Node, list[Node]] = {}
    for node in ordered:
        if node.op == "row" and node.args[0] in sums:
            new[node] = sums[node.args[0]][node.value]
            continue
        args = [new[arg] for arg in node.args]
        if node.op == "product" and (pattern := pattern_of(node.value)) is not None:
            sums[node] = node.value.term_by_term(args, pattern)
        else:
            new[node] = graph.rebuild(node, args)
    return [new[output] for output in outputs]
