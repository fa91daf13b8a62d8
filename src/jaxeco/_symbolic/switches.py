"""Where a model's rates jump or kink, found from the form of its equations; and the times of those
switches whose time can be computed."""

import functools
from enum import IntEnum
from typing import NamedTuple

from jaxeco._core.equations import Equations
from jaxeco._symbolic import calculus, graph
from jaxeco._symbolic.graph import ONE, ZERO, Node, apply, where
from jaxeco._symbolic.structure import analyse

_KEEP_STRAIGHT = ("add", "sub", "neg", "where", "abs", "min", "max")
_MAKE_STEPS = ("floor", "rint", "rank", "lt", "le", "eq")
# A table with more operations than this is left to the control of the error.
_MOST_OPERATIONS = 3000


class Shape(IntEnum):
    """How a value that reads no state depends on the time."""

    FIXED = 0
    STEPPED = 1
    # Piecewise linear.
    STRAIGHT = 2


class Corner(NamedTuple):
    """An operation changes its formula where `value` passes 0, or if `is_whole` any whole number."""

    value: Node
    # The size of the terms that it is computed from.
    size: Node
    is_whole: bool = False
    is_kink: bool = False


class Switch(NamedTuple):
    """In terms of the time and the parameters of `analyse(equations)`."""

    # The time until it comes, which is negative or NaN if it will not.
    ahead: Node
    # The size of the terms that this is computed from, as a time.
    size: Node
    is_kink: bool


def turn_of(node: Node) -> Corner | None:
    if not node.args:
        return None
    a, b = node.args[0], node.args[-1]
    match node.op:
        case "lt" | "le" | "min" | "max":
            return Corner(b - a, abs(a) + abs(b), is_kink=not node.is_truth)
        case "abs":
            return Corner(a, abs(a), is_kink=True)
        case "floor" | "rint" | "fmod":
            value = a / b if node.op == "fmod" else a + 0.5 * (node.op == "rint")
            return Corner(value, abs(value), is_whole=True)
    return None


@functools.lru_cache(maxsize=256)
def shapes(equations: Equations) -> dict[Node, Shape]:
    """Those of the rates' nodes that read no state, and do not curve in time."""
    structure = analyse(equations)
    states, found = set(structure.x), {structure.t: Shape.STRAIGHT}
    for node in graph.in_order(structure.rates):
        if node in found or node in states or node.op == "opaque":
            continue
        if all(arg in found for arg in node.args):
            shape = _shape(node.op, [found[arg] for arg in node.args])
            if shape is not None:
                found[node] = shape
    return found


def _shape(op: str, of_args: list[Shape]) -> Shape | None:
    most = max(of_args, default=Shape.FIXED)
    if most < Shape.STRAIGHT or op in _KEEP_STRAIGHT:
        return most
    if op in _MAKE_STEPS:
        return Shape.STEPPED
    is_scaled = min(of_args) < most if op == "mul" else op in ("div", "fmod") and of_args[1] < most
    return most if is_scaled else None


@functools.lru_cache(maxsize=256)
def time_switches(equations: Equations) -> tuple[Switch, ...]:
    """Those of comparisons, roundings, remainders and tables of what is piecewise linear in time."""
    structure = analyse(equations)
    if not structure.uses_time:
        return ()
    known = shapes(equations)
    moving = (n for n in known if any(known[arg] == Shape.STRAIGHT for arg in n.args))
    found = tuple(dict.fromkeys(filter(None, (_switch(node, structure.t) for node in moving))))
    is_small = len(graph.in_order(node for s in found for node in s[:2])) <= _MOST_OPERATIONS
    return found if is_small else ()


def _switch(node: Node, t: Node) -> Switch | None:
    is_rank = node.op == "rank"
    turn = (
        Corner(node.args[0], abs(node.args[0]), False, node.value.is_smooth)
        if is_rank
        else turn_of(node)
    )
    if turn is None:
        return None
    (slope,) = calculus.directional([turn.value], {t: ONE})
    if slope is ZERO:
        return None
    level = ZERO
    if is_rank:
        level = node.value.entry(where(slope > 0, node, node - 1))
    elif turn.is_whole:
        level = apply("floor", turn.value) + where(slope > 0, 1, 0)
    # A remainder is small, but is rounded as coarsely as what it was taken from.
    wholes = (own.args[0] for own in graph.in_order([turn.value]) if own.op == "fmod")
    rates = ((own, calculus.directional([own], {t: ONE})[0]) for own in wholes)
    sizes = [where(abs(rate) > 0, abs(own / rate), 0) for own, rate in rates if rate is not ZERO]
    size = functools.reduce(lambda a, b: apply("max", a, b), sizes, turn.size * abs(1 / slope))
    return Switch((level - turn.value) * (1 / slope), size, turn.is_kink)
