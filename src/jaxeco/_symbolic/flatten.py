"""Trace a JAX function into a graph of scalar operations.

An array is a NumPy array of nodes. A primitive with no rule becomes `opaque` nodes, so the rest of
the function can still be analysed. Dispatch is by the primitive's name, which is the part that
JAX's versions share.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.core
import numpy as np

from jaxeco._symbolic import graph, primitives
from jaxeco._symbolic.graph import Node

MAX_OPERATIONS = 400_000

_CALLS = {"jit", "pjit", "closed_call", "core_call", "custom_jvp_call", "custom_vjp_call",
          "checkpoint", "remat", "remat2"}  # fmt: skip

# Jitted functions with this prefix stand for the graph operation named by the rest.
_INTRINSIC = "_jaxeco_"


class TooLargeError(Exception):
    def __str__(self) -> str:
        return f"has more than {MAX_OPERATIONS:,} scalar operations"


def trace(function: Callable[..., Any], *arguments: Any, dtypes: Any = None) -> tuple[Any, Any]:
    """Call `function` on pytrees of node arrays; give its result as such, and as shapes.

    `dtypes` lists the types of the arguments' leaves, if some are integers.
    """
    leaves, tree = jax.tree.flatten(arguments)
    leaves = [graph.array(leaf) for leaf in leaves]
    dtypes = dtypes or [
        bool if leaf.size and leaf.flat[0].is_truth else np.float64 for leaf in leaves
    ]
    with jax.enable_x64(True), jax.core.eval_context():
        shapes = [jax.ShapeDtypeStruct(a.shape, d) for a, d in zip(leaves, dtypes, strict=True)]
        closed, result = jax.make_jaxpr(
            lambda *flat: function(*jax.tree.unflatten(tree, flat)), return_shape=True
        )(*shapes)
        outputs = _Flattener().run(closed, leaves)
    return jax.tree.unflatten(jax.tree.structure(result), outputs), result


def unsupported(outputs: Sequence[Node]) -> list[str]:
    """The primitives without a rule that `outputs` depend on."""
    return sorted({n.value[0] for n in graph.in_order(outputs) if n.op == "opaque"})


def constants(value: Any) -> np.ndarray:
    if jax.numpy.issubdtype(getattr(value, "dtype", np.float64), jax.dtypes.extended):
        return _opaque("random numbers", (), value.shape)
    if isinstance(value, jax.core.Tracer):
        return _opaque("a value traced outside the model", (), value.shape)
    value = np.asarray(value)
    if value.dtype.kind == "c":
        return _opaque("complex numbers", (), value.shape)
    return graph.array([graph.constant(item) for item in value.flat]).reshape(value.shape)


def _opaque(name: str, needs: tuple[Node, ...], shape: tuple[int, ...]) -> np.ndarray:
    call = graph.node("opaque", needs, (name, object()))
    parts = [graph.node("opaque", (call,), (name, i)) for i in range(math.prod(shape))]
    return graph.array(parts).reshape(shape)


def called(equation: Any) -> Any:
    """The program that an equation only calls, or None."""
    if equation.primitive.name in _CALLS:
        return equation.params.get("jaxpr") or equation.params["call_jaxpr"]
    return _expansion(equation) if equation.primitive.name == "call_hi_primitive" else None


def _expansion(equation: Any) -> Any:
    """A composite primitive of newer JAX in terms of plain ones, if it takes only arrays."""
    composite = next((p for p in equation.params.values() if hasattr(p, "expand")), None)
    if composite is None or len(getattr(composite, "in_avals", ())) != len(equation.invars):
        return None
    shapes = [jax.ShapeDtypeStruct(var.aval.shape, var.aval.dtype) for var in equation.invars]
    return jax.make_jaxpr(lambda *args: composite.expand(*args))(*shapes)


class _Flattener:
    def __init__(self) -> None:
        self.operations = 0

    def run(self, closed: Any, inputs: Sequence[np.ndarray]) -> list[np.ndarray]:
        jaxpr = getattr(closed, "jaxpr", closed)
        held = map(constants, getattr(closed, "consts", ()))
        values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*held, *inputs), strict=True))

        def read(atom: Any) -> np.ndarray:
            if not hasattr(atom, "val"):
                return values[atom]
            return np.broadcast_to(constants(atom.val), atom.aval.shape)

        for equation in jaxpr.eqns:
            results = self._equation(equation, [read(atom) for atom in equation.invars])
            values.update(zip(equation.outvars, map(graph.array, results), strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _equation(self, equation: Any, args: list[np.ndarray]) -> Sequence[Any]:
        name, params = equation.primitive.name, equation.params
        if name in _CALLS and str(params.get("name")).startswith(_INTRINSIC):
            return [primitives.each(params["name"].removeprefix(_INTRINSIC), *args)]
        if inner := called(equation):
            return self.run(inner, args)
        if name == "cond":
            branches = [self.run(branch, args[1:]) for branch in params["branches"]]
            return [primitives.select(args[0], *cases) for cases in zip(*branches, strict=True)]
        if name == "scan":
            return self._scan(equation, args)
        self.operations += primitives.cost(equation)
        if self.operations > MAX_OPERATIONS:
            raise TooLargeError
        results = primitives.evaluate(equation, args)
        if results is not None:
            return results
        if all(map(primitives.is_known, args)) and not equation.effects:
            return [constants(result) for result in primitives.bind(equation, args)]
        needs = tuple(item for arg in args for item in arg.flat)
        return [_opaque(name, needs, var.aval.shape) for var in equation.outvars]

    def _scan(self, equation: Any, args: list[np.ndarray]) -> list[np.ndarray]:
        params = equation.params
        body, length = params["jaxpr"], params["length"]
        # Scanned arrays are those that lose an axis on the way in, or gain one on the way out.
        inner = getattr(body, "jaxpr", body)
        scanned = sum(a.ndim > v.aval.ndim for a, v in zip(args, inner.invars, strict=True))
        carried = sum(
            outer.aval.ndim == var.aval.ndim
            for outer, var in zip(equation.outvars, inner.outvars, strict=True)
        )
        first = len(args) - scanned
        held, carry, stacks = args[: first - carried], args[first - carried : first], args[first:]
        stacked = [np.empty(var.aval.shape, object) for var in equation.outvars[carried:]]
        for i in reversed(range(length)) if params["reverse"] else range(length):
            results = self.run(body, [*held, *carry, *(stack[i, ...] for stack in stacks)])
            carry = results[:carried]
            for stack, result in zip(stacked, results[carried:], strict=True):
                stack[i, ...] = result
        return [*carry, *stacked]
