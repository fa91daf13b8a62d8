"""Profile likelihood: how far each unknown can move, with the others refitted, before the fit is lost."""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxeco._inference.fitting.box import Points
from jaxeco._inference.fitting.descent import (
    Descent,
    Quadratic,
    descend,
    free_step,
    is_pressed,
    joined,
    newtons,
    promised,
)
from jaxeco._inference.fitting.likelihood import Likelihood

LEVEL = 0.95
# An end is found once the root of the deviance is this near to that of the cutoff.
_NEAR_ENOUGH = 2e-3
# A step aims to raise that root by no more than this, so that the profile is traced.
_RISE = 0.9
_LONGEST_STEP = 0.125
# A step that still overshoots at this share of the longest so far has met a jump, or a failure.
_SHORTEST_SHARE = 1e-3
_USUAL_STEPS, _MOST_STEPS = 10, 80
# Nearer to a bound than this, a coordinate is on it.
_TOUCHING = 1e-9
# A direction of the design that is this much weaker than the strongest is not estimated.
_NO_DIRECTION = 1e-6
_FEWEST_DEGREES = 0.5


def cutoff(likelihood: Likelihood, best: np.ndarray) -> tuple[float, np.ndarray]:
    """The deviance at the end of an interval, and each column's residual degrees of freedom.

    With a known scale it is chi-squared's quantile. With a fitted one it is the value at which a
    linear model's interval is Student's. Columns count by how much of the fit they determine.
    """
    design = likelihood.design(best[None])[1][0]
    design = design / np.maximum(np.linalg.norm(design, axis=1, keepdims=True), 1e-300)
    _, sizes, rows = np.linalg.svd(design, full_matrices=False)
    leverage = (rows[sizes > _NO_DIRECTION * sizes[0]] ** 2).sum(axis=0)
    used = np.array([own.sum() for _, _, own in likelihood.columns(leverage[None])])
    counts = np.array([len(y) for y in likelihood.data])
    degrees = np.maximum(counts - used, _FEWEST_DEGREES)
    fitted = counts * np.log1p(special.stdtrit(degrees, (1 + LEVEL) / 2) ** 2 / degrees)
    own = np.where([e.has_scale for e in likelihood.errors], fitted, special.chdtri(1, 1 - LEVEL))
    # What the data do not determine, a prior does, and its scale is known.
    own, weights = (
        np.append(own, special.chdtri(1, 1 - LEVEL)),
        np.append(used + 1e-12, leverage[counts.sum() :].sum()),
    )
    return float(np.average(own, weights=weights)), counts - used


class Profiles(NamedTuple):
    """Each follows one unknown in one direction."""

    unknown: np.ndarray
    # Where it ends, in the cube.
    end: np.ndarray
    is_resolved: np.ndarray
    # Whether it ends only because another unknown has met its bound.
    is_tied: np.ndarray
    # Every point of the profiles, and the unknown that each was held in.
    trail: Descent
    held: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Profiler:
    likelihood: Likelihood
    best: np.ndarray
    least_loss: float
    cutoff: float

    def deviance(self, loss: np.ndarray) -> np.ndarray:
        return 2 * (loss - self.least_loss)

    def _root(self, loss: np.ndarray) -> np.ndarray:
        return np.sqrt(np.maximum(self.deviance(loss), 0))

    def walk(self, starts: Points, unknown: np.ndarray, side: np.ndarray) -> Profiles:
        """Outwards, by `side`, to the cutoff or the bound.

        Every step is from the last point within the cutoff. A refit that has lost its way then
        only shortens the next step, and cannot end the interval early.
        """
        count, target = len(starts), np.sqrt(self.cutoff)
        every, held = np.arange(count), np.eye(starts.shape[1], dtype=bool)[unknown]
        inside = descend(self.likelihood, starts, gain=1e-6, steps=20, held=held)
        points, roots = inside.points.copy(), self._root(inside.loss)
        reach, end = np.full(count, _LONGEST_STEP), points[held]
        longest = np.zeros(count)
        is_open, is_resolved = np.ones(count, bool), np.ones(count, bool)
        trail, owners = [inside], [unknown]
        for taken in range(_MOST_STEPS):
            is_open &= points[held] != (side > 0)
            if not len(rows := every[is_open]):
                break
            here, is_slow = points[rows], taken >= _USUAL_STEPS
            local = newtons(self.likelihood, here) if is_slow else self.likelihood.quadratic(here)
            aim = np.minimum(roots[rows] + _RISE, target)
            path, length = _next_step(points[rows], local, held[rows], side[rows], roots[rows], aim)
            room = np.abs((side[rows] > 0) - points[rows][held[rows]])
            length = np.minimum(length, np.minimum(reach[rows], room))
            guess = (points[rows] + length[:, None] * path).clip(0, 1)
            guess[held[rows]] = np.where(length == room, side[rows] > 0, guess[held[rows]])
            found = descend(
                self.likelihood, guess, gain=1e-5, steps=12, held=held[rows], patience=4
            )
            new = self._root(found.loss)
            trail.append(found[new < target + _NEAR_ENOUGH])
            owners.append(unknown[rows][new < target + _NEAR_ENOUGH])
            # The secant's share of this step to the cutoff.
            share = np.nan_to_num((target - roots[rows]) / (new - roots[rows]), posinf=1, neginf=1)
            is_end = (np.abs(new - target) < _NEAR_ENOUGH) & found.has_settled
            moves = is_end | (new < target)
            nudge = np.where(is_end, (share.clip(0, 2) - 1) * length * side[rows], 0)
            end[rows[moves]] = (found.points[held[rows]] + nudge).clip(0, 1)[moves]
            points[rows[moves]], roots[rows[moves]] = found.points[moves], new[moves]
            longer = np.minimum(np.maximum(2 * length, reach[rows]), _LONGEST_STEP)
            reach[rows] = np.where(moves, longer, length * share.clip(0.25, 0.9999))
            longest[rows] = np.maximum(longest[rows], length * (moves | (longest[rows] == 0)))
            is_resolved[rows] = is_end | (reach[rows] > _SHORTEST_SHARE * longest[rows])
            is_open[rows] = ~is_end & is_resolved[rows]
        is_resolved &= ~is_open | (end == (side > 0))
        is_tied = self._is_tied(points, held)
        return Profiles(unknown, end, is_resolved, is_tied, joined(*trail), np.concatenate(owners))

    def _is_tied(self, points: Points, held: np.ndarray) -> np.ndarray:
        """Whether most of the deviance would go if the bounds did, but for those that hold the best fit."""
        if not ((points <= 0) | (points >= 1))[~held].any():
            return np.zeros(len(points), bool)
        local = self.likelihood.quadratic(np.vstack([points, self.best]))
        stays = is_pressed(self.best, local.gradient[-1]) & (self.best == points)
        is_fixed = np.vstack([held | stays, np.zeros(len(self.best), bool)])
        falls = _fall(local, is_fixed)
        # On a flat ridge the best fit may touch a bound without pressing on it.
        if 2 * falls[-1] < self.cutoff / 100:
            falls = _fall(local, np.vstack([held, is_fixed[-1]]))
        is_on_bound = (((points <= 0) | (points >= 1)) & ~held).any(axis=1)
        return is_on_bound & (2 * falls[:-1] > self.cutoff / 2)


def _fall(local: Quadratic, is_fixed: np.ndarray) -> np.ndarray:
    return promised(local, free_step(local, is_fixed))


def _next_step(
    points: Points,
    local: Quadratic,
    held: np.ndarray,
    side: np.ndarray,
    root: np.ndarray,
    aim: np.ndarray,
) -> tuple[Points, np.ndarray]:
    """How the others follow a unit step outwards, and the length at which the root should reach `aim`."""
    is_fixed = held | is_pressed(points, local.gradient)
    level = Quadratic(0 * local.gradient, local.curvature)
    while True:
        path = free_step(level, is_fixed, held * side[:, None])
        room = np.where(path > 0, 1 - points, points)
        if not (is_stopped := ~is_fixed & (room < _TOUCHING)).any():
            break
        is_fixed |= is_stopped
    slope = (local.gradient * path).sum(axis=1)
    bend = np.maximum(np.einsum("pi,pij,pj->p", path, local.curvature, path), 1e-300)
    rise = aim**2 - root**2
    ahead = np.sqrt(slope**2 + bend * rise)
    length = np.where(slope > 0, rise / (ahead + slope), (ahead - slope) / bend)
    # Where another meets its bound, a flat profile turns into a wall.
    room = np.where(is_fixed, _LONGEST_STEP, np.minimum(room, 2 * _LONGEST_STEP))
    return path, np.minimum(length, (room / np.abs(path)).min(axis=1))
