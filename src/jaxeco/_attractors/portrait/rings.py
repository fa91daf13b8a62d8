"""The cycles that attract, and those that repel and so attract with time reversed."""

from typing import NamedTuple

import numpy as np

from jaxeco._attractors.find.repeats import attracting_cycles
from jaxeco._system.backwards import backwards
from jaxeco._system.orbits import follow
from jaxeco._system.returns.return_map import SHOOTING_RTOL, ClosedOrbits
from jaxeco._system.system import System

PROFILE_POINTS = 257
_STEPS, _RTOL = 2**15, 1e-8
# Two cycles are one if their periods and their means agree within this share.
# A profile's swing is known so much less well.
_SAME, _ROUGHER = 1e-4, 0.03
# Runs begin this share of a cycle's size inside and outside it, to find the next of a nest.
_BESIDE, _DEEPEST_NEST = 0.01, 8


class Ring(NamedTuple):
    period: float
    is_stable: bool
    # Whether it was reached with time running forwards (1) or backwards (-1).
    sense: int
    mean: np.ndarray
    profile: np.ndarray


def rings(system: System, starts: np.ndarray) -> list[Ring]:
    found: list[Ring] = []
    for _ in range(_DEEPEST_NEST):
        known = len(found)
        for sense, own in ((1, system), (-1, backwards(system))):
            for orbit, is_stable in attracting_cycles(own, own.seeds(starts), _STEPS, _RTOL):
                if not any(_is_same(system, ring, orbit) for ring in found):
                    found.append(_ring(own, orbit, is_stable and sense > 0, sense))
        if len(found) == known:
            break
        rims = [(ring.profile[::32], ring.mean) for ring in found[known:]]
        starts = np.vstack(
            [y + way * (y - mean) for y, mean in rims for way in (_BESIDE, -_BESIDE)]
        )
        starts = starts[((starts >= 0) | system.signed).all(axis=1)]
    return found


def _is_same(system: System, ring: Ring, orbit: ClosedOrbits) -> bool:
    low, high = system.extremes(orbit.low[0], orbit.high[0], orbit.seeds.sign[0])
    swing = np.ptp(ring.profile, axis=0)
    gaps = np.abs([orbit.mean[0] - ring.mean, (high - low - swing) * _ROUGHER]) * ~system.angles
    size = swing + np.abs(ring.mean)
    return bool(abs(orbit.period[0] / ring.period - 1) < _SAME and (gaps <= _SAME * size).all())


def _ring(system: System, orbit: ClosedOrbits, is_stable: bool, sense: int) -> Ring:
    run = system, orbit.seeds, 100 * orbit.steps, SHOOTING_RTOL, orbit.period
    # The integrator's steps are close where the cycle bends.
    steps = follow(*run, rows=int(follow(*run).steps[0]), every=1).times[0]
    steps = np.append(0, steps[np.isfinite(steps)])
    times = np.interp(np.linspace(0, len(steps) - 1, PROFILE_POINTS), np.arange(len(steps)), steps)
    end = follow(system, orbit.seeds.repeat(PROFILE_POINTS), 100 * orbit.steps[0], _RTOL, times).end
    profile = system.states(end.z, end.sign)[::sense]
    return Ring(float(orbit.period[0]), is_stable, sense, orbit.mean[0], profile)
