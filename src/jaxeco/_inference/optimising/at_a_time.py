"""Figures of runs up to a given time. The aim's slopes are exact."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxeco._core.model import Model
from jaxeco._core.status import Status
from jaxeco._core.varied import Varied, repeated
from jaxeco._engines.engine import on_the_cpu
from jaxeco._engines.jets import Jets, Nearby
from jaxeco._inference.fitting.box import Points
from jaxeco._inference.fitting.predictions import Predictions, Reading, Solvers
from jaxeco._inference.fitting.problem import FINAL_RTOL, SEARCH_RTOL
from jaxeco._inference.optimising.figures import Payoffs
from jaxeco._inference.optimising.goals import AIM

# Bounds are checked at so many even times in each stretch of the run; and the stretches are so many in
# the search, and in the end.
_TIMES, _FEW, _MANY = 16, 8, 128
# Round each trough, the times are then made so much finer, so often, until they agree this well.
_FINER, _ZOOMS, _FLAT = 16, 8, 1e-10
_MOST_TROUGHS = 512


@dataclasses.dataclass(frozen=True)
class _OfPath:
    """An aim that reads many times, or its change, as a function for `Engine.map`."""

    times: tuple[float, ...]
    jets: Jets | None = None

    def __call__(self, model: Model, x: Any, *changes: Any) -> Any:
        def aim(model: Model, x: Any) -> Any:
            path, params = x.reshape(-1, len(self.times)).T, jax.tree.map(jnp.asarray, model.params)
            value = dict(model._equations.outputs)[AIM](jnp.array(self.times), path, params)
            return jnp.where(jnp.isnan(x).any(), jnp.nan, jnp.asarray(value, x.dtype).reshape(()))

        def nearby(at: Nearby) -> Any:
            return aim(at.model, x + at.change(changes[0][None]))[None]

        return self.jets.of(nearby, model, changes[1])[0, 0] if self.jets else aim(model, x)


@dataclasses.dataclass(frozen=True, eq=False)
class AtATime(Payoffs):
    times: np.ndarray
    # False while searching, when quick figures will do.
    is_exact: bool = False

    @property
    def stretches(self) -> int:
        return _MANY if self.is_exact else _FEW

    @property
    def attrs(self) -> dict[str, Any]:
        return self._aims.solvers.plain.trajectories.system.engine.attrs

    def _solvers(self, parts: list[str], times: np.ndarray) -> Solvers:
        outputs = tuple(name for name in self.model.outputs if name in parts)
        rtol = FINAL_RTOL if self.is_exact else SEARCH_RTOL
        return Solvers(self.model, self.box, outputs, times, rtol, self.options, self.ensemble)

    @functools.cached_property
    def _aims(self) -> Predictions:
        sums = [(name,) for name in self.model.states] if len(self.times) > 1 else [self.aim.parts]
        solvers = self._solvers([name for own in sums for name in own], self.times)
        return Predictions(solvers, tuple(Reading(own, self.times) for own in sums))

    @functools.cached_property
    def _grid(self) -> np.ndarray:
        t0 = self._aims.solvers.plain.trajectories.t0
        return np.linspace(t0, self.times[-1], _TIMES * self.stretches + 1)

    @functools.cached_property
    def _watched(self) -> Solvers:
        return self._solvers([name for own in self.bounds for name in own.parts], self._grid)

    def _of_paths(self, function: _OfPath, varied: Varied, *arrays: Any) -> np.ndarray:
        return on_the_cpu(self.model, "diffrax").map(function, self.model, varied, *arrays)

    def _aim(self, points: Points, others: Varied) -> np.ndarray:
        found = self._aims.means(points, others)
        if len(self.times) == 1:
            return found[:, 0]
        varied = {**self.box.columns(points), **others}
        return self._of_paths(_OfPath(tuple(self.times)), varied, found)

    def _aim_slopes(self, points: Points, others: Varied) -> np.ndarray:
        found, size = self._aims.jets(points, others), self.box.size
        if len(self.times) == 1:
            return found[:, 1:, 0]
        jets, direction = self.box.directions(points)
        varied = repeated({**self.box.columns(points), **others}, size)
        x, change = found[:, 0].repeat(size, axis=0), found[:, 1:].reshape(-1, found.shape[2])
        slopes = self._of_paths(_OfPath(tuple(self.times), jets), varied, x, change, direction)
        return slopes.reshape(-1, size)

    @property
    def _width(self) -> int:
        return len(self._aims.readings) * len(self.times)

    def values(self, points: Points) -> np.ndarray:
        aims = self.aim.sign * self.over_members(self._aim, points, self._width, np.mean)
        if not self.bounds:
            return aims[:, None]
        parts = np.array_split(points, 1 + len(points) // 512)
        return np.column_stack([aims, np.concatenate(list(map(self._worst, parts)))])

    def slopes(self, points: Points) -> np.ndarray:
        """A trough may move with a pulse or a switch, so those of the bounds are differences."""
        width = 2 * self.box.size * self._width
        exact = self.aim.sign * self.over_members(self._aim_slopes, points, width, np.mean)
        if not self.bounds and np.isfinite(exact).all():
            return exact[..., None]
        found = super().slopes(points)
        found[..., 0] = np.where(np.isfinite(exact), exact, found[..., 0])
        return found

    def _bounded(self, points: Points, times: np.ndarray) -> np.ndarray:
        """The worst member's figures, over (point, bound, time)."""
        readings = tuple(Reading(own.parts, times) for own in self.bounds)
        predictions = Predictions(self._watched, readings)
        signs = np.array([own.sign for own in self.bounds])[:, None]

        def signed(points: Points, others: Varied) -> np.ndarray:
            return signs * predictions.means(points, others).reshape(len(points), len(signs), -1)

        return self.over_members(signed, points, len(signs) * len(times), np.min)

    def _worst(self, points: Points) -> np.ndarray:
        times, edges = self._grid, self._grid[:-1:_TIMES]
        values = self._bounded(points, times)
        for _ in range(_ZOOMS * self.is_exact):
            if not len(new := np.setdiff1d(_round_troughs(times, values, edges), times)):
                break
            order = np.argsort(times := np.append(times, new))
            values = np.concatenate([values, self._bounded(points, new)], axis=2)
            times, values = times[order], values[..., order]
        return np.minimum.reduceat(values, times.searchsorted(edges), axis=2).reshape(
            len(points), -1
        )

    def why_none(self, points: Points) -> str:
        statuses = self.over_members(self._aims.statuses, points, 1, np.max)
        if (status := Status(np.bincount(statuses).argmax())) == Status.OK:
            return "The runs end well, but the aim or a bounded quantity is not a finite number."
        return f"The runs do not reach t = {self.times[-1]:g}. {status.message}"

    def doubts(self, point: Points) -> list[str]:
        return self._aims.solvers.doubts


def _round_troughs(times: np.ndarray, values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Finer times round each trough that may hide the least value of its stretch."""
    padded = np.pad(values, ((0, 0), (0, 0), (1, 1)), mode="reflect")
    before, after, firsts = padded[..., :-2], padded[..., 2:], times.searchsorted(edges)
    least = np.minimum.reduceat(values, firsts, axis=2)[..., edges.searchsorted(times, "right") - 1]
    rise = np.maximum(before, after) - values
    is_open = (values <= np.minimum(before, after)) & (values - rise <= least)
    is_open &= rise > _FLAT * np.abs(values).max(axis=2, keepdims=True)
    heights = np.where(is_open, values - least.min(axis=2, keepdims=True), np.inf).min(axis=(0, 1))
    troughs = np.argsort(heights)[: min(_MOST_TROUGHS, np.isfinite(heights).sum())]
    cells = np.unique(np.clip([troughs - 1, troughs], 0, len(times) - 2))
    return np.linspace(times[cells], times[cells + 1], _FINER + 1)[1:-1].ravel()
