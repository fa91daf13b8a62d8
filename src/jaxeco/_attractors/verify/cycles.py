"""Is a run near a cycle? A return to a section, then shooting and the Floquet multipliers."""

from typing import NamedTuple

import numpy as np

from jaxeco._attractors.verify.sketch import SKETCH_RTOL, Sketch
from jaxeco._core.status import Reason
from jaxeco._system.returns.return_map import NEUTRAL, ClosedOrbits, Guesses
from jaxeco._system.returns.sections import return_map
from jaxeco._system.system import System

# A return is near within this share of the orbit's own size.
_NEAR = 0.1
# A run is on a cycle within this share of its size. Weak chaos passes as near as that to unstable
# ones, on which only a symmetry can keep a run, and then to the solver's error.
_ON_IT, _ON_AN_UNSTABLE_ONE = 1e-4, 1e-7
_REPELS = 1.001


class Stability(NamedTuple):
    multipliers: np.ndarray
    invasion: np.ndarray
    is_stable: np.ndarray
    # Why the run itself, if it is on the cycle, has no attractor.
    verdict: np.ndarray


def find_cycles(
    system: System, sketch: Sketch, steps: int
) -> tuple[np.ndarray, ClosedOrbits, np.ndarray]:
    """The rows of `sketch` that lead to a closed orbit, those orbits with minimal periods, and
    which runs came round to their own section at all."""
    to_section, unit = return_map(system), sketch.unit
    seeds, points, times, orbit = to_section.returns(sketch.seeds, unit, 4 * steps, SKETCH_RTOL)
    # In a deep trough, only a change against a population's own size is small.
    unit = np.where(system.is_relative(seeds.z), np.minimum(unit, 2 * seeds.z), unit)
    gaps = np.nan_to_num(to_section.gaps(points, seeds.z, unit), nan=np.inf)
    # The first return that is about as good as the best; a multiple of the period is put right below.
    comes_round = np.isfinite(gaps.min(axis=1))
    gaps = np.where(_keep_returning(system, seeds.z, points, unit, gaps < _NEAR), gaps, np.inf)
    best = gaps.min(axis=1)
    chosen = np.argmax(gaps <= 3 * best[:, None] + 1e-4, axis=1)
    rows = np.flatnonzero(orbit.ok & (best < _NEAR))
    period = times[rows, chosen[rows]]
    budget = 2000 + 30 * orbit.steps[rows] * period / orbit.duration[rows]
    closed, cycles = to_section.fixed_points(
        Guesses(seeds.take(rows), sketch.absent[rows], unit[rows], period, budget)
    )
    return rows[closed], cycles, comes_round


def _keep_returning(
    system: System, first: np.ndarray, later: np.ndarray, unit: np.ndarray, is_near: np.ndarray
) -> np.ndarray:
    """Which near returns, over (run, lag), all the later crossings repeat. Chaos comes back by
    chance, and shooting from there is dear. With few crossings to compare, they must be nearer."""
    points, repeats = np.concatenate([first[:, None], later], axis=1), is_near.copy()
    for lag in 1 + np.flatnonzero(is_near.any(axis=0)):
        rows = np.flatnonzero(is_near[:, lag - 1])
        moves = system.space.wrapped(points[rows, lag:] - points[rows, :-lag])
        gaps = np.abs(moves / unit[rows, None]).max(axis=2)
        shown = np.minimum(1, np.isfinite(gaps).sum(axis=1) / lag)
        repeats[rows, lag - 1] = np.nanmax(gaps, axis=1) < _NEAR * shown
    return repeats


def stability(system: System, cycles: ClosedOrbits, lacking: np.ndarray) -> Stability:
    multipliers, radius, invasion = return_map(system).multipliers(cycles)
    growth = np.nan_to_num(invasion * cycles.period[:, None], nan=-1, posinf=1)
    worst = np.maximum(radius - 1, growth.max(axis=1))
    will_leave = ((growth > NEUTRAL) & ~lacking).any(axis=1)
    will_leave |= cycles.moved > np.where(radius > _REPELS, _ON_AN_UNSTABLE_ONE, _ON_IT)
    verdict = np.select(
        [will_leave | (worst < -NEUTRAL), (growth > NEUTRAL).any(axis=1) | (radius > _REPELS)],
        [Reason.NOT_RUN, Reason.UNSTABLE],
        Reason.NEUTRAL,
    )
    return Stability(multipliers, invasion, worst < -NEUTRAL, verdict)
