"""A loop over scalar graphs that each member runs alone, and its layout in a kernel's memory."""

import dataclasses
import functools
from collections.abc import Container, Sequence
from enum import IntEnum

from jaxeco._engines.fused.elementary import LOWERINGS
from jaxeco._symbolic import graph
from jaxeco._symbolic.graph import Node
from jaxeco._symbolic.products import Matrix, matrices_in, written_out, written_size

# Beyond this many operations LLVM takes longer than XLA, by more than it wins back.
MOST_WRITTEN_OUT = 40_000
# With more results and operations than these, loops run as fast, and compile far sooner.
_WIDE, _LONG = 40, 1000


@dataclasses.dataclass(frozen=True, eq=False)
class Subroutine:
    """A graph compiled once and called from several places. It may also read the loop's inputs."""

    arguments: Sequence[Node]
    outputs: Sequence[Node]

    @functools.cached_property
    def lowered(self) -> list[Node]:
        return lowered(self.outputs)

    def __call__(self, *values: Node) -> list[Node]:
        call = graph.node("call", tuple(map(graph.constant, values)), self)
        return [graph.node("result", (call,), i) for i in range(len(self.outputs))]

    def inlined(self, *values: Node) -> list[Node]:
        return graph.substitute(self.outputs, dict(zip(self.arguments, values, strict=True)))


@dataclasses.dataclass(frozen=True, eq=False)
class Record:
    """Where `wanted` holds, `values` are written to the records' row number `row`."""

    wanted: Node
    row: Node
    values: Sequence[Node]


@dataclasses.dataclass(frozen=True, eq=False)
class Samples:
    """After each step, any number of records. `routine` takes the carried number in the slot `cursor`
    and the step's `held` values. It gives whether to record, the row, that number anew, and the values."""

    routine: Subroutine
    cursor: int
    held: Sequence[Node]


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """Repeat `carried = updated` until `done`. Extra entries of `updated` are results only."""

    shared: Sequence[Node]
    fixed: Sequence[Node]
    carried: Sequence[Node]
    updated: Sequence[Node]
    done: Node
    record: Record | None = None
    samples: Samples | None = None
    # Whether one member's own operations overlap enough to keep a core busy, as a series' terms do.
    overlaps: bool = False
    # How many of the results are a watcher's, which do not make a small model a wide one.
    watched: int = 0
    # How many runs' work it does at once. Each is too short for a loop, and it is run very often.
    copies: int = 1

    @property
    def outputs(self) -> list[Node]:
        record = self.record
        extra = [record.wanted, record.row, *record.values] if record else []
        return [*self.updated, self.done, *extra, *(self.samples.held if self.samples else ())]

    @functools.cached_property
    def nodes(self) -> list[Node]:
        """All that it computes, in its subroutines too."""
        own = graph.in_order(self.outputs)
        routines = [*dict.fromkeys(n.value for n in own if n.op == "call")]
        routines += [self.samples.routine] if self.samples else []
        return own + graph.in_order(n for routine in routines for n in routine.outputs)

    @property
    def record_width(self) -> int:
        if self.samples:
            return len(self.samples.routine.outputs) - 3
        return len(self.record.values) if self.record else 1

    @functools.cached_property
    def matrices(self) -> list[Matrix]:
        return matrices_in(self.nodes)

    @property
    def is_rolled(self) -> bool:
        """Whether it is compiled as loops over its like parts, and not written out."""
        is_wide = len(self.updated) - self.watched > _WIDE * self.copies and len(self.nodes) > _LONG
        return is_wide or len(self.nodes) > MOST_WRITTEN_OUT or bool(self.matrices)


@functools.lru_cache(maxsize=256)
def without_products(loop: Program) -> Program:
    """With each written out, for a target that has only elementwise operations."""
    routines: dict[Subroutine, Subroutine] = {}
    new: dict[Node, Node] = {}
    for n in graph.in_order(loop.outputs):
        args = [new[arg] for arg in n.args]
        if n.op == "call" and n.value not in routines:
            routines[n.value] = Subroutine(n.value.arguments, written_out(n.value.outputs))
        is_call = n.op == "call"
        new[n] = (
            graph.node(n.op, tuple(args), routines[n.value]) if is_call else graph.rebuild(n, args)
        )
    outputs, count = written_out([new[n] for n in loop.outputs]), len(loop.updated)
    record = loop.record and Record(outputs[count + 1], outputs[count + 2], outputs[count + 3 :])
    return dataclasses.replace(loop, updated=outputs[:count], done=outputs[count], record=record)


def lookup(index: Node) -> Node:
    """An entry of the table that the kernel is called with; the index is clamped."""
    return graph.node("lookup", (index,))


def lowered(outputs: Sequence[Node]) -> list[Node]:
    """`outputs` with elementary functions spelt out in vector operations."""
    new: dict[Node, Node] = {}
    for current in graph.in_order(outputs):
        args = [new[arg] for arg in current.args]
        rule = LOWERINGS.get(current.op)
        options = () if current.value is None else (current.value,)
        new[current] = rule(*args, *options) if rule else graph.rebuild(current, args)
    return [new[output] for output in outputs]


class Varies(IntEnum):
    """How often a node's value changes, and so where it is computed."""

    NEVER = 0
    PER_CALL = 1
    PER_MEMBER = 2
    PER_STEP = 3


class KernelLayout:
    """Where values live: in `slots`, one vector each, or in `scalars`, the same for all lanes."""

    def __init__(self, program: Program, own: Container[Matrix] = ()) -> None:
        # A loop lowers its one form, and not each of its trees.
        self.outputs = program.outputs if program.is_rolled else lowered(program.outputs)
        calls = (n.value for n in program.nodes if n.op == "call")
        self.subroutines: list[Subroutine] = list(dict.fromkeys(calls))
        routines = self.subroutines + ([program.samples.routine] if program.samples else [])
        bodies = (own.outputs if program.is_rolled else own.lowered for own in routines)
        roots = [*self.outputs, *(n for body in bodies for n in body)]
        nodes = graph.in_order(roots)
        self.size = written_size(nodes)

        changes = dict.fromkeys(program.shared, Varies.PER_CALL)
        changes |= dict.fromkeys(program.fixed, Varies.PER_MEMBER)
        for n in nodes:
            if n not in changes:
                is_live = n.op in ("input", "call", "lookup")
                inherited = max((changes[arg] for arg in n.args), default=Varies.NEVER)
                if n.op == "product":
                    least = Varies.PER_MEMBER if n.value in own else Varies.PER_CALL
                    inherited = max(inherited, least)
                changes[n] = Varies.PER_STEP if is_live else inherited
        # A node is stored if something that changes more often uses it. A function of one step,
        # such as a comparison, is cheaper to repeat than to load.
        used = [arg for n in nodes for arg in n.args if changes[arg] < changes[n]]
        if program.carried:
            used += [n for n in roots if changes[n] < Varies.PER_STEP]
        hoisted = [n for n in dict.fromkeys(used) if n.args and not _is_trivial(n)]
        self.per_call = [n for n in hoisted if changes[n] == Varies.PER_CALL]
        self.per_member = [n for n in hoisted if changes[n] == Varies.PER_MEMBER]

        self.scalars = {n: i for i, n in enumerate((*program.shared, *self.per_call))}
        self.slots = {n: i for i, n in enumerate(program.carried)}
        first = len(program.updated)
        self.slots |= {n: first + i for i, n in enumerate((*program.fixed, *self.per_member))}
        # A subroutine takes its arguments and leaves its results in the slots after these.
        self.exchange = first + len(program.fixed) + len(self.per_member)
        widths = (max(len(r.arguments), len(r.outputs)) for r in self.subroutines)
        self.slot_count = self.exchange + max(widths, default=0)


def _is_trivial(n: Node) -> bool:
    if n.op == "not":
        return _is_trivial(n.args[0])
    return n.op in ("lt", "le", "eq", "neg") and not any(arg.args for arg in n.args)
