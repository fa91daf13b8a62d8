"""Is a run near a cycle? A return to a section, then shooting and the Floquet multipliers."""

from typing import Any, NamedTuple

import numpy as np

from jaxeco._attractors.verify.sketch import SKETCH_RTOL, Sketch
from jaxeco._core.status import Reason
from jaxeco._equilibria.find.refine import shortest_solutions
from jaxeco._system.returns import tangents
from jaxeco._system.system import Dynamics, Seeds

# The most crossings of a section, or periods of the forcing, that one cycle may have.
MAX_CROSSINGS = 128
SHOOTING_RTOL = 1e-11
_NEWTON_STEPS = 12
_LOOK_AHEAD = 32
# Distances are in units of the orbit's own size.
_NEAR, _CLOSED = 0.1, 1e-7
# A multiplier this close to the unit circle cannot be told from one on it.
_NEUTRAL = 1e-6


class ClosedOrbits(NamedTuple):
    """Closed orbits. `low` and `high` are working coordinates, and `return_map` is in `unit`s."""

    seeds: Seeds
    absent: np.ndarray
    unit: np.ndarray
    period: np.ndarray
    steps: np.ndarray
    normal: np.ndarray
    return_map: np.ndarray
    low: np.ndarray
    high: np.ndarray
    mean: np.ndarray
    # How far shooting moved the seed.
    moved: np.ndarray

    def take(self, rows: np.ndarray) -> "ClosedOrbits":
        return ClosedOrbits(self.seeds.take(rows), *(values[rows] for values in self[1:]))


class Stability(NamedTuple):
    multipliers: np.ndarray
    invasion: np.ndarray
    is_stable: np.ndarray
    # Why the run itself, if it is on the cycle, has no attractor.
    verdict: np.ndarray


def find_cycles(
    dynamics: Dynamics, sketch: Sketch, steps: int
) -> tuple[np.ndarray, ClosedOrbits, np.ndarray]:
    """The rows of `sketch` that lead to a closed orbit, those orbits with minimal periods, and
    which runs came round to their own section at all."""
    seeds, unit = _clear_of_breaks(dynamics, sketch.seeds), sketch.unit
    section = seeds.z, _normals(dynamics, seeds, unit)
    orbit = dynamics.survey(
        seeds, 4 * steps, SKETCH_RTOL, unit=unit, rows=MAX_CROSSINGS + 1, section=section
    )
    points, times = orbit.points, orbit.times
    if dynamics.periods is not None:
        # The last crossing is the nearest to any cycle, so the others are counted back from it.
        back = np.isfinite(times).sum(axis=1, keepdims=True) - 1 - np.arange(times.shape[1])
        times = np.where(back >= 0, np.take_along_axis(times, back, 1), np.nan)
        points = np.where(
            back[..., None] >= 0, np.take_along_axis(points, back[..., None], 1), np.nan
        )
        seeds = seeds._replace(z=dynamics.space.reduced(points[:, 0]), t=np.zeros(len(points)))
        points, times = points[:, 1:], times[:, :1] - times[:, 1:]
    # In a deep trough, only a change against a population's own size is small.
    unit = np.where(dynamics.is_relative(seeds.z), np.minimum(unit, 2 * seeds.z), unit)
    gaps = np.nan_to_num(_gaps(dynamics, points, seeds.z, unit), nan=np.inf)
    # The first return that is about as good as the best; a multiple of the period is put right below.
    comes_round = np.isfinite(gaps.min(axis=1))
    gaps = np.where(_keep_returning(dynamics, seeds.z, points, unit, gaps < _NEAR), gaps, np.inf)
    best = gaps.min(axis=1)
    chosen = np.argmax(gaps <= 3 * best[:, None] + 1e-4, axis=1)
    rows = np.flatnonzero(orbit.ok & (best < _NEAR))
    period = times[rows, chosen[rows]]
    budget = 2000 + 30 * orbit.steps[rows] * period / orbit.duration[rows]
    closed, cycles = closed_from(
        dynamics, seeds.take(rows), sketch.absent[rows], unit[rows], period, budget
    )
    return rows[closed], cycles, comes_round


def closed_from(
    dynamics: Dynamics, *guesses: Any, rtol: float = SHOOTING_RTOL
) -> tuple[np.ndarray, ClosedOrbits]:
    """The rows of the arguments of `_shoot` that close, and those orbits with minimal periods."""
    closed, cycles = _shoot(dynamics, *guesses, rtol=rtol)
    rows = np.flatnonzero(closed)
    least = _minimal_periods(dynamics, cycles)
    if (least < cycles.period).any():
        moved = cycles.moved
        closed, cycles = _shoot(
            dynamics, cycles.seeds, cycles.absent, cycles.unit, least, cycles.steps
        )
        rows, cycles = rows[closed], cycles._replace(moved=moved[closed])
    return rows, cycles


def _keep_returning(
    dynamics: Dynamics, first: np.ndarray, later: np.ndarray, unit: np.ndarray, is_near: np.ndarray
) -> np.ndarray:
    """Which near returns, over (run, lag), all the later crossings repeat. Chaos comes back by
    chance, and shooting from there is dear. With few crossings to compare, they must be nearer."""
    points, repeats = np.concatenate([first[:, None], later], axis=1), is_near.copy()
    for lag in 1 + np.flatnonzero(is_near.any(axis=0)):
        rows = np.flatnonzero(is_near[:, lag - 1])
        moves = dynamics.space.wrapped(points[rows, lag:] - points[rows, :-lag])
        gaps = np.abs(moves / unit[rows, None]).max(axis=2)
        shown = np.minimum(1, np.isfinite(gaps).sum(axis=1) / lag)
        repeats[rows, lag - 1] = np.nanmax(gaps, axis=1) < _NEAR * shown
    return repeats


def _clear_of_breaks(dynamics: Dynamics, seeds: Seeds) -> Seeds:
    """Seeds moved on to the middle of a long step, since no section can lie on a jump or a corner."""
    if not dynamics.has_breaks or dynamics.periods is not None or not len(seeds.z):
        return seeds
    ahead = dynamics.survey(seeds, 8 * _LOOK_AHEAD, SKETCH_RTOL, rows=_LOOK_AHEAD, every=1)
    rows, longest = np.arange(len(seeds.z)), np.nan_to_num(ahead.step_sizes).argmax(axis=1)
    duration = np.nan_to_num((ahead.times - ahead.step_sizes / 2)[rows, longest])
    return dynamics.survey(seeds, 16 * _LOOK_AHEAD, SKETCH_RTOL, duration=duration).end


def _normals(dynamics: Dynamics, seeds: Seeds, unit: np.ndarray) -> np.ndarray:
    if dynamics.periods is not None:
        return np.zeros_like(seeds.z)
    velocity = dynamics.rates(seeds) / unit
    return np.nan_to_num(velocity / np.linalg.norm(velocity, axis=1, keepdims=True)) / unit


def _gaps(dynamics: Dynamics, points: np.ndarray, z: np.ndarray, unit: np.ndarray) -> np.ndarray:
    return np.abs(dynamics.space.wrapped(points - z[:, None]) / unit[:, None]).max(axis=2)


def _minimal_periods(dynamics: Dynamics, cycles: ClosedOrbits) -> np.ndarray:
    seeds = cycles.seeds
    orbit = dynamics.survey(
        seeds, cycles.steps, SHOOTING_RTOL, duration=0.75 * cycles.period, unit=cycles.unit,
        rows=MAX_CROSSINGS, section=(seeds.z, cycles.normal),
    )  # fmt: skip
    returns = _gaps(dynamics, orbit.points, seeds.z, cycles.unit) < 100 * _CLOSED
    first = np.where(returns, orbit.times, np.inf).min(axis=1, initial=np.inf)
    return cycles.period / np.maximum(1, np.round(cycles.period / first))


def _shoot(
    dynamics: Dynamics,
    seeds: Seeds,
    absent: np.ndarray,
    unit: np.ndarray,
    period: np.ndarray,
    steps: np.ndarray,
    rtol: float = SHOOTING_RTOL,
) -> tuple[np.ndarray, ClosedOrbits]:
    """Newton's method on the start and the period: which rows closed, and their cycles.

    Runs have the tolerance `rtol` at first, and `SHOOTING_RTOL` once they nearly close.
    """
    count, n = seeds.z.shape
    is_forced = dynamics.periods is not None
    if dynamics.periods is not None:
        period = np.round(period / dynamics.periods[seeds.point]) * dynamics.periods[seeds.point]
    start, seeds = seeds.z, seeds._replace(z=np.array(seeds.z))
    normal = _normals(dynamics, seeds, unit)
    low, high, mean = np.zeros((3, count, n))
    cycles = ClosedOrbits(
        seeds,
        absent,
        unit,
        np.array(period),
        steps,
        normal,
        np.zeros((count, n, n)),
        low,
        high,
        mean,
        np.zeros(count),
    )
    (closed, was_near), rows = np.zeros((2, count), bool), np.arange(count)
    is_rough = np.full(count, rtol > SHOOTING_RTOL)
    for _ in range(_NEWTON_STEPS):
        if not len(rows):
            break
        now, present = cycles.take(rows), ~absent[rows]
        mask = present[:, :, None] & present[:, None, :]
        own_rtol = np.where(is_rough[rows], rtol, SHOOTING_RTOL)
        orbit, columns, lengths = tangents.flow_matrices(
            dynamics, now.seeds, now.period, now.steps, own_rtol, now.unit, mask
        )
        monodromy = np.nan_to_num(columns * np.exp(np.minimum(lengths, 100))[:, None, :])
        residual = np.nan_to_num(dynamics.space.wrapped(orbit.end.z - now.seeds.z) / now.unit)
        # The period is the last unknown, in units of itself. With forcing it stays as it is.
        system = np.zeros((len(rows), n + 1, n + 1))
        system[:, :n, :n], system[:, n, n] = monodromy - np.eye(n), is_forced
        return_map = monodromy
        if not is_forced:
            velocity = np.nan_to_num(dynamics.rates(orbit.end) / now.unit * now.period[:, None])
            system[:, :n, n], system[:, n, :n] = velocity, now.normal * now.unit
            along = velocity / (velocity * system[:, n, :n]).sum(axis=1, keepdims=True)
            return_map = np.nan_to_num(
                monodromy - along[:, :, None] * (system[:, None, n, :n] @ monodromy)
            )
        radius = np.abs(np.linalg.eigvals(np.clip(return_map, -1e100, 1e100))).max(axis=1)
        lengths = np.maximum(np.abs(system).max(axis=2), np.finfo(float).tiny)
        right = np.pad(-residual, ((0, 0), (0, 1))) / lengths
        step = shortest_solutions(system / lengths[..., None], right)[0]
        length, gap = np.abs(step).max(axis=1), np.abs(residual).max(axis=1)

        is_sound = orbit.ok & (radius < 2) & (orbit.end.z * ~present == 0).all(axis=1)
        if not is_forced:
            # Shooting from a slow spiral ends on the focus, which closes with any period.
            is_sound &= ((orbit.high - orbit.low) / now.unit).max(axis=1) > 0.02
        is_neutral = np.abs(radius - 1) < _NEUTRAL
        is_near = is_sound & ~is_rough[rows] & (gap < _CLOSED) & ((length < _CLOSED) | is_neutral)
        is_rough[rows] &= length**2 > rtol
        # The figures come from the orbit before the last correction, so that one must be tiny too.
        is_closed = is_near & ((length < _CLOSED / 100) | is_neutral | was_near[rows])
        was_near[rows] = is_near
        closed[rows[is_closed]] = True
        cycles.return_map[rows], low[rows], high[rows], mean[rows] = (
            return_map,
            orbit.low,
            orbit.high,
            orbit.mean,
        )
        step = step * np.where(is_closed & is_neutral, 0, np.minimum(1, 0.3 / length))[:, None]
        seeds.z[rows] += np.where(present, step[:, :n] * now.unit, 0)
        seeds.stiff[rows] = orbit.end.stiff
        cycles.period[rows] *= 1 + step[:, n] * (not is_forced)
        rows = rows[is_sound & ~is_closed]
    moved = np.abs((seeds.z - start) / unit).max(axis=1)
    return closed, cycles._replace(moved=moved).take(np.flatnonzero(closed))


def stability(dynamics: Dynamics, cycles: ClosedOrbits, lacking: np.ndarray) -> Stability:
    invasion, multipliers = tangents.invasion_rates(
        dynamics, cycles.seeds, cycles.absent, cycles.period, cycles.steps, SHOOTING_RTOL
    )
    radius = np.zeros(len(invasion))
    for present in np.unique(~cycles.absent, axis=0):
        rows = np.flatnonzero((cycles.absent != present).all(axis=1))
        own = np.linalg.eigvals(cycles.return_map[np.ix_(rows, present, present)]).astype(complex)
        radius[rows] = np.abs(own).max(axis=1, initial=0)
        if dynamics.periods is None:
            # The return map has 0 where the flow has the multiplier 1, along the cycle.
            own[np.arange(len(rows)), np.abs(own).argmin(axis=1)] = 1
        multipliers[np.ix_(rows, present)] = own
    multipliers = np.take_along_axis(multipliers, np.argsort(-np.abs(multipliers), axis=1), axis=1)
    growth = np.nan_to_num(invasion * cycles.period[:, None], nan=-1, posinf=1)
    worst = np.maximum(radius - 1, growth.max(axis=1))
    will_leave = ((growth > _NEUTRAL) & ~lacking).any(axis=1) | (cycles.moved > 1e-4)
    verdict = np.select(
        [will_leave | (worst < -_NEUTRAL), (growth > _NEUTRAL).any(axis=1) | (radius > 1.001)],
        [Reason.NOT_RUN, Reason.UNSTABLE],
        Reason.NEUTRAL,
    )
    return Stability(multipliers, invasion, worst < -_NEUTRAL, verdict)
