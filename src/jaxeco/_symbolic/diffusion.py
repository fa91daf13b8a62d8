"""What the form of a model's diffusion shows about which states keep their sign."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxeco._core import noise
from jaxeco._core.model import Model
from jaxeco._symbolic import flatten, intervals
from jaxeco._symbolic.graph import ZERO, Node
from jaxeco._symbolic.structure import analyse, divided, parameter_bounds


class Signs(NamedTuple):
    # The rate and the noise both have the state as a factor, so its logarithm is stepped.
    logged: tuple[bool, ...]
    # Of the others, those that cannot go below zero; and those of them that cannot reach it.
    floored: tuple[bool, ...]
    repelled: tuple[bool, ...]
    # The rates and then each of the model's diffusions, divided by each logged state with no division.
    # Empty unless each has a formula that is no slower than the model's own function.
    per_capita: tuple[Node, ...] = ()


def signs(model: Model, non_negative: np.ndarray, varying: Mapping[str, Any]) -> Signs:
    """`non_negative` are the states that would be so without noise."""
    equations = model._equations
    structure, unknown = analyse(equations), (False,) * len(model.states)

    def all_of(own: Model, t: Any, x: Any) -> list[Any]:
        return [noise.strengths(own, function, t, x) for function in noise.diffusions(own)]

    try:
        columns, _ = flatten.trace(
            lambda p, *at: all_of(Model(p, equations), *at),
            *(structure.params, structure.t, structure.x),
        )
    except flatten.TooLargeError:
        return Signs(unknown, unknown, unknown)
    rows = list(zip(structure.x, np.transpose(columns), strict=True))
    is_proportional = np.array([all(divided(own, x) for own in row) for x, row in rows])
    inputs = parameter_bounds(model, varying)
    inputs |= dict.fromkeys(structure.x[non_negative], (0.0, math.inf))
    at_zero = [intervals.each_at_zero(list(own), list(structure.x), inputs) for own in columns]
    vanishes = is_proportional | (np.array(at_zero) == 0).all(axis=(0, 2))
    logged = structure.keep_sign & is_proportional
    floored = _fed_by_no_other(model, non_negative & vanishes, logged, inputs) & ~logged
    repelled = floored & is_proportional & [any(own is not ZERO for own in row) for _, row in rows]
    nodes = [
        (is_logged and divided(own, x)) or own
        for column in (structure.rates, *columns)
        for own, x, is_logged in zip(column, structure.x, logged, strict=False)
    ]
    is_plain = not (structure.obstacle or structure.matrices or flatten.unsupported(nodes))
    found = Signs(*(tuple(own.tolist()) for own in (logged, floored, repelled)))
    return found._replace(per_capita=tuple(nodes)) if is_plain and logged.any() else found


def _fed_by_no_other(
    model: Model, kept: np.ndarray, logged: np.ndarray, inputs: dict[Any, Any]
) -> np.ndarray:
    """A state that noise may take below zero can drag others after it."""
    structure = analyse(model._equations)
    while kept.any():
        own = inputs | dict.fromkeys(structure.x[~kept], intervals.ANYTHING)
        own[structure.t], places = (0.0, math.inf), np.flatnonzero(kept & ~logged)
        rates = [structure.noted[i] for i in places]
        found = intervals.each_at_zero(rates, list(structure.x[places]), own)
        if not (falls := [i for i, (low, _) in zip(places, found, strict=True) if low < 0]):
            break
        kept = kept & ~np.isin(np.arange(len(kept)), falls)
    return kept
