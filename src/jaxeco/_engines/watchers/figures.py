"""Figures of a whole run: its extremes, and the integral of its states."""

import dataclasses

import jax.numpy as jnp

from jaxeco._core.shapes import Vector
from jaxeco._engines import hermite
from jaxeco._engines.breaks.location import state_speeds
from jaxeco._engines.contract import Observation, Step


def extremes(step: Step, memory: tuple[Vector, Vector], _: tuple[()]) -> Observation:
    """The memory is the least and the greatest of each working coordinate."""
    end, turn = step.ends[1], step.within(hermite.turning_point(step.h, step.ends, step.slopes))
    low, high = jnp.minimum(turn, end), jnp.maximum(turn, end)
    return Observation((jnp.minimum(memory[0], low), jnp.maximum(memory[1], high)))


@dataclasses.dataclass(frozen=True)
class Integral:
    logged: tuple[bool, ...]

    def __call__(self, step: Step, memory: Vector, _: tuple[()]) -> Observation:
        before, after = (
            state_speeds(*own, self.logged) for own in zip(step.x, step.k, strict=True)
        )
        mean = (step.x[0] + step.x[1]) / 2 + step.h * (before - after) / 12
        return Observation(memory + step.h * mean)
