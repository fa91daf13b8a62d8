"""Forward-mode derivatives of a scalar graph."""

import math
from collections.abc import Callable, Mapping, Sequence

from jaxeco._symbolic.graph import ONE, ZERO, Node, apply, equal, in_order, total, where

# The derivative of a function of one argument, from that argument and the function's value.
SLOPES: dict[str, Callable[[Node, Node], Node]] = {
    "neg": lambda x, y: -ONE,
    "abs": lambda x, y: where(x < 0, -1, 1),
    "sqrt": lambda x, y: 0.5 / y,
    "cbrt": lambda x, y: 1 / (3 * y * y),
    "floor": lambda x, y: ZERO,
    "rint": lambda x, y: ZERO,
    "entry": lambda x, y: ZERO,
    "rank": lambda x, y: ZERO,
    "exp": lambda x, y: y,
    "scaled_exp": lambda x, y: y,
    "expm1": lambda x, y: y + 1,
    "log": lambda x, y: 1 / x,
    "log1p": lambda x, y: 1 / (1 + x),
    "sin": lambda x, y: apply("cos", x),
    "cos": lambda x, y: -apply("sin", x),
    "tan": lambda x, y: 1 + y * y,
    "tanh": lambda x, y: 1 - y * y,
    "sinh": lambda x, y: apply("cosh", x),
    "cosh": lambda x, y: apply("sinh", x),
    "asin": lambda x, y: 1 / apply("sqrt", 1 - x * x),
    "acos": lambda x, y: -1 / apply("sqrt", 1 - x * x),
    "atan": lambda x, y: 1 / (1 + x * x),
    "asinh": lambda x, y: 1 / apply("sqrt", x * x + 1),
    "acosh": lambda x, y: 1 / apply("sqrt", x * x - 1),
    "atanh": lambda x, y: 1 / (1 - x * x),
    "erf": lambda x, y: 2 / math.sqrt(math.pi) * apply("exp", -x * x),
    "erfc": lambda x, y: -2 / math.sqrt(math.pi) * apply("exp", -x * x),
}


def directional(outputs: Sequence[Node], direction: Mapping[Node, Node]) -> list[Node]:
    """The change in `outputs` when each node in `direction` changes at its given rate."""
    change = dict(direction)
    for current in in_order(outputs, direction.__contains__):
        if current not in change:
            changes = [change[arg] for arg in current.args]
            is_flat = current.is_truth or all(item is ZERO for item in changes)
            change[current] = ZERO if is_flat else _chain_rule(current, changes)
    return [change[output] for output in outputs]


def _chain_rule(y: Node, changes: list[Node]) -> Node:
    if y.op in SLOPES:
        return SLOPES[y.op](y.args[0], y) * changes[0]
    (a, b), (da, db) = y.args[-2:], changes[-2:]
    match y.op:
        case "add" | "sub":
            return apply(y.op, da, db)
        case "mul":
            return da * b + a * db
        case "div":
            return (da - y * db) * (1 / b)
        case "where":
            return where(y.args[0], da, db)
        case "min" | "max":
            return where(equal(y, a), da, db)
        case "fmod":
            return da - apply("rint", (a - y) / b) * db
        case "atan2":
            return (b * da - a * db) / (a * a + b * b)
        case "pow":
            by_exponent = where(equal(a, 0), 0, y * apply("log", a))
            return total([b * apply("pow", a, b - 1) * da, by_exponent * db])
    raise NotImplementedError(f"No derivative of {y.op}")
