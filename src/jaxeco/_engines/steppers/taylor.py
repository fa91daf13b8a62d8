"""A Taylor method: the solution's series by recurrences on the scalar graph (Jorba and Zou 2005).

For smooth rates and tight tolerances it takes far fewer operations than a Runge-Kutta method. The
step size follows from the last two terms, and is checked against the rates at the step's end: the
terms of a rare species' exponential can be negligible at one order and dominant at a higher one.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxeco._symbolic import calculus, graph
from jaxeco._symbolic.graph import ONE, ZERO, Node, apply

_SAFETY = 0.9
# A series cannot see past a kink or a jump. An equality, as in a guarded 0/0, holds for no time.
_NOT_SMOOTH = {"lt": "a comparison", "le": "a comparison", "abs": "abs", "min": "minimum",
               "max": "maximum", "floor": "rounding", "rint": "rounding", "fmod": "a remainder",
               "atan2": "arctan2", "rank": "a table", "entry": "a table"}  # fmt: skip


def order_for(rtol: float) -> int:
    """Even, so that nearby tolerances share a kernel."""
    return 2 * math.ceil(1.2 - math.log(rtol) / 4)


def _moving(outputs: Sequence[Node], inputs: Sequence[Node]) -> list[Node]:
    """The nodes that depend on `inputs`, each after its arguments."""
    moving = dict.fromkeys(inputs)
    for n in graph.in_order(outputs):
        if any(arg in moving for arg in n.args):
            moving[n] = None
    return [n for n in moving if n.args]


def obstacle(rates: Sequence[Node], inputs: Sequence[Node]) -> str | None:
    return next((_NOT_SMOOTH[n.op] for n in _moving(rates, inputs) if n.op in _NOT_SMOOTH), None)


def series(rates: Sequence[Node], t: Node, z: np.ndarray, order: int) -> list[np.ndarray]:
    """The coefficients of the solution of z' = rates, from the constant one to that of `order`."""
    # y = f(u) has y' = slope * u', and each slope may hold further functions.
    chains: dict[Node, tuple[Node, Node]] = {}
    while True:
        nodes = _moving([*rates, *(n for chain in chains.values() for n in chain)], [t, *z])
        new = {n: chain for n in nodes if n not in chains and (chain := _chain(n))}
        if not new:
            break
        chains |= new

    terms: dict[Node, list[Any]] = {n: [n] for n in (*z, *nodes)}
    rate_of = dict(zip(z, rates, strict=True))
    terms[t] = [t, ONE, *[ZERO] * order]

    def of(n: Node) -> list[Node]:
        return terms.get(n) or [n, *[ZERO] * order]

    def extend(n: Node, k: int) -> None:
        if n.is_truth or len(of(n)) > k:
            return
        if n.op == "product":
            terms[n].append(n.value.times([of(arg)[k] for arg in n.args[: n.value.columns]]))
        elif n.op == "row":
            terms[n].append(terms[n.args[0]][k][n.value])
        elif n in chains:
            inner, slope = chains[n]
            # A power's inner function is not among its arguments, and may not have had its turn.
            for needed in graph.in_order([inner], lambda m: m.is_truth or len(of(m)) > k):
                extend(needed, k)
            rising = [j * term for j, term in enumerate(of(inner)[: k + 1])]
            if inner in rate_of:
                rising = [ZERO, *of(rate_of[inner])[:k]]
            terms[n].append(_product_term(rising, [*of(slope)[:k], ZERO], k) * (1 / k))
        else:
            terms[n].append(_arithmetic_term(n, [of(arg) for arg in n.args], terms[n], k))

    for k in range(order):
        for n in nodes if k else ():
            extend(n, k)
        for item, rate in zip(z, rates, strict=True):
            terms[item].append(of(rate)[k] * (1 / (k + 1)))
    return [graph.array([terms[item][k] for item in z]) for k in range(order + 1)]


def _chain(n: Node) -> tuple[Node, Node] | None:
    if n.op == "pow":
        return n.args[1] * apply("log", n.args[0]), n
    slope = calculus.SLOPES.get(n.op) if n.op != "neg" else None
    return slope and (n.args[0], slope(n.args[0], n))


def _product_term(a: list[Node], b: list[Node], k: int) -> Node:
    # The newest coefficients come last, so that the rest of the sum need not wait for them.
    return graph.total(a[j] * b[k - j] for j in (*range(1, k), 0, k))


def _arithmetic_term(n: Node, args: list[list[Node]], own: list[Node], k: int) -> Node:
    match n.op:
        case "mul":
            return _product_term(args[0], args[1], k)
        case "div":
            return (args[0][k] - _product_term(args[1], [*own, ZERO], k)) * (1 / n.args[1])
        case "where":
            return graph.where(n.args[0], args[1][k], args[2][k])
    return apply(n.op, *(arg[k] for arg in args))


def step_size(coefficients: list[np.ndarray], tolerance: np.ndarray) -> Node:
    """The step at which the last two terms are within tolerance; 0 if they are not finite."""
    order, weights = len(coefficients) - 1, 1 / tolerance
    sizes = [graph.total(abs(coefficients[k]) * weights) for k in (order - 1, order)]
    logs = [apply("rough_log2", size + 1e-300) for size in sizes]
    exponent = apply("min", logs[0] * (-1 / (order - 1)), logs[1] * (-1 / order))
    return graph.where(sizes[0] + sizes[1] < math.inf, _SAFETY * apply("rough_exp2", exponent), 0)


def value_and_slope(coefficients: list[np.ndarray], h: Node) -> tuple[np.ndarray, np.ndarray]:
    value, slope = coefficients[-1], np.full(len(coefficients[-1]), ZERO)
    for coefficient in reversed(coefficients[:-1]):
        value, slope = value * h + coefficient, slope * h + value
    return value, slope
