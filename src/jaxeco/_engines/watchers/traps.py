"""What the engines look for at each step: capture by a trap, or a survey of the orbit."""

import dataclasses
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxeco._engines import hermite
from jaxeco._engines.contract import Observation, Step
from jaxeco._system.chart.space import TURN

# XLA is slow at short sums, and slow to compile many terms.
_MOST_WRITTEN_OUT = 8


def _whole_turns(difference: Any, angles: tuple[bool, ...]) -> Any:
    if not any(angles):
        return jnp.zeros_like(difference)
    return jnp.where(np.array(angles), TURN * jnp.round(difference * (1 / TURN)), 0)


def _section_crossing(step: Step, centre: Any, normal: Any, angles: tuple[bool, ...]) -> Any:
    """Whether and where the step rises through each plane; the last axis is the states'."""
    n = len(angles)
    centre = centre + _whole_turns(step.z[0][:n] - centre, angles)
    heights = tuple(jnp.sum(normal * (z[:n] - centre), -1) for z in step.z)
    slopes = tuple(jnp.sum(normal * k[:n], -1) for k in step.k)
    return (heights[0] < 0) & (heights[1] >= 0), hermite.root(step.h, heights, slopes)


def _phase_crossing(step: Step, period: Any) -> Any:
    """Whether and where the step passes a multiple of the period."""
    passed = jnp.floor((step.t + step.h) / period)
    return passed > jnp.floor(step.t / period), (passed * period - step.t) / step.h


class Traps(NamedTuple):
    """Several traps, along the first axis."""

    centre: Any
    # The sign that each logged state must have, or 0 where it is measured in its own units.
    side: Any
    # Each `Trap.packed`. An unused trap has NaN, and so holds nothing.
    matrix: Any
    normal: Any
    label: Any


class CaptureData(NamedTuple):
    points: Traps | None
    cycles: Traps | None
    period: Any


@dataclasses.dataclass(frozen=True)
class Capture:
    """Stops a run inside a trap. The memory is that trap's label."""

    logged: tuple[bool, ...]
    angles: tuple[bool, ...]

    def __call__(self, step: Step, memory: Any, data: CaptureData) -> Observation:
        n, label = len(self.logged), -1.0
        if data.points:
            label = self._label(step, data.points, step.z[1][:n], True, label)
        if data.cycles:
            if data.period is None:
                planes = data.cycles.centre, data.cycles.normal
                crosses, theta = _section_crossing(step, *planes, self.angles)
            else:
                crosses, theta = _phase_crossing(step, data.period)
            ends, slopes = jax.tree.map(lambda a: a[:n], (step.z, step.k))
            z = hermite.value(theta[..., None], step.h, ends, slopes)
            label = self._label(step, data.cycles, z, crosses, label)
        return Observation(label + jnp.zeros_like(memory), label >= 0)

    def _label(self, step: Step, traps: Traps, z: Any, applies: Any, otherwise: Any) -> Any:
        in_own_units = np.array(self.logged) & (traps.side == 0)
        offset = jnp.where(in_own_units, step.x[1], z) - traps.centre
        offset = offset - _whole_turns(offset, self.angles)
        size = _squared_norms(traps.matrix, offset)
        # These depend on the member alone, so they are worked out once.
        is_right_side = ~np.array(self.logged) | in_own_units | (traps.side == step.sign)
        limit = jnp.where(jnp.all(is_right_side, -1), 1.0, 0.0)
        label = otherwise
        for i, is_inside in enumerate(applies & (size < limit)):
            label = jnp.where(is_inside, traps.label[i], label)
        return label


def _squared_norms(triangles: Any, offsets: Any) -> Any:
    """|triangle @ offset|² for each trap."""
    n = offsets.shape[1]
    if triangles.shape == offsets.shape:
        return jnp.sum((triangles * offsets) ** 2, -1)
    rows = [slice(i * n - i * (i - 1) // 2, (i + 1) * n - i * (i + 1) // 2) for i in range(n)]
    if n > _MOST_WRITTEN_OUT:
        return sum(
            jnp.sum(triangles[:, own] * offsets[:, i:], -1) ** 2 for i, own in enumerate(rows)
        )
    entries, parts = jnp.unstack(triangles, axis=1), jnp.unstack(offsets, axis=1)
    return sum(sum(map(operator.mul, entries[own], parts[i:])) ** 2 for i, own in enumerate(rows))


class Notes(NamedTuple):
    # The extremes of the working coordinates, and the integral of the states.
    low: Any
    high: Any
    integral: Any
    since_record: Any
    records_left: Any


class SurveyData(NamedTuple):
    """What is recorded: crossings of a plane or of phase 0, peaks of a state, or every few steps."""

    centre: Any
    normal: Any
    period: Any
    peak: Any
    every: Any


@dataclasses.dataclass(frozen=True)
class Survey:
    """Notes the orbit's range and mean, and records (t, h, z) until `records_left` runs out."""

    logged: tuple[bool, ...]
    angles: tuple[bool, ...]
    is_forced: bool

    def __call__(self, step: Step, memory: Notes, data: SurveyData) -> Observation:
        n, h = len(self.logged), step.h
        ends, slopes = jax.tree.map(lambda a: a[:n], (step.z, step.k))
        turn = hermite.turning_point(h, ends, slopes)
        extreme = hermite.value(turn, h, ends, slopes)
        speeds = [
            jnp.where(np.array(self.logged), x * k, k) for x, k in zip(step.x, slopes, strict=True)
        ]
        area = h * ((step.x[0] + step.x[1]) / 2 + h * (speeds[0] - speeds[1]) / 12)

        if self.is_forced:
            crosses, theta = _phase_crossing(step, data.period)
        else:
            crosses, theta = _section_crossing(step, data.centre, data.normal, self.angles)
        peaks = (data.peak > 0) & (
            ((slopes[0] > 0) & (slopes[1] <= 0)) | ((slopes[1] > 0) & (step.leap < 0))
        )
        theta = jnp.where(crosses, theta, jnp.min(jnp.where(peaks, turn, 1)))
        record = crosses | jnp.any(peaks) | (memory.since_record + 1 >= data.every)
        notes = Notes(
            jnp.minimum(memory.low, jnp.minimum(extreme, ends[1])),
            jnp.maximum(memory.high, jnp.maximum(extreme, ends[1])),
            memory.integral + area,
            jnp.where(record, 0, memory.since_record + 1),
            jnp.where(record, memory.records_left - 1, memory.records_left),
        )
        when = jnp.stack([step.t + theta * h, h])
        values = jnp.concatenate([when, hermite.value(theta, h, ends, slopes)])
        return Observation(notes, notes.records_left <= 0, record, values)
