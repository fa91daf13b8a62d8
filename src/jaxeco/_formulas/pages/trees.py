"""SymPy's expressions as the trees that are typeset, in the order in which a person writes them."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import sympy

from jaxeco._files.equations.tree import Call, Chain, Expression, Name, Number
from jaxeco._formulas.algebra.field import Expr
from jaxeco._formulas.points import value_of

# A fraction with a larger divisor is written as a decimal, if that is short.
_PLAIN_DIVISOR = 9


@dataclasses.dataclass(frozen=True)
class Writer:
    # What each symbol is called. Factors are written in this order.
    names: Mapping[Expr, str]
    # The symbols' values at some point. A factor is written the way round in which it is positive there.
    sample: Mapping[Expr, Any] = dataclasses.field(default_factory=dict)

    def tree(self, whole: Expr) -> Expression:
        is_negative, own = self._signed(whole)
        return Call("-", (own,)) if is_negative else own

    def relation(self, left: Expr, sign: str, right: Expr) -> Expression:
        return Chain(self.tree(left), ((sign, self.tree(right)),))

    def _signed(self, whole: Expr) -> tuple[bool, Expression]:
        if whole.is_Add:
            terms = sorted(
                map(self._signed, sorted(whole.args, key=self._rank)), key=lambda k: k[0]
            )
            first = Call("-", (terms[0][1],)) if terms[0][0] else terms[0][1]
            return False, Chain(first, tuple(("+-"[sign], own) for sign, own in terms[1:]))
        if (
            whole.is_Mul
            or whole.is_Rational
            or (whole.is_Pow and whole.exp.is_Rational and whole.exp < 0)
        ):
            return self._product(whole)
        return False, self._plain(whole)

    def _plain(self, whole: Expr) -> Expression:
        if whole.is_Symbol:
            return Name(self.names[whole])
        if whole.is_number and not whole.args:
            return Number(float(whole))
        if whole.is_Pow:
            is_root = whole.exp == sympy.S.Half
            return (
                Call("sqrt", (self.tree(whole.base),))
                if is_root
                else self.relation(whole.base, "^", whole.exp)
            )
        if whole.is_Relational:
            return self.relation(whole.lhs, whole.rel_op, whole.rhs)
        if isinstance(whole, sympy.And | sympy.Or):
            first, *rest = map(self.tree, whole.args)
            return Chain(
                first, tuple(("&" if isinstance(whole, sympy.And) else "|", k) for k in rest)
            )
        if isinstance(whole, sympy.Piecewise):
            (value, test), *rest = (own.args for own in whole.args)
            return Call(
                "if", (self.tree(test), self.tree(value), self.tree(sympy.Piecewise(*rest)))
            )
        return Call(type(whole).__name__.lower(), tuple(map(self.tree, whole.args)))

    def _product(self, whole: Expr) -> tuple[bool, Expression]:
        number, rest = whole.as_coeff_Mul()
        parts: list[list[Expr]] = [
            list(own.as_base_exp())
            if isinstance(own, sympy.Pow) and own.exp.is_Rational
            else [own, sympy.S.One]
            for own in sorted(sympy.Mul.make_args(rest), key=self._rank)
            if own != 1
        ]
        if len(roots := [own for own in parts if own[1].q == 2]) > 1:
            within = sympy.Mul(*(base ** (2 * power) for base, power in roots))
            parts = [own for own in parts if own not in roots] + [[within, sympy.S.Half]]
        sums = [own for own in parts if own[0].is_Add and own[1].is_Integer]
        for own in sums:
            if self._is_backwards(own[0]):
                own[0], number = -own[0], number * (-1) ** own[1]
        mixed = [k for k in sums if k[1] % 2 and any(t.as_coeff_Mul()[0] < 0 for t in k[0].args)]
        if number < 0 and mixed:
            own = max(mixed, key=lambda own: own[1])
            own[0], number = -own[0], -number
        size = abs(number)
        is_decimal = size.q > _PLAIN_DIVISOR and sympy.Rational(f"{float(size):.10g}") == size
        above: Any
        below: Any
        above, below = (
            [Number(float(k))] * (k != 1) for k in ((size, 1) if is_decimal else (size.p, size.q))
        )
        for base, power in parts:
            own = (
                self.tree(base)
                if abs(power) == 1
                else self._plain(sympy.Pow(base, abs(power), evaluate=False))
            )
            (above if power > 0 else below).append(own)
        top = _multiplied(above)
        return bool(number < 0), Chain(top, (("/", _multiplied(below)),)) if below else top

    def _is_backwards(self, whole: Expr) -> bool:
        if whole.free_symbols <= self.sample.keys():
            return bool(value_of(whole, dict(self.sample)) < 0)
        return all(term.as_coeff_Mul()[0] < 0 for term in whole.args)

    def _rank(self, whole: Expr) -> tuple[Any, ...]:
        """Numbers, then symbols, then brackets; and a sum's terms by their last symbols."""
        places = {symbol: i for i, symbol in enumerate(self.names)}
        base = whole.base if whole.is_Pow else whole
        read = sorted((places.get(own, -1) for own in whole.free_symbols), reverse=True)
        return not (base.is_Symbol or base.is_Mul or whole.is_number), read


def _multiplied(factors: list[Any]) -> Expression:
    return (
        Chain(factors[0], tuple(("*", own) for own in factors[1:]))
        if factors[1:]
        else (*factors, Number(1))[0]
    )
