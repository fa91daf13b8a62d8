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

from jaxeco._symbolic import graph, primitives
from jaxeco._symbolic.evaluation import IN_NUMPY, evaluate
from jaxeco._symbolic.graph import Node
from jaxeco._symbolic.lookups import Column, Table, clamped, read_at, without_notes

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
        ordered = graph.in_order(without_notes([formula(position)]))
        for node in ordered:
            if node.op in ("input", "opaque") and node is not position:
                return None
            if node.op == "entry" and not node.value.is_constant:
                return None
        with np.errstate(all="ignore"):
            values = evaluate(ordered, {position: np.arange(float(self.size))}, IN_NUMPY)
        return np.broadcast_to(values[ordered[-1]], self.size).reshape(self.shape)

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


def nodes_of(array: Array) -> np.ndarray:
    return array.nodes if isinstance(array, LongArray) else array


def numbers_of(array: Array) -> np.ndarray | None:
    if isinstance(array, LongArray):
        return array.numbers()
    return primitives.numbers(array, None) if primitives.is_known(array) else None


def _line(positions: np.ndarray) -> tuple[int, int] | None:
    """The first position and the stride, if that is all there is to them."""
    flat = positions.ravel().astype(int)
    stride = int(flat[1] - flat[0])
    return (int(flat[0]), stride) if (np.diff(flat) == stride).all() else None


def deferred(equation: Any, args: Sequence[Array], in_full: Callable[[], Any]) -> Array | None:
    """The equation's result, if it can do without the nodes of a long array; `in_full` makes them."""
    name, params = equation.primitive.name, equation.params
    if len(equation.outvars) != 1 or not primitives.is_real(equation):
        return None
    aval = equation.outvars[0].aval
    shape, size = aval.shape, math.prod(aval.shape)
    if name == "iota" and len(shape) == 1 and size > SHORT:
        return LongArray(shape, lambda position: position, in_full)
    if name == "broadcast_in_dim" and args[0].size == 1 and size > LONG:
        return LongArray(shape, lambda _: nodes_of(args[0]).item(), in_full)
    if not any(isinstance(arg, LongArray) for arg in args):
        return None
    if primitives.is_elementwise(name) and all(_spreads(arg, shape) for arg in args):

        def at(position: Node) -> Node:
            own = [a.at(position) if isinstance(a, LongArray) else a.flat[0] for a in args]
            scalar = jax.ShapeDtypeStruct((), aval.dtype)
            return graph.array(primitives.arithmetic(name, params, own, scalar)).item()

        return LongArray(shape, at, in_full)
    if not isinstance(table := args[0], LongArray):
        return None
    if name in _VIEWS:
        flat = np.arange(table.size).reshape(table.shape)
        positions = np.broadcast_to(primitives.rearranged(name, params, [flat], shape), shape)
        if size <= SHORT:
            return primitives.each(lambda p: table.at(graph.constant(p)), positions)
        if line := _line(positions):
            return LongArray(shape, lambda p: table.at(line[0] + line[1] * p), in_full)
    elif name in ("dynamic_slice", "gather") and size <= LONG:
        indices = [nodes_of(arg) for arg in args[1:]]
        return (
            _window(table, indices, shape)
            if name != "gather"
            else _gathered(table, indices[0], params)
        )
    return None


def _spreads(array: Array, shape: tuple[int, ...]) -> bool:
    if isinstance(array, LongArray):
        return array.shape == shape
    return array.size == 1 or not any(array.strides)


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
