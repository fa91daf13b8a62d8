"""Formulas worked out at many sets of parameters at once."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy

from jaxeco._formulas.algebra.field import Expr, Solution, Subsystem
from jaxeco._formulas.draws import Columns

_FOLDED = {sympy.Add: np.add, sympy.Mul: np.multiply, sympy.Max: np.maximum, sympy.Min: np.minimum}
_NEWTON_STEPS = 3


def value_of(whole: Expr, known: dict[Expr, Any]) -> Any:
    """`known` has the symbols, and gains each part. No name becomes code."""
    if whole not in known:
        if whole.is_number or whole in (sympy.true, sympy.false):
            known[whole] = np.float64(whole) if whole.is_number else bool(whole)
        elif whole.func in _FOLDED:
            known[whole] = functools.reduce(
                _FOLDED[whole.func], [value_of(k, known) for k in whole.args]
            )
        elif whole.is_Pow:
            known[whole] = value_of(whole.base, known) ** value_of(whole.exp, known)
        else:
            reads = tuple(whole.free_symbols)
            known[whole] = _function(whole, reads)(*(known[own] for own in reads))
    return known[whole]


@functools.lru_cache(maxsize=1024)
def _function(whole: Expr, reads: tuple[Expr, ...]) -> Any:
    blanks = [sympy.Dummy(**own.assumptions0) for own in reads]
    return sympy.lambdify(
        blanks, whole.xreplace(dict(zip(reads, blanks, strict=True))), ["scipy", "numpy"]
    )


@dataclasses.dataclass(frozen=True, eq=False)
class Points:
    """Those of one solution: each has the row of its parameters, and `known` has its states."""

    row: np.ndarray
    known: dict[Expr, Any]

    def of(self, whole: Expr) -> np.ndarray:
        return np.broadcast_to(value_of(whole, self.known), self.row.shape)

    def hold(self, conditions: tuple[Expr, ...]) -> np.ndarray:
        return np.all(
            [np.ones(len(self.row), bool), *(self.of(own) > 0 for own in conditions)], axis=0
        )

    def stable(self, block: Subsystem) -> np.ndarray:
        for name, part in block.parts:
            self.known[name] = self.of(part)
        return self.hold(block.stable)

    def states(self, states: tuple[Expr, ...]) -> np.ndarray:
        return np.column_stack([self.of(x) for x in states])

    def take(self, rows: np.ndarray) -> "Points":
        known = {k: v[rows] if np.ndim(v) else v for k, v in self.known.items() if k.is_Symbol}
        return Points(self.row[rows], known)

    def exist(self, solution: Solution) -> np.ndarray:
        unknowns = tuple(x for x in solution.unknowns if x.is_positive)
        is_finite = np.all([np.isfinite(self.of(x)) for x in solution.present], axis=0)
        return self.hold((*unknowns, *solution.exists)) & is_finite


def at(columns: Columns, named: Mapping[str, Expr], count: int) -> Points:
    return Points(np.arange(count), {named[name]: column for name, column in columns.items()})


def is_explicit(solution: Solution) -> bool:
    """Whether its points follow from the parameters."""
    return not solution.unknowns or bool(solution.powers)


def solved(solution: Solution, sets: Points, states: tuple[Expr, ...]) -> Points:
    """Every real point, be it positive or not."""
    if solution.root:
        c, b, a = map(sets.of, solution.powers)
        root = solution.root * np.sqrt(b * b - 4 * a * c)
        rows, x = sets.row, np.where(b * root > 0, 2 * c / (-b - root), (root - b) / (2 * a))
    elif solution.powers:
        rows, x = _real_roots(np.array([sets.of(own) for own in solution.powers]))
    else:
        rows, x = sets.row, None
    return completed(solution, sets.take(rows), dict.fromkeys(solution.unknowns, x), states)


def completed(
    solution: Solution, points: Points, unknowns: Mapping[Expr, Any], states: tuple[Expr, ...]
) -> Points:
    """With its states as the page gives them."""
    known = points.known | dict.fromkeys(states, 0.0) | dict(unknowns)
    points = Points(points.row, known)
    for x, value in solution.steps.items():
        known[x] = points.of(value)
    return points


def _real_roots(powers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    found = [np.roots(own[::-1]) if np.isfinite(own).all() else np.zeros(0) for own in powers.T]
    found = [np.real(own[np.abs(np.imag(own)) <= 1e-9 * np.abs(own)]) for own in found]
    rows, x = np.repeat(np.arange(len(found)), list(map(len, found))), np.concatenate(found)
    polynomial = np.polynomial.polynomial
    for _ in range(_NEWTON_STEPS):
        value, slope = (
            polynomial.polyval(x, k[:, rows], False) for k in (powers, polynomial.polyder(powers))
        )
        x = x - np.nan_to_num(value / slope, posinf=0, neginf=0)
    return rows, x
