"""XPP's `global` statements as events."""

import re
from typing import NamedTuple

from jaxeco._core import checks
from jaxeco._files.equations.dialects import XPP
from jaxeco._files.equations.lowering import Lowering
from jaxeco._files.equations.parser import parse
from jaxeco._files.equations.tree import (
    Chain,
    Definition,
    Expression,
    LineError,
    Number,
    StatedEvent,
)
from jaxeco._files.xpp.trees import Expander

_GLOBAL = re.compile(r"([+-]?\d+)\s+(?:\{([^{}]*)\}|([^{}]+?))\s*\{([^{}]*)\}")
# A condition that starts at 0 has not crossed it, so 0 counts as the far side.
_TESTS = {1: ">=", -1: "<=", 0: "=="}
_HALT, _ROW, _AT_STEP_END = "arret", "out_put", "no_interp"


class Flag(NamedTuple):
    sign: int
    condition: Expression
    # In order: each sees the states that those before it have set.
    assignments: tuple[Definition, ...]
    line: int


def read_flag(text: str, line: int) -> Flag:
    parts = _GLOBAL.fullmatch(text.strip())
    if not parts or int(parts[1]) not in _TESTS:
        raise LineError(line, "write an event as global 1 x-1 {x=0}, with the sign 1, -1 or 0.")
    assignments = []
    for item in filter(str.strip, parts[4].split(";")):
        name, equals, value = (part.strip() for part in item.partition("="))
        if not equals or not name:
            raise LineError(line, f"cannot read {item.strip()[:40]!r}. Write name=expression.")
        assignments.append(Definition(name, parse(value, XPP, line), line))
    return Flag(
        int(parts[1]), parse(parts[2] or parts[3] or "", XPP, line), tuple(assignments), line
    )


def stated_event(flag: Flag, lowering: Lowering) -> StatedEvent | None:
    """None if it only asks XPPAUT for a row of output."""
    source, expand, stop = lowering.source, Expander(lowering), False
    states = {state.lower(): state for state in source.states}
    new: dict[str, Expression] = {}
    for name, value, line, *_ in flag.assignments:
        key = name.lower()
        if key in states:
            # XPPAUT sets a parameter only after it has computed all the new values.
            seen = {k: v for k, v in new.items() if states[k] not in source.held}
            new[key] = expand(value, seen) if seen else value
        elif key == _HALT and isinstance(value, Number):
            stop = value.value > 0
        elif key in (_HALT, _AT_STEP_END):
            what = f"{name} with a formula" if key == _HALT else name
            raise LineError(line, f"{what} is not supported in an event.")
        elif key != _ROW:
            hint = checks.suggestion(name, (*source.states, *source.parameters))
            raise LineError(
                line, f"an event sets {name!r}, which is no variable or parameter. {hint}"
            )
    if not new and not stop:
        return None
    return StatedEvent(
        Definition("when", Chain(flag.condition, ((_TESTS[flag.sign], Number(0.0)),)), flag.line),
        tuple(Definition(states[key], value, flag.line) for key, value in new.items()),
        stop=stop,
        at_start=flag.sign == 0,
    )
