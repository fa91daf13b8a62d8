"""Equations as a file states them, before any name is looked up."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

MAX_FILE_BYTES = 2**21
MAX_STATES = 2_000
MAX_NESTING = 100  # Brackets and operators inside one another, in one expression.
MAX_DEPTH = 200  # The same, counted through the definitions and functions that it uses.
MAX_TERMS = 500_000  # Names, numbers and operators, once arrays, sums and functions are expanded.


class LineError(ValueError):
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

    @property
    def states(self) -> tuple[str, ...]:
        return tuple(rate.name for rate in self.rates)
