"""Fold, transcritical and Hopf curves in two parameters, with the points where they meet."""

import collections
import dataclasses
from typing import NamedTuple

import numpy as np

from jaxeco._bifurcation.continuation.arclength import (
    End,
    Point,
    correct,
    passes_through,
    trace_both_ways,
)
from jaxeco._bifurcation.continuation.diagram import Branch, Diagram, Special
from jaxeco._bifurcation.continuation.slices import ParameterSlice, Sizes
from jaxeco._bifurcation.continuation.zeros import Zero, find_zeros
from jaxeco._bifurcation.steady.defining import (
    Boundaries,
    Crossings,
    Defining,
    Folds,
    Hopfs,
    Invasions,
)

# Curves are sought where they cross these lines, in each direction. None is a round value, at
# which a model is often degenerate.
LINES = (0.0013, 0.2537, 0.5113, 0.7591, 0.9987)


@dataclasses.dataclass(eq=False)
class _Start:
    kind: str
    problem: Defining
    fixed: int  # the unknown that Newton's method leaves alone


class Line(NamedTuple):
    """One parameter of a plane moves, and the other has this value."""

    moving: int
    value: float
    space: ParameterSlice

    @classmethod
    def of(cls, plane: ParameterSlice, moving: int, value: float) -> "Line":
        return cls(moving, value, plane.line(moving, value))

    def place(self, at: np.ndarray) -> np.ndarray:
        return np.insert([self.value], self.moving, at)

    def pass_on_notes(self, own: Diagram, plane: Diagram) -> None:
        for text, at in own.notes:
            plane.note(text, None if at is None else self.place(at))


def grid_of_lines(space: ParameterSlice, current: np.ndarray) -> list[Line]:
    """With those close to the `current` parameters."""
    lines = []
    for moving, held in ((0, 1), (1, 0)):
        low, high = space.low[held], space.high[held]
        values = low + (high - low) * np.array(LINES)
        beside = current[held] + 0.0037 * (high - low)
        lines += [
            Line.of(space, moving, own) for own in [beside] * bool(low < beside < high) + [*values]
        ]
    return lines


def curve_diagram(
    space: ParameterSlice, lines: list[Line], slices: list[Diagram], max_steps: int
) -> Diagram:
    """Follow every curve through the special points of these lines' equilibria."""
    known = [b.points[len(b.points) // 2] for one in slices for b in one.branches]
    diagram = Diagram(space, Sizes(space, np.array([p.problem.state(p.x) for p in known])))
    queue: collections.deque[_Start] = collections.deque()
    for line, one in zip(lines, slices, strict=True):
        line.pass_on_notes(one, diagram)
        queue += (_start_at(diagram, own, line.place(own.at), line.moving) for own in one.specials)
    while queue:
        queue.extend(_follow(diagram, queue.popleft(), max_steps))
    return diagram


def _start_at(diagram: Diagram, special: Special, at: np.ndarray, moving: int) -> _Start:
    present, y, fixed = special.branch.present, special.y, -1 - moving
    units = np.abs(y) + diagram.sizes.floors(present)
    space = diagram.space.within(special.space.regime)
    if special.kind == "boundary_equilibrium":
        assert special.point.border is not None
        x, border = np.append(y[present], at), special.point.border
        return _Start(special.kind, Boundaries(space, diagram.sizes, present, x, border), fixed)
    jacobian = space.jet(y[None], at).jacobian[0] * units / units[:, None]
    context = space, diagram.sizes
    if special.hopf is not None:
        present, x = Hopfs.at_point(diagram.sizes, special, at)
        return _Start("hopf", Hopfs(*context, present, x), fixed)
    invaded = abs(special.point.tests[1]) < abs(special.point.tests[0]) and not present.all()
    block = ~present if invaded and special.kind != "fold" else present
    left, _, right = np.linalg.svd(jacobian[block][:, block])
    if block is not present or special.kind == "fold":
        x = np.concatenate([y[present], right[-1] * units[block], at])
        system = Folds if special.kind == "fold" else Invasions
        return _Start(special.kind, system(*context, present, x), fixed)
    x = np.concatenate([y[present], left[:, -1] / units[block], [0], at])
    problem = Crossings(*context, present, x)
    problem.across = np.eye(2)[moving]
    return _Start(special.kind, problem, fixed)


def _follow(diagram: Diagram, start: _Start, max_steps: int) -> list[_Start]:
    problem, x = start.problem, start.problem.reference

    def holds_it(points: list[Point]) -> bool:
        return type(points[0].problem) is type(problem) and passes_through(points, x)

    if diagram.covers(problem.present, holds_it):
        return []
    seed = correct(problem, x, np.eye(len(x))[start.fixed], limit=12)
    if seed is None:
        diagram.note(f"No {start.kind.replace('_', ' ')} curve could be started", x[-2:])
        return []
    x = seed.x
    if diagram.covers(problem.present, holds_it) or not _inside(diagram.space, x[-2:]):
        return []
    points, *ends = trace_both_ways(problem.rechart(seed), max_steps)
    branch = diagram.add(Branch(start.kind, points, ends[0], ends[1]))
    starts = []
    for zero in find_zeros(points, 1e-11):
        kind = _kind(zero)
        if kind and _mark(diagram, branch, kind, zero.place, zero.point, zero.point.x):
            starts += _hopf_from(zero.point) if kind == "bogdanov_takens" else []
    for index, end, sign in ((0, ends[0], -1), (len(points) - 1, ends[1], 1)):
        if end is End.BOGDANOV_TAKENS:
            point = points[index] if sign > 0 else points[index].turned()
            x = point.x + point.problem.to_double_zero(point) * point.tangent
            if _mark(diagram, branch, "bogdanov_takens", (index, sign * 1e-9), points[index], x):
                starts.append(_fold_from(point.problem, x))
    return starts


def _inside(space: ParameterSlice, at: np.ndarray) -> bool:
    return bool(((space.low <= at) & (at <= space.high)).all())


def _mark(
    diagram: Diagram,
    branch: Branch,
    kind: str,
    place: tuple[int, float],
    point: Point,
    x: np.ndarray,
) -> bool:
    return diagram.mark(Special(kind, branch, place, point, point.problem.state(x), x[-2:]), 1e-6)


def _kind(zero: Zero) -> str | None:
    problem: Defining = zero.point.problem
    if not zero.converged or zero.before is zero.after:
        return None
    if zero.test < len(problem.kinds):
        return problem.kinds[zero.test]
    rank = zero.test - len(problem.kinds)
    value, before, after = (
        point.problem.others(point)[rank] for point in (zero.point, zero.before, zero.after)
    )
    is_pair = abs(value.imag) > 1e-3 * min(abs(before), abs(after))
    if isinstance(problem, Hopfs):
        inside = rank < problem.count - 2
        return "double_hopf" if is_pair else "zero_hopf" if inside else "hopf_transcritical"
    if not is_pair:
        return None
    return "zero_hopf" if type(problem) is Folds else "hopf_transcritical"


def _hopf_from(point: Point) -> list[_Start]:
    """The Hopf curve that leaves a Bogdanov-Takens point of a fold curve."""
    fold: Folds = point.problem
    scaled = (
        fold.jacobian(point.x)[fold.present][:, fold.present] * fold.units / fold.units[:, None]
    )
    null = point.x[fold.vector] / fold.units
    chain = np.linalg.lstsq(scaled, null / np.linalg.norm(null), rcond=1e-9)[0]
    length = np.linalg.norm(chain)
    x = np.concatenate([point.x[: fold.count], chain / length * fold.units, [0], point.x[-2:]])
    problem = Hopfs(fold.space, fold.sizes, fold.present, x)
    tip = correct(problem, x, np.eye(len(x))[-3])
    if tip is None:
        return []
    x = tip.x + 1e-3 * tip.tangent
    return [_Start("hopf", Hopfs(fold.space, fold.sizes, fold.present, x), -3)]


def _fold_from(hopf: Hopfs, x: np.ndarray) -> _Start:
    null = (hopf.jacobian(x) @ hopf.spread(x[hopf.vector]))[hopf.present]
    x = np.concatenate([x[: hopf.count], null, x[-2:]])
    problem = Folds(hopf.space, hopf.sizes, hopf.present, x)
    tangent = np.linalg.svd(problem.linearise(x)[0] * problem.scale)[2][-1]
    return _Start("fold", problem, int(np.argmax(np.abs(tangent[-2:]))) - 2)
