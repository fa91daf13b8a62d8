"""A model at some parameter points, and the side runs that examine its orbits."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import numpy as np

from jaxeco._core.errors import InputError
from jaxeco._core.model import Model
from jaxeco._core.model_checks import require_pulses_within
from jaxeco._core.status import Status
from jaxeco._core.varied import Varied, rows_of
from jaxeco._engines import coordinates
from jaxeco._engines.breaks.clock import pulse_blur
from jaxeco._engines.contract import Runs, Task
from jaxeco._engines.engine import Engine
from jaxeco._engines.watchers.traps import Notes, Survey, SurveyData
from jaxeco._equilibria.find.frame import Frame
from jaxeco._symbolic.structure import is_forced
from jaxeco._symbolic.surfaces import has_jumps
from jaxeco._system.advance import Driver
from jaxeco._system.chart.space import TURN, Cases, StateSpace
from jaxeco._trajectories.trajectories import refined_status

# Runs are bounded in steps, which needs no knowledge of the model's time scale. This only ends a
# run whose steps grow for ever.
FOREVER = {"float64": 1e100, "float32": 1e30}
# An absent species is measured in this fraction of its scale. A trap may be thin in that direction,
# because a species that cannot invade decays exponentially.
ABSENT_UNIT = 1e-2
_CROWD = 1000


class Seeds(NamedTuple):
    """States in working coordinates, each at one parameter point."""

    point: Any
    t: Any
    z: Any
    sign: Any
    stiff: Any

    def take(self, rows: Any) -> "Seeds":
        return Seeds(*(column[rows] for column in self))

    def repeat(self, times: int) -> "Seeds":
        return Seeds(*(np.repeat(column, times, axis=0) for column in self))


class Orbit(NamedTuple):
    """What `Dynamics.survey` saw. `low` and `high` are in working coordinates."""

    end: Seeds
    ok: np.ndarray
    status: np.ndarray
    duration: np.ndarray
    steps: np.ndarray
    low: np.ndarray
    high: np.ndarray
    mean: np.ndarray
    vectors: np.ndarray
    growth: np.ndarray
    # Records over (seed, row), NaN where there were fewer; `times` count from the run's start.
    times: np.ndarray
    step_sizes: np.ndarray
    points: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Dynamics:
    driver: Driver
    space: StateSpace
    # The parameters that differ between points, each with a value for every point.
    varied: Varied
    count: int
    # The forcing's period at each point, if there is forcing.
    periods: np.ndarray | None

    # Whether each point has so many starts that wider traps repay the cost of finding them.
    is_crowded: bool

    @classmethod
    def of(cls, driver: Driver, space: StateSpace, varied: Varied, count: int) -> "Dynamics":
        periods = forcing_periods(driver.engine, driver.model, varied, count)
        factors = space.members.ensemble._factors
        starts = math.prod(f.size for f in factors if f.bounds().keys() & set(driver.model.states))
        return cls(driver, space, varied, count, periods, starts >= _CROWD)

    @property
    def size(self) -> int:
        return self.space.size

    @property
    def angles(self) -> np.ndarray:
        return self.space.angles

    @property
    def populations(self) -> np.ndarray:
        return self.space.populations

    @property
    def has_breaks(self) -> bool:
        """Whether the states or their rates can jump at places that depend on the run."""
        model = self.driver.model
        return bool(model.events) or has_jumps(model._equations)

    @property
    def can_jump(self) -> bool:
        return self.has_breaks or bool(self.driver.model.pulses)

    @functools.cached_property
    def frame(self) -> Frame:
        driver = self.driver
        centre = np.where(self.angles, 1, driver.scales)
        return Frame(self.space, driver.model, driver.engine, ~self.can_vanish, centre)

    @property
    def cases(self) -> Cases:
        """The points. Their totals are pinned, and so need no laws."""
        return Cases(self.count, self.varied, None)

    @property
    def can_vanish(self) -> np.ndarray:
        return self.populations | self.driver.logged

    def parameters(self, point: np.ndarray) -> Varied:
        return rows_of(self.varied, point)

    def map(self, function: Any, point: np.ndarray, *arrays: Any) -> Any:
        return self.driver.engine.map(function, self.driver.model, self.parameters(point), *arrays)

    def states(self, z: np.ndarray, sign: np.ndarray) -> np.ndarray:
        return coordinates.from_working(z, sign, self.driver.logged)

    def rates(self, seeds: Seeds) -> np.ndarray:
        return self.driver.rates(self.parameters(seeds.point), seeds.t, seeds.z, seeds.sign)

    def exactly_absent(self, seeds: Seeds) -> np.ndarray:
        return np.where(self.driver.logged, seeds.sign == 0, self.populations & (seeds.z == 0))

    def without(self, seeds: Seeds, absent: np.ndarray) -> Seeds:
        sign = np.where(absent & self.driver.logged, 0.0, seeds.sign)
        return seeds._replace(z=np.where(absent, 0.0, seeds.z), sign=sign)

    def displaced(self, seeds: Seeds, offsets: np.ndarray) -> Seeds:
        """Seeds moved in their working coordinates, or in its own units for an absent species."""
        z, is_own_units = seeds.z + offsets, self.driver.logged & (seeds.sign == 0)
        sign = np.where(is_own_units, np.sign(z), seeds.sign)
        return seeds._replace(z=np.log(np.abs(z), where=is_own_units & (z != 0), out=z), sign=sign)

    def phase(self, point: np.ndarray, t: np.ndarray) -> np.ndarray:
        """The earliest time that is the same as `t` to the model, so that time keeps its digits."""
        if self.periods is None:
            return np.zeros(len(point))
        period = self.periods[point]
        phase, eps = np.mod(t, period), float(np.finfo(float).eps)
        # A run that has ended just before a pulse must still be there, by the finer clock.
        for time in {time for pulse in self.driver.model.pulses for time in pulse.times}:
            gap = np.mod(phase - time + period / 2, period) - period / 2
            phase = np.where(np.abs(gap) <= pulse_blur(t, period, eps), time, phase)
        return phase

    def begun(self, seeds: Seeds) -> Seeds:
        """Starts after the events that happen at the start."""
        driver = self.driver
        if not any(event.at_start for event in driver.model.events):
            return seeds
        runs = driver.resume(seeds.z, seeds.sign, seeds.t, is_start=True)
        limits = driver.limits(runs, 1e-8, t_end=seeds.t, max_steps=2**20, h_max=math.inf)
        return seeds._replace(z=driver.run(Task(), self.parameters(seeds.point), runs, limits).z)

    def longest_step(self, point: np.ndarray) -> Any:
        return math.inf if self.periods is None else self.periods[point] / 8

    def units(self, low: np.ndarray, high: np.ndarray, absent: np.ndarray) -> np.ndarray:
        """The size of an orbit in each working coordinate, kept away from zero."""
        driver = self.driver
        size = np.abs(high)
        own = np.where(
            self.populations, size + 1e-30 * driver.scales, np.maximum(size, driver.scales)
        )
        least = 1e-3 * np.where(driver.logged | self.angles, 1, own)
        extent = np.where(self.angles, np.minimum(high - low, TURN), high - low)
        return np.where(absent, ABSENT_UNIT * driver.scales, np.maximum(extent, least))

    def survey(
        self,
        seeds: Seeds,
        steps: Any,
        rtol: Any,
        *,
        duration: Any = None,
        unit: Any = 1,
        mask: Any = None,
        vectors: np.ndarray | None = None,
        rows: int = 0,
        section: tuple[np.ndarray, np.ndarray] | None = None,
        peak: Any = 0,
        every: Any = math.inf,
    ) -> Orbit:
        """Follow each seed and its tangent `vectors` for `steps`, or for `duration` within them.

        Up to `rows` points are recorded: at crossings of `section` (a centre and a normal; with
        forcing, phase 0 instead), at maxima of the states marked in `peak`, or `every` few steps.
        Without a `duration` the run ends with the last of them.
        """
        driver, (count, n) = self.driver, seeds.z.shape
        mask = ~self.exactly_absent(seeds) if mask is None else mask
        if vectors is None:
            vectors = tangent_vectors(np.broadcast_to(mask, (count, n)), 1)
        k = vectors.shape[1]

        def column(value: Any, *shape: int) -> np.ndarray:
            return np.broadcast_to(np.asarray(value, float), (count, *shape))

        left = rows if rows and duration is None else math.inf
        notes = Notes(seeds.z, seeds.z, column(0, n), column(0), column(left))
        z = np.concatenate([seeds.z, vectors.reshape(count, k * n), np.zeros((count, k))], axis=1)
        runs = driver.resume(z, seeds.sign, seeds.t, notes)
        centre, normal = section or (0, 0)
        period = self.periods[seeds.point] if self.periods is not None and section else math.inf
        data = SurveyData(
            column(centre, n), column(normal, n), column(period), column(peak, n), column(every)
        )
        limits = driver.limits(
            runs,
            rtol,
            t_end=FOREVER["float64"] if duration is None else seeds.t + duration,
            max_steps=steps,
            h_max=self.longest_step(seeds.point),
            first_row=np.arange(count) * rows,
            rows=rows,
            unit=unit,
            mask=mask,
        )
        watcher = Survey(
            tuple(driver.logged.tolist()), tuple(self.angles.tolist()), self.periods is not None
        )
        records = np.full((max(count * rows, 1), 2 + n), np.nan)
        stiff = seeds.stiff.copy()
        runs = driver.run(
            Task(watcher=watcher, tangents=k), self.parameters(seeds.point), runs, limits, data,
            records=records, stiff=stiff,
        )  # fmt: skip
        records = records[: count * rows].reshape(count, rows, 2 + n)
        elapsed = runs.t - seeds.t
        endings = (
            [Status.OK] if duration is not None else [Status.OK, Status.STOPPED, Status.MAX_STEPS]
        )
        return Orbit(
            end=Seeds(
                seeds.point, self.phase(seeds.point, runs.t), runs.z[:, :n], runs.sign, stiff
            ),
            ok=np.isin(runs.status, endings) & (elapsed > 0),
            status=refined_status(driver, runs),
            duration=elapsed,
            steps=runs.steps,
            low=runs.memory.low,
            high=runs.memory.high,
            mean=runs.memory.integral / np.where(elapsed > 0, elapsed, np.nan)[:, None],
            vectors=runs.z[:, n:-k].reshape(count, k, n),
            growth=runs.z[:, -k:],
            times=records[..., 0] - seeds.t[:, None],
            step_sizes=records[..., 1],
            points=records[..., 2:],
        )

    def ends(self, seeds: Seeds, steps: Any, rtol: Any, duration: Any) -> tuple[Runs, np.ndarray]:
        """Runs that nothing watches, and whether each got to its end."""
        runs, h_max = (
            self.driver.resume(seeds.z, seeds.sign, seeds.t),
            self.longest_step(seeds.point),
        )
        limits = self.driver.limits(
            runs, rtol, t_end=seeds.t + duration, max_steps=steps, h_max=h_max
        )
        runs = self.driver.run(
            Task(), self.parameters(seeds.point), runs, limits, stiff=seeds.stiff.copy()
        )
        return runs, runs.status == Status.OK

    def is_relative(self, z: np.ndarray) -> np.ndarray:
        """The populations that are not logged, and yet are known to a share of their own size."""
        return self.populations & ~self.driver.logged & (z > 0)

    def stretched(self, seeds: Seeds, vectors: np.ndarray, orbit: Orbit, unit: Any) -> Orbit:
        """`orbit` with its first vector's growth measured against each population's own size, as a
        logged one's is. Otherwise a deep trough at either end would swamp it."""
        is_relative = self.is_relative(seeds.z) & (orbit.end.z > 0)
        if not is_relative.any():
            return orbit
        breadth = np.clip(np.log(orbit.high) - np.log(orbit.low), 1, 100)
        before, after = (
            np.linalg.norm(own[:, 0] * np.where(is_relative, unit / (z * breadth), 1), axis=1)
            for own, z in ((vectors, seeds.z), (orbit.vectors, orbit.end.z))
        )
        growth = orbit.growth.copy()
        growth[:, 0] += np.nan_to_num(np.log(after / before), posinf=0, neginf=0)
        return orbit._replace(growth=growth)

    def extremes(self, low: np.ndarray, high: np.ndarray, sign: np.ndarray) -> tuple[Any, Any]:
        """An orbit's least and greatest states, from those of its working coordinates."""
        ends = self.states(low, sign), self.states(high, sign)
        low, high = np.minimum(*ends), np.maximum(*ends)
        middle, half = self.space.reduced((low + high) / 2), (high - low) / 2
        rotates = self.angles & (half >= 0.99 * math.pi)
        middle = np.where(rotates, self.space.reduced(np.zeros(self.size)), middle)
        half = np.where(rotates, math.pi, half)
        return np.where(self.angles, middle - half, low), np.where(self.angles, middle + half, high)


def first_at_each_point(point: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return rows[np.unique(point[rows], return_index=True)[1]]


def tangent_vectors(mask: np.ndarray, count: int) -> np.ndarray:
    """Orthonormal vectors within each row's `mask`, in directions that no symmetry singles out."""
    generic = np.random.default_rng(0).normal(size=(mask.shape[1], count))
    vectors = np.linalg.qr(generic * mask[:, :, None])[0]
    return np.swapaxes(vectors, 1, 2)


def forcing_periods(engine: Engine, model: Model, varied: Varied, count: int) -> np.ndarray | None:
    if model._equations.period is None or not is_forced(model._equations):
        return None
    periods = engine.map(_period, model, varied, np.zeros(count))
    if not (periods > 0).all() or not np.isfinite(periods).all():
        raise InputError(f"The period of {model.name} must be positive at every parameter value.")
    require_pulses_within(model, periods.min())
    return periods


def _period(model: Model, zero: Any) -> Any:
    return model.period + zero
