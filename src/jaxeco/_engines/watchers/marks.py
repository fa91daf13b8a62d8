"""Points within a step: where it crosses a section or a phase of the forcing, and where it peaks."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxeco._core.shapes import Scalar, Truth, Vector, Vectors
from jaxeco._engines import hermite
from jaxeco._engines.breaks.location import state_speeds
from jaxeco._engines.contract import Step
from jaxeco._engines.coordinates import TURN


def whole_turns(difference: Vectors, angles: tuple[bool, ...]) -> Vectors:
    if not any(angles):
        return jnp.zeros_like(difference)
    return jnp.where(np.array(angles), TURN * jnp.round(difference * (1 / TURN)), 0)


class Plane(NamedTuple):
    """In working coordinates. Several lie along a first axis."""

    centre: Vectors
    normal: Vectors


@dataclasses.dataclass(frozen=True)
class Crossing:
    """Where the step rises through a plane."""

    angles: tuple[bool, ...]

    def __call__(self, step: Step, plane: Plane) -> tuple[Truth, Scalar]:
        centre = plane.centre + whole_turns(step.ends[0] - plane.centre, self.angles)
        heights = tuple(jnp.sum(plane.normal * (z - centre), -1) for z in step.ends)
        slopes = tuple(jnp.sum(plane.normal * k, -1) for k in step.slopes)
        return (heights[0] < 0) & (heights[1] >= 0), hermite.root(step.h, heights, slopes)


def phase_zero(step: Step, period: Scalar) -> tuple[Truth, Scalar]:
    """Where the step passes a multiple of the period."""
    passed = jnp.floor((step.t + step.h) / period)
    return passed > jnp.floor(step.t / period), (passed * period - step.t) / step.h


def peak(step: Step, which: Vector) -> tuple[Truth, Scalar]:
    """Where a state whose entry is positive has a maximum, as it does before a jump downwards."""
    before, after = step.slopes
    peaks = (which > 0) & (((before > 0) & (after <= 0)) | ((after > 0) & (step.leap < 0)))
    turn = hermite.turning_point(step.h, step.ends, step.slopes)
    return jnp.any(peaks), jnp.min(jnp.where(peaks, turn, 1))


@dataclasses.dataclass(frozen=True)
class Crest:
    """Where a weighted sum of the states has a maximum, or the run jumps. With weights that suit no
    model in particular, this is a section that any run which keeps moving comes back to."""

    logged: tuple[bool, ...]
    angles: tuple[bool, ...]

    def __call__(self, step: Step, weights: Vector) -> tuple[Truth, Scalar]:
        before, after = (self._slope(*own, weights) for own in zip(step.x, step.k, strict=True))
        turns = (before > 0) & (after <= 0)
        jumps = jnp.any(weights * step.leap != 0)
        return turns | jumps, jnp.where(turns, before / (before - after), 1)

    def _slope(self, x: Vector, k: Vector, weights: Vector) -> Scalar:
        speeds = state_speeds(x, k, self.logged)
        if any(self.angles):
            speeds = jnp.where(np.array(self.angles), speeds * jnp.cos(x), speeds)
        return jnp.sum(weights * speeds)
