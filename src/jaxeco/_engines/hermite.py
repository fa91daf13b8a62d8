"""The cubic through the two ends of a step and the slopes there, in JAX."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp


def value(theta: Any, h: Any, ends: Sequence[Any], slopes: Sequence[Any]) -> Any:
    """The cubic at the fraction `theta` of the step."""
    linear, square, cube = _coefficients(h, ends, slopes)
    return ends[0] + theta * (linear + theta * (square + theta * cube))


def root(h: Any, ends: Sequence[Any], slopes: Sequence[Any]) -> Any:
    """Where a cubic whose ends differ in sign is zero: the secant, then two Newton steps."""
    linear, square, cube = _coefficients(h, ends, slopes)
    theta = ends[0] / (ends[0] - ends[1])
    for _ in range(2):
        slope = linear + theta * (2 * square + 3 * theta * cube)
        better = theta - value(theta, h, ends, slopes) / slope
        theta = jnp.where((better >= 0) & (better <= 1), better, theta)
    return theta


def rising_root(h: Any, ends: Sequence[Any], slopes: Sequence[Any]) -> Any:
    """Where a cubic that ends above 0 rises through it, even if it starts at 0 and first falls."""
    linear, square, cube = _coefficients(h, ends, slopes)
    low, width = jnp.zeros_like(linear), 1.0
    for _ in range(5):
        width /= 2
        low = jnp.where(value(low + width, h, ends, slopes) <= 0, low + width, low)
    theta, slope = low + width, linear
    for _ in range(3):
        slope = linear + theta * (2 * square + 3 * theta * cube)
        theta = jnp.clip(theta - value(theta, h, ends, slopes) / slope, low, low + width)
    return jnp.where(slope > 0, theta, jnp.minimum(low + width, 1 - width))


def crest(h: Any, ends: Sequence[Any], slopes: Sequence[Any]) -> Any:
    """Where the cubic has a maximum within the step, and else 1."""
    linear, square, cube = _coefficients(h, ends, slopes)
    reach = jnp.sqrt(square * square - 3 * cube * linear)
    theta = jnp.where(square < 0, linear / (reach - square), (square + reach) / (-3 * cube))
    return jnp.where((theta > 0) & (theta < 1), theta, 1)


def turning_point(h: Any, ends: Sequence[Any], slopes: Sequence[Any]) -> Any:
    """Where the cubic turns if the slopes differ in sign, and else 1."""
    linear, square, cube = _coefficients(h, ends, slopes)
    reach = jnp.sqrt(jnp.maximum(square * square - 3 * cube * linear, 0))
    theta = linear / (jnp.where(linear > 0, reach, -reach) - square)
    return jnp.where((slopes[0] * slopes[1] < 0) & (theta >= 0) & (theta <= 1), theta, 1)


def _coefficients(h: Any, ends: Sequence[Any], slopes: Sequence[Any]) -> tuple[Any, Any, Any]:
    rise, first, last = ends[1] - ends[0], h * slopes[0], h * slopes[1]
    return first, 3 * rise - 2 * first - last, first + last - 2 * rise
