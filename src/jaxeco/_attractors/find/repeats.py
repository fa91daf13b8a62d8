"""Runs that go on until a trap takes them, or until they have settled into repeating themselves."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxeco._attractors.verify.capture import capture, no_traps
from jaxeco._attractors.verify.clouds import Returns
from jaxeco._attractors.verify.cycles import closed_orbits, sighted
from jaxeco._core.shapes import Indices
from jaxeco._core.varied import shared
from jaxeco._engines.contract import Runs, Task, select
from jaxeco._engines.watchers.compose import Count, Recorder, Together
from jaxeco._engines.watchers.recurrence import FIRST_WAIT, Nearness, Past, Recurrence
from jaxeco._engines.watchers.traps import CaptureData
from jaxeco._system.advance import advance
from jaxeco._system.orbits import return_mark
from jaxeco._system.returns.return_map import ClosedOrbits
from jaxeco._system.system import Seeds, System

# In shares of each state's swing. The error in a return is a few times 1e-5 of that.
NEAR, SETTLED = 1e-2, 2e-4
# That of a run whose returns must be told apart when they are far nearer.
FINE_RTOL = 1e-9
_RETURNS = 16
# Above this, the multiplier may be the 1 of a long cycle round a centre, with its error.
_SURELY_STABLE = 0.99


class Watched(NamedTuple):
    runs: Runs
    # That of the trap which took the run, or -1.
    label: Indices
    past: Past
    returns: Returns


def watched(
    system: System,
    seeds: Seeds,
    traps: CaptureData,
    past: Past,
    steps: int,
    rtol: float,
    near: float = NEAR,
    settled: ArrayLike = SETTLED,
    h: ArrayLike = 0.0,
) -> Watched:
    """Some of each run's returns are recorded, from all along it."""
    count, n = seeds.z.shape

    def column(value: ArrayLike, *shape: int) -> np.ndarray:
        return shared(value, count, *shape)

    flags = (tuple(own.tolist()) for own in (system.logged, system.angles, system.populations))
    mark = return_mark(system, seeds.point)
    watcher = Together((capture(system), Recurrence(*flags), Recorder(tuple(mark))))
    longest_wait, scales = column(max(steps, FIRST_WAIT)), column(system.scales, n)
    nearness = Nearness(column(near), column(settled), longest_wait, scales, traps.period)
    spacing = column(math.inf), column(steps // _RETURNS), *mark.values()
    records = np.full((max(count * _RETURNS, 1), 2 + n), np.nan)
    runs = advance(
        system, seeds, steps, rtol, None, Task(watcher=watcher), h=h, keeps_solver=True,
        memory=(column(-1), past, Count(column(steps), column(math.inf))),
        data=(traps, nearness, spacing),
        records=records, first_row=np.arange(count) * _RETURNS, rows=_RETURNS,
    )  # fmt: skip
    records, (label, past, _) = (
        records[: count * _RETURNS].reshape(count, _RETURNS, 2 + n),
        runs.memory,
    )
    returns = Returns(records[..., 2:], runs.t[:, None] - records[..., 0])
    return Watched(runs._replace(memory=()), label.astype(np.int32), past, returns)


def ends_of(system: System, seeds: Seeds, runs: Runs) -> Seeds:
    t = system.phase(seeds.point, runs.t)
    return seeds._replace(t=t, z=system.space.reduced(runs.z), sign=runs.sign)


def repeating(
    system: System, seeds: Seeds, steps: int, rtol: float, near: float = NEAR
) -> tuple[Indices, Seeds, Past]:
    """The rows whose runs come to repeat themselves, with no regard to any trap; and where those are."""
    count, n = seeds.z.shape
    points, cycles = (no_traps(count, 2, n, of_cycles=own) for own in (False, True))
    periods = system.periods[seeds.point] if system.is_periodic else None
    traps = CaptureData(None if system.is_periodic else points, cycles, periods)
    run = watched(
        system, seeds, traps, Past.none(count, n), steps, rtol, near, near * SETTLED / NEAR
    )
    rows = np.flatnonzero(run.past.is_repeating)
    return rows, ends_of(system, seeds, run.runs).take(rows), select(run.past, rows)


def attracting_cycles(
    system: System, seeds: Seeds, steps: int, rtol: float
) -> Iterator[tuple[ClosedOrbits, bool]]:
    """Each cycle that a run comes to, the shortest first, and whether it is stable.

    One that an absent species can invade is not, but still attracts within its face.
    """
    _, seeds, past = repeating(system, seeds, steps, rtol)
    if not len(seeds.z):
        return
    for _, orbits, stability in closed_orbits(system, sighted(system, seeds, past)):
        for row in np.argsort(orbits.period)[:, None]:
            own, is_stable = orbits.take(row), bool(stability.is_stable[row[0]])
            if is_stable or (own.absent.any() and surely_attracts(own)):
                yield own, is_stable


def surely_attracts(orbit: ClosedOrbits) -> bool:
    """Among the states that are present."""
    own = np.ix_(*[~orbit.absent[0]] * 2)
    return np.abs(np.linalg.eigvals(orbit.jacobian[0][own])).max() < _SURELY_STABLE
