"""Runs that have stepped over a pole of the rates, which no solution can cross.

A pole can be so narrow that no stage of a step feels it. But its divisor then has the other sign.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxeco._core.equations import Equations
from jaxeco._core.model import Model
from jaxeco._core.shapes import Indices, PerMember, StateFlags, States
from jaxeco._core.varied import Varied, rows_of
from jaxeco._symbolic import flatten, graph, intervals
from jaxeco._symbolic.evaluation import in_numpy
from jaxeco._symbolic.graph import Node
from jaxeco._symbolic.sampler import sample
from jaxeco._symbolic.structure import analyse, parameter_bounds
from jaxeco._symbolic.triggers import triggers
from jaxeco._symbolic.written import Product

_HALVINGS = 48
# The rates are taken at these shares of the run from the zero. Towards a pole their changes grow by
# nearly the ratio of those, and unlike their rounding come to this share of the rate.
_GAPS, _GROWTH, _FELT = (1e-5, 1e-8, 1e-11), 300, 0.1


class Divisors(NamedTuple):
    """Those that may change sign: in any run, and in one whose populations start at or above zero."""

    anywhere: list[Node]
    inside: list[Node]


@functools.lru_cache(maxsize=256)
def factors_of(equations: Equations) -> list[Node]:
    """Of all divisors, but for those that an event or a pulse may take across zero."""
    structure = analyse(equations)
    nodes = graph.in_order(structure.rates)
    divisors = (Product.of(node.args[1])[1].factors for node in nodes if node.op == "div")
    found = {factor for own in divisors for factor, _ in own}
    read = graph.dependence(structure.rates, [*structure.x, structure.t])
    jumping = sum({1 << i for changes in triggers(equations).effects for i in changes})
    kept = [node for node in nodes if node in found and read[node] and not read[node] & jumping]
    return [] if flatten.unsupported(kept) else kept


def divisors_of(model: Model, varying: Mapping[str, Any], non_negative: StateFlags) -> Divisors:
    structure, found = analyse(model._equations), []
    if not (factors := factors_of(model._equations)):
        return Divisors([], [])
    inputs = parameter_bounds(model, varying)
    for known in (inputs, inputs | dict.fromkeys(structure.x[non_negative], (0.0, math.inf))):
        bounds = intervals.bounds(factors, known)
        found.append([k for k, (low, high) in zip(factors, bounds, strict=True) if low < 0 < high])
    return Divisors(*found)


@np.errstate(all="ignore")
def crossed(
    model: Model,
    divisors: Sequence[Node],
    varied: Varied,
    t: Sequence[PerMember],
    x: Sequence[States],
) -> Indices:
    """The runs whose two ends, at `t` and `x`, have a pole between them."""
    structure = analyse(model._equations)

    def values(nodes: Sequence[Node], rows: Any, time: PerMember, states: States) -> np.ndarray:
        own = {name: np.moveaxis(column[rows], 0, -1) for name, column in varied.items()}
        params = ((nodes, own.get(k, model.params[k])) for k, nodes in structure.params.items())
        found = in_numpy(nodes, (structure.t, time), (structure.x, states.T), *params)
        return np.array([np.broadcast_to(value, len(time)) for value in found])

    def between(rows: Indices, share: Any) -> tuple[PerMember, States]:
        time = t[0][rows] + share * (t[1][rows] - t[0][rows])
        return time, x[0][rows] + share[:, None] * (x[1][rows] - x[0][rows])

    first, last = (np.sign(values(divisors, slice(None), *end)) for end in zip(t, x, strict=True))
    has_crossed = np.zeros(len(x[0]), bool)
    for divisor, sign, has_turned in zip(divisors, first, first * last < 0, strict=True):
        if not len(rows := np.flatnonzero(has_turned & ~has_crossed)):
            continue
        share = np.full(len(rows), 0.5)
        for halving in range(2, _HALVINGS):
            is_before = np.sign(values([divisor], rows, *between(rows, share))[0]) == sign[rows]
            share += np.where(is_before, 1, -1) * 0.5**halving
        # A zero that the numerator shares, as in sin(x)/x, is no pole.
        grows: Any = True
        for side in (-1, 1):
            places = (between(rows, share + side * gap) for gap in _GAPS)
            far, near, nearer = (
                sample(model, rows_of(varied, rows), y, time)[0] for time, y in places
            )
            grows &= np.abs(nearer - near) > _GROWTH * np.abs(near - far) + _FELT * np.abs(near)
        has_crossed[rows] = grows.any(axis=1)
    return np.flatnonzero(has_crossed)
