"""Saddle-nodes on a cycle: folds at which the orbit that leaves comes back along the slow direction."""

# NumPy's stubs hide .real and .imag on an array whose dtype is not known.
# pyright: reportAttributeAccessIssue=false

import dataclasses
import itertools

import numpy as np

from jaxeco._bifurcation.continuation.arclength import End, Point, between
from jaxeco._bifurcation.continuation.diagram import Branch, Diagram, Special
from jaxeco._bifurcation.continuation.slices import varied_in
from jaxeco._bifurcation.cycles.orbits import CycleCurve
from jaxeco._bifurcation.steady.coefficients import fold_of
from jaxeco._system.backwards import backwards
from jaxeco._system.orbits import follow

# A run begins this share of the states away, and lasts so many times what it needs to leave.
_NUDGE, _LEAVINGS = 1e-2, 60
_STEPS, _RTOL = 200_000, 1e-9
_HALVINGS = 20
# A branch of cycles ends at a fold if it is within these shares of its parameter and its states.
_SAME_PARAMETER, _SAME_STATE = 1e-2, 5e-2


def are_on_cycles(diagram: Diagram, points: list[Point]) -> np.ndarray:
    """For folds whose other modes all decay, or all grow."""
    space, count = diagram.space, len(points)
    y = np.array([point.problem.state(point.x) for point in points])
    at = np.array([point.problem.at(point.x) for point in points])
    units = np.array([point.problem.state_scale(point.x) for point in points])
    present = points[0].problem.present
    folds = [
        fold_of(points[0].problem.space, *own, present) for own in zip(y, at, units, strict=True)
    ]
    v, w, a = (
        np.array([getattr(fold, k) for fold in folds]) for k in ("right", "left", "quadratic")
    )
    size = np.abs(v / units).max(axis=1)
    found = np.zeros(count, bool)
    for sense in (1, -1):
        if sense < 0 and points[0].problem.space.regime:
            break  # A run cannot be taken back through a slide or an event.
        is_node = [len(f.others) and (sense * f.others.real < 0).all() for f in folds]
        if space.state_space.size == 1:
            is_node = [sense > 0] * count
        if not len(rows := np.flatnonzero(np.array(is_node, bool) & (np.abs(a) > 0))):
            continue
        system = space.system if sense > 0 else backwards(space.system)
        system = system.at(varied_in(space.state_space, space.theta(at[rows])), len(rows))
        nudge = sense * np.sign(a[rows]) * _NUDGE / size[rows]
        seeds = system.seeds(y[rows] + nudge[:, None] * v[rows], np.arange(len(rows)))
        orbit = follow(system, seeds, _STEPS, _RTOL, _LEAVINGS / np.abs(a[rows] * nudge))
        gap = space.state_space.wrapped(system.states(orbit.end.z, orbit.end.sign) - y[rows])
        low, high = system.extremes(orbit.low, orbit.high, seeds.sign)
        has_left = ((high - low) / units[rows]).max(axis=1) > 3 * _NUDGE
        is_back = np.abs(gap / units[rows]).max(axis=1) < _NUDGE / 4
        found[rows] = orbit.ok & has_left & is_back & ((gap * w[rows]).sum(axis=1) / nudge < 0.01)
    return found


def mark_saddle_nodes(diagram: Diagram) -> None:
    """In one parameter. Each such point is a fold too, and is listed as both."""
    for fold in diagram.of_kind("fold"):
        if are_on_cycles(diagram, [fold.point])[0]:
            place = fold.place[0], fold.place[1] + 1e-12
            diagram.mark(dataclasses.replace(fold, kind="snic", place=place))


def ends_on_one(diagram: Diagram, cycle: Point) -> Special | None:
    problem: CycleCurve = cycle.problem
    y = problem.samples(cycle)[1]
    for own in diagram.of_kind("snic"):
        gaps = np.abs(diagram.space.state_space.wrapped(y - own.y)) / (
            np.ptp(y, axis=0) + 1e-6 * np.abs(own.y) + 1e-300
        )
        is_near = abs(own.at[0] - cycle.x[-1]) < _SAME_PARAMETER * problem.parameter_scale
        if is_near and gaps.max(axis=1).min() < _SAME_STATE:
            return own
    return None


def stretches_on_cycles(diagram: Diagram, folds: Branch) -> list[Branch]:
    """Those of a curve of folds."""
    points, found = folds.points, []
    flags = are_on_cycles(diagram, points)
    for is_on, own in itertools.groupby(range(len(points)), flags.__getitem__):
        first, last = (rows := list(own))[0], rows[-1]
        if not is_on:
            continue
        before = [_edge(diagram, points[first - 1], False)] if first else []
        after = [_edge(diagram, points[last], True)] if last + 1 < len(points) else []
        start, finish = (
            End.NO_RETURN if edge else end
            for edge, end in ((before, folds.first), (after, folds.last))
        )
        found.append(Branch("snic", [*before, *points[first : last + 1], *after], start, finish))
    return found


def _edge(diagram: Diagram, base: Point, is_on: bool) -> Point:
    """Where the step from `base` changes from being so."""
    assert base.ahead is not None
    left, right = base, base.ahead
    for _ in range(_HALVINGS):
        if not (middle := between(base, left, right, (base.offset(left) + base.offset(right)) / 2)):
            break
        left, right = (
            (middle, right) if are_on_cycles(diagram, [middle])[0] == is_on else (left, middle)
        )
    return left if is_on else right
