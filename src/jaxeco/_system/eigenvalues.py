"""The eigenvalues of many small matrices, by formulas where those are as good as LAPACK."""

import functools
import itertools
from typing import Any

import numpy as np

# The formula's roots are kept if no rounding in the polynomial moves one by more than this share.
_TRUSTED = 2e-13


def eigenvalues(matrices: np.ndarray) -> Any:
    """Complex, and in no order. The matrices must be finite."""
    if matrices.shape[1] == 2:
        (a, b), (c, d) = matrices.transpose(1, 2, 0)
        return _of_a_quadratic((a + d) / 2, ((a - d) / 2) ** 2 + b * c, a * d - b * c).T
    if matrices.shape[1] not in (3, 4):
        return np.linalg.eigvals(matrices).astype(complex)
    entries = np.ascontiguousarray(matrices.transpose(1, 2, 0))
    with np.errstate(all="ignore"):
        values = (_of_a_cubic if len(entries) == 3 else _of_a_quartic)(*_minors(entries, -1))
        is_sure = _are_sure(values, entries)
    values = values.T.copy()
    values[~is_sure] = np.linalg.eigvals(matrices[~is_sure])
    return values


def _minors(entries: np.ndarray, sign: int) -> list[np.ndarray]:
    """The sums of the principal minors of each size; or with a `sign` of 1, of the permanents."""

    @functools.cache
    def minor(rows: tuple[int, ...], columns: tuple[int, ...]) -> np.ndarray:
        total = entries[rows[0], columns[0]]
        total = total * minor(rows[1:], columns[1:]) if rows[1:] else total
        for k in range(1, len(rows)):
            term = entries[rows[0], columns[k]] * minor(rows[1:], columns[:k] + columns[k + 1 :])
            total = total + term if sign**k > 0 else total - term
        return total

    states = range(len(entries))
    sums = [
        functools.reduce(np.add, (minor(own, own) for own in itertools.combinations(states, k + 1)))
        for k in states
    ]
    minor.cache_clear()
    return sums


def _are_sure(values: np.ndarray, entries: np.ndarray) -> Any:
    """Whether these roots of the characteristic polynomial are all well conditioned."""
    sizes, errors, slopes = np.abs(values), 1.0, 1.0
    for own in _minors(np.abs(entries), 1):
        errors = errors * sizes + own
    for shift in range(1, len(values)):
        slopes = slopes * np.abs(values - np.roll(values, shift, axis=0))
    return (np.finfo(float).eps * errors < _TRUSTED * sizes * slopes).all(axis=0)


def _of_a_quadratic(mean: np.ndarray, square: np.ndarray, product: np.ndarray) -> np.ndarray:
    root = np.sqrt(np.abs(square))
    larger = mean + np.copysign(root, mean)
    # The smaller of two real roots comes from their product, which loses no digits.
    real = np.stack([larger, product / np.where(larger == 0, 1, larger)])
    return np.where(square < 0, mean + root * np.array([[1j], [-1j]]), real)


def _of_a_cubic(trace: np.ndarray, minors: np.ndarray, det: np.ndarray) -> np.ndarray:
    """The roots of x³ - trace x² + minors x - det."""
    # The real root that is furthest from the others, by Viète's or Cardano's formula.
    shift = trace / 3
    p, q = shift * shift - minors / 3, shift * (shift * shift - minors / 2) + det / 2
    gap = q * q - p * p * p
    cube = np.cbrt(np.abs(q) + np.sqrt(gap))
    turning = 2 * np.sqrt(p) * np.cos(np.arccos(np.minimum(np.abs(q) / (p * np.sqrt(p)), 1)) / 3)
    x = shift + np.copysign(np.where(gap > 0, cube + p / cube, turning), q)
    for _ in range(2):
        x -= (((x - trace) * x + minors) * x - det) / ((3 * x - 2 * trace) * x + minors)
    product = det / x
    mean = np.where(x * x > np.abs(product), (minors - product) / x, trace - x) / 2
    return np.vstack([x, _of_a_quadratic(mean, mean * mean - product, product)])


def _of_a_quartic(a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray) -> np.ndarray:
    """The roots of x⁴ - a x³ + b x² - c x + d, by Ferrari's two real factors; or NaN."""
    both = _of_a_cubic(b, a * c - 4 * d, (a * a - 4 * b) * d + c * c)
    # The sum of the factors' products of roots.
    both = np.where(np.imag(both) == 0, np.real(both), -np.inf).max(axis=0)
    apart = np.sqrt(np.maximum(a * a / 4 - b + both, 0)) * np.array([[1], [-1]])
    mean, product = (a / 2 + apart) / 2, both / 2 + (a * both / 2 - c) / (2 * apart)
    x = _of_a_quadratic(mean.ravel(), (mean * mean - product).ravel(), product.ravel())
    x, step = x.reshape(4, -1), 0
    for _ in range(2):
        step = ((((x - a) * x + b) * x - c) * x + d) / (((4 * x - 3 * a) * x + 2 * b) * x - c)
        x -= step
    return np.where(np.abs(step) < _TRUSTED * np.abs(x), x, np.nan)
