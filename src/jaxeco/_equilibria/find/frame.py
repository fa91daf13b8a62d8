"""What it takes to refine and classify a model's equilibria, wherever they were found."""

import dataclasses

import numpy as np

from jaxeco._core.model import Model
from jaxeco._core.shapes import Jacobians, PerState, StateFlags, States, StatesFlags
from jaxeco._core.varied import Varied
from jaxeco._engines.engine import Engine
from jaxeco._equilibria.find.newton import matrices, rates_and_jacobian
from jaxeco._system.chart.space import StateSpace

# A state of either sign counts as small below this share of its usual size.
SMALL = 1e-3


@dataclasses.dataclass(frozen=True, eq=False)
class Frame:
    space: StateSpace
    # That of the space: with its totals free, to be given as laws, or pinned.
    model: Model
    engine: Engine
    # The states for which zero is a value like any other, and not an absence.
    signed: StateFlags
    # The usual size of each state.
    centre: PerState

    @property
    def floor(self) -> PerState:
        return np.where(self.signed, SMALL * self.centre, 0.0)

    def absent(self, x: States) -> StatesFlags:
        return (x == 0) & ~self.signed

    def sizes(self, x: States) -> States:
        """The unit in which each state is measured near `x`."""
        return np.where(self.absent(x), self.centre, np.abs(x) + self.floor)

    def linearised(self, varied: Varied, x: States) -> tuple[States, Jacobians]:
        return matrices(self.engine, rates_and_jacobian, self.model, varied, x)
