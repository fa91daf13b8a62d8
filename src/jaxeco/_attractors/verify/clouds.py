"""A torus or a chaotic attractor as the cells that its returns occupy, and runs that stay in those."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxeco._attractors.verify.sketch import RARE
from jaxeco._core.sampling import uniform
from jaxeco._core.shapes import Indices, MemberFlags, PerMember, States
from jaxeco._system.system import Seeds, System

# The cells are the finest of these, as shares of the range, that hold nearly all further returns.
_SIZES, _HELD = (1 / 48, 1 / 24, 1 / 12, 1 / 6, 1 / 3), 0.95
# There are two grids, so that a point by a wall is well within a cell of the other.
_SHIFTS = (0.0, 0.5)
# A key has the cloud's number above so many bits for the cell.
_BITS, _FURTHEST_CELL = 40, 2**11
_SAMPLES = 32
# A run must have so many returns in a cloud, and may have one in so many outside.
_FEWEST_RETURNS = 6


class Returns(NamedTuple):
    """Of some runs, in order, and NaN after the last. `ages` are the times since."""

    points: np.ndarray
    ages: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Clouds:
    origin: States
    # The cells in a unit of each coordinate; 0 for an absent state.
    fineness: States
    # A few of its returns, over (cloud, return, state).
    samples: np.ndarray
    # The sorted keys of all the clouds' cells.
    keys: np.ndarray

    @classmethod
    def none(cls, n: int) -> "Clouds":
        return cls(
            np.zeros((0, n)), np.zeros((0, n)), np.zeros((0, _SAMPLES, n)), np.zeros(0, np.int64)
        )

    @classmethod
    def of(cls, system: System, points: np.ndarray, absent: np.ndarray, unit: States) -> "Clouds":
        """From each one's returns, with NaN for none; and the `unit` of its whole orbit."""
        place, n = _embedded(system, points), system.size
        low, high = extremes_of(place)
        span = np.maximum(high - low, 0.1 * np.where(_is_relative(system), 1, unit))
        coarsest = np.where(absent, 0, 1 / span)
        is_there = np.isfinite(points[:, :, 0])
        counts = is_there.sum(axis=1)
        there = np.flatnonzero(is_there)
        which, place = there // points.shape[1], place.reshape(-1, n).take(there, axis=0)
        first = counts.cumsum() - counts
        some = first[:, None] + np.arange(_SAMPLES) * counts[:, None] // _SAMPLES
        clouds = cls(low, coarsest.copy(), points.reshape(-1, n)[there[some]], first[:0])
        # The last quarter shows how far from the rest a return can be.
        is_late = np.arange(len(which)) - first[which] >= 0.75 * counts[which]
        keys, is_open = [clouds.keys], np.ones(len(points), bool)
        for size in _SIZES:
            clouds.fineness[is_open] = coarsest[is_open] / size
            own, late = which[rows := is_open[which]], is_late[rows]
            cells = clouds._keys(own, place[rows])
            misses = ~_are_among(cells[:, late], np.sort(cells[:, ~late], axis=None))
            misses = np.bincount(own[late], misses, len(points))
            is_open &= (misses > (1 - _HELD) * counts / 4) & (size < _SIZES[-1])
            keys.append(cells[:, ~is_open[own]].ravel())
        return dataclasses.replace(clouds, keys=_sorted_once(np.concatenate(keys)))

    def __len__(self) -> int:
        return len(self.origin)

    def __getitem__(self, rows: Indices) -> "Clouds":
        """`rows` must rise."""
        number = np.full(len(self), -1)
        number[rows] = np.arange(len(rows))
        new = number[self.keys >> _BITS]
        keys = (self.keys & (2**_BITS - 1) | new << _BITS)[new >= 0]
        return Clouds(self.origin[rows], self.fineness[rows], self.samples[rows], keys)

    def __add__(self, other: "Clouds") -> "Clouds":
        other = dataclasses.replace(other, keys=other.keys + (len(self) << _BITS))
        return Clouds(
            *map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True))
        )

    def _keys(self, which: Indices, place: States) -> np.ndarray:
        """Over (grid, point). The sums are of whole numbers below 2^53, and so exact."""
        weights = np.floor(uniform(np.arange(place.shape[1]), 0, "cells") * 2**30)
        place = (place - self.origin.take(which, axis=0)) * self.fineness.take(which, axis=0)
        place[np.isnan(place)] = 0
        np.clip(place, -_FURTHEST_CELL, _FURTHEST_CELL, out=place)
        sums = np.stack([np.floor(place + shift) @ weights + 2 * shift for shift in _SHIFTS])
        return sums.astype(np.int64) & (2**_BITS - 1) | which << _BITS

    def share_held(self, system: System, which: Indices, points: np.ndarray) -> PerMember:
        """Of each row of returns, in the cloud `which`; or NaN if it has none."""
        is_there = np.isfinite(points[:, :, 0])
        return self._hits(system, which, points, is_there).sum(axis=1) / is_there.sum(axis=1)

    def _hits(self, system: System, which: Indices, points: np.ndarray, wanted: Any) -> np.ndarray:
        hits = np.zeros(wanted.shape, bool)
        keys = self._keys(which.repeat(wanted.sum(axis=1)), _embedded(system, points[wanted]))
        hits[wanted] = _are_among(keys, self.keys)
        return hits

    def hold(
        self, system: System, which: Indices, returns: Returns, dwell: PerMember
    ) -> MemberFlags:
        """Whether each run has been in its cloud for the time `dwell`, and still returns to it."""
        ages, rows = returns.ages, np.arange(len(which))
        count = np.isfinite(ages).sum(axis=1)
        first = np.minimum(count - _FEWEST_RETURNS, (ages >= dwell[:, None]).sum(axis=1) - 1)
        is_recent = ages[rows, count - 1] < 0.5 * ages[rows, np.maximum(first, 0)]
        wanted = np.isfinite(ages) & (np.arange(ages.shape[1]) >= first[:, None])
        wanted &= (is_recent & (first >= 0))[:, None]
        hits = self._hits(system, which, returns.points, wanted)
        misses = (wanted & ~hits).sum(axis=1)
        return hits[rows, count - 1] & (misses <= (count - first) // _FEWEST_RETURNS)


def extremes_of(points: np.ndarray) -> tuple[States, States]:
    """Of each set's returns, which may be NaN. They are over (set, return, state)."""
    # NumPy reduces quickly only along the axis that is last in memory.
    own = np.ascontiguousarray(points.mT)
    return np.fmin.reduce(own, axis=2), np.fmax.reduce(own, axis=2)


def have_species_of(system: System, seeds: Seeds, absent: np.ndarray, sign: States) -> MemberFlags:
    """Whether each run has next to none of what is `absent`, and the rest on the side of `sign`."""
    is_rare = np.abs(system.states(seeds.z, seeds.sign)) < RARE * system.scales
    return np.asarray(np.where(absent, is_rare, seeds.sign == sign).all(axis=1))


def _is_relative(system: System) -> np.ndarray:
    return system.populations & ~system.logged


def _embedded(system: System, z: np.ndarray) -> np.ndarray:
    """With every population as its logarithm, or else the troughs would all be in one cell."""
    z, own = system.space.reduced(z), _is_relative(system)
    return np.where(own, np.log(np.maximum(z, 1e-30 * system.scales)), z) if own.any() else z


def _are_among(keys: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Whether each point's key is, in any grid."""
    found, rows = np.zeros(keys.shape[1], bool), np.arange(keys.shape[1] * bool(len(known)))
    for own in keys:
        found[rows] = known.take(known.searchsorted(own[rows]), mode="clip") == own[rows]
        rows = rows[~found[rows]]
    return found


def _sorted_once(keys: np.ndarray) -> np.ndarray:
    keys.sort()
    return keys[np.diff(keys, prepend=-1) > 0]
