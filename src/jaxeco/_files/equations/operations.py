"""What each operation computes, with NumPy for constants and checks, or with jax.numpy."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

XPP_TINY = 2.23e-15  # What XPPAUT divides by in the place of zero.


def _truth(xp: Any, condition: Any) -> Any:
    return xp.where(condition, 1.0, 0.0)


def _xpp_div(xp: Any, a: Any, b: Any) -> Any:
    # The root adds nothing to the value. It makes the derivative undefined at 0, as it truly is, so
    # that no stability is claimed for a point where a ratio is 0/0.
    return a / xp.where(b == 0, XPP_TINY + xp.sqrt(xp.abs(xp.where(b == 0, b, 1.0))), b)


def _xpp_mod(xp: Any, a: Any, b: Any) -> Any:
    remainder = xp.fmod(a, b)
    return xp.where(remainder < 0, remainder + b, remainder)


def _special(name: str) -> Callable[..., Any]:
    def apply(xp: Any, x: Any) -> Any:
        if xp is not np:
            import jax

            return getattr(jax.lax, name)(xp.asarray(x))
        from scipy import special

        return getattr(special, "gammaln" if name == "lgamma" else name)(x)

    return apply


def _named(name: str) -> Callable[..., Any]:
    return lambda xp, *values: getattr(xp, name)(*values)


def _comparison(name: str) -> Callable[..., Any]:
    return lambda xp, a, b: _truth(xp, getattr(xp, name)(a, b))


_UNARY = {
    **{name: _named(name) for name in ("exp", "expm1", "log", "log2", "log10", "log1p", "sqrt")},
    **{name: _named(name) for name in ("abs", "sign", "floor", "ceil")},
    **{name + h: _named(name + h) for name in ("sin", "cos", "tan") for h in ("", "h")},
    **{f"a{n}{h}": _named(f"arc{n}{h}") for n in ("sin", "cos", "tan") for h in ("", "h")},
    **{name: _special(name) for name in ("erf", "erfc", "lgamma")},
    "neg": _named("negative"),
    "not": lambda xp, a: _truth(xp, a == 0),
    "heav": lambda xp, a: xp.where(a < 0, 0.0, 1.0),
}
_IN_NUMPY = {"add": "add", "sub": "subtract", "mul": "multiply", "div": "divide", "mod": "mod"}
_IN_NUMPY |= {"min": "minimum", "max": "maximum", "atan2": "arctan2"}
_COMPARISONS = {"lt": "less", "gt": "greater", "le": "less_equal", "ge": "greater_equal"}
_COMPARISONS |= {"eq": "equal", "ne": "not_equal"}
_BINARY = {
    **{op: _named(name) for op, name in _IN_NUMPY.items()},
    **{op: _comparison(name) for op, name in _COMPARISONS.items()},
    "pow": lambda xp, a, b: xp.power(a, int(b) if _is_small_integer(b) else b),
    "and": lambda xp, a, b: _truth(xp, (a != 0) & (b != 0)),
    "or": lambda xp, a, b: _truth(xp, (a != 0) | (b != 0)),
    "xpp_div": _xpp_div,
    "xpp_div_by_constant": lambda xp, a, b: a / xp.where(b == 0, XPP_TINY, b),
    "xpp_mod": _xpp_mod,
}


def _shift(xp: Any, x: Any, by: float) -> Any:
    source = np.arange(len(x)).reshape(-1, *[1] * (x.ndim - 1)) - int(by)
    return xp.where((source >= 0) & (source < len(x)), xp.roll(x, int(by), 0), 0.0)


# These need arrays. Those with a whole number for a second argument go along the first dimension.
_OF_ARRAYS = {
    **{name: _named(name) for name in ("sum", "mean", "transpose")},
    "rowsum": lambda xp, x: xp.sum(x, axis=-1),
}
BY_COUNT = {
    "at": lambda xp, x, i: x[int(i)],
    "roll": lambda xp, x, by: xp.roll(x, int(by), 0),
    "shift": _shift,
}
ON_ARRAYS = _OF_ARRAYS | BY_COUNT | {"matmul": _named("matmul")}

OPERATIONS: dict[str, Callable[..., Any]] = _UNARY | _BINARY | ON_ARRAYS
OPERATIONS["if"] = lambda xp, condition, a, b: xp.where(condition != 0, a, b)
ARITY = dict.fromkeys(_UNARY, 1) | dict.fromkeys(_BINARY, 2) | {"if": 3}
ARITY |= dict.fromkeys(ON_ARRAYS, 2) | dict.fromkeys(_OF_ARRAYS, 1)


def _is_small_integer(value: Any) -> bool:
    """Such a power is a product, whose derivative is defined at 0 and below."""
    return (
        isinstance(value, float)
        and math.isfinite(value)
        and value == int(value)
        and abs(value) < 65
    )
