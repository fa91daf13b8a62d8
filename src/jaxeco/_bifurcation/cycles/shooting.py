"""A curve of cycles, by multiple shooting with the engine's own runs.

Those runs step to each switch, event and pulse, and their tangents count them all.
"""

# NumPy's stubs hide .real and .imag on an array whose dtype is not known.
# pyright: reportAttributeAccessIssue=false

import dataclasses
import functools
from typing import Any, Self

import numpy as np

from jaxeco._bifurcation.continuation.arclength import End, Point, correct
from jaxeco._bifurcation.continuation.slices import ParameterSlice
from jaxeco._bifurcation.cycles import floquet
from jaxeco._bifurcation.cycles.cyclic import solve_cyclic
from jaxeco._bifurcation.cycles.orbits import DEEPEST, PROBES, Coordinates, CycleCurve, Spectra
from jaxeco._bifurcation.cycles.phases import MOST_LEGS, Legs, Phases
from jaxeco._bifurcation.cycles.routes import BREAKS, Route, route_of
from jaxeco._core import InputError
from jaxeco._core.sampling import irregular
from jaxeco._system.advance import tally_gains
from jaxeco._system.linear import invasion_groups
from jaxeco._system.orbits import follow, with_circular_means
from jaxeco._system.returns.return_map import SHOOTING_RTOL
from jaxeco._system.returns.sections import return_map
from jaxeco._system.system import Seeds, System

# Legs are halved once a disturbance grows by more than e to this power over one of them.
STEEPEST = 3.5
# So they are once the modes of conserved totals outlast all others by e to this power.
_MOST_DROWNED = 10
_STEPS_OF_A_LEG = 50_000
# The change of the parameter, as a share of its scale, from which derivatives by it are taken.
# It is less where a cycle may graze, since the derivative is wrong that near to it.
_NUDGE, _NUDGE_AT_BREAKS = 1e-5, 3e-7
# A population that the engine does not log loses relative accuracy below this share of its scale.
_RAREST = 1e-33
_SAMPLES_OF_A_LEG = 1024
_HEADS_BACK, _ASIDE = 1e-6, 1e-5
# A period is unbounded once it has grown this much, with the parameter moving by less than this share
# of its scale as it grows e times; or once it has grown that much, at rest.
_ENDLESS, _NEARLY_AT_REST, _LONGER, _AT_REST = np.log(20), 1e-3, 0.5, 1e-5


@dataclasses.dataclass(eq=False)
class Shots(Spectra):
    """Each leg's matrix for the present and the absent states, with the log of a factor left out."""

    inner: tuple[np.ndarray, np.ndarray]
    outer: tuple[np.ndarray, np.ndarray]
    mean: np.ndarray
    extremes: np.ndarray
    # The rates of the unknowns at each leg's end, without forcing.
    flow: np.ndarray
    route: tuple[Route, tuple[float, ...]] | None = None


class Shooting(CycleCurve):
    """A branch keeps one route, and ends where that changes."""

    tolerance = 1e-7
    noise = 2e-6
    nudge = 1e-4
    carries_tangents = False
    grid: Phases

    def __init__(self, frame: Coordinates, grid: Phases, x: np.ndarray, doubled: bool) -> None:
        super().__init__(frame, grid, x, doubled)
        self.has_breaks, self.reference = self.space.system.has(BREAKS), x
        self.shortest_step = 3e-7 if self.has_breaks else self.shortest_step

    def _closing(self, x: np.ndarray, legs: Legs, shots: Shots, nudge: float) -> tuple[Any, ...]:
        """Each leg's column for the period; and the last equation's border, corner and residual."""
        raise NotImplementedError

    def _own_transfers(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        """The legs' matrices without the modes that say nothing of stability."""
        raise NotImplementedError

    def spread(self, u: np.ndarray) -> np.ndarray:
        is_plain = ~self.frame.logged & ~self.space.angles[self.present]
        return super().spread(u) + is_plain * np.abs(u.mean(axis=(0, 1)))

    def on(self, line: ParameterSlice) -> Self:
        moved = super().on(line)
        moved.grid = dataclasses.replace(self.grid, line=line)
        return moved

    def regridded(self, point: Point, x: np.ndarray) -> tuple[Phases, np.ndarray]:
        if (grid := self.better_grid(point)) is self.grid:
            return grid, x
        return grid, np.append(self.nodes_on(grid, point.x), x[self.profile(x).size :])

    def better_grid(self, point: Point) -> Phases:
        breaks, is_steep = self._route(point)[1], self.needs_shorter_legs(point)
        if not is_steep and self.grid.is_clear_of(breaks):
            return self.grid
        return dataclasses.replace(self.grid, each=self.grid.each * (1 + is_steep), breaks=breaks)

    def onto(self, grid: Phases, vector: np.ndarray) -> np.ndarray:
        u = self.profile(vector)
        return np.append(
            u[self._nodes_before(grid.times(1 / grid.periods)[:-1], 1.0)], vector[u.size :]
        )

    def _nodes_before(self, times: np.ndarray, duration: float) -> np.ndarray:
        own = self.grid.times(duration / self.grid.periods)[:-1]
        return np.searchsorted(own, times, "right") - 1

    def nodes_at(self, x: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The unknown states at some times within the cycle."""
        (system, seeds, _), duration = self._legs(x), np.exp(x[-2])
        rows = self._nodes_before(times, duration)
        waits = (times - self.grid.times(duration / self.grid.periods)[:-1][rows]) % duration
        orbit = follow(system, seeds.take(rows), _STEPS_OF_A_LEG, SHOOTING_RTOL, waits)
        return self.frame.unknowns(orbit.end.z)

    def nodes_on(self, grid: Phases, x: np.ndarray) -> np.ndarray:
        return self.nodes_at(x, grid.times(np.exp(x[-2]) / grid.periods)[:-1])

    def _legs(self, x: np.ndarray, *others: float) -> Legs:
        z, sign = self.frame.working(self.profile(x)[:, 0])
        return self.grid.legs(z, sign, [x[-1], *others], np.exp(x[-2]))

    def _route(self, point: Point) -> tuple[Route, tuple[float, ...]]:
        """With the phases of its breaks."""
        if not self.has_breaks:
            return Route(), ()
        if point.data and point.data.route:
            return point.data.route
        route, times = route_of(self._legs(point.x))
        period = np.exp(point.x[-2]) / self.grid.periods
        found = route, self.grid.phases(self.grid.times(period)[0] + times, period)
        if point.data:
            point.data.route = found
        return found

    def route(self, point: Point) -> Route:
        return self._route(point)[0]

    def grazes_between(self, before: Point, after: Point) -> bool:
        return before.problem.route(before) != after.problem.route(after)

    def why_stalled(self, point: Point) -> End:
        # Where an event is about to be lost, the branch itself is tangent to the change.
        aside = _ASIDE * self.scale * irregular(self.scale.shape, "aside")
        moves = *(step * point.tangent for step in PROBES), aside, -aside
        near = (Point(self, point.x + move, point.tangent) for move in moves)
        return End.GRAZING if any(self.grazes_between(point, own) for own in near) else End.STALLED

    def _wrapped(self, difference: np.ndarray) -> np.ndarray:
        return np.where(
            self.space.angles[self.present], (difference + np.pi) % (2 * np.pi) - np.pi, difference
        )

    def solve(self, x: np.ndarray, normal: np.ndarray) -> tuple[np.ndarray, np.ndarray, Shots]:
        u, nudge = self.profile(x)[:, 0], self.parameter_scale
        nudge *= _NUDGE_AT_BREAKS if self.has_breaks else _NUDGE
        # The model may be undefined beyond the range.
        nudge *= 1 if x[-1] + nudge <= self.high[0] else -1
        try:
            legs = self._legs(x, x[-1] + nudge)
        except InputError as error:
            raise np.linalg.LinAlgError from error  # a trial has left the range, and has no period
        ends, shots = self._shoot(legs)
        column, border, corner, residual = self._closing(x, legs, shots, nudge)
        (size, n), (transfers, shifts) = u.shape, shots.inner
        blocks = np.zeros((size, n, n + 3))
        blocks[..., :n] = transfers * np.exp(shifts)[:, None, None]
        blocks[..., n], blocks[..., n + 1] = column, (ends[1] - ends[0]) / nudge
        blocks[..., n + 2] = self._wrapped(ends[0] - np.roll(u, -1, axis=0))
        if not np.isfinite(blocks).all():
            raise np.linalg.LinAlgError
        borders = np.stack([border + 0 * u, self.profile(normal)[:, 0]], axis=1)
        closing = np.array([corner, normal[-2:]]), np.array([residual, 0])
        nodes, last = solve_cyclic(blocks, borders, *closing)
        update, tangent = np.concatenate([nodes.reshape(-1, 2), last]).T
        return update, tangent, shots

    def _shoot(self, legs: Legs) -> tuple[np.ndarray, Shots]:
        """The legs' ends at each value of the parameter, and what is learnt at the first."""
        (system, seeds, durations), size = legs, self.grid.size
        present, own = self.present, slice(size)
        mask = (present[:, None] == present) & (seeds.point == 0)[:, None, None]
        stretch = self.frame.stretch(seeds.z)
        if not (np.isfinite(stretch) & (stretch != 0)).all():
            raise np.linalg.LinAlgError
        orbit, columns, lengths = return_map(system).linearise(
            seeds, durations, _STEPS_OF_A_LEG, SHOOTING_RTOL, stretch, mask
        )
        if not orbit.ok.all() or orbit.end.z[:, ~present].any():
            raise np.linalg.LinAlgError
        columns = columns[own] * (stretch / self.frame.stretch(orbit.end.z))[own, :, None]

        def block(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            logs = lengths[own][:, rows]
            shifts = logs.max(axis=1, initial=-1e300)
            return columns[:, rows][:, :, rows] * np.exp(logs - shifts[:, None])[:, None], shifts

        low, high = orbit.low[own].min(axis=0), orbit.high[own].max(axis=0)
        mean = np.average(orbit.mean[own], axis=0, weights=durations[own])
        if system.angles.any():
            mean = with_circular_means(system, mean, high - low, seeds.z[own], durations[own])
        extremes = np.array(system.extremes(low, high, seeds.sign[0]))
        ends = self.frame.unknowns(orbit.end.z)
        flow = np.zeros(0) if system.is_periodic else self._flow(system, orbit.end.take(own))
        shots = Shots(block(present), block(~present), mean, extremes, flow)
        return ends.reshape(system.count, size, ends.shape[1]), shots

    def _flow(self, system: System, seeds: Seeds) -> np.ndarray:
        return (system.rates(seeds) / self.frame.stretch(seeds.z))[:, self.present]

    def find_multipliers(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        outer = np.exp(np.clip(self._invasions(point), -300, 300)) + 0j
        inner = floquet.multipliers(*self._own_transfers(point))
        # A slide wipes out any disturbance across its switch.
        inner[max(len(inner) - self.route(point).slides, 0) :] = 0
        return inner, outer

    def _invasions(self, point: Point) -> list[float]:
        """The log of each group of invaders' growth. Its other multipliers drown beside that."""
        transfers, shifts = point.data.outer
        groups = invasion_groups(np.abs(transfers).sum(axis=0), np.ones(transfers.shape[1], bool))
        return [floquet.log_radius(transfers[:, own][:, :, own], shifts) for own in groups]

    def invader_transfers(self, point: Point) -> tuple[np.ndarray, ...]:
        transfers, shifts = point.data.outer
        scales = self.space.system.scales[~self.present]
        return transfers * scales[:, None] / scales, shifts

    def eigenfunction(self, point: Point, multiplier: float) -> np.ndarray:
        transfers, shifts = point.data.inner
        return floquet.eigenvector(transfers * np.exp(shifts)[:, None, None], multiplier)

    def half_later(self, u: np.ndarray) -> np.ndarray:
        return u + self._wrapped(np.roll(u, self.grid.size // 2, axis=0) - u)

    def first_half(self, u: np.ndarray) -> np.ndarray:
        return u[: self.grid.size // 2]

    def rechart(self, point: Point) -> Point:
        grid = point.problem.better_grid(point)
        if grid is not point.problem.grid and (moved := point.problem.moved_to(grid, point)):
            is_steep = grid.each > point.problem.grid.each
            return moved.problem.rechart(moved) if is_steep else moved
        problem = type(self)(self.frame, point.problem.grid, point.x, self.doubled)
        return Point(problem, point.x, point.tangent / problem.norm(point.tangent), point.data)

    def needs_shorter_legs(self, point: Point) -> bool:
        is_steep = self._steep_legs(point).reshape(self.grid.periods, -1)
        # No leg is short enough for the growth at a break that is all but grazed.
        is_steep[:, np.searchsorted(self.grid.places, self._route(point)[1]) - 1] = False
        return self.grid.each < MOST_LEGS and bool(is_steep.any())

    def _steep_legs(self, point: Point) -> np.ndarray:
        return _growth_of_legs(*point.data.inner) > STEEPEST

    def moved_to(self, grid: Phases, point: Point) -> Point | None:
        x = np.append(self.nodes_on(grid, point.x), point.x[-2:])
        other = type(self)(self.frame, grid, x, self.doubled or grid.periods > self.grid.periods)
        normal = other.weights * self.onto(grid, point.tangent)
        if self.low[0] < x[-1] < self.high[0]:
            found = correct(other, x, normal)
        else:
            normal[:-1] = 0
            if found := correct(other, x, normal):
                found.x[-1] = x[-1]  # exactly on the end of the range
        # Nodes on the two sides of an event may move opposite ways, but these two do not change.
        if found and (other.weights * found.tangent)[-2:] @ point.tangent[-2:] < -_HEADS_BACK:
            return found.turned()
        return found

    def ending(self, points: list[Point]) -> End | None:
        system, least = self.space.system, points[-1].data.extremes[0]
        is_too_rare = (least < _RAREST * system.scales) & ~system.logged
        if len(points) > 1 and (is_too_rare[self.present] & self.frame.logged).any():
            return End.TOO_RARE
        return super().ending(points)

    def mean(self, point: Point) -> np.ndarray:
        return point.data.mean

    def extremes(self, point: Point) -> np.ndarray:
        return point.data.extremes

    def tally_rates(self, point: Point) -> np.ndarray:
        system, seeds, durations = self._legs(point.x)
        return (
            tally_gains(system, seeds, _STEPS_OF_A_LEG, SHOOTING_RTOL, durations).sum(axis=0)
            / durations.sum()
        )

    def samples(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        system, seeds, durations = self._legs(point.x)
        run = system, seeds, _STEPS_OF_A_LEG, SHOOTING_RTOL, durations
        every = np.ceil(follow(*run).steps / _SAMPLES_OF_A_LEG * 2)
        orbit = follow(*run, rows=_SAMPLES_OF_A_LEG, every=every, peak=1)
        seen = np.isfinite(orbit.times)
        starts = self.grid.times(durations.sum() / self.grid.periods)[:-1]
        y = system.states(orbit.points[seen], seeds.sign[0])
        return (orbit.times + starts[:, None])[seen], y


class ForcedCycles(Shooting):
    """The period is a whole number of the forcing's, which also fixes the phase."""

    shrinks = None

    def _closing(self, x: np.ndarray, legs: Legs, shots: Shots, nudge: float) -> tuple[Any, ...]:
        periods = np.log(self.grid.periods * legs.system.periods)
        return 0, 0, [1, (periods[0] - periods[1]) / nudge], x[-2] - periods[0]

    def _own_transfers(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        """Those of conserved totals could drown the rest."""
        (transfers, shifts), frame = point.data.inner, self.frame
        laws = self.space.state_space.cases(self.space.varied_at(point.x[-1:]), 1).laws
        if laws is None or not self.present.any():
            return transfers, shifts
        y = frame.states(self.profile(point.x), DEEPEST)[..., self.present]
        normals = laws[0, :, :-1][:, self.present] * np.where(frame.logged, y, frame.unit)
        return floquet.within(transfers, normals), shifts

    def growths(self, point: Point) -> np.ndarray:
        inner = np.log(np.abs(self.multipliers(point)[0]) + 1e-300)
        if len(inner):
            # Multipliers are clipped to the range of floats, those below 1 all by one factor.
            lost = floquet.log_radius(*self._own_transfers(point)) - inner[0]
            inner += np.where(np.arange(len(inner)) == 0, lost, min(lost, 0))
        return np.append(inner, self._invasions(point))

    def asymmetry(self, x: np.ndarray) -> np.ndarray:
        # A forced cycle goes on where its swing vanishes.
        return super().asymmetry(x) if self.doubled else np.zeros_like(x)

    def _steep_legs(self, point: Point) -> np.ndarray:
        whole = _growth_of_legs(*point.data.inner)
        own = _growth_of_legs(*self._own_transfers(point))
        is_drowned = np.isfinite(own) & (whole - own > _MOST_DROWNED)
        return (whole > STEEPEST) | (is_drowned & bool(self.space.state_space.laws))


class FreeCycles(Shooting):
    """Unforced cycles that collocation cannot take: they meet a break, or an angle goes round."""

    shrinks = End.VANISHES

    def velocities(self, x: np.ndarray) -> np.ndarray:
        return self._flow(*self._legs(x)[:2])[:, None] * np.exp(x[-2])

    def better_grid(self, point: Point) -> Phases:
        if self.grid.may_be_doubled:
            return super().better_grid(point)
        # Any cycle may turn out to be a doubled one, which only equal halves can show.
        breaks = tuple(2 * phase % 1 for phase in self._route(point)[1])
        return dataclasses.replace(self.grid.doubled(), breaks=breaks)

    @functools.cached_property
    def _phase(self) -> np.ndarray:
        return (self.profile(self.weights) * self.velocities(self.reference))[:, 0]

    def _closing(self, x: np.ndarray, legs: Legs, shots: Shots, nudge: float) -> tuple[Any, ...]:
        return shots.flow * legs.durations[: self.grid.size, None], self._phase, [0, 0], 0

    def _own_transfers(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        transfers, shifts = point.data.inner
        return floquet.without(transfers, np.roll(point.data.flow, 1, axis=0)), shifts

    def ending(self, points: list[Point]) -> End | None:
        growth, recent = points[-1].x[-2] - min(own.x[-2] for own in points), points[-6:]
        drift = self.drift(recent) / max(recent[-1].x[-2] - recent[0].x[-2], 1e-300)
        if (growth > _ENDLESS and drift < _NEARLY_AT_REST) or (
            growth > _LONGER and drift < _AT_REST
        ):
            return End.INFINITE_PERIOD
        return super().ending(points)


def _growth_of_legs(transfers: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """The log of the most that a disturbance grows over each."""
    return np.log(np.abs(np.linalg.eigvals(transfers)).max(axis=1, initial=0)) + shifts
