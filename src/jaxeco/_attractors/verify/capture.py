"""Traps, and runs that stop in them.

A trap is the ellipsoid |matrix @ (c - centre)| < 1, where c is log |x| for present logged states and
x for the rest. A cycle's lies in the section through its centre, and holds only at a crossing.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxeco._attractors.attractor import Attractors
from jaxeco._core.shapes import Jacobians, States
from jaxeco._core.status import Status
from jaxeco._engines.contract import Runs, Task, select
from jaxeco._engines.watchers.traps import Capture, CaptureData, Traps
from jaxeco._system.advance import advance
from jaxeco._system.system import Seeds, System

_MOST_IN_A_TRIANGLE = 40


class Trapped(NamedTuple):
    """Attractors, each with its trap."""

    attractors: Attractors
    traps: Traps

    @classmethod
    def of(
        cls, attractors: Attractors, upper: Jacobians, normal: States | None = None
    ) -> "Trapped":
        """`upper` is triangular. A cycle has a `normal`: zeros if its section is the forcing's phase 0."""
        z, n = attractors.z, attractors.z.shape[1]
        if normal is not None or n <= _MOST_IN_A_TRIANGLE:
            packed = upper[:, *np.triu_indices(n)]
        else:
            # To test the triangle would cost as much as a step, so an upright ellipsoid lies within it.
            lengths = np.linalg.norm(upper, axis=1)
            packed = lengths * np.linalg.norm(upper / lengths[:, None], 2, axis=(1, 2))[:, None]
        normal = np.zeros_like(z) if normal is None else normal
        return cls(attractors, Traps(z, attractors.sign, packed, normal, np.zeros(len(z))))

    def take(self, rows: np.ndarray) -> "Trapped":
        return Trapped(self.attractors[rows], select(self.traps, rows))


def no_traps(count: int, slots: int, n: int, *, of_cycles: bool) -> Traps:
    """Room for so many at each of `count` points."""
    width = n if n > _MOST_IN_A_TRIANGLE and not of_cycles else n * (n + 1) // 2
    centre, side, normal = np.zeros((3, count, slots, n))
    matrix = np.full((count, slots, width), np.nan)
    return Traps(centre, side, matrix, normal, np.full((count, slots), -1.0))


def capture(system: System) -> Capture:
    return Capture(tuple(system.logged.tolist()), tuple(system.angles.tolist()))


def run_to_traps(
    system: System,
    seeds: Seeds,
    data: CaptureData,
    steps: Any,
    rtol: float,
    *,
    duration: float | None = None,
) -> Runs:
    """A captured run has the status STOPPED, and its trap's label as its memory."""
    none, task = np.broadcast_to(-1.0, len(seeds.z)), Task(watcher=capture(system))
    return advance(system, seeds, steps, rtol, duration, task, memory=none, data=data)


def reach_own_traps(
    system: System, seeds: Seeds, traps: Traps, steps: int, rtol: float, duration: Any = None
) -> np.ndarray:
    """Whether each seed reaches the trap of an equilibrium that is given for it."""
    # Twice the same trap, which is the shape that is compiled already.
    twice = jax.tree.map(lambda own: np.stack([own, own], axis=1), traps)
    runs = run_to_traps(
        system, seeds, CaptureData(twice, None, None), steps, rtol, duration=duration
    )
    return runs.status == Status.STOPPED
