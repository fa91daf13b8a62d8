"""A checked request for trajectories, whose members can be run in any shares."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np
import xarray as xr

from jaxeco._core.clashes import require_free_names
from jaxeco._core.members import Members
from jaxeco._core.progress import report_progress
from jaxeco._core.status import Status, flag_attrs
from jaxeco._core.varied import Varied
from jaxeco._engines.contract import Runs
from jaxeco._engines.threads import over_chunks
from jaxeco._system.analysis import Analysis, Piece
from jaxeco._trajectories.outputs import OutputValues, record

_USUAL_BYTES = 2**26


@dataclasses.dataclass(frozen=True, eq=False)
class Simulation(Analysis):
    members: Members
    # `Trajectories`, or with noise `Walks`.
    trajectories: Any
    outputs: tuple[str, ...]
    attrs: dict[str, Any]
    notes: list[str]

    has_starts = True
    own_names: ClassVar[tuple[str, ...]] = "t", "ok", "status", "steps", "t_stop", "n_events"
    codes: ClassVar = {"status": flag_attrs(Status)}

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

    @property
    def usual_chunk(self) -> int:
        return max(1, min(10**6 // self.runs_per_member, _USUAL_BYTES // self.bytes_per_member))

    def in_words(self) -> str:
        count = len(self.trajectories.times)
        return f"{self._what} at {count:,} time{'s' * (count > 1)}"

    @property
    def _what(self) -> str:
        return f"{self.members.size:,} members"

    def coords(self) -> dict[str, Any]:
        times = self.trajectories.times
        return {"t": times if self.trajectories.is_timed else times[0]}

    def named(self) -> Self:
        """Once it is clear that the model leaves the result its names. A fit needs none of them."""
        require_free_names(self.members, self.own_names, self.outputs)
        return self

    def result(self) -> xr.Dataset:
        return Analysis.result(self.named())

    def warn(self) -> None:
        for note in self.notes:
            warnings.warn(note, UserWarning, stacklevel=6)

    def run(self, share: range) -> Piece:
        variables = {k: (self._dims(k, v.ndim - 1), v) for k, v in self.arrays(share).items()}
        return Piece(variables, self.attrs | self.trajectories.system.engine.attrs)

    def arrays(self, share: range) -> dict[str, np.ndarray]:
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
        events, own_events = trajectories.system.model.events, self.members.model.events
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
                outputs = OutputValues(self.outputs)
                record(trajectories.system, outputs, varied, times, values[rows], derived[rows])
            done[rows.start] = len(indices)

        engine = trajectories.system.engine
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
