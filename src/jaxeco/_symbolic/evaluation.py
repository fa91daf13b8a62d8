"""The values of a scalar graph, in NumPy or in JAX."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxeco._symbolic import graph, lookups
from jaxeco._symbolic.graph import Node
from jaxeco._symbolic.lookups import Table
from jaxeco._symbolic.products import POSITION, Matrix, matrices_in, written_out

Operations = Mapping[str, Callable[..., Any]]

_MOST_ONE_BY_ONE = 300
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
    ordered: Sequence[Node], inputs: Mapping[Any, Any], operations: Operations
) -> dict[Any, Any]:
    """The value of each of some nodes, which are in the order that `graph.in_order` gives."""
    values = dict(inputs)
    for node in ordered:
        if node.is_constant:
            values[node] = node.value
        elif node in values:
            continue
        elif table := lookups.table_of(node):
            entries = table.values if table.is_constant else values[table]
            xp = np if operations is IN_NUMPY else jnp
            values[node] = lookups.read(node, values[node.args[0]], entries, xp)
        elif node.op == "product":
            values[node] = _product(node, values, operations)
        elif node.op == "row":
            values[node] = values[node.args[0]][node.value]
        else:
            values[node] = operations[node.op](*[values[arg] for arg in node.args])
    return values


def entries_of(
    matrix: Matrix, inputs: Mapping[Any, Any], operations: Operations, positions: Any = None
) -> Any:
    """A row for each position, by default all; and a column for each member, or one for all."""
    positions = np.arange(matrix.size) if positions is None else positions
    own = {key: inputs[key] for key in (*matrix.numbers_read, *matrix.tables_read)}
    found = evaluate(matrix.nodes, own | {POSITION: positions[:, None]}, operations)[matrix.formula]
    xp = np if operations is IN_NUMPY else jnp
    return xp.broadcast_to(found, np.broadcast_shapes(np.shape(found), (len(positions), 1)))


def _product(node: Node, values: Mapping[Any, Any], operations: Operations) -> Any:
    matrix, xp = node.value, np if operations is IN_NUMPY else jnp
    vector = xp.stack(xp.broadcast_arrays(*(values[arg] for arg in node.args[: matrix.columns])))
    entries = entries_of(matrix, values, operations).reshape(matrix.rows, matrix.columns, -1)
    if entries.shape[2] > 1:
        return np.einsum("ij...,j...->i...", entries, vector)
    found = xp.tensordot(entries[:, :, 0].astype(vector.dtype), vector, 1)
    return found if xp is np else jnp.unstack(found)


def bound(ordered: Sequence[Node], *inputs: tuple[Any, Any]) -> dict[Any, Any]:
    """What `evaluate` needs of the inputs, each of which is a node or an array of them, and its value."""
    needed = {node for node in ordered if node.op == "input"}
    tables = {table for node in ordered if (table := lookups.table_of(node))}
    tables |= {table for matrix in matrices_in(ordered) for table in matrix.tables_read}
    known: dict[Any, Any] = {}
    for nodes, value in inputs:
        if isinstance(nodes, Node) or not nodes.ndim:
            known[nodes if isinstance(nodes, Node) else nodes.item()] = value
            continue
        for place in np.argwhere(np.frompyfunc(needed.__contains__, 1, 1)(nodes)).tolist():
            known[nodes[*place]] = value[*place]
        if nodes.size > 1 and (table := Table.of_parameter(nodes)) in tables:
            known[table] = value.reshape(nodes.size, *value.shape[nodes.ndim :])
    return known


def in_jax(outputs: Sequence[Node], *inputs: tuple[Any, Any]) -> list[Any]:
    ordered = graph.in_order(outputs)
    values = evaluate(ordered, bound(ordered, *inputs), IN_JAX)
    return [values[output] for output in outputs]


def stacked_in_jax(outputs: Sequence[Node], *inputs: tuple[Any, Any]) -> jax.Array:
    """As one vector. Like operations of one depth are done together, so that a large graph compiles
    as a few operations on arrays."""
    ordered = graph.in_order(outputs := written_out(outputs))
    if len(ordered) <= _MOST_ONE_BY_ONE or any(map(lookups.table_of, ordered)):
        return jnp.array(in_jax(outputs, *inputs), float)
    constants = [node for node in ordered if node.is_constant]
    given = [
        *constants,
        *(node for nodes, _ in inputs for node in np.ravel(np.array(nodes, object))),
    ]
    parts = [
        np.array([node.value for node in constants], float),
        *(jnp.ravel(v) for _, v in inputs),
    ]
    values, place = jnp.concatenate(parts, dtype=float), {node: i for i, node in enumerate(given)}
    depth: dict[Node, int] = {}
    groups: dict[tuple[int, str], list[Node]] = {}
    for node in (node for node in ordered if node not in place):
        depth[node] = 1 + max(depth.get(arg, 0) for arg in node.args)
        groups.setdefault((depth[node], node.op), []).append(node)
    for (_, op), nodes in sorted(groups.items(), key=lambda group: group[0]):
        columns = np.array([[place[arg] for arg in node.args] for node in nodes]).T
        place |= {node: len(values) + i for i, node in enumerate(nodes)}
        values = jnp.concatenate(
            [values, IN_JAX[op](*(values[own] for own in columns)).astype(float)]
        )
    return values[np.array([place[output] for output in outputs])]


def for_a_kernel(outputs: Sequence[Node], *inputs: tuple[Any, Any]) -> jax.Array:
    """As one vector, in the form that is quickest to trace back to a graph."""
    if matrices_in(graph.in_order(outputs)):
        return jnp.array(in_jax(outputs, *inputs), float)
    return stacked_in_jax(outputs, *inputs)


def in_numpy(outputs: Sequence[Node], *inputs: tuple[Any, Any]) -> list[Any]:
    ordered = graph.in_order(outputs)
    with np.errstate(all="ignore"):
        values = evaluate(ordered, bound(ordered, *inputs), IN_NUMPY)
    return [values[output] for output in outputs]
