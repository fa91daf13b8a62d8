"""The values of a scalar graph, in NumPy or in JAX."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxeco._symbolic import graph
from jaxeco._symbolic.graph import Node

Operations = Mapping[str, Callable[..., Any]]

_NAMES = {
    "add": "add", "sub": "subtract", "mul": "multiply", "div": "divide", "neg": "negative",
    "abs": "abs", "min": "minimum", "max": "maximum", "lt": "less", "le": "less_equal",
    "eq": "equal", "where": "where", "and": "logical_and", "or": "logical_or", "not": "logical_not",
}  # fmt: skip

IN_JAX: Operations = {
    **{name: getattr(jnp, name, None) or getattr(jax.lax, name) for name in graph.FUNCTIONS},
    **{op: getattr(jnp, name) for op, name in _NAMES.items()},
}
IN_NUMPY: Operations = {
    **{
        name: f if isinstance(f, np.ufunc) else np.vectorize(f, otypes=[float])
        for name, f in graph.FUNCTIONS.items()
    },
    **{op: getattr(np, name) for op, name in _NAMES.items()},
}


def evaluate(
    ordered: Sequence[Node], inputs: Mapping[Node, Any], operations: Operations
) -> dict[Node, Any]:
    """The value of each of some nodes, which are in the order that `graph.in_order` gives."""
    values = dict(inputs)
    for node in ordered:
        if node.is_constant:
            values[node] = node.value
        elif node not in values:
            values[node] = operations[node.op](*[values[arg] for arg in node.args])
    return values


def in_jax(outputs: Sequence[Node], *inputs: tuple[Any, Any]) -> list[Any]:
    """The values of `outputs`. Each input is a node or an array of them, and its value."""
    ordered, known = graph.in_order(outputs), {}
    needed = set(ordered)
    for nodes, value in inputs:
        nodes = graph.array(nodes)
        places = (place for place in np.ndindex(nodes.shape) if nodes[place] in needed)
        known |= {nodes[place]: value[place] if place else value for place in places}
    values = evaluate(ordered, known, IN_JAX)
    return [values[output] for output in outputs]
