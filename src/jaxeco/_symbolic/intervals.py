"""Bounds on a scalar graph's values, by interval arithmetic."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxeco._symbolic.graph import FUNCTIONS, Node, dependence, in_order

Interval = tuple[float, float]

ANYTHING: Interval = (-math.inf, math.inf)
# A division by exactly zero. Unlike ANYTHING, it is not made harmless by a factor of zero.
_UNDEFINED: Interval = (math.inf, -math.inf)
_RISING = {"sqrt", "cbrt", "floor", "rint", "exp", "expm1", "log", "log1p", "tanh", "sinh", "atan",
           "asinh", "erf"}  # fmt: skip


def bounds(outputs: Sequence[Node], inputs: Mapping[Any, Interval]) -> list[Interval]:
    """Bounds on each output wherever it is defined. Truth values are 0 and 1.

    `inputs` has those of nodes, and of all the entries of any `Table` that is a parameter. It may
    have arrays of those of a `Matrix`'s entries.
    """
    return _read(outputs, _extended(dict(inputs), in_order(outputs), inputs))


def each_at_zero(
    outputs: Sequence[Node], states: Sequence[Node], inputs: Mapping[Any, Interval]
) -> list[Interval]:
    """Bounds on each output where its own state is zero."""
    usual, read = _extended(dict(inputs), in_order(outputs), inputs), dependence(outputs, states)
    found = []
    for i, (output, state) in enumerate(zip(outputs, states, strict=True)):
        needed = in_order([output], lambda node, i=i: not read[node] >> i & 1)
        known = {node: usual[node] for node in needed if not read[node] >> i & 1}
        found += _read([output], _extended(known | {state: (0, 0)}, needed, inputs))
    return found


def _read(outputs: Sequence[Node], known: Mapping[Any, Interval]) -> list[Interval]:
    return [ANYTHING if known[output] is _UNDEFINED else known[output] for output in outputs]


@np.errstate(all="ignore")
def _extended(
    known: dict[Any, Any], ordered: Sequence[Node], inputs: Mapping[Any, Any]
) -> dict[Any, Any]:
    for current in ordered:
        if current in known:
            continue
        if current.op == "noted" and current.value.like:
            (known[current],) = bounds([current.value.like], inputs)
        elif current.op == "entry":
            table = current.value
            own = (table.values.min(), table.values.max()) if table.is_constant else ANYTHING
            known[current] = inputs.get(table, own)
        elif current.op == "product":
            matrix = current.value
            entries = inputs.get(matrix) or bounds([matrix.formula], inputs)[0]
            vector = _read(current.args[: matrix.columns], known)
            shape = matrix.rows, matrix.columns
            known[current] = [np.broadcast_to(own, shape) for own in entries], np.transpose(vector)
        elif current.op == "row":
            entries, vector = known[current.args[0]]
            corners = [own[current.value] * vector for own in entries]
            corners = np.nan_to_num(np.vstack(corners), posinf=math.inf, neginf=-math.inf)
            low, high = corners.min(axis=0).sum(), corners.max(axis=0).sum()
            known[current] = (float(low), float(high)) if low <= high else ANYTHING
        else:
            bound = _bound(current, [known[arg] for arg in current.args])
            known[current] = bound if bound is _UNDEFINED or bound[0] <= bound[1] else ANYTHING
    return known


def _product(a: Interval, b: Interval) -> Interval:
    # An infinite end is never attained, so zero times it is zero.
    corners = [x * y if x and y else 0.0 for x in a for y in b]
    return min(corners), max(corners)


def _reciprocal(low: float, high: float) -> Interval:
    if low >= 0 and high > 0:
        return 1 / high, 1 / low if low else math.inf
    if high <= 0 and low < 0:
        return 1 / high if high else -math.inf, 1 / low
    return ANYTHING


def _bound(current: Node, args: list[Interval]) -> Interval:
    if current.is_constant:
        return float(current.value), float(current.value)
    if not args or current.op == "opaque":
        return ANYTHING
    a, b = args[0], args[-1]
    match current.op:
        case "where" if a in ((0, 0), (1, 1)):
            return args[1] if a[0] else b
        case op if _UNDEFINED in args or (op == "div" and b == (0, 0)):
            return _UNDEFINED
        case "noted":
            return a
        case "rank":
            return 0, current.value.rows
        case "add":
            return a[0] + b[0], a[1] + b[1]
        case "sub":
            return a[0] - b[1], a[1] - b[0]
        case "neg":
            return -a[1], -a[0]
        case "mul" if current.args[0] is current.args[1]:
            low, high = _product(a, a)
            return max(low, 0), high
        case "mul":
            return _product(a, b)
        case "div":
            return _product(a, _reciprocal(*b))
        case "abs":
            return max(a[0], -a[1], 0), max(-a[0], a[1])
        case "min" | "and":
            return min(a[0], b[0]), min(a[1], b[1])
        case "max" | "or":
            return max(a[0], b[0]), max(a[1], b[1])
        case "not":
            return 1 - a[1], 1 - a[0]
        case "lt":
            return float(a[1] < b[0]), float(a[0] < b[1])
        case "le":
            return float(a[1] <= b[0]), float(a[0] <= b[1])
        case "eq":
            return float(a[0] == a[1] == b[0] == b[1]), float(a[0] <= b[1] and b[0] <= a[1])
        case "where":
            return min(args[1][0], b[0]), max(args[1][1], b[1])
        case "sin" if a == (0, 0):
            return a
        case "sin" | "cos":
            return -1, 1
        case "pow" if a[0] >= 0:
            return 0, 0 if a[1] == 0 and b[0] > 0 else math.inf
        case "fmod" if a[0] >= 0:
            return 0, max(map(abs, b))
        case op if op in _RISING:
            return float(FUNCTIONS[op](a[0])), float(FUNCTIONS[op](a[1]))
    return ANYTHING
