"""The eigenvalues of many small matrices, by formulas where those are as good as LAPACK."""

from typing import Any

import numpy as np

# The formula's roots are kept if no rounding in the polynomial moves one by more than this share.
_TRUSTED = 2e-13


def eigenvalues(matrices: np.ndarray) -> Any:
    """Complex, and in no order. The matrices must be finite."""
    if matrices.shape[1] == 2:
        (a, b), (c, d) = matrices.transpose(1, 2, 0)
        return _of_a_quadratic((a + d) / 2, ((a - d) / 2) ** 2 + b * c, a * d - b * c).T
    if matrices.shape[1] != 3:
        return np.linalg.eigvals(matrices).astype(complex)
    with np.errstate(all="ignore"):
        values, is_sure = _of_a_cubic(np.ascontiguousarray(matrices.transpose(1, 2, 0)))
    values[~is_sure] = np.linalg.eigvals(matrices[~is_sure])
    return values


def _of_a_quadratic(mean: np.ndarray, square: np.ndarray, product: np.ndarray) -> np.ndarray:
    root = np.sqrt(np.abs(square))
    larger = mean + np.copysign(root, mean)
    # The smaller of two real roots comes from their product, which loses no digits.
    real = np.stack([larger, product / np.where(larger == 0, 1, larger)])
    return np.where(square < 0, mean + root * np.array([[1j], [-1j]]), real)


def _of_a_cubic(entries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The roots of x³ - trace x² + minors x - det, and whether they are all well conditioned."""

    def coefficients(entries: np.ndarray, sign: int) -> tuple[Any, Any, Any]:
        (a, b, c), (d, e, f), (g, h, i) = entries
        first, second, third = e * i + sign * f * h, d * i + sign * f * g, d * h + sign * e * g
        minors = first + a * (e + i) + sign * (b * d + c * g)
        return a + e + i, minors, a * first + sign * b * second + c * third

    trace, minors, det = coefficients(entries, -1)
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
    values = np.vstack([x, _of_a_quadratic(mean, mean * mean - product, product)])
    sizes, (a, b, c) = np.abs(values), coefficients(np.abs(entries), 1)
    slopes = np.abs(values - np.roll(values, 1, axis=0))
    errors = np.finfo(float).eps * (((sizes + a) * sizes + b) * sizes + c)
    return values.T.copy(), (errors < _TRUSTED * sizes * slopes * np.roll(slopes, -1, axis=0)).all(
        axis=0
    )
