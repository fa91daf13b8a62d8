"""One chunk of runs with noise, leg by leg."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxeco._core.model import Model
from jaxeco._core.status import Status
from jaxeco._core.varied import Varied, rows_of
from jaxeco._engines.breaks import events
from jaxeco._engines.contract import Runs, Timetable, assign, select
from jaxeco._engines.philox import Stream
from jaxeco._engines.steppers.noise.exact import Exact
from jaxeco._engines.steppers.noise.leaping import LeapEstimate, Leaping
from jaxeco._engines.steppers.noise.stepper import NEGATIVE_RATE, Given, NoisyStepper, Walk
from jaxeco._system.advance import refined_status
from jaxeco._system.system import System
from jaxeco._trajectories.interventions import Effect, Leg, reachable_times
from jaxeco._trajectories.noise import individuals

# A run pauses after this many steps of its own, and whenever they have doubled.
_FIRST_ROUND = 2**14
# It may then change to leaps, if it has more events than this to come.
_TOO_MANY_EVENTS = 1e6


@dataclasses.dataclass(frozen=True, eq=False)
class Walks:
    system: System
    method: NoisyStepper
    # Whether runs that are exact may change to leaps.
    switches: bool
    times: np.ndarray
    is_timed: bool
    legs: list[Leg]
    max_steps: int
    h_max: float
    # As in `Given`.
    size: float
    floor: np.ndarray

    def run(
        self,
        starts: np.ndarray,
        varied: Varied,
        stream: Stream,
        values: np.ndarray,
        advanced: Callable[[float], None],
    ) -> Runs:
        """Fill `values`, of shape (runs, times, states). The memory is whether each run leapt."""
        chunk = Chunk(self, starts, varied, stream, advanced)
        if self.is_timed:
            chunk.record(values)
        else:
            list(chunk.to_each_time())
            values[:, 0] = np.where(
                (chunk.walk.status <= Status.STOPPED)[:, None], chunk.states, np.nan
            )
        walk, x = chunk.walk, chunk.states
        runs = Runs(walk.t, 0, x, 1, walk.steps, walk.status, 0, chunk.leaps, walk.events)
        has_not_begun = (walk.status == Status.STEP_TOO_SMALL) & (walk.t == self.legs[0].start)
        status = np.where(
            has_not_begun, Status.BAD_START, refined_status(self.system, walk.status, x)
        )
        return runs._replace(status=status)


class Chunk:
    """`advanced` is told what share of the time the runs have covered."""

    def __init__(
        self,
        plan: Walks,
        starts: np.ndarray,
        varied: Varied,
        stream: Stream,
        advanced: Callable[[float], None],
    ) -> None:
        self.plan, self.varied, self.advanced = plan, varied, advanced
        self.engine, self.model, count = plan.system.engine, plan.system.model, len(starts)

        def each(value: Any) -> np.ndarray:
            return np.broadcast_to(np.asarray(value, float), (count, *np.shape(value)))

        self.units = None
        if isinstance(plan.method, Exact):
            self.units = individuals.units(self.model, varied, plan.size)
            starts = individuals.counts(self.model, starts, self.units, plan.size)
        equations, memory = self.model._equations, plan.method.init(starts.shape[1])
        past = events.none_yet(equations, count, is_start=True) if equations.events else ()
        walk = Walk(None, plan.legs[0].nominal, Status.OK, 0, 0, -1, 1, memory, ())
        self.walk = jax.tree.map(np.array, jax.tree.map(each, walk)._replace(x=starts, events=past))
        self.given = Given(
            each(0), each(0), each(plan.h_max), stream, each(plan.size), each(plan.floor)
        )
        self.timetable: Timetable | None = None
        self.leaps = np.full(count, isinstance(plan.method, Leaping))
        self.walk.status[~np.isfinite(starts).all(axis=1)] = Status.BAD_START
        self._choose_leaps(np.flatnonzero(self._is_going))

    @property
    def states(self) -> np.ndarray:
        return self.walk.x if self.units is None else self.walk.x / self.units

    def to_each_time(self) -> Iterator[int]:
        """A value at a pulse's time is from just before it."""
        times, legs, done = self.plan.times, self.plan.legs, 0
        if times[0] == legs[0].nominal:
            self._advance(times[0])
            yield (done := done + 1) - 1
        for leg, following in zip(legs, [*legs[1:], None], strict=True):
            self._begin(leg)
            while done < len(times) and (following is None or times[done] <= following.nominal):
                self._advance(min(times[done], leg.end))
                yield (done := done + 1) - 1
            if following:
                self._advance(leg.end)

    def record(self, values: np.ndarray) -> None:
        """The kernel records each time as it passes it, so a run leaves it only between legs."""
        plan, count, times = self.plan, len(values), self.plan.times
        values[:] = np.nan
        reachable, records = reachable_times(times, plan.legs), values.reshape(-1, values.shape[2])
        self.timetable = Timetable(reachable, records, np.arange(count) * float(len(times)))
        self.walk = self.walk._replace(cursor=np.zeros(count))
        opening = [Leg(times[0], times[0], times[0], ())] * bool(times[0] == plan.legs[0].nominal)
        for leg in (*opening, *plan.legs):
            self._begin(leg)
            self._advance(leg.end)
            # A turn records one time, and several may fall at a leg's end.
            due = np.searchsorted(reachable, leg.end, "right")
            for i in range(int(self.walk.cursor.min(initial=due, where=self._is_going)), due):
                rows = np.flatnonzero(self._is_going & (self.walk.cursor == i))
                values[rows, i], self.walk.cursor[rows] = self.states[rows], i + 1

    @property
    def _is_going(self) -> np.ndarray:
        return self.walk.status == Status.OK

    def _begin(self, leg: Leg) -> None:
        walk, rows = self.walk, np.flatnonzero(self._is_going)
        walk.t[rows] = np.maximum(walk.t[rows], leg.start)
        if leg.effects and len(rows):
            pulse = _Pulsed(self.plan.method, leg.effects)
            at = np.full(len(rows), leg.nominal), walk.x[rows], walk.spare[rows]
            x = self.engine.map(pulse, self.model, *self._of(rows, *at))
            walk.x[rows], walk.spare[rows], walk.fresh[rows] = x, walk.spare[rows] - 1, 1
            walk.status[rows[~np.isfinite(x).all(axis=1)]] = Status.BAD_START

    def _of(self, rows: np.ndarray, *arrays: Any) -> tuple[Any, ...]:
        return rows_of(self.varied, rows), *arrays, select(self.given, rows)

    def _advance(self, t_end: float) -> None:
        plan, count = self.plan, len(self.leaps)
        budget, t0 = plan.max_steps + len(plan.times) + len(plan.legs) - 2, plan.legs[0].nominal
        rows = np.flatnonzero(self._is_going)
        while len(rows):
            pause = np.ldexp(1.0, np.frexp(np.maximum(self.walk.steps, _FIRST_ROUND - 1))[1])
            self.given = self.given._replace(
                t_end=np.broadcast_to(float(t_end), count), max_steps=np.minimum(pause, budget)
            )
            for leaps in (False, True):
                if len(own := rows[self.leaps[rows] == leaps]):
                    self._iterate(Leaping(**vars(plan.method)) if leaps else plan.method, own)
            walk = self.walk
            if len(wrong := rows[walk.status[rows] == NEGATIVE_RATE][:1]):
                own = self.model.with_params({k: v[wrong][0] for k, v in self.varied.items()})
                raise individuals.negative_rate(own, walk.t[wrong[0]], self.states[wrong[0]])
            rows = rows[(walk.status[rows] == Status.MAX_STEPS) & (walk.steps[rows] < budget)]
            self._choose_leaps(rows)
            if plan.times[-1] > t0:
                has_ended = walk.status != Status.OK
                has_ended[rows] = False
                self.advanced(np.where(has_ended, 1, (walk.t - t0) / (plan.times[-1] - t0)).mean())

    def _iterate(self, method: NoisyStepper, rows: np.ndarray) -> None:
        if len(rows) == len(self.leaps):
            arguments = self.varied, self.walk, self.given
            self.walk = self.engine.iterate(
                method, self.model, *arguments, timetable=self.timetable
            )
        else:
            arguments = self._of(rows, select(self.walk, rows))
            own = self.timetable and self.timetable._replace(
                first_row=self.timetable.first_row[rows]
            )
            assign(
                self.walk, rows, self.engine.iterate(method, self.model, *arguments, timetable=own)
            )

    def _choose_leaps(self, rows: np.ndarray) -> None:
        plan, walk, rows = self.plan, self.walk, rows[~self.leaps[rows]]
        if plan.switches and isinstance(plan.method, Exact) and len(rows):
            arguments = self._of(rows, walk.t[rows], walk.x[rows])
            rate = self.engine.map(LeapEstimate(plan.method), self.model, *arguments)
            self.leaps[rows] = rate * (plan.times[-1] - walk.t[rows]) > _TOO_MANY_EVENTS


@dataclasses.dataclass(frozen=True)
class _Pulsed:
    method: NoisyStepper
    effects: tuple[Effect, ...]

    def __call__(self, model: Model, t: Any, x: Any, draw: Any, given: Given) -> Any:
        states, changes = (
            self.method.states(model, x, given),
            self.method.changes(model, draw, given),
        )
        for effect in self.effects:
            for place, value in changes(effect.function, t, states).items():
                states = states.at[place].set(value)
        return jnp.asarray(self.method.placed(model, states, given, draw))
