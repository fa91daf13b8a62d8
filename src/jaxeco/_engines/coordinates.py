"""Working coordinates: log |x| for a state whose rate is `x * g`, and x itself for the others."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxeco._core.model import Model

TURN = 2 * np.pi


def to_working(x: np.ndarray, logged: Any) -> tuple[np.ndarray, np.ndarray]:
    """`z` and `sign` for states on the last axis. A state that is not finite stays so."""
    z, sign = np.array(x, np.float64, order="K"), np.ones_like(x, np.float64)
    for i in np.flatnonzero(logged):
        column = z[..., i]
        np.sign(column, out=sign[..., i])
        np.log(np.abs(column), out=column, where=column != 0)
    return z, sign


def to_working_in_jax(x: Any, logged: np.ndarray) -> tuple[Any, Any]:
    """`to_working`, for flags that broadcast against `x`."""
    return jnp.where(logged & (x != 0), jnp.log(jnp.abs(x)), x), jnp.where(logged, jnp.sign(x), 1)


def from_working(z: np.ndarray, sign: np.ndarray, logged: Any) -> np.ndarray:
    x = np.array(z[..., : len(logged)], order="K")
    for i in np.flatnonzero(logged):
        with np.errstate(under="ignore"):
            x[..., i] = sign[..., i] * np.exp(np.minimum(x[..., i], 709))
    return x


def states(z: Any, sign: Any, logged: tuple[bool, ...]) -> jax.Array:
    """`from_working` for one member, in JAX."""
    if not any(logged):
        return z
    return jnp.where(np.array(logged), from_logarithm(z, sign), z)


def from_logarithm(z: Any, sign: Any) -> jax.Array:
    return sign * jnp.exp(jnp.minimum(z, np.log(jnp.finfo(z.dtype).max) - 1))


def lifted(x: Any, sign: Any) -> jax.Array:
    """A logged state as a divisor. The floor is far too small to matter to other terms, and its
    square does not underflow."""
    floor = 10 * np.sqrt(jnp.finfo(x.dtype).tiny)
    return x + jnp.where(jnp.abs(x) < floor, jnp.where(sign < 0, -floor, floor), 0)


def growth(model: Model, t: Any, x: Any, sign: Any, logged: tuple[bool, ...]) -> jax.Array:
    """The per-capita rate of each logged state, absent or not, and the rate of the others."""
    if not any(logged):
        return model(t, x)
    # Dividing the user's own function keeps this engine independent of the scalar graph.
    is_logged = np.array(logged)
    raised = jnp.where(is_logged, lifted(x, sign), x)
    per_capita = model(t, raised) / jnp.where(is_logged, raised, 1)
    return per_capita if all(logged) else jnp.where(is_logged, per_capita, model(t, x))
