"""The cycles over a plane of parameters at which one test function is zero.

All cycles over the plane form a surface. The equations of one line of parameters give a point on
it and one direction, a nearby line gives the other, and Newton's method then has two unknowns.
"""

# NumPy's stubs hide .real and .imag on an array whose dtype is not known.
# pyright: reportAttributeAccessIssue=false

import contextlib
import dataclasses
import functools
from typing import ClassVar

import numpy as np

from jaxeco._bifurcation.continuation.arclength import End, Point, Problem, correct
from jaxeco._bifurcation.continuation.slices import ParameterSlice
from jaxeco._bifurcation.cycles.orbits import FIRST_STEP, PROBES, CycleCurve

# Slopes are taken anew once Newton's method has moved this far from where they were.
_STALE = 1e-4
# A cycle is corrected again before its test is read, unless it moved by less than this.
_SETTLED = 1e-6
# The parameters are at rest if the last steps moved them by less than this share of their scales.
_AT_REST = 1e-4
# A period is unbounded once it has grown this much; or that much, with the parameters at rest.
_LONGEST_GROWTH, _RESTING_GROWTH = np.log(1e3), np.log(30)
# A curve is given up if so many steps have together been shorter than this.
_CRAWL, _CRAWLED = 40, 0.02
# A cycle with a smaller swing than this, where a curve comes to rest, is shrinking to a point.
_VANISHING = 0.03


@dataclasses.dataclass(eq=False)
class OnSurface:
    """A cycle as a point of its line; and the surface's direction in which the held parameter moves."""

    cycle: Point
    across: np.ndarray


class Locus(Problem):
    """The unknowns are those of `cycles`, with both parameters. That line moves the one at `moving`."""

    can_close = False
    longest_step = 0.1
    turn = 0.2
    # Where the cycle shrinks to a point.
    birth: ClassVar[End] = End.HOPF
    # How many multipliers are on the unit circle.
    critical: ClassVar[int] = 1

    def __init__(
        self,
        space: ParameterSlice,
        cycles: CycleCurve,
        moving: int,
        x: np.ndarray,
        along: np.ndarray,
    ) -> None:
        """`along` is about the direction of the line's own branch."""
        self.space, self.cycles, self.moving, self.present = space, cycles, moving, cycles.present
        self.reference = x
        self.low, self.high, self.tolerance = space.low, space.high, cycles.tolerance
        self.held, self.shortest_step = -1 - moving, cycles.shortest_step
        scales = space.parameter_scale(x[-2:]) / 3
        self.scale = np.append(cycles.scale[:-1], scales)
        self.weights = np.append(cycles.weights[:-1], scales**-2)
        self.normal = cycles.weights * along / cycles.norm(along)
        self._slopes: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None

    @classmethod
    def through(cls, space: ParameterSlice, cycle: Point, moving: int, held: float) -> Point | None:
        """From a cycle that is about on the locus, on the line with the other parameter at `held`."""
        x = np.insert(cycle.x, len(cycle.x) - moving, held)
        problem = cls(
            space.within(cycle.problem.space.regime), cycle.problem, moving, x, cycle.tangent
        )
        found = correct(problem, x, np.eye(1, len(x), len(x) + problem.held)[0], limit=12)
        return found and problem.rechart(found)

    def test(self, cycle: Point) -> float:
        raise NotImplementedError

    def on_line(self, x: np.ndarray) -> np.ndarray:
        return np.delete(x, self.held)

    def _on_plane(self, x: np.ndarray, held: float) -> np.ndarray:
        return np.insert(x, len(x) - self.moving, held)

    def _solved(self, x: np.ndarray) -> tuple[np.ndarray, Point]:
        """Newton's update for the cycle, with the held parameter as it is."""
        own = self._unsolved(x)
        update, own.tangent, own.data = own.problem.solve(own.x, self.normal)
        return self._on_plane(update, 0), own

    def solve(self, x: np.ndarray, normal: np.ndarray) -> tuple[np.ndarray, np.ndarray, OnSurface]:
        (update, cycle), here = self._solved(x), x
        if 2 > np.abs(update / self.scale).max() > _SETTLED:
            update, cycle = self._solved(here := x + update)
        value, along = self.test(cycle), self._on_plane(cycle.tangent, 0)
        if self._slopes is None or self.norm(here - self._slopes[0]) > _STALE:
            nudge = self.cycles.nudge * self.scale[self.held]
            # The model may be undefined beyond the range.
            nudge *= 1 if here[self.held] + nudge <= self.high[self.held] else -1
            step = self._on_plane(0 * cycle.x, nudge)
            across = (self._solved(here + step)[0] - update + step) / nudge
            steps = np.array([self.cycles.nudge / self.norm(along), nudge])
            moved = (
                self._solved(here + h * v)[1] for h, v in zip(steps, (along, across), strict=True)
            )
            self._slopes = here, across, (np.array(list(map(self.test, moved))) - value) / steps
        (_, across, slopes), update = self._slopes, update + here - x
        directions = np.column_stack([along, across])
        matrix, sides = (
            np.array([slopes, normal @ directions]),
            [[-value, 0], [-normal @ update, 1]],
        )
        if not np.isfinite(matrix).all():
            raise np.linalg.LinAlgError
        change, tangent = (directions @ np.linalg.solve(matrix, sides)).T
        return update + change, tangent, OnSurface(cycle, across)

    def rechart(self, point: Point) -> Point:
        own, across = point.data.cycle, point.data.across
        along, moving = self._on_plane(own.tangent, 0), self.moving
        leans = np.abs(point.tangent[-2:] / self.scale[-2:])
        # The lines must cross the locus, which a fold's does only if they are not along it.
        if leans[moving] > 2 * leans[1 - moving]:
            along, moving = along * across[moving - 2] - across * along[moving - 2], 1 - moving
        grid, x = own.problem.regridded(own, point.x)
        along, tangent = (own.problem.onto(grid, v) for v in (along, point.tangent))
        old, held = own.problem, -1 - moving
        line = self.space.line(moving, x[held])
        frame = dataclasses.replace(old.frame, space=line)
        cycles = type(old)(frame, grid, np.delete(x, held), old.doubled).on(line)
        problem = type(self)(self.space, cycles, moving, x, np.delete(along, held))
        data = point.data
        if grid is not old.grid and not old.carries_tangents:
            with contextlib.suppress(np.linalg.LinAlgError):
                _, tangent, data = problem.solve(x, problem.weights * tangent)
        return Point(problem, x, tangent / problem.norm(tangent), data)

    def heading(self, point: Point) -> Point:
        """As a point of this chart's cycles, for what needs no multipliers."""
        return Point(self.cycles, self.on_line(point.x), self.on_line(point.tangent))

    def room(self, point: Point) -> float:
        return self.cycles.room(self.heading(point))

    def strain(self, before: Point, after: Point) -> float:
        if self.cycles.has_strayed(self.heading(before), self.heading(after)):
            return np.inf
        return np.inf if self.cycles.grazes_between(before.data.cycle, after.data.cycle) else 0.0

    def margins(self, point: Point) -> np.ndarray:
        return point.data.cycle.problem.margins(point.data.cycle)

    def why_bordered(self, margin: int) -> End:
        return End.GRAZING

    def why_stalled(self, point: Point) -> End:
        def ahead(step: float) -> Point:
            return self._unsolved(point.x + step * point.tangent)

        is_grazing = any(self.cycles.grazes_between(point.data.cycle, ahead(own)) for own in PROBES)
        return End.GRAZING if is_grazing else End.STALLED

    def _unsolved(self, x: np.ndarray) -> Point:
        cycles, own = self.cycles.on(self.space.line(self.moving, x[self.held])), self.on_line(x)
        return Point(cycles, own, own)

    def is_small(self, point: Point) -> bool:
        return self.cycles.norm(self.cycles.swing(self.on_line(point.x))) < _VANISHING

    def are_at_rest(self, points: list[Point]) -> bool:
        moves = np.ptp([point.x[-2:] for point in points[-6:]], axis=0)
        return len(points) >= 6 and bool((moves < _AT_REST * self.scale[-2:]).all())

    def ending(self, points: list[Point]) -> End | None:
        point, cycles = self.heading(points[-1]), self.cycles
        if cycles.room(point) < FIRST_STEP:
            is_point = cycles.norm(cycles.swing(point.x)) < 2 * FIRST_STEP
            return End.DOUBLING if cycles.doubled and not is_point else self.birth
        if end := cycles.limit_reached(point):
            return end
        if self.are_at_rest(points) and cycles.fading(point).any():
            return End.EXTINCTION
        recent = [own.offset(own.ahead) for own in points[-_CRAWL - 1 :] if own.ahead]
        if len(recent) == _CRAWL and sum(recent) < _CRAWLED and not self.is_small(points[-1]):
            return End.CRAWLS
        return self._long_end(points)

    def _long_end(self, points: list[Point]) -> End | None:
        growth = points[-1].x[-3] - min(point.x[-3] for point in points)
        is_endless = growth > _LONGEST_GROWTH or (
            growth > _RESTING_GROWTH and self.are_at_rest(points)
        )
        return End.INFINITE_PERIOD if is_endless and points[-1].tangent[-3] > 0 else None

    def others(self, point: Point) -> np.ndarray:
        """The logs of the moduli of the multipliers that are not held on the unit circle."""
        own: Point = point.data.cycle
        growths = own.problem.growths(own)
        return growths[np.argsort(np.abs(growths))[self.critical :]]


def _product(values: np.ndarray, target: float) -> float:
    """Zero where one of them is at the target, and smooth where two of them meet."""
    factors = (values - target) / np.sqrt(1 + np.abs(values) ** 2)
    # Along a canard a multiplier races, and only its logarithm is nearly straight.
    if len(alike := np.flatnonzero((values.imag == 0) & (target * values.real > 0))):
        logs = np.log(target * values[alike].real)
        factors[alike[np.abs(logs).argmin()]] = target * logs[np.abs(logs).argmin()]
    return float(np.prod(factors).real)


class CycleFolds(Locus):
    def test(self, cycle: Point) -> float:
        return _product(cycle.problem.multipliers(cycle)[0], 1)


class Doublings(Locus):
    def test(self, cycle: Point) -> float:
        return _product(cycle.problem.multipliers(cycle)[0], -1)


class Tori(Locus):
    critical = 2

    def test(self, cycle: Point) -> float:
        return _product(self._pairs(cycle)[0], 1)

    def _pairs(self, cycle: Point) -> tuple[np.ndarray, np.ndarray]:
        """The product and the mean of each two multipliers."""
        inner = cycle.problem.multipliers(cycle)[0]
        first, second = (inner[own] for own in np.triu_indices(len(inner), 1))
        return first * second, (first + second) / 2

    def margins(self, point: Point) -> np.ndarray:
        return np.append(1 - abs(self.cosine(point)), super().margins(point))

    def why_bordered(self, margin: int) -> End:
        return End.GRAZING if margin else End.RESONANCE

    def cosine(self, point: Point) -> float:
        """Of the critical pair's angle. Beyond 1 or -1 the two are real, and there is no torus."""
        products, means = self._pairs(point.data.cycle)
        return float(means[np.abs(products - 1).argmin()].real)


class CycleInvasions(Locus):
    def test(self, cycle: Point) -> float:
        outer = cycle.problem.multipliers(cycle)[1]
        logs = np.log(np.abs(outer[(outer.imag == 0) & (outer.real > 0)]))
        return float(logs[np.abs(logs).argmin()]) if len(logs) else np.nan


class Grazings(Locus):
    """Cycles that are smooth, and touch a border of their regime."""

    critical = 0

    def test(self, cycle: Point) -> float:
        return float(cycle.problem.margins(cycle)[self._touched])

    @functools.cached_property
    def _touched(self) -> int:
        return int(np.abs(self.cycles.margins(self._unsolved(self.reference))).argmin())

    def margins(self, point: Point) -> np.ndarray:
        return np.delete(super().margins(point), self._touched)


LOCI: dict[str, type[Locus]] = {
    "cycle_fold": CycleFolds,
    "period_doubling": Doublings,
    "torus": Tori,
    "grazing": Grazings,
    "cycle_transcritical": CycleInvasions,
}
