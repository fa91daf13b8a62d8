"""What every curve of cycles shares, whether it is solved by collocation or by shooting.

The unknowns are the present states at the nodes of a grid, the log of the period, and the
parameter. A state that cannot cross zero is held as its logarithm, so a cycle may pass arbitrarily
close to extinction.
"""

# NumPy's stubs hide .real and .imag on an array whose dtype is not known.
# pyright: reportAttributeAccessIssue=false

import copy
import dataclasses
import functools
import math
from typing import Any, Self

import numpy as np

from jaxeco._bifurcation.continuation.arclength import End, Point, Problem, correct
from jaxeco._bifurcation.continuation.slices import ParameterSlice, signed_least
from jaxeco._bifurcation.cycles.routes import Route

# Below this a state is held, not exp(u): its per-capita rate no longer depends on it.
DEEPEST = -250.0
# The size of the first step from a Hopf point or a period doubling.
FIRST_STEP = 4e-3
# Multipliers closer to the unit circle than this have no known side.
NEUTRAL = 1e-8
# Beside a larger multiplier than this, the others are lost in its error.
DROWNS = 1e100
# The logarithm of a state's share of its usual size, below which it is all but extinct.
FADED = -11.0
# The steps past the end of a branch at which it is asked whether the cycle has another route.
PROBES = 1e-5, 1e-4, 1e-3
# Far from a cycle, updates are cut to this size, until they are below the second.
_LONGEST_UPDATE, _NEAR, _DAMPED_STEPS = 0.7, 1e-3, 30


@dataclasses.dataclass(frozen=True, eq=False)
class Coordinates:
    """y = unit * exp(u) where `logged`, and otherwise y = unit * u. Absent states are 0."""

    space: ParameterSlice
    present: np.ndarray
    logged: np.ndarray
    unit: np.ndarray

    def states(self, u: np.ndarray, deepest: float = -np.inf) -> np.ndarray:
        y = np.zeros((*u.shape[:-1], len(self.present)))
        y[..., self.present] = self.unit * np.where(self.logged, np.exp(np.maximum(u, deepest)), u)
        return y

    def working(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The engine's coordinates and signs for each row of `u`, however rare a state is."""
        rows, logged = self.present, self.space.system.logged
        z, sign = self.states(u), np.where(logged, 0.0, 1.0)
        z[:, rows] = np.where(logged[rows], u + np.log(np.abs(self.unit)), z[:, rows])
        sign[rows] = np.sign(self.unit)
        return z, np.broadcast_to(sign, z.shape)

    def unknowns(self, z: np.ndarray) -> np.ndarray:
        """The inverse of `working`."""
        z = z[..., self.present]
        logs = np.where(self.space.system.logged[self.present], z, np.log(z))
        return np.where(self.logged, logs - np.log(np.abs(self.unit)), z / self.unit)

    def stretch(self, z: np.ndarray) -> np.ndarray:
        """The derivative of each of the engine's coordinates by its unknown; if absent, a scale."""
        rows, stretch = self.present, np.tile(self.space.system.scales, (len(z), 1))
        own = np.where(self.logged, z[:, rows], self.unit)
        stretch[:, rows] = np.where(self.space.system.logged[rows], 1, own)
        return stretch

    def only(self, kept: np.ndarray) -> "Coordinates":
        """Those of the face on which just some of the present states are left."""
        present = self.present.copy()
        present[self.present] = kept
        return Coordinates(self.space, present, self.logged[kept], self.unit[kept])

    def field(self, u: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, ...]:
        """du/dt, its derivatives by u and by the parameter, and the absent states' Jacobian."""
        flat, rows = u.reshape(-1, u.shape[-1]), self.present
        y = self.states(flat, DEEPEST)
        rates, jacobian, slope = self.space.jet(y, at)
        outer = jacobian[:, ~rows][:, :, ~rows]
        if outer.size:
            y, rates, slope = y[:, rows], rates[:, rows], slope[:, rows]
            jacobian = jacobian[:, rows][:, :, rows]
        stretch = np.where(self.logged, y, self.unit)
        rates, slope = rates / stretch, slope / stretch
        jacobian = jacobian * stretch[:, None, :] / stretch[:, :, None]
        np.einsum("pii->pi", jacobian)[:] -= rates * self.logged
        if (held := (flat < DEEPEST) & self.logged).any():
            # Two states that feed each other down there have lost their ratio.
            rates[(np.abs(jacobian * held[:, None, :]) > 1e-6).any((1, 2))] = np.nan
        parts = rates, jacobian, slope, outer
        return tuple(part.reshape(*u.shape[:-1], *part.shape[1:]) for part in parts)


@dataclasses.dataclass(eq=False, kw_only=True)
class Spectra:
    """What one Newton step learns of a cycle, and what is later worked out from that."""

    multipliers: tuple[np.ndarray, np.ndarray] | None = None
    nearness: np.ndarray | None = None


class CycleCurve(Problem):
    """Equations near the cycle `x`. A `doubled` branch ends where its two halves agree.

    The `grid` has a `size` in intervals, the `quadrature` weight of each node of each, can be
    `doubled()` and `halved()`, and says whether a cycle on it `may_be_doubled`.
    """

    can_close = False
    longest_step = 0.12
    turn = 0.25
    # The error of a multiplier near 1, where the equations are all but singular.
    noise = 3 * NEUTRAL
    # The step of a difference, as a share of the unknowns' scales.
    nudge = 1e-6
    # Whether `onto` keeps a tangent, and not only its heading.
    carries_tangents = True
    # How a branch ends as the swing vanishes, unless it goes on.
    shrinks: End | None = End.HOPF

    def __init__(self, frame: Coordinates, grid: Any, x: np.ndarray, doubled: bool) -> None:
        self.frame, self.grid, self.doubled = frame, grid, doubled
        self.space, self.present = frame.space, frame.present
        self.low, self.high = self.space.low, self.space.high
        u = self.profile(x)
        self.parameter_scale = self.space.parameter_scale(x[-1:])[0] / 3
        self.scale = np.append(np.broadcast_to(self.spread(u), u.shape), [1, self.parameter_scale])
        shares = np.broadcast_to(grid.quadrature[..., None] / max(u.shape[2], 1), u.shape)
        self.weights = np.append(shares, [1, 1]) / self.scale**2

    @classmethod
    def settled(cls, frame: Coordinates, grid: Any, x: np.ndarray) -> Point | None:
        """The cycle near a rough guess, at its value of the parameter, by damped Newton steps."""
        along = np.eye(1, len(x), len(x) - 1)[0]
        for _ in range(_DAMPED_STEPS):
            if not np.isfinite(x).all():
                return None
            problem = cls(frame, grid, x, grid.may_be_doubled)
            try:
                update = problem.solve(x, along)[0] * (1 - along)
            except np.linalg.LinAlgError:
                return None
            size = np.abs(update / problem.scale).max()
            x = x + update * min(1, _LONGEST_UPDATE / size)
            if size < _NEAR:
                found = correct(problem, x, along)
                # With a multiplier of 1 the cycle is on a branch point, or one of a continuum.
                if found is None or not np.isfinite(found.tests).all() or found.tests[1] == 0:
                    return None
                found.x[-1] = x[-1]
                return problem.rechart(found)
        return None

    def on(self, line: ParameterSlice) -> Self:
        """The same equations, for another line of the same plane."""
        moved, line = copy.copy(self), line.within(self.space.regime)
        moved.space, moved.frame = line, dataclasses.replace(self.frame, space=line)
        return moved

    def regridded(self, point: Point, x: np.ndarray) -> tuple[Any, np.ndarray]:
        """The grid that suits a cycle; and on it `x`, which is that cycle with any parameters."""
        raise NotImplementedError

    def onto(self, grid: Any, vector: np.ndarray) -> np.ndarray:
        """A direction among the unknowns, on another grid."""
        raise NotImplementedError

    def profile(self, x: np.ndarray) -> np.ndarray:
        """The unknown states, over intervals, their nodes and the present states."""
        shape = *self.grid.quadrature.shape, len(self.frame.unit)
        return x[: math.prod(shape)].reshape(shape)

    def spread(self, u: np.ndarray) -> np.ndarray:
        """The size of each coordinate."""
        return 1 + np.ptp(u, axis=(0, 1)) / 4

    def mean(self, point: Point) -> np.ndarray:
        """Each state's mean over time."""
        raise NotImplementedError

    def extremes(self, point: Point) -> np.ndarray:
        """Each state's least and greatest value."""
        raise NotImplementedError

    def tally_rates(self, point: Point) -> np.ndarray:
        """How fast each tally grows over the cycle."""
        raise NotImplementedError

    def samples(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        """Times close together all along the cycle, and the states at them."""
        raise NotImplementedError

    def outline(self, point: Point, count: int) -> tuple[np.ndarray, np.ndarray]:
        """So many of those, from one end of the period to the other."""
        times, y = self.samples(point)
        rows = np.linspace(0, len(times), count).astype(int)
        times = np.append(times, times[0] + np.exp(point.x[-2]))
        return times[rows], y[rows % len(y)]

    def eigenfunction(self, point: Point, multiplier: float) -> np.ndarray:
        """The disturbance of the profile that one period multiplies by `multiplier`."""
        raise NotImplementedError

    def invader_transfers(self, point: Point) -> tuple[np.ndarray, ...]:
        """The absent states' matrix from each node to the next, and the log of a factor left out."""
        raise NotImplementedError

    def half_later(self, u: np.ndarray) -> np.ndarray:
        """A profile half a period on."""
        raise NotImplementedError

    def first_half(self, u: np.ndarray) -> np.ndarray:
        """The first half of a profile, on the halved grid."""
        raise NotImplementedError

    def find_multipliers(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        raise NotImplementedError

    def multipliers(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        """Those of the present states, less any trivial one, and those of the absent states."""
        data: Spectra = point.data
        if data.multipliers is None:
            inner, _ = data.multipliers = self.find_multipliers(point)
            inner[1:] *= not np.abs(inner).max(initial=0) > DROWNS
        return data.multipliers

    def growths(self, point: Point) -> np.ndarray:
        """The logs of the multipliers' moduli, less those of conserved totals."""
        space = self.space.state_space
        logs = np.log(np.abs(np.concatenate(self.multipliers(point))) + 1e-300)
        return space.own_modes(logs, -space.pull * np.exp(point.x[-2]) if space.laws else 0)

    def nearness(self, point: Point) -> np.ndarray:
        """Between -1 and 1, and zero at a doubling, a fold, a torus point and an invasion."""
        data: Spectra = point.data
        if data.nearness is None:
            inner, outer = self.multipliers(point)
            first, second = _pairs(len(inner))
            groups = -inner, inner, _real_if_close(inner[first] * inner[second]), outer
            data.nearness = np.array([signed_least((g - 1) / (1 + np.abs(g))) for g in groups])
        return data.nearness

    def tests(self, point: Point) -> np.ndarray:
        nearness, inner = self.nearness(point), self.multipliers(point)[0]
        tests = nearness.copy()
        # The characteristic polynomial stays smooth where a multiplier races from 1e6 to -1e6.
        sizes = np.abs([inner + 1, inner - 1]).prod(1).clip(max=1e200)
        tests[:2] = np.sign(nearness[:2]) * sizes
        return np.where(np.abs(nearness) < NEUTRAL, 0, tests)

    def is_singular(self, point: Point) -> bool:
        """Whether a multiplier is too near 1 for its side to be known."""
        return bool(abs(self.nearness(point)[1]) < self.noise)

    def asymmetry(self, x: np.ndarray) -> np.ndarray:
        """What vanishes at the branch's birth: the cycle less its mean, or its other half."""
        u = self.profile(x)
        return np.append(u - self.half_later(u), [0, 0]) / 2 if self.doubled else self.swing(x)

    def swing(self, x: np.ndarray) -> np.ndarray:
        u = self.profile(x)
        return np.append(u - self.averaged(u), [0, 0])

    def averaged(self, u: np.ndarray) -> np.ndarray:
        return self.grid.quadrature.ravel() @ u.reshape(self.grid.quadrature.size, -1)

    def room(self, point: Point) -> float:
        gap = self.asymmetry(point.x)
        if not 0 < (size := self.norm(gap)) <= 3 * self.longest_step:
            return np.inf
        closing = -(self.weights * gap) @ self.asymmetry(point.tangent) / size
        return float(size / closing) if closing > 0 else np.inf

    def route(self, point: Point) -> Route:
        raise NotImplementedError

    def grazes_between(self, before: Point, after: Point) -> bool:
        """Whether they differ in their routes. Where `margins` can tell, they do that instead."""
        return False

    def why_bordered(self, margin: int) -> End:
        return End.GRAZING

    def velocities(self, x: np.ndarray) -> np.ndarray:
        """Of the profile, by the share of the period."""
        raise NotImplementedError

    def has_strayed(self, before: Point, after: Point) -> bool:
        """Whether a step has slipped onto the branch from which this one was born."""
        gap = self.asymmetry(before.x)
        return bool((self.weights * gap) @ (self.asymmetry(after.x) - 0.15 * gap) < 0)

    def strain(self, before: Point, after: Point) -> float:
        if (
            self.has_strayed(before, after)
            or not np.isfinite(after.tests).all()
            or self.grazes_between(before, after)
        ):
            return np.inf
        change = np.abs(np.abs(self.nearness(after)) - np.abs(self.nearness(before))).max()
        # Near a fold of very unstable cycles a multiplier races, and must not stall the steps.
        return min(change / 0.4, before.offset(after) / 0.01)

    def fading(self, point: Point, below: float = FADED) -> np.ndarray:
        """The present states that are very rare all along the cycle, and getting rarer."""
        u, slope = (self.profile(x).max((0, 1)) for x in (point.x, point.tangent))
        return self.frame.logged & (u < below) & (slope < 0)

    def limit_reached(self, point: Point) -> End | None:
        u = self.profile(point.x)
        return End.UNBOUNDED if np.where(self.frame.logged, u > 20, np.abs(u) > 1e6).any() else None

    def ending(self, points: list[Point]) -> End | None:
        point = points[-1]
        if point.room < FIRST_STEP:
            # The halves of a vanishing cycle agree too.
            is_point = self.shrinks and self.norm(self.swing(point.x)) < 2 * FIRST_STEP
            return End.DOUBLING if self.doubled and not is_point else self.shrinks
        if end := self.limit_reached(point):
            return end
        if len(points) < 8:
            return None
        if self.drift(points[-8:]) < 1e-4 and self.fading(point).any():
            return End.EXTINCTION
        return End.VERTICAL if len(points) > 15 and self.drift(points) < 1e-10 else None

    def drift(self, points: list[Point]) -> float:
        """How far the parameter moves among some points."""
        return np.ptp([point.x[-1] for point in points]) / self.parameter_scale


@functools.cache
def _pairs(count: int) -> tuple[np.ndarray, ...]:
    return np.triu_indices(count, 1)


def _real_if_close(values: np.ndarray) -> np.ndarray:
    return np.where(np.abs(values.imag) < 1e-12 * np.abs(values), values.real, values)
