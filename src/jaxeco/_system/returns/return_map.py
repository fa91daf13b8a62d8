"""The map from a section back to it: its returns, its derivatives, fixed points and multipliers."""

import abc
import dataclasses
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Complex
from numpy.typing import ArrayLike

from jaxeco._core.rows import groups_of
from jaxeco._core.shapes import Indices, Jacobians, MemberFlags, PerMember, States, StatesFlags
from jaxeco._core.status import Status
from jaxeco._engines.contract import Task, assign
from jaxeco._engines.watchers.marks import Plane
from jaxeco._system.advance import advance
from jaxeco._system.linear import shortest_solutions
from jaxeco._system.orbits import Orbit, follow
from jaxeco._system.returns import tangents
from jaxeco._system.system import Seeds, System
from jaxeco._system.traits import Trait

# The most returns that one cycle may have.
MAX_CROSSINGS = 128
SHOOTING_RTOL = 1e-11
# A multiplier this close to the unit circle cannot be told from one on it.
NEUTRAL = 1e-6
# Distances are in units of the orbit's own size.
_CLOSED, _LONGEST_STEP, _STILL = 1e-7, 0.3, 1e-5
# A run is given up after so many steps, or so many that have not brought it nearer to closing.
_NEWTON_STEPS, _SETBACKS = 12, 3
# The tolerance of shooting, for as long as a guess is far out.
_ROUGH = 1e-6
# Single shooting is for cycles that runs approach, and gives up on one with a larger multiplier.
_MOST_UNSTABLE = 2


class Guesses(NamedTuple):
    """Orbits that may close after `period`, within `steps`, each with its `unit` of every state."""

    seeds: Seeds
    absent: StatesFlags
    unit: States
    period: PerMember
    steps: PerMember

    def take(self, rows: np.ndarray) -> "Guesses":
        return Guesses(self.seeds.take(rows), *(values[rows] for values in self[1:]))


class ClosedOrbits(NamedTuple):
    """The first fields are those of `Guesses`. `low` and `high` are working coordinates."""

    seeds: Seeds
    absent: StatesFlags
    unit: States
    period: PerMember
    steps: PerMember
    normal: States
    # That of the return map, in `unit`s, by the states that are present.
    jacobian: Jacobians
    low: States
    high: States
    mean: States
    n_peaks: States
    # How far shooting moved the seed.
    moved: PerMember

    def take(self, rows: np.ndarray) -> "ClosedOrbits":
        return ClosedOrbits(self.seeds.take(rows), *(values[rows] for values in self[1:]))


class Multipliers(NamedTuple):
    # By falling modulus.
    values: Complex[np.ndarray, "member mode"]
    # The largest modulus among the states that are present, less that along the cycle.
    radius: PerMember
    # Each absent state's mean growth rate when rare.
    invasion: States


@dataclasses.dataclass(frozen=True, eq=False)
class ReturnMap(abc.ABC):
    """For many members at once. `sections.return_map` gives the one that suits a system."""

    system: System
    # The directions along a cycle in which a run can be shifted: 1, or 0 if a clock fixes its phase.
    shifts: ClassVar[int]

    @abc.abstractmethod
    def normals(self, seeds: Seeds, unit: States) -> States:
        """Those of the sections through the seeds, or zeros if the sections are not planes."""

    @abc.abstractmethod
    def to_section(self, seeds: Seeds, rtol: float) -> Seeds:
        """Points of the same runs through which a section may be laid."""

    @abc.abstractmethod
    def projections(self, seeds: Seeds, unit: States, normal: States) -> Jacobians:
        """Along the flow at the seeds onto the sections with these normals, in units."""

    @abc.abstractmethod
    def whole_returns(self, point: Indices, duration: PerMember) -> PerMember:
        """The nearest duration after which a run can be back on its section."""

    @abc.abstractmethod
    def _borders(self, cycles: ClosedOrbits, ends: Seeds) -> tuple[States, States, float]:
        """What the period adds to Newton's matrix: its column, its row and its corner."""

    @property
    def method(self) -> str:
        """For accurate runs of which only the end counts. Long steps gain nothing between jumps."""
        is_smooth = not self.system.has(Trait.EVENTS | Trait.SWITCHED_IN_STATE)
        return "dopri8" if is_smooth and self.system.engine.attrs["engine"] == "fused" else "tsit5"

    def apply(
        self, cycles: ClosedOrbits, offsets: np.ndarray, rtol: PerMember
    ) -> tuple[np.ndarray, np.ndarray]:
        """Where runs that start at these offsets from each cycle return; and whether each did.

        Offsets are over (cycle, offset, state), in units; an absent species' are of its own numbers.
        """
        system, (count, each, n) = self.system, offsets.shape
        own = Guesses(*cycles[:5]).take(np.repeat(np.arange(count), each))
        seeds = system.displaced(own.seeds, offsets.reshape(-1, n) * own.unit)
        end = advance(
            system, seeds, own.steps, np.repeat(rtol, each), own.period, Task(self.method)
        )
        back = np.where(own.absent & system.logged, system.states(end.z, end.sign), end.z)
        returned = (system.space.wrapped(back - own.seeds.z) / own.unit).reshape(offsets.shape)
        onto = self.projections(cycles.seeds, cycles.unit, cycles.normal)
        return returned @ onto.mT, (end.status == Status.OK).reshape(count, each)

    def linearise(
        self,
        seeds: Seeds,
        duration: PerMember,
        steps: ArrayLike,
        rtol: ArrayLike,
        unit: States,
        mask: np.ndarray,
    ) -> tangents.FlowMatrices:
        """The flow's derivative by the states over a return, or over a leg of one.

        A seed with an empty mask is only run. At a nearby point, that gives the derivative by a
        parameter from the same call.
        """
        return tangents.flow_matrices(self.system, seeds, duration, steps, rtol, unit, mask)

    def full_jacobians(self, cycles: ClosedOrbits, rtol: float) -> Jacobians:
        """With the columns of the absent species, which shooting has no need of."""
        if not cycles.absent.any():
            return cycles.jacobian
        mask = np.repeat(cycles.absent[:, :, None], self.system.size, axis=2)
        rows = np.flatnonzero(cycles.absent.any(axis=1))
        own, jacobian = cycles.take(rows), cycles.jacobian.copy()
        extra = self._matrices(own, rtol, mask[rows]).matrices
        jacobian[rows] += self.projections(own.seeds, own.unit, own.normal) @ extra
        return jacobian

    def _matrices(
        self, cycles: ClosedOrbits, rtol: ArrayLike, mask: np.ndarray
    ) -> tangents.FlowMatrices:
        run = cycles.seeds, cycles.period, cycles.steps, rtol, cycles.unit
        return tangents.flow_matrices(self.system, *run, mask, self.method)

    def fixed_points(self, guesses: Guesses) -> tuple[Indices, ClosedOrbits]:
        """The rows that close, and those orbits with minimal periods."""
        rows, cycles, least = self._closed(guesses, _ROUGH)
        if (is_multiple := least < cycles.period).any():
            again = np.flatnonzero(is_multiple)
            shorter = Guesses(*cycles[:5])._replace(period=least).take(again)
            closed, found, _ = self._closed(shorter, SHOOTING_RTOL)
            assign(cycles, again[closed], found._replace(moved=cycles.moved[again[closed]]))
            is_multiple[again[closed]] = False
        return rows[~is_multiple], cycles.take(~is_multiple)

    def multipliers(self, cycles: ClosedOrbits) -> Multipliers:
        invasion, values = tangents.invasion_rates(
            self.system,
            cycles.seeds,
            cycles.absent,
            cycles.period,
            cycles.steps,
            SHOOTING_RTOL,
            self.method,
        )
        radius = np.zeros(len(invasion))
        for rows in groups_of(cycles.absent):
            present = ~cycles.absent[rows[0]]
            own = np.linalg.eigvals(cycles.jacobian[np.ix_(rows, present, present)]).astype(complex)
            radius[rows] = np.abs(own).max(axis=1, initial=0)
            if self.shifts:
                # The return map has 0 where the flow has the multiplier 1, along the cycle.
                own[np.arange(len(rows)), np.abs(own).argmin(axis=1)] = 1
            values[np.ix_(rows, present)] = own
        values = np.take_along_axis(values, np.argsort(-np.abs(values), axis=1), axis=1)
        return Multipliers(values, radius, invasion)

    def _closed(self, guesses: Guesses, rtol: float) -> tuple[Indices, ClosedOrbits, PerMember]:
        """The rows that close, those orbits with their figures, and their minimal periods."""
        rows, cycles = self._shoot(guesses, rtol)
        seeds, unit = cycles.seeds, cycles.unit
        orbit = follow(
            self.system, seeds, cycles.steps, SHOOTING_RTOL, cycles.period,
            rows=MAX_CROSSINGS, section=Plane(seeds.z, cycles.normal),
        )  # fmt: skip
        seen = slice(np.isfinite(orbit.times).any(axis=0).sum())
        gaps = self.system.space.wrapped(orbit.points[:, seen] - seeds.z[:, None]) / unit[:, None]
        turns = np.round(cycles.period[:, None] / orbit.times[:, seen])
        is_back = (np.abs(gaps).max(axis=2) < 100 * _CLOSED) & (turns <= MAX_CROSSINGS)
        least = cycles.period / np.where(is_back, turns, 1).max(axis=1, initial=1)
        swings = (orbit.high - orbit.low) / unit
        n_peaks = np.where(swings > _STILL, orbit.n_peaks, 0)
        cycles = cycles._replace(low=orbit.low, high=orbit.high, mean=orbit.mean, n_peaks=n_peaks)
        kept = np.flatnonzero(orbit.ok & self._moves(orbit, unit))
        return rows[kept], cycles.take(kept), least[kept]

    def _moves(self, orbit: Orbit, unit: States) -> MemberFlags:
        """Shooting from a slow spiral ends on the focus, which closes with any period."""
        return (((orbit.high - orbit.low) / unit).max(axis=1) > 0.02) | (not self.shifts)

    def _shoot(self, guesses: Guesses, rtol: float) -> tuple[Indices, ClosedOrbits]:
        """Newton's method on the start and the period, with runs at `rtol` until they nearly close."""
        (seeds, absent, unit, period, steps), (count, n) = guesses, guesses.unit.shape
        seeds, unknown = Seeds(*map(np.array, seeds)), np.zeros((count, n))
        cycles = ClosedOrbits(
            seeds, absent, unit, np.array(self.whole_returns(seeds.point, period)), steps,
            self.normals(seeds, unit), np.zeros((count, n, n)), unknown, unknown, unknown, unknown,
            np.zeros(count),
        )  # fmt: skip
        (closed, was_near), rows = np.zeros((2, count), bool), np.arange(count)
        is_rough = np.full(count, rtol > SHOOTING_RTOL)
        shortest, setbacks = np.full(count, np.inf), np.zeros(count, int)
        for _ in range(_NEWTON_STEPS):
            if not len(rows):
                break
            now, own_rtol = cycles.take(rows), np.where(is_rough[rows], rtol, SHOOTING_RTOL)
            orbit, jacobian, step, gap = self._newton_step(now, own_rtol)
            radius = np.abs(np.linalg.eigvals(np.clip(jacobian, -1e100, 1e100))).max(axis=1)
            is_sound = orbit.ok & (radius < _MOST_UNSTABLE) & self._moves(orbit, now.unit)
            is_sound &= ~(orbit.end.z * now.absent).any(axis=1)
            length, is_neutral = np.abs(step).max(axis=1), np.abs(radius - 1) < NEUTRAL
            is_near = (
                is_sound & ~is_rough[rows] & (gap < _CLOSED) & ((length < _CLOSED) | is_neutral)
            )
            # Near a neutral cycle, a rough run's error would decide the step.
            is_blind = is_rough[rows] & (np.abs(radius - 1) < 1e3 * rtol)
            is_rough[rows] &= (length**2 > rtol) & (gap > 10 * rtol) & ~is_blind
            # The multipliers come from the orbit before the last correction, so that must be tiny too.
            is_closed = is_near & ((length < _CLOSED / 100) | is_neutral | was_near[rows])
            was_near[rows], closed[rows], cycles.jacobian[rows] = is_near, is_closed, jacobian
            setbacks[rows] += gap > shortest[rows]
            shortest[rows] = np.minimum(shortest[rows], gap)
            share = np.where(
                (is_closed & is_neutral) | is_blind, 0, np.minimum(1, _LONGEST_STEP / length)
            )
            step *= share[:, None]
            seeds.z[rows] += np.where(now.absent, 0, step[:, :n] * now.unit)
            seeds.stiff[rows] = orbit.end.stiff
            cycles.period[rows] *= 1 + step[:, n] * self.shifts
            rows = rows[is_sound & ~is_closed & (setbacks[rows] < _SETBACKS)]
        moved = np.abs((seeds.z - guesses.seeds.z) / unit).max(axis=1)
        return np.flatnonzero(closed), cycles._replace(moved=moved).take(np.flatnonzero(closed))

    def _newton_step(
        self, now: ClosedOrbits, rtol: PerMember
    ) -> tuple[Orbit, Jacobians, np.ndarray, PerMember]:
        """Each orbit, the map's Jacobian, the step in the start and then the period, and the gap."""
        (count, n), mask = now.unit.shape, ~now.absent[:, :, None] & ~now.absent[:, None, :]
        flow = self._matrices(now, rtol, mask)
        monodromy, end = flow.matrices, flow.orbit.end
        residual = np.nan_to_num(self.system.space.wrapped(end.z - now.seeds.z) / now.unit)
        column, row, corner = self._borders(now, end)
        matrix = np.empty((count, n + 1, n + 1))
        matrix[:, :n, :n], matrix[:, n, n] = monodromy - np.eye(n), corner
        matrix[:, :n, n], matrix[:, n, :n] = column, row
        along = column / ((column * row).sum(axis=1, keepdims=True) + corner)
        jacobian = np.nan_to_num(monodromy - along[:, :, None] * (row[:, None] @ monodromy))
        lengths = np.maximum(np.abs(matrix).max(axis=2), np.finfo(float).tiny)
        right = np.pad(-residual, ((0, 0), (0, 1))) / lengths
        step = shortest_solutions(matrix / lengths[..., None], right)[0]
        return flow.orbit, jacobian, step, np.abs(residual).max(axis=1)
