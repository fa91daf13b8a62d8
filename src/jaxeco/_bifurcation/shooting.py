"""A curve of forced cycles, by multiple shooting with the engine's own runs.

Those runs step to the switches of the forcing and apply its pulses, and their tangents count both.
"""

# NumPy's stubs hide .real and .imag on an array whose dtype is not known.
# pyright: reportAttributeAccessIssue=false

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from jaxeco._attractors.cycle_traps import with_circular_means
from jaxeco._attractors.cycles import SHOOTING_RTOL
from jaxeco._attractors.dynamics import Dynamics, Seeds
from jaxeco._attractors.tangents import flow_matrices
from jaxeco._bifurcation import floquet
from jaxeco._bifurcation.arclength import End, Point, correct
from jaxeco._bifurcation.cyclic import solve_cyclic
from jaxeco._bifurcation.orbits import CycleCurve, Linearised
from jaxeco._bifurcation.runner import Runner, plain_runs, seeds_of
from jaxeco._core.status import Status
from jaxeco._engines.contract import Task

FEWEST_LEGS, MOST_LEGS = 8, 512
# Legs are halved once a disturbance grows by more than e to this power over one of them.
STEEPEST = 3.5
# The first node's phase. It is not round, so that no node falls on a pulse or a switch.
_FIRST_PHASE = 0.0381966
_STEPS_OF_A_LEG = 50_000
# The change of the parameter, as a share of its scale, from which derivatives by it are taken.
_NUDGE = 1e-5
# A population that the engine does not log loses relative accuracy below this share of its scale.
_RAREST = 1e-33
_SAMPLES_OF_A_LEG = 1024


class Legs(NamedTuple):
    """The runs that make up a cycle, from each node to the next."""

    dynamics: Dynamics
    seeds: Seeds
    durations: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Phases:
    """A grid of `each` legs in each of some `periods` of the forcing, with one node to a leg."""

    runner: Runner
    periods: int
    each: int = FEWEST_LEGS

    @property
    def size(self) -> int:
        return self.periods * self.each

    @property
    def may_be_doubled(self) -> bool:
        return self.periods % 2 == 0

    @functools.cached_property
    def quadrature(self) -> np.ndarray:
        return np.full((self.size, 1), 1 / self.size)

    def doubled(self) -> "Phases":
        return dataclasses.replace(self, periods=2 * self.periods)

    def halved(self) -> "Phases":
        return dataclasses.replace(self, periods=self.periods // 2)

    def times(self, period: float) -> np.ndarray:
        """Those of the nodes, and the first again after the whole cycle."""
        turns, phases = np.divmod(_FIRST_PHASE + np.arange(self.size + 1) / self.each, 1)
        pulses, usual = self._pulses
        # Pulses keep their times as the period changes, and no node may move past one.
        return turns * period + np.interp(phases, [0, *pulses / usual, 1], [0, *pulses, period])

    @functools.cached_property
    def _pulses(self) -> tuple[np.ndarray, float]:
        line = self.runner.line
        times = np.unique([time for pulse in line.model.pulses for time in pulse.times if time > 0])
        usual = line.model.with_params({self.runner.name: (line.low[0] + line.high[0]) / 2}).period
        return times, float(usual)

    def legs(self, z: np.ndarray, sign: np.ndarray, values: list[float]) -> Legs:
        """From the same nodes, at each of some values of the parameter in turn."""
        dynamics, point = self.runner.at(values), np.arange(len(values)).repeat(self.size)
        assert dynamics.periods is not None
        times = np.array([self.times(period) for period in dynamics.periods])
        t = dynamics.phase(point, times[:, :-1].ravel())
        z, sign = (np.tile(part, (len(values), 1)) for part in (z, sign))
        return Legs(dynamics, seeds_of(z, sign, point, t), np.diff(times).ravel())


@dataclasses.dataclass(eq=False)
class Shots(Linearised):
    """Each leg's matrix for the present and the absent states, with the log of a factor left out."""

    inner: tuple[np.ndarray, np.ndarray]
    outer: tuple[np.ndarray, np.ndarray]
    mean: np.ndarray
    extremes: np.ndarray


class ForcedCycles(CycleCurve):
    """The period is a whole number of the forcing's, which also fixes the phase."""

    tolerance = 1e-7
    noise = 2e-6
    grid: Phases

    def spread(self, u: np.ndarray) -> np.ndarray:
        is_plain = ~self.frame.logged & ~self.space.angles[self.present]
        return super().spread(u) + is_plain * np.abs(u.mean(axis=(0, 1)))

    def _legs(self, x: np.ndarray, *others: float) -> Legs:
        z, sign = self.grid.runner.working(self.frame, self.profile(x)[:, 0])
        return self.grid.legs(z, sign, [x[-1], *others])

    def _wrapped(self, difference: np.ndarray) -> np.ndarray:
        return np.where(
            self.space.angles[self.present], (difference + np.pi) % (2 * np.pi) - np.pi, difference
        )

    def solve(self, x: np.ndarray, normal: np.ndarray) -> tuple[np.ndarray, np.ndarray, Shots]:
        u, nudge = self.profile(x)[:, 0], _NUDGE * self.parameter_scale
        # The model may be undefined beyond the range.
        nudge *= 1 if x[-1] + nudge <= self.high[0] else -1
        try:
            legs = self._legs(x, x[-1] + nudge)
        except ValueError as error:
            raise np.linalg.LinAlgError from error  # a trial has left the range, and has no period
        ends, shots = self._shoot(legs)
        assert legs.dynamics.periods is not None
        periods = np.log(self.grid.periods * legs.dynamics.periods)
        (size, n), (transfers, shifts) = u.shape, shots.inner
        blocks = np.zeros((size, n, n + 3))
        blocks[..., :n] = transfers * np.exp(shifts)[:, None, None]
        blocks[..., n + 1] = (ends[1] - ends[0]) / nudge
        blocks[..., n + 2] = self._wrapped(ends[0] - np.roll(u, -1, axis=0))
        if not np.isfinite(blocks).all():
            raise np.linalg.LinAlgError
        borders = np.stack([np.zeros_like(u), self.profile(normal)[:, 0]], axis=1)
        corner = np.array([[1, (periods[0] - periods[1]) / nudge], normal[-2:]])
        nodes, last = solve_cyclic(blocks, borders, corner, np.array([x[-2] - periods[0], 0]))
        update, tangent = np.concatenate([nodes.reshape(-1, 2), last]).T
        return update, tangent, shots

    def _shoot(self, legs: Legs) -> tuple[np.ndarray, Shots]:
        """The legs' ends at each value of the parameter, and what is learnt at the first."""
        (dynamics, seeds, durations), runner, size = legs, self.grid.runner, self.grid.size
        present, own = self.present, slice(size)
        mask = (present[:, None] == present) & (seeds.point == 0)[:, None, None]
        stretch = runner.stretch(self.frame, seeds.z)
        if not (np.isfinite(stretch) & (stretch != 0)).all():
            raise np.linalg.LinAlgError
        orbit, columns, lengths = flow_matrices(
            dynamics, seeds, durations, _STEPS_OF_A_LEG, SHOOTING_RTOL, stretch, mask
        )
        if not orbit.ok.all() or orbit.end.z[:, ~present].any():
            raise np.linalg.LinAlgError
        columns = columns[own] * (stretch / runner.stretch(self.frame, orbit.end.z))[own, :, None]

        def block(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            logs = lengths[own][:, rows]
            shifts = logs.max(axis=1, initial=-1e300)
            return columns[:, rows][:, :, rows] * np.exp(logs - shifts[:, None])[:, None], shifts

        low, high = orbit.low[own].min(axis=0), orbit.high[own].max(axis=0)
        mean = np.average(orbit.mean[own], axis=0, weights=durations[own])
        if dynamics.angles.any():
            mean = with_circular_means(dynamics, mean, high - low, seeds.z[own], durations[own])
        extremes = np.array(dynamics.extremes(low, high, seeds.sign[0]))
        ends = runner.unknowns(self.frame, orbit.end.z)
        shots = Shots(block(present), block(~present), mean, extremes)
        return ends.reshape(dynamics.count, size, ends.shape[1]), shots

    def find_multipliers(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        return floquet.multipliers(*point.data.inner), floquet.multipliers(*point.data.outer)

    def invader_transfers(self, point: Point) -> tuple[np.ndarray, ...]:
        transfers, shifts = point.data.outer
        scales = self.grid.runner.driver.scales[~self.present]
        return transfers * scales[:, None] / scales, shifts

    def eigenfunction(self, point: Point, multiplier: float) -> np.ndarray:
        transfers, shifts = point.data.inner
        return floquet.eigenvector(transfers * np.exp(shifts)[:, None, None], multiplier)

    def half_later(self, u: np.ndarray) -> np.ndarray:
        return u + self._wrapped(np.roll(u, self.grid.size // 2, axis=0) - u)

    def first_half(self, u: np.ndarray) -> np.ndarray:
        return u[: self.grid.size // 2]

    def asymmetry(self, x: np.ndarray) -> np.ndarray:
        # A forced cycle goes on where its swing vanishes.
        return super().asymmetry(x) if self.doubled else np.zeros_like(x)

    def rechart(self, point: Point) -> Point:
        if _steepness(point) > STEEPEST and self.grid.each < MOST_LEGS:
            point = self._with_shorter_legs(point) or point
        problem = ForcedCycles(self.frame, point.problem.grid, point.x, self.doubled)
        return Point(problem, point.x, point.tangent / problem.norm(point.tangent), point.data)

    def _with_shorter_legs(self, point: Point) -> Point | None:
        grid = dataclasses.replace(self.grid, each=2 * self.grid.each)
        u, slope = (self.profile(x)[:, 0].repeat(2, axis=0) for x in (point.x, point.tangent))
        dynamics, seeds, durations = grid.legs(*grid.runner.working(self.frame, u), [point.x[-1]])
        orbit = plain_runs(dynamics, seeds, _STEPS_OF_A_LEG, SHOOTING_RTOL, durations)
        u[1::2] = grid.runner.unknowns(self.frame, orbit.end.z[::2])
        x = np.append(u, point.x[-2:])
        finer = ForcedCycles(self.frame, grid, x, self.doubled)
        if not self.low[0] < x[-1] < self.high[0]:
            return None  # a correction would move it off the end of the range
        return correct(finer, x, finer.weights * np.append(slope, point.tangent[-2:]))

    def ending(self, points: list[Point]) -> End | None:
        driver, least = self.grid.runner.driver, points[-1].data.extremes[0]
        is_too_rare = (least < _RAREST * driver.scales) & ~driver.logged
        if len(points) > 1 and (is_too_rare[self.present] & self.frame.logged).any():
            return End.TOO_RARE
        return super().ending(points)

    def mean(self, point: Point) -> np.ndarray:
        return point.data.mean

    def extremes(self, point: Point) -> np.ndarray:
        return point.data.extremes

    def tally_rates(self, point: Point) -> np.ndarray:
        dynamics, seeds, durations = self._legs(point.x)
        space, driver = dynamics.space, self.grid.runner.whole
        y = dynamics.states(seeds.z, seeds.sign)
        runs = driver.start(space.with_tallies(y, 0.0))._replace(t=seeds.t)
        limits = driver.limits(
            runs, SHOOTING_RTOL, t_end=seeds.t + durations, max_steps=_STEPS_OF_A_LEG,
            h_max=dynamics.longest_step(seeds.point),
        )  # fmt: skip
        runs = driver.run(Task(), dynamics.parameters(seeds.point), runs, limits)
        gains = driver.states(runs)[:, space.is_tally].sum(axis=0) / durations.sum()
        return np.where((runs.status == Status.OK).all() & space.has_own_rate, gains, np.nan)

    def samples(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        dynamics, seeds, durations = self._legs(point.x)
        run = dynamics, seeds, _STEPS_OF_A_LEG, SHOOTING_RTOL, durations
        every = np.ceil(plain_runs(*run).steps / _SAMPLES_OF_A_LEG * 2)
        orbit = plain_runs(*run, rows=_SAMPLES_OF_A_LEG, every=every, peak=1)
        seen = np.isfinite(orbit.times)
        y = dynamics.states(orbit.points[seen], seeds.sign[0])
        return (orbit.times + seeds.t[:, None])[seen], y


def _steepness(point: Point) -> float:
    """The log of the most that a disturbance grows over one leg."""
    transfers, shifts = point.data.inner
    radii = np.abs(np.linalg.eigvals(transfers)).max(axis=1, initial=0)
    return float((np.log(radii) + shifts).max())
