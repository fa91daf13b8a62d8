"""When an equilibrium is stable: block by block of its Jacobian, by Routh and Hurwitz or by minors."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any

import sympy

from jaxeco._formulas.algebra.elimination import on_face
from jaxeco._formulas.algebra.field import Expr, Solution, Subsystem, TooLongError, VectorField
from jaxeco._formulas.algebra.rational import factored, factors, is_zero, length, tidy
from jaxeco._formulas.algebra.signs import ALWAYS, NEVER, SignRules

_MOST_STATES = 6
# A condition of more symbols than this is written in named parts, and so is a coefficient.
_SHORT, _SHORT_COEFFICIENT = 30, 36
# No sign is sought for a longer one.
_LONGEST = 1500


def blocks(field: VectorField, solution: Solution) -> list[Subsystem] | None:
    """None if the rates have no Jacobian there. A continuum has only those of its absent states."""
    absent = tuple(x for x in field.states if x not in solution.present)
    if (jacobian := _jacobian(field, absent)) is None:
        return None
    judge = _Judge(
        solution, SignRules(field.shares).given(() if solution.root else solution.exists)
    )
    found = []
    for is_absent, states in ((True, absent), (False, solution.present)):
        rows = [field.states.index(x) for x in states]
        matrix = jacobian.extract(rows, rows)
        if not is_absent:
            if solution.is_continuum:
                break
            states, matrix = _within_totals(field, states, matrix)
        matrix = matrix.applyfunc(lambda own: 0 if is_zero(own.xreplace(solution.closed)) else own)
        for group in sorted(map(sorted, matrix.strongly_connected_components() if states else ())):
            own = tuple(states[i] for i in group), is_absent, matrix.extract(group, group)
            found.append(judge.block(*own))
    return found


def _jacobian(field: VectorField, absent: tuple[Expr, ...]) -> Any:
    """A present state's own rate for each individual is zero, which leaves its row short."""
    rows = []
    for x, rate in zip(field.states, field.rates, strict=True):
        has_factor = x not in absent and x.is_positive and dict(factors(rate)[1]).get(x, 0) > 0
        each = sympy.Add(*(term / x for term in sympy.Add.make_args(rate)))
        row = [x * each.diff(y) if has_factor else rate.diff(y) for y in field.states]
        rows.append([on_face(entry, absent) for entry in row])
    return None if any(None in row for row in rows) else sympy.Matrix(rows)


def _within_totals(field: VectorField, states: tuple[Expr, ...], matrix: Any) -> tuple[Any, Any]:
    """Without one state for each total, which follows from the others."""
    if not field.totals:
        return states, matrix
    weights = [[own[field.states.index(x)] for x in states[::-1]] for own, _ in field.totals]
    echelon, pivots = sympy.Matrix(weights).rref(iszerofunc=is_zero)
    kept = [i for i in range(len(states)) if len(states) - 1 - i not in pivots]
    changes = sympy.eye(len(states))
    for row, pivot in enumerate(pivots):
        changes[len(states) - 1 - pivot, :] = -echelon[row, ::-1]
    return tuple(states[i] for i in kept), (matrix * changes).extract(kept, kept).applyfunc(
        factored
    )


def determinant(matrix: Any) -> Expr:
    """By minors, and not simplified, which is where SymPy's own spends its time."""
    rows = matrix.tolist()

    @functools.cache
    def minor(columns: tuple[int, ...]) -> Expr:
        row = rows[-len(columns)]
        if len(columns) == 1:
            return row[columns[0]]
        own = ((k, j) for k, j in enumerate(columns) if row[j] != 0)
        return sympy.Add(
            *((-1) ** k * row[j] * minor(columns[:k] + columns[k + 1 :]) for k, j in own)
        )

    return minor(tuple(range(len(rows))))


def _coefficient(matrix: Any, order: int) -> Expr:
    """That of the characteristic polynomial, as a sum of principal minors."""
    groups = map(list, itertools.combinations(range(matrix.rows), order))
    return sympy.Add(*(determinant((-matrix).extract(own, own)) for own in groups))


def _hurwitz(coefficients: list[Expr], order: int) -> Expr:
    known = dict(enumerate([sympy.S.One, *coefficients]))
    return determinant(sympy.Matrix(order, order, lambda i, j: known.get(2 * j - i + 1, 0)))


class _Judge:
    def __init__(self, solution: Solution, signs: SignRules) -> None:
        self.signs, self.closed = signs, solution.closed
        # States that are plainly positive lose nothing by being written out.
        self.plain = {x: v for x, v in self.closed.items() if SignRules(signs.shares).of(v) > 0}
        self.is_implicit = bool(solution.equations)

    def forms(self, whole: Expr) -> Iterator[Expr]:
        closed = self.plain if self.is_implicit else self.closed
        yield from dict.fromkeys((whole.xreplace(closed), whole.xreplace(self.plain), whole))

    def condition(self, whole: Expr) -> Expr:
        """Proved if it can be; or else in its shortest form, by choice in the parameters alone."""
        found = []
        for form in self.forms(whole):
            try:
                if length(form) < _LONGEST:
                    found.append(self.signs.essential(form))
            except TooLongError:
                continue
            if found and found[-1].is_Number:
                return found[-1]
        return min(
            found or [whole], key=lambda own: length(own) + _SHORT // 2 * own.has(*self.closed)
        )

    def shortest(self, whole: Expr) -> Expr:
        forms = [tidy(form) for form in self.forms(whole) if length(form) < 20 * _SHORT]
        return min([*forms, whole], key=length)

    def growth(self, whole: Expr) -> Expr:
        """As gains less losses."""
        whole = sympy.Add(*map(tidy, sympy.Add.make_args(sympy.expand_mul(whole, deep=False))))
        return min(self.forms(whole), key=lambda own: length(own) + 2 * own.has(*self.closed))

    def block(self, states: tuple[Expr, ...], is_absent: bool, matrix: Any) -> Subsystem:
        n = matrix.rows
        links = (matrix[i, j] for i, j in itertools.permutations(range(n), 2))
        if n == 1 or all(own == 0 or self.condition(own) == ALWAYS for own in links):
            return self._cooperative(states, is_absent, matrix)
        if n > _MOST_STATES:
            raise TooLongError(f"{n} states act on each other, and the most is {_MOST_STATES}")
        return self._routh_hurwitz(states, is_absent, matrix)

    def _cooperative(self, states: tuple[Expr, ...], is_absent: bool, matrix: Any) -> Subsystem:
        """No state harms another, so the leading eigenvalue is real, and the minors decide."""
        n = matrix.rows
        order = sorted(range(n), key=lambda i: self.condition(-matrix[i, i]) != ALWAYS)
        minors = [determinant((-matrix).extract(order[:k], order[:k])) for k in range(1, n + 1)]
        stable, rate = self.signs.fewest(map(self.condition, minors)), None
        if is_absent and n == 1:
            rate = self.growth(matrix[0])
        elif is_absent and n == 2:
            a, b, c, d = map(self.shortest, matrix)
            rate = (a + d + sympy.sqrt((a - d) ** 2 + 4 * b * c)) / 2
        last = self.condition(minors[-1])
        threshold = last if is_absent and last in stable and not last.is_Number else None
        return Subsystem(states, is_absent, matrix, stable, rate, threshold)

    def _routh_hurwitz(self, states: tuple[Expr, ...], is_absent: bool, matrix: Any) -> Subsystem:
        """In the form of Liénard and Chipart: each coefficient, and every other determinant."""
        n, parts = matrix.rows, {}
        values = [_coefficient(matrix, k) for k in range(1, n + 1)]
        names = [sympy.Dummy(f"a_{k}", real=True) for k in range(1, n + 1)]
        written = [self.shortest(value) if n < 5 else value for value in values]
        if max(map(length, written)) > _SHORT_COEFFICIENT:
            entries = matrix.as_mutable()
            for i, j in itertools.product(range(n), repeat=2):
                if length(entry := self.shortest(matrix[i, j])) > 1:
                    entries[i, j] = sympy.Dummy(f"J_{i + 1}{j + 1}", real=True)
                    parts[entries[i, j]] = entry
            written = [sympy.expand(_coefficient(entries, k)) for k in range(1, n + 1)]
        parts |= dict(zip(names, written, strict=True))

        def condition(named: Expr) -> Expr:
            own = (
                self.condition(named.xreplace(dict(zip(names, values, strict=True))))
                if n < 5
                else named
            )
            return own if length(own) <= _SHORT else named

        signs = [condition(name) for name in names]
        orders = range(n - 1, 1, -2)
        determinants = [condition(sympy.expand(_hurwitz(names, k))) for k in orders]
        # Beside the others, a positive determinant of order 2 makes the middle coefficient so.
        stable = [*(signs[::2] if n == 3 else signs), *determinants]
        crossing, others = (
            (determinants[0], [*signs[::2], signs[-1], *determinants[1:]])
            if n > 2
            else (signs[0], signs[1:])
        )
        hopf = (
            () if crossing.is_Number or NEVER in others else (crossing, *self.signs.fewest(others))
        )
        return Subsystem(
            states,
            is_absent,
            matrix,
            self.signs.fewest(stable),
            hopf=hopf,
            parts=tuple(parts.items()),
        )
