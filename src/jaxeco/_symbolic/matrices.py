"""Find the matrix products in a traced function, whether written `A @ x` or `(A * x).sum(axis=1)`."""

import dataclasses
import functools
import math
from collections.abc import Callable, Container, Sequence
from typing import Any

import numpy as np

from jaxeco._core.jax_internals import Operation
from jaxeco._symbolic import graph, long_arrays, primitives
from jaxeco._symbolic.graph import ONE, Node
from jaxeco._symbolic.long_arrays import LongArray, nodes_of
from jaxeco._symbolic.lookups import without_notes
from jaxeco._symbolic.products import POSITION, Matrix

# A smaller matrix is quicker term by term, in registers.
_LEAST_SIZE, _LEAST_SIDE = 200, 4
# Term by term, a matrix of constants that is this sparse also shows what depends on what.
_MOSTLY_ZERO = 0.5


@dataclasses.dataclass(frozen=True, eq=False)
class Weighted:
    """A matrix with each row, and each column, multiplied by a value of its own."""

    matrix: LongArray
    weights: tuple[np.ndarray, ...]
    make_nodes: Callable[[], np.ndarray]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.matrix.shape

    @functools.cached_property
    def nodes(self) -> np.ndarray:
        return self.make_nodes()


def kept_whole(
    operation: Operation,
    args: Sequence[Any],
    parameters: Container[Node],
    in_full: Callable[[], Any],
) -> Any:
    """The operation's result, if it is a step towards a product or makes one; and else None."""
    name, params = operation.name, operation.params
    if not any(map(_is_matrix, args)) or not primitives.is_real(operation):
        return None
    if operation.outputs and operation.outputs[0].dtype.kind != "f":
        return None
    match name:
        case "mul" | "div" | "neg":
            return _weighted(name, args, in_full)
        case "transpose" if isinstance(own := args[0], Weighted):
            return Weighted(long_arrays.transposed(own.matrix), own.weights[::-1], in_full)
        case "reduce_sum" if len(params["axes"]) == 1:
            ones = np.full(args[0].shape[params["axes"][0]], ONE)
            return _product(args[0], params["axes"][0], ones, parameters)
        case "dot_general" if not params["dimension_numbers"][1][0]:
            axes = params["dimension_numbers"][0]
            for side in (0, 1) if len(axes[0]) == 1 else ():
                matrix, other = args[side], args[1 - side]
                if _is_matrix(matrix) and not isinstance(other, Weighted):
                    if isinstance(other, LongArray) and other.ndim > 1 and _is_matrix(other):
                        continue
                    vectors = np.moveaxis(nodes_of(other), axes[1 - side][0], 0)
                    found = _product(matrix, axes[side][0], vectors, parameters)
                    if found is not None:
                        return np.moveaxis(found, 0, -1) if side else found
    return None


def _is_matrix(array: Any) -> bool:
    shape = array.shape
    if len(shape) != 2 or math.prod(shape) < _LEAST_SIZE or min(shape) < _LEAST_SIDE:
        return False
    return not isinstance(array, np.ndarray) or primitives.is_known(array)


def _as_weighted(array: Any) -> Weighted:
    if isinstance(array, Weighted):
        return array
    rows, columns = (np.full(length, ONE) for length in array.shape)
    return Weighted(long_arrays.as_long(array), (rows, columns), lambda: nodes_of(array))


def _weighted(name: str, args: Sequence[Any], in_full: Callable[[], Any]) -> Weighted | None:
    if name == "neg":
        name, args = "mul", [*args, graph.array(graph.constant(-1))]
    first, other = args if _is_matrix(args[0]) or name == "div" else args[::-1]
    if name == "mul" and isinstance(other, Weighted):
        first, other = other, first
    if not _is_matrix(first) or isinstance(other, Weighted):
        return None
    if long_arrays.has_formula(other):
        if not isinstance(first, Weighted):
            return None
        a, b = first.matrix.at, long_arrays.formula_over(other, first.shape)
        matrix = LongArray(first.shape, lambda p: graph.apply(name, a(p), b(p)), in_full)
        return Weighted(matrix, first.weights, in_full)
    own, spread = _as_weighted(first), np.broadcast_to(other, first.shape)
    if all(spread.strides):
        return None
    axis = int(spread.strides[1] != 0)
    weights = list(own.weights)
    weights[axis] = primitives.each(name, weights[axis], spread.take(0, 1 - axis))
    return Weighted(own.matrix, tuple(weights), in_full)


def _product(
    array: Any, axis: int, vectors: np.ndarray, parameters: Container[Node]
) -> np.ndarray | None:
    """The sums over an axis of the matrix and the first of `vectors`, with the matrix's other first."""
    own = _as_weighted(array)
    matrix = own.matrix if axis else long_arrays.transposed(own.matrix)
    (formula,) = without_notes([graph.as_float(matrix.at(POSITION))])
    terms = [(size, Matrix(part, *matrix.shape)) for size, part in _separated(formula)]
    for _, part in terms:
        if any(n.op in ("opaque", "product") for n in part.nodes):
            return None
        if not all(number in parameters for number in part.numbers_read):
            return None
    patterns = [_constant_pattern(part) for _, part in terms]
    columns = []
    for vector in vectors.reshape(len(vectors), -1).T:
        vector = [graph.as_float(v) * w for v, w in zip(vector, own.weights[axis], strict=True)]
        parts = (
            graph.array(part.times(vector) if zeros is None else part.term_by_term(vector, zeros))
            * size
            for (size, part), zeros in zip(terms, patterns, strict=True)
        )
        columns.append(functools.reduce(np.add, parts) * own.weights[1 - axis])
    return np.stack(columns, axis=1).reshape(-1, *vectors.shape[1:])


def _constant_pattern(matrix: Matrix) -> np.ndarray | None:
    """Where a matrix of constants is not zero, if that is worth knowing."""
    values = long_arrays.constants_of(matrix.formula, POSITION, matrix.size)
    if values is None:
        return None
    pattern = values.reshape(matrix.rows, -1) != 0
    is_sparse = pattern.mean() < _MOSTLY_ZERO or not (pattern.any(0).all() and pattern.any(1).all())
    return pattern if is_sparse else None


def _separated(formula: Node) -> list[tuple[Node, Node]]:
    """As a sum of sizes times matrices, so that members who differ in a size share the matrix."""
    places = graph.dependence([formula], [POSITION])

    def of(node: Node) -> list[tuple[Node, Node]]:
        if not places[node]:
            return [(node, ONE)]
        a, b = (node.args[0], node.args[-1]) if node.args else (node, node)
        if node.op in ("mul", "div") and not places[b]:
            return [(graph.apply(node.op, size, b), part) for size, part in of(a)]
        if node.op == "mul" and not places[a]:
            return [(a * size, part) for size, part in of(b)]
        if node.op == "neg":
            return [(-size, part) for size, part in of(a)]
        if node.op not in ("add", "sub", "mul", "div"):
            return [(ONE, node)]
        left, right = of(a), of(b)
        if all(size.is_constant for size, _ in (*left, *right)):
            return [(ONE, node)]
        if node.op in ("add", "sub"):
            return left + [(size if node.op == "add" else -size, part) for size, part in right]
        if len(right) > 1 and (node.op == "div" or len(left) > 1):
            return [(ONE, node)]
        combine = functools.partial(graph.apply, node.op)
        return [(combine(s, t), combine(p, q)) for s, p in left for t, q in right]

    return of(formula)
