"""Forward-mode derivatives of a scalar graph."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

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
    change: dict[Node, Any] = dict(direction)
    for current in in_order(outputs, direction.__contains__):
        if current not in change:
            changes = [change[arg] for arg in current.args]
            is_flat = current.is_truth or all(item is ZERO for item in changes)
            change[current] = ZERO if is_flat else _chain_rule(current, changes)
    return [change[output] for output in outputs]


def jacobian(outputs: Sequence[Node], inputs: Sequence[Node]) -> list[dict[int, Node]]:
    """For each output, its slopes by those inputs that it has any by. There must be no products."""
    slopes = {item: {i: ONE} for i, item in enumerate(inputs)}
    for current in in_order(outputs):
        if current not in slopes:
            own = [] if current.is_truth else [slopes[arg] for arg in current.args]
            found = (
                (i, _chain_rule(current, [each.get(i, ZERO) for each in own]))
                for i in sorted(set().union(*own))
            )
            slopes[current] = {i: slope for i, slope in found if slope is not ZERO}
    return [dict(slopes[output]) for output in outputs]


def _of_product(y: Node, changes: list[Node]) -> list[Node]:
    matrix = y.value
    vector, rows = y.args[: matrix.columns], matrix.times(changes[: matrix.columns])
    for number, change in zip(matrix.numbers_read, changes[matrix.columns :], strict=True):
        if change is not ZERO:
            (slope,) = directional([matrix.formula], {number: ONE})
            more = dataclasses.replace(matrix, formula=slope).times(vector)
            rows = [row + change * own for row, own in zip(rows, more, strict=True)]
    return rows


def _chain_rule(y: Node, changes: list[Any]) -> Any:
    if y.op in ("product", "row"):
        return _of_product(y, changes) if y.op == "product" else changes[0][y.value]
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
