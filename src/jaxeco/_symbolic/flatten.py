"""Trace a JAX function into a graph of scalar operations.

An array is a NumPy array of nodes. A primitive with no rule becomes `opaque` nodes, so the rest of
the function can still be analysed.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxeco._core.jax_internals import (
    ArrayType,
    Operation,
    Traced,
    is_traced,
    outside_traces,
    traced,
)
from jaxeco._core.params import Params
from jaxeco._symbolic import graph, long_arrays, matrices, primitives
from jaxeco._symbolic.graph import Node
from jaxeco._symbolic.long_arrays import Array, LongArray, nodes_of
from jaxeco._symbolic.lookups import Note, clamped, noted, without_notes
from jaxeco._symbolic.matrices import Weighted

MAX_OPERATIONS = 400_000

# Jitted functions with this prefix stand for the graph operation named by the rest.
_INTRINSIC = "_jaxeco_"


class TooLargeError(Exception):
    def __str__(self) -> str:
        return f"has more than {MAX_OPERATIONS:,} scalar operations"


def trace(
    function: Callable[..., Any], *arguments: Any, dtypes: Any = None, with_notes: bool = False
) -> tuple[Any, Any]:
    """Call `function` on pytrees of node arrays; give its result as such, and as shapes.

    `dtypes` lists the types of the arguments' leaves, if some are integers.
    """
    leaves, tree = jax.tree.flatten(arguments)
    leaves = [graph.array(leaf) for leaf in leaves]
    dtypes = dtypes or [
        bool if leaf.size and leaf.flat[0].is_truth else np.float64 for leaf in leaves
    ]
    with jax.enable_x64(True), outside_traces():
        shapes = [jax.ShapeDtypeStruct(a.shape, d) for a, d in zip(leaves, dtypes, strict=True)]
        program, result = traced(lambda *flat: function(*jax.tree.unflatten(tree, flat)), *shapes)
        count = len(arguments[0]) if isinstance(arguments[0], Params) else 0
        inputs = [*map(long_arrays.of_parameter, leaves[:count]), *leaves[count:]]
        outputs = list(map(nodes_of, _Flattener(leaves[:count]).run(program, inputs)))
    if not with_notes:
        plain = iter(without_notes([node for output in outputs for node in output.flat]))
        outputs = [graph.array([next(plain) for _ in a.flat]).reshape(a.shape) for a in outputs]
    return jax.tree.unflatten(jax.tree.structure(result), outputs), result


def unsupported(outputs: Sequence[Node]) -> list[str]:
    """The primitives without a rule that `outputs` depend on."""
    return sorted({n.value[0] for n in graph.in_order(outputs) if n.op == "opaque"})


def _constants(value: Any) -> Array:
    if jax.numpy.issubdtype(getattr(value, "dtype", np.float64), jax.dtypes.extended):
        return _opaque("random numbers", (), value.shape)
    if is_traced(value):
        return _opaque("a value traced outside the model", (), value.shape)
    value = np.asarray(value)
    if value.dtype.kind == "c":
        return _opaque("complex numbers", (), value.shape)
    array = long_arrays.of_constants(value)
    return array if value.size > long_arrays.SHORT else array.nodes


def _opaque(name: str, needs: tuple[Node, ...], shape: tuple[int, ...]) -> np.ndarray:
    call = graph.node("opaque", needs, (name, object()))
    parts = [graph.node("opaque", (call,), (name, i)) for i in range(math.prod(shape))]
    return graph.array(parts).reshape(shape)


def _typed_constants(value: Any, stated: ArrayType) -> Array:
    if np.shape(value) == stated.shape:
        return _constants(value)
    return np.broadcast_to(nodes_of(_constants(value)), stated.shape)


def _folded(operation: Operation, args: Sequence[Array]) -> list[Array] | None:
    """The operation's results as JAX gives them, if its arguments are all constant."""
    numbers = []
    for arg in args:
        if operation.has_effects or (own := long_arrays.numbers_of(arg)) is None:
            return None
        numbers.append(own)
    return list(map(_constants, primitives.bind(operation, numbers)))


def _entry(column: Array, row: int) -> Node:
    return column.at(graph.constant(row)) if isinstance(column, LongArray) else column[row]


def _some_entry(column: Array) -> Node:
    row = graph.variable()
    if isinstance(column, LongArray):
        return column.at(clamped(row, column.size - 1))
    return primitives.select(graph.array(row), *column).item()


class _Flattener:
    def __init__(self, parameters: Sequence[np.ndarray]) -> None:
        self.operations, self._is_interpolating = 0, False
        self._parameters = {node for own in parameters for node in own.flat}

    def run(self, program: Traced, inputs: Sequence[Array]) -> list[Array]:
        return program.interpret(inputs, _typed_constants, self._arrays)

    def _arrays(self, operation: Operation, args: list[Array]) -> list[Any]:
        results = self._results(operation, args)
        return [r if isinstance(r, LongArray | Weighted) else graph.array(r) for r in results]

    def _results(self, operation: Operation, args: list[Array]) -> Sequence[Any]:
        name, function = operation.name, operation.function_name
        in_full = functools.partial(self._first_in_full, operation, args)
        if (whole := matrices.kept_whole(operation, args, self._parameters, in_full)) is not None:
            return [whole]
        inner = operation.called()
        if inner is None or function in ("searchsorted", "_interp"):
            args = [arg.nodes if isinstance(arg, Weighted) else arg for arg in args]
        if function.startswith(_INTRINSIC):
            return [primitives.each(function.removeprefix(_INTRINSIC), *map(nodes_of, args))]
        if (
            inner
            and function == "searchsorted"
            and len(args) == 2
            and args[0].ndim == 1
            and args[0].size
        ):
            return [self._ranks(inner, args[0], nodes_of(args[1]))]
        if inner and function == "_interp" and len(args) >= 3:
            return [self._interpolated(inner, args)]
        if inner:
            return self.run(inner, args)
        if name == "cond":
            branches = [
                map(nodes_of, self.run(branch, args[1:])) for branch in operation.branches()
            ]
            return [primitives.select(args[0], *cases) for cases in zip(*branches, strict=True)]
        if name == "scan":
            return self._scan(operation, args)
        deferred = long_arrays.deferred(operation, args, in_full)
        if deferred is not None:
            return [deferred]
        sizes = (math.prod(own.shape) for own in (*args, *operation.outputs))
        is_long = any(size > long_arrays.LONG for size in sizes)
        return (is_long and _folded(operation, args)) or self._in_full(operation, args)

    def _first_in_full(self, operation: Operation, arrays: list[Array]) -> np.ndarray:
        return self._in_full(operation, arrays)[0]

    def _in_full(self, operation: Operation, arrays: list[Array]) -> list[np.ndarray]:
        self.operations += primitives.cost(operation)
        if self.operations > MAX_OPERATIONS:
            raise TooLargeError
        args = list(map(nodes_of, arrays))
        results = primitives.evaluate(operation, args)
        if results is None and (folded := _folded(operation, args)):
            results = map(nodes_of, folded)
        if results is not None:
            return list(map(graph.array, results))
        needs = tuple(item for arg in args for item in arg.flat)
        return [_opaque(operation.name, needs, own.shape) for own in operation.outputs]

    def _ranks(self, program: Traced, rows: Array, keys: np.ndarray) -> np.ndarray:
        """`searchsorted`, as one operation for each key."""
        zeros = np.full(keys.shape, graph.ZERO)
        probe = self.run(program, [_constants(np.arange(float(rows.size))), zeros])[0]
        is_right = keys.size > 0 and nodes_of(probe).flat[0] is graph.ONE
        if not isinstance(rows, LongArray):
            op = "le" if is_right else "lt"
            ranks = primitives.each(
                lambda key: graph.total(graph.as_float(graph.apply(op, r, key)) for r in rows), keys
            )
        elif search := rows.search(is_right=is_right, is_smooth=self._is_interpolating):
            ranks = primitives.each(search.rank, keys)
        else:
            ranks = nodes_of(self.run(program, [rows, keys])[0])
        ends = _entry(rows, 0), _entry(rows, rows.size - 1)
        return primitives.each(lambda rank, key: noted(rank, Note((key, *ends))), ranks, keys)

    def _interpolated(self, program: Traced, args: list[Array]) -> np.ndarray:
        was, self._is_interpolating = self._is_interpolating, True
        result = nodes_of(self.run(program, args)[0])
        self._is_interpolating = was
        # Without values for beyond its ends, it has none but those between its rows.
        note = Note(like=_some_entry(args[2]))
        return result if len(args) > 3 else primitives.each(lambda v: noted(v, note), result)

    def _scan(self, operation: Operation, args: list[Array]) -> list[Array]:
        body, steps, fixed, carried = operation.scan()
        held, carry = args[:fixed], args[fixed : fixed + carried]
        stacks = list(map(nodes_of, args[fixed + carried :]))
        stacked = [np.empty(own.shape, object) for own in operation.outputs[carried:]]
        for i in steps:
            results = self.run(body, [*held, *carry, *(stack[i, ...] for stack in stacks)])
            carry = results[:carried]
            for stack, result in zip(stacked, results[carried:], strict=True):
                stack[i, ...] = nodes_of(result)
        return [*carry, *stacked]
