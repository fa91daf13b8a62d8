"""All that jaxeco needs of JAX beyond its public interface, so that a new JAX is met here alone."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.core


def is_traced(tree: Any) -> bool:
    """Whether any leaf is being traced by `jit`, `grad` or `vmap`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def outside_traces() -> AbstractContextManager[None]:
    """Within it, JAX computes at once, even under a caller's `jit`."""
    return jax.core.eval_context()


def leaves_read(function: Callable[..., Any], *arguments: Any) -> list[bool]:
    """For each leaf of the arguments, whether the function does anything with it."""
    with outside_traces():
        program = jax.make_jaxpr(lambda *own: function(*own))(*arguments).jaxpr
    used = {id(atom) for step in program.eqns for atom in step.invars}
    used.update(map(id, program.outvars))
    return [id(atom) in used for atom in program.invars]


def arrays_held(function: Callable[..., Any], *arguments: Any) -> list[Any]:
    """The arrays that a function closes over."""
    return list(jax.make_jaxpr(lambda *own: function(*own))(*arguments).consts)
