"""Guesses at a stable cycle that hides in a chaotic set.

In a narrow window of a parameter, chaos is a transient that may outlast any test. But the window's
cycle passes through a fold of the set, where stretching is undone. So a run that nearly closes a loop
with far less stretch than usual is near that cycle long before it falls in, and shooting goes the rest
of the way.
"""

import numpy as np

from jaxeco._attractors.verify.aperiodic import exponents
from jaxeco._attractors.verify.sketch import Sketch
from jaxeco._core.rows import ranks_within
from jaxeco._system.orbits import Orbit
from jaxeco._system.returns.return_map import Guesses
from jaxeco._system.returns.sections import return_map
from jaxeco._system.system import Seeds, System

# A loop has up to so many returns, closes within this share of the set, and stretches at most so far.
_LONGEST, _NEAR, MOST_STRETCH = 48, 0.04, 3.0
# It must stretch this much less than is usual in its time.
_DEFICIT = 2.0
_TRIED = 1


def guesses(system: System, sketch: Sketch, blocks: Orbit) -> Guesses:
    """A few for each set, from the returns of its `blocks`."""
    pace = exponents(blocks.growth[..., 0], blocks.duration)[0]
    place = (blocks.points / sketch.unit[:, None, None]).astype(np.float32)
    along, growths = np.where(sketch.absent[:, None, None], 0, place).sum(axis=3), blocks.growths
    found = [(*np.zeros((4, 0), int), np.zeros(0))]
    for lag in range(1, min(_LONGEST + 1, along.shape[2])):
        is_near = np.abs(along[..., lag:] - along[..., :-lag]) < _NEAR
        first = np.nonzero(is_near if not system.angles.any() else along[..., lag:] < np.inf)
        own, last = first[0], (*first[:2], first[2] + lag)
        growth, period = (k[last] - k[first] for k in (growths, blocks.times))
        deficit = pace[own] * period - growth
        rows = np.flatnonzero((growth < MOST_STRETCH) & (deficit > _DEFICIT))
        first, last = (tuple(k[rows] for k in end) for end in (first, last))
        moves = system.space.wrapped(blocks.points[last] - blocks.points[first])
        gaps = np.abs(moves / sketch.unit[first[0]]).max(axis=1)
        is_near = gaps < _NEAR
        # A window is the likelier, the smaller the product of the two.
        score = growth[rows] + np.log(gaps) - deficit[rows]
        found.append((*(k[is_near] for k in (*first, last[2])), score[is_near]))
    *loops, score = map(np.concatenate, zip(*found, strict=True))
    own, block, first, last = (k[ranks_within(loops[0], score) < _TRIED] for k in loops)
    period = blocks.times[own, block, last] - blocks.times[own, block, first]
    z, seeds = system.space.reduced(blocks.points[own, block, first]), sketch.seeds.take(own)
    seeds = Seeds(seeds.point, np.zeros(len(own)), z, seeds.sign, seeds.stiff)
    seeds = seeds if system.is_periodic else return_map(system).to_section(seeds, 1e-8)
    steps = 2000 + 60 * period * blocks.steps[own, block] / blocks.duration[own, block]
    unit = np.where(
        system.is_relative(seeds.z), np.minimum(sketch.unit[own], 2 * seeds.z), sketch.unit[own]
    )
    return Guesses(seeds, sketch.absent[own], unit, period, steps)
