"""The points that Newton's method reaches: tidied, merged, and followed to their neighbours."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxeco._core.sampling import irregular
from jaxeco._equilibria.find.last_check import with_zeros
from jaxeco._equilibria.find.newton import CONVERGED, UNDEFINED, Iterate, Starts, newton
from jaxeco._equilibria.find.region import Region
from jaxeco._system.chart.space import Cases
from jaxeco._system.system import SMALL, System

# Roots closer than this, relative to their size, are one.
RESOLUTION = 1e-9
# A root this sensitive to its rates may be a multiple root, or part of a continuum.
DELICATE = 1e4
_ROUNDING, _RECALLED = 1e-12, 3
# Few enough runs for their arrays to stay in the cache.
_BLOCK = 2**15


@dataclasses.dataclass(frozen=True, eq=False)
class Roots:
    """A row for each root."""

    member: np.ndarray
    # The face on which it was sought.
    face: np.ndarray
    x: np.ndarray
    # The relative change in `x` that a relative change in the rates brings, and its largest entry.
    sensitivity: np.ndarray
    condition: np.ndarray
    # A bound on the relative error of `x`.
    error: np.ndarray
    # The number of the run that reached it.
    run: np.ndarray

    def __len__(self) -> int:
        return len(self.member)

    def __getitem__(self, rows: Any) -> "Roots":
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        return Roots(*(column.take(rows, axis=0) for column in vars(self).values()))


def joined(parts: Sequence[Roots]) -> Roots:
    return Roots(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))


def no_roots(region: Region) -> Roots:
    whole, points = np.zeros(0, int), np.zeros((0, len(region.centre)))
    return Roots(whole, whole, points, points, np.zeros(0), np.zeros(0), whole)


def largest(rows: np.ndarray) -> np.ndarray:
    """The greatest magnitude in each row; far faster than `max(axis=1)` on short rows."""
    return np.maximum.reduce(np.abs(rows.T, order="C"), axis=0)


def error_bound(condition: np.ndarray, doubt: np.ndarray) -> np.ndarray:
    """Rounding moves a simple root in proportion to its condition, and a multiple one further."""
    return np.where(condition < 1e15, np.minimum(4e-15 * condition, 1e-2), 1e-7) + 8 * doubt


def reach(
    region: Region,
    cases: Cases,
    member: np.ndarray,
    face: np.ndarray,
    starts: Starts,
    known: np.ndarray | None = None,
    *,
    skips_repeats: bool = False,
) -> tuple[Roots, np.ndarray]:
    """The roots reached from some starts, and whether the rates are defined at each start.

    If it `skips_repeats`, most runs that only find what one just before them did are left out.
    """
    parts, defined = [no_roots(region)], np.zeros(len(member), bool)
    for first in range(0, len(member), _BLOCK):
        block = slice(first, first + _BLOCK)
        own, away = cases[member[block]], None if known is None else known[block]
        search = region.engine, region.model, own.varied, starts[block], region.centre
        end = newton(*search, known=away, laws=own.laws)
        defined[block] = end.outcome != UNDEFINED
        rows = np.flatnonzero(end.outcome == CONVERGED)
        if skips_repeats:
            is_kept = ~_repeats(end, rows, member[block], face[block]) | starts.shaken[first + rows]
            rows = rows[is_kept]
        run, sensitivity = first + rows, end.sensitivity[rows]
        condition = largest(sensitivity)
        error = error_bound(condition, end.doubt[rows])
        x, valid = _tidied(region, face[run], end.x[rows], starts.mode[run], error)
        if region.signed.any():
            specks = (error[:, None] + 1e-11) * region.floor
            x = with_zeros(region, own[rows].varied, x, specks)
        parts.append(Roots(member[run], face[run], x, sensitivity, condition, error, run)[valid])
    return joined(parts), defined


def _repeats(end: Iterate, rows: np.ndarray, member: np.ndarray, face: np.ndarray) -> np.ndarray:
    """Which of these runs end, to rounding, where one of the few before them did."""
    repeats, is_firm = np.zeros(len(rows), bool), end.doubt[rows] == 0
    place = member[rows].astype(np.int64) << 32 | face[rows]
    columns = [own.take(rows) for own in end.x.T]
    allowed = [_ROUNDING * np.abs(own) for own in columns]
    for lag in range(1, _RECALLED + 1):
        is_same = (place[lag:] == place[:-lag]) & is_firm[lag:] & is_firm[:-lag]
        for own, gap in zip(columns, allowed, strict=True):
            is_same &= np.abs(own[lag:] - own[:-lag]) <= gap[lag:]
        repeats[lag:] |= is_same
    return repeats


def _tidied(
    region: Region, face: np.ndarray, x: np.ndarray, mode: np.ndarray, error: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Points with exact zeros and wrapped angles, and which of them belong to the search."""
    valid = np.ones(len(x), bool)
    if region.nudged.any():
        x = np.where(region.faces[face], x, 0.0)
    for i in np.flatnonzero(region.angles):
        # The seam is moved a little, so that a root on it always lands on one side.
        low = region.low[i] + math.copysign(1e-5, -region.low[i] - 1e-300)
        x[:, i] -= 2 * math.pi * np.floor((x[:, i] - low) / (2 * math.pi))

    # A run in which fed states could cross zero adds only what no face holds.
    free = np.zeros(len(x), bool)
    for i in np.flatnonzero(region.fed):
        free |= mode[:, i] > 0
    if free.any():
        y = x[free]
        y[region.fed & (np.abs(y) <= (error[free, None] + 1e-11) * SMALL * region.centre)] = 0
        refused = ((y < 0) & ~region.signed) | ((y == 0) & region.required & ~region.signed)
        numbers = region.pattern(np.vstack([y, region.faces]))
        searched = np.isin(numbers[: len(y)], numbers[len(y) :])
        x[free], valid[free] = y, ~refused.any(axis=1) & ~searched
    if region.confined:
        valid &= region.in_range(x)
    return x, valid


def distance(system: System, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The largest relative difference between the states of two points."""
    return largest((x - y) / (np.maximum(np.abs(x), np.abs(y)) + (system.floor + 1e-300)))


def identify(region: Region, roots: Roots) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each distinct root, and for each row the number of its root."""
    if not len(roots):
        return np.zeros(0, int), np.zeros(0, int)
    x = roots.x
    key = np.zeros(len(x))
    for i, weight in enumerate(np.abs(irregular(region.centre.shape, "order"))):
        column = x[:, i]
        key += weight * (
            np.arcsinh(column / region.floor[i])
            if region.signed[i]
            else _log(column / region.centre[i])
        )
    order = np.argsort(key)
    members = roots.member[order]
    order = order[np.argsort(members.astype(np.min_scalar_type(members.max())), kind="stable")]
    x, error, members = x[order], roots.error[order], roots.member[order]
    apart = distance(region, x[1:], x[:-1]) > RESOLUTION + error[1:] + error[:-1]
    new = np.append(True, apart | (members[1:] != members[:-1]))
    number = np.empty(len(x), int)
    number[order] = np.cumsum(new) - 1
    return np.minimum.reduceat(order, np.flatnonzero(new)), number


def _log(column: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(column, 1e-40))


def merged(region: Region, old: Roots, found: Roots) -> tuple[Roots, np.ndarray]:
    """The distinct roots among both, and which of them are new."""
    both = joined([old, found])
    first, number = identify(region, both)
    distinct = both[first]
    doubtful = np.flatnonzero(both.error > RESOLUTION)
    np.maximum.at(distinct.error, number[doubtful], both.error[doubtful])
    return distinct, first >= len(old)


def displaced(
    region: Region, roots: Roots, shares: Sequence[float], shaken: bool = False
) -> tuple[np.ndarray, Starts]:
    """Starts beside each root, along the direction in which it is least firmly fixed."""
    rows = np.repeat(np.arange(len(roots)), len(shares))
    step = roots.sensitivity / roots.condition[:, None]
    step = step * np.where(region.signed, np.abs(roots.x) + 0.01 * region.centre, roots.x)
    x = roots.x[rows] + np.tile(shares, len(roots))[:, None] * step[rows]
    return rows, region.starts_near(roots.face[rows], x, shaken)


def neighbours(region: Region, cases: Cases, roots: Roots) -> Roots:
    """Deflate each root and look on both sides of it, where its twin lies if a fold is near."""
    roots = roots[roots.condition > 0]
    rows, starts = displaced(region, roots, (0.1, -0.1))
    found, _ = reach(region, cases, roots.member[rows], roots.face[rows], starts, roots.x[rows])
    return found


def on_continuum(region: Region, cases: Cases, roots: Roots) -> np.ndarray:
    """Whether starts at three distances from each root end at three further roots beside it."""
    rows, starts = displaced(region, roots, (1e-3, -1e-3, 3e-3), shaken=True)
    found, _ = reach(region, cases, roots.member[rows], roots.face[rows], starts)
    x, home = np.where(region.faces[found.face], starts.x[found.run], 0), roots.x[rows[found.run]]
    stayed = distance(region, found.x, x) < 0.2 * distance(region, x, home)
    return np.bincount(rows[found.run[stayed]], minlength=len(roots)) == 3
