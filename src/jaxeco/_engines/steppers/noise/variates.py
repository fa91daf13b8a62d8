"""Normal, Poisson, binomial and gamma numbers from uniform ones, with no loop and no rejection."""

import math
from typing import Any

import jax.numpy as jnp

# Below this mean the Poisson distribution is summed, to a term that leaves out under 1e-9.
_SUMMED_MEAN, _TERMS = 5.0, 23
_BINOMIAL_MEAN, _BINOMIAL_TERMS = 10.0, 35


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


def binomial(count: Any, chance: Any, first: Any, second: Any) -> Any:
    """Of the rarer outcome, a large mean takes Giles and Beentjes's (2024) expansion of the quantile."""
    p = jnp.minimum(chance, 1 - chance)
    mean, q = count * p, 1 - p
    term = below = jnp.exp(count * jnp.log1p(-p))
    summed, odds = jnp.where(first > below, 1.0, 0.0), p / q
    for k in range(1, _BINOMIAL_TERMS):
        term = term * (jnp.maximum(count - (k - 1), 0) * odds * (1 / k))
        below = below + term
        summed = summed + jnp.where(first > below, 1.0, 0.0)
    w, root = normals(first, second)[0], jnp.sqrt(jnp.maximum(mean * q, 1))
    square, inverse, pq = w * w, 1 / root, p * q
    smallest = (p - q) * (2 + pq) * (16 - square * (7 + 3 * square)) * (inverse / 1620)
    small = (smallest + w * (14 * pq - 2 - (1 + 2 * pq) * square) * (1 / 72)) * inverse
    quantile = mean + (root * w + (2 + 2 * p + (q - p) * square) * (1 / 6) + small)
    rarer = jnp.clip(jnp.where(mean < _BINOMIAL_MEAN, summed, jnp.floor(quantile)), 0, count)
    return jnp.where(chance > 0.5, count - rarer, rarer)


def gamma(shape: Any, normal: Any, *uniforms: Any) -> Any:
    """One of a larger shape, by Cornish and Fisher's expansion, times a power of a uniform number for
    each unit that was added (Stuart 1962). A shape of 0 gives 0."""
    larger, w, square = shape + len(uniforms), normal, normal * normal
    inverse = 1 / jnp.sqrt(larger)
    small = w * (square * (9 * square + 256) - 433) * (inverse / 38880)
    small = (small - (square * (3 * square + 7) - 16) * (1 / 810)) * inverse
    value = (
        larger + w / inverse + (square - 1) * (1 / 3) + (small + w * (square - 7) / 36) * inverse
    )
    shrinkage = sum(jnp.log(u) / (shape + k + 1e-300) for k, u in enumerate(uniforms))
    return jnp.where(shape > 0, jnp.abs(value) * jnp.exp(jnp.maximum(shrinkage, -690)), 0)
