"""What the algebra is given, and what it gives back. A condition is an expression that is positive."""

import dataclasses
from typing import Any

# SymPy's annotations hide most of what its objects do.
Expr = Any


class TooLongError(Exception):
    """The algebra would give nothing that anyone could read."""


@dataclasses.dataclass(frozen=True)
class VectorField:
    """Rates without the tallies. ModelSymbols say if they are positive; `shares` are below 1 too."""

    states: tuple[Expr, ...]
    rates: tuple[Expr, ...]
    shares: tuple[Expr, ...]
    # Each conserved total's weights, and its symbol.
    totals: tuple[tuple[tuple[Expr, ...], Expr], ...] = ()


@dataclasses.dataclass
class Solution:
    """An equilibrium on a face. The states' symbols stand for their values at it."""

    present: tuple[Expr, ...]
    # The states that have no formula, and as many equations that they solve; or fewer, on a continuum.
    unknowns: tuple[Expr, ...]
    equations: tuple[Expr, ...]
    # The other states, in terms of the parameters and those unknowns.
    closed: dict[Expr, Expr]
    # If the one equation is a polynomial, its coefficients by rising power.
    powers: tuple[Expr, ...] = ()
    # If that is a quadratic, the sign before the square root in this root of it.
    root: int = 0
    exists: tuple[Expr, ...] = ()
    # For reading: each state in terms of earlier ones, and the rates that the unknowns make zero.
    steps: dict[Expr, Expr] = dataclasses.field(default_factory=dict)
    balances: tuple[Expr, ...] = ()
    # The coefficients, and the conditions of existence, unless they are too long to read.
    tidy_powers: tuple[Expr, ...] = ()
    shown: tuple[Expr, ...] | None = None

    @property
    def is_continuum(self) -> bool:
        return len(self.equations) < len(self.unknowns)


@dataclasses.dataclass(frozen=True)
class Subsystem:
    """States whose modes can be judged apart from the rest."""

    states: tuple[Expr, ...]
    is_absent: bool
    matrix: Any
    stable: tuple[Expr, ...]
    # Of absent states, the leading eigenvalue if it has a formula; and what is zero where it is.
    rate: Expr | None = None
    threshold: Expr | None = None
    # What is zero at a Hopf point, and then what must be positive there.
    hopf: tuple[Expr, ...] = ()
    # The symbols that the conditions are written in, each in terms of earlier ones.
    parts: tuple[tuple[Expr, Expr], ...] = ()


def is_undecided(blocks: list[Subsystem]) -> bool:
    """Whether an eigenvalue is always on the axis, and no other is always beyond it."""
    verdicts = [block.stable for block in blocks]
    return (0,) in verdicts and (-1,) not in verdicts
