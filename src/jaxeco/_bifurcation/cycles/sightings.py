"""The cycles of an unforced model that runs find, and that no Hopf point in the range leads to.

Most runs soon rest, or go round a cycle that is followed already. Only the others are examined.
"""

from collections.abc import Iterator

import numpy as np

from jaxeco._attractors.find.repeats import attracting_cycles, surely_attracts
from jaxeco._bifurcation.continuation.arclength import Point
from jaxeco._bifurcation.continuation.diagram import Branch, Diagram
from jaxeco._bifurcation.continuation.slices import ParameterSlice
from jaxeco._bifurcation.cycles import guesses
from jaxeco._bifurcation.cycles.follower import NOT_FOLLOWED, Follower
from jaxeco._bifurcation.cycles.grazing import cycle_through
from jaxeco._bifurcation.cycles.outlines import Outline
from jaxeco._bifurcation.steady.seeds import stations_between
from jaxeco._core.status import Status
from jaxeco._system.advance import FIRST_ROUND
from jaxeco._system.orbits import follow
from jaxeco._system.returns.return_map import ClosedOrbits
from jaxeco._system.system import Seeds, System

_STATIONS, _STARTS = 9, 12
_RTOL = 1e-6
# A run at rest looks stiff, and a longer round than FIRST_ROUND would compile an implicit solver.
_ROUNDS = (256, 256, 512, *[FIRST_ROUND] * 5, 2 * FIRST_ROUND, FIRST_ROUND)
_EXAMINED_STEPS, _EXAMINED_RTOL = 8192, 1e-7
# A run rests if it moves by less than this share of its states, or this share of their scales.
_RESTING, _RESTING_AT_ZERO = 2e-4, 1e-7
# Runs whose extremes differ by less than this share of their swing are taken to go the same way.
_ALIKE = 0.03
_MOST_EXAMINED = 4
# The windows of chaos hold cycles without end. Those with more loops than this are not seeded.
# Each event may make a loop of its own.
MOST_LOOPS, _MOST_WITH_EVENTS = 6, 48


def add_sighted_cycles(line: ParameterSlice, follower: Follower) -> None:
    diagram = follower.diagram
    is_lone = line.state_space.size - len(line.state_space.laws) < 2
    if is_lone and not (line.angles.any() or line.model.events):
        return
    stations = stations_between(line.low[0], line.high[0], _STATIONS)
    starts = guesses.starts(line, _STARTS, stations, *_unstable_rests(diagram, stations), 1)
    for system, seeds in guesses.searches(line, starts):
        _sight(line, follower, system.at(line.varied_at(stations), len(stations)), seeds)


def _sight(line: ParameterSlice, follower: Follower, system: System, seeds: Seeds) -> None:
    stations = system.varied[line.names[0]][:]
    seeds = _unexplained(system, seeds, _known_extremes(follower.diagram, stations))
    if not len(seeds.z):
        return
    for orbit, _ in attracting_cycles(system, seeds, _EXAMINED_STEPS, _EXAMINED_RTOL):
        own = orbit.seeds._replace(sign=guesses.unbarred(line, orbit.seeds.sign))
        _follow(
            line, follower, line.system, float(stations[own.point[0]]), orbit._replace(seeds=own)
        )


def _steps_over(branch: Branch, stations: np.ndarray) -> Iterator[tuple[int, Point, Point, float]]:
    """Each station that a branch passes, the points on either side, and the second one's weight."""
    gaps = np.array([point.x[-1] for point in branch.points])[:, None] - stations
    passes = (gaps[:-1] * gaps[1:] <= 0) & (gaps[:-1] != gaps[1:])
    for i, station in zip(*np.nonzero(passes), strict=True):
        share = gaps[i, station] / (gaps[i, station] - gaps[i + 1, station])
        yield int(station), branch.points[i], branch.points[i + 1], float(share)


def _unstable_rests(diagram: Diagram, stations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The equilibria that a cycle may ring within their face, and the index of each one's station."""
    rests, places = [], []
    for branch in diagram.branches:
        for station, point, _, _ in _steps_over(branch, stations) if branch.kind != "cycle" else ():
            if (point.problem.spectra(point)[0].real > 0).sum() > 1:
                rests.append(point.problem.state(point.x))
                places.append(station)
    return np.reshape(rests, (len(rests), diagram.space.state_space.size)), np.array(places, int)


def _known_extremes(diagram: Diagram, stations: np.ndarray) -> list[tuple[int, np.ndarray]]:
    """Those of each cycle that is followed and attracts within its face, at each station."""
    return [
        (station, (1 - share) * a.problem.extremes(a) + share * b.problem.extremes(b))
        for branch in diagram.branches
        if branch.kind == "cycle"
        for station, a, b, share in _steps_over(branch, stations)
        if (np.abs(a.problem.multipliers(a)[0]) < 1).all()
    ]


def _are_alike(extremes: np.ndarray, other: np.ndarray, scale: np.ndarray) -> np.ndarray:
    allowed = (
        _ALIKE * (other[1] - other[0]) + _RESTING * np.abs(other[1]) + _RESTING_AT_ZERO * scale
    )
    return (np.abs(extremes - other) <= allowed).all(axis=(-2, -1))


def _unexplained(system: System, seeds: Seeds, known: list[tuple[int, np.ndarray]]) -> Seeds:
    """A few of the runs at each station that keep moving, and on none of the `known` cycles."""
    scale, extremes = system.space.scale, np.zeros(0)
    for steps in _ROUNDS:
        orbit = follow(system, seeds, steps, _RTOL)
        low, high = system.extremes(orbit.low, orbit.high, seeds.sign)
        extremes = np.stack([low, high], axis=1)
        # The extremes of a run at rest overshoot with its long steps, so its ends are compared.
        before, after = (system.states(end.z, end.sign) for end in (seeds, orbit.end))
        moves = np.abs(after - before) > _RESTING * np.abs(after) + _RESTING_AT_ZERO * scale
        recovers = system.logged & (orbit.end.z > seeds.z + 1)
        is_open = orbit.ok & (orbit.status == Status.MAX_STEPS) & (moves | recovers).any(axis=1)
        for station, cycle in known:
            is_open &= (seeds.point != station) | ~_are_alike(extremes, cycle, scale)
        seeds, extremes = orbit.end.take(is_open), extremes[is_open]
        if not is_open.any():
            return seeds
    chosen: list[int] = []
    for row, station in enumerate(seeds.point):
        rivals = [other for other in chosen if seeds.point[other] == station]
        if (
            len(rivals) < _MOST_EXAMINED
            and not _are_alike(extremes[rivals], extremes[row], scale).any()
        ):
            chosen.append(row)
    return seeds.take(chosen)


def _follow(
    line: ParameterSlice, follower: Follower, system: System, at: float, orbit: ClosedOrbits
) -> None:
    diagram, period = follower.diagram, float(orbit.period[0])
    low, high = system.extremes(orbit.low, orbit.high, orbit.seeds.sign)
    outline = Outline(at, ~orbit.absent[0], period, np.vstack([low, orbit.mean, high]))
    if follower.knows(outline) or _is_doubled_too_often(follower, outline):
        return
    seed = Seeds.of(orbit.seeds.z, orbit.seeds.sign)._replace(stiff=orbit.seeds.stiff)
    run = line.system_at(at), seed, 100 * int(orbit.steps[0]), guesses.GUESS_RTOL, orbit.period
    widest = np.arange(system.size) == np.argmax((high - low) / system.space.scale)
    most = _MOST_WITH_EVENTS if line.model.events else MOST_LOOPS
    if np.isfinite(follow(*run, rows=most + 1, peak=widest).times).all():
        return
    frame = guesses.coordinates_near(line, diagram.sizes, at, seed, period)
    cycle = cycle_through(frame, at, period, seed)
    if cycle is not None:
        follower.from_seed(cycle)
    elif surely_attracts(orbit):
        diagram.note(NOT_FOLLOWED, np.array([at]))


def _is_doubled_too_often(follower: Follower, cycle: Outline) -> bool:
    """Whether its period is a power of 2 times that of a cycle whose doubling is not followed."""
    for branch in follower.diagram.branches:
        if branch.kind == "cycle" and branch.doublings == follower.doublings:
            for _, point, other, _ in _steps_over(branch, np.array([cycle.at])):
                octaves = (np.log(cycle.period) - point.x[-2]) / np.log(2)
                has_flipped = min(point.tests[0], other.tests[0]) < 0
                if has_flipped and octaves > 0.5 and abs(octaves - round(octaves)) < 0.15:
                    return True
    return False
