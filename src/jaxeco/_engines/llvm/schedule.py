"""A large graph as runs of like expressions, each of which a kernel computes in one short loop.

A model of many patches or species repeats a few formulas. Written out, its code would take long to
compile and overflow the instruction cache. So the graph is cut into trees, trees of one *form* are
put in a row, and a table says which slots each reads and writes.
"""

import collections
import dataclasses
import heapq
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from jaxeco._symbolic import graph
from jaxeco._symbolic.graph import Node
from jaxeco._symbolic.products import Matrix

# The most operands of a tree. Longer sums are cut into parts, which are then alike.
_MOST_OPERANDS = 24
_COLLECTIVE = ("call", "result", "product", "row")
# One of these on stored values is cheaper to repeat than to store.
_CHEAP = ("lt", "le", "eq", "neg", "abs")


@dataclasses.dataclass(frozen=True, eq=False)
class Form:
    """A tree without its operands. A leaf is a "slot", with a value for each lane, or a "scalar"."""

    op: str
    # For a leaf, whether it is a truth value.
    value: Any
    parts: tuple["Form", ...] = ()

    def leaves(self) -> Iterator["Form"]:
        if not self.parts:
            yield self
        for part in self.parts:
            yield from part.leaves()

    def filled(self, operands: Iterator[Node]) -> Node:
        if not self.parts:
            return next(operands)
        return graph.node(self.op, tuple(part.filled(operands) for part in self.parts), self.value)


class Run(NamedTuple):
    """A row for each tree: its operands, and last its result. A product has one, its vector and its
    results. Each is a slot's number, or the node of a scalar."""

    form: Form | Matrix
    rows: list[list[Any]]


class Schedule(NamedTuple):
    runs: list[Run]
    # The slot of each output, and the number of slots that the frame then needs.
    outputs: list[int]
    slot_count: int


@dataclasses.dataclass(eq=False, slots=True)
class _Value:
    """What a slot holds for a while."""

    slot: int = -1
    maker: int = -1
    readers: int = 0


class _Job(NamedTuple):
    form: Form | Matrix
    operands: Sequence[Any]
    results: Sequence[_Value]


class Scheduler:
    """`slots` and `scalars` hold stored nodes, and slots from `first_free` on are for working."""

    def __init__(
        self, slots: Mapping[Node, int], scalars: Mapping[Node, int], first_free: int
    ) -> None:
        self._slots, self._scalars, self._first_free = slots, scalars, first_free
        self._forms: dict[Any, Form] = {}

    def __call__(self, outputs: Sequence[Node], computed: Sequence[Node] = ()) -> Schedule:
        """`computed` are stored nodes that are to be worked out, not read."""
        self._computed, self._jobs, self._routines = set(computed), list[_Job](), {}
        stored = {n: _Value(slot) for n, slot in self._slots.items() if n not in self._computed}
        results = self._placed(self._trees(outputs), outputs, stored)
        # A stored value may be overwritten while another output still needs it.
        results = [self._copied(own) if own.maker < 0 else own for own in results]
        for own in results:
            own.readers += 1
        runs, slot_count = _in_slots(_in_runs(self._jobs), self._first_free)
        return Schedule(runs, [own.slot for own in results], slot_count)

    def _form(self, op: str, value: Any, parts: tuple[Form, ...] = ()) -> Form:
        key = op, value, parts
        return self._forms.get(key) or self._forms.setdefault(key, Form(op, value, parts))

    def _is_scalar(self, node: Node) -> bool:
        is_stored = node in self._scalars and node not in self._slots
        return node.is_constant or (is_stored and node not in self._computed)

    def _is_stored(self, node: Node) -> bool:
        return (node in self._slots or node in self._scalars) and node not in self._computed

    def _trees(self, outputs: Sequence[Node]) -> list[tuple[Node, Form | None, tuple[Node, ...]]]:
        """In order, each node that needs a slot, with its form and its operands."""
        ordered = [
            n for n in graph.in_order(outputs, self._is_stored) if n.args and not self._is_stored(n)
        ]
        readers = collections.Counter(arg for node in ordered for arg in set(node.args))
        kept = {*outputs, *(arg for node in ordered if node.op in _COLLECTIVE for arg in node.args)}
        open_: dict[Node, tuple[Form, tuple[Node, ...]]] = {}
        trees: list[tuple[Node, Form | None, tuple[Node, ...]]] = []

        def leaf(node: Node) -> tuple[Form, tuple[Node, ...]]:
            return self._form("scalar" if self._is_scalar(node) else "slot", node.is_truth), (node,)

        for node in ordered:
            if node.op in _COLLECTIVE:
                trees.append((node, None, node.args))
                continue
            parts = [open_.get(arg) or leaf(arg) for arg in node.args]
            while sum(len(operands) for _, operands in parts) > _MOST_OPERANDS:
                largest = node.args[max(range(len(parts)), key=lambda i: len(parts[i][1]))]
                trees.append((largest, *open_.pop(largest)))
                parts = [open_.get(arg) or leaf(arg) for arg in node.args]
            forms, operands = zip(*parts, strict=True)
            tree = self._form(node.op, node.value, forms), sum(operands, ())
            is_cheap = node.op in _CHEAP and not any(form.parts for form in forms)
            if node not in kept and (readers[node] == 1 or is_cheap):
                open_[node] = tree
            else:
                trees.append((node, *tree))
        return trees

    def _placed(self, trees: list[Any], outputs: Sequence[Node], values: Any) -> list[_Value]:
        """Add a job for each tree, given the `values` of the nodes that are stored."""

        def in_slot(node: Node) -> _Value:
            return values[node] if node in values else self._copied(node)

        for node, form, operands in trees:
            if form:
                (values[node],) = self._job(form, [values.get(own, own) for own in operands], 1)
            elif node.op == "product":
                vector = list(map(in_slot, operands[: node.value.columns]))
                values[node] = self._job(node.value, vector, node.value.rows)
            elif node.op == "call":
                routine = node.value
                if routine not in self._routines:
                    self._routines[routine] = self._trees(routine.outputs)
                given = dict(zip(routine.arguments, map(in_slot, operands), strict=True))
                stored = {n: values[n] for n in self._slots if n in values}
                values[node] = self._placed(
                    self._routines[routine], routine.outputs, stored | given
                )
            else:
                values[node] = values[operands[0]][node.value]
        return list(map(in_slot, outputs))

    def _copied(self, source: _Value | Node) -> _Value:
        form = self._form("slot" if isinstance(source, _Value) else "scalar", False)
        return self._job(form, [source], 1)[0]

    def _job(self, form: Form | Matrix, operands: Sequence[Any], count: int) -> list[_Value]:
        results = [_Value(maker=len(self._jobs)) for _ in range(count)]
        self._jobs.append(_Job(form, operands, results))
        for operand in operands:
            if type(operand) is _Value:
                operand.readers += 1
        return results


def _in_runs(jobs: list[_Job]) -> list[list[_Job]]:
    """Take the first job that can be done, and with it all of its form that then can."""
    waits, followers = [0] * len(jobs), [list[int]() for _ in jobs]
    for i, job in enumerate(jobs):
        for maker in {own.maker for own in job.operands if type(own) is _Value} - {-1}:
            followers[maker].append(i)
            waits[i] += 1
    ready: dict[Any, list[int]] = collections.defaultdict(list)
    for i in itertools.compress(itertools.count(), (not wait for wait in waits)):
        ready[jobs[i].form].append(i)
    firsts, runs = sorted(own[0] for own in ready.values()), []
    while firsts:
        form = jobs[heapq.heappop(firsts)].form
        run = sorted(ready.pop(form, ()))
        for i in run:
            for follower in followers[i]:
                waits[follower] -= 1
                if waits[follower]:
                    continue
                if (its := jobs[follower].form) is form:
                    run.append(follower)
                    continue
                if its not in ready:
                    heapq.heappush(firsts, follower)
                ready[its].append(follower)
        done = [jobs[i] for i in run]
        runs += [[job] for job in done] if isinstance(form, Matrix) else [done]
    return runs


def _in_slots(ordered: list[list[_Job]], count: int) -> tuple[list[Run], int]:
    """A slot is used again once its value has been read for the last time, while it is in the cache."""
    free, runs = list[int](), []
    for jobs in ordered:
        rows = []
        for _, operands, results in jobs:
            row, spent = [], []
            for own in operands:
                if type(own) is _Value:
                    own.readers -= 1
                    if not own.readers and own.maker >= 0:
                        spent.append(own.slot)
                    own = own.slot
                row.append(own)
            # A product writes some rows before it has read its vector for the last time.
            if len(results) == 1:
                free += spent
                spent = []
            for own in results:
                own.slot, count = (free.pop(), count) if free else (count, count + 1)
                row.append(own.slot)
            free += spent
            rows.append(row)
        runs.append(Run(jobs[0].form, rows))
    return runs, count
