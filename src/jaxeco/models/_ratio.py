"""The quotient that ratio-dependent models use."""

from typing import Any


def ratio(top: Any, bottom: Any) -> Any:
    """`top / bottom`, with 0/0 read as 0."""
    import jax.numpy as jnp

    return top / jnp.where((top == 0) & (bottom == 0), 1.0, bottom)
