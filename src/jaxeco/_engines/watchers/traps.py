"""Capture: a run stops once it is within an ellipsoid round an attractor."""

import dataclasses
import operator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxeco._core.shapes import Numbers, Scalar, Vectors
from jaxeco._engines.contract import Observation, Step
from jaxeco._engines.watchers.marks import Crossing, Plane, phase_zero, whole_turns

# XLA is slow at short sums, and slow to compile many terms.
_MOST_WRITTEN_OUT = 8


class Traps(NamedTuple):
    """Several traps, along the first axis."""

    centre: Vectors
    # The sign that each logged state must have, or 0 where it is measured in its own units.
    side: Vectors
    # Each `Trap.packed`. An unused trap has NaN, and so holds nothing.
    matrix: Float[Any, "*trap entry"]
    normal: Vectors
    label: Numbers


class CaptureData(NamedTuple):
    points: Traps | None
    cycles: Traps | None
    period: Numbers | None


@dataclasses.dataclass(frozen=True)
class Capture:
    """Stops a run inside a trap. The memory is that trap's label."""

    logged: tuple[bool, ...]
    angles: tuple[bool, ...]

    def __call__(self, step: Step, memory: Scalar, data: CaptureData) -> Observation:
        label = -1.0
        if data.points:
            label = self._label(step, data.points, step.ends[1], True, label)
        if data.cycles:
            if data.period is None:
                planes = Plane(data.cycles.centre, data.cycles.normal)
                crosses, theta = Crossing(self.angles)(step, planes)
            else:
                crosses, theta = phase_zero(step, data.period)
            label = self._label(step, data.cycles, step.within(theta[..., None]), crosses, label)
        return Observation(label + jnp.zeros_like(memory), label >= 0)

    def _label(self, step: Step, traps: Traps, z: Any, applies: Any, otherwise: Any) -> Any:
        in_own_units = np.array(self.logged) & (traps.side == 0)
        offset = jnp.where(in_own_units, step.x[1], z) - traps.centre
        offset = offset - whole_turns(offset, self.angles)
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
