"""Linear systems, in elementwise operations that batch on any engine and device."""

import heapq
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


def solve(
    matrix: Any, right: Any, *, zero_pivot: float = 0.0, is_definite: bool = False
) -> jax.Array:
    """Solve `matrix @ x = right` by Gaussian elimination with partial pivoting.

    `right` is a vector, or has a column for each system. A singular matrix gives infinities or NaN,
    unless `zero_pivot` is given to stand in for a pivot that is exactly zero. A definite matrix needs no
    pivoting, whose comparisons would pass for switches in a model's rates.
    """
    right = jnp.asarray(right)
    size = len(right)
    rest = jnp.concatenate([jnp.asarray(matrix), right.reshape(size, -1)], axis=1)
    eliminated = []
    for _ in range(size):
        top, rest = (rest[0], rest[1:]) if is_definite else _largest_first(rest)
        row = top[1:] * (1 / jnp.where(top[0] == 0, zero_pivot, top[0]))
        eliminated.append(row)
        rest = rest[:, 1:] - rest[:, :1] * row
    solution = eliminated[-1][None]
    for known, row in enumerate(reversed(eliminated[:-1]), 1):
        unknown = row[known:] - (row[:known, None] * solution).sum(axis=0)
        solution = jnp.concatenate([unknown[None], solution])
    return solution.reshape(right.shape)


def determinant(matrix: Any) -> Any:
    product = 1.0
    while len(matrix) > 1:
        is_swapped, (top, rest) = jnp.argmax(jnp.abs(matrix[:, 0])) > 0, _largest_first(matrix)
        product *= jnp.where(is_swapped, -top[0], top[0])
        matrix = rest[:, 1:] - rest[:, :1] * (top[1:] / jnp.where(top[0] == 0, 1.0, top[0]))
    return product * matrix[0, 0]


def _largest_first(rows: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The row with the largest first entry, and the others."""
    if len(rows) == 1:
        return rows[0], rows[1:]
    chosen = (jnp.argmax(jnp.abs(rows[:, 0])) == jnp.arange(1, len(rows)))[:, None]
    top = jnp.where(chosen.any(), jnp.where(chosen, rows[1:], 0.0).sum(axis=0), rows[0])
    return top, jnp.where(chosen, rows[0], rows[1:])


class Elimination(NamedTuple):
    """One step of an LU factorisation, on the diagonal."""

    pivot: int
    inverse: Any
    # What is left of the pivot's row, and the multiple of it that is taken from each later row.
    upper: dict[int, Any]
    lower: dict[int, Any]


def pivot_order(pattern: Sequence[Iterable[int]], most_operations: float) -> list[int] | None:
    """Diagonal pivots that make few new entries (Markowitz 1957), from the columns that each row
    has. None if the factors would still take too many operations."""
    rows = [set(own) - {i} for i, own in enumerate(pattern)]
    columns = [set[int]() for _ in rows]
    for i, row in enumerate(rows):
        for j in row:
            columns[j].add(i)
    queue = sorted((len(rows[i]) * len(columns[i]), i) for i in range(len(rows)))
    order: dict[int, None] = {}
    while queue:
        cost, k = heapq.heappop(queue)
        if k in order or cost != len(rows[k]) * len(columns[k]):
            continue
        order[k], most_operations = None, most_operations - 2 * cost
        if most_operations < 0:
            return None
        for i in columns[k]:
            rows[i] = (rows[i] | rows[k]) - {i, k}
        for j in rows[k]:
            columns[j] = (columns[j] | columns[k]) - {j, k}
        for i in rows[k] | columns[k]:
            heapq.heappush(queue, (len(rows[i]) * len(columns[i]), i))
    return list(order)


def factorised(matrix: Sequence[Mapping[int, Any]], order: Iterable[int]) -> list[Elimination]:
    """LU of a matrix of nodes, each row of which has its diagonal and its other entries by column."""
    rows, steps = {i: dict(row) for i, row in enumerate(matrix)}, []
    for k in order:
        upper = rows.pop(k)
        inverse = 1 / upper.pop(k)
        lower = {i: row.pop(k) * inverse for i, row in rows.items() if k in row}
        for i, multiple in lower.items():
            rows[i] |= {j: rows[i].get(j, 0) - entry * multiple for j, entry in upper.items()}
        steps.append(Elimination(k, inverse, upper, lower))
    return steps


def solved(steps: Sequence[Elimination], right: np.ndarray) -> np.ndarray:
    x = right.copy()
    for k, _, _, lower in steps:
        for i, multiple in lower.items():
            x[i] -= multiple * x[k]
    for k, inverse, upper, _ in reversed(steps):
        for j, entry in reversed(upper.items()):
            x[k] -= entry * x[j]
        x[k] *= inverse
    return x
