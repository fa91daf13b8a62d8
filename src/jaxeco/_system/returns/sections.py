"""The return maps of a flow: to a plane across it, or to a phase of its forcing."""

import numpy as np

from jaxeco._core.shapes import Indices, Jacobians, PerMember, States
from jaxeco._system.orbits import follow
from jaxeco._system.returns.return_map import ClosedOrbits, ReturnMap
from jaxeco._system.system import Seeds, System
from jaxeco._system.traits import Trait

# A section is laid in the longest of this many steps.
_LOOK_AHEAD = 32
_STEPS_OF_A_PERIOD = 10**6


def return_map(system: System) -> ReturnMap:
    return (StroboscopicMap if system.is_periodic else PoincareMap)(system)


class PoincareMap(ReturnMap):
    """To the plane through each seed that is square to the flow. Cycles may pass through events."""

    shifts = 1

    def normals(self, seeds: Seeds, unit: States) -> States:
        velocity = self.system.rates(seeds) / unit
        return np.nan_to_num(velocity / np.linalg.norm(velocity, axis=1, keepdims=True)) / unit

    def to_section(self, seeds: Seeds, rtol: float) -> Seeds:
        """The middle of a long step, since no section can lie on a jump or a corner."""
        if not len(seeds.z) or not self.system.has(Trait.EVENTS | Trait.SWITCHED_IN_STATE):
            return seeds
        ahead = follow(self.system, seeds, 8 * _LOOK_AHEAD, rtol, rows=_LOOK_AHEAD, every=1)
        rows, longest = np.arange(len(seeds.z)), np.nan_to_num(ahead.step_sizes).argmax(axis=1)
        duration = np.nan_to_num((ahead.times - ahead.step_sizes / 2)[rows, longest])
        return follow(self.system, seeds, 16 * _LOOK_AHEAD, rtol, duration).end

    def projections(self, seeds: Seeds, unit: States, normal: States) -> Jacobians:
        velocity, normal = self.system.rates(seeds) / unit, normal * unit
        along = velocity / (velocity * normal).sum(axis=1, keepdims=True)
        return np.eye(self.system.size) - along[:, :, None] * normal[:, None, :]

    def whole_returns(self, point: Indices, duration: PerMember) -> PerMember:
        return duration

    def _borders(self, cycles: ClosedOrbits, ends: Seeds) -> tuple[States, States, float]:
        # The period is in units of itself.
        velocity = np.nan_to_num(self.system.rates(ends) / cycles.unit * cycles.period[:, None])
        return velocity, cycles.normal * cycles.unit, 0.0


class StroboscopicMap(ReturnMap):
    """To phase 0 of the forcing."""

    shifts = 0

    def normals(self, seeds: Seeds, unit: States) -> States:
        return np.zeros_like(seeds.z)

    def to_section(self, seeds: Seeds, rtol: float) -> Seeds:
        rest = self.system.periods[seeds.point] - seeds.t
        end = follow(self.system, seeds, _STEPS_OF_A_PERIOD, rtol, rest).end
        return end._replace(t=np.zeros(len(rest)), z=self.system.space.reduced(end.z))

    def projections(self, seeds: Seeds, unit: States, normal: States) -> Jacobians:
        return np.tile(np.eye(self.system.size), (len(unit), 1, 1))

    def whole_returns(self, point: Indices, duration: PerMember) -> PerMember:
        periods = self.system.periods[point]
        return periods * np.fmax(np.round(duration / periods), 1)

    def _borders(self, cycles: ClosedOrbits, ends: Seeds) -> tuple[States, States, float]:
        # The period stays as it is.
        return np.zeros_like(cycles.unit), np.zeros_like(cycles.unit), 1.0
