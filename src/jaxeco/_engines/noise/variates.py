"""Normal and Poisson numbers from uniform ones, with no loop and no rejection."""

import math
from typing import Any

import jax.numpy as jnp

# Below this mean the Poisson distribution is summed, to a term that leaves out under 1e-9.
_SUMMED_MEAN, _TERMS = 5.0, 23


def normals(first: Any, second: Any) -> tuple[Any, Any]:
    """Two independent ones (Box and Muller 1958)."""
    radius, angle = jnp.sqrt(-2 * jnp.log(first)), 2 * math.pi * second
    return radius * jnp.sin(angle), radius * jnp.cos(angle)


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
