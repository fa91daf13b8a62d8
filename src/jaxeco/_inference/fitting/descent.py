"""Levenberg and Marquardt's method within the cube, for many points at once.

A library's optimiser would call the engine for one point at a time, and a call costs as much as
hundreds of runs.
"""

import dataclasses
from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxeco._inference.fitting.box import Points

# Each step tries these multiples of the last damping together, and keeps the best.
_DAMPINGS = np.array([1e-4, 0.02, 0.3, 3.0, 60.0])
# As shares of the greatest curvature.
_FIRST_DAMPING, _LEAST_DAMPING, _GREATEST_DAMPING = 1e-3, 1e-14, 1e12
# A point has settled after this many steps that gain nothing, whatever its gradient promises.
_IDLE_STEPS = 4
# How often a step is solved for, as further coordinates meet their bounds.
_PASSES = 3
# The step of a difference, in standard errors, which count as no wider than this in the cube.
_NUDGE, _WIDEST_UNIT = 0.02, 0.01
# Without a curvature, the first step is this long; and no step divides one by more than this.
_FIRST_STEP, _FLATTENING = 0.01, 5


class Quadratic(NamedTuple):
    gradient: Points
    # Over (point, unknown, unknown), and never indefinite. With None, `descend` learns one.
    curvature: Any


class Objective(Protocol):
    def loss(self, points: Points) -> np.ndarray:
        """Infinite where there is none."""
        ...

    def quadratic(self, points: Points) -> Quadratic: ...


@dataclasses.dataclass(frozen=True, eq=False)
class Descent:
    points: Points
    loss: np.ndarray
    has_settled: np.ndarray

    def __getitem__(self, rows: Any) -> "Descent":
        return Descent(self.points[rows], self.loss[rows], self.has_settled[rows])

    def best_first(self) -> "Descent":
        return self[np.argsort(self.loss, kind="stable")[: np.isfinite(self.loss).sum()]]


def joined(*parts: Descent) -> Descent:
    columns = zip(*((own.points, own.loss, own.has_settled) for own in parts), strict=True)
    return Descent(*map(np.concatenate, columns))


def descend(
    objective: Objective,
    points: Points,
    *,
    gain: float,
    steps: int,
    held: Any = False,
    patience: float = np.inf,
) -> Descent:
    """Until a step would lower the loss by less than `gain`. Coordinates that are `held` stay.

    After `patience` steps, the curvature is the loss's own.
    """
    points, loss = np.array(points), objective.loss(points)
    held = np.broadcast_to(held, points.shape)
    damping, idle = np.full(len(points), _FIRST_DAMPING), np.zeros(len(points), int)
    has_settled, rows = np.zeros(len(points), bool), np.flatnonzero(np.isfinite(loss))
    secants = _Secants(*points.shape)
    for taken in range(steps):
        if not len(rows):
            break
        here = points[rows]
        local = objective.quadratic(here) if taken < patience else newtons(objective, here)
        local = secants.learnt(rows, here, local.gradient) if local.curvature is None else local
        dampings = (damping[rows, None] * _DAMPINGS).clip(_LEAST_DAMPING, _GREATEST_DAMPING)
        dampings = np.column_stack([dampings, np.full(len(rows), _LEAST_DAMPING)])
        trials = bounded_steps(here, local, held[rows], dampings)
        is_level = np.abs(promised(local, trials[:, -1] - here)) < gain
        if is_level.all():
            has_settled[rows] = True
            break
        losses = objective.loss(trials.reshape(-1, points.shape[1])).reshape(dampings.shape)
        best = np.arange(len(rows)), losses.argmin(axis=1)
        gained = loss[rows] - losses[best]
        is_better = gained > 0
        points[rows[is_better]] = trials[best][is_better]
        loss[rows[is_better]] = losses[best][is_better]
        damping[rows] = np.where(is_better, dampings[best], damping[rows] * _DAMPINGS[-1] ** 2)
        # After an undamped step, the next trials would all be undamped too.
        damping[rows] = np.maximum(damping[rows], dampings[:, 0])
        idle[rows] = np.where(gained < gain, idle[rows] + 1, 0)
        has_settled[rows] = (is_level & (gained < gain)) | (idle[rows] >= _IDLE_STEPS)
        rows = rows[~has_settled[rows]]
    return Descent(points, loss, has_settled)


class _Secants:
    """Each point's curvature from its last steps, by the BFGS formula with Powell's damping."""

    def __init__(self, count: int, size: int) -> None:
        self.points, self.gradient = np.full((2, count, size), np.nan)
        self.curvature = np.zeros((count, size, size))

    def learnt(self, rows: np.ndarray, here: Points, gradient: Points) -> Quadratic:
        step, turn = here - self.points[rows], gradient - self.gradient[rows]
        self.points[rows], self.gradient[rows], known = here, gradient, self.curvature[rows]
        # A coordinate that rests on its bound says nothing of the others.
        turn = np.where(step == 0, 0, turn)
        expected = np.einsum("pij,pj->pi", known, step)
        bend, found = ((step * own).sum(axis=1, keepdims=True) for own in (expected, turn))
        share = np.where(found < bend / _FLATTENING, (1 - 1 / _FLATTENING) / (1 - found / bend), 1)
        turn = share * turn + (1 - share) * expected
        new = known - expected[:, None] * (expected / bend)[..., None]
        new += turn[:, None] * (turn / (step * turn).sum(axis=1, keepdims=True))[..., None]
        known = np.where(np.isfinite(new).all(axis=(1, 2), keepdims=True), new, known)
        slope = np.linalg.norm(gradient * ~is_pressed(here, gradient), axis=1)[:, None, None]
        first = slope / _FIRST_STEP * np.eye(here.shape[1])
        self.curvature[rows] = np.where(known.any(axis=(1, 2), keepdims=True), known, first)
        return Quadratic(gradient, self.curvature[rows])


def newtons(objective: Objective, points: Points) -> Quadratic:
    """With the curvature from differences of the gradient, and any that is negative turned up.

    Gauss and Newton's misses that of large residuals. It has none at all across the line on which two
    exchangeable rates are equal, where the best fit often lies.
    """
    plain, size = objective.quadratic(points), points.shape[1]
    unit = np.minimum(np.einsum("pii->pi", plain.curvature) ** -0.5, _WIDEST_UNIT)
    moves = _NUDGE * unit[:, None] * np.eye(size)
    ends = np.stack([points[:, None] + moves, points[:, None] - moves]).clip(0, 1)
    slopes = objective.quadratic(ends.reshape(-1, size)).gradient.reshape(ends.shape)
    found = (slopes[0] - slopes[1]) / np.einsum("pii->pi", ends[0] - ends[1])[..., None]
    units = unit[:, None] * unit[..., None]
    sizes, axes = np.linalg.eigh(np.nan_to_num((found + found.mT) / 2 * units, posinf=0, neginf=0))
    return Quadratic(plain.gradient, (axes * np.abs(sizes)[:, None]) @ axes.mT / units)


def promised(local: Quadratic, step: Points) -> np.ndarray:
    """The fall in the loss that its quadratic model expects."""
    slope = local.gradient + np.einsum("pij,pj->pi", local.curvature, step) / 2
    return -(slope * step).sum(axis=1)


def is_pressed(points: Points, gradient: Points) -> np.ndarray:
    """Against a bound."""
    return ((points <= 0) & (gradient > 0)) | ((points >= 1) & (gradient < 0))


def bounded_steps(points: Points, local: Quadratic, held: np.ndarray, dampings: np.ndarray) -> Any:
    """Where each damping leads. A coordinate stops at its bound, and the others allow for that."""
    rows = np.repeat(np.arange(len(points)), dampings.shape[1])
    is_fixed, here = (held | is_pressed(points, local.gradient))[rows], points[rows]
    ends, open_ = here.copy(), np.arange(len(rows))
    for _ in range(_PASSES):
        own = Quadratic(*(part[rows[open_]] for part in local))
        step = free_step(own, is_fixed[open_], (ends - here)[open_], dampings.flat[open_])
        free = np.where(is_fixed[open_], ends[open_], here[open_] + np.nan_to_num(step))
        ends[open_], is_out = free.clip(0, 1), (free < 0) | (free > 1)
        is_fixed[open_] |= is_out
        if not len(open_ := open_[is_out.any(axis=1)]):
            break
    return ends.reshape(*dampings.shape, -1)


def free_step(
    local: Quadratic, is_fixed: np.ndarray, given: Any = 0.0, damping: Any = _LEAST_DAMPING
) -> Points:
    """The best step with some of its coordinates `given`."""
    curvature, is_free = local.curvature, ~is_fixed
    size = np.maximum((np.einsum("pii->pi", curvature) * is_free).max(axis=1), 1e-200)[:, None]
    given = given * is_fixed
    slope = (local.gradient + np.einsum("pij,pj->pi", curvature, given)) / size
    matrix = curvature * (is_free / size)[:, :, None] * is_free[:, None]
    np.einsum("pii->pi", matrix)[:] += np.where(is_fixed, 1, np.reshape(damping, (-1, 1)))
    return np.linalg.solve(matrix, np.where(is_fixed, given, -slope)[..., None])[..., 0]
