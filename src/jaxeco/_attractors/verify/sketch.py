"""A first look at where a run is going: which species are dying out, and how large its orbit is."""

from typing import NamedTuple

import numpy as np

from jaxeco._system.orbits import Perturbations, follow, in_own_sizes
from jaxeco._system.system import Seeds, System

SKETCH_RTOL = 1e-8
# A species is supposed to be dying out once it is below this share of its scale, and falling. The
# guess does no harm if wrong, because the attractor without it is then found to be invadable.
RARE = 1e-6


class Sketch(NamedTuple):
    # Where each run got to, with the dying species removed.
    seeds: Seeds
    absent: np.ndarray
    # The species that were absent from the run itself, and so can never invade it.
    lacking: np.ndarray
    unit: np.ndarray
    # The logarithm of a small perturbation's growth over the second half.
    stretch: np.ndarray

    def take(self, rows: np.ndarray) -> "Sketch":
        return Sketch(self.seeds.take(rows), *(values[rows] for values in self[1:]))


def sketch(system: System, seeds: Seeds, steps: int | np.ndarray) -> tuple[Sketch, np.ndarray]:
    """Follow each seed for two stretches of `steps`. The second result is which runs went well."""
    tangents = Perturbations.generic(~system.exactly_absent(seeds))
    first = follow(system, seeds, steps, SKETCH_RTOL, tangents=tangents)
    # An event or a season may raise a state from zero.
    lacking = system.exactly_absent(seeds) & (first.high == 0)
    unit = system.units(first.low, first.high, lacking)
    tangents = Perturbations(first.vectors, unit, ~lacking)
    second = follow(system, first.end, steps, SKETCH_RTOL, tangents=tangents)
    second = in_own_sizes(system, first.end, tangents, second)
    earlier, later = (
        np.where(system.logged, orbit.high, np.log(np.maximum(orbit.high, -orbit.low)))
        for orbit in (first, second)
    )
    is_dying = (later < np.log(RARE * system.scales)) & (later <= earlier - np.log(2))
    # Below this, a population that is not logged is no longer held to a relative tolerance.
    is_lost = ~system.logged & (later < np.log(1e-35 * system.scales))
    has_vanished = system.logged & (second.end.sign == 0)
    absent = lacking | has_vanished | (system.can_vanish & (is_dying | is_lost))
    unit = system.units(second.low, second.high, absent)
    result = Sketch(system.without(second.end, absent), absent, lacking, unit, second.growth[:, 0])
    return result, first.ok & second.ok & np.isfinite(unit).all(axis=1)
