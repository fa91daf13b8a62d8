"""The engine's runs along a line of parameters, and their states as a cycle's unknowns."""

import dataclasses
import functools
from typing import Any

import numpy as np

from jaxeco._bifurcation.continuation.slices import ParameterSlice, Sizes
from jaxeco._bifurcation.cycles.orbits import Coordinates
from jaxeco._engines import coordinates
from jaxeco._engines.engine import Engine
from jaxeco._symbolic.sampler import sample
from jaxeco._system.advance import Driver
from jaxeco._system.chart.build import whole_space
from jaxeco._system.chart.totals import onto_totals
from jaxeco._system.system import Dynamics, Orbit, Seeds

# The accuracy and the budget of the runs that give a first guess at a cycle.
GUESS_RTOL, _GUESS_STEPS = 1e-9, 10**6
# Starts around an equilibrium lie from the first to the second of these shares of it away.
_AROUND = 0.05, 1.5


@dataclasses.dataclass(frozen=True, eq=False)
class Runner:
    """Runs the pinned model at values of the parameter `name`."""

    line: ParameterSlice
    name: str
    engine: Engine

    @functools.cached_property
    def driver(self) -> Driver:
        return Driver.of(self.engine, self.line.state_space)

    @functools.cached_property
    def whole(self) -> Driver:
        """Runs the model as it is written, with its tallies."""
        return Driver.of(self.engine, whole_space(self.line.state_space.members))

    def at(self, values: Any) -> Dynamics:
        values = np.array(values, float, ndmin=1)
        return Dynamics.of(self.driver, self.line.state_space, {self.name: values}, len(values))

    def seeds(self, y: np.ndarray, point: Any = 0) -> Seeds:
        return seeds_of(*coordinates.to_working(y, self.driver.logged), point)

    def starts(
        self,
        count: int,
        stations: np.ndarray,
        rests: np.ndarray,
        resting_at: np.ndarray,
        copies: int,
    ) -> Seeds:
        """`count` starts over the ranges at each station, and `copies` around each of some rests."""
        space = self.line.state_space
        rng, reach = np.random.default_rng(0), np.geomspace(*_AROUND, copies)[:, None, None]
        point = np.arange(len(stations)).repeat(count)
        # As in `scan`, but other ones at each station, and without the slow import of Sobol points.
        shares, (low, high) = rng.random((len(point), space.size)), space.ranges
        y = np.where(
            np.isnan(low), space.scale * 1e3 ** (2 * shares - 1), low + shares * (high - low)
        )
        if (laws := space.cases({self.name: stations[point]}, len(y)).laws) is not None:
            y = onto_totals(space, laws, y)
        offsets = reach * rng.normal(size=(copies, *rests.shape))
        is_free = space.signed | ((rests <= 0) & ~space.can_be_absent)
        around = np.where(is_free, rests + offsets * space.scale / 3, rests * np.exp(offsets))
        point = np.append(point, np.tile(resting_at, copies))
        return self.seeds(np.vstack([y, *around]), point)

    def working(self, frame: Coordinates, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The engine's coordinates and signs for each row of `u`, however rare a state is."""
        rows, logged = frame.present, self.driver.logged
        z, sign = frame.states(u), np.where(logged, 0.0, 1.0)
        z[:, rows] = np.where(logged[rows], u + np.log(np.abs(frame.unit)), z[:, rows])
        sign[rows] = np.sign(frame.unit)
        return z, np.broadcast_to(sign, z.shape)

    def unknowns(self, frame: Coordinates, z: np.ndarray) -> np.ndarray:
        """The inverse of `working`."""
        z = z[..., frame.present]
        logs = np.where(self.driver.logged[frame.present], z, np.log(z))
        return np.where(frame.logged, logs - np.log(np.abs(frame.unit)), z / frame.unit)

    def stretch(self, frame: Coordinates, z: np.ndarray) -> np.ndarray:
        """The derivative of each of the engine's coordinates by its unknown; if absent, a scale."""
        rows, stretch = frame.present, np.tile(self.driver.scales, (len(z), 1))
        own = np.where(frame.logged, z[:, rows], frame.unit)
        stretch[:, rows] = np.where(self.driver.logged[rows], 1, own)
        return stretch

    def states_at(self, at: float, seed: Seeds, times: np.ndarray) -> np.ndarray:
        """Where the run from one seed is after each of some times, in the engine's coordinates."""
        orbit = plain_runs(
            self.at(at), seed.repeat(times.size), _GUESS_STEPS, GUESS_RTOL, times.ravel()
        )
        return np.where(orbit.ok[:, None], orbit.end.z, np.nan).reshape(*times.shape, -1)

    def frame(self, sizes: Sizes, at: float, seed: Seeds, period: float) -> Coordinates:
        """Coordinates that suit the cycles near the run of one `period` from `seed`."""
        line, space, logged = self.line, self.line.state_space, self.driver.logged
        # A state may be zero at this one value of the parameter only, so another is tried too.
        nearby = at + 1e-6 * (line.high[0] - at if at < line.high[0] else line.low[0] - at)
        dynamics, both = self.at([at, nearby]), seed.repeat(2)._replace(point=np.arange(2))
        orbit = plain_runs(dynamics, both, _GUESS_STEPS, GUESS_RTOL, np.full(2, period))
        low, high = dynamics.extremes(orbit.low, orbit.high, both.sign)
        stays_zero = space.can_be_absent & ~low.any(axis=0) & ~high.any(axis=0)
        present = np.where(logged, seed.sign[0] != 0, ~stays_zero)
        y = dynamics.states(seed.z, seed.sign)[0]
        held = (low[0] > 0) & (space.populations | self._cannot_cross_zero(low[0], high[0], period))
        floors = sizes.floors(present)
        size = np.where(orbit.ok[0], np.maximum(-low[0], high[0]), np.abs(y))
        unit = np.where(
            logged | held, np.maximum(size, floors), size + floors + np.nan_to_num(line.widths) / 20
        )
        unit = np.where(space.angles, 1, unit * np.where(logged, seed.sign[0], 1))
        return Coordinates(line, present, (logged | held)[present], unit[present])

    def _cannot_cross_zero(self, low: np.ndarray, high: np.ndarray, period: float) -> np.ndarray:
        """The states whose rate at zero, probed in a box and across the range, is never negative."""
        line, rng, n, count = self.line, np.random.default_rng(0), len(low), 64
        y = (low + (high - low) * rng.random((count, 1, n))) * (1 - np.eye(n))
        t, at = rng.uniform(0, period, count), np.linspace(line.low[0], line.high[0], count)
        model = line.state_space.model
        rates = sample(model, {self.name: at.repeat(n)}, y.reshape(-1, n), t.repeat(n))[0]
        return line.non_negative & (np.einsum("pii->pi", rates.reshape(-1, n, n)) >= 0).all(axis=0)


def seeds_of(z: np.ndarray, sign: np.ndarray, point: Any = 0, t: Any = 0.0) -> Seeds:
    count = len(z)
    return Seeds(
        np.broadcast_to(point, count), np.broadcast_to(t, count), z, sign, np.zeros(count, bool)
    )


def plain_runs(
    dynamics: Dynamics, seeds: Seeds, steps: int, rtol: float, duration: Any = None, **records: Any
) -> Orbit:
    """`Dynamics.survey` with an idle tangent, so that it needs no other compiled program."""
    idle = np.ones((len(seeds.z), 1, dynamics.size))
    return dynamics.survey(seeds, steps, rtol, duration=duration, mask=0, vectors=idle, **records)
