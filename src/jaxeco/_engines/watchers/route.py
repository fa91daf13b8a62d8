"""The pieces of its switches that a run goes through, and its events."""

import jax.numpy as jnp

from jaxeco._core.shapes import Vector
from jaxeco._engines.contract import Observation, Step


def route(step: Step, memory: Vector, _: tuple[()]) -> Observation:
    """Records each step that is the first on its pieces, or ends in an event.

    A row has the step's start and end, its pieces, and 1 for each event that acted. The memory is
    the last pieces, and then 1 until there are any.
    """
    pieces = jnp.append(jnp.asarray(step.pieces, step.h.dtype), 0)
    acted = jnp.asarray(step.acted, step.h.dtype)
    record = ((step.h > 0) & jnp.any(pieces != memory)) | jnp.any(acted > 0)
    values = jnp.concatenate([jnp.stack([step.t, step.t + step.h]), pieces[:-1], acted])
    return Observation(jnp.where(step.h > 0, pieces, memory), record=record, values=values)
