"""Thresholds that a noisy path crosses within a step, even if it is back by the step's end.

Between its ends the path is taken for a Brownian bridge (Gobet 2000).
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxeco._core import noise
from jaxeco._engines.breaks.events import EventWatch
from jaxeco._engines.steppers.noise.stepper import Given, Move, Walk
from jaxeco._symbolic.triggers import triggers


def first_crossing(
    watch: EventWatch, walk: Walk, given: Given, move: Move, has_crossed: Any
) -> tuple[Move, Any]:
    """The move, cut short on the threshold of any event that is due; and which conditions hold."""
    model, t, h = watch.model, walk.t, move.t - walk.t
    before, after = watch.margins(t, walk.x), watch.margins(move.t, move.x)
    slopes = jax.jacrev(watch.margins, 1)(t, walk.x)

    def pushes(slope: Any, x: Any) -> tuple[Any, Any]:
        """The deviation of a margin's noise, and how the states move as that raises it by 1."""
        each = [noise.strengths(model, function, t, x) for function in noise.diffusions(model)]
        if isinstance(model._equations.diffusion, tuple):
            push = sum(own * jnp.sum(own * slope) for own in each)
        else:
            push = each[0] ** 2 * slope
        variance = jnp.sum(push * slope)
        return jnp.sqrt(variance), jnp.where(variance > 0, push / variance, 0)

    chances = given.stream.uniforms(walk.spare - np.arange(1.0, len(before) + 1))[0]
    reached, shares, places = [], [], []
    for slope, start, end, chance in zip(slopes, before, after, chances, strict=True):
        (early, _), (late, push) = pushes(slope, walk.x), pushes(slope, move.x)
        is_back = start * end > 0
        share = jnp.abs(start) / (jnp.abs(start) + jnp.abs(end))
        place = walk.x + share * (move.x - jnp.where(is_back, 2 * end, 0) * push - walk.x)
        # Distances are in the noise's own units, which change on the way to the threshold.
        there = pushes(slope, place)[0]
        distances = 4 * start * end / ((early + there) * (late + there))
        has_touched = is_back & (h > 0) & (jnp.log(chance) * h < -2 * distances)
        reached.append(jnp.where(has_touched, -end, end))
        shares.append(jnp.where(has_touched | (start * end < 0), share, 1))
        places.append(place)
    reached = jnp.stack(reached)
    holds, plain = (watch.holding(own, (own == 0) | has_crossed) for own in (reached, after))
    is_due, first, x = holds & (walk.events.held == 0), 1.0, move.x
    comparisons = triggers(model._equations).comparisons
    for comparison, share, place in zip(comparisons, shares, places, strict=True):
        is_first = is_due[comparison.event] & (share < first)
        first, x = jnp.where(is_first, share, first), jnp.where(is_first, place, x)
    end = jnp.where(first < 1, t + first * h, move.t)
    return move._replace(x=x, t=end), is_due | plain
