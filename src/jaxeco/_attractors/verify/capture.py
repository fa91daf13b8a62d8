"""Runs that stop in a trap."""

import itertools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxeco._attractors.attractor import MOST_IN_A_TRIANGLE, Attractor
from jaxeco._core.status import Status
from jaxeco._engines.contract import Runs, Task
from jaxeco._engines.watchers.traps import Capture, CaptureData, Traps
from jaxeco._system.advance import advance
from jaxeco._system.system import Seeds, System


def run_to_traps(
    system: System,
    seeds: Seeds,
    data: CaptureData,
    steps: Any,
    rtol: float,
    *,
    h: Any = 0.0,
    duration: float | None = None,
) -> Runs:
    """A captured run has the status STOPPED, and its trap's label as its memory."""
    task = Task(watcher=Capture(tuple(system.logged.tolist()), tuple(system.angles.tolist())))
    none = np.broadcast_to(-1.0, len(seeds.z))
    return advance(system, seeds, steps, rtol, duration, task, memory=none, data=data, h=h)


def run_to_own_traps(
    system: System, seeds: Seeds, attractors: Sequence[Attractor], steps: int, rtol: float
) -> np.ndarray:
    """Whether each seed reaches its own equilibrium's trap, as (attractor, seed)."""
    table = trap_table(system.size, attractors, [[i] for i in range(len(attractors))], 2)
    traps = jax.tree.map(lambda a: np.repeat(a, len(seeds.z) // len(attractors), axis=0), table)
    runs = run_to_traps(system, seeds, CaptureData(traps, None, None), steps, rtol)
    return (runs.status == Status.STOPPED).reshape(len(attractors), -1)


def trap_table(
    n: int,
    attractors: Sequence[Attractor],
    labels_at: Sequence[Sequence[int]],
    least: int,
    *,
    of_cycles: bool = False,
) -> Traps | None:
    """The traps at each point, with room for at least `least`."""
    most = max(least, *map(len, labels_at))
    if not most:
        return None
    shape = len(labels_at), 1 << (most - 1).bit_length()
    centre, side, normal = np.zeros((3, *shape, n))
    width = n if n > MOST_IN_A_TRIANGLE and not of_cycles else n * (n + 1) // 2
    matrix, label = np.full((*shape, width), np.nan), np.zeros(shape)
    is_used = np.arange(shape[1]) < np.array(list(map(len, labels_at)))[:, None]
    if numbers := list(itertools.chain.from_iterable(labels_at)):
        traps = [trap for k in numbers if (trap := attractors[k].trap)]
        label[is_used], side[is_used] = numbers, [attractors[k].sign for k in numbers]
        centre[is_used], matrix[is_used] = [t.centre for t in traps], [t.packed for t in traps]
        normal[is_used] = [t.normal for t in traps] if of_cycles else 0
    return Traps(centre, side, matrix, normal, label)
