"""A first look at a run that does not repeat: which species are dying out, and how it stretches."""

from typing import NamedTuple

import numpy as np

from jaxeco._core.shapes import Indices, PerMember, States, StatesFlags
from jaxeco._system.orbits import Perturbations, follow, in_own_sizes
from jaxeco._system.system import Seeds, System

# A species is supposed to be dying out once it is below this share of its scale, and falling. The
# guess does no harm if wrong, because the attractor without it is then found to be invadable.
RARE = 1e-6
# Below this, a population that is not logged is no longer held to a relative tolerance.
_LOST = 1e-35
_RETURNS = 24


class Sketch(NamedTuple):
    # Where each run got to, with the dying species removed.
    seeds: Seeds
    absent: StatesFlags
    # The species that were absent from the run itself, and so can never invade it.
    lacking: StatesFlags
    unit: States
    # The logarithm of a small perturbation's growth in the second part, and that part's steps.
    stretch: PerMember
    steps: PerMember
    # How far any extreme moved from the first part to the second, in units.
    drift: PerMember
    # Its first returns, over (run, return, state).
    returns: np.ndarray

    def take(self, rows: np.ndarray) -> "Sketch":
        return Sketch(self.seeds.take(rows), *(values[rows] for values in self[1:]))


def sketch(system: System, seeds: Seeds, steps: int, rtol: float) -> tuple[Indices, Sketch]:
    """Follow each seed for half of `steps`, and then for all. Gives the rows that went well."""
    tangents = Perturbations.generic(~system.exactly_absent(seeds))
    first = follow(system, seeds, steps // 2, rtol, tangents=tangents, keeps_solver=True)
    # An event or a season may raise a state from zero.
    lacking = system.exactly_absent(seeds) & (first.high == 0)
    unit = system.units(first.low, first.high, lacking)
    tangents = Perturbations(first.vectors, unit, ~lacking)
    second = follow(
        system,
        first.end,
        steps,
        rtol,
        tangents=tangents,
        rows=_RETURNS,
        returns=True,
        keeps_solver=True,
    )
    second = in_own_sizes(system, first.end, tangents, second)
    earlier, later = (
        np.where(system.logged, orbit.high, np.log(np.maximum(orbit.high, -orbit.low)))
        for orbit in (first, second)
    )
    is_dying = (later < np.log(RARE * system.scales)) & (later <= earlier - np.log(2))
    absent = lacking | is_gone(system, second.end, later) | (system.can_vanish & is_dying)
    unit = system.units(second.low, second.high, absent)
    moves = np.maximum(np.abs(second.low - first.low), np.abs(second.high - first.high)) / unit
    drift = np.where(absent | system.angles, 0, moves).max(axis=1)
    figures = unit, second.growth[:, 0], second.steps, drift, second.points
    rows = np.flatnonzero(first.ok & second.ok & np.isfinite(unit).all(axis=1))
    return rows, Sketch(system.without(second.end, absent), absent, lacking, *figures).take(rows)


def is_gone(system: System, end: Seeds, highest: States) -> StatesFlags:
    """The populations that a run has lost for good. `highest` is the logarithm of each one's peak."""
    is_lost = system.can_vanish & (highest < np.log(_LOST * system.scales))
    return np.where(system.logged, end.sign == 0, is_lost)
