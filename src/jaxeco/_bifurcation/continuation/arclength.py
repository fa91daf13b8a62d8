"""Pseudo-arclength continuation (Keller 1977) of any curve F(x) = 0."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from enum import StrEnum
from typing import Any

import numpy as np

# The share of the way back to the last solution at which a singular point is tried again.
_SHORT_BY = 1e-3


class End(StrEnum):
    """Why a branch ends."""

    RANGE = "reaches the end of the range"
    CLOSED = "closes on itself"
    EXTINCTION = "a state reaches zero"
    UNBOUNDED = "a state grows without bound"
    VERTICAL = "the parameter stays constant"
    HOPF = "meets a Hopf point"
    DOUBLING = "meets a period doubling"
    INFINITE_PERIOD = "the period grows without bound"
    BOGDANOV_TAKENS = "meets a Bogdanov-Takens point"
    RESONANCE = "the pair of multipliers becomes real"
    OTHER_EQUILIBRIUM = "the loop meets another equilibrium"
    NO_RETURN = "the orbit no longer comes back"
    STRUCTURE = "the two branches no longer cross"
    JOINED = "joins a branch that was left unresolved"
    BOUNDARY = "meets a boundary equilibrium"
    GRAZING = "meets a grazing"
    VANISHES = "the cycle shrinks to a point"
    TOO_RARE = "unresolved: a state falls too low to be integrated accurately"
    MESH = "unresolved: the cycle needs a finer mesh than the limit"
    INEXACT = "unresolved: no cycle can be taken near enough to the loop"
    STALLED = "unresolved: Newton's method fails at the smallest step"
    CRAWLS = "unresolved: only very short steps succeed"
    BUDGET = "unresolved: max_steps ran out"

    @property
    def unresolved(self) -> bool:
        return self.startswith("unresolved")


class Problem:
    """The equations of a curve near one of its points. The parameters are the last unknowns."""

    low: np.ndarray
    high: np.ndarray
    scale: np.ndarray  # the size of each unknown
    weights: np.ndarray  # arclength is sqrt(sum(weights * dx**2))
    can_close = True  # whether points far apart have comparable unknowns
    tolerance = 1e-9
    longest_step, shortest_step = 0.02, 1e-9
    turn = 0.15  # the angle between successive tangents that the step size aims at

    def solve(self, x: np.ndarray, normal: np.ndarray) -> tuple[np.ndarray, np.ndarray, Any]:
        """Newton's update across `normal`, the tangent with normal · tangent = 1, and any data."""
        raise NotImplementedError

    def tests(self, point: "Point") -> np.ndarray:
        """Functions that change sign at special points. Exactly 0 stands for "within rounding"."""
        raise NotImplementedError

    def margins(self, point: "Point") -> np.ndarray:
        """Functions that are positive for as long as the solutions are the model's own."""
        return np.zeros(0)

    def why_bordered(self, margin: int) -> End:
        raise NotImplementedError

    def rechart(self, point: "Point") -> "Point":
        """The same point, in equations whose scales, mesh or normalisation suit it."""
        raise NotImplementedError

    def room(self, point: "Point") -> float:
        """The arclength to a singular end of the curve, which steps near but never pass."""
        return math.inf

    def strain(self, before: "Point", after: "Point") -> float:
        """How hard a step was, apart from its turn: 1 is aimed at, and infinity refuses it."""
        return 0.0

    def ending(self, points: list["Point"]) -> End | None:
        return None

    def why_stalled(self, point: "Point") -> End:
        return End.STALLED

    def difference(self, x: np.ndarray, origin: np.ndarray) -> np.ndarray:
        return x - origin

    def norm(self, dx: np.ndarray) -> float:
        return math.sqrt(self.weights @ (dx * dx))


@dataclasses.dataclass(eq=False)
class Point:
    """A solution and its unit tangent. `ahead` is the next one, in this one's equations."""

    problem: Any
    x: np.ndarray
    tangent: np.ndarray
    data: Any = None
    ahead: "Point | None" = None
    # If the curve ends here because a margin is zero, its index.
    border: int | None = None

    @functools.cached_property
    def tests(self) -> np.ndarray:
        return self.problem.tests(self)

    @functools.cached_property
    def normal(self) -> np.ndarray:
        return self.problem.weights * self.tangent

    @functools.cached_property
    def room(self) -> float:
        return self.problem.room(self)

    def offset(self, other: "Point") -> float:
        return float(self.normal @ (other.x - self.x))

    def turned(self) -> "Point":
        return Point(self.problem, self.x, -self.tangent, self.data, border=self.border)


def correct(problem: Problem, x: np.ndarray, normal: np.ndarray, limit: int = 8) -> Point | None:
    """The solution in the plane through `x` across `normal`, or None if Newton's method fails."""
    previous = math.inf
    for iteration in range(limit):
        try:
            update, tangent, data = problem.solve(x, normal)
        except np.linalg.LinAlgError:
            return None
        size = float(np.abs(update / problem.scale).max())
        if not size < 2 or (iteration > 1 and size > previous > 100 * problem.tolerance):
            return None
        x = x + update
        # Close to a singular point, rounding stops the updates a little above the tolerance.
        if size < problem.tolerance or previous / 2 < size < 100 * problem.tolerance:
            length = problem.norm(tangent)
            return Point(problem, x, tangent / length, data) if 0 < length < math.inf else None
        previous = size
    return None


# From the points so far and the next one: a point between at which the curve ends, and why.
Meeting = Callable[[list[Point], Point], tuple[Point, End] | None]


def _closing(points: list[Point], found: Point) -> tuple[Point, End] | None:
    """The start of the curve, if this step passes through it again."""
    start, here = points[0], points[-1]
    if len(points) <= 8 or not here.problem.can_close or here.normal @ start.tangent < 0.5:
        return None
    offset = here.normal @ here.problem.difference(start.x, here.x)
    if not (0 < offset <= here.offset(found) and passes_through([here], start.x)):
        return None
    closing = between(here, here, found, offset)
    return closing and (closing, End.CLOSED)


def trace(
    start: Point, max_steps: int, step: float = 0.0, meets: Meeting = _closing
) -> tuple[list[Point], End]:
    """The points of the curve from `start` onward, and why it ends."""
    points = [start]
    step = step or start.problem.longest_step / 4
    bend = 0.0
    while len(points) <= max_steps:
        here = points[-1]
        problem: Problem = here.problem
        if end := problem.ending(points):
            return points, end
        to_edge, edge = _distance_to_edge(here.x, here.tangent, problem)
        if to_edge < 1e-11:
            return points, End.RANGE
        step = min(step, problem.longest_step, 0.7 * here.room)
        while True:
            step = min(step, to_edge)
            if step == to_edge:
                found = _land(here, here.tangent, to_edge, edge)
            else:
                found = _advance(here, step, bend)
            effort = math.inf if found is None else _effort(here, found, step)
            if found is not None and effort < 2.5:
                break
            step, bend = step / 3, 0.0
            if step < problem.shortest_step:
                return points, End.RANGE if to_edge < 1e-5 else problem.why_stalled(here)
        found = _within_margins(here, found)
        border = None if found.border is None else (found, problem.why_bordered(found.border))
        if border and found is here:
            return points, border[1]
        here.ahead = found
        if met := meets(points, found) or border:
            here.ahead, end = met
            points.append(problem.rechart(here.ahead))
            points[-1].border = here.ahead.border
            return points, end
        following = problem.rechart(found)
        bend = _bend(here, found, following)
        points.append(following)
        step *= min(2.0, 0.9 / max(effort, 1e-9))
    return points, End.BUDGET


def _within_margins(here: Point, found: Point) -> Point:
    """The end of this step, or the point within it at which a margin is first zero."""
    margins = here.problem.margins
    if not len(crossed := np.flatnonzero((after := margins(found)) < 0)):
        return found
    before = margins(here)[crossed]
    falls = np.abs(before - after[crossed]) + 1e-300
    if (before > 0).all():
        here = locate(here, here, found, lambda own: (margins(own)[crossed] / falls).min(), 1e-11)
    here.border = int(crossed[(margins(here)[crossed] / falls).argmin()])
    return here


def trace_both_ways(
    seed: Point, max_steps: int, meets: Meeting = _closing
) -> tuple[list[Point], End, End]:
    """The whole curve through `seed`, and why it ends at its first and at its last point."""
    onward, last = trace(seed, max_steps, meets=meets)
    if last is End.CLOSED:
        return onward, last, last
    backward, first = trace(seed.turned(), max_steps, meets=meets)
    return leading_up(backward) + onward, first, last


def leading_up(points: list[Point]) -> list[Point]:
    """A stretch of curve turned round, so that it leads up to its first point, without that one."""
    turned = []
    for earlier, later in itertools.pairwise(points):
        assert earlier.ahead is not None
        point = (later if later.problem.can_close else earlier.ahead).turned()
        point.ahead = Point(point.problem, earlier.x, -earlier.tangent, earlier.data)
        turned.append(point)
    return turned[::-1]


def between(base: Point, left: Point, right: Point, offset: float) -> Point | None:
    """The solution at `offset` along the tangent of `base`, from the solutions on either side."""
    start, width = base.offset(left), base.offset(right) - base.offset(left)
    if not width:
        return left
    u, chord = (offset - start) / width, right.x - left.x
    guess = left.x + u * chord
    for point, weight in ((left, u * (1 - u) ** 2), (right, -u * u * (1 - u))):
        excess = point.tangent * width / (base.normal @ point.tangent) - chord
        # At a branch point the tangent can belong to the other branch.
        if base.problem.norm(excess) < 0.5 * abs(width):
            guess = guess + weight * excess
    return correct(base.problem, guess, base.normal, limit=12)


def locate(
    base: Point, left: Point, right: Point, test: Callable[[Point], float], precision: float
) -> Point:
    """The solution nearest to a zero of `test`, which has two signs at `left` and `right`."""
    from scipy.optimize import brentq

    known = {base.offset(point): (point, test(point)) for point in (left, right)}

    def value(offset: float) -> float:
        if offset not in known:
            low, high = max(k for k in known if k < offset), min(k for k in known if k > offset)
            near, far = (low, high) if offset - low < high - offset else (high, low)
            # Exactly on a branch point the equations are singular, so step just short of it.
            for tried in (offset, offset + _SHORT_BY * (near - offset)):
                if found := between(base, known[far][0], known[near][0], tried):
                    break
            if found is None or not np.isfinite(own := test(found)):
                return 0.0  # This ends the search.
            known[offset] = found, own
        return known[offset][1]

    if len(known) > 1:
        brentq(value, min(known), max(known), xtol=precision, disp=False)
    return min(known.values(), key=lambda own: abs(own[1]))[0]


def passes_through(points: list[Point], target: np.ndarray) -> bool:
    """Whether the solution `target` lies on this curve, and not merely close to it."""
    problem = points[0].problem
    gaps = problem.difference(target, np.array([point.x for point in points]))
    distances = np.sqrt((np.array([point.problem.weights for point in points]) * gaps**2).sum(1))
    if distances.min() < 1e-7:
        return True
    offsets = (np.array([point.normal for point in points]) * gaps).sum(1)
    for index in np.flatnonzero((offsets >= 0) & (distances < 1.2 * offsets) & (offsets < 1)):
        here = points[index]
        if here.ahead is not None and offsets[index] <= 1.01 * here.offset(here.ahead):
            found = between(here, here, here.ahead, offsets[index])
            if found and here.problem.norm(found.x - here.x - gaps[index]) < 1e-6:
                return True
    return False


def solve_dense(
    jacobian: np.ndarray, residual: np.ndarray, normal: np.ndarray, scale: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`Problem.solve` for a dense Jacobian, with scaled rows and columns."""
    matrix = np.empty((len(scale), len(scale)))
    matrix[:-1], matrix[-1] = jacobian, normal
    matrix *= scale
    sides = np.zeros((len(scale), 2))
    sides[:-1, 0], sides[-1, 1] = -residual, 1.0
    sizes = np.abs(matrix).max(1, keepdims=True)
    solution = np.linalg.solve(matrix / sizes, sides / sizes)
    return solution[:, 0] * scale, solution[:, 1] * scale


def _distance_to_edge(x: np.ndarray, direction: np.ndarray, problem: Problem) -> tuple[float, int]:
    nearest, edge = math.inf, -1
    for index in range(-len(problem.low), 0):
        if slope := direction[index]:
            bound = (problem.high if slope > 0 else problem.low)[index]
            nearest, edge = min((nearest, edge), ((bound - x[index]) / slope, index))
    return nearest, edge


def _land(here: Point, direction: np.ndarray, distance: float, edge: int) -> Point | None:
    bound = (here.problem.high if direction[edge] > 0 else here.problem.low)[edge]
    guess, normal = here.x + distance * direction, np.zeros_like(here.x)
    guess[edge], normal[edge] = bound, 1 / direction[edge]
    found = correct(here.problem, guess, normal)
    if found is not None:
        found.x[edge] = bound
    return found


def _advance(here: Point, step: float, bend: Any) -> Point | None:
    found = correct(here.problem, here.x + step * here.tangent + step**2 / 2 * bend, here.normal)
    if found is None:
        return None
    share, edge = _distance_to_edge(here.x, found.x - here.x, here.problem)
    return found if share >= 1 else _land(here, found.x - here.x, share, edge)


def _effort(here: Point, found: Point, step: float) -> float:
    problem, offset = here.problem, here.offset(found)
    if not 0 < offset < 2 * step + 1e-7:
        return math.inf
    turn = problem.norm(found.tangent - here.tangent)
    # A jump to a parallel branch does not turn, but it does leave the tangent line.
    drift = problem.norm(found.x - here.x - offset * here.tangent) - 1e3 * problem.tolerance
    return max(turn / problem.turn, 2 * drift / offset / problem.turn, problem.strain(here, found))


def _bend(here: Point, found: Point, following: Point) -> Any:
    """The second derivative by arclength, if the next equations have the same unknowns."""
    if following.x is not found.x:
        return 0.0
    bend = (found.tangent - here.tangent) / here.offset(found)
    return bend - (following.normal @ bend) * following.tangent
