"""Elementary functions as polynomials and bit operations, which vectorise where libm cannot.

Each is accurate to a few units in the last place, unless `scaled_exp` is asked for less.
"""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from jaxeco._symbolic.graph import Node, apply, constant, equal, node, where

# Adding this leaves a float's nearest integer in its low bits.
_ROUNDER = 1.5 * 2.0**52
_LN2_HIGH = float.fromhex("0x1.62e42fee00000p-1")
_LN2_LOW = float.fromhex("0x1.a39ef35793c76p-33")
# π/2 in three parts; the first two have 33 bits, so that small multiples of them are exact.
_HALF_PI = tuple(
    map(float.fromhex, ("0x1.921fb544p0", "0x1.0b4611a6p-34", "0x1.3198a2e037073p-69"))
)
_SMALLEST_NORMAL = 2.0**-1022
FULL_DEGREE = 11


def _horner(x: Node, coefficients: Sequence[float]) -> Node:
    result = constant(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        result = result * x + coefficient
    return result


def _economised(series: Sequence[float], low: float, high: float, degree: int) -> list[float]:
    """Shorten a power series to a nearly minimax polynomial on an interval."""
    expansion = Polynomial(series).convert(kind=Chebyshev, domain=[low, high])
    # Subtracting the dropped tail leaves the leading coefficients exact.
    tail = (expansion - expansion.truncate(degree + 1)).convert(kind=Polynomial).coef
    return list(np.array(series[: degree + 1]) - tail[: degree + 1])


@functools.cache
def _exp_series(degree: int) -> list[float]:
    """(exp(r) - 1) / r for |r| ≤ ln(2) / 2."""
    return _economised([1 / math.factorial(k + 1) for k in range(18)], -0.347, 0.347, degree - 1)


@functools.cache
def _sine_series() -> list[float]:
    """(sin(r) / r - 1) / r² in powers of r², for |r| ≤ π / 2."""
    return _economised([-((-1) ** k) / math.factorial(2 * k + 3) for k in range(14)], 0, 2.47, 7)


@functools.cache
def _log_series() -> list[float]:
    """(2 atanh(s) / s - 2) / s² in powers of s², for |s| ≤ 0.1716."""
    return _economised([2 / (2 * k + 3) for k in range(16)], 0, 0.0295, 6)


def _split_exp(x: Node, degree: int) -> tuple[Node, Node]:
    """2**(k - 1) and exp(r) - 1, where x = k ln(2) + r. The first is 0 where exp(x) underflows."""
    x = apply("min", apply("max", x, -708.5), 710.0)
    shifted = x * (1 / math.log(2)) + (_ROUNDER + 1022)
    k = shifted - (_ROUNDER + 1022)
    r = x - k * _LN2_HIGH - k * _LN2_LOW
    return node("low_bits_as_exponent", (shifted,)), r * _horner(r, _exp_series(degree))


def exp(x: Node) -> Node:
    half_scale, excess = _split_exp(x, FULL_DEGREE)
    return half_scale * (excess * 2 + 2)


def scaled_exp(z: Node, sign: Node, degree: int) -> Node:
    """`sign * exp(z)` for a log coordinate: 0 below the normal range, and meaningless above it."""
    z = apply("min", apply("max", z, -709.0), 709.0)
    shifted = z * (1 / math.log(2)) + (_ROUNDER + 1023)
    k = shifted - (_ROUNDER + 1023)
    r = z - k * _LN2_HIGH - k * _LN2_LOW if degree >= FULL_DEGREE else z - k * math.log(2)
    scale = node("low_bits_as_exponent", (shifted,)) * sign
    return _horner(r, [1, *_exp_series(degree)]) * scale


def expm1(x: Node) -> Node:
    half_scale, excess = _split_exp(x, FULL_DEGREE + 1)
    return (half_scale * excess + (half_scale - 0.5)) * 2


def log(x: Node) -> Node:
    exponent, mantissa = node("exponent", (x,)), node("mantissa", (x,))
    is_high = mantissa > math.sqrt(2)
    exponent = where(is_high, exponent + 1, exponent)
    f = where(is_high, 0.5 * mantissa, mantissa) - 1
    s = f / (2 + f)
    small = s * (s * s * _horner(s * s, _log_series()) - f) + exponent * _LN2_LOW
    regular = exponent * _LN2_HIGH + (f + small)
    at_or_below_zero = where(x < 0, math.nan, -math.inf)
    return where(x < _SMALLEST_NORMAL, at_or_below_zero, where(x < math.inf, regular, x))


def log1p(x: Node) -> Node:
    u = 1 + x
    # The second term restores what rounding took from 1 + x.
    return log(u) + where((u > 0) & (u < math.inf), (x - (u - 1)) / u, 0)


def _sine(x: Node, quarter_turns: int) -> Node:
    """sin(x + quarter_turns π/2), from x = (2k - quarter_turns) π/2 + r."""
    shifted = (x * (1 / math.pi) + quarter_turns / 2) + _ROUNDER
    multiple = (shifted - _ROUNDER) * 2 - quarter_turns
    r = x
    for part in _HALF_PI:
        r = r - multiple * part
    square = r * r
    return node("negate_if_odd", (r * square * _horner(square, _sine_series()) + r, shifted))


def tanh(x: Node) -> Node:
    grown = expm1(2 * apply("min", abs(x), 20.0))
    return where(x < 0, -grown, grown) / (grown + 2)


def power(base: Node, exponent: Node) -> Node:
    size = where(equal(exponent, 0) | equal(base, 1), 1, exp(exponent * log(abs(base))))
    half = 0.5 * exponent
    sign = where(equal(apply("floor", half), half), 1, -1)
    sign = where(equal(apply("floor", exponent), exponent), sign, math.nan)
    return where(base < 0, sign * size, size)


def fmod(a: Node, b: Node) -> Node:
    size, step = abs(a), abs(b)
    rest = where(size < step, size, node("fma", (-apply("floor", size / step), step, size)))
    # The quotient may have been rounded up to a whole number.
    rest = where(rest < 0, rest + step, rest)
    return where(a < 0, -rest, rest)


def rough_log2(x: Node) -> Node:
    """Within 0.09 of log2(x), from the bits alone."""
    return node("exponent", (x,)) + (node("mantissa", (x,)) - 0.957)


def rough_exp2(x: Node) -> Node:
    """Within 1% of 2**x, for |x| < 1000."""
    shifted = x + (_ROUNDER + 1023)
    r = x - (shifted - (_ROUNDER + 1023))
    return node("low_bits_as_exponent", (shifted,)) * _horner(r, [1, 0.7036, 0.2426])


LOWERINGS: dict[str, Callable[..., Node]] = {
    "exp": exp,
    "scaled_exp": scaled_exp,
    "expm1": expm1,
    "log": log,
    "log1p": log1p,
    "sin": lambda x: _sine(x, 0),
    "cos": lambda x: _sine(x, 1),
    "tan": lambda x: _sine(x, 0) / _sine(x, 1),
    "tanh": tanh,
    "pow": power,
    "fmod": fmod,
    "rough_log2": rough_log2,
    "rough_exp2": rough_exp2,
}


def degree_for(rtol: float, *, is_fine: bool = True) -> int:
    """That of the exponentials of log coordinates, in a run with this tolerance."""
    return 6 if rtol > 9e-8 else FULL_DEGREE if is_fine else 8
