"""One chunk of a simulation: leg by leg, with pulses between."""

import dataclasses
from typing import Any

import numpy as np

from jaxeco._core.status import Status
from jaxeco._core.varied import Varied, rows_of
from jaxeco._engines import coordinates
from jaxeco._engines.contract import Limits, Runs, Task, assign, select
from jaxeco._engines.jets import Changes, Direction, Jets
from jaxeco._engines.steppers.quickest import by_stages
from jaxeco._symbolic.triggers import triggers
from jaxeco._system.advance import SIGNED_ATOL, in_rounds, limits_of, refined_status, started
from jaxeco._system.system import System
from jaxeco._trajectories.interventions import Leg, reachable_times


@dataclasses.dataclass(frozen=True, eq=False)
class Trajectories:
    system: System
    task: Task
    switches: bool
    times: np.ndarray
    is_timed: bool
    legs: list[Leg]
    rtol: float
    atol: float | None
    max_steps: int
    h_max: float

    @property
    def t0(self) -> float:
        return self.legs[0].nominal

    def run(self, starts: np.ndarray, varied: Varied, values: np.ndarray) -> Runs:
        """Fill `values`, of shape (members, times, states), and say how each member ended."""
        runs = self._run(starts, varied, values)
        rows = np.flatnonzero(runs.status > Status.STOPPED)
        if self.switches and self.task.method == "taylor" and len(rows):
            # A series may overflow where the states do not, so its failures are not believed.
            plain = dataclasses.replace(self, task=Task(is_dense=self.task.is_dense))
            again = plain._run(starts[rows], rows_of(varied, rows), own := values[rows])
            assign(runs._replace(sign=None), rows, again._replace(sign=None))
            values[rows] = own
        return runs

    def with_changes(
        self,
        jets: Jets,
        starts: np.ndarray,
        changes: np.ndarray,
        direction: Direction,
        varied: Varied,
    ) -> np.ndarray:
        """The states and then their changes, over (member, time), along each member's `direction` and
        its start's `changes`. The run must have one leg."""
        system, (size, n), (leg,) = self.system, starts.shape, self.legs
        method = "auto" if self.switches else self.task.method
        task = by_stages(system.model._equations, self.rtol, len(self.times), method, jets)
        runs, values = started(system, starts), np.empty((size, len(self.times), 2 * n))
        parts = np.divide(changes, starts, out=changes.copy(), where=system.logged & (starts != 0))
        runs = runs._replace(
            z=Changes(np.pad(parts, ((0, 0), (0, 1)))[:, None], 0, 0).after(runs.z, np)
        )
        own = dataclasses.replace(self, task=task, is_timed=True)
        stiff, rows = np.zeros(size, bool), np.arange(size)
        runs = own._leg(leg, rows, varied, runs, stiff, self.times, values, direction)
        own._finish(starts, runs, values)
        return values

    def _run(self, starts: np.ndarray, varied: Varied, values: np.ndarray) -> Runs:
        size = len(starts)
        runs = started(self.system, starts)
        if len(self.legs) > 1 or self.legs[0].effects:
            runs = runs._replace(sign=np.array(runs.sign))
        stiff = np.zeros(size, bool)
        times = reachable_times(self.times, self.legs) if self.is_timed else None
        for number, leg in enumerate(self.legs):
            if number == 0 and not leg.effects:
                runs = self._leg(leg, np.arange(size), varied, runs, stiff, times, values)
                continue
            if number == 0:
                # A pulse at t0 comes after the record of the start.
                opening = Leg(self.t0, self.t0, self.t0, ())
                runs = self._leg(opening, np.arange(size), varied, runs, stiff, times, values)
            rows = np.flatnonzero(runs.status == Status.OK)
            own, its_stiff = rows_of(varied, rows), stiff[rows]
            pulsed = self._pulsed(leg, own, select(runs, rows))
            assign(runs, rows, self._leg(leg, rows, own, pulsed, its_stiff, times, values))
            stiff[rows] = its_stiff
        self._finish(starts, runs, values)
        return runs

    def _limits(self, runs: Runs, t_end: Any, **rest: Any) -> Limits:
        # Steps that only start a leg or land on a requested time do not count against the budget.
        budget = self.max_steps + len(self.times) + 2 * len(self.legs) - 2
        rest |= {"t_end": t_end, "max_steps": budget, "h_max": self.h_max}
        return limits_of(self.system, runs, self.rtol, self.atol, **rest)

    def _leg(
        self,
        leg: Leg,
        rows: np.ndarray,
        varied: Varied,
        runs: Runs,
        stiff: np.ndarray,
        times: np.ndarray | None,
        values: np.ndarray,
        data: Any = (),
    ) -> Runs:
        runs = runs._replace(t=np.broadcast_to(leg.start, len(rows)))
        task = dataclasses.replace(self.task, timed=self.is_timed)
        layout = (
            {"first_row": rows * len(self.times), "rows": len(self.times)} if self.is_timed else {}
        )
        limits = self._limits(runs, leg.end, **layout)
        records = values.reshape(-1, values.shape[-1]) if self.is_timed else None
        # A tolerance that the user chose is met, or the run fails.
        manner = {"switches": self.switches, "allows_for_rounding": self.atol is None}
        return in_rounds(
            self.system, task, varied, runs, limits, data, times, records, stiff=stiff, **manner
        )

    def _pulsed(self, leg: Leg, varied: Varied, runs: Runs) -> Runs:
        if not leg.effects:
            return runs
        system = self.system
        before = after = system.states(runs.z, runs.sign)
        for effect in leg.effects:
            after = system.engine.map(
                effect, system.model, varied, np.full(len(after), leg.nominal), after
            )
        z, sign = coordinates.to_working(after, system.logged)
        # A state that the pulse leaves alone keeps its logarithm, which may be too small for exp.
        is_same = after == before
        return runs._replace(
            z=np.where(is_same, runs.z, z), sign=np.where(is_same, runs.sign, sign)
        )

    def _finish(self, starts: np.ndarray, runs: Runs, values: np.ndarray) -> None:
        if not self.is_timed:
            values[:, 0] = self.system.states(runs.z, runs.sign)
        self._without_negative_zeros(starts, values)
        if self.times[0] == self.t0:
            # Exactly, not by way of a logarithm. An event may have changed the others.
            kept = np.flatnonzero(~triggers(self.system.model._equations).exact_states)
            values[:, 0, kept] = starts[:, kept]
        rows = np.flatnonzero(runs.status != Status.OK)
        if not len(rows):
            return
        ended = select(runs, rows)
        status = refined_status(self.system, ended.status, self.system.states(ended.z, ended.sign))
        runs.status[rows] = status
        if self.is_timed:
            is_lost = np.arange(len(self.times)) >= ended.cursor[:, None]
            is_lost |= self.times > (ended.t + 1e-14 * np.abs(ended.t))[:, None]
        else:
            is_lost = (status != Status.STOPPED)[:, None]
        values[rows] = np.where(is_lost[..., None], np.nan, values[rows])

    def _without_negative_zeros(self, starts: np.ndarray, values: np.ndarray) -> None:
        """A population with no floor, whose sign could not be proved, may end a tolerance below 0."""
        space = self.system.space
        for i in np.flatnonzero(~(space.signed | space.non_negative | self.system.logged)):
            rows = np.flatnonzero((values[..., i] < 0).any(axis=1) & (starts[:, i] >= 0))
            own = np.column_stack([starts[rows, i], values[rows, :, i]])
            atol = self.atol or SIGNED_ATOL * self.rtol * space.scale[i]
            rows = rows[np.nanmin(own, axis=1) > -atol - self.rtol * np.nanmax(own, axis=1)]
            values[rows, :, i] = np.maximum(values[rows, :, i], 0)
