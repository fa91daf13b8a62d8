"""Homoclinic and heteroclinic loops, as the limits of cycles whose period grows without bound.

Such a cycle's parameter nears the loop's exponentially with the period. Its slope by the logarithm
of the period therefore bounds its error, and the period is raised until that is small enough.
"""

# NumPy's stubs hide .real and .imag on an array whose dtype is not known.
# pyright: reportAttributeAccessIssue=false

import numpy as np

from jaxeco._bifurcation.continuation.arclength import End, Point, correct
from jaxeco._bifurcation.continuation.diagram import Branch, Diagram, Special
from jaxeco._bifurcation.continuation.slices import ParameterSlice, varied_in
from jaxeco._bifurcation.cycles.collocation import MAX_INTERVALS, Cycles, swings
from jaxeco._bifurcation.cycles.loci import Locus, OnSurface
from jaxeco._bifurcation.cycles.orbits import CycleCurve
from jaxeco._equilibria.find.refine import refine
from jaxeco._system.chart.space import Cases

# The parameter's error, as a share of its scale: that aimed at in one parameter and along a curve,
# and the most that is accepted. The mesh alone can make the slope as large as the second.
_LOCATED, _FOLLOWED, _ACCEPTED = 1e-9, 2e-7, 3e-6
# The steps in the logarithm of the period, and the most of them in a row.
_LONGER, _MOST_STEPS = 0.15, 60
# A cycle passes an equilibrium if it comes within this share of its own size.
_PASSES = 0.02
# Of the time that a longer cycle adds: the least that is spent at one saddle, and at all of them.
_LEAST_SHARE, _MOST_OF_IT = 0.005, 0.8
# The share of its period that a cycle beside a loop spends at the saddles: the least, that below
# which it is lengthened, and that above which it may be shortened.
_LEAST_STAY, _SHORT_STAY, _LONG_STAY = 0.3, 0.45, 0.55


def _error(cycle: Point) -> float:
    return float(abs(cycle.tangent[-1] / cycle.tangent[-2]) / cycle.problem.parameter_scale)


def _with_period(cycle: Point, change: float) -> Point | None:
    """With the logarithm of its period changed by about so much, on a mesh that suits it."""
    problem: CycleCurve = cycle.problem
    normal = np.eye(1, len(cycle.x), len(cycle.x) - 2)[0]
    for step in change * np.array([1, 1 / 3, 1 / 9]):
        found = correct(problem, cycle.x + step * cycle.tangent / cycle.tangent[-2], normal)
        if found and not problem.has_strayed(cycle, found):
            grid, x = problem.regridded(found, found.x)
            moved = type(problem)(problem.frame, grid, x, problem.doubled)
            return Point(moved, x, problem.onto(grid, found.tangent))
    return None


def lengthened(cycle: Point, aim: float) -> Point:
    """The cycle nearest to its loop that can be reached, or one that is near enough."""
    best = cycle
    for _ in range(_MOST_STEPS):
        if _error(cycle) < aim or cycle.problem.grid.size > MAX_INTERVALS:
            break
        if not (longer := _with_period(cycle, _LONGER)) or _ACCEPTED / 3 > _error(best) < _error(
            longer
        ):
            break
        best = min(best, cycle := longer, key=_error)
    return best


def _path(cycle: Point) -> tuple[np.ndarray, np.ndarray]:
    """The states at its nodes, and each one's swing."""
    y = cycle.problem.frame.states(cycle.problem.profile(cycle.x)).reshape(
        -1, len(cycle.problem.present)
    )
    return y, swings(y)


def _slopes(cycles: CycleCurve, x: np.ndarray) -> np.ndarray:
    """Of the states that are present, at the nodes. A stiff model's rates would magnify their errors."""
    u = cycles.profile(x)
    y = cycles.frame.states(u)[..., cycles.present]
    return cycles.velocities(x) * np.where(cycles.frame.logged, y, cycles.frame.unit)


def _passed(cycle: Point) -> np.ndarray:
    """The equilibria beside which it all but stops."""
    line, (y, size) = cycle.problem.space, _path(cycle)
    speed = np.linalg.norm(
        _slopes(cycle.problem, cycle.x) / size[cycle.problem.present], axis=2
    ).ravel()
    is_slowest = (speed <= np.roll(speed, 1)) & (speed <= np.roll(speed, -1))
    rows = np.flatnonzero(is_slowest & (speed < _PASSES * speed.max()))
    rows = rows[np.unique(np.round(y[rows] / size / _PASSES), axis=0, return_index=True)[1]]
    theta = np.tile(line.theta(cycle.x[-1:]), (len(rows), 1))
    cases = Cases(len(rows), varied_in(line.state_space, theta), None)
    roots, is_root = refine(line.system, cases, np.arange(len(rows)), y[rows])
    found: list[np.ndarray] = []
    for root in roots.x[is_root]:
        found += [root] * all(
            np.abs(line.state_space.wrapped(own - root) / size).max() > _PASSES for own in found
        )
    return np.reshape(found, (len(found), len(size)))


def _stays(cycle: Point, places: np.ndarray) -> np.ndarray:
    """The time that it spends beside each of these."""
    y, size = _path(cycle)
    nearness = np.exp(
        -(
            (cycle.problem.space.state_space.wrapped(y - places[:, None]) / (_PASSES * size)) ** 2
        ).sum(axis=2)
    )
    return nearness @ cycle.problem.grid.quadrature.ravel() * np.exp(cycle.x[-2])


def _share_at_saddles(cycle: Point) -> float:
    return float(_stays(cycle, _passed(cycle)).sum() / np.exp(cycle.x[-2]))


def saddles(cycle: Point) -> np.ndarray:
    """Those of its loop, where a longer cycle spends its further time; first that with most."""
    places, longer = _passed(cycle), _with_period(cycle, _LONGER)
    if longer is None:
        return places[:0]
    shares = (_stays(longer, places) - _stays(cycle, places)) / np.ptp(
        np.exp([longer.x[-2], cycle.x[-2]])
    )
    order = np.argsort(-shares)
    return places[order[shares[order] > _LEAST_SHARE] if shares.sum() > _MOST_OF_IT else order[:0]]


def kind_of(passed: np.ndarray) -> str:
    return "homoclinic" if len(passed) == 1 else "heteroclinic"


def mark_loop(diagram: Diagram, branch: Branch, side: int) -> None:
    """At the first (0) or the last (1) end of a branch of cycles."""
    end = branch.ends[side][1]
    cycle, line = lengthened(end, _LOCATED), diagram.space
    if _error(cycle) > _ACCEPTED or not len(passed := saddles(cycle)):
        diagram.note("The loop on which a branch of cycles ends could not be located", end.x[-1:])
    elif line.low[0] <= cycle.x[-1] <= line.high[0]:
        place = (len(branch.points) - 1, 1e-9) if side else (0, -1e-9)
        special = Special(kind_of(passed), branch, place, end, passed[0], cycle.x[-1:], loop=cycle)
        diagram.mark(special, 1e-6)


class Loops(Locus):
    """Cycles that are all as sharply peaked in time, so that the period grows as the loop slows."""

    birth, critical = End.BOGDANOV_TAKENS, 0
    cycles: CycleCurve
    _has_lost_it = False

    def __init__(
        self,
        space: ParameterSlice,
        cycles: CycleCurve,
        moving: int,
        x: np.ndarray,
        along: np.ndarray,
    ) -> None:
        super().__init__(space, cycles, moving, x, along)
        own = self.on_line(x)
        self.normal = np.eye(1, len(own), len(own) - 2)[0]
        cycle = Point(cycles, own, own)
        self._size = _path(cycle)[1][self.present]
        self._level = self._sharpness(cycle)

    def _sharpness(self, cycle: Point) -> float:
        if not isinstance(self.cycles, Cycles):
            return float(cycle.x[-2])  # The nodes of legs are too few to show a peak.
        squares = ((_slopes(self.cycles, cycle.x) / self._size) ** 2).sum(axis=2)
        # Of two moments that the slow parts have no share in, and so that are smooth.
        second, fourth = (np.vdot(self.cycles.grid.quadrature, squares**k) for k in (1, 2))
        return float(np.log(fourth / second**2))

    def test(self, cycle: Point) -> float:
        return self._sharpness(cycle) - self._level

    def strain(self, before: Point, after: Point) -> float:
        grows = _error(after.data.cycle) > max(_ACCEPTED, 2 * _error(before.data.cycle))
        return np.inf if grows or not self._has_saddle(after) else super().strain(before, after)

    def _has_saddle(self, point: Point) -> bool:
        """Beyond a fold, as long a cycle lingers where the saddle was."""
        self._has_lost_it = _share_at_saddles(point.data.cycle) < _LEAST_STAY
        return not self._has_lost_it

    def why_stalled(self, point: Point) -> End:
        return End.OTHER_EQUILIBRIUM if self._has_lost_it else End.STALLED

    def rechart(self, point: Point) -> Point:
        error, share = _error(point.data.cycle), _share_at_saddles(point.data.cycle)
        point = super().rechart(point)
        # A period that is longer than it need be only makes the steps short.
        is_long = error <= _FOLLOWED and share > _LONG_STAY
        if not (is_long or error >= _ACCEPTED / 3 or share < _SHORT_STAY):
            return point
        problem: Loops = point.problem
        cycle = problem._solved(point.x)[1]
        if error >= _ACCEPTED / 3:
            cycle = lengthened(cycle, _FOLLOWED)
        else:
            cycle = _with_period(cycle, -_LONGER / 2 if is_long else _LONGER)
        if cycle is None or _error(cycle) > max(error, _FOLLOWED):
            return point
        x = problem._on_plane(cycle.x, point.x[problem.held])
        moved = Loops(self.space, cycle.problem, problem.moving, x, cycle.tangent)
        try:
            # The profile has moved with the period, and gives the heading only if nothing else does.
            normal = moved.weights * problem.cycles.onto(cycle.problem.grid, point.tangent)
            normal[:-2] *= np.abs(point.tangent[-2:] / problem.scale[-2:]).max() < 0.1
            _, tangent, data = moved.solve(x, normal)
        except np.linalg.LinAlgError:
            return point
        return Point(moved, x, tangent / moved.norm(tangent), data)

    def _long_end(self, points: list[Point]) -> End | None:
        data: OnSurface = points[-1].data
        if self.are_at_rest(points) and (growth := points[-1].x[-3] - points[-6].x[-3]) > 0:
            if self.is_small(points[-1]):
                return self.birth
            # Along a canard the parameters rest too.
            if growth > 2 * _LONGER:
                return End.OTHER_EQUILIBRIUM
        return End.INEXACT if _error(data.cycle) > 10 * _ACCEPTED else None
