"""A model whose parameters move along a line or over a plane, and the sizes of its states."""

# NumPy's stubs hide .real and .imag on an array whose dtype is not known.
# pyright: reportAttributeAccessIssue=false

import dataclasses
import functools
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from jaxeco._bifurcation.continuation import derivatives
from jaxeco._bifurcation.continuation.arclength import End, Point, Problem
from jaxeco._bifurcation.continuation.regimes import Regime
from jaxeco._core import InputError
from jaxeco._core.ensemble import sample
from jaxeco._core.members import Members
from jaxeco._core.model import Model
from jaxeco._core.params import Params
from jaxeco._core.sampling import irregular
from jaxeco._core.varied import Varied
from jaxeco._equilibria.find.last_check import is_at_rest, with_zeros
from jaxeco._symbolic.triggers import triggers
from jaxeco._system.chart.space import StateSpace
from jaxeco._system.system import System
from jaxeco._system.traits import Trait

# A state is measured against its own value, or against this share of its usual size if smaller.
FLOOR = 0.05
# A signed state or a parameter is known to about this share of its scale or range.
_SPECK = 1e-10
# A slide's pace is at least this many times the states' own. It is not round, so that it is none.
_PACE = 13.7
# A jump runs along its switch if its part across that is below this share of it.
_ALONG = 1e-8


def system_over(
    members: Members,
    ranges: Mapping[str, tuple[float, float]],
    analysis: str,
    honoured: Trait,
    *where: str,
) -> System:
    """The system that holds for these members all across some parameters' ranges."""
    across = Members(members.model, members.ensemble * sample(3, ranges))
    system = System.of(across, analysis, honoured, *where, size=members.size)
    system.space.require_fixed_totals(ranges)
    if any(own.margin is None for own in triggers(system.model._equations).comparisons):
        raise InputError(
            f"{analysis} needs the conditions of the events of {system.model.name} as formulas, and "
            "one has an operation that has none. Use jaxeco.scan, or model.without_events()."
        )
    return system


@dataclasses.dataclass(frozen=True, eq=False)
class ParameterSlice:
    """The parameter vector is `origin + at @ directions`, with `at` between `low` and `high`.

    It is that of the pinned model, in which a branch stays within any conserved totals.
    """

    system: System
    origin: np.ndarray
    directions: np.ndarray
    low: np.ndarray
    high: np.ndarray
    # If each direction is one parameter, their names.
    names: tuple[str, ...] = ()
    # Of a line in a plane, the other parameter.
    held: Mapping[str, float] = dataclasses.field(default_factory=dict)
    # If the model has switches in its states or events, the smooth piece of it that is meant.
    regime: Regime | None = None

    @classmethod
    def over(
        cls, system: System, ranges: Mapping[str, tuple[float, float]], member: Varied | None = None
    ) -> "ParameterSlice":
        """`member` has one value for each parameter that differs from the model's."""
        model = system.model.with_params({k: column[0] for k, column in (member or {}).items()})
        labels = derivatives.parameter_labels(model._equations)
        directions = 1.0 * (np.array(labels) == np.array(list(ranges))[:, None])
        origin = derivatives.parameter_vector(model) * (1 - directions.sum(0))
        low, high = np.array(list(ranges.values()), float).T
        return cls(system, origin, directions, low, high, tuple(ranges))

    @property
    def state_space(self) -> StateSpace:
        return self.system.space

    @functools.cached_property
    def model(self) -> Model:
        return self.regime.model(self.system.model) if self.regime else self.system.model

    def within(self, regime: Regime | None) -> "ParameterSlice":
        return self if regime == self.regime else dataclasses.replace(self, regime=regime)

    def around(self, y: np.ndarray, at: np.ndarray, *, slides: bool = False) -> Regime | None:
        """The regime of a state. If it `slides`, that is along the switches that it lies on."""
        if not self.system.has(Trait.SWITCHED_IN_STATE | Trait.EVENTS):
            return None
        sizes = self.system.sizes(y) if slides else None
        return Regime.at(self.system.model._equations, y, self._parameters(at), sizes)

    def paced(
        self, regime: Regime | None, y: np.ndarray, at: np.ndarray
    ) -> "ParameterSlice | None":
        """Within a regime that holds this rest point; None if that is a slide which no run takes."""
        if not (regime and regime.slides):
            return self.within(regime)
        sides = dataclasses.replace(regime, pieces=tuple(np.floor(regime.pieces).tolist()))
        sizes, p = self.system.sizes(y), self._parameters(at)
        rates, jacobian, _ = (part[0] for part in self.within(sides).jet(y[None], at))
        nudged = y + 1e-4 * sizes * np.eye(len(y))
        squeezes, spread = regime.squeezes(y, p), np.abs(regime.squeezes(nudged, p)).max(axis=1)
        if not (np.abs(squeezes) > _ALONG * spread).all():
            return None
        speed = max(np.abs(jacobian * sizes / sizes[:, None]).max(), np.abs(rates / sizes).max())
        # Powers of 16, so that a slightly different speed does not compile the model again.
        pace = _PACE * 16 ** np.ceil(np.log2(speed) / 4) * (1 if (squeezes > 0).all() else -1)
        return self.within(dataclasses.replace(regime, pace=float(pace)))

    def margins(self, y: np.ndarray, at: np.ndarray) -> np.ndarray:
        """Those of its regime."""
        if not self.regime:
            return np.zeros((0, *y.shape[:-1]))
        return self.regime.margins(y, self._parameters(at))

    def own_modes(self, growths: np.ndarray) -> np.ndarray:
        """Without those of conserved totals, and with infinity for the way onto or off a slide."""
        growths = self.state_space.own_modes(growths)
        if not (self.regime and (pace := self.regime.pace)):
            return growths
        return np.where(np.abs(growths + pace) < 1e-6 * abs(pace), -pace * np.inf, growths)

    def _parameters(self, at: np.ndarray) -> Params:
        return derivatives.parameters(self.system.model._equations, self.theta(at))

    def line(self, moving: int, value: float) -> "ParameterSlice":
        """The line of a plane along which one parameter moves, with the other at `value`."""
        own, other = slice(moving, moving + 1), 1 - moving
        origin = self.origin + value * self.directions[other]
        rest = self.low[own], self.high[own], self.names[own], {self.names[other]: value}
        return ParameterSlice(self.system, origin, self.directions[own], *rest, self.regime)

    def varied_at(self, values: ArrayLike) -> dict[str, np.ndarray]:
        """At each of some values of a line's parameter."""
        column = np.array(values, float, ndmin=1)
        return {self.names[0]: column} | {k: np.full(len(column), v) for k, v in self.held.items()}

    def system_at(self, values: ArrayLike) -> System:
        return self.system.at(self.varied_at(values), np.size(values))

    @functools.cached_property
    def non_negative(self) -> np.ndarray:
        return ~self.state_space.signed

    @property
    def angles(self) -> np.ndarray:
        return self.state_space.angles

    @functools.cached_property
    def widths(self) -> np.ndarray:
        """The width of each state's range, or NaN."""
        return np.ptp(self.state_space.ranges, axis=0)

    def theta(self, at: np.ndarray) -> np.ndarray:
        return self.origin + at @ self.directions

    def jet(self, y: np.ndarray, at: np.ndarray) -> derivatives.Jet:
        """Derivatives at the states `y`, with the slope along the first direction."""
        return derivatives.jet(self.model._equations, y, self.theta(at), self.directions[0])

    def curvature(self, y: np.ndarray, at: np.ndarray, q: np.ndarray) -> derivatives.Curvature:
        """Derivatives at one state, those by the parameters being along the directions."""
        used, equations = np.asarray(self.directions.any(0)), self.model._equations
        whole = derivatives.curvature(equations, y[None], self.theta(at)[None], q[None], used)
        local = derivatives.Curvature(*(part[0] for part in whole))
        return local._replace(
            by_parameter=local.by_parameter @ self.directions[:, used].T,
            bend_by_parameter=local.bend_by_parameter @ self.directions[:, used].T,
        )

    def parameter_scale(self, at: np.ndarray) -> np.ndarray:
        """The range's width, or less at the small end of a range that spans decades."""
        width = self.high - self.low
        least = np.where(self.low * self.high > 0, 0, 0.05 * width)
        return np.minimum(width, 8 * (np.abs(at) + least))

    def checked(
        self, y: np.ndarray, theta: np.ndarray, doubt: float = _SPECK
    ) -> tuple[np.ndarray, np.ndarray]:
        """Equilibria with exact zeros, and whether each passes the last check."""
        if not len(y):
            return y, np.zeros(0, bool)
        space, equations = self.state_space, self.model._equations
        # The parameters are solved for too, and all the terms may vanish with them.
        moves = doubt * (self.high - self.low)[:, None] * self.directions
        slack = sum(np.abs(derivatives.jet(equations, y, theta, move).slope) for move in moves)
        varied, slack = varied_in(space, theta), np.nan_to_num(slack, posinf=0)
        system = dataclasses.replace(self.system, model=self.model)
        y = with_zeros(system, varied, y, _SPECK * space.scale * space.signed, slack)
        return y, is_at_rest(system, varied, y, slack)

    def present(self, y: np.ndarray, at: np.ndarray) -> np.ndarray:
        """The states that are not held at zero by the equations themselves."""
        present = (y != 0) | ~self.non_negative
        if present.all():
            return present
        rates, jacobian, slope = (part[0] for part in self.jet(y[None], at))
        while True:
            fed = (rates != 0) | (slope != 0) | (jacobian[:, present] != 0).any(1)
            if not (fed & ~present).any():
                return present
            present = present | fed


def varied_in(space: StateSpace, theta: np.ndarray) -> dict[str, np.ndarray]:
    """The parameters in which some rows of `theta` differ from the pinned model."""
    params, places = space.pinned.params, derivatives.parameter_places(space.pinned._equations)
    columns = {k: theta[:, own].reshape(len(theta), *params[k].shape) for k, own in places.items()}
    return {k: column for k, column in columns.items() if (column != params[k]).any()}


class Sizes:
    """The usual size of each state, judged from known equilibria with the same states present."""

    def __init__(self, space: ParameterSlice, equilibria: np.ndarray) -> None:
        self._space = space
        self._values = np.abs(equilibria).reshape(-1, len(space.model.states))
        self._known: dict[bytes, np.ndarray] = {}

    def floors(self, present: np.ndarray) -> np.ndarray:
        if present.tobytes() not in self._known:
            self._known[present.tobytes()] = FLOOR * self._usual(present)
        return self._known[present.tobytes()]

    def learn(self, y: np.ndarray, present: np.ndarray) -> None:
        """Take a size from `y` for non-negative states that no known equilibrium has."""
        if (self._space.non_negative & (y > 0) & ~self._values.any(0)).any():
            self._values = np.vstack([self._values, np.abs(y)])
            self._known.pop(present.tobytes(), None)

    def _usual(self, present: np.ndarray) -> np.ndarray:
        space, values = self._space, self._values
        alike = (((values != 0) | ~space.non_negative) == present).all(1)
        sizes = np.where(np.isnan(space.widths), space.state_space.scale, space.widths)
        for state, column in enumerate(values.T):
            # A signed state can be zero but for rounding.
            counted = column > (0 if space.non_negative[state] else 1e-7 * sizes[state])
            if (counted & alike).any():
                sizes[state] = np.median(column[counted & alike])
            elif counted.any():
                sizes[state] = np.quantile(column[counted], 0.25)
        return np.where(space.angles, np.pi, sizes)


class SteadyProblem(Problem):
    """A curve of equilibria. The unknowns: the present states, any others, the parameters."""

    def __init__(
        self, space: ParameterSlice, sizes: Sizes, present: np.ndarray, x: np.ndarray
    ) -> None:
        self.space, self.sizes, self.present = space, sizes, present
        self.low, self.high = space.low, space.high
        self.count = count = int(present.sum())
        self.floors = sizes.floors(present)
        self.scale = np.ones(len(x))
        self.scale[:count] = 8 * (np.abs(x[:count]) * ~space.angles[present] + self.floors[present])
        self.scale[-len(self.low) :] = space.parameter_scale(self.at(x))
        self.weights = self.scale**-2
        self.weights[count : -len(self.low)] = 0

    def state(self, x: np.ndarray) -> np.ndarray:
        y = np.zeros(len(self.present))
        y[self.present] = x[: self.count]
        return y

    def at(self, x: np.ndarray) -> np.ndarray:
        return x[-len(self.low) :]

    def state_scale(self, x: np.ndarray) -> np.ndarray:
        return np.abs(self.state(x)) + self.floors

    def difference(self, x: np.ndarray, origin: np.ndarray) -> np.ndarray:
        gap = x - origin
        wrapped = np.flatnonzero(self.space.angles[self.present])
        gap[..., wrapped] = (gap[..., wrapped] + np.pi) % (2 * np.pi) - np.pi
        return gap

    def rechart(self, point: Point) -> Point:
        problem = self.moved(point)
        return Point(problem, point.x, point.tangent / problem.norm(point.tangent))

    def moved(self, point: Point) -> "SteadyProblem":
        return type(self)(self.space, self.sizes, self.present, point.x)

    def room(self, point: Point) -> float:
        return self.to_extinction(point).min(initial=np.inf)

    def to_extinction(self, point: Point) -> np.ndarray:
        """For each present state, the arclength along the tangent at which it turns negative."""
        y, slope = point.x[: self.count], point.tangent[: self.count]
        falling = self.space.non_negative[self.present] & (slope < 0) & (y > 0)
        return np.where(falling, y / -slope, np.inf)

    def strain(self, before: Point, after: Point) -> float:
        negative = after.x[: self.count] < np.where(before.x[: self.count] > 0, 0, -np.inf)
        return np.inf if (negative & self.space.non_negative[self.present]).any() else 0.0

    def ending(self, points: list[Point]) -> End | None:
        point = points[-1]
        if point.room < 1e-7:
            return End.EXTINCTION
        size = (np.abs(point.x[: self.count]) * FLOOR / self.floors[self.present]).max(initial=0)
        if size > 1e7:
            return End.UNBOUNDED
        if len(points) > 20 and self.parameters_rest(points[-20:], 1e-9):
            return End.UNBOUNDED if size > 3 else End.VERTICAL
        return None

    def margins(self, point: Point) -> np.ndarray:
        if not self.space.regime:
            return super().margins(point)
        # An equilibrium that stays on a border must not be taken over it by rounding.
        blur = 1 + 1e-12 * np.outer([1, -1], irregular(self.present.shape, "blur"))
        return self.space.margins(self.state(point.x) * blur, self.at(point.x)).max(axis=1)

    def why_bordered(self, margin: int) -> End:
        return End.BOUNDARY

    def parameters_rest(self, points: list[Point], tolerance: float) -> bool:
        width = tolerance * self.at(self.scale)
        last = self.at(points[-1].x)
        return all((np.abs(self.at(point.x) - last) < width).all() for point in points)


def eigenvalues(matrix: np.ndarray) -> np.ndarray:
    """Sorted by falling real part, which is set to 0 where rounding could have given its sign."""
    if not np.isfinite(matrix).all():
        return np.full(len(matrix), np.nan + 0j)
    values = matrix[0] + 0j if len(matrix) == 1 else np.linalg.eigvals(matrix).astype(complex)
    sizes = np.abs(values)
    values.real[np.abs(values.real) < 1e-12 * sizes + 1e-14 * sizes.max(initial=0)] = 0
    return np.sort(values)[::-1]


def signed_least(values: np.ndarray) -> float:
    """Has the sign and the zeros of the product of `values`, and the size of the least of them."""
    if not len(values):
        return 1.0
    return float(np.abs(values).min() * np.prod(np.sign(values.real[values.imag == 0])))
