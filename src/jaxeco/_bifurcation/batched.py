"""Solutions and eigenvalues in loops of plain array operations, which `vmap` batches on any device.

JAX's own `eig` takes a GPU's matrices one at a time. On a CPU, two batches of its LAPACK calls can wait
for each other's threads for ever.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

_BALANCINGS, _SWEEPS_PER_VALUE = 12, 30
# After so many sweeps that find no value, the shift is knocked out of any cycle.
_STUCK = 10


def solve(matrix: Any, right: Any) -> Any:
    """By Gauss-Jordan elimination with partial pivoting. Unlike `_symbolic.linear.solve`, which is
    written out for a kernel, it takes no longer to compile for a large matrix."""
    index = jnp.arange(n := len(matrix))

    def eliminated(k: Any, rows: Any) -> Any:
        best = jnp.where(index >= k, jnp.abs(rows[:, k]), -1).argmax()
        pivot = rows[best] / rows[best, k]
        rows = jnp.where((index == best)[:, None], rows[k], rows)
        return jnp.where((index == k)[:, None], pivot, rows - rows[:, k, None] * pivot)

    both = jnp.hstack([matrix, right.reshape(n, -1)])
    return lax.fori_loop(0, n, eliminated, both)[:, n:].reshape(right.shape)


def eigenvalues(matrix: Any) -> Any:
    """Of a finite real matrix, in no order. A real one has no imaginary part.

    This is the QR algorithm with one complex shift (Golub and Van Loan, Matrix Computations, 7.5).
    """
    n = len(matrix)

    def sweep(carry: Any) -> Any:
        h, last, tries = carry
        h = _swept(h, last, _shift(h, last, tries))
        diagonal, below = jnp.abs(jnp.diagonal(h)), jnp.abs(jnp.diagonal(h, -1))
        least = jnp.finfo(below.dtype).eps * (diagonal[1:] + diagonal[:-1] + 1e-6 * diagonal.max())
        is_open = (below > least) & (np.arange(n - 1) < last)
        new = jnp.where(is_open, np.arange(1, n), 0).max()
        new = jnp.where(tries < _SWEEPS_PER_VALUE, new, jnp.minimum(new, last - 1))
        return h, new, jnp.where(new < last, 0, tries + 1)

    first = _hessenberg(_balanced(matrix)) + 0j, jnp.asarray(n - 1), jnp.asarray(0)
    values = jnp.diagonal(lax.while_loop(lambda carry: carry[1] > 0, sweep, first)[0])
    # Rounding gives a real value an imaginary part, but no conjugate.
    gaps = jnp.abs(values[:, None] - values.conj()).min(axis=1)
    return jnp.where(gaps < 0.1 * jnp.abs(values.imag), values, values.real)


def _balanced(matrix: Any) -> Any:
    """In units that make each row as large as its column, whatever the states' own are."""

    def rescaled(_: Any, own: Any) -> Any:
        links = jnp.abs(own) * (1 - np.eye(len(own))) + 1e-3 * jnp.diag(jnp.abs(jnp.diagonal(own)))
        rows, columns = links.sum(axis=1), links.sum(axis=0)
        unit = jnp.where((rows > 0) & (columns > 0), (rows / columns) ** 0.3, 1.0)
        return own * unit / unit[:, None]

    return lax.fori_loop(0, _BALANCINGS, rescaled, matrix)


def _hessenberg(matrix: Any) -> Any:
    index = jnp.arange(len(matrix))

    def reflected(k: Any, own: Any) -> Any:
        v = jnp.where(index > k, own[:, k], 0.0)
        v += (index == k + 1) * jnp.copysign(jnp.linalg.norm(v), v[k + 1])
        twice = jnp.where(v.any(), 2 * v / (v * v).sum(), 0.0)
        own -= twice[:, None] * (v[:, None] * own).sum(axis=0)
        return own - (own * v).sum(axis=1)[:, None] * twice

    return jnp.triu(lax.fori_loop(0, len(matrix) - 2, reflected, matrix), -1)


def _shift(h: Any, last: Any, tries: Any) -> Any:
    """Wilkinson's: the eigenvalue of the last 2 by 2 block that is nearer its last entry."""
    (a, b), (c, d) = lax.dynamic_slice(h, (last - 1, last - 1), (2, 2))
    half = (a - d) / 2
    root = jnp.sqrt(half * half + b * c)
    larger = jnp.where((half.conj() * root).real >= 0, half + root, half - root)
    knock = (tries % _STUCK == _STUCK - 1) * (0.6 + 0.4j) * jnp.abs(c)
    return d - jnp.where(larger == 0, 0, b * c / larger) + knock


def _swept(h: Any, last: Any, shift: Any) -> Any:
    """RQ + shift, where QR = h - shift. Rows after `last` have their values already."""
    n = len(h)
    shifts = jnp.diag(jnp.where(np.arange(n) <= last, shift, 0))

    def by_rows(top: Any, given: Any) -> Any:
        k, row = given
        a, b = top[k], row[k]
        length = jnp.hypot(jnp.abs(a), jnp.abs(b))
        turns = (k < last) & (length > 0)
        c, s = jnp.where(turns, a / length, 1), jnp.where(turns, b / length, 0)
        return c * row - s * top, (c.conj() * top + s.conj() * row, c, s)

    def by_columns(left: Any, given: Any) -> Any:
        column, c, s = given
        return c.conj() * column - s.conj() * left, c * left + s * column

    h = h - shifts
    bottom, (rows, c, s) = lax.scan(by_rows, h[0], (np.arange(n - 1), h[1:]))
    columns = jnp.triu(jnp.vstack([rows, bottom])).T
    right, columns = lax.scan(by_columns, columns[0], (columns[1:], c, s))
    return jnp.vstack([columns, right]).T + shifts
