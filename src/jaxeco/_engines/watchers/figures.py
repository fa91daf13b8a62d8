"""Figures of a whole run: its extremes, the integral of its states, and their peaks."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp

from jaxeco._core.shapes import Vector, Vectors
from jaxeco._engines import hermite
from jaxeco._engines.breaks.location import state_speeds
from jaxeco._engines.contract import Observation, Step

# A smaller swing may be the error of an accurate run.
_RIPPLE = 1e-7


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


class Swings(NamedTuple):
    # The latest extreme of each working coordinate; whether it now rises (1) or falls (-1); whether
    # it did so first; and how often it has turned to fall.
    extreme: Vectors
    way: Vectors
    first_way: Vectors
    peaks: Vectors


def swings(step: Step, memory: Swings, floor: Vector) -> Observation:
    """A state has turned once it is back from an extreme by a share of its size, or of `floor`."""
    z, (extreme, way, first_way, peaks) = step.ends[1], memory
    least = _RIPPLE * (jnp.abs(extreme) + floor)
    moves = (jnp.abs(z - extreme) > least) | (way * (z - extreme) > 0)
    new = jnp.where(moves, jnp.where(z > extreme, 1.0, -1.0), way)
    first_way = jnp.where(first_way == 0, new, first_way)
    return Observation(
        Swings(jnp.where(moves, z, extreme), new, first_way, peaks + ((way > 0) & (new < 0)))
    )
