"""What the model gives for each observation, at many points of the box at once; and its slopes."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxeco._core.ensemble import sample
from jaxeco._core.model import Model
from jaxeco._inference.fitting import tangent_model
from jaxeco._inference.fitting.box import Box, Points
from jaxeco._inference.fitting.errors import Means
from jaxeco._inference.fitting.tangent_model import change_of
from jaxeco._symbolic.structure import analyse
from jaxeco._system.analysis import prepared
from jaxeco._trajectories import interventions
from jaxeco._trajectories.outputs import record
from jaxeco._trajectories.simulate import simulate
from jaxeco._trajectories.trajectories import Trajectories

# The values, and then their slopes by each coordinate.
Jets = Float[np.ndarray, "point 1+unknown value"]

_NUMBERS_AT_ONCE = 2**22
# The step of a difference in the cube, as a share of the cube root of the tolerance.
_DIFFERENCE = 0.03
# A fall of a tally by less than this many tolerances is the solver's error.
_NO_FALL = 100


@dataclasses.dataclass(frozen=True, eq=False)
class Reading:
    """The sum of some states or outputs at each time; less, for an increase, that at `since`."""

    parts: tuple[str, ...]
    times: np.ndarray
    since: np.ndarray | None = None

    def __getitem__(self, rows: Any) -> "Reading":
        return Reading(
            self.parts, self.times[rows], None if self.since is None else self.since[rows]
        )


@dataclasses.dataclass(frozen=True, eq=False)
class Solvers:
    """Runs of a model at one tolerance. `options` are those of `simulate`."""

    model: Model
    box: Box
    outputs: tuple[str, ...]
    times: np.ndarray
    rtol: float
    options: dict[str, Any]

    def _prepared(self, model: Model, more: dict[str, tuple[float, float]]) -> Any:
        ranges = dict(
            zip(self.box.keys, zip(self.box.low, self.box.high, strict=True), strict=True)
        )
        ensemble = sample(2**16, ranges | more)
        own = self.options | {"rtol": self.rtol, "outputs": ()}
        return prepared(simulate, model, ensemble, self.times, **own)

    @functools.cached_property
    def plain(self) -> Any:
        return self._prepared(self.model, {})

    @functools.cached_property
    def tangent(self) -> Trajectories | None:
        """None if slopes must come from differences."""
        keys, scales = self.box.keys, self.plain.trajectories.system.scales
        if not tangent_model.is_differentiable(self.model, keys):
            return None
        model = tangent_model.tangent_model(self.model, keys, self.outputs, scales)
        return self._prepared(model, {change_of(key): (-1.0, 1.0) for key in keys}).trajectories

    @functools.cached_property
    def starts(self) -> tangent_model.StartOf:
        return tangent_model.StartOf.of(self.model, self.box.keys)


@dataclasses.dataclass(frozen=True, eq=False)
class Predictions:
    """The values of all the readings, one after the other. Those that a run does not reach are NaN."""

    solvers: Solvers
    readings: tuple[Reading, ...]

    @functools.cached_property
    def times(self) -> np.ndarray:
        return times_of(self.readings)

    def means(self, points: Points) -> Means:
        return self._in_chunks(lambda own: self._means(own)[0], points, 1)

    def statuses(self, points: Points) -> np.ndarray:
        return self._in_chunks(lambda own: self._means(own)[1], points, 1)

    def jets(self, points: Points) -> Jets:
        """Slopes are exact, except where a jump or an infinite slope needs differences."""
        runs = 2 * self.solvers.box.size
        if self.solvers.tangent is None:
            return self._in_chunks(self._differences, points, runs)
        jets = self._in_chunks(self._exact, points, runs)
        if (is_lost := ~np.isfinite(jets).all(axis=(1, 2))).any():
            jets[is_lost] = self._in_chunks(self._differences, points[is_lost], runs)
        return jets

    def _in_chunks(self, work: Callable[[Points], np.ndarray], points: Points, runs: int) -> Any:
        width = len(self.solvers.model.states) + len(self.solvers.outputs)
        step = max(1, _NUMBERS_AT_ONCE // (runs * width * len(self.times)))
        return np.concatenate([work(points[i : i + step]) for i in range(0, len(points), step)])

    def _varied(self, points: Points) -> dict[str, np.ndarray]:
        box = self.solvers.box
        return dict(zip(box.keys, box.values(points).T, strict=True))

    def _run(self, whole: Trajectories, varied: dict[str, np.ndarray]) -> tuple[Any, Any, Any]:
        """The states, the outputs and the statuses."""
        system, outputs = whole.system, self.solvers.outputs
        outputs += tuple(map(change_of, outputs)) * (whole is not self.solvers.plain.trajectories)
        legs = interventions.legs(system.model, whole.t0, float(self.times[-1]), (), (), "float64")
        starts = system.engine.map(self.solvers.starts, system.model, varied)
        x = np.empty((len(starts), len(self.times), starts.shape[1]))
        runs = dataclasses.replace(whole, times=self.times, legs=legs).run(starts, varied, x)
        derived = np.empty((*x.shape[:2], len(outputs)))
        if outputs:
            record(system, outputs, varied, self.times[None], x, derived)
        return x, derived, runs.status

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
            found.append(own)
        return np.concatenate(found, axis=1)

    def _means(self, points: Points) -> tuple[Means, np.ndarray]:
        x, derived, status = self._run(self.solvers.plain.trajectories, self._varied(points))
        return self._read(x, derived, are_levels=True), np.asarray(status, np.int8)

    def _exact(self, points: Points) -> Jets:
        box, tangent = self.solvers.box, self.solvers.tangent
        assert tangent is not None
        directions = (box.slopes(points)[:, None] * np.eye(box.size)).reshape(-1, box.size)
        varied = self._varied(np.repeat(points, box.size, axis=0))
        varied |= dict(zip(map(change_of, box.keys), directions.T, strict=True))
        both, derived, _ = self._run(tangent, varied)
        (x, change), (outputs, moves) = np.split(both, 2, axis=2), np.split(derived, 2, axis=2)
        change = np.where(analyse(self.solvers.model._equations).logged, x * change, change)
        means = self._read(x[:: box.size], outputs[:: box.size], are_levels=True)
        slopes = self._read(change, moves, are_levels=False).reshape(*points.shape, -1)
        return np.concatenate([means[:, None], slopes], axis=1)

    def _differences(self, points: Points) -> Jets:
        count, size = points.shape
        steps = _DIFFERENCE * self.solvers.rtol ** (1 / 3) * np.eye(size)
        ends = np.stack([points[:, None] + steps, points[:, None] - steps]).clip(0, 1)
        means = self._means(np.concatenate([ends.reshape(-1, size), points]))[0]
        sides, middle = means[:-count].reshape(2, count, size, -1), means[-count:, None]
        reach = np.einsum("spii->spi", ends - points[:, None])[..., None]
        # Beside where the model fails, the other side serves alone.
        is_sound = np.isfinite(sides).all(axis=3, keepdims=True)
        sides, reach = np.where(is_sound, sides, middle), np.where(is_sound, reach, 0)
        slopes = np.nan_to_num((sides[0] - sides[1]) / (reach[0] - reach[1]), posinf=0, neginf=0)
        return np.concatenate([middle, slopes], axis=1)


def times_of(readings: tuple[Reading, ...]) -> np.ndarray:
    sinces = [own.since for own in readings if own.since is not None]
    return np.unique(np.concatenate([*(own.times for own in readings), *sinces]))
