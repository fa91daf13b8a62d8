"""Whether a cycle lies on a branch, judged by figures that owe nothing to its phase or its grid."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jaxeco._bifurcation.continuation.arclength import End, Meeting, Point, between, correct
from jaxeco._bifurcation.continuation.diagram import Branch
from jaxeco._bifurcation.cycles.orbits import CycleCurve
from jaxeco._bifurcation.cycles.routes import Route

# Two cycles are one if their figures agree within these shares of the period, of a state's swing,
# and of its size.
_SAME_PERIOD, _SAME_SWING, _SAME_SIZE = 1e-3, 2e-3, 1e-6


class Outline(NamedTuple):
    at: float
    present: np.ndarray
    period: float
    # Each state's least, mean and greatest value.
    figures: np.ndarray
    # Beside a grazing, two cycles may differ in little else. None if it is not known.
    route: Route | None = None

    @classmethod
    def of(cls, point: Point) -> "Outline":
        problem: CycleCurve = point.problem
        low, high = problem.extremes(point)
        figures = np.array([low, problem.mean(point), high])
        return cls(point.x[-1], problem.present, np.exp(point.x[-2]), figures, problem.route(point))

    def matches(self, point: Point) -> bool:
        if abs(point.x[-2] - np.log(self.period)) > _SAME_PERIOD:
            return False
        problem: CycleCurve = point.problem
        if self.route is not None and self.route != problem.route(point):
            return False
        gaps = np.abs(problem.space.state_space.wrapped(Outline.of(point).figures - self.figures))
        gaps[1, problem.space.angles] = 0  # the mean of a turning angle depends on the grid
        size = np.abs(self.figures).max(axis=0)
        size[self.present] += np.abs(problem.frame.unit) * ~problem.frame.logged
        return bool((gaps <= _SAME_SWING * np.ptp(self.figures, axis=0) + _SAME_SIZE * size).all())

    def within_step(self, here: Point) -> Point | None:
        """This cycle, if the step from `here` passes through it."""
        ahead = here.ahead
        if ahead is None or (here.problem.present != self.present).any():
            return None
        periods = here.x[-2], ahead.x[-2]
        if not min(periods) - 0.05 < np.log(self.period) < max(periods) + 0.05:
            return None
        for share in shares_at(here, self.at):
            near = between(here, here, ahead, share * here.offset(ahead))
            if near is None:
                continue
            along = np.zeros_like(near.x)
            along[-1] = 1 / near.tangent[-1]
            found = correct(
                here.problem, near.x + (self.at - near.x[-1]) * along[-1] * near.tangent, along
            )
            if found is not None and self.matches(found):
                return found
        return None

    def lies_on(self, branches: Iterable[Branch]) -> bool:
        for branch in branches:
            if branch.kind != "cycle" or (branch.present != self.present).any():
                continue
            ends = (end for end in (branch.points[0], branch.points[-1]) if end.x[-1] == self.at)
            if any(map(self.matches, ends)) or any(map(self.within_step, branch.points)):
                return True
        return False


def shares_at(here: Point, at: float) -> Iterator[float]:
    """The shares of the step from `here` at which the parameter is near `at`: two, round a fold."""
    assert here.ahead is not None
    first, last = here.x[-1] - at, here.ahead.x[-1] - at
    if here.tangent[-1] * here.ahead.tangent[-1] > 0:
        if first * last <= 0 and first != last:
            yield first / (first - last)
        return
    width = here.offset(here.ahead)
    start, end = here.tangent[-1] * width, here.ahead.tangent[-1] * width
    cubic = [2 * (first - last) + start + end, 3 * (last - first) - 2 * start - end, start, first]
    yield from (root.real for root in np.roots(cubic) if root.imag == 0 and 0 <= root.real <= 1)


def meeting(seed: Point, branches: Iterable[Branch]) -> Meeting:
    """Ends a branch where it comes back to its `seed`, or runs into the stub of another."""
    own = Outline.of(seed)
    ends = (own for branch in branches if branch.kind == "cycle" for own in branch.ends)
    stubs = [Outline.of(point) for end, point in ends if end.unresolved]

    def meets(points: list[Point], _: Point) -> tuple[Point, End] | None:
        if len(points) > 3 and (found := own.within_step(points[-1])):
            return found, End.CLOSED
        found = next(filter(None, (stub.within_step(points[-1]) for stub in stubs)), None)
        return found and (found, End.JOINED)

    return meets
