"""A population near zero whose noise is as its square root, where no normal step will do.

With the rate made linear, dx = (a + b x) dt + sqrt(c x) dW has an exact step (Feller 1951): a Poisson
number of individuals have descendants, and those and the arrivals add up to a gamma number.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxeco._engines.philox import Stream
from jaxeco._engines.steppers.noise.variates import gamma, normals, poisson

DRAWS = 4
# Noise and rates at zero are taken here.
JUST_ABOVE = 1e-100


def stepped(x: Any, rate: Any, slope: Any, c: Any, h: Any, stream: Stream, draw: Any) -> Any:
    """For some states, from `DRAWS` draws for each."""
    arrivals = jnp.maximum(rate - slope * jnp.maximum(x, JUST_ABOVE), 0)
    # Where none arrive, this is only rounding, and would keep the population from dying out.
    arrivals = jnp.where(arrivals > 1e-12 * jnp.abs(rate) + 1e10 * JUST_ABOVE * c, arrivals, 0)
    growth = jnp.where(arrivals > 0, slope, rate / jnp.maximum(x, JUST_ABOVE)) * h
    size = c * (h / 2) * jnp.where(jnp.abs(growth) > 1e-8, jnp.expm1(growth) / growth, 1)
    first, second = stream.uniforms(
        draw + np.arange(DRAWS * len(x), dtype=float).reshape(DRAWS, -1)
    )
    lines = poisson(x * jnp.exp(growth) / size, first[0], second[0])
    normal = normals(first[1], second[1])[0]
    return size * gamma(2 * arrivals / c + lines, normal, first[2], second[2], first[3])
