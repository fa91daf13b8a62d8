"""Reproduction numbers from the next-generation matrix, and conserved totals."""

from typing import Any

import sympy

from jaxeco._formulas.algebra.elimination import on_face
from jaxeco._formulas.algebra.field import Expr, Solution, TooLongError, VectorField
from jaxeco._formulas.algebra.rational import factored, is_zero, length, tidy
from jaxeco._formulas.algebra.signs import SignRules
from jaxeco._formulas.algebra.stability import determinant


def may_be_gain(field: VectorField, slope: Expr) -> bool:
    return SignRules(field.shares).of(slope) >= 0


def reproduction_number(field: VectorField, infected: tuple[Expr, ...], new: Any) -> Expr:
    """The spectral radius of F V⁻¹, in the uninfected states. `new` is F."""
    rates = [field.rates[field.states.index(x)] for x in infected]
    entries = [on_face(own, infected) for own in (*new, *sympy.Matrix(rates).jacobian(infected))]
    if None in entries:
        raise TooLongError("the rates have no slope without the infected")
    size = len(infected)
    new, slopes = (sympy.Matrix(size, size, entries[k * size**2 :][: size**2]) for k in (0, 1))
    transitions = (new - slopes).applyfunc(factored)
    rows = [i for i in range(size) if any(own != 0 for own in new[i, :])]
    inverse = _inverse(transitions, rows)
    # Each route of infection stays a term of its own.
    generation = sympy.Matrix(
        len(rows),
        len(rows),
        lambda i, j: sum(
            tidy(new[rows[i], k] * inverse[k, j]) for k in range(size) if new[rows[i], k] != 0
        ),
    )
    groups = generation.strongly_connected_components() if rows else []
    radii = [_radius(generation.extract(own, own)) for own in groups]
    radii = [own for own in radii if own != 0] or [sympy.S.Zero]
    return sympy.Max(*radii, evaluate=False) if len(radii) > 1 else radii[0]


def _inverse(matrix: Any, columns: list[int]) -> Any:
    """Those columns of it."""
    size = matrix.rows
    both = matrix.row_join(sympy.eye(size)[:, columns]).as_mutable()
    for k in range(size):
        if both[k, k] == 0:
            raise TooLongError("infections never end")
        both[k, :] = (both[k, :] / both[k, k]).applyfunc(factored)
        for i in (i for i in range(size) if i != k and both[i, k] != 0):
            both[i, :] = (both[i, :] - both[i, k] * both[k, :]).applyfunc(factored)
    return both[:, size:]


def _radius(matrix: Any) -> Expr:
    size = matrix.rows
    pairs = ((i, j) for i in range(size) for j in range(size))
    if matrix[0, 0] != 0 and all(
        is_zero(matrix[0, 0] * matrix[i, j] - matrix[i, 0] * matrix[0, j]) for i, j in pairs
    ):
        return min(
            matrix.trace(), tidy(matrix.trace()), key=lambda own: length(own) + 4 * own.is_Mul
        )
    if size == 1:
        return matrix[0, 0]
    if size == 2:
        a, b, c, d = matrix
        return (
            sympy.sqrt(tidy(b * c))
            if a == d == 0
            else (a + d + sympy.sqrt((a - d) ** 2 + 4 * b * c)) / 2
        )
    if all(sum(own != 0 for own in matrix[i, :]) == 1 for i in range(size)):
        return tidy((-1) ** (size + 1) * determinant(matrix)) ** sympy.Rational(1, size)
    raise TooLongError(f"it is the largest root of a polynomial of degree {size}")


def number_at(field: VectorField, number: Expr, solution: Solution) -> tuple[Expr, ...] | None:
    """A reproduction number at one equilibrium; the same in its states; and what has its sign less 1."""
    if (
        value := on_face(number, tuple(x for x in field.states if x not in solution.present))
    ) is None:
        return None

    def tidied(part: Expr) -> Expr:
        if part.is_Add or isinstance(part, sympy.Max):
            return part.func(*map(tidied, part.args))
        base, power = part.as_base_exp()
        if part.is_Pow and not power.is_Integer:
            return tidied(base) ** power
        return min(tidy(part), part, key=length)

    closed = tidied(value.xreplace(solution.closed))
    squared = (
        closed**2
        if any(own.as_base_exp()[1] == sympy.S.Half for own in sympy.Mul.make_args(closed))
        else closed
    )
    return closed, value, SignRules(field.shares).essential(squared - 1)


def conserved(field: VectorField, guess: tuple[Expr, ...]) -> tuple[Expr, ...] | None:
    """The weights of a sum that the rates keep, from their values at some parameters."""
    if is_zero(sum(w * rate for w, rate in zip(guess, field.rates, strict=True))):
        return guess
    leader, *others = own = [i for i, weight in enumerate(guess) if weight]
    points = [
        {
            x: sympy.Rational(sympy.prime(2 + i + k * len(field.states)), 7 + k)
            for i, x in enumerate(field.states)
        }
        for k in range(len(others))
    ]
    rates: Any = sympy.Matrix(
        len(points), len(own), lambda k, i: factored(field.rates[own[i]].xreplace(points[k]))
    )
    weights = dict.fromkeys(range(len(field.states)), sympy.S.Zero) | {leader: sympy.S.One}
    if others:
        echelon, pivots = (
            rates[:, 1:].row_join(-rates[:, 0]).rref(iszerofunc=is_zero, simplify=factored)
        )
        if len(others) in pivots:
            return None
        weights |= {others[pivot]: factored(echelon[row, -1]) for row, pivot in enumerate(pivots)}
    is_kept = is_zero(sum(weights[i] * field.rates[i] for i in own))
    return tuple(weights.values()) if is_kept else None
