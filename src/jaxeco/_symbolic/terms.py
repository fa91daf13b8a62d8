"""The size of the terms that make up each rate, against which "zero" and "rounding" are measured.

The size of `a - b` is |a| + |b|, and that of any function follows from its arguments' by the chain
rule. It is a running error bound (Higham 2002, section 3.3) without the factor of machine epsilon,
and does not depend on the units of the states or of time.
"""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxeco._core.model import Model
from jaxeco._core.shapes import Scalar, Vector
from jaxeco._symbolic import flatten, graph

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

    def of_input(self, value: Any) -> Any:
        return jnp.zeros_like(value) if self.is_exact and _is_float(value) else _own_size(value)

    def of_function(self, function: Callable[..., Any], *arguments: Any) -> tuple[Any, Any]:
        closed, given = jax.make_jaxpr(function)(*arguments), jax.tree.leaves(arguments)
        (values,), (terms,) = self.run(closed, given, list(map(self.of_input, given)))
        return values, terms

    def run(self, closed: Any, values: Sequence[Any], sizes: Sequence[Any]) -> tuple[Any, Any]:
        jaxpr = getattr(closed, "jaxpr", closed)
        held = [(value, self.of_input(value)) for value in getattr(closed, "consts", ())]
        pairs = (*held, *zip(values, sizes, strict=True))
        known = dict(zip((*jaxpr.constvars, *jaxpr.invars), pairs, strict=True))

        def read(atoms: Sequence[Any]) -> tuple[list[Any], list[Any]]:
            found = [
                (a.val, self.of_input(a.val)) if hasattr(a, "val") else known[a] for a in atoms
            ]
            return [value for value, _ in found], [size for _, size in found]

        for equation in jaxpr.eqns:
            results = zip(*self._equation(equation, *read(equation.invars)), strict=True)
            known.update(zip(equation.outvars, results, strict=True))
        return read(jaxpr.outvars)

    def _equation(self, equation: Any, args: list[Any], sizes: list[Any]) -> tuple[Any, Any]:
        if inner := flatten.called(equation):
            return self.run(inner, args, sizes)
        name, apply = equation.primitive.name, functools.partial(_bound, equation)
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


def _bound(equation: Any, *args: Any) -> list[Any]:
    result = equation.primitive.bind(*args, **equation.params)
    return list(result) if equation.primitive.multiple_results else [result]
