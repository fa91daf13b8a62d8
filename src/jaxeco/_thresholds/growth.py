"""Rare invaders along their residents' orbit: their Floquet exponent, and the reproduction number.

That number is the one by which new infections must be divided for the invaders neither to grow nor
to decline (Bacaër and Guernaoui 2006; Wang and Zhao 2008).
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxeco._core.equations import Equations
from jaxeco._core.model import Model
from jaxeco._core.params import Params
from jaxeco._core.shapes import Indices, PerMember, States
from jaxeco._core.varied import Varied, rows_of
from jaxeco._equilibria.invasion.groups import INSIDE
from jaxeco._equilibria.invasion.split import Split
from jaxeco._system.chart.clocks import with_late_events
from jaxeco._system.orbits import Perturbations, follow
from jaxeco._system.returns import tangents
from jaxeco._system.system import System

# The parameter that multiplies the new infections.
_WEIGHT = "(weight of new infections)"
_RTOL, _STEPS = 1e-11, 10**6
_ROOT_TOL = 1e-9
# On chaos, the mean over a run is no more exact than this allows.
_LONG_RTOL, _LONG_STEPS, _LONG_ROOT_TOL = 1e-7, 10**8, 1e-4
# These take the weight past 1e12. If that brings no growth, there is no reproduction.
_WIDENINGS = 7


@dataclasses.dataclass(frozen=True)
class _Linearised:
    """The residents as they are alone, and the invaders' rates to first order."""

    equations: Equations
    invaders: tuple[int, ...]
    split: Split | None

    def __call__(self, t: Any, y: Any, p: Any) -> Any:
        model = Model(Params({k: p[k] for k, _ in self.equations.parameter_shapes}), self.equations)
        own = np.array(self.invaders)
        inside = y.at[own].set(INSIDE)
        _, change = jax.jvp(
            lambda x: model(t, x), (inside,), (jnp.zeros_like(y).at[own].set(y[own]),)
        )
        growth = change[own]
        if self.split:
            growth += (p[_WEIGHT] - 1) * (self.split(model, inside, t)[0] @ y[own])
        return model(t, y.at[own].set(0)).at[own].set(growth)


@dataclasses.dataclass(frozen=True, eq=False)
class Invaders:
    """Indices and states are the user's, tallies too."""

    system: System
    states: tuple[int, ...]
    # Whether the runs are long ones, that do not end where they began.
    is_long: bool = False

    @classmethod
    def of(cls, system: System, invaders: tuple[int, ...], split: Split | None) -> "Invaders":
        whole = system.space.whole
        model = with_late_events(whole.model)
        equations = dataclasses.replace(
            model._equations,
            rates=_Linearised(model._equations, invaders, split),
            parameter_shapes=(*model._equations.parameter_shapes, (_WEIGHT, ())),
        )
        model = Model(Params({**model.params, _WEIGHT: np.float64(1)}), equations, model._about)
        return cls(System.on(dataclasses.replace(whole, model=model), system.engine), invaders)

    def growth(
        self, varied: Varied, x: States, duration: PerMember, weight: Any = 1.0
    ) -> PerMember:
        system = self.system.at({**varied, _WEIGHT: np.full(len(x), weight, float)}, len(x))
        seeds = system.seeds(x, np.arange(len(x)))
        absent = np.broadcast_to(np.isin(range(system.size), self.states), x.shape)
        if self.is_long:
            rare = Perturbations(
                absent[:, None, :] / len(self.states) ** 0.5, system.scales, absent
            )
            orbit = follow(system, seeds, _LONG_STEPS, _LONG_RTOL, duration, tangents=rare)
            return np.where(orbit.ok, orbit.growth[:, 0] / duration, np.nan)
        rates = tangents.invasion_rates(system, seeds, absent, duration, _STEPS, _RTOL)[0]
        leading = rates[:, self.states].max(axis=1)
        return np.where(leading < np.inf, leading, np.nan)

    def reproduction(self, varied: Varied, x: States, duration: PerMember) -> PerMember:
        """NaN where the invaders would not die out even with no new infections."""
        from scipy.optimize.elementwise import bracket_root, find_root

        decline = -self.growth(varied, x, duration, 0.0)
        numbers, rows = np.full(len(x), np.nan), np.flatnonzero(decline > 0)

        def gaps(logarithm: PerMember, rows: Indices) -> PerMember:
            """By the weight's logarithm this is nearly a straight line, which is 0 at the threshold."""
            growth = self.growth(rows_of(varied, rows), x[rows], duration[rows], np.exp(logarithm))
            return np.log(np.maximum(1 + growth / decline[rows], 1e-9))

        if len(rows):
            guess = -gaps(np.zeros(len(rows)), rows)
            ends = bracket_root(gaps, guess - 0.1, guess + 0.1, args=(rows,), maxiter=_WIDENINGS)
            tolerances = {"xatol": _LONG_ROOT_TOL if self.is_long else _ROOT_TOL}
            root = find_root(gaps, ends.bracket, args=(rows,), tolerances=tolerances)
            is_barren = ~ends.success & (ends.f_bracket[1] < 0)
            numbers[rows] = np.where(
                is_barren, 0.0, np.where(root.success, np.exp(-root.x), np.nan)
            )
        return numbers
