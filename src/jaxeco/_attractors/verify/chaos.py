"""Chaos: runs that stay on a set and stretch, until a transient would most likely have ended.

Evidence is counted in stretch, the logarithm of a perturbation's growth. That measures the time on a
set in the set's own unit, in which the lifetimes of transients are alike from model to model.
"""

from typing import NamedTuple

import numpy as np

from jaxeco._attractors.verify import aperiodic
from jaxeco._attractors.verify.aperiodic import Verdicts, exponents, mean_and_error, some_ends
from jaxeco._attractors.verify.sketch import Sketch
from jaxeco._core.rows import groups_of
from jaxeco._core.shapes import Indices, MemberFlags
from jaxeco._engines.contract import select
from jaxeco._system.orbits import Orbit, Perturbations, follow, in_own_sizes
from jaxeco._system.system import Seeds, System
from jaxeco._system.traits import Trait

# The stretch of a first leg, in which copies part and the pace is learnt.
_PARTING, _KICK = 10, 1e-4
# No leg is more than this many times as long as that pace says.
_SLOWEST = 4
# A run has left if two legs in a row stretch by less than this. At the end they must do this much.
_LAZY, _LEAST_STRETCH = 2, 5
# Where legs are long enough to tell, every copy must do this share of the usual in the last.
_AT_THE_END = 0.25
# The share of the stretch asked for that the runs must reach.
_ENOUGH = 0.6
# Returns are recorded up to so many in a leg for each unit of its stretch, and so many at most.
_RETURNS, _MOST_RETURNS = 4, 256
_VOLUME_POINTS, _VOLUME_STEPS = 16, 8


class ChaosTest(NamedTuple):
    """So many copies of a run each have so many legs, in which they are to stretch so far."""

    copies: int
    legs: int
    stretch: float
    rtol: float
    # The test is given up if a leg would take more steps.
    most_steps: float

    @property
    def returns(self) -> int:
        return int(np.clip(_RETURNS * self.stretch, 64, _MOST_RETURNS))


class Tried(NamedTuple):
    verdicts: Verdicts
    # The sets that a run has left for something which stretches no more, and where that run is.
    left: Indices
    ends: Seeds
    blocks: Orbit


def examine(system: System, sketch: Sketch, trial: ChaosTest) -> Tried:
    count, (copies, legs, stretch, rtol, most_steps) = len(sketch.unit), trial
    many = aperiodic.copies_of(system, sketch, copies, _KICK)
    seeds, turned = many.seeds, Perturbations.generic(~many.absent, many.unit)
    steps = np.minimum(_PARTING / sketch.stretch * sketch.steps, most_steps)
    orbits, before = [], np.full((count, copies), np.inf)
    (grown, spent), laziest = np.zeros((2, count)), np.zeros(count, int)
    (has_left, is_slow), longest = np.zeros((2, count), bool), np.inf
    for leg in range(1 + legs):
        budget = np.where(has_left | is_slow, 1, np.ceil(steps)).repeat(copies)
        orbit = follow(
            system, seeds, budget, rtol, tangents=turned, rows=trial.returns * bool(leg),
            returns=True, keeps_solver=True,
        )  # fmt: skip
        orbit = in_own_sizes(system, seeds, turned, orbit)
        orbits.append(orbit._replace(end=orbit.end._replace(z=system.space.reduced(orbit.end.z))))
        seeds, turned = orbits[-1].end, turned._replace(vectors=orbit.vectors)
        growth = np.where(orbit.ok, orbit.growth[:, 0], -np.inf).reshape(count, copies)
        both = np.where(growth < -_LEAST_STRETCH, growth, growth + before)
        laziest = np.where(has_left, laziest, both.argmin(axis=1))
        has_left |= ~(both.min(axis=1) > (_LAZY if leg < legs else _LEAST_STRETCH))
        if leg == legs and _AT_THE_END * stretch > _LEAST_STRETCH:
            laziest = np.where(has_left, laziest, growth.argmin(axis=1))
            has_left |= growth.min(axis=1) < _AT_THE_END * growth.mean(axis=1)
        # Shear, and a slow passage, stretch at first and then hardly at all.
        has_left |= (growth.mean(axis=1) < _PARTING / 5) & (leg == 0) & (steps >= sketch.steps)
        before, grown, spent = growth, grown + growth.mean(axis=1), spent + steps
        pace = np.fmax(grown + sketch.stretch / copies, 1) / (spent + sketch.steps / copies)
        if not leg:
            longest = _SLOWEST * stretch / pace
            is_slow = (stretch / pace > most_steps) & ~has_left
        steps = np.minimum(stretch / pace, longest)

    blocks = aperiodic.by_set(orbits[1:], count)
    del orbits
    rows = np.flatnonzero(~has_left & (blocks.growth[..., 0].mean(axis=1) > _ENOUGH * stretch))
    rows = rows[~(blocks.end.z[rows] * sketch.absent[rows, None]).any(axis=(1, 2))]
    rows = rows[_is_steady(own := select(blocks.figures, rows)) & ~_drifts(system, own, legs)]
    rows = rows[_loses_volume(system, select(blocks.figures, rows), sketch.take(rows), rtol)]
    left = np.flatnonzero(has_left & ~is_slow)
    found = aperiodic.verdicts(system, "chaos", sketch, blocks, rows, copies, rtol)
    return Tried(found, left, seeds.take(left * copies + laziest[left]), blocks)


def _is_steady(blocks: Orbit) -> MemberFlags:
    halves = (np.split(own, 2, axis=1) for own in (blocks.growth[..., 0], blocks.duration))
    (early, early_error), (late, late_error) = map(exponents, *halves)
    return np.abs(early - late) < 0.1 * late + 4 * np.hypot(early_error, late_error)


def _drifts(system: System, blocks: Orbit, legs: int) -> MemberFlags:
    """Whether some state's range is still moving, as that of a rare invader or a slow variable."""
    middles = (blocks.low + blocks.high) / 2
    middles, size = middles - middles.mean(axis=1, keepdims=True), middles.shape[1]
    # The trend over half of the test, by least squares.
    when = ((np.arange(size) * legs // size - (legs - 1) / 2) / (legs / 2))[:, None]
    shift = (middles * when).sum(axis=1) / np.square(when).sum()
    scatter = np.square(middles - shift[:, None] * when).sum(axis=1) / (size - 2)
    error, width = np.sqrt(scatter / np.square(when).sum()), np.median(blocks.high - blocks.low, 1)
    is_moving = np.abs(shift) > 5 * error + 1e-3 * width + 1e-6 * np.abs(blocks.high).max(axis=1)
    # A signed state may settle on zero for ever, and an angle may go round.
    is_settled = ~system.can_vanish & (np.abs(shift) < 1e-9 * system.scales)
    return (is_moving & ~is_settled & ~(system.angles & (width > 2 * np.pi))).any(axis=1)


def _loses_volume(system: System, blocks: Orbit, sketch: Sketch, rtol: float) -> MemberFlags:
    """Whether the mean divergence is negative: chaos in a conservative system attracts nothing."""
    exponent = exponents(blocks.growth[..., 0], blocks.duration)[0]
    # The pull on the totals is not the model's own.
    pull = len(system.space.laws) and len(system.space.laws) * system.space.pull
    loses, (ends, each) = np.zeros(len(exponent), bool), some_ends(blocks)

    def on(sets: Indices) -> tuple[Seeds, Sketch]:
        return ends.take((sets[:, None] * each + np.arange(each)).ravel()), sketch.take(
            sets.repeat(each)
        )

    if system.has(Trait.EVENTS | Trait.PULSED | Trait.SWITCHED_IN_STATE):
        # Jumps change volumes too, which only a full set of tangent vectors sees. Volumes that
        # grow on a bounded set are lost by folding.
        for sets in groups_of(dimensions := (~sketch.absent).sum(axis=1)):
            seeds, own = on(sets)
            every = Perturbations.generic(~own.absent, own.unit, int(dimensions[sets[0]]))
            full = follow(system, seeds, blocks.steps[sets, -each:].ravel(), rtol, tangents=every)
            rates = np.where(full.ok, full.growth.sum(axis=1) / full.duration, np.nan)
            least = -1e3 * (exponent[sets, None] + pull)
            mean, error = mean_and_error(np.maximum(rates.reshape(-1, each), least))
            loses[sets] = np.abs(mean + pull) > 4 * error + 1e-3 * exponent[sets]
        return loses
    # A few points decide most sets.
    for points in (_VOLUME_POINTS, 64 * _VOLUME_POINTS):
        if len(sets := np.flatnonzero(~loses)):
            rates = _divergence(system, *on(sets), points, rtol).reshape(-1, each)
            mean, error = mean_and_error(rates + pull)
            loses[sets] = mean + 5 * error < -1e-3 * exponent[sets]
    return loses


def _divergence(
    system: System, seeds: Seeds, sketch: Sketch, points: int, rtol: float
) -> np.ndarray:
    """Its mean over time along each run, from so many points."""
    tangents, n = Perturbations.generic(~sketch.absent, sketch.unit), system.size
    steps = 2 * points * _VOLUME_STEPS
    run = follow(system, seeds, steps, rtol, tangents=tangents, rows=points, every=_VOLUME_STEPS)
    at = seeds.repeat(points)._replace(t=(run.times + seeds.t[:, None]).ravel())
    z, total = run.points.reshape(-1, n), np.zeros(run.times.shape)
    for i in range(n):
        shift = (np.eye(n)[i] * 1e-6 * sketch.unit).repeat(points, axis=0)
        ahead, behind = (system.rates(at._replace(z=z + own))[:, i] for own in (shift, -shift))
        slopes = ((ahead - behind) / (2 * shift[:, i])).reshape(total.shape)
        total += np.where(sketch.absent[:, i, None], 0, slopes)
    return np.nansum(total * run.step_sizes, axis=1) / np.nansum(run.step_sizes, axis=1)
