"""Whether a run repeats itself: it comes back to a point of its own past, twice after the same time.

That point is its anchor. One that it does not come back to is given up for a later one, which it
waits for twice as long (Brent 1980).
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxeco._core.shapes import Numbers, Truth, Vector, Vectors
from jaxeco._engines.contract import Observation, Step
from jaxeco._engines.coordinates import TURN
from jaxeco._engines.watchers.marks import Crossing, Plane, phase_zero, whole_turns

FIRST_WAIT = 128
# Two periods are the same within this share.
_SAME = 0.1
# A state's swing counts as at least this share of its size.
_LEAST_SWING = 1e-3
# A population may be dying out below this share of its scale, and is lost in rounding below this.
SCARCE, _LOST = 1e-2, 1e-35
# In the logarithm, below scarce.
_DEEP = 30


class Past(NamedTuple):
    anchor: Vectors
    # That of the section through the anchor.
    normal: Vectors
    # Since the anchor: the extremes, the steps and the time.
    low: Vectors
    high: Vectors
    steps: Numbers
    time: Numbers
    wait: Numbers
    # How many near returns in a row have taken the same `period`; and the steps of the last.
    repeats: Numbers
    period: Numbers
    period_steps: Numbers

    @classmethod
    def none(cls, count: int, states: int) -> "Past":
        vector, number = np.broadcast_to(0.0, (count, states)), np.broadcast_to(0.0, count)
        wait = np.broadcast_to(FIRST_WAIT / 2, count)
        return cls(vector, vector, vector, vector, wait, number, wait, number, number, number)

    @property
    def is_repeating(self) -> np.ndarray:
        return (np.asarray(self.repeats) >= 2) & (self.steps <= 1.25 * self.period_steps + 4)


class Nearness(NamedTuple):
    # A return is near within this share of each state's swing. Within `settled` it stops the run.
    near: Numbers
    settled: Numbers
    longest_wait: Numbers
    scale: Vectors
    # That of any forcing.
    period: Numbers | None


@dataclasses.dataclass(frozen=True)
class Recurrence:
    logged: tuple[bool, ...]
    angles: tuple[bool, ...]
    populations: tuple[bool, ...]

    def __call__(self, step: Step, past: Past, data: Nearness) -> Observation:
        end, steps = step.ends[1], past.steps + 1
        low, high = jnp.minimum(past.low, end), jnp.maximum(past.high, end)
        scarce = jnp.where(np.array(self.logged), jnp.log(SCARCE * data.scale), SCARCE * data.scale)
        is_late = (steps > past.wait) & (step.h > 0)
        if data.period is None:
            crosses, share = Crossing(self.angles)(step, Plane(past.anchor, past.normal))
            # The middle of a step is on no jump or corner.
            crosses, share = crosses & (steps > 3) & ~is_late, jnp.where(is_late, 0.5, share)
            normal = jnp.where(is_late, self._normal(step, data, scarce), past.normal)
        else:
            (crosses, share), normal = phase_zero(step, data.period), past.normal
            is_late &= crosses
        z, period = step.within(share), past.time + share * step.h
        gap, swing = self._gaps(z, past._replace(low=low, high=high), data, scarce)
        is_near = crosses & jnp.all(gap <= data.near * swing) & (past.wait >= FIRST_WAIT)
        is_again = jnp.abs(period - past.period) < _SAME * period
        repeats = jnp.where(is_late, 0, past.repeats)
        repeats = jnp.where(is_near, jnp.where(is_again, past.repeats, 0) + 1, repeats)
        is_new = is_near | is_late
        longer = jnp.minimum(2 * past.wait, data.longest_wait)
        new = Past(
            jnp.where(is_new, z, past.anchor),
            normal,
            jnp.where(is_new, end, low),
            jnp.where(is_new, end, high),
            jnp.where(is_new, 0, steps),
            jnp.where(is_new, (1 - share) * step.h, past.time + step.h),
            jnp.where(is_late & ~is_near, longer, past.wait),
            repeats,
            jnp.where(is_near, period, past.period),
            jnp.where(is_near, steps, past.period_steps),
        )
        has_settled: Truth = is_near & (repeats >= 2) & jnp.all(gap < data.settled * swing)
        return Observation(new, has_settled)

    def _normal(self, step: Step, data: Nearness, scarce: Vector) -> Vector:
        """The direction of the flow, in which the drift of a dying species has next to no part."""
        logged = np.array(self.logged)
        weight = jnp.where(logged | np.array(self.angles), 1, 1 / data.scale**2)
        depth = jnp.where(logged, scarce - step.ends[1], 0)
        weight = jnp.where(depth > _DEEP, 1e-20, jnp.where(depth > 0, 1e-6, weight))
        return (step.slopes[0] + step.slopes[1]) * weight

    def _gaps(self, z: Vector, past: Past, data: Nearness, scarce: Vector) -> tuple[Vector, Vector]:
        """Each state's distance from the anchor, or 0 if it is dying out; and its swing since then."""
        logged, angles = np.array(self.logged), np.array(self.angles)
        is_relative = np.array(self.populations) & ~logged
        move = z - past.anchor
        move -= whole_turns(move, self.angles)
        size = jnp.where(is_relative, past.high, jnp.maximum(jnp.abs(past.high), data.scale))
        swing = jnp.maximum(
            past.high - past.low, _LEAST_SWING * jnp.where(logged | angles, 1, size)
        )
        swing = jnp.where(angles, jnp.minimum(swing, TURN), swing)
        # In a deep trough, only a change against a population's own size is small.
        swing = jnp.where(is_relative, jnp.minimum(swing, 2 * z) + _LOST * data.scale, swing)
        is_dying = (logged | is_relative) & (past.high < scarce) & (move < 0)
        is_lost = is_relative & (past.high < _LOST * data.scale)
        return jnp.where(is_dying | is_lost, 0, jnp.abs(move)), swing
