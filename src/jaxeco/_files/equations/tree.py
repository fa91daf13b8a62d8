"""Equations as a file states them, before any name is looked up."""

import dataclasses
import itertools
from collections.abc import Callable, Container, Iterator
from typing import Any, NamedTuple

from jaxeco._core import InputError
from jaxeco._core.layout import Layout
from jaxeco._files.equations.series import Series

MAX_FILE_BYTES = 2**21
MAX_STATES = 2_000
MAX_NESTING = 100  # Brackets and operators inside one another, in one expression.
MAX_DEPTH = 200  # The same, counted through the definitions and functions that it uses.
MAX_TERMS = 500_000  # Names, numbers and operators, once arrays, sums and functions are expanded.


class LineError(InputError):
    """A fault in a model file. The reader puts the file's name in front."""

    def __init__(self, line: int | None, problem: str) -> None:
        super().__init__(problem)
        self.line = line


class Number(NamedTuple):
    value: float


class Name(NamedTuple):
    text: str


class Call(NamedTuple):
    """A function by the name that the file uses. A sign is a call of "-", and a choice of "if"."""

    function: str
    arguments: tuple["Expression", ...]


class Chain(NamedTuple):
    """Operators of one rank, applied from the left: flat, so that a long sum is not deep."""

    first: "Expression"
    rest: tuple[tuple[str, "Expression"], ...]


Expression = Number | Name | Call | Chain


class Definition(NamedTuple):
    """A named expression, or with `arguments` a function."""

    name: str
    expression: Expression
    line: int | None = None
    arguments: tuple[str, ...] = ()
    # Computed once for a run, as XPP's derived parameters are.
    is_constant: bool = False


class StatedEvent(NamedTuple):
    """With the options of `OrderedEvent`. All `changes` are computed from the old values."""

    when: Definition
    changes: tuple[Definition, ...]
    stop: bool = False
    at_start: bool = False
    name: str | None = None
    simultaneous: bool = False
    persistent: bool = True


class StatedPulse(NamedTuple):
    times: tuple[float, ...]
    changes: tuple[Definition, ...]


class StatedFlow(NamedTuple):
    rate: Definition
    change: tuple[tuple[str, int], ...]
    name: str | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class Dialect:
    """How a kind of file reads expressions. A higher rank binds more tightly."""

    ranks: dict[str, int]
    sign_rank: int
    not_rank: int
    operators: dict[str, str]  # From a symbol to the name of an operation.
    functions: dict[str, str]
    key: Callable[[str], str]  # Names with one key are one name.
    is_xpp: bool = False
    unsupported: dict[str, str] = dataclasses.field(default_factory=dict)


@dataclasses.dataclass(frozen=True, eq=False)
class Source:
    """A file's equations. `rates` has one definition for each state, in order."""

    dialect: Dialect
    rates: tuple[Definition, ...]
    parameters: dict[str, Any]
    definitions: tuple[Definition, ...] = ()
    # XPP's shift(name, k) is the name k places on in one of these lists.
    sequences: tuple[tuple[str, ...], ...] = ()
    start_time: float = 0.0
    # What the expressions call the time.
    time: str = "t"
    starts: tuple[Definition, ...] = ()
    outputs: tuple[Definition, ...] = ()
    events: tuple[StatedEvent, ...] = ()
    pulses: tuple[StatedPulse, ...] = ()
    series: tuple[Series, ...] = ()
    # XPP's parameters that events set. They are states, and derived parameters may still read them.
    held: tuple[str, ...] = ()
    layout: Layout = dataclasses.field(default_factory=Layout)
    flows: tuple[StatedFlow, ...] = ()
    volumes: tuple[Definition, ...] = ()
    # The factor of each state's own noise; or those of each noise that states share.
    diffusion: tuple[Definition, ...] = ()
    shared_noises: tuple[tuple[Definition, ...], ...] = ()
    is_stratonovich: bool = False
    # The states that may be negative, whatever their start.
    signed: tuple[str, ...] = ()

    @property
    def states(self) -> tuple[str, ...]:
        return tuple(rate.name for rate in self.rates)

    @property
    def of_noise(self) -> list[Definition]:
        shared = itertools.chain(*self.shared_noises)
        return [*(flow.rate for flow in self.flows), *self.volumes, *self.diffusion, *shared]

    @property
    def needed(self) -> list[Definition]:
        """Without the definitions that serve only noise, or a file's plots and animations."""
        return self.needed_with([])

    def needed_with(self, more: list[Definition]) -> list[Definition]:
        key = self.dialect.key
        unseen = {key(definition.name): definition for definition in self.definitions}
        waiting = [*self.rates, *self.outputs, *self.starts, *more]
        waiting += [part for event in self.events for part in (event.when, *event.changes)]
        waiting += [change for pulse in self.pulses for change in pulse.changes]
        while waiting:
            for part in parts_of(waiting.pop().expression):
                if isinstance(part, Name | Call):
                    name = key(part.text if isinstance(part, Name) else part.function)
                    if name == "shift" and self.dialect.is_xpp:
                        return list(self.definitions)
                    waiting += [unseen.pop(name)] if name in unseen else []
        return [definition for definition in self.definitions if key(definition.name) not in unseen]


def joined(left: Expression, symbol: str, right: Expression) -> Chain:
    """`left symbol right`. A sum or a product that goes on stays flat."""
    family = next((pair for pair in ("+-", "*/") if symbol in pair), "")
    if isinstance(left, Chain) and all(own in family for own, _ in left.rest):
        return Chain(left.first, (*left.rest, (symbol, right)))
    return Chain(left, ((symbol, right),))


def operands_of(expression: Expression) -> tuple[Expression, ...]:
    if isinstance(expression, Chain):
        return expression.first, *(operand for _, operand in expression.rest)
    return expression.arguments if isinstance(expression, Call) else ()


def parts_of(expression: Expression) -> Iterator[Expression]:
    """Every part, as often as it is written."""
    waiting = [expression]
    while waiting:
        yield (part := waiting.pop())
        waiting += operands_of(part)


def is_short(expression: Expression, most: int) -> bool:
    return next(itertools.islice(parts_of(expression), most, None), None) is None


def names_in(expression: Expression) -> set[str]:
    """A part that the tree shares is looked at once."""
    names, seen, waiting = set(), set(), [expression]
    while waiting:
        if isinstance(part := waiting.pop(), Name):
            names.add(part.text)
        elif id(part) not in seen:
            seen.add(id(part))
            waiting += operands_of(part)
    return names


def substituted(expression: Expression, value_of: Callable[[str], Expression | None]) -> Expression:
    """With each name replaced for which there is a value."""
    done: dict[int, Expression] = {}

    def new(part: Expression) -> Expression:
        if isinstance(part, Name | Number):
            return (isinstance(part, Name) and value_of(part.text)) or part
        if id(part) not in done:
            done[id(part)] = (
                Call(part.function, tuple(map(new, part.arguments)))
                if isinstance(part, Call)
                else Chain(new(part.first), tuple((op, new(item)) for op, item in part.rest))
            )
        return done[id(part)]

    return new(expression)


def unused_name(wanted: str, taken: Container[str]) -> str:
    while wanted in taken:
        wanted += "_"
    return wanted
