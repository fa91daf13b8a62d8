"""What the model gives for each observation, at many points of the box at once; and its slopes."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxeco._core.ensemble import Ensemble, grid
from jaxeco._core.model import Model
from jaxeco._core.varied import Varied, repeated, rows_of
from jaxeco._inference.fitting.box import Box, Points
from jaxeco._inference.fitting.changes import ChangeOfOutputs, ChangeOfStart, StartOf
from jaxeco._inference.fitting.errors import Means
from jaxeco._symbolic.surfaces import doubts_of_derivatives
from jaxeco._system.analysis import prepared
from jaxeco._trajectories import interventions
from jaxeco._trajectories.outputs import OutputValues, record
from jaxeco._trajectories.simulate import simulate
from jaxeco._trajectories.trajectories import Trajectories

# The values, and then their slopes by each coordinate.
Jets = Float[np.ndarray, "point 1+unknown value"]

_NUMBERS_AT_ONCE = 2**22
# A fall of a tally by less than this many tolerances is the solver's error.
_NO_FALL = 100


@dataclasses.dataclass(frozen=True, eq=False)
class Reading:
    """The sum of some states or outputs at each time; less, for an increase, that at `since`."""

    parts: tuple[str, ...]
    times: np.ndarray
    since: np.ndarray | None = None
    # What it is multiplied by, if it is the share of so many.
    trials: np.ndarray | None = None

    def __getitem__(self, rows: Any) -> "Reading":
        optional = (None if own is None else own[rows] for own in (self.since, self.trials))
        return Reading(self.parts, self.times[rows], *optional)


@dataclasses.dataclass(frozen=True, eq=False)
class Solvers:
    """Runs of a model at one tolerance. `options` are those of `simulate`, and `others` has further
    parameters that differ between runs."""

    model: Model
    box: Box
    outputs: tuple[str, ...]
    times: np.ndarray
    rtol: float
    options: dict[str, Any]
    others: Ensemble = dataclasses.field(default_factory=lambda: grid({}))

    @functools.cached_property
    def plain(self) -> Any:
        own = self.options | {"rtol": self.rtol, "outputs": ()}
        return prepared(simulate, self.model, self.box.ensemble * self.others, self.times, **own)

    @property
    def doubts(self) -> list[str]:
        model = self.model
        return self.plain.notes + doubts_of_derivatives(model.name, model._equations, self.box.keys)

    @functools.cached_property
    def starts(self) -> StartOf:
        return StartOf.of(self.model)


@dataclasses.dataclass(frozen=True, eq=False)
class Predictions:
    """The values of all the readings, one after the other. Those that a run does not reach are NaN."""

    solvers: Solvers
    readings: tuple[Reading, ...]

    @functools.cached_property
    def times(self) -> np.ndarray:
        return times_of(self.readings)

    def means(self, points: Points, others: Varied | None = None) -> Means:
        """`others` has a row for each point."""
        return self._in_chunks(lambda *own: self._means(*own)[0], points, others, 1)

    def statuses(self, points: Points, others: Varied | None = None) -> np.ndarray:
        return self._in_chunks(lambda *own: self._means(*own)[1], points, others, 1)

    def jets(self, points: Points, others: Varied | None = None) -> Jets:
        """A slope that does not exist, as at a graze, is NaN."""
        return self._in_chunks(self._jets, points, others, 2 * self.solvers.box.size)

    def _in_chunks(
        self, work: Callable[..., np.ndarray], points: Points, others: Varied | None, runs: int
    ) -> Any:
        width = len(self.solvers.model.states) + len(self.solvers.outputs)
        step = max(1, _NUMBERS_AT_ONCE // (runs * width * len(self.times)))
        varied = {**self.solvers.box.columns(points), **(others or {})}
        parts = (slice(first, first + step) for first in range(0, len(points), step))
        return np.concatenate([work(points[rows], rows_of(varied, rows)) for rows in parts])

    @functools.cached_property
    def _trajectories(self) -> Trajectories:
        whole = self.solvers.plain.trajectories
        span = whole.t0, float(self.times[-1])
        legs = interventions.legs(whole.system.model, *span, (), (), "float64")
        return dataclasses.replace(whole, times=self.times, legs=legs)

    def _derived(self, function: Any, width: int, varied: Varied, x: np.ndarray, *more: Any) -> Any:
        derived = np.empty((*x.shape[:2], width * len(self.solvers.outputs)))
        if derived.size:
            record(self._trajectories.system, function, varied, self.times[None], x, derived, *more)
        return derived

    def _read(self, x: np.ndarray, derived: np.ndarray, are_levels: bool) -> np.ndarray:
        states, outputs, found = self.solvers.model.states, self.solvers.outputs, []
        for reading in self.readings:
            total: Any = sum(
                derived[..., outputs.index(k)] if k in outputs else x[..., states.index(k)]
                for k in reading.parts
            )
            own = level = total[:, np.searchsorted(self.times, reading.times)]
            if reading.since is not None:
                own = level - total[:, np.searchsorted(self.times, reading.since)]
                if are_levels:
                    own[(own < 0) & (own > -_NO_FALL * self.solvers.rtol * np.abs(level))] = 0
            found.append(own if reading.trials is None else own * reading.trials)
        return np.concatenate(found, axis=1)

    def _means(self, _: Points, varied: Varied) -> tuple[Means, np.ndarray]:
        system = self._trajectories.system
        starts = system.engine.map(self.solvers.starts, system.model, varied)
        x = np.empty((len(starts), len(self.times), system.size))
        status = self._trajectories.run(starts, varied, x).status
        derived = self._derived(OutputValues(self.solvers.outputs), 1, varied, x)
        return self._read(x, derived, are_levels=True), np.asarray(status, np.int8)

    def _jets(self, points: Points, varied: Varied) -> Jets:
        box, system = self.solvers.box, self._trajectories.system
        (wanted, direction), varied = box.directions(points), repeated(varied, box.size)
        start = ChangeOfStart(self.solvers.starts, wanted)
        starts, changes = system.engine.map(start, system.model, varied, direction)
        both = self._trajectories.with_changes(wanted, starts, changes, direction, varied)
        function = ChangeOfOutputs(OutputValues(self.solvers.outputs), wanted)
        derived = self._derived(function, 2, varied, both, direction)
        (x, change), (outputs, moves) = np.split(both, 2, axis=2), np.split(derived, 2, axis=2)
        means = self._read(x[:: box.size], outputs[:: box.size], are_levels=True)
        slopes = self._read(change, moves, are_levels=False).reshape(*points.shape, -1)
        return np.concatenate([means[:, None], slopes], axis=1)


def times_of(readings: tuple[Reading, ...]) -> np.ndarray:
    sinces = [own.since for own in readings if own.since is not None]
    return np.unique(np.concatenate([*(own.times for own in readings), *sinces]))
