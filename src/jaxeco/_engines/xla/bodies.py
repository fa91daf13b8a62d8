"""One turn of a loop for a whole pool, in which each number of a member is an array over them."""

import dataclasses
import functools
import math
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxeco._core.equations import Equations
from jaxeco._core.model import Model
from jaxeco._core.params import Params
from jaxeco._engines import philox
from jaxeco._engines.fused.columns import Signature
from jaxeco._engines.fused.program import Program
from jaxeco._symbolic import graph, lookups
from jaxeco._symbolic.graph import Node

# A value for each lane, or one scalar for them all.
Column = Any
# A value is worth keeping if it takes more operations than this.
_COSTLY = 10


class Turn(NamedTuple):
    updated: Sequence[Column]
    done: Column
    # Whether to record, the row, and then the values.
    record: Sequence[Column] = ()


class Arrays(NamedTuple):
    """The entries of all the array parameters in a row; and, under its first entry's place in that,
    any that each lane has its own of."""

    shared: Any
    own: dict[int, Any]


class Body(Protocol):
    """Hashable. `fixed` ends with the scalar parameters."""

    def __call__(
        self, arrays: Arrays, table: Any, carried: Sequence[Column], fixed: Sequence[Column], /
    ) -> Turn: ...


@dataclasses.dataclass(frozen=True)
class GraphBody:
    """The fused engine's graph as elementwise operations, which XLA joins into one GPU kernel."""

    program: Program
    is_for_cpu: bool

    def __call__(
        self, arrays: Arrays, table: Any, carried: Sequence[Column], fixed: Sequence[Column]
    ) -> Turn:
        program = self.program
        inputs: dict[Any, Any] = dict(
            zip((*program.carried, *program.fixed), (*carried, *fixed), strict=True)
        )
        nodes = program.nodes
        places: dict[Any, int] = {node: i for i, node in enumerate(program.shared)}
        inputs |= {node: _entry(arrays, places[node]) for node in nodes if node in places}
        for own in filter(None, map(lookups.table_of, nodes)):
            is_given = not own.is_constant
            inputs[own] = arrays.shared[places[own.key] :][: own.size] if is_given else own.values
        # XLA cannot know that this is 1.
        one = (table[0] == table[0]).astype(table.dtype) if self.is_for_cpu else None
        results = _evaluated(program.outputs, inputs, table, one)
        count = len(program.updated)
        return Turn(results[:count], results[count], results[count + 1 :])


def _entry(arrays: Arrays, place: int) -> Column:
    for first, block in arrays.own.items():
        if first <= place < first + len(block):
            return block[place - first]
    return arrays.shared[place]


def _evaluated(outputs: Sequence[Node], inputs: dict[Any, Any], table: Any, one: Any) -> list[Any]:
    """On a CPU, XLA makes a loop for each result, and repeats in it all that it needs, back to the
    last division. So a value that is costly and used twice is divided by `one`, and computed once."""
    values, ordered = dict(inputs), graph.in_order(outputs, inputs.__contains__)
    uses, costs = Counter(arg for node in ordered for arg in node.args), Counter[Node]()
    for node in ordered:
        if node in values:
            continue
        args = [values[arg] for arg in node.args]
        if node.is_constant:
            with np.errstate(over="ignore", under="ignore"):
                values[node] = np.asarray(node.value, bool if node.is_truth else table.dtype)
        elif node.op == "call":
            own = inputs | dict(zip(node.value.arguments, args, strict=True))
            values[node] = _evaluated(node.value.outputs, own, table, one)
        elif node.op == "result":
            values[node] = args[0][node.value]
        elif own := lookups.table_of(node):
            values[node] = lookups.read(node, args[0], inputs[own], jnp)
        elif node.op == "lookup":
            values[node] = table.at[args[0].astype(np.int32)].get(mode="clip")
        else:
            values[node] = _OPERATIONS[node.op](*args)
        costs[node] = 1 + sum(costs[arg] for arg in node.args) + _COSTLY * (node.op == "result")
        is_shared = uses[node] > 1 and node.op != "call" and not node.is_truth
        if one is not None and is_shared and costs[node] > _COSTLY and np.ndim(values[node]):
            values[node], costs[node] = lax.div(values[node], one), 0
    return [values[output] for output in outputs]


def _where(*operands: Any) -> Any:
    shape = max(map(np.shape, operands))
    test, yes, no = (v if np.shape(v) == shape else lax.broadcast(v, shape) for v in operands)
    return lax.select(test, yes, no)


def _scaled_exp(z: Any, sign: Any) -> Any:
    return lax.mul(
        sign, lax.exp(lax.min(z, np.asarray(math.log(np.finfo(z.dtype).max) - 1, z.dtype)))
    )


def _rough_log2(x: Any) -> Any:
    """As `elementary.rough_log2`: a float's bits, read as an integer, are linear in its logarithm."""
    info, top = np.finfo(x.dtype), lax.bitcast_convert_type(x, f"int{x.dtype.itemsize * 8}")
    return top.astype(x.dtype) * 2.0**-info.nmant + (info.minexp - 0.957)


def _rough_exp2(x: Any) -> Any:
    info = np.finfo(x.dtype)
    whole = jnp.clip(lax.floor(x + 0.5), info.minexp, info.maxexp - 1)
    bits = (whole + (1 - info.minexp)).astype(f"int{x.dtype.itemsize * 8}") << info.nmant
    rest = x - whole
    return lax.bitcast_convert_type(bits, x.dtype) * ((0.2426 * rest + 0.7036) * rest + 1)


# lax's own, which trace several times as fast as NumPy's interface to them.
_AS_IN_LAX = "add", "sub", "mul", "div", "neg", "abs", "min", "max", "lt", "le", "eq"
_OPERATIONS: dict[str, Callable[..., Any]] = {
    **{op: getattr(lax, op) for op in {*graph.FUNCTIONS, *_AS_IN_LAX} - {"rint", "fmod"}},
    **{op: getattr(lax, f"bitwise_{op}") for op in ("and", "or", "not")},
    "rint": jnp.rint,
    "fmod": lax.rem,
    "where": _where,
    "scaled_exp": _scaled_exp,
    "rough_log2": _rough_log2,
    "rough_exp2": _rough_exp2,
    **{op: functools.partial(philox.uniform, i) for i, op in enumerate(philox.OPERATIONS)},
}


@dataclasses.dataclass(frozen=True)
class MappedBody:
    """A JAX function under `vmap`: `step(model, table, carry, fixed)` gives a carry, done, a record."""

    step: Callable[..., Any]
    equations: Equations
    carried: Signature
    fixed: Signature

    def __call__(
        self, arrays: Arrays, table: Any, carried: Sequence[Column], fixed: Sequence[Column]
    ) -> Turn:
        def one(carried: Sequence[Any], fixed: Sequence[Any], own: dict[int, Any]) -> Turn:
            model, rest = self._model(arrays._replace(own=own), fixed), _tree(self.fixed, fixed)
            new, done, record = self.step(model, table, _tree(self.carried, carried), rest)
            return Turn(_scalars(new), done, _scalars(record))

        axes = jax.tree.map(lambda column: 0 if column.ndim else None, (list(carried), list(fixed)))
        lanes = max(map(np.shape, (*carried, *fixed)))
        each = jax.vmap(one, (*axes, 1), axis_size=lanes[0] if lanes else 1)
        return each(list(carried), list(fixed), arrays.own)

    def _model(self, arrays: Arrays, fixed: Sequence[Any]) -> Model:
        shapes = self.equations.parameter_shapes
        scalars = iter(fixed[len(fixed) - sum(not shape for _, shape in shapes) :])
        params, first = {}, 0
        for name, shape in shapes:
            last = first + (math.prod(shape) if shape else 0)
            shared = arrays.shared[first:last]
            params[name] = arrays.own.get(first, shared).reshape(shape) if shape else next(scalars)
            first = last
        return Model(Params(params), self.equations)


def _tree(of: Signature, scalars: Sequence[Any]) -> Any:
    leaves, first = [], 0
    for shape, dtype in of[1]:
        own, first = scalars[first : first + math.prod(shape)], first + math.prod(shape)
        leaf = jnp.stack(own) if own else jnp.zeros(0)
        # In float32, JAX has no 64-bit integers either.
        leaves.append(leaf.reshape(shape).astype(jax.dtypes.canonicalize_dtype(dtype)))
    return jax.tree.unflatten(of[0], leaves)


def _scalars(tree: Any) -> list[Any]:
    return [item for leaf in jax.tree.leaves(tree) for item in jnp.unstack(jnp.ravel(leaf))]
