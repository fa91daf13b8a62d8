"""Where to look for a stable cycle that hides in a chaotic set.

In a narrow window of a parameter, chaos is a transient that may outlast any test. But a thin set is a
curve that the flow folds, and a stable cycle draws in one of the folds (Singer 1978). A run that passes
near a fold has its stretching undone. From there the secant method finds the fold itself, whose run
goes straight to any such cycle.
"""

import numpy as np

from jaxeco._attractors.verify.aperiodic import exponents
from jaxeco._attractors.verify.clouds import Clouds, extremes_of
from jaxeco._attractors.verify.sketch import Sketch
from jaxeco._core.shapes import Indices, PerMember, States
from jaxeco._system.orbits import Orbit, Perturbations, follow, in_own_sizes
from jaxeco._system.returns.sections import return_map
from jaxeco._system.system import Seeds, System

# A fold shows over so many returns, in which a perturbation grows by less than exp of the second.
_RETURNS, _DIP, _MOST_FOLDS = 3, 0.5, 4
# Runs through it start so many earlier, to be drawn onto the set, and go on for so many more.
_BEFORE, _AFTER = 2, 1
# In shares of the set: two passes of one fold come out this near; the secant's first and longest steps.
_SAME, _FIRST_STEP, _LONGEST_STEP = 0.02, 1e-4, 0.03
_SECANT_STEPS = 2
# A fold's run has so many legs, in each of which chaos would stretch so far. Within one turn of a
# window's cycle it may stretch by the last, and a window with more is too narrow to matter.
_LEGS, _LEG, _WITHIN_A_TURN = 5, 12, 9
_RECORDED = 32


def seek(
    system: System, sketch: Sketch, blocks: Orbit, clouds: Clouds, rtol: float, finer: float
) -> tuple[Indices, Seeds]:
    """The sets in which a fold's run stays and stretches no more; and where those runs are.

    `blocks` are runs on the sets at `rtol`. The error of those may close a window, so ours is `finer`.
    """
    own, seeds = _past_folds(system, sketch, blocks, rtol, finer)
    duration = _LEG / exponents(blocks.growth[..., 0], blocks.duration)[0]
    steps = np.ceil(10 * duration * blocks.steps.sum(axis=1) / blocks.duration.sum(axis=1))
    vectors, grown = Perturbations.generic(~sketch.absent[own]).vectors, np.zeros(len(own))
    for leg in range(_LEGS):
        if not len(own):
            break
        turned = Perturbations(vectors, sketch.unit[own], ~sketch.absent[own])
        run = follow(
            system, seeds, steps[own], finer, duration[own], tangents=turned, rows=_RECORDED,
            returns=True, keeps_solver=True,
        )  # fmt: skip
        grown += in_own_sizes(system, seeds, turned, run).growth[:, 0]
        rows = np.flatnonzero(run.ok & (grown < _WITHIN_A_TURN + leg))
        rows = rows[clouds.share_held(system, own[rows], run.points[rows]) > 0.5]
        own, grown, vectors, seeds = own[rows], grown[rows], run.vectors[rows], run.end.take(rows)
    return own, seeds._replace(z=system.space.reduced(seeds.z))


def _past_folds(
    system: System, sketch: Sketch, blocks: Orbit, rtol: float, finer: float
) -> tuple[Indices, Seeds]:
    """Runs that have just come through the folds, each with its set."""
    low, high = extremes_of(blocks.points.reshape(len(sketch.unit), -1, system.size))
    size = np.where(sketch.absent, 0, (high - low) / sketch.unit).max(axis=1).clip(1e-6, 1)
    own, block, row = _passes(blocks, ~sketch.absent / sketch.unit / size[:, None])
    sketch, size = sketch.take(own), size[own]
    first, last = np.maximum(row - _BEFORE, 0), row + _RETURNS + _AFTER
    z = system.space.reduced(blocks.points[own, block, first])
    seeds = sketch.seeds._replace(t=np.zeros(len(own)), z=z)
    duration = blocks.times[own, block, last] - blocks.times[own, block, first]
    unit = np.where(system.is_relative(z), np.minimum(sketch.unit, 2 * z), sketch.unit)
    line, maps = Perturbations.generic(~sketch.absent, unit), return_map(system)

    def run(s: PerMember, rtol: float) -> Orbit:
        moved = seeds._replace(z=z + (s * size)[:, None] * line.vectors[:, 0] * unit)
        steps = 4 * blocks.steps[own, block]
        return follow(system, moved, steps, rtol, duration, tangents=line, keeps_solver=True)

    def image(s: PerMember) -> States:
        """That of the line's direction, less any shift along the run. At a fold it is 0."""
        orbit = run(s, rtol)
        onto = maps.projections(orbit.end, unit, maps.normals(orbit.end, unit))
        return (orbit.vectors @ onto.mT)[:, 0] * np.exp(orbit.growth)

    if not len(own):
        return own, seeds
    s, step = np.zeros(len(own)), np.full(len(own), _FIRST_STEP)
    before = image(s - step)
    for _ in range(_SECANT_STEPS):
        change = (now := image(s)) - before
        step = np.nan_to_num(-step * np.vecdot(now, change) / np.vecdot(change, change))
        step = step.clip(-_LONGEST_STEP, _LONGEST_STEP)
        s, before = s + step, now
    through = run(s, finer)
    return own[through.ok], through.end.take(through.ok)


def _passes(blocks: Orbit, gain: States) -> tuple[Indices, Indices, Indices]:
    """The set, block and row of the returns after which a perturbation shrinks most, one to a fold."""
    rows = int(np.isfinite(blocks.times).sum(axis=2).max())
    growths, sets = blocks.growths[..., :rows], np.arange(len(gain))
    place = np.nan_to_num(blocks.points[:, :, :rows] * gain[:, None, None]).astype(np.float32)
    dips = (growths[..., _RETURNS:] - growths[..., :-_RETURNS])[..., :-_AFTER]
    dips = np.where(np.isfinite(dips + growths[..., _RETURNS + _AFTER :]), dips, np.inf)
    ends, found = np.moveaxis(place[:, :, _RETURNS:-_AFTER], 3, 0).copy(), [np.zeros((3, 0), int)]
    for _ in range(_MOST_FOLDS if dips.size else 0):
        block, row = np.divmod(dips.reshape(len(sets), -1).argmin(axis=1), dips.shape[2])
        found.append(np.stack([sets, block, row])[:, dips[sets, block, row] < _DIP])
        for later in range(1, 2 * _RETURNS):
            seen = place[sets, block, np.minimum(row + later, rows - 1)].T[..., None, None]
            dips[np.abs(ends - seen).max(axis=0) < _SAME] = np.inf
    return tuple(np.hstack(found))
