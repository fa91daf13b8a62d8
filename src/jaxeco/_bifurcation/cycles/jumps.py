"""Where an orbit meets a jump of the rates in the states, across which no branch is followed."""

import functools

import numpy as np

from jaxeco._bifurcation.continuation.slices import ParameterSlice
from jaxeco._core.equations import Equations
from jaxeco._symbolic import graph
from jaxeco._symbolic.evaluation import IN_NUMPY, evaluate
from jaxeco._symbolic.graph import Node
from jaxeco._symbolic.structure import analyse

NOTE = (
    "The rates jump in the states. Rest points and cycles that lie on the switch, cross it or slide "
    "along it are not followed. Use basins or scan."
)
# An orbit nearly reaches a jump if it would with this much more swing, or this much more of all.
_MORE_SWING, _MORE = 2e-3, 1e-5


@functools.lru_cache(maxsize=256)
def _sides(equations: Equations) -> tuple[Node, ...]:
    """The comparisons and roundings that read a state, whose values say which side it is on."""
    structure = analyse(equations)
    reads, sides = set(structure.x), []
    for node in graph.in_order(structure.rates):
        if reads.intersection(node.args):
            reads.add(node)
            if node.op in ("lt", "le", "floor", "rint"):
                sides.append(node)
            elif node.op == "fmod":
                sides.append(graph.apply("floor", node.args[0] / node.args[1]))
    return tuple(sides)


def is_reached(
    line: ParameterSlice, at: np.ndarray, t: np.ndarray, y: np.ndarray, *, nearly: bool = False
) -> bool:
    """Whether the states `y`, at the times `t`, are not all on one side of every jump."""
    if nearly:
        wider = y + _MORE_SWING * (y - y.mean(axis=0))
        t, y = np.tile(t, 2), np.vstack([wider * (1 - _MORE), wider * (1 + _MORE)])
    equations = line.state_space.model._equations
    structure, sides = analyse(equations), _sides(equations)
    params = [node for nodes in structure.params.values() for node in nodes.flat]
    inputs = {structure.t: t, **dict(zip(structure.x, y.T, strict=True))}
    # The pinned model's further parameters come last.
    inputs.update(zip(params, line.theta(at), strict=False))
    values = evaluate(graph.in_order(sides), inputs, IN_NUMPY)
    return any((values[side] != values[side][0]).any() for side in sides)
