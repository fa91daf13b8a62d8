"""A curve of forced cycles, by multiple shooting with the engine's own runs.

Those runs step to the switches of the forcing and apply its pulses, and their tangents count both.
"""

# NumPy's stubs hide .real and .imag on an array whose dtype is not known.
# pyright: reportAttributeAccessIssue=false

import dataclasses
from typing import Self

import numpy as np

from jaxeco._bifurcation.continuation.arclength import End, Point, correct
from jaxeco._bifurcation.continuation.slices import ParameterSlice
from jaxeco._bifurcation.cycles import floquet
from jaxeco._bifurcation.cycles.cyclic import solve_cyclic
from jaxeco._bifurcation.cycles.orbits import DEEPEST, CycleCurve, Spectra
from jaxeco._bifurcation.cycles.phases import MOST_LEGS, Legs, Phases
from jaxeco._core import InputError
from jaxeco._system.advance import tally_gains
from jaxeco._system.linear import invasion_groups
from jaxeco._system.orbits import follow, with_circular_means
from jaxeco._system.returns.return_map import SHOOTING_RTOL
from jaxeco._system.returns.sections import return_map

# Legs are halved once a disturbance grows by more than e to this power over one of them.
STEEPEST = 3.5
# So they are once the modes of conserved totals outlast all others by e to this power.
_MOST_DROWNED = 10
_STEPS_OF_A_LEG = 50_000
# The change of the parameter, as a share of its scale, from which derivatives by it are taken.
_NUDGE = 1e-5
# A population that the engine does not log loses relative accuracy below this share of its scale.
_RAREST = 1e-33
_SAMPLES_OF_A_LEG = 1024


@dataclasses.dataclass(eq=False)
class Shots(Spectra):
    """Each leg's matrix for the present and the absent states, with the log of a factor left out."""

    inner: tuple[np.ndarray, np.ndarray]
    outer: tuple[np.ndarray, np.ndarray]
    mean: np.ndarray
    extremes: np.ndarray


class ForcedCycles(CycleCurve):
    """The period is a whole number of the forcing's, which also fixes the phase."""

    tolerance = 1e-7
    noise = 2e-6
    nudge = 1e-4
    grid: Phases

    def spread(self, u: np.ndarray) -> np.ndarray:
        is_plain = ~self.frame.logged & ~self.space.angles[self.present]
        return super().spread(u) + is_plain * np.abs(u.mean(axis=(0, 1)))

    def on(self, line: ParameterSlice) -> Self:
        moved = super().on(line)
        moved.grid = dataclasses.replace(self.grid, line=line)
        return moved

    def regridded(self, point: Point, x: np.ndarray) -> tuple[Phases, np.ndarray]:
        if not (self.needs_shorter_legs(point) and (finer := self.refined(point))):
            return self.grid, x
        return finer.problem.grid, np.append(finer.x[:-2], x[self.profile(x).size :])

    def onto(self, grid: Phases, vector: np.ndarray) -> np.ndarray:
        u = self.profile(vector)
        return vector if grid.size == len(u) else np.append(u.repeat(2, axis=0), vector[u.size :])

    def _legs(self, x: np.ndarray, *others: float) -> Legs:
        z, sign = self.frame.working(self.profile(x)[:, 0])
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
        except InputError as error:
            raise np.linalg.LinAlgError from error  # a trial has left the range, and has no period
        ends, shots = self._shoot(legs)
        periods = np.log(self.grid.periods * legs.system.periods)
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
        shots = Shots(block(present), block(~present), mean, extremes)
        return ends.reshape(system.count, size, ends.shape[1]), shots

    def find_multipliers(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        outer = np.exp(np.clip(self._invasions(point), -300, 300)) + 0j
        return floquet.multipliers(*self._within_totals(point)), outer

    def _within_totals(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        """The legs' matrices without the modes of conserved totals, which could drown the rest."""
        (transfers, shifts), frame = point.data.inner, self.frame
        laws = self.space.state_space.cases(self.space.varied_at(point.x[-1:]), 1).laws
        if laws is None or not self.present.any():
            return transfers, shifts
        y = frame.states(self.profile(point.x), DEEPEST)[..., self.present]
        normals = laws[0, :, :-1][:, self.present] * np.where(frame.logged, y, frame.unit)
        return floquet.within(transfers, normals), shifts

    def _invasions(self, point: Point) -> list[float]:
        """The log of each group of invaders' growth. Its other multipliers drown beside that."""
        transfers, shifts = point.data.outer
        groups = invasion_groups(np.abs(transfers).sum(axis=0), np.ones(transfers.shape[1], bool))
        return [floquet.log_radius(transfers[:, own][:, :, own], shifts) for own in groups]

    def growths(self, point: Point) -> np.ndarray:
        inner = np.log(np.abs(self.multipliers(point)[0]) + 1e-300)
        if len(inner):
            # Multipliers are clipped to the range of floats, those below 1 all by one factor.
            lost = floquet.log_radius(*self._within_totals(point)) - inner[0]
            inner += np.where(np.arange(len(inner)) == 0, lost, min(lost, 0))
        return np.append(inner, self._invasions(point))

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

    def asymmetry(self, x: np.ndarray) -> np.ndarray:
        # A forced cycle goes on where its swing vanishes.
        return super().asymmetry(x) if self.doubled else np.zeros_like(x)

    def rechart(self, point: Point) -> Point:
        while point.problem.needs_shorter_legs(point) and (finer := point.problem.refined(point)):
            point = finer
        problem = ForcedCycles(self.frame, point.problem.grid, point.x, self.doubled)
        return Point(problem, point.x, point.tangent / problem.norm(point.tangent), point.data)

    def needs_shorter_legs(self, point: Point) -> bool:
        whole = _growth_of_legs(*point.data.inner)
        own = _growth_of_legs(*self._within_totals(point))
        is_drowned = np.isfinite(own) & (whole - own > _MOST_DROWNED)
        return self.grid.each < MOST_LEGS and bool(((whole > STEEPEST) | is_drowned).any())

    def refined(self, point: Point) -> Point | None:
        grid = dataclasses.replace(self.grid, each=2 * self.grid.each)
        u, slope = (self.profile(x)[:, 0].repeat(2, axis=0) for x in (point.x, point.tangent))
        system, seeds, durations = grid.legs(*self.frame.working(u), [point.x[-1]])
        orbit = follow(system, seeds, _STEPS_OF_A_LEG, SHOOTING_RTOL, durations)
        u[1::2] = self.frame.unknowns(orbit.end.z[::2])
        x = np.append(u, point.x[-2:])
        finer = ForcedCycles(self.frame, grid, x, self.doubled)
        normal = finer.weights * np.append(slope, point.tangent[-2:])
        if self.low[0] < x[-1] < self.high[0]:
            return correct(finer, x, normal)
        normal[:-1] = 0
        if found := correct(finer, x, normal):
            found.x[-1] = x[-1]  # exactly on the end of the range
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
        y = system.states(orbit.points[seen], seeds.sign[0])
        return (orbit.times + seeds.t[:, None])[seen], y


def _growth_of_legs(transfers: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """The log of the most that a disturbance grows over each."""
    return np.log(np.abs(np.linalg.eigvals(transfers)).max(axis=1, initial=0)) + shifts
