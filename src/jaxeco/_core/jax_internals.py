"""All that jaxeco needs of JAX beyond its public interface, so that a new JAX is met here alone.

Elsewhere, a traced function is a `Traced` of `Operation`s. An operation is known by its
primitive's name, which is the part that JAX's versions share.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.core
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

Value = TypeVar("Value")

_CALLS = {"jit", "pjit", "closed_call", "core_call", "custom_jvp_call", "custom_vjp_call",
          "checkpoint", "remat", "remat2"}  # fmt: skip


class ArrayType(Protocol):
    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def dtype(self) -> Any: ...


class Traced:
    """A jaxpr, with or without the constants that it closes over."""

    def __init__(self, traced: Any) -> None:
        self._jaxpr = getattr(traced, "jaxpr", traced)
        self.constants: Sequence[Any] = getattr(traced, "consts", ())

    def with_constants(self, constants: Sequence[Any]) -> "Traced":
        own = Traced(self._jaxpr)
        own.constants = constants
        return own

    def interpret(
        self,
        inputs: Sequence[Value],
        constant: Callable[[Any, ArrayType], Value],
        apply: Callable[["Operation", list[Value]], Sequence[Value]],
    ) -> list[Value]:
        """The outputs, in values of the caller's own kind.

        `constant` makes one of a number or an array, which may need broadcasting to its type.
        `apply` gives an operation's results from its arguments.
        """
        jaxpr = self._jaxpr
        held = zip(jaxpr.constvars, self.constants, strict=True)
        values = {variable: constant(value, variable.aval) for variable, value in held}
        values.update(zip(jaxpr.invars, inputs, strict=True))

        def read(atoms: Sequence[Any]) -> list[Value]:
            return [constant(a.val, a.aval) if hasattr(a, "val") else values[a] for a in atoms]

        for equation in jaxpr.eqns:
            results = apply(Operation(equation), read(equation.invars))
            values.update(zip(equation.outvars, results, strict=True))
        return read(jaxpr.outvars)


class ScanLoop(NamedTuple):
    """The arguments are `held` constants, the `carried` values, and then the scanned arrays."""

    body: Traced
    steps: Sequence[int]
    held: int
    carried: int


class Operation:
    """One equation of a jaxpr. `params` are those of its primitive, as `jax.lax` names them."""

    def __init__(self, equation: Any) -> None:
        self._equation = equation
        self.name: str = equation.primitive.name
        self.params: dict[str, Any] = equation.params
        self.inputs: list[ArrayType] = [atom.aval for atom in equation.invars]
        self.outputs: list[ArrayType] = [atom.aval for atom in equation.outvars]

    @property
    def has_effects(self) -> bool:
        return bool(self._equation.effects)

    @property
    def function_name(self) -> str:
        """That of the jitted function that it calls, or "" if it is no call."""
        return str(self.params.get("name")) if self.name in _CALLS else ""

    def apply(self, *args: Any) -> list[Any]:
        """Its results, as JAX computes or traces them."""
        primitive = self._equation.primitive
        result = primitive.bind(*args, **self.params)
        return list(result) if primitive.multiple_results else [result]

    def called(self) -> Traced | None:
        """The program that it only calls."""
        if self.name in _CALLS:
            return Traced(self.params.get("jaxpr") or self.params["call_jaxpr"])
        if self.name != "call_hi_primitive":
            return None
        # A composite primitive of newer JAX expands into plain ones, if it takes only arrays.
        composite = next((p for p in self.params.values() if hasattr(p, "expand")), None)
        if composite is None or len(getattr(composite, "in_avals", ())) != len(self.inputs):
            return None
        shapes = [jax.ShapeDtypeStruct(own.shape, own.dtype) for own in self.inputs]
        return traced(lambda *args: composite.expand(*args), *shapes)[0]

    def branches(self) -> list[Traced]:
        """Those of a `cond`."""
        return list(map(Traced, self.params["branches"]))

    def scan(self) -> ScanLoop:
        body, steps = Traced(self.params["jaxpr"]), range(self.params["length"])

        def unchanged(outer: list[ArrayType], inner: Sequence[Any]) -> int:
            # Scanned arrays are those that lose an axis on the way in, or gain one on the way out.
            return sum(len(a.shape) == b.aval.ndim for a, b in zip(outer, inner, strict=True))

        carried = unchanged(self.outputs, body._jaxpr.outvars)
        held = unchanged(self.inputs, body._jaxpr.invars) - carried
        return ScanLoop(body, steps[::-1] if self.params["reverse"] else steps, held, carried)


def traced(function: Callable[..., Any], *arguments: Any) -> tuple[Traced, Any]:
    """The function as a program of the arguments' leaves, and the shapes of its result."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    return Traced(closed), shapes


def is_traced(tree: Any) -> bool:
    """Whether any leaf is being traced by `jit`, `grad` or `vmap`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def outside_traces() -> AbstractContextManager[None]:
    """Within it, JAX computes at once, even under a caller's `jit`."""
    return jax.core.eval_context()


def leaves_read(function: Callable[..., Any], *arguments: Any) -> list[bool]:
    """For each leaf of the arguments, whether the function does anything with it."""
    with outside_traces():
        program = jax.make_jaxpr(lambda *own: function(*own))(*arguments).jaxpr
    used = {id(atom) for step in program.eqns for atom in step.invars}
    used.update(map(id, program.outvars))
    return [id(atom) in used for atom in program.invars]


def arrays_held(function: Callable[..., Any], *arguments: Any) -> list[Any]:
    """The arrays that a function closes over."""
    return list(jax.make_jaxpr(lambda *own: function(*own))(*arguments).consts)


def _product(a: Any, b: Any) -> Any:
    return jnp.where((a == 0) | (b == 0), 0, a * b)


def _batched_product(arrays: Sequence[Any], axes: Sequence[int | None]) -> tuple[Any, int]:
    pairs = zip(arrays, axes, strict=True)
    return strong_product(*(v[None] if k is None else jnp.moveaxis(v, k, 0) for v, k in pairs)), 0


def _transposed_product(cotangent: Any, a: Any, b: Any) -> tuple[Any, Any]:
    if type(cotangent) is ad.Zero:
        return None, None
    if ad.is_undefined_primal(a):
        return strong_product(cotangent, b), None
    return None, strong_product(a, cotangent)


def strong_product(a: Any, b: Any) -> Any:
    """`a * b`, where 0 times NaN is 0, in reverse mode too. So a derivative that does not exist
    spoils only what uses it."""
    dtype = jnp.result_type(a, b)
    return _strong_product.bind(*(own.astype(dtype) for own in jnp.broadcast_arrays(a, b)))


_strong_product = Primitive("strong_product")
_strong_product.def_impl(_product)
_strong_product.def_abstract_eval(lambda a, b: jax.core.ShapedArray(a.shape, a.dtype))
mlir.register_lowering(_strong_product, mlir.lower_fun(_product, multiple_results=False))
ad.defjvp(
    _strong_product, lambda da, _, b: strong_product(da, b), lambda db, a, _: strong_product(a, db)
)
ad.primitive_transposes[_strong_product] = _transposed_product
batching.primitive_batchers[_strong_product] = _batched_product
