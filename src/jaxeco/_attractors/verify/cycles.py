"""Is a run near a cycle? Shooting from where it repeats itself, and the Floquet multipliers."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxeco._attractors.verify.sketch import is_gone
from jaxeco._core.shapes import Indices, States, StatesFlags
from jaxeco._core.status import Reason
from jaxeco._engines.contract import assign
from jaxeco._engines.watchers.recurrence import SCARCE, Past
from jaxeco._system.orbits import follow
from jaxeco._system.returns.return_map import NEUTRAL, ClosedOrbits, Guesses
from jaxeco._system.returns.sections import return_map
from jaxeco._system.system import ABSENT_UNIT, Seeds, System

_GUESS_RTOL = 1e-8
# Shooting may take this many times the steps of a run at the usual tolerance.
_MORE_STEPS = 60
_MOST_DOUBLINGS = 3
# A scarce species is supposed to be dying out if it falls by this share of its swing in a period.
_FALLING = 1e-2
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


class Sighted(NamedTuple):
    """One period of runs that repeat themselves. `low` and `high` are in working coordinates."""

    guesses: Guesses
    low: States
    high: States
    # The species that are absent from the run itself, and so can never invade it.
    lacking: StatesFlags
    # Those that are scarce and falling, however slowly.
    waning: StatesFlags

    def take(self, rows: np.ndarray) -> "Sighted":
        return Sighted(self.guesses.take(rows), *(values[rows] for values in self[1:]))


def sighted(system: System, seeds: Seeds, past: Past) -> Sighted:
    to_section = return_map(system)
    seeds = to_section.to_section(seeds, _GUESS_RTOL)
    period = to_section.whole_returns(seeds.point, np.asarray(past.period))
    steps = 2000 + _MORE_STEPS * np.asarray(past.period_steps)
    orbit = follow(system, seeds, steps, _GUESS_RTOL, period)
    # An event or a season may raise a state from zero.
    lacking = system.exactly_absent(seeds) & (orbit.high == 0)
    end = orbit.end._replace(t=seeds.t, z=system.space.reduced(orbit.end.z))
    first, last, low, high = (
        np.where(system.logged, own, np.log(np.abs(own)))
        for own in (seeds.z, end.z, orbit.low, orbit.high)
    )
    waning = system.can_vanish & (high < np.log(SCARCE * system.scales)) & (last < first - 1e-6)
    is_falling = first - last > _FALLING * np.minimum(high - low, 1)
    absent = lacking | is_gone(system, end, high) | (waning & is_falling)
    unit = system.units(orbit.low, orbit.high, absent)
    unit = np.where(system.is_relative(end.z) & ~absent, np.minimum(unit, 2 * end.z), unit)
    # What went wrong is left with no steps to close in.
    steps = np.where(orbit.ok & np.isfinite(unit).all(axis=1), steps, 0)
    guesses = Guesses(system.without(end, absent), absent, unit, period, steps)
    return Sighted(guesses, orbit.low, orbit.high, lacking, waning)


def closed_orbits(
    system: System, seen: Sighted
) -> Iterator[tuple[Indices, ClosedOrbits, Stability]]:
    """The rows that close, and those orbits. A row may come again, with a better guess."""
    guesses, rows = seen.guesses, np.flatnonzero(seen.guesses.steps)
    guesses, waning = jax.tree.map(np.array, guesses), seen.waning.copy()
    for _ in range(1 + _MOST_DOUBLINGS):
        if not len(rows):
            return
        closed, orbits = return_map(system).fixed_points(guesses.take(rows))
        found = stability(system, orbits, seen.lacking[rows[closed]])
        yield rows[closed], orbits, found
        # Just past a doubling, a run nearly repeats after half of its period.
        leading, was = found.multipliers[:, 0], guesses.period[rows[closed]]
        has_flipped = (
            (np.real(leading) < -1) & (np.imag(leading) == 0) & (orbits.period > 0.9 * was)
        )
        doubled = rows[closed[has_flipped & (found.verdict == Reason.NOT_RUN)]]
        guesses.period[doubled] *= 2
        guesses.steps[doubled] *= 2
        # A species may also be dying out too slowly to be seen to.
        failed = np.delete(rows, closed)
        failed = failed[(waning & ~guesses.absent)[failed].any(axis=1)]
        guesses.absent[failed] |= waning[failed]
        own, absent = guesses.seeds.take(failed), guesses.absent[failed]
        assign(guesses.seeds, failed, system.without(own, absent))
        guesses.unit[failed] = np.where(absent, ABSENT_UNIT * system.scales, guesses.unit[failed])
        rows = np.union1d(doubled, failed)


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
