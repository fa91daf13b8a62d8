"""Expressions as quotients of polynomials, whose variables are their symbols and functions.

FLINT does the arithmetic: SymPy's own takes minutes to factor a polynomial in a dozen parameters.
"""

import functools
import math
from typing import Any, NamedTuple

import flint
import sympy

from jaxeco._formulas.algebra.field import Expr, TooLongError

_MOST_TERMS = 3000


class Ratio(NamedTuple):
    """In lowest terms. `top` and `bottom` are FLINT's polynomials in the `atoms`."""

    top: Any
    bottom: Any
    atoms: tuple[Expr, ...]

    def expression(self, polynomial: Any) -> Expr:
        if len(polynomial) > _MOST_TERMS:
            raise TooLongError(f"a formula has more than {_MOST_TERMS:,} terms")
        return sympy.Add(
            *(
                sympy.Mul(
                    sympy.Rational(int(number.p), int(number.q)),
                    *(atom ** int(n) for atom, n in zip(self.atoms, powers, strict=False) if n),
                )
                for powers, number in polynomial.terms()
            )
        )


def _is_arithmetic(part: Expr) -> bool:
    return part.is_Add or part.is_Mul or part.is_Rational or (part.is_Pow and part.exp.is_Integer)


@functools.lru_cache(maxsize=4096)
def ratio(whole: Expr) -> Ratio:
    """Raises ZeroDivisionError if a divisor is zero."""
    atoms, seen, waiting = [], set(), [whole]
    while waiting:
        if (part := waiting.pop()) not in seen:
            seen.add(part)
            waiting.extend(part.args) if _is_arithmetic(part) else atoms.append(part)
    if seen & {sympy.nan, sympy.zoo}:
        raise ZeroDivisionError
    atoms.sort(key=sympy.default_sort_key)
    ring = flint.fmpq_mpoly_ctx.get(("x", max(len(atoms), 1)), "lex")
    one = ring.constant(1)
    known = {atom: (own, one) for atom, own in zip(atoms, ring.gens(), strict=False)}

    def lowest(top: Any, bottom: Any) -> tuple[Any, Any]:
        if bottom.is_zero():
            raise ZeroDivisionError
        common = one if bottom.is_constant() else top.gcd(bottom)
        return top / common, bottom / common

    def of(part: Expr) -> tuple[Any, Any]:
        if part in known:
            return known[part]
        if part.is_Rational:
            return ring.constant(flint.fmpq(int(part.p), int(part.q))), one
        if part.is_Pow:
            top, bottom = of(part.base)[:: 1 if part.exp > 0 else -1]
            known[part] = lowest(top ** abs(int(part.exp)), bottom ** abs(int(part.exp)))
            return known[part]
        top, bottom = of(part.args[0])
        for a, b in map(of, part.args[1:]):
            top, bottom = lowest(top * b + a * bottom if part.is_Add else top * a, bottom * b)
        known[part] = top, bottom
        return top, bottom

    return Ratio(*of(whole), tuple(atoms))


@functools.lru_cache(maxsize=4096)
def factors(whole: Expr) -> tuple[Expr, tuple[tuple[Expr, int], ...]]:
    """A number, and each irreducible factor with its power."""
    own, number, found = ratio(whole), sympy.S.One, []
    for polynomial, way in ((own.top, 1), (own.bottom, -1)):
        if len(polynomial) > 10 * _MOST_TERMS:
            raise TooLongError(f"a formula has more than {_MOST_TERMS:,} terms")
        size, parts = polynomial.factor()
        number *= sympy.Rational(int(size.p), int(size.q)) ** way
        found += [(own.expression(part), way * int(power)) for part, power in parts]
    return number, tuple(found)


def factored(whole: Expr) -> Expr:
    number, parts = factors(whole)
    return number * sympy.Mul(*(part**power for part, power in parts))


def is_zero(whole: Expr) -> bool:
    return ratio(whole).top.is_zero()


def coefficients(whole: Expr, x: Expr) -> list[Expr] | None:
    """Of the numerator, by rising powers of `x`; None if a function reads `x`."""
    own = ratio(whole)
    if any(atom != x and atom.has(x) for atom in own.atoms):
        return None
    if x not in own.atoms:
        return [own.expression(own.top)]
    place, top, found = own.atoms.index(x), own.top, []
    for power in range(top.degrees()[place] + 1):
        found.append(own.expression(top.subs({place: 0}) / math.factorial(power)))
        top = top.derivative(place)
    return found


def length(whole: Expr) -> int:
    """How many symbols and numbers are written."""
    return sum(map(length, whole.args)) if whole.args else int(whole != -1)


def tidy(whole: Expr) -> Expr:
    """Factored, and with the terms of each factor grouped as a person would."""
    number, parts = factors(whole)
    return number * sympy.Mul(*(grouped(part) ** power for part, power in parts))


@functools.lru_cache(maxsize=4096)
def grouped(polynomial: Expr) -> Expr:
    """The shortest of the ways to gather its terms by one symbol."""
    terms = sympy.Add.make_args(polynomial)
    if not 2 < len(terms) <= 120:
        return polynomial
    ways, counts = (
        [polynomial],
        {x: sum(term.has(x) for term in terms) for x in polynomial.free_symbols},
    )
    commonest = sorted(counts, key=lambda x: (-counts[x], x.name))
    for x in commonest[: 6 if len(terms) < 12 else 2]:
        if len(parts := coefficients(polynomial, x) or []) > 1:
            ways.append(sympy.Add(*(tidy(own) * x**k for k, own in enumerate(parts) if own)))
    return min(ways, key=length)


def sides(whole: Expr) -> tuple[Expr, Expr]:
    """A sum as its gains and its losses."""
    terms = sympy.Add.make_args(whole)
    losses = [term for term in terms if term.as_coeff_Mul()[0] < 0]
    return sympy.Add(*(term for term in terms if term not in losses)), -sympy.Add(*losses)
