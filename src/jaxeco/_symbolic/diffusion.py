"""What the form of a model's diffusion shows about which states keep their sign."""

import math
import operator
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxeco._core import noise
from jaxeco._core.model import Model
from jaxeco._symbolic import flatten, graph, intervals
from jaxeco._symbolic.graph import ZERO, Node
from jaxeco._symbolic.structure import analyse, divided, parameter_bounds


class Signs(NamedTuple):
    # The rate and the noise both have the state as a factor, so its logarithm is stepped.
    logged: tuple[bool, ...]
    # Of the others, those that cannot go below zero; and those of them whose noise is proportional,
    # so that they cannot reach it. That noise is stepped in logarithms too.
    floored: tuple[bool, ...]
    repelled: tuple[bool, ...]
    # The places of the other floored ones that have a noise to themselves, such as sqrt(x) dW.
    branching: tuple[int, ...] = ()
    # Whether a noise has a root, and so no value where what is under it is negative.
    is_rooted: bool = True
    # The rates and then each of the model's diffusions, divided where they are stepped in logarithms.
    # Empty unless each has a formula that is no slower than the model's own function.
    per_capita: tuple[Node, ...] = ()

    @property
    def proportional(self) -> tuple[bool, ...]:
        return tuple(map(operator.or_, self.logged, self.repelled))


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
    is_noisy = np.array([any(own is not ZERO for own in row) for _, row in rows])
    is_still = np.array([rate is ZERO for rate in structure.rates] or False) & ~np.isin(
        model.states, model.angles
    )
    logged = (structure.keep_sign | (is_still & is_noisy)) & is_proportional
    floored = _fed_by_no_other(model, non_negative & vanishes, logged, inputs) & ~logged
    repelled = floored & is_proportional & is_noisy
    nodes = [
        (is_divided and divided(own, x)) or own
        for column, which in (
            (structure.rates, logged),
            *((own, logged | repelled) for own in columns),
        )
        for own, x, is_divided in zip(column, structure.x, which, strict=False)
    ]
    is_plain = not (structure.obstacle or structure.matrices or flatten.unsupported(nodes))
    is_rooted = any(
        own.op in ("sqrt", "pow", "opaque") for own in graph.in_order(np.ravel(columns))
    )
    per_capita = tuple(nodes) if is_plain and (logged | repelled).any() else ()
    acts = np.array([[own is not ZERO for own in column] for column in columns])
    is_shared = acts[acts.sum(axis=1) > 1].any(axis=0) & isinstance(equations.diffusion, tuple)
    branching = np.flatnonzero(floored & ~repelled & is_noisy & ~is_shared & is_rooted)
    a, b, c = (tuple(map(bool, own)) for own in (logged, floored, repelled))
    return Signs(a, b, c, tuple(branching.tolist()), is_rooted, per_capita)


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
