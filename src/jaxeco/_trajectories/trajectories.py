"""One chunk of a simulation: leg by leg, with pulses between and thresholds located."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxeco._core.members import Varied, rows_of
from jaxeco._core.status import Status
from jaxeco._engines.contract import Limits, Runs, Task, assign, select
from jaxeco._engines.driver import Driver
from jaxeco._statespace import coordinates
from jaxeco._trajectories.interventions import Crossing, Leg, StopAtThreshold, Thresholds

# A step that collapses with a state this many times its scale has met a blow-up.
HUGE = 1e6
_LOCATING_ROUNDS = 60


@dataclasses.dataclass(frozen=True, eq=False)
class Trajectories:
    driver: Driver
    task: Task
    switches: bool
    times: np.ndarray
    is_timed: bool
    legs: list[Leg]
    thresholds: Thresholds | None
    rtol: float
    atol: float | None
    max_steps: int
    h_max: float

    def run(self, starts: np.ndarray, varied: Varied, values: np.ndarray) -> Runs:
        """Fill `values`, of shape (members, times, states), and say how each member ended."""
        size = len(starts)
        runs = self.driver.start(starts)
        if self.thresholds or len(self.legs) > 1 or self.legs[0].effects:
            runs = runs._replace(sign=np.array(runs.sign))
        if self.thresholds:
            runs = runs._replace(memory=Crossing(np.zeros(size), runs.z, np.zeros(size)))
        stiff = np.zeros(size, bool)
        times = self._reachable_times() if self.is_timed else None
        for number, leg in enumerate(self.legs):
            if number == 0 and not leg.effects:
                runs = self._leg(leg, np.arange(size), varied, runs, stiff, times, values)
                continue
            if number == 0:
                # A pulse at time 0 comes after the record of the start.
                opening = Leg(0.0, 0.0, 0.0, ())
                runs = self._leg(opening, np.arange(size), varied, runs, stiff, times, values)
            rows = np.flatnonzero(runs.status == Status.OK)
            own, its_stiff = rows_of(varied, rows), stiff[rows]
            pulsed = self._pulsed(leg, own, select(runs, rows))
            assign(runs, rows, self._leg(leg, rows, own, pulsed, its_stiff, times, values))
            stiff[rows] = its_stiff
        self._finish(starts, runs, values)
        return runs

    @property
    def _manner(self) -> dict[str, Any]:
        # A tolerance that the user chose is met, or the run fails.
        return {"switches": self.switches, "allows_for_rounding": self.atol is None}

    def _reachable_times(self) -> np.ndarray:
        """The output times, with any that falls on a jump moved to the end of the leg before it."""
        ends = np.array([leg.end for leg in self.legs])
        nominal_starts = [leg.nominal for leg in self.legs[1:]]
        return np.minimum(self.times, ends[np.searchsorted(nominal_starts, self.times)])

    def _limits(self, runs: Runs, t_end: Any, **rest: Any) -> Limits:
        # Steps that only start a leg or land on a requested time do not count against the budget.
        budget = self.max_steps + len(self.times) + 2 * len(self.legs) - 2
        return self.driver.limits(
            runs, self.rtol, self.atol, t_end=t_end, max_steps=budget, h_max=self.h_max, **rest
        )

    def _leg(
        self,
        leg: Leg,
        rows: np.ndarray,
        varied: Varied,
        runs: Runs,
        stiff: np.ndarray,
        times: np.ndarray | None,
        values: np.ndarray,
    ) -> Runs:
        runs = runs._replace(t=np.broadcast_to(leg.start, len(rows)))
        watcher, data = None, ()
        if self.thresholds:
            watcher = StopAtThreshold(tuple(self.driver.logged.tolist()))
            data = jax.tree.map(
                lambda a: np.broadcast_to(a, (len(rows), *a.shape)), self.thresholds
            )
        task = dataclasses.replace(self.task, watcher=watcher, timed=self.is_timed)
        layout = (
            {"first_row": rows * len(self.times), "rows": len(self.times)} if self.is_timed else {}
        )
        limits = self._limits(runs, leg.end, **layout)
        records = values.reshape(-1, values.shape[-1]) if self.is_timed else None
        runs = self.driver.run(
            task, varied, runs, limits, data, times, records, stiff=stiff, **self._manner
        )
        stopped = np.flatnonzero(runs.status == Status.STOPPED) if self.thresholds else ()
        if len(stopped):
            own = rows_of(varied, stopped)
            located = self._located(own, select(runs, stopped), stiff[stopped])
            assign(runs, stopped, located)
            # The cubic dipped under a threshold, but the solution did not.
            again = stopped[located.status == Status.OK]
            if len(again):
                resumed = leg._replace(start=runs.t[again])
                own, rest = rows_of(varied, again), (stiff[again], times, values)
                assign(
                    runs, again, self._leg(resumed, rows[again], own, select(runs, again), *rest)
                )
        return runs

    def _located(self, varied: Varied, runs: Runs, stiff: np.ndarray) -> Runs:
        """Move each run back to its crossing, by the Illinois method on fresh integrations."""
        assert self.thresholds
        weights, levels = self.thresholds
        origin = self.driver.resume(runs.memory.z, runs.sign, runs.memory.t)

        def margin_at(t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            start = origin._replace(h=t - origin.t)
            ended = self.driver.run(
                self.task,
                varied,
                start,
                self._limits(start, t),
                stiff=stiff,
                **self._manner,
            )
            return (self.driver.states(ended) @ weights.T - levels).min(axis=1), ended.z

        low, high = origin.t, runs.memory.passed_by
        at_low = (self.driver.states(origin) @ weights.T - levels).min(axis=1)
        at_high, z = margin_at(high)
        is_real = (at_high <= 0) | (
            (self.driver.states(runs) @ weights.T - levels).min(axis=1) <= 0
        )
        # Where the dip was false and the step's end has passed, the crossing comes after the dip.
        late = is_real & (at_high > 0)
        high, z = np.where(late, runs.t, high), np.where(late[:, None], runs.z, z)
        at_high = np.where(late, -at_low, at_high)
        resolution = max(1e-3 * self.rtol, 4 * np.finfo(self.driver.engine.attrs["precision"]).eps)
        last_passed = np.zeros(len(low), bool)
        for _ in range(_LOCATING_ROUNDS):
            is_open = is_real & (at_low > 0) & (at_high < 0) & (high - low > resolution * high)
            if not is_open.any():
                break
            fraction = np.divide(at_low, at_low - at_high, where=is_open, out=np.ones(len(low)))
            t = low + np.clip(fraction, 1e-3, 1 - 1e-3) * (high - low)
            margin, at_t = margin_at(t)
            passed, short = is_open & (margin <= 0), is_open & (margin > 0)
            at_low = np.where(short, margin, np.where(passed & last_passed, at_low / 2, at_low))
            at_high = np.where(passed, margin, np.where(short & ~last_passed, at_high / 2, at_high))
            low, high = np.where(short, t, low), np.where(passed, t, high)
            z, last_passed = np.where(passed[:, None], at_t, z), passed
        return runs._replace(
            t=np.where(is_real, high, runs.t),
            z=np.where(is_real[:, None], z, runs.z),
            status=np.where(is_real, Status.STOPPED, Status.OK),
        )

    def _pulsed(self, leg: Leg, varied: Varied, runs: Runs) -> Runs:
        if not leg.effects:
            return runs
        driver = self.driver
        before = after = driver.states(runs)
        for effect in leg.effects:
            after = driver.engine.map(
                effect, driver.model, varied, np.full(len(after), leg.nominal), after
            )
        z, sign = coordinates.to_working(after, driver.logged)
        # A state that the pulse leaves alone keeps its logarithm, which may be too small for exp.
        is_same = after == before
        return runs._replace(
            z=np.where(is_same, runs.z, z), sign=np.where(is_same, runs.sign, sign)
        )

    def _finish(self, starts: np.ndarray, runs: Runs, values: np.ndarray) -> None:
        if not self.is_timed:
            values[:, 0] = self.driver.states(runs)
        if self.times[0] == 0:
            # Exactly, not by way of a logarithm.
            values[:, 0] = starts
        rows = np.flatnonzero(runs.status != Status.OK)
        if not len(rows):
            return
        ended = select(runs, rows)
        status = refined_status(self.driver, ended)
        runs.status[rows] = status
        if self.is_timed:
            is_lost = np.arange(len(self.times)) >= ended.cursor[:, None]
            is_lost |= self.times > ended.t[:, None] * (1 + 1e-14)
        else:
            is_lost = (status != Status.STOPPED)[:, None]
        values[rows] = np.where(is_lost[..., None], np.nan, values[rows])


def refined_status(driver: Driver, runs: Runs) -> np.ndarray:
    """Tell a blow-up in finite time, which shows as a collapsed step, from a singular rate."""
    is_huge = (np.abs(driver.states(runs)) > HUGE * driver.scales).any(axis=1)
    return np.where((runs.status == Status.STEP_TOO_SMALL) & is_huge, Status.BLOW_UP, runs.status)
