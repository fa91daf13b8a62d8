"""Stable cycles carried from each point of a scan to its neighbours, for as far as they go.

A small basin is hit at some points and missed at others. This is done once all the points have been
searched, so that it owes nothing to how they were shared out.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxeco._attractors.attractor import Attractors
from jaxeco._attractors.scans.neighbours import neighbours
from jaxeco._attractors.verify.cycles import stability
from jaxeco._core.members import Members
from jaxeco._core.rows import flagged, matches
from jaxeco._core.shapes import Indices, MemberFlags, PerMember, States, StatesFlags
from jaxeco._engines.contract import select
from jaxeco._system.analysis import in_parts
from jaxeco._system.returns.return_map import Guesses
from jaxeco._system.returns.sections import return_map
from jaxeco._system.system import Seeds, System

# Within these shares of their periods and swings, cycles at neighbouring points are taken for one
# cycle; and those at one point are one.
_ALIKE, _SAME = 0.15, 1e-4
_AT_ONCE, _FEWEST_FOR_A_CORE = 4096, 64


class KnownCycles(NamedTuple):
    """What a piece of a scan holds of its cycles. A `point` is an index into the whole scan."""

    point: Indices
    z: States
    sign: States
    stiff: MemberFlags
    absent: StatesFlags
    unit: States
    # With forcing, in its periods.
    period: PerMember
    steps: PerMember
    low: States
    high: States

    @classmethod
    def among(cls, system: System, attractors: Attractors, indices: Indices) -> "KnownCycles":
        own = attractors[(attractors.kind == "cycle") & (attractors.continuum == 0)]
        absent, period = own.absent | (own.sign == 0), own.period / _clock(system, own.point)
        place = indices[own.point], own.z, own.sign, own.is_stiff
        return cls(*place, absent, own.unit, period, own.steps, own.low, own.high)

    @classmethod
    def held_by(cls, pieces: Sequence[Mapping[str, np.ndarray]]) -> "KnownCycles | None":
        """The pieces of an earlier release hold none."""
        parts = [cls(*(own[name] for name in cls._fields)) for own in pieces if "period" in own]
        return joined(parts) if parts else None

    def guesses(self, system: System, point: Indices) -> Guesses:
        """At these of a system's points."""
        seeds = Seeds(point, np.zeros(len(point)), self.z, self.sign, self.stiff)
        return Guesses(
            seeds, self.absent, self.unit, self.period * _clock(system, point), self.steps
        )


def joined(parts: Sequence[KnownCycles]) -> KnownCycles:
    return jax.tree.map(lambda *columns: np.concatenate(columns), *parts)


def _clock(system: System, point: Indices) -> PerMember | float:
    return system.periods[point] if system.is_periodic else 1.0


def carried(
    members: Members,
    found: KnownCycles,
    system_at: Callable[[Indices], System],
    is_run: MemberFlags,
) -> KnownCycles:
    """The stable cycles that the starts have missed, at those of the points that were run."""
    ends = np.hstack([np.zeros((2, 0), int), *map(np.array, neighbours(members))])
    here, there = np.unique(np.hstack([ends, ends[::-1]]), axis=1)
    here, there = here[is_run[there]], there[is_run[there]]
    known = frontier = select(found, np.argsort(found.point, kind="stable"))
    while len((steps := matches(frontier.point, here))[0]):
        onwards = functools.partial(_onwards, system_at, known, frontier, steps[0], there[steps[1]])
        frontier = joined(in_parts(onwards, range(len(steps[0])), _AT_ONCE, _FEWEST_FOR_A_CORE))
        frontier = select(frontier, ~_are_like(frontier, known, _SAME))
        frontier = select(frontier, ~_are_like(frontier, frontier, _SAME))
        known = joined([known, frontier])
    return select(known, slice(len(found.point), None))


def _onwards(
    system_at: Callable[[Indices], System],
    known: KnownCycles,
    frontier: KnownCycles,
    rows: Indices,
    to: Indices,
    part: Indices,
) -> KnownCycles:
    tried = select(frontier, rows[part])._replace(point=to[part])
    near = select(known, np.isin(known.point, tried.point))
    tried = select(tried, ~_are_like(tried, near, _ALIKE))
    return _stable(system_at(tried.point), tried) if len(tried.point) else tried


def _are_like(cycles: KnownCycles, others: KnownCycles, share: float) -> MemberFlags:
    """Whether each is like one of the others at its point; or among themselves, like an earlier one."""
    i, j = matches(cycles.point, others.point)
    i, j = (i[j < i], j[j < i]) if cycles is others else (i, j)
    own, other = select(cycles, i), select(others, j)
    allowed = share * (own.high - own.low + 1e-3 * np.abs(own.high))
    gaps = np.maximum(np.abs(own.low - other.low), np.abs(own.high - other.high))
    are_like = ((gaps <= allowed) & (own.absent == other.absent)).all(axis=1)
    return flagged(len(cycles.point), i[are_like & (np.abs(own.period / other.period - 1) < share)])


@np.errstate(all="ignore")
def _stable(system: System, tried: KnownCycles) -> KnownCycles:
    """The stable cycles that shooting reaches from these. The system has a point for each."""
    guesses = tried.guesses(system, np.arange(len(tried.point)))
    rows, orbits = return_map(system).fixed_points(guesses)
    swings = ((orbits.high - orbits.low) / orbits.unit).max(axis=1)
    is_kept = stability(system, orbits, orbits.absent).is_stable & (swings > 1e-5)
    rows, orbits = rows[is_kept], orbits.take(is_kept)
    low, high = system.extremes(orbits.low, orbits.high, orbits.seeds.sign)
    period = orbits.period / _clock(system, rows)
    return select(tried, rows)._replace(
        z=orbits.seeds.z, stiff=orbits.seeds.stiff, period=period, low=low, high=high,
        unit=system.units(orbits.low, orbits.high, orbits.absent),
    )  # fmt: skip
