"""JAX's primitives, evaluated on arrays of scalar nodes."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxeco._core.jax_internals import ArrayType, Operation
from jaxeco._symbolic import graph
from jaxeco._symbolic.graph import Node, apply, equal, where
from jaxeco._symbolic.lookups import read_at

_LONGEST_TABLE = 1024
_SAME_NAME = {*graph.FUNCTIONS, "add", "sub", "mul", "neg", "abs", "min", "max", "div"}


def _truncate(x: Node) -> Node:
    return where(x < 0, -apply("floor", -x), apply("floor", x))


def _sign(x: Node) -> Node:
    return where(x > 0, 1, where(x < 0, -1, x))


def _compare(test: Callable[[Node, Node], Node]) -> Callable[[Node, Node], Node]:
    return lambda a, b: test(graph.as_float(a), graph.as_float(b))


_ELEMENTWISE: dict[str, Callable[..., Node]] = {
    **{name: functools.partial(apply, name) for name in _SAME_NAME},
    "add_any": lambda a, b: a + b,
    "square": lambda x: x * x,
    "one_minus_square": lambda x: (1 - x) * (1 + x),
    "rsqrt": lambda x: 1 / apply("sqrt", x),
    "exp2": lambda x: apply("exp", math.log(2) * x),
    "log2": lambda x: apply("log", x) / math.log(2),
    "logistic": lambda x: 1 / (1 + apply("exp", -x)),
    "ceil": lambda x: -apply("floor", -x),
    "rem": lambda a, b: apply("fmod", a, b),
    "sign": _sign,
    "clamp": lambda low, x, high: apply("min", apply("max", x, low), high),
    "is_finite": lambda x: abs(x) < math.inf,
    "lt": _compare(lambda a, b: a < b),
    "le": _compare(lambda a, b: a <= b),
    "gt": _compare(lambda a, b: a > b),
    "ge": _compare(lambda a, b: a >= b),
    # Sorting's total order differs only for NaN.
    "lt_to": _compare(lambda a, b: a < b),
    "le_to": _compare(lambda a, b: a <= b),
    "eq": _compare(equal),
    "ne": _compare(lambda a, b: ~equal(a, b)),
    **dict.fromkeys(("copy", "copy_p", "stop_gradient", "name", "real"), lambda x: x),
}

_LOGIC: dict[str, Callable[..., Node]] = {
    **dict.fromkeys(("and", "min", "mul"), lambda a, b: a & b),
    **dict.fromkeys(("or", "max", "add"), lambda a, b: a | b),
    "not": lambda a: ~a,
    "xor": lambda a, b: (a & ~b) | (b & ~a),
}

_REDUCTIONS = {"reduce_sum": "add", "reduce_prod": "mul", "reduce_max": "max",
               "reduce_min": "min", "reduce_and": "and", "reduce_or": "or"}  # fmt: skip
_RUNNING = {"cumsum": "add", "cumprod": "mul", "cummax": "max", "cummin": "min"}
_SCATTERS = {"scatter": None, "scatter-add": "add", "scatter-sub": "sub", "scatter-mul": "mul",
             "scatter-min": "min", "scatter-max": "max"}  # fmt: skip
_EMPTY = {"add": 0, "mul": 1, "max": -math.inf, "min": math.inf, "and": True, "or": False}


def each(operation: str | Callable[..., Node], *arrays: Any) -> np.ndarray:
    function = functools.partial(apply, operation) if isinstance(operation, str) else operation
    with np.errstate(all="ignore"):
        return graph.array(np.frompyfunc(function, len(arrays), 1)(*map(graph.array, arrays)))


def select(which: Any, *cases: Any) -> np.ndarray:
    def pick(index: Node, *options: Node) -> Node:
        if index.is_truth:
            return where(index, options[1], options[0])
        chosen = options[0]
        for i, option in enumerate(options[1:], 1):
            chosen = where(index >= i, option, chosen)
        return chosen

    shape = np.broadcast_shapes(*map(np.shape, (which, *cases)))
    columns = [np.broadcast_to(graph.array(item), shape).flat for item in (which, *cases)]
    return graph.array(list(map(pick, *columns))).reshape(shape)


def is_known(array: np.ndarray) -> bool:
    return all(item.is_constant for item in array.flat)


def numbers(array: np.ndarray, dtype: Any) -> np.ndarray:
    return np.array([item.value for item in array.flat], dtype).reshape(array.shape)


def bind(operation: Operation, args: Sequence[np.ndarray]) -> list[Any]:
    """Have JAX evaluate an operation at these numbers."""
    pairs = zip(args, operation.inputs, strict=True)
    return operation.apply(*(jax.numpy.asarray(arg, own.dtype) for arg, own in pairs))


def cost(operation: Operation) -> int:
    """Roughly how many nodes an operation makes."""
    size = sum(math.prod(own.shape) for own in operation.outputs)
    if operation.name == "dot_general":
        (contracted, _), _ = operation.params["dimension_numbers"]
        return 2 * size * math.prod(operation.inputs[0].shape[i] for i in contracted)
    return size


def is_real(operation: Operation) -> bool:
    dtypes = [own.dtype for own in (*operation.inputs, *operation.outputs)]
    return all(getattr(dtype, "kind", "c") in "biuf" for dtype in dtypes)


def is_elementwise(name: str) -> bool:
    return name in _ELEMENTWISE or name in ("integer_pow", "select_n", "convert_element_type")


def evaluate(operation: Operation, args: list[np.ndarray]) -> Sequence[Any] | None:
    """The operation's results, or None if there is no rule for it."""
    if not is_real(operation):
        return None
    name, params = operation.name, operation.params
    if name == "convert_element_type":
        params = {"is_whole": operation.inputs[0].dtype.kind != "f"}
    match name:
        case "split":
            return np.split(args[0], np.cumsum(params["sizes"])[:-1], params["axis"])
        case "unstack":
            return list(np.moveaxis(args[0], params["axis"], 0))
        case "optimization_barrier" | "device_put":
            return args
    if not operation.outputs:
        return []
    output = operation.outputs[0]
    result = arithmetic(name, params, args, output)
    if result is None:
        result = rearranged(name, params, args, output.shape)
    return None if result is None else [np.broadcast_to(graph.array(result), output.shape)]


def arithmetic(name: str, params: dict[str, Any], args: list[Any], output: ArrayType) -> Any:
    kind = output.dtype.kind
    if kind == "b" and name in _LOGIC:
        return each(_LOGIC[name], *args)
    if kind in "iu" and name == "div":
        return each(lambda a, b: _truncate(a / b), *args)
    if name in _ELEMENTWISE:
        return each(_ELEMENTWISE[name], *args)
    if name in _REDUCTIONS and (kind == "b") == (_REDUCTIONS[name] in ("and", "or")):
        kept = [axis for axis in range(args[0].ndim) if axis not in params["axes"]]
        rows = args[0].transpose(*kept, *params["axes"])
        rows = rows.reshape(math.prod(output.shape), math.prod(rows.shape[len(kept) :]))
        return graph.array([_reduce(_REDUCTIONS[name], row) for row in rows]).reshape(output.shape)
    if name in _RUNNING:
        rows = list(np.moveaxis(args[0], params["axis"], 0))
        order = -1 if params["reverse"] else 1
        running = itertools.accumulate(rows[::order], functools.partial(each, _RUNNING[name]))
        return np.stack([graph.array(row) for row in running][::order], params["axis"])
    match name:
        case "integer_pow":
            return each(lambda x: graph.power(x, params["y"]), *args)
        case "round" if params["rounding_method"] == jax.lax.RoundingMethod.TO_NEAREST_EVEN:
            return each("rint", *args)
        case "round":
            return each(lambda x: _truncate(x + 0.5 * _sign(x)), *args)
        case "select_n":
            return select(*args)
        case "convert_element_type":
            return each(functools.partial(_converted, kind, params.get("is_whole", False)), *args)
        case "dot_general" if kind != "b":
            left, right = (each(graph.as_float, arg) for arg in args)
            return _dot(left, right, params, output.shape)
        case "argmax" | "argmin":
            return _arg_best(args[0], params["axes"][0], largest=name == "argmax")
        case "iota":
            return each(graph.constant, np.indices(output.shape)[params["dimension"]])
    return None


def _converted(kind: str, is_whole: bool, x: Node) -> Node:
    if kind == "b":
        return graph.as_truth(x)
    return graph.as_float(x) if kind == "f" or x.is_truth or is_whole else _truncate(x)


def _reduce(op: str, items: Sequence[Node] | np.ndarray) -> Node:
    if len(items) == 0:
        return graph.constant(_EMPTY[op])
    return functools.reduce(functools.partial(apply, op), items)


def _dot(a: np.ndarray, b: np.ndarray, params: dict[str, Any], shape: tuple[int, ...]) -> Any:
    def stacked(x: np.ndarray, contracted: Sequence[int], batch: Sequence[int]) -> np.ndarray:
        free = [axis for axis in range(x.ndim) if axis not in (*contracted, *batch)]
        sizes = (math.prod(x.shape[i] for i in axes) for axes in (batch, free, contracted))
        return x.transpose(*batch, *free, *contracted).reshape(*sizes)

    (left, right), (left_batch, right_batch) = params["dimension_numbers"]
    pairs = zip(stacked(a, left, left_batch), stacked(b, right, right_batch), strict=True)
    products = (row * column for rows, columns in pairs for row in rows for column in columns)
    sums = [_reduce("add", own) for own in products]
    return graph.array(sums).reshape(shape)


def _arg_best(values: np.ndarray, axis: int, *, largest: bool) -> np.ndarray:
    def best(row: np.ndarray) -> Node:
        index, leader = graph.ZERO, row[0]
        for i, item in enumerate(row[1:], 1):
            # As in NumPy, the first NaN wins.
            behind = item <= leader if largest else leader <= item
            ahead = ~behind & equal(leader, leader)
            index, leader = where(ahead, i, index), where(ahead, item, leader)
        return index

    rows = np.moveaxis(each(graph.as_float, values), axis, -1)
    return graph.array(list(map(best, rows.reshape(-1, rows.shape[-1])))).reshape(rows.shape[:-1])


def rearranged(
    name: str, params: dict[str, Any], args: list[np.ndarray], shape: tuple[int, ...]
) -> Any:
    match name:
        case "squeeze" | "expand_dims":
            return args[0].reshape(shape)
        case "reshape":
            order = params.get("dimensions")
            return (args[0].transpose(order) if order else args[0]).reshape(shape)
        case "broadcast_in_dim":
            sizes = dict(zip(params["broadcast_dimensions"], args[0].shape, strict=True))
            return args[0].reshape([sizes.get(axis, 1) for axis in range(len(shape))])
        case "transpose":
            return args[0].transpose(params["permutation"])
        case "rev":
            return np.flip(args[0], params["dimensions"])
        case "concatenate":
            return np.concatenate(args, params["dimension"])
        case "stack":
            return np.stack(args, params["axis"])
        case "tile":
            return np.tile(args[0], params["reps"])
        case "slice":
            strides = params["strides"] or [1] * len(shape)
            ends = params["start_indices"], params["limit_indices"]
            return args[0][tuple(map(slice, *ends, strides))]
        case "pad":
            return _padded(args[0], args[1].item(), params["padding_config"], shape)
        case "dynamic_slice":
            return _noted(_window(args[0], args[1:], shape), args[0].shape, args[1:])
        case "dynamic_update_slice":
            return _overwritten(args[0], args[1], args[2:])
        case "gather" if is_known(args[1]):
            return _gathered(args[0], numbers(args[1], int), params)
        case "gather" if args[1].shape[-1] == 1:
            return _gathered_at_run_time(args[0], args[1], params)
        case _ if name in _SCATTERS and is_known(args[1]):
            return _scattered(_SCATTERS[name], args[0], numbers(args[1], int), args[2], params)
    return None


def _padded(x: np.ndarray, fill: Node, config: Any, shape: tuple[int, ...]) -> np.ndarray:
    result = np.full(shape, fill, object)
    for index in np.ndindex(x.shape):
        place = tuple(low + i * (gap + 1) for i, (low, _, gap) in zip(index, config, strict=True))
        if all(0 <= i < size for i, size in zip(place, shape, strict=True)):
            result[place] = x[index]
    return result


def _window(x: np.ndarray, starts: Sequence[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    for axis, (start, size) in enumerate(zip(starts, shape, strict=True)):
        places = range(x.shape[axis] - size + 1)
        x = select(start, *(x.take(range(i, i + size), axis) for i in places))
    return x


def _noted(window: np.ndarray, whole: tuple[int, ...], starts: Sequence[np.ndarray]) -> np.ndarray:
    for start, last in zip(starts, np.subtract(whole, window.shape), strict=True):
        window = each(lambda v, key, last=last: read_at(v, key, last), window, start)
    return window


def _overwritten(x: np.ndarray, update: np.ndarray, starts: Sequence[np.ndarray]) -> np.ndarray:
    sources = _window(
        each(graph.constant, np.arange(x.size).reshape(x.shape)), starts, update.shape
    )
    result = list(x.flat)
    for source, item in zip(sources.flat, update.flat, strict=True):
        for i in [int(source.value)] if source.is_constant else range(x.size):
            result[i] = where(equal(source, i), item, result[i])
    return graph.array(result).reshape(x.shape)


def positions(
    shape: tuple[int, ...], indices: np.ndarray, numbers: Any, sizes: Any, mode: Any
) -> np.ndarray:
    """The flat position that a gather reads for each element of its result, or -1 for none."""
    flat = np.arange(math.prod(shape)).reshape(shape)
    drops = mode == jax.lax.GatherScatterMode.FILL_OR_DROP
    mode = mode if drops else jax.lax.GatherScatterMode.CLIP
    return np.asarray(jax.lax.gather(flat, indices, numbers, sizes, mode=mode, fill_value=-1))


def _gathered(x: np.ndarray, indices: np.ndarray, params: dict[str, Any]) -> Any:
    layout = params["dimension_numbers"], params["slice_sizes"], params["mode"]
    fill = graph.constant(math.nan if params["fill_value"] is None else params["fill_value"])
    return graph.array([*x.flat, fill])[positions(x.shape, indices, *layout)]


def _gathered_at_run_time(x: np.ndarray, indices: np.ndarray, params: dict[str, Any]) -> Any:
    """A choice between the results of every possible index, as a table lookup needs."""
    numbers = params["dimension_numbers"]
    size = x.shape[numbers.start_index_map[0]]
    if size > _LONGEST_TABLE:
        return None
    cases = [_gathered(x, np.full(indices.shape, i), params) for i in range(-1, size + 1)]
    which = np.expand_dims(indices[..., 0], numbers.offset_dims)
    return select(each(lambda index: index + 1, which), *cases)


def _scattered(
    op: str | None, x: np.ndarray, indices: np.ndarray, updates: np.ndarray, params: dict[str, Any]
) -> np.ndarray:
    result, places = list(x.flat), scattered_places(x.shape, indices, updates.shape, params)
    for place, update in zip(places.flat, updates.flat, strict=True):
        if place >= 0:
            result[place] = apply(op, result[place], update) if op else update
    return graph.array(result).reshape(x.shape)


def scattered_places(
    shape: tuple[int, ...], indices: np.ndarray, updates: tuple[int, ...], params: dict[str, Any]
) -> np.ndarray:
    # A scatter writes where the gather that is its transpose reads.
    dims = params["dimension_numbers"]
    numbers = jax.lax.GatherDimensionNumbers(
        dims.update_window_dims,
        dims.inserted_window_dims,
        dims.scatter_dims_to_operand_dims,
        dims.operand_batching_dims,
        dims.scatter_indices_batching_dims,
    )
    windows = (updates[axis] for axis in dims.update_window_dims)
    single = (*dims.inserted_window_dims, *dims.operand_batching_dims)
    sizes = tuple(1 if axis in single else next(windows) for axis in range(len(shape)))
    return positions(shape, indices, numbers, sizes, params["mode"])
