"""Signs that can be proved from those of the symbols, and from conditions known to hold."""

import dataclasses
import functools
from collections.abc import Iterable, Iterator

import sympy

from jaxeco._formulas.algebra.field import Expr
from jaxeco._formulas.algebra.rational import coefficients, factors, length, ratio

# A condition that is `NEUTRAL` is exactly on its boundary, whatever the parameters.
ALWAYS, NEVER, NEUTRAL = sympy.S.One, sympy.S.NegativeOne, sympy.S.Zero
# A longer factor is not tried against the facts, and no more facts than these are used together.
_LONGEST, _MOST_FACTS = 400, 2


@dataclasses.dataclass(frozen=True)
class SignRules:
    shares: tuple[Expr, ...]
    facts: tuple[Expr, ...] = ()

    def given(self, facts: Iterable[Expr]) -> "SignRules":
        return SignRules(self.shares, (*self.facts, *facts))

    def of(self, whole: Expr) -> int:
        """1 or -1; or 0 if it is zero, or its sign is not proved."""
        own = self.essential(whole)
        return int(own) if own.is_Number else 0

    def essential(self, whole: Expr) -> Expr:
        """With the sign of `whole`, and without the factors whose signs are known."""
        number, parts = factors(whole)
        rest = sympy.sign(number)
        for part in (part for part, power in parts if power % 2):
            if isinstance(part, sympy.log):
                rest *= self.essential(part.args[0] - 1)
                continue
            rest *= self._of_factor(part, self.facts, _MOST_FACTS) or part
        return rest

    def fewest(self, conditions: Iterable[Expr]) -> tuple[Expr, ...]:
        """Those that the others do not imply; or just `NEVER`, or `NEUTRAL`."""
        kept = list(dict.fromkeys(map(self.essential, conditions)))
        for index in sorted(range(len(kept)), key=lambda i: length(kept[i])):
            others = (own for own in (*kept[:index], *kept[index + 1 :]) if not own.is_Number)
            kept[index] = self.given(others).essential(kept[index])
        for verdict in (own for own in (NEVER, NEUTRAL) if own in kept):
            return (verdict,)
        return tuple(own for own in kept if own != ALWAYS)

    def _of_factor(self, part: Expr, facts: tuple[Expr, ...], depth: int) -> int:
        if sign := _plain(part, self.shares):
            return sign
        if part in facts or -part in facts:
            return 1 if part in facts else -1
        for fact in facts if depth and length(part) < _LONGEST else ():
            for symbol, value in _ways_to_hold(fact, self.shares):
                if not part.has(symbol):
                    continue
                new = {symbol: value}
                rest = tuple(
                    SignRules(self.shares).essential(k.xreplace(new))
                    for k in facts
                    if k != fact and depth > 1
                )
                number, parts = factors(part.xreplace(new))
                signs = (self._of_factor(own, rest, depth - 1) for own, n in parts if n % 2)
                if sign := int(sympy.sign(number) * sympy.prod(signs)):
                    return sign
        return 0


@functools.lru_cache(maxsize=8192)
def _plain(whole: Expr, shares: tuple[Expr, ...]) -> int:
    """Where all its terms have one sign."""
    own, sign = ratio(whole.xreplace({p: p / (1 + p) for p in shares})), 1
    for polynomial in (own.top, own.bottom):
        signs = {number > 0 for number in polynomial.coeffs()}
        unsigned = [
            i for i, atom in enumerate(own.atoms) if not (atom.is_nonnegative or _is_root(atom))
        ]
        if len(signs) != 1 or any(
            powers[i] % 2 for powers in polynomial.monoms() for i in unsigned
        ):
            return 0
        sign *= 1 if signs.pop() else -1
    return sign


def _is_root(atom: Expr) -> bool:
    return atom.is_Pow and atom.exp.is_Rational


@functools.lru_cache(maxsize=1024)
def _ways_to_hold(fact: Expr, shares: tuple[Expr, ...]) -> list[tuple[Expr, Expr]]:
    def ways() -> Iterator[tuple[Expr, Expr]]:
        """A symbol as a function of itself that takes just the values for which the fact holds."""
        for x in sorted(fact.free_symbols - set(shares), key=str):
            if x.is_positive and len(parts := coefficients(fact, x) or []) == 2:
                rest, slope = (_plain(part, shares) for part in parts)
                if rest * slope < 0:
                    yield x, -parts[0] / parts[1] * (1 + x) ** slope

    return list(ways())[:4] if length(fact) < _LONGEST else []
