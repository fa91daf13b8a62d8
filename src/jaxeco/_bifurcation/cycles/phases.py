"""The times at which a cycle is cut into legs, for multiple shooting."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from jaxeco._bifurcation.continuation.slices import ParameterSlice
from jaxeco._system.system import Seeds, System

FEWEST_LEGS, MOST_LEGS = 8, 512
# The first node's phase. It is not round, so that no node falls on a pulse or a switch in time.
_FIRST_PHASE = 0.0381966
# In shares of a usual leg: a stretch between two breaks that is shorter than the first gets no node,
# and nodes are laid anew once one is nearer to a break than the second.
_NO_ROOM, _TOO_NEAR = 0.6, 0.15


class Legs(NamedTuple):
    """The runs that make up a cycle, from each node to the next."""

    system: System
    seeds: Seeds
    durations: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Phases:
    """About `each` legs in each of some `periods`, with one node to a leg.

    The periods are the forcing's, or without forcing equal parts of the cycle. Nodes keep clear of
    the phases of `breaks`, where a state or its rate jumps.
    """

    line: ParameterSlice
    periods: int
    each: int = FEWEST_LEGS
    breaks: tuple[float, ...] = ()

    @functools.cached_property
    def places(self) -> np.ndarray:
        """The nodes' phases within one period."""
        if not self.breaks:
            return np.sort((_FIRST_PHASE + np.arange(self.each) / self.each) % 1)
        starts = np.sort(self.breaks)
        gaps = np.diff(starts, append=starts[0] + 1)
        counts = np.ceil(gaps * self.each) * (gaps >= min(_NO_ROOM / self.each, 0.6 * gaps.max()))
        parts = zip(starts, gaps, counts, strict=True)
        return np.sort(np.concatenate([a + b * (np.arange(n) + 0.49) / n for a, b, n in parts]) % 1)

    @property
    def size(self) -> int:
        return self.periods * len(self.places)

    @property
    def may_be_doubled(self) -> bool:
        return self.periods % 2 == 0

    @functools.cached_property
    def quadrature(self) -> np.ndarray:
        gaps = np.diff(self.places, append=self.places[0] + 1) / self.periods
        return np.tile((gaps + np.roll(gaps, 1)) / 2, self.periods)[:, None]

    def doubled(self) -> "Phases":
        return dataclasses.replace(self, periods=2 * self.periods)

    def halved(self) -> "Phases":
        return dataclasses.replace(self, periods=self.periods // 2)

    def is_clear_of(self, breaks: tuple[float, ...]) -> bool:
        def clearance(phases: tuple[float, ...]) -> float:
            return np.abs((self.places[:, None] - phases + 0.5) % 1 - 0.5).min(initial=np.inf)

        return clearance(breaks) > min(_TOO_NEAR / self.each, clearance(self.breaks) / 2)

    def times(self, period: float) -> np.ndarray:
        """Those of the nodes, and the first again after the whole cycle."""
        turns, place = np.divmod(np.arange(self.size + 1), len(self.places))
        return turns * period + np.interp(self.places[place], *self._clock(period))

    def phases(self, times: np.ndarray, period: float) -> tuple[float, ...]:
        shares, moments = self._clock(period)
        return tuple(np.interp(times % period, moments, shares).tolist())

    def _clock(self, period: float) -> tuple[list[float], list[float]]:
        """Pulses keep their times as the period changes, and no node may move past one."""
        times, usual = self._pulses
        return [0, *times / usual, 1], [0, *times, period]

    @functools.cached_property
    def _pulses(self) -> tuple[np.ndarray, float]:
        line = self.line
        times = np.unique([time for pulse in line.model.pulses for time in pulse.times if time > 0])
        middle = {line.names[0]: (line.low[0] + line.high[0]) / 2}
        return times, float(line.model.with_params(middle).period) if len(times) else 1.0

    def legs(self, z: np.ndarray, sign: np.ndarray, values: list[float], duration: float) -> Legs:
        """From the same nodes, at each of some values of the parameter in turn.

        `duration` is that of the whole cycle, unless the forcing sets it.
        """
        system, point = self.line.system_at(values), np.arange(len(values)).repeat(self.size)
        periods = system.periods if system.is_periodic else [duration / self.periods] * len(values)
        times = np.array([self.times(period) for period in periods])
        t = system.phase(point, times[:, :-1].ravel())
        z, sign = (np.tile(part, (len(values), 1)) for part in (z, sign))
        return Legs(system, Seeds.of(z, sign, point, t), np.diff(times).ravel())
