"""The times at which a model's rates jump or kink, found from the form of its equations."""

import functools
from typing import NamedTuple

from jaxeco._core.model import Equations
from jaxeco._symbolic import calculus, graph
from jaxeco._symbolic.graph import ONE, ZERO, Node, apply, where
from jaxeco._symbolic.structure import analyse

_KINKED = ("where", "abs", "min", "max", "floor", "rint", "lt", "le", "eq", "and", "or", "not")
# A table with more operations than this is left to the control of the error.
_MOST_OPERATIONS = 3000


class Switch(NamedTuple):
    """In terms of the time and the parameters of `analyse(equations)`."""

    # The time until it comes, which is negative or NaN if it will not.
    ahead: Node
    # The size of the terms that this is computed from, as a time.
    size: Node


@functools.lru_cache(maxsize=256)
def time_switches(equations: Equations) -> tuple[Switch, ...]:
    """Those of comparisons, roundings and remainders of what is piecewise linear in the time."""
    structure = analyse(equations)
    if not structure.uses_time:
        return ()
    # Whether each node that reads no state moves with the time. Those that curve are left out.
    moves: dict[Node, bool] = {structure.t: True}
    moves |= {node: False for array in structure.params.values() for node in array.flat}
    found: dict[Switch, None] = {}
    for node in graph.in_order(structure.rates):
        if node in moves or node.op in ("input", "opaque"):
            continue
        if all(arg in moves for arg in node.args):
            own = [moves[arg] for arg in node.args]
            if not any(own) or _keeps_straight(node.op, own):
                moves[node] = any(own)
                if any(own) and (switch := _switch(node, structure.t)):
                    found[switch] = None
    is_small = len(graph.in_order(node for switch in found for node in switch)) <= _MOST_OPERATIONS
    return tuple(found) if is_small else ()


def _keeps_straight(op: str, moving: list[bool]) -> bool:
    if op in ("mul", "div", "fmod"):
        return not all(moving) if op == "mul" else not moving[1]
    return op in ("add", "sub", "neg", *_KINKED)


def _switch(node: Node, t: Node) -> Switch | None:
    a, b = node.args[0], node.args[-1]
    match node.op:
        case "lt" | "le" | "min" | "max":
            value, size, is_whole = a - b, abs(a) + abs(b), False
        case "abs":
            value, size, is_whole = a, abs(a), False
        case "floor" | "rint" | "fmod":
            value = a / b if node.op == "fmod" else a + 0.5 * (node.op == "rint")
            size, is_whole = abs(value), True
        case _:
            return None
    (slope,) = calculus.directional([value], {t: ONE})
    if slope is ZERO:
        return None
    level = where(slope > 0, apply("floor", value) + 1, apply("floor", value)) if is_whole else ZERO
    return Switch((level - value) * (1 / slope), size * abs(1 / slope))
