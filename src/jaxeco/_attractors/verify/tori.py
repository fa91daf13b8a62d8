"""A torus: runs from all round it end on it, while its own directions neither grow nor shrink."""

import numpy as np

from jaxeco._attractors.verify import aperiodic
from jaxeco._attractors.verify.sketch import Sketch
from jaxeco._core.shapes import MemberFlags
from jaxeco._engines.contract import select
from jaxeco._system.orbits import Orbit, Perturbations, follow
from jaxeco._system.returns.return_map import MAX_CROSSINGS
from jaxeco._system.returns.sections import return_map
from jaxeco._system.system import Seeds, System

_RTOL = 3e-8
# Copies start this far off it, and must end with ranges ten times as close.
_KICK = 1e-2
_MOST_STRETCH = 1.5
_RETURNS = 256
_SAME = 3e-4
# In units: a run that comes back no nearer than the first is on no cycle, and a move below the second
# is the solver's error. A steady advance changes by less than the share.
_APART, _FAINT, _STEADY = 3e-3, 3e-5, 0.2
_ANCHORS = 16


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
    rows = rows[_never_closes(system, sketch.take(rows), select(blocks, rows))]
    return aperiodic.verdicts(system, "torus", sketch, blocks, rows, copies, _RTOL)


def _never_closes(system: System, sketch: Sketch, blocks: Orbit) -> MemberFlags:
    """A long cycle stretches as little as a torus. But on a torus a run's nearest return advances by
    as much each time, where on a cycle it dies down or goes to and fro."""
    (count, n), length = sketch.absent.shape, _ANCHORS + 2 * MAX_CROSSINGS
    if not count:
        return np.zeros(0, bool)
    steps_each = blocks.steps.sum(axis=1) / np.isfinite(blocks.times).sum(axis=(1, 2)).clip(1)
    turned = Perturbations(blocks.vectors[:, -1], sketch.unit, ~sketch.absent)
    points = follow(
        system, Seeds(*(own[:, -1] for own in blocks.end)), np.ceil(2 * length * steps_each), _RTOL,
        tangents=turned, rows=length, returns=True, ends_with_rows=True, keeps_solver=True,
    ).points  # fmt: skip
    points = np.where(sketch.absent[:, None], 0, points)
    sets, at = np.arange(count).repeat(_ANCHORS), np.tile(np.arange(_ANCHORS), count)
    moves = []
    for _ in range(2):
        later = points[sets[:, None], at[:, None] + 1 + np.arange(MAX_CROSSINGS)]
        gaps = system.space.wrapped(later - points[sets, at, None]) / sketch.unit[sets, None]
        lag = np.abs(gaps).max(axis=2).argmin(axis=1)
        moves.append(gaps[np.arange(len(at)), lag].reshape(count, _ANCHORS, n))
        at = at + 1 + lag
    move, change = (np.abs(own).max(axis=2) for own in (moves[0], moves[1] - moves[0]))
    advances = (move > _APART) | ((move > _FAINT) & (change < _STEADY * move))
    return advances.mean(axis=1) > 0.5
