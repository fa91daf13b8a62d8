"""Arrays whose entries become nodes only when asked for, so that a table of any length costs a few.

Arithmetic on a table is put off until after the look-up: (a * table)[i] becomes a * table[i].
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxeco._core.jax_internals import Operation
from jaxeco._symbolic import graph, primitives
from jaxeco._symbolic.evaluation import IN_NUMPY, evaluate
from jaxeco._symbolic.graph import Node
from jaxeco._symbolic.lookups import Column, Table, clamped, read_at, table_of, without_notes

# In a table of no more entries than this, a look-up is a choice among them all.
SHORT = 16
# Longer arrays of constants are worked on by JAX, and not as nodes.
LONG = 1024

_VIEWS = {"squeeze", "expand_dims", "reshape", "broadcast_in_dim", "transpose", "rev", "slice"}


@dataclasses.dataclass(frozen=True, eq=False)
class LongArray:
    shape: tuple[int, ...]
    # The entry at a flat position.
    at: Callable[[Node], Node]
    make_nodes: Callable[[], np.ndarray]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @functools.cached_property
    def nodes(self) -> np.ndarray:
        return self.make_nodes()

    def numbers(self) -> np.ndarray | None:
        """Its values, if they are constants."""
        return self._over_positions(self.at)

    def _over_positions(self, formula: Callable[[Node], Node]) -> np.ndarray | None:
        position = graph.variable()
        values = constants_of(formula(position), position, self.size)
        return None if values is None else values.reshape(self.shape)

    def search(self, *, is_right: bool, is_smooth: bool) -> Column | None:
        """A search among its entries, if those are constants or a column of a parameter."""
        if (numbers := self.numbers()) is not None:
            return Column(Table.of_constants(numbers), 0, 1, self.size, is_right, is_smooth)
        if (entry := self.at(graph.variable())).op != "entry":
            return None
        positions = self._over_positions(lambda position: self.at(position).args[0])
        line = None if positions is None else _line(positions)
        return line and Column(entry.value, *line, self.size, is_right, is_smooth)


Array = np.ndarray | LongArray


def constants_of(formula: Node, position: Node, size: int) -> np.ndarray | None:
    """The formula's value at each position, if it reads nothing else but constants."""
    ordered = graph.in_order(without_notes([formula]))
    for node in ordered:
        if node.op in ("input", "opaque", "product") and node is not position:
            return None
        if (table := table_of(node)) and not table.is_constant:
            return None
    with np.errstate(all="ignore"):
        values = evaluate(ordered, {position: np.arange(float(size))}, IN_NUMPY)
    return np.broadcast_to(values[ordered[-1]], size)


def of_constants(values: np.ndarray) -> LongArray:
    table = functools.cache(lambda: Table.of_constants(values))

    def at(position: Node) -> Node:
        entry = table().entry(position)
        return entry > 0 if values.dtype == bool else entry

    def make_nodes() -> np.ndarray:
        return graph.array(list(map(graph.constant, values.flat))).reshape(values.shape)

    return LongArray(values.shape, at, make_nodes)


def of_parameter(nodes: np.ndarray) -> Array:
    if nodes.size <= SHORT or nodes.flat[0].op != "input":
        return nodes
    return LongArray(nodes.shape, Table.of_parameter(nodes).entry, lambda: nodes)


def nodes_of(array: Any) -> np.ndarray:
    return getattr(array, "nodes", array)


def as_long(array: Array) -> LongArray:
    """`array` is one already, or is constant."""
    return array if isinstance(array, LongArray) else of_constants(primitives.numbers(array, None))


def has_formula(array: Array) -> bool:
    """Whether one formula gives all its entries."""
    if isinstance(array, LongArray) or array.size == 1 or not any(array.strides):
        return True
    return primitives.is_known(array)


def formula_over(array: Array, shape: tuple[int, ...]) -> Callable[[Node], Node]:
    """That formula, of the position in the array when it is broadcast to `shape`."""
    if not isinstance(array, LongArray) and (array.size == 1 or not any(array.strides)):
        return lambda _: array.flat[0]
    if array.shape == shape:
        return lambda position: as_long(array).at(position)
    positions = np.broadcast_to(np.arange(array.size).reshape(array.shape), shape)
    return lambda position: _moved(as_long(array), positions)(position)


def transposed(matrix: LongArray) -> LongArray:
    positions = np.arange(matrix.size).reshape(matrix.shape).T
    return LongArray(positions.shape, _moved(matrix, positions), lambda: matrix.nodes.T)


def _moved(table: LongArray, positions: np.ndarray) -> Callable[[Node], Node]:
    """The formula of the array that has the entries at these positions."""
    if line := _line(positions):
        return lambda position: table.at(line[0] + line[1] * position)
    where = of_constants(positions)
    return lambda position: table.at(where.at(position))


def numbers_of(array: Array) -> np.ndarray | None:
    if isinstance(array, LongArray):
        return array.numbers()
    return primitives.numbers(array, None) if primitives.is_known(array) else None


def _line(positions: np.ndarray) -> tuple[int, int] | None:
    """The first position and the stride, if that is all there is to them."""
    flat = positions.ravel().astype(int)
    stride = int(flat[1] - flat[0])
    return (int(flat[0]), stride) if (np.diff(flat) == stride).all() else None


def deferred(
    operation: Operation, args: Sequence[Array], in_full: Callable[[], Any]
) -> Array | None:
    """The operation's result, if it can do without the nodes of a long array; `in_full` makes them."""
    name, params = operation.name, operation.params
    if len(operation.outputs) != 1 or not primitives.is_real(operation):
        return None
    output = operation.outputs[0]
    shape, size = output.shape, math.prod(output.shape)
    if name == "iota" and len(shape) == 1 and size > SHORT:
        return LongArray(shape, lambda position: position, in_full)
    if name == "broadcast_in_dim" and args[0].size == 1 and size > LONG:
        return LongArray(shape, lambda _: nodes_of(args[0]).item(), in_full)
    if not any(isinstance(arg, LongArray) for arg in args):
        return None
    if primitives.is_elementwise(name) and all(map(has_formula, args)):

        def at(position: Node) -> Node:
            own = [formula_over(arg, shape)(position) for arg in args]
            scalar = jax.ShapeDtypeStruct((), output.dtype)
            return graph.array(primitives.arithmetic(name, params, own, scalar)).item()

        return LongArray(shape, at, in_full)
    if not isinstance(table := args[0], LongArray):
        return None
    if name in _VIEWS:
        flat = np.arange(table.size).reshape(table.shape)
        positions = np.broadcast_to(primitives.rearranged(name, params, [flat], shape), shape)
        if size <= SHORT:
            return primitives.each(lambda p: table.at(graph.constant(p)), positions)
        return LongArray(shape, _moved(table, positions), in_full)
    if name == "scatter" and has_formula(args[2]) and (known := numbers_of(args[1])) is not None:
        return _overwritten(table, known.astype(int), args[2], params, in_full)
    if name == "gather" and size > SHORT and (known := numbers_of(args[1])) is not None:
        layout = params["dimension_numbers"], params["slice_sizes"], params["mode"]
        positions = primitives.positions(table.shape, known.astype(int), *layout)
        if positions.min() >= 0:
            return LongArray(shape, _moved(table, positions), in_full)
    if name in ("dynamic_slice", "gather") and size <= LONG:
        indices = [nodes_of(arg) for arg in args[1:]]
        return (
            _window(table, indices, shape)
            if name != "gather"
            else _gathered(table, indices[0], params)
        )
    return None


def _overwritten(
    table: LongArray, indices: np.ndarray, updates: Array, params: Any, in_full: Callable[[], Any]
) -> LongArray:
    """As by `fill_diagonal`."""
    places = primitives.scattered_places(table.shape, indices, updates.shape, params).ravel()
    sources = np.full(table.size, -1)
    sources[places[places >= 0]] = np.flatnonzero(places >= 0)
    is_new, source = of_constants(sources >= 0), of_constants(sources.clip(0))
    new = formula_over(updates, updates.shape)
    return LongArray(
        table.shape, lambda p: graph.where(is_new.at(p), new(source.at(p)), table.at(p)), in_full
    )


def _read(table: LongArray, offset: int, starts: Sequence[tuple[int, Node, int]]) -> Node:
    """The entry at `offset` in a window. Each start is an axis, an index and the window's length."""
    position = graph.constant(offset)
    for axis, index, length in starts:
        position += clamped(index, table.shape[axis] - length) * math.prod(table.shape[axis + 1 :])
    entry = table.at(position)
    for axis, index, length in starts:
        entry = read_at(entry, index, table.shape[axis] - length)
    return entry


def _window(table: LongArray, starts: Sequence[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    own = [(axis, start.item(), shape[axis]) for axis, start in enumerate(starts)]
    offsets = np.ravel_multi_index(tuple(np.indices(shape)), table.shape)
    return primitives.each(lambda offset: _read(table, offset, own), offsets)


def _gathered(table: LongArray, indices: np.ndarray, params: dict[str, Any]) -> np.ndarray:
    numbers, sizes = params["dimension_numbers"], params["slice_sizes"]
    offsets = primitives.positions(table.shape, np.zeros(indices.shape, int), numbers, sizes, None)
    columns = [np.expand_dims(c, numbers.offset_dims) for c in np.moveaxis(indices, -1, 0)]
    fills = params["mode"] == jax.lax.GatherScatterMode.FILL_OR_DROP
    fill = math.nan if params["fill_value"] is None else params["fill_value"]

    def one(offset: int, *own: Node) -> Node:
        starts = [(a, i, sizes[a]) for a, i in zip(numbers.start_index_map, own, strict=True)]
        entry = _read(table, offset, starts)
        for axis, index, length in starts if fills else ():
            entry = graph.where((index >= 0) & (index <= table.shape[axis] - length), entry, fill)
        return entry

    return primitives.each(one, offsets, *columns)
