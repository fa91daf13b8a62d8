"""The times at which a forced cycle is cut into legs."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from jaxeco._bifurcation.continuation.slices import ParameterSlice
from jaxeco._system.system import Seeds, System

FEWEST_LEGS, MOST_LEGS = 8, 512
# The first node's phase. It is not round, so that no node falls on a pulse or a switch.
_FIRST_PHASE = 0.0381966


class Legs(NamedTuple):
    """The runs that make up a cycle, from each node to the next."""

    system: System
    seeds: Seeds
    durations: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Phases:
    """A grid of `each` legs in each of some `periods` of the forcing, with one node to a leg."""

    line: ParameterSlice
    periods: int
    each: int = FEWEST_LEGS

    @property
    def size(self) -> int:
        return self.periods * self.each

    @property
    def may_be_doubled(self) -> bool:
        return self.periods % 2 == 0

    @functools.cached_property
    def quadrature(self) -> np.ndarray:
        return np.full((self.size, 1), 1 / self.size)

    def doubled(self) -> "Phases":
        return dataclasses.replace(self, periods=2 * self.periods)

    def halved(self) -> "Phases":
        return dataclasses.replace(self, periods=self.periods // 2)

    def times(self, period: float) -> np.ndarray:
        """Those of the nodes, and the first again after the whole cycle."""
        turns, phases = np.divmod(_FIRST_PHASE + np.arange(self.size + 1) / self.each, 1)
        pulses, usual = self._pulses
        # Pulses keep their times as the period changes, and no node may move past one.
        return turns * period + np.interp(phases, [0, *pulses / usual, 1], [0, *pulses, period])

    @functools.cached_property
    def _pulses(self) -> tuple[np.ndarray, float]:
        line = self.line
        times = np.unique([time for pulse in line.model.pulses for time in pulse.times if time > 0])
        usual = line.model.with_params(
            {self.line.names[0]: (line.low[0] + line.high[0]) / 2}
        ).period
        return times, float(usual)

    def legs(self, z: np.ndarray, sign: np.ndarray, values: list[float]) -> Legs:
        """From the same nodes, at each of some values of the parameter in turn."""
        system, point = self.line.system_at(values), np.arange(len(values)).repeat(self.size)
        times = np.array([self.times(period) for period in system.periods])
        t = system.phase(point, times[:, :-1].ravel())
        z, sign = (np.tile(part, (len(values), 1)) for part in (z, sign))
        return Legs(system, Seeds.of(z, sign, point, t), np.diff(times).ravel())
