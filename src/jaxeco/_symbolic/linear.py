"""Small dense linear systems, in elementwise operations that batch on any engine and device."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def solve(matrix: Any, right: Any, *, zero_pivot: float = 0.0) -> jax.Array:
    """Solve `matrix @ x = right` by Gaussian elimination with partial pivoting.

    `right` is a vector, or has a column for each system. A singular matrix gives infinities or NaN,
    unless `zero_pivot` is given to stand in for a pivot that is exactly zero.
    """
    right = jnp.asarray(right)
    size = len(right)
    rest = jnp.concatenate([jnp.asarray(matrix), right.reshape(size, -1)], axis=1)
    eliminated = []
    for _ in range(size):
        top, rest = _largest_first(rest)
        row = top[1:] * (1 / jnp.where(top[0] == 0, zero_pivot, top[0]))
        eliminated.append(row)
        rest = rest[:, 1:] - rest[:, :1] * row
    solution = eliminated[-1][None]
    for known, row in enumerate(reversed(eliminated[:-1]), 1):
        unknown = row[known:] - (row[:known, None] * solution).sum(axis=0)
        solution = jnp.concatenate([unknown[None], solution])
    return solution.reshape(right.shape)


def _largest_first(rows: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The row with the largest first entry, and the others."""
    if len(rows) == 1:
        return rows[0], rows[1:]
    chosen = (jnp.argmax(jnp.abs(rows[:, 0])) == jnp.arange(1, len(rows)))[:, None]
    top = jnp.where(chosen.any(), jnp.where(chosen, rows[1:], 0.0).sum(axis=0), rows[0])
    return top, jnp.where(chosen, rows[0], rows[1:])


def factorised(matrix: np.ndarray) -> np.ndarray:
    """LU of an array of nodes, with inverted pivots. With no pivoting, a sparse one stays so."""
    lu = matrix.copy()
    for i in range(len(lu)):
        lu[i, i] = 1 / lu[i, i]
        for row in lu[i + 1 :]:
            row[i] = row[i] * lu[i, i]
            row[i + 1 :] -= lu[i, i + 1 :] * row[i]
    return lu


def solved(lu: np.ndarray, right: np.ndarray) -> np.ndarray:
    x = right.copy()
    for i in range(len(x)):
        x[i + 1 :] -= lu[i + 1 :, i] * x[i]
    for i in reversed(range(len(x))):
        x[i] = x[i] * lu[i, i]
        x[:i] -= lu[:i, i] * x[i]
    return x
