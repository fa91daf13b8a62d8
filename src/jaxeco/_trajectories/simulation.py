"""A checked request for trajectories, whose members can be run in any shares."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from jaxeco._core.progress import report_progress
from jaxeco._core.status import Status, flag_attrs
from jaxeco._core.varied import Varied
from jaxeco._engines.contract import Runs
from jaxeco._engines.threads import over_chunks
from jaxeco._trajectories.outputs import record


@dataclasses.dataclass(frozen=True, eq=False)
class Simulation:
    members: Any
    # `Trajectories`, or with noise `Walks`.
    trajectories: Any
    outputs: tuple[str, ...]
    attrs: dict[str, Any]
    notes: list[str]

    @property
    def runs_per_member(self) -> int:
        return 1

    @property
    def bytes_per_run(self) -> int:
        columns = len(self.members.model.states) + len(self.outputs)
        return 8 * len(self.trajectories.times) * columns + 18

    @property
    def bytes_per_member(self) -> int:
        return self.runs_per_member * self.bytes_per_run

    def warn(self) -> None:
        for note in self.notes:
            warnings.warn(note, UserWarning, stacklevel=4)

    def run(self, share: range) -> dict[str, np.ndarray]:
        """The result's variables for these flat indices, with the members first."""
        return self.of_runs(share)

    def _integrate(
        self, runs: np.ndarray, values: np.ndarray, advanced: Callable[[float], None]
    ) -> tuple[Runs, Varied]:
        starts, varied = self.members.take(runs)
        return self.trajectories.run(starts, varied, values), varied

    def _further(self) -> dict[str, Any]:
        """The name and the type of any variable that takes the runs' `memory`."""
        return {}

    def of_runs(self, share: range) -> dict[str, np.ndarray]:
        trajectories, states = self.trajectories, self.members.model.states
        values = np.empty((len(share), len(trajectories.times), len(states)))
        status, steps = np.empty(len(share), np.int8), np.empty(len(share), np.int64)
        derived = np.empty((*values.shape[:2], len(self.outputs)))
        events, own_events = trajectories.driver.model.events, self.members.model.events
        t_stop = np.empty(len(share) if any(event.stop for event in events) else 0)
        n_events = np.empty(len(share) if own_events else 0, np.int64)
        further = {name: np.empty(len(share), kind) for name, kind in self._further().items()}
        # The runs' worth of work that each chunk has done.
        done: dict[int, int] = {}

        def tell(_: object = None) -> None:
            report_progress(sum(list(done.values())), len(share))

        def run_chunk(rows: slice) -> None:
            indices = share[rows]

            def advanced(part: float) -> None:
                done[rows.start] = int(part * len(indices))
                tell()

            runs, varied = self._integrate(
                np.arange(indices.start, indices.stop), values[rows], advanced
            )
            status[rows], steps[rows] = runs.status, runs.steps
            for own in further.values():
                own[rows] = runs.memory
            if len(t_stop):
                t_stop[rows] = np.where(runs.status == Status.STOPPED, runs.t, np.nan)
            if len(n_events):
                reached = np.isfinite(runs.events.last[:, len(own_events) :]).sum(axis=1)
                n_events[rows] = runs.events.count - reached
            if self.outputs:
                times = trajectories.times[None]
                if len(t_stop) and not trajectories.is_timed:
                    times = np.fmin(times, t_stop[rows, None])
                record(
                    trajectories.driver, self.outputs, varied, times, values[rows], derived[rows]
                )
            done[rows.start] = len(indices)

        engine = trajectories.driver.engine
        numbers = self.members.numbers_in(self.members.bounds)
        over_chunks(run_chunk, len(share), lambda: engine.pace.within(numbers), tell)
        moments = slice(None) if trajectories.is_timed else 0
        arrays = {name: values[:, moments, i] for i, name in enumerate(states)}
        arrays |= {name: derived[:, moments, i] for i, name in enumerate(self.outputs)}
        arrays |= {"ok": status <= Status.STOPPED, "status": status, "steps": steps, **further}
        return arrays | {k: v for k, v in (("t_stop", t_stop), ("n_events", n_events)) if len(v)}

    def _dims(self, name: str, count: int) -> tuple[str, ...]:
        """Those of a variable that has so many after the members'."""
        return ("t",) * count

    def dataset(self, arrays: Mapping[str, np.ndarray]) -> xr.Dataset:
        members, times = self.members, self.trajectories.times
        variables = {
            name: (
                (*members.dims, *self._dims(name, a.ndim - 1)),
                a.reshape(members.shape + a.shape[1:]),
            )
            for name, a in arrays.items()
        }
        coords = members.coords() | {"t": times if self.trajectories.is_timed else times[0]}
        result = xr.Dataset(variables, coords, self.attrs | self.trajectories.driver.engine.attrs)
        result["status"].attrs = flag_attrs(Status)
        return result
