"""A model made ready to analyse: its chart, its traits, its rates, and the engine that runs it."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxeco._core import InputError
from jaxeco._core.members import Members
from jaxeco._core.model import Model
from jaxeco._core.model_calls import parameter_column
from jaxeco._core.model_checks import require_pulses_within
from jaxeco._core.shapes import (
    Indices,
    Jacobians,
    MemberFlags,
    PerMember,
    PerState,
    StateFlags,
    States,
    StatesFlags,
)
from jaxeco._core.varied import Varied, rows_of
from jaxeco._engines import coordinates
from jaxeco._engines.breaks.clock import pulse_blur
from jaxeco._engines.breaks.sliding import SurfaceWatch
from jaxeco._engines.coordinates import TURN
from jaxeco._engines.engine import Engine, choose_engine
from jaxeco._symbolic.structure import analyse, is_forced
from jaxeco._symbolic.surfaces import has_jumps
from jaxeco._system.chart.build import state_space
from jaxeco._system.chart.space import Cases, StateSpace
from jaxeco._system.linear import matrices, rates_and_jacobian
from jaxeco._system.traits import ANY_RUN, Trait, has, require

# A state of either sign counts as small below this share of its usual size.
SMALL = 1e-3
# An absent species is measured in this fraction of its scale. A trap may be thin in that direction,
# because a species that cannot invade decays exponentially.
ABSENT_UNIT = 1e-2
# Outside a run, a state is on a switch if it would be in a run of this tolerance.
_ON_A_SWITCH = 1e-5


class Seeds(NamedTuple):
    """States in working coordinates, each at one of a system's parameter points."""

    point: Indices
    t: PerMember
    z: States
    sign: States
    stiff: MemberFlags

    @classmethod
    def of(cls, z: States, sign: States, point: ArrayLike = 0, t: ArrayLike = 0.0) -> "Seeds":
        point, t = np.broadcast_to(point, len(z)), np.broadcast_to(t, len(z))
        return cls(point, t, z, sign, np.zeros(len(z), bool))

    def take(self, rows: Any) -> "Seeds":
        return Seeds(*(column[rows] for column in self))

    def repeat(self, times: int) -> "Seeds":
        return Seeds(*(np.repeat(column, times, axis=0) for column in self))


@dataclasses.dataclass(frozen=True, eq=False)
class System:
    """At `count` parameter points. `advance` runs it, and `ReturnMap` follows its cycles."""

    space: StateSpace
    engine: Engine
    # What the engine is given: the model without its tallies, held to its totals.
    model: Model
    # To Newton's method: the states for which zero is no absence, and each state's usual size.
    signed: StateFlags
    centre: PerState
    _: dataclasses.KW_ONLY
    # The parameters that differ between the points, each with a value for every point.
    varied: Varied = dataclasses.field(default_factory=dict)
    count: int = 1

    @staticmethod
    def of(
        members: Members,
        analysis: str = "simulate",
        honoured: Trait = ANY_RUN,
        *where: str,
        chart: Callable[[Members], StateSpace] = state_space,
        obstacle: str | None = None,
        size: int | None = None,
    ) -> "System":
        """For an `analysis`, which is refused a model with any trait that is not `honoured`.

        `where` is the engine, the device and the precision, for a job of about `size` runs.
        """
        space = chart(members)
        require(space, analysis, honoured)
        engine = choose_engine(members.model, *where, obstacle=obstacle, size=size or members.size)
        return System.on(space, engine)

    @staticmethod
    def on(space: StateSpace, engine: Engine) -> "System":
        """For a model that an analysis derives from one that has passed its gate."""
        return System(space, engine, space.pinned, space.signed, space.scale)

    def at(self, varied: Varied, count: int) -> Self:
        return dataclasses.replace(self, varied=varied, count=count)

    def over(self, members: Members) -> Self:
        """For other members, which must be among those that it was made for."""
        return dataclasses.replace(self, space=self.space.over(members))

    @functools.cached_property
    def whole(self) -> "System":
        """The model as it is written, with its tallies, at the same points."""
        return System.on(self.space.whole, self.engine).at(self.varied, self.count)

    # Traits.

    @property
    def traits(self) -> Trait:
        return Trait(sum(trait.value for trait in Trait if self.has(trait)))

    def has(self, any_of: Trait) -> bool:
        return has(self.space, any_of)

    @functools.cached_property
    def is_periodic(self) -> bool:
        """Whether it has forcing with a period, and so cycles where others have equilibria."""
        equations = self.model._equations
        return equations.period is not None and is_forced(equations)

    # Parameter points, and their clocks.

    @property
    def cases(self) -> Cases:
        """The points. Their totals are pinned, and so need no laws."""
        return Cases(self.count, self.varied, None)

    def parameters(self, point: Indices) -> Varied:
        return rows_of(self.varied, point)

    @functools.cached_property
    def periods(self) -> PerMember:
        """That of the forcing at each point, if it `is_periodic`."""
        model, period = self.model, self.model._equations.period
        if callable(period) and self.varied:
            periods = np.broadcast_to(
                parameter_column(period, model.params, self.varied), self.count
            )
        else:
            periods = np.full(self.count, float(model.period))
        if not ((periods > 0) & (periods < np.inf)).all():
            raise InputError(
                f"The period of {model.name} must be positive at every parameter value."
            )
        require_pulses_within(model, periods.min())
        return periods

    def phase(self, point: Indices, t: PerMember) -> PerMember:
        """The earliest time that is the same as `t` to the model, so that time keeps its digits."""
        if not self.is_periodic:
            return np.zeros(len(point))
        period = self.periods[point]
        phase, eps = np.mod(t, period), float(np.finfo(float).eps)
        # A run that has ended just before a pulse must still be there, by the finer clock.
        for time in {time for pulse in self.model.pulses for time in pulse.times}:
            gap = np.mod(phase - time + period / 2, period) - period / 2
            phase = np.where(np.abs(gap) <= pulse_blur(t, period, eps), time, phase)
        return phase

    # The chart: working coordinates are log |x| for the `logged` states, and x for the others.

    @property
    def size(self) -> int:
        return self.space.size

    @property
    def scales(self) -> PerState:
        return self.space.scale

    @property
    def angles(self) -> StateFlags:
        return self.space.angles

    @property
    def populations(self) -> StateFlags:
        return self.space.populations

    @functools.cached_property
    def logged(self) -> StateFlags:
        return np.array(analyse(self.model._equations).logged)

    @property
    def can_vanish(self) -> StateFlags:
        return self.populations | self.logged

    def seeds(self, x: States, point: ArrayLike = 0, t: ArrayLike = 0.0) -> Seeds:
        return Seeds.of(*coordinates.to_working(x, self.logged), point, t)

    def states(self, z: np.ndarray, sign: np.ndarray) -> np.ndarray:
        return coordinates.from_working(z, sign, self.logged)

    def exactly_absent(self, seeds: Seeds) -> StatesFlags:
        return np.where(self.logged, seeds.sign == 0, self.populations & (seeds.z == 0))

    def without(self, seeds: Seeds, absent: StatesFlags) -> Seeds:
        sign = np.where(absent & self.logged, 0.0, seeds.sign)
        return seeds._replace(z=np.where(absent, 0.0, seeds.z), sign=sign)

    def displaced(self, seeds: Seeds, offsets: States) -> Seeds:
        """Seeds moved in their working coordinates, or in its own units for an absent species."""
        z, is_own_units = seeds.z + offsets, self.logged & (seeds.sign == 0)
        sign = np.where(is_own_units, np.sign(z), seeds.sign)
        return seeds._replace(z=np.log(np.abs(z), where=is_own_units & (z != 0), out=z), sign=sign)

    def is_relative(self, z: States) -> StatesFlags:
        """The populations that are not logged, and yet are known to a share of their own size."""
        return self.populations & ~self.logged & (z > 0)

    def units(self, low: np.ndarray, high: np.ndarray, absent: np.ndarray) -> np.ndarray:
        """The size of an orbit in each working coordinate, kept away from zero."""
        size = np.abs(high)
        own = np.where(self.populations, size + 1e-30 * self.scales, np.maximum(size, self.scales))
        least = SMALL * np.where(self.logged | self.angles, 1, own)
        extent = np.where(self.angles, np.minimum(high - low, TURN), high - low)
        return np.where(absent, ABSENT_UNIT * self.scales, np.maximum(extent, least))

    def extremes(
        self, low: np.ndarray, high: np.ndarray, sign: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """An orbit's least and greatest states, from those of its working coordinates."""
        ends = self.states(low, sign), self.states(high, sign)
        low, high = np.minimum(*ends), np.maximum(*ends)
        middle, half = self.space.reduced((low + high) / 2), (high - low) / 2
        rotates = self.angles & (half >= 0.99 * math.pi)
        middle = np.where(rotates, self.space.reduced(np.zeros(self.size)), middle)
        half = np.where(rotates, math.pi, half)
        return np.where(self.angles, middle - half, low), np.where(self.angles, middle + half, high)

    @property
    def floor(self) -> PerState:
        return np.where(self.signed, SMALL * self.centre, 0.0)

    def absent(self, x: States) -> StatesFlags:
        return (x == 0) & ~self.signed

    def sizes(self, x: States) -> States:
        """The unit in which each state is measured near `x`."""
        return np.where(self.absent(x), self.centre, np.abs(x) + self.floor)

    # Rates.

    def rates(self, seeds: Seeds) -> States:
        """Those of the working coordinates."""
        at, function = (seeds.t, seeds.z, seeds.sign), WorkingRates(tuple(self.logged.tolist()))
        return self.engine.map(function, self.model, self.parameters(seeds.point), *at)

    def linearised(self, varied: Varied, x: States) -> tuple[States, Jacobians]:
        """The rates of the states themselves, and their Jacobian."""
        return matrices(self.engine, rates_and_jacobian, self.model, varied, x)


@dataclasses.dataclass(frozen=True)
class WorkingRates:
    """The rates of the working coordinates, with any switches as they are at `beside`."""

    logged: tuple[bool, ...]

    def __call__(self, model: Model, t: Any, z: Any, sign: Any, beside: Any = None) -> jax.Array:
        x, beside = coordinates.states(z, sign, self.logged), z if beside is None else beside
        if not has_jumps(model._equations):
            return jnp.where(sign == 0, 0, coordinates.growth(model, t, x, sign, self.logged))
        watch = SurfaceWatch(model, float(np.finfo(z.dtype).eps))
        pieces = watch.found(t, coordinates.states(beside, sign, self.logged), beside, _ON_A_SWITCH)
        return jnp.where(sign == 0, 0, watch.rates(pieces, t, x))
