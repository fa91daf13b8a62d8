"""Normal and Poisson numbers from uniform ones, with no loop and no rejection."""

import math
from typing import Any

import jax.numpy as jnp

# Below this mean the Poisson distribution is summed, to a term that leaves out under 1e-9.
_SUMMED_MEAN, _TERMS = 5.0, 23


def normals(first: Any, second: Any) -> tuple[Any, Any]:
    """Two independent ones (Box and Muller 1958). The angle is four times one small enough for short
    series, which are good to 1e-8."""
    angle = (second - 0.5) * (math.pi / 2)
    square, sine, cosine = angle * angle, 0.0, 0.0
    for k in range(4, -1, -1):
        sine = sine * square + (-1) ** k / math.factorial(2 * k + 1)
        cosine = cosine * square + (-1) ** k / math.factorial(2 * k + 2)
    sine, cosine = 2 * angle * sine * (1 - square * cosine), 1 - 2 * (angle * sine) ** 2
    radius = jnp.sqrt(-8 * jnp.log(first))
    return radius * sine * cosine, radius * (0.5 - sine * sine)


def poisson(mean: Any, first: Any, second: Any) -> Any:
    """A large mean takes Giles's (2016) expansion of the quantile about the normal one."""
    term = below = jnp.exp(-mean)
    count = jnp.where(first > below, 1.0, 0.0)
    for k in range(1, _TERMS):
        term = term * (mean * (1 / k))
        below = below + term
        count = count + jnp.where(first > below, 1.0, 0.0)
    w, root = normals(first, second)[0], jnp.sqrt(jnp.maximum(mean, _SUMMED_MEAN))
    square, inverse = w * w, 1 / root
    smallest = (square * (square * (1 / 270) + 7 / 810) - 8 / 405) * inverse
    small = (smallest - w * (square * (1 / 72) + 1 / 36)) * inverse
    quantile = mean + (root * w + (square * (1 / 6) + 1 / 3) + small)
    return jnp.where(mean < _SUMMED_MEAN, count, jnp.maximum(jnp.floor(quantile), 0))
