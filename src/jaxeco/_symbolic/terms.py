"""The size of the terms that make up each rate, against which "zero" and "rounding" are measured.

The size of `a - b` is |a| + |b|, and that of any function follows from its arguments' by the chain
rule. It is a running error bound (Higham 2002, section 3.3) without the factor of machine epsilon,
and does not depend on the units of the states or of time.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxeco._core.jax_internals import Operation, Traced, traced
from jaxeco._core.model import Model
from jaxeco._core.shapes import Scalar, Vector
from jaxeco._symbolic import graph

# A value, and its size if it is a float.
_Sized = tuple[Any, Any]

# A divisor that has lost more digits than this marks a pole, which must not pass for a root.
_MOST_CANCELLED = 1e6

# These add, copy or choose among their arguments, so the sizes pass through them as derivatives do.
_LINEAR = {
    "broadcast_in_dim", "clamp", "concatenate", "convert_element_type", "copy", "copy_p", "cumsum",
    "dynamic_slice", "dynamic_update_slice", "gather", "max", "min", "pad", "reduce_max",
    "reduce_min", "reduce_sum", "reshape", "rev", "scatter", "scatter-add", "select_n", "slice",
    "split", "squeeze", "stack", "tile", "transpose", "unstack",
}  # fmt: skip
_ELEMENTWISE = {
    *graph.FUNCTIONS, "ceil", "exp2", "integer_pow", "log2", "logistic", "one_minus_square", "rem",
    "round", "rsqrt", "sign", "square",
}  # fmt: skip


def rates_and_terms(model: Model, t: Scalar, x: Vector) -> tuple[Vector, Vector]:
    """The rates, and for each the size of its terms."""
    return _traced_once(Model(model.params, model._equations), t, x, False)


def rates_and_rounding(model: Model, t: Scalar, x: Vector) -> tuple[Vector, Vector]:
    """As above, but with exact inputs: 1 - x is rounded by its own size, however near x is to 1."""
    return _traced_once(Model(model.params, model._equations), t, x, True)


def values_and_terms(function: Callable[..., Any], *arguments: Any) -> tuple[Any, Any]:
    """Likewise for any function that gives one array."""
    return _Sizer(False).of_function(function, *arguments)


@jax.jit(static_argnums=3)
def _traced_once(model: Model, t: Scalar, x: Vector, is_exact: bool) -> tuple[Vector, Vector]:
    sizer = _Sizer(is_exact)
    rates, terms = sizer.of_function(lambda m, t, y: m(t, y), model, t, x)
    if sizer.has_gaps:
        # A callback has no derivative, and then the sizes are as good as they can be.
        with contextlib.suppress(ValueError, NotImplementedError, TypeError):
            terms += _finite(jnp.abs(model.jacobian(t, x) * x)).sum(axis=1)
    return rates, terms


def _finite(size: Any) -> Any:
    # An infinite slope, as of a square root at 0, times a size of 0.
    return jnp.where(jnp.isfinite(size), size, 0)


def _is_float(value: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(value), jnp.floating)


def _own_size(value: Any) -> Any:
    return jnp.abs(value) if _is_float(value) else None


class _Sizer:
    def __init__(self, is_exact: bool) -> None:
        self.is_exact = is_exact
        # Whether some operation, such as a loop, hid the terms within it.
        self.has_gaps = False

    def _input(self, value: Any) -> _Sized:
        is_zero = self.is_exact and _is_float(value)
        return value, jnp.zeros_like(value) if is_zero else _own_size(value)

    def of_function(self, function: Callable[..., Any], *arguments: Any) -> tuple[Any, Any]:
        inputs = list(map(self._input, jax.tree.leaves(arguments)))
        (result,) = self._run(traced(function, *arguments)[0], inputs)
        return result

    def _run(self, program: Traced, inputs: Sequence[_Sized]) -> list[_Sized]:
        return program.interpret(inputs, lambda value, _: self._input(value), self._apply)

    def _apply(self, operation: Operation, inputs: list[_Sized]) -> list[_Sized]:
        if inner := operation.called():
            return self._run(inner, inputs)
        args, sizes = [value for value, _ in inputs], [size for _, size in inputs]
        return list(zip(*self._primitive(operation, args, sizes), strict=True))

    def _primitive(
        self, operation: Operation, args: list[Any], sizes: list[Any]
    ) -> tuple[Any, Any]:
        name, apply = operation.name, operation.apply
        results = apply(*args)
        floats = [i for i, size in enumerate(sizes) if size is not None]
        if not floats or not all(map(_is_float, results)):
            self.has_gaps |= bool(floats) and any(map(_is_float, results))
            return results, list(map(_own_size, results))

        def moved(which: list[int]) -> list[Any]:
            def function(*chosen: Any) -> list[Any]:
                return apply(
                    *(dict(enumerate(args)) | dict(zip(which, chosen, strict=True))).values()
                )

            primals = [jnp.asarray(args[i]) for i in which]
            changes = [jnp.asarray(sizes[i], p.dtype) for i, p in zip(which, primals, strict=True)]
            return jax.jvp(function, primals, changes)[1]

        value, a, b = results[0], args[0], args[-1]
        match name:
            case "add" | "add_any" | "sub":
                size = sizes[0] + sizes[1]
            case "neg" | "abs" | "stop_gradient":
                size = sizes[0]
            case "mul" | "dot_general" if len(floats) == 2:
                size = apply(sizes[0], jnp.abs(b))[0] + apply(jnp.abs(a), sizes[1])[0]
            case "div":
                by_divisor = jnp.minimum(sizes[1], _MOST_CANCELLED * jnp.abs(b))
                size = (sizes[0] + jnp.abs(value) * by_divisor) / jnp.abs(b)
            case _ if name in _LINEAR:
                return results, moved(floats)
            case _ if name in _ELEMENTWISE:
                size = jnp.abs(value) + sum(_finite(jnp.abs(moved([i])[0])) for i in floats)
            case _:
                self.has_gaps = True
                return results, list(map(_own_size, results))
        return results, [size + jnp.abs(value) if self.is_exact else size]
