"""A torus: runs from all round it end on it, while its own directions neither grow nor shrink."""

import numpy as np

from jaxeco._attractors.verify import aperiodic
from jaxeco._attractors.verify.sketch import Sketch
from jaxeco._core.shapes import MemberFlags
from jaxeco._system.orbits import Perturbations, follow
from jaxeco._system.returns.sections import return_map
from jaxeco._system.system import System

_RTOL = 3e-8
# Copies start this far off it, and must end with ranges ten times as close.
_KICK = 1e-2
_MOST_STRETCH = 1.5
_RETURNS = 256
_SAME = 3e-4


def goes_round(system: System, sketch: Sketch) -> MemberFlags:
    """Whether each run's returns are many, and not the same few. A slow drift, or a cycle that is
    all but neutral, stretches as little as a torus does."""
    returns = np.where(sketch.absent[:, None], 0, sketch.returns)
    gaps = np.abs(system.space.wrapped(returns[:, :-1] - returns[:, -1:]) / sketch.unit[:, None])
    return gaps.max(axis=2).min(axis=1) > _SAME


def examine(system: System, sketch: Sketch, steps: int, copies: int) -> aperiodic.Verdicts:
    """After `steps` to come back, each copy has two legs of twice that."""
    (count, n), many = sketch.absent.shape, aperiodic.copies_of(system, sketch, copies, _KICK)
    zero_exponents = min(1 + return_map(system).shifts, n)
    turned = Perturbations.generic(~many.absent, many.unit, zero_exponents)
    seeds, legs, is_open = many.seeds, [], np.ones(count, bool)
    for length in (steps, 2 * steps, 2 * steps):
        budget = np.where(is_open, length, 1).repeat(copies)
        orbit = follow(
            system,
            seeds,
            budget,
            _RTOL,
            tangents=turned,
            rows=_RETURNS,
            returns=True,
            keeps_solver=True,
        )
        legs.append(orbit._replace(end=orbit.end._replace(z=system.space.reduced(orbit.end.z))))
        seeds, turned = legs[-1].end, turned._replace(vectors=orbit.vectors)
        is_open &= (orbit.ok & ~(seeds.z * many.absent).any(axis=1)).reshape(count, -1).all(axis=1)
        # The vectors take the first leg to turn into the torus.
        if len(legs) > 1:
            growth = sum(own.growth for own in legs[1:])
            stretch = np.abs(np.reshape(growth, (count, copies, -1)).mean(axis=1))
            is_open &= (stretch < _MOST_STRETCH * (4 - len(legs))).all(axis=1)

    blocks = aperiodic.by_set(legs[1:], count)
    widths = blocks.high - blocks.low
    rotates = system.angles & (widths > 2 * np.pi).all(axis=1)
    ends = np.stack([blocks.low, blocks.high])
    spread = np.ptp(system.space.wrapped(ends - ends[:, :, :1]), axis=2).max(axis=0) / sketch.unit
    is_open &= ((spread < _KICK / 10) | rotates).all(axis=1)
    is_open &= (widths / sketch.unit[:, None]).max(axis=(1, 2)) > 0.1
    rows = np.flatnonzero(is_open)
    return aperiodic.verdicts(system, "torus", sketch, blocks, rows, copies, _RTOL)
