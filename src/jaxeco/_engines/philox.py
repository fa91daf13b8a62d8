"""Random numbers that are a function of a counter and a key, and so need no order.

It is Philox4x32 with seven rounds (Salmon, Moraes, Dror and Shaw 2011). The counter is the bits of two
floats and the key those of a third, since floats are all that a kernel holds.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

_ROUNDS, _WORD = 7, 2**32 - 1
_MULTIPLIERS, _BUMPS = (0xD2511F53, 0xCD9E8D57), (0x9E3779B9, 0xBB67AE85)
# A float with these bits above its mantissa is from 1 to 2. Less this, it is never 0 and never 1.
_EXPONENT, NEARLY_ONE = 1023 << 52, 1 - 2.0**-53
OPERATIONS = ("first_uniform", "second_uniform")


def blocks(combine: Callable[[str, Any, Any], Any], *bits: Any) -> list[Any]:
    """Its four words, in the low halves of 64-bit integers. `combine` does an LLVM instruction."""

    def low(value: Any) -> Any:
        return combine("and", value, _WORD)

    def high(value: Any) -> Any:
        return combine("lshr", value, 32)

    a, b, c, d, *key = (half for value in bits for half in (value, high(value)))
    for number in range(_ROUNDS):
        if number:
            key = [combine("add", own, bump) for own, bump in zip(key, _BUMPS, strict=True)]
        first, second = (
            combine("mul", low(v), m) for v, m in zip((a, c), _MULTIPLIERS, strict=True)
        )
        a = combine("xor", high(second), combine("xor", b, key[0]))
        b, c, d = second, combine("xor", high(first), combine("xor", d, key[1])), first
    return list(map(low, (a, b, c, d)))


def from_one_to_two(combine: Callable[[str, Any, Any], Any], upper: Any, lower: Any) -> Any:
    """The bits of a float, from two words."""
    mantissa = combine("or", combine("shl", upper, 20), combine("lshr", lower, 12))
    return combine("or", mantissa, _EXPONENT)


_IN_JAX = {"and": jnp.bitwise_and, "or": jnp.bitwise_or, "xor": jnp.bitwise_xor, "add": jnp.add,
           "mul": jnp.multiply, "shl": jnp.left_shift, "lshr": jnp.right_shift}  # fmt: skip


def in_jax(instruction: str, a: Any, b: Any) -> Any:
    return _IN_JAX[instruction](a, np.uint64(b) if isinstance(b, int) else b)


def uniform(which: int, *floats: Any) -> jax.Array:
    words = blocks(in_jax, *(lax.bitcast_convert_type(own, np.uint64) for own in floats))
    bits = from_one_to_two(in_jax, *words[2 * which : 2 * which + 2])
    return lax.bitcast_convert_type(bits, np.float64) - NEARLY_ONE


@jax.jit
def _jaxeco_first_uniform(draw: Any, replicate: Any, key: Any) -> jax.Array:
    return uniform(0, draw, replicate, key)


@jax.jit
def _jaxeco_second_uniform(draw: Any, replicate: Any, key: Any) -> jax.Array:
    return uniform(1, draw, replicate, key)


class Stream(NamedTuple):
    """One run's numbers. Both are whole."""

    replicate: Any
    key: Any

    def uniforms(self, draw: Any) -> tuple[jax.Array, jax.Array]:
        """Two for each whole number in `draw`, between 0 and 1."""
        return _jaxeco_first_uniform(draw, *self), _jaxeco_second_uniform(draw, *self)
