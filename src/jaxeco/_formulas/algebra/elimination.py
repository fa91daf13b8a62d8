"""The equilibria on a face, by solving for one state at a time as one would by hand."""

import dataclasses
import itertools
from collections.abc import Iterator

import sympy

from jaxeco._formulas.algebra.field import Expr, Solution, TooLongError, VectorField
from jaxeco._formulas.algebra.rational import (
    coefficients,
    factored,
    factors,
    grouped,
    is_zero,
    length,
    tidy,
)
from jaxeco._formulas.algebra.signs import NEUTRAL, NEVER, SignRules

# A formula of more symbols than the first is shown in terms of other states, if that is shorter.
# A longer quadratic than the second is left as an equation.
_SHORT, _LONGEST_QUADRATIC = 14, 2500
_SHORT_CONDITION, _SHORT_POLYNOMIAL, _SOLVABLE = 24, 70, 12


def on_face(whole: Expr, absent: tuple[Expr, ...]) -> Expr | None:
    """Its limit as these states vanish; None if that is infinite, or depends on their ratios."""
    value = whole.xreplace(dict.fromkeys(absent, sympy.S.Zero))
    if not value.has(sympy.nan, sympy.zoo, sympy.oo, -sympy.oo):
        return value
    small = sympy.Dummy(positive=True)
    near = factored(whole.xreplace({x: small * x for x in absent}))
    value = near.xreplace({small: sympy.S.Zero})
    if value.has(sympy.nan, sympy.zoo) and not near.is_rational_function(small):
        value = sympy.limit(near, small, 0)
    return (
        None
        if value.has(
            sympy.nan, sympy.zoo, sympy.oo, -sympy.oo, sympy.Limit, sympy.AccumBounds, *absent
        )
        else value
    )


def equilibria(field: VectorField, present: tuple[Expr, ...]) -> list[Solution]:
    absent = tuple(x for x in field.states if x not in present)
    rates = [on_face(rate, absent) for rate in field.rates]
    if None in rates:
        return []
    if not all(is_zero(rate) for x, rate in zip(field.states, rates, strict=True) if x in absent):
        raise TooLongError("the rates jump as a state reaches zero")
    rates += [
        sum(w * x for w, x in zip(weights, field.states, strict=True) if x in present) - total
        for weights, total in field.totals
    ]
    signs = SignRules(field.shares)
    divisors = [
        part for rate in rates for part, n in factors(rate)[1] if n < 0 and not signs.of(part)
    ]
    found, distinct = list[Solution](), list[Solution]()
    for own in _Solver(signs).solutions(rates, present, {}, divisors):
        own = dataclasses.replace(own, present=present)
        if (roots := list(_with_existence(own, signs))) and not any(
            _is_same(own, k) for k in distinct
        ):
            distinct.append(own)
            readable = _readable(dataclasses.replace(own), rates)
            for root, exists in roots:
                shown = _shown(readable, exists, signs) if len(roots) == 1 else None
                found.append(dataclasses.replace(readable, root=root, exists=exists, shown=shown))
    return found


def _is_same(one: Solution, other: Solution) -> bool:
    return (one.closed, one.equations) == (other.closed, other.equations)


@dataclasses.dataclass(frozen=True)
class _Solver:
    signs: SignRules

    def solutions(
        self,
        equations: list[Expr],
        unknowns: tuple[Expr, ...],
        closed: dict[Expr, Expr],
        divisors: list[Expr],
    ) -> Iterator[Solution]:
        """None of the `divisors` may vanish."""
        barred = {part for own in divisors for part, _ in factors(own)[1]}

        def may_vanish(part: Expr) -> bool:
            return part.has(*unknowns) and part not in barred and not self.signs.of(part)

        choices = [
            [part for part, power in factors(own)[1] if power > 0 and may_vanish(part)]
            for own in equations
            if not is_zero(own)
        ]
        for chosen in itertools.product(*choices):
            yield from self._step(list(dict.fromkeys(chosen)), unknowns, closed, divisors)

    def _step(
        self,
        equations: list[Expr],
        unknowns: tuple[Expr, ...],
        closed: dict[Expr, Expr],
        divisors: list[Expr],
    ) -> Iterator[Solution]:
        powers = {
            (own, x): coefficients(own, x) for own in equations for x in unknowns if own.has(x)
        }
        linear = [
            (own, x, *found) for (own, x), found in powers.items() if found and len(found) == 2
        ]

        def cost(choice: tuple[Expr, ...]) -> tuple[int, ...]:
            own, x, _, slope = choice
            others = len(own.free_symbols.intersection(unknowns)) - 1
            is_doubtful = slope.has(*unknowns) and not self.signs.of(slope)
            # One that the others read linearly keeps their degrees low.
            degree = max(len(found or range(9)) for (_, y), found in powers.items() if y == x)
            return others > 0, is_doubtful, degree, others, length(own)

        if linear:
            own, x, rest, slope = min(linear, key=cost)
            others = [other for other in equations if other != own]
            yield from self._with(x, -rest / slope, others, unknowns, closed, [*divisors, slope])
            if slope.has(*unknowns):
                yield from self.solutions([slope, rest, *others], unknowns, closed, divisors)
        elif lowered := _lowered(equations, powers):
            lower, multiplier, without = lowered
            yield from self.solutions(lower, unknowns, closed, [*divisors, multiplier])
            if multiplier.has(*unknowns):
                yield from self.solutions([multiplier, *without], unknowns, closed, divisors)
        elif inverse := _inverted(equations, unknowns, powers):
            own, x, value = inverse
            others = [other for other in equations if other != own]
            yield from self._with(x, value, others, unknowns, closed, divisors)
        else:
            is_lone = len(equations) == len(unknowns) == 1
            found = (is_lone and powers[equations[0], unknowns[0]]) or ()
            yield Solution((), unknowns, tuple(equations), closed, tuple(found))

    def _with(
        self,
        x: Expr,
        value: Expr,
        equations: list[Expr],
        unknowns: tuple[Expr, ...],
        closed: dict[Expr, Expr],
        divisors: list[Expr],
    ) -> Iterator[Solution]:
        new = {x: factored(value)}
        try:
            closed = {y: factored(own.xreplace(new)) for y, own in closed.items()} | new
            divisors = [factored(own.xreplace(new)) for own in divisors]
            equations = [factored(own.xreplace(new)) for own in equations]
        except ZeroDivisionError:
            return
        if 0 in divisors or any(
            y.is_positive and (v == 0 or self.signs.of(v) < 0) for y, v in closed.items()
        ):
            return
        # Where a population is zero, the solution is one of a smaller face.
        divisors += [own for y, own in closed.items() if y.is_positive]
        yield from self.solutions(equations, tuple(y for y in unknowns if y != x), closed, divisors)


Powers = dict[tuple[Expr, Expr], list[Expr] | None]


def _lowered(equations: list[Expr], powers: Powers) -> tuple[list[Expr], Expr, list[Expr]] | None:
    """With one of them less a multiple of another that takes away its highest power of a state.

    Then what the first was multiplied by, and the equations where that is 0: it would add false roots.
    """
    pairs = [
        (len(a), len(b), length(one) + length(other), one, other, x, a, b)
        for ((one, x), a), ((other, y), b) in itertools.permutations(powers.items(), 2)
        if x == y and a and b and len(a) >= len(b)
    ]
    if not pairs:
        return None
    *_, one, other, x, a, b = min(pairs, key=lambda pair: pair[:3])
    lower = b[-1] * one - a[-1] * x ** (len(a) - len(b)) * other
    short = other - b[-1] * x ** (len(b) - 1)
    return (
        [lower if own == one else own for own in equations],
        b[-1],
        [short if own == other else own for own in equations],
    )


def _inverted(
    equations: list[Expr], unknowns: tuple[Expr, ...], powers: Powers
) -> tuple[Expr, Expr, Expr] | None:
    """An equation in which a state stands once within a function, and its one solution."""
    for (own, x), found in powers.items():
        if found is None and own.count(x) == 1 and length(own) <= _SOLVABLE:
            try:
                values = sympy.solve(own, x)
            except NotImplementedError:
                continue
            if len(values) == 1 and not values[0].has(
                sympy.asin, sympy.acos, sympy.atan, sympy.LambertW
            ):
                return own, x, sympy.expand_log(values[0])
    return None


def _with_existence(solution: Solution, signs: SignRules) -> Iterator[tuple[int, tuple[Expr, ...]]]:
    """The sign of each root of a quadratic, or else 0; and its conditions, unless it can never exist."""
    positive = [value for x, value in solution.closed.items() if x.is_positive]
    roots: list[tuple[int, list[Expr]]] = [(0, [])]
    if len(solution.powers) == 3 and length(solution.equations[0]) <= _LONGEST_QUADRATIC:
        way = signs.of(solution.powers[2]) or -signs.of(solution.powers[0]) or 1
        solution.powers = tuple(way * own for own in solution.powers)
        c, b, a = solution.powers
        roots = _roots(solution.unknowns[0], c, b, a, signs)
    for root, conditions in roots:
        if (exists := signs.fewest([*conditions, *positive])) not in ((NEVER,), (NEUTRAL,)):
            yield root, exists


def _roots(x: Expr, c: Expr, b: Expr, a: Expr, signs: SignRules) -> list[tuple[int, list[Expr]]]:
    """Of ax² + bx + c, those that may be positive, each with the conditions for that."""
    discriminant = b * b - 4 * a * c
    if x.is_positive and signs.of(a) > 0:
        if signs.of(c) < 0 or signs.of(b) > 0 or b == 0:
            return [(1, [-c])]
        return [(1, [discriminant, *[-b] * (signs.of(c) > 0)]), (-1, [discriminant, -b, c])]
    if x.is_positive and signs.of(c) < 0:
        return [(1, [discriminant]), (-1, [discriminant, -a, b])]
    return [(1, [discriminant]), (-1, [discriminant])]


def _readable(solution: Solution, rates: list[Expr]) -> Solution:
    """With each long formula in terms of other states, where one of the rates gives it so."""
    balances = [
        part for rate in rates if rate != 0 for part, n in factors(rate)[1] if n > 0 and part.is_Add
    ]
    closed = {x: tidy(value) for x, value in solution.closed.items()}
    known, steps = set(solution.unknowns), {}
    while waiting := [x for x in solution.present if x not in known]:
        ways = [(length(closed[x]) - _SHORT, x, closed[x]) for x in waiting]
        for x, balance in itertools.product(waiting, balances):
            parts = coefficients(balance, x) or []
            is_ready = len(parts) == 2 and balance.free_symbols.intersection(waiting) == {x}
            if is_ready and _is_zero_at(balance, closed) and not _is_zero_at(parts[1], closed):
                ways.append((length(value := tidy(-parts[0] / parts[1])), x, value))
        _, x, steps[x] = min(ways, key=lambda way: way[0])
        known.add(x)
    left = []
    if solution.equations:
        left = sorted((own for own in balances if not _is_zero_at(own, closed)), key=length)
    solution.closed, solution.steps = closed, steps
    powers = tuple(map(tidy, solution.powers)) if sum(map(length, solution.powers)) < 900 else ()
    solution.tidy_powers = powers if sum(map(length, powers)) <= _SHORT_POLYNOMIAL else ()
    is_lone = len(solution.equations) == 1
    solution.balances = tuple(left[:1]) if is_lone and left else solution.equations
    return solution


def _shown(
    solution: Solution, exists: tuple[Expr, ...], signs: SignRules
) -> tuple[Expr, ...] | None:
    """The conditions of existence in the parameters if they are short, and else by the steps."""
    if all(length(grouped(own)) <= _SHORT_CONDITION for own in exists):
        return exists
    if solution.unknowns:
        return None
    ways = ((solution.closed[x], own) for x, own in solution.steps.items() if x.is_positive)
    each = ([signs.essential(own) for own in pair] for pair in ways)
    return signs.fewest(a if length(grouped(a)) <= _SHORT_CONDITION else b for a, b in each)


def _is_zero_at(whole: Expr, closed: dict[Expr, Expr]) -> bool:
    return is_zero(whole.xreplace(closed))
