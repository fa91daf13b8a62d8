"""Tangent vectors beside a run: their rates, and what a jump does to them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

# The logarithm of the growth of a vector that a jump takes to zero, as the start of a slide does.
COLLAPSED = -1e200
# What is left of such a vector is rounding, in machine epsilons.
_LEFT_OVER = 1e3
# The slope of a root at zero is taken from here, so that it is finite.
OFF_ZERO = 1e-36


def tangent_rates(vectors: Any, images: Any) -> Any:
    """Rates of orthonormal tangent vectors, then of their log growth, from the vectors' images.

    Growth is taken out continuously (Goldhirsch, Sulem and Orszag 1987), so nothing overflows. The
    arithmetic suits arrays of nodes as well as JAX's.
    """
    turning, growth = [], []
    for i, (vector, image) in enumerate(zip(vectors, images, strict=True)):
        growth.append((vector * image).sum() / (vector * vector).sum())
        rate = image - vector * growth[-1]
        for earlier, its_image in zip(vectors[:i], images[:i], strict=True):
            rate = rate - earlier * (earlier * image + vector * its_image).sum()
        turning.append(rate)
    return turning, growth


class Tangents(NamedTuple):
    vectors: Any
    growth: Any
    # For each vector, how much later a run that is so displaced meets the jump that is under way.
    lag: Any

    @classmethod
    def within(cls, z: Any, lag: Any, states: int) -> "Tangents":
        return cls(z[states : -len(lag)].reshape(len(lag), states), z[-len(lag) :], lag)

    def replaced(self, images: Any, lag: Any, eps: float) -> "Tangents":
        """With the vectors' images made orthonormal, and their growth counted."""
        rows, growth = [], []
        for old, image, own_lag in zip(self.vectors, images, lag, strict=True):
            # A vector that collapses stays as it was, but for a nudge off the earlier ones.
            nudge = eps**0.5 * np.cos((1 + len(rows)) * np.arange(1, len(old) + 1))
            row, spare = jnp.append(image, own_lag), jnp.append(old + nudge.astype(old.dtype), 0)
            size = jnp.maximum(jnp.sum(image * image), 1)
            for earlier in rows:
                row, spare = (v - jnp.sum(v[:-1] * earlier[:-1]) * earlier for v in (row, spare))
            square = jnp.sum(row[:-1] ** 2)
            # A lone vector may shrink by any factor; with others, rounding is all that remains.
            is_gone = square <= (_LEFT_OVER * eps) ** 2 * size * bool(rows)
            row = jnp.where(is_gone, spare, row)
            rows.append(row * jax.lax.rsqrt(jnp.sum(row[:-1] ** 2)))
            growth.append(jnp.where(is_gone, COLLAPSED, jnp.log(square) / 2))
        new = jnp.stack(rows)
        return Tangents(new[:, :-1], self.growth + jnp.stack(growth), new[:, -1])
