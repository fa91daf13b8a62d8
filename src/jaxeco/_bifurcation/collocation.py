"""A curve of cycles, by Gauss collocation on an adaptive mesh (de Boor and Swartz 1973).

The unknowns are the present states at the mesh's nodes, the log of the period, and the parameter.
A state that cannot cross zero is held as its logarithm, so a cycle may pass arbitrarily close to
extinction.
"""

# NumPy's stubs hide .real and .imag on an array whose dtype is not known.
# pyright: reportAttributeAccessIssue=false

import dataclasses
import functools
from typing import Any

import numpy as np

from jaxeco._bifurcation import floquet, mesh
from jaxeco._bifurcation.arclength import End, Point, Problem
from jaxeco._bifurcation.mesh import DEGREE, Mesh
from jaxeco._bifurcation.slices import ParameterSlice, signed_least

# The size of the polynomials' last terms. At the intervals' ends the error is near its square.
MESH_ERROR = 1e-5
MIN_INTERVALS, MAX_INTERVALS = 8, 2000
# Below this a state is held, not exp(u): its per-capita rate no longer depends on it.
DEEPEST = -250.0
# The size of the first step from a Hopf point or a period doubling.
FIRST_STEP = 4e-3
# Multipliers closer to the unit circle than this have no known side.
NEUTRAL = 1e-8
# An interval's transfer matrix is accurate while nothing grows or decays by more than e**STIFF.
STIFF = 5.0
_MAX_PIECES = 600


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


@dataclasses.dataclass(eq=False)
class IntervalMaps:
    """What one Newton step learns. `inner` maps an interval's first value to its later nodes."""

    inner: np.ndarray
    stiffness: np.ndarray  # for each interval, its duration times the fastest rate
    log_determinant: float
    multipliers: tuple[np.ndarray, np.ndarray] | None = None
    nearness: np.ndarray | None = None


class Cycles(Problem):
    """The phase is fixed against the cycle `x`. A `doubled` branch ends where its halves agree."""

    can_close = False
    tolerance = 2e-7
    longest_step = 0.12
    turn = 0.25

    def __init__(self, frame: Coordinates, grid: Mesh, x: np.ndarray, doubled: bool) -> None:
        self.frame, self.mesh, self.doubled = frame, grid, doubled
        self.space, self.present = frame.space, frame.present
        self.low, self.high = self.space.low, self.space.high
        u = self.profile(x)
        self.spread = 1 + np.ptp(u, axis=(0, 1)) / 4
        self.parameter_scale = self.space.parameter_scale(x[-1:])[0] / 3
        sizes = np.broadcast_to(self.spread, u.shape)
        self.scale = np.append(sizes, [1, self.parameter_scale])
        shares = np.broadcast_to(grid.quadrature[..., None] / u.shape[2], u.shape)
        self.weights = np.append(shares, [1, 1]) / self.scale**2
        self.phase = self.weights * np.append(grid.slope(u), [0, 0])

    def profile(self, x: np.ndarray) -> np.ndarray:
        return x[:-2].reshape(self.mesh.size, DEGREE, -1)

    def solve(
        self, x: np.ndarray, normal: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, IntervalMaps]:
        u = mesh.closed(self.profile(x))
        size, _, n = u.shape
        durations = (self.mesh.widths * np.exp(x[-2]))[:, None, None]
        rates, jacobian, slope, _ = self.frame.field(mesh.AT_GAUSS @ u, x[-1:])
        rates, jacobian = rates * durations, jacobian * durations[..., None]
        matrices = mesh.collocation_matrices(jacobian)
        sides = np.empty((size, DEGREE * n, n + 3))
        np.negative(matrices[..., :n], out=sides[..., :n])
        for column, side in enumerate((rates, slope * durations, rates - mesh.SLOPE_AT_GAUSS @ u)):
            sides[..., n + column] = side.reshape(size, -1)
        if not np.isfinite(sides).all():
            raise np.linalg.LinAlgError
        # Each later node, as an affine function of the first one, the period and the parameter.
        inner = np.linalg.solve(matrices[..., n:], sides)
        borders = np.stack([self.phase, normal])
        nodes = borders[:, :-2].reshape(2, size, DEGREE * n).swapaxes(0, 1)
        condensed = nodes[..., n:] @ inner[:, :-n]
        totals = condensed[..., n:].sum(0)
        edges, ends = _solve_cyclic(
            inner[:, -n:],
            nodes[..., :n] + condensed[..., :n],
            totals[:, :2] + borders[:, -2:],
            totals[:, 2],
        )
        known = np.empty((size, n + 3, 2))
        known[:, :n], known[:, n:-1], known[:, -1] = edges, ends, (1, 0)
        both = np.concatenate([edges, inner[:, :-n] @ known], axis=1).reshape(-1, 2)
        update, tangent = np.concatenate([both, ends]).T
        diagonal = np.einsum("jkii->jki", jacobian)
        contraction = float(diagonal.sum((0, 2)) @ mesh.GAUSS_WEIGHTS)
        return (
            update,
            tangent,
            IntervalMaps(inner[..., :n], np.abs(diagonal).max((1, 2)), contraction),
        )

    def multipliers(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        """Those of the present states, less the trivial one, and those of the absent states."""
        data: IntervalMaps = point.data
        if data.multipliers is None:
            data.multipliers = self._multipliers(point.x, data)
        return data.multipliers

    def _multipliers(self, x: np.ndarray, data: IntervalMaps) -> tuple[np.ndarray, np.ndarray]:
        u, outer = self.profile(x), np.zeros(0, complex)
        if not self.present.all():
            outer = floquet.multipliers(*self.transfers(x, self.mesh, of_absent=True))
        if u.shape[2] == 2:
            # Liouville's formula, which stays exact however stiff the cycle is.
            return np.exp(np.clip([data.log_determinant], -300, 300)) + 0j, outer
        flow = self.frame.field(u[:, 0], x[-1:])[0]
        transfers, shifts = data.inner[:, -u.shape[2] :], 0.0
        if data.stiffness.max() > STIFF:
            # Where the cycle is smooth its neighbours need not be, so they get a finer mesh.
            pieces = data.stiffness / STIFF
            pieces = np.ceil(pieces * min(1, _MAX_PIECES / pieces.sum()) + 1e-9).astype(int)
            grid = self.mesh.split(pieces)
            own, whole = transfers[pieces == 1], np.repeat(pieces == 1, pieces)
            transfers, shifts = self.transfers(x, grid, of_absent=False)
            if data.stiffness[pieces == 1].max(initial=0) <= STIFF:
                transfers[whole], shifts[whole] = own, 0
            rough = self.mesh.evaluate(u, grid.edges[:-1], slope=True)
            flow = floquet.flow_within(transfers, pieces, flow, rough)
        return floquet.multipliers(floquet.without(transfers, flow), shifts), outer

    def transfers(self, x: np.ndarray, grid: Mesh, *, of_absent: bool) -> tuple[np.ndarray, ...]:
        """Over each interval of `grid`: the transfer matrix, and the log of a factor left out."""
        u = self.mesh.evaluate(self.profile(x), grid.times(mesh.RADAU))
        jacobian = self.frame.field(u, x[-1:])[3 if of_absent else 1]
        durations = (grid.widths * np.exp(x[-2]))[:, None, None, None]
        return floquet.stiff_transfers(jacobian * durations, decay=of_absent)

    def nearness(self, point: Point) -> np.ndarray:
        """Between -1 and 1, and zero at a doubling, a fold, a torus point and an invasion."""
        data: IntervalMaps = point.data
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

    def rechart(self, point: Point) -> Point:
        x, tangent, grid = point.x, point.tangent, self.mesh
        errors = grid.errors(self.profile(x))
        spare = grid.size > 1.5 * MIN_INTERVALS and np.median(errors) < MESH_ERROR / 200
        if errors.max() > 4 * MESH_ERROR or spare:
            grid = grid.adapted(errors, MESH_ERROR / 2, MIN_INTERVALS)
        # Unequal halves would break the symmetry of a period doubling, and make a false fold.
        if self.doubled and not grid.halves_agree and self.norm(self.asymmetry(x)) < 0.1:
            grid = grid.with_equal_halves()
        if grid is not self.mesh:
            both = np.concatenate([self.profile(x), self.profile(tangent)], axis=2)
            u, du = np.split(self.mesh.evaluate(both, grid.times()), 2, axis=2)
            x, tangent = np.append(u, x[-2:]), np.append(du, tangent[-2:])
        problem = Cycles(self.frame, grid, x, self.doubled)
        moved = Point(problem, x, tangent / problem.norm(tangent), point.data)
        moved.tests = point.tests
        return moved

    def asymmetry(self, x: np.ndarray) -> np.ndarray:
        """What vanishes at the branch's birth: the cycle less its mean, or its other half."""
        u = self.profile(x)
        if self.doubled:
            return np.append(u - self.mesh.evaluate(u, self.mesh.times() + 0.5), [0, 0]) / 2
        return np.append(u - np.tensordot(self.mesh.quadrature, u, 2), [0, 0])

    def room(self, point: Point) -> float:
        gap = self.asymmetry(point.x)
        if (size := self.norm(gap)) > 3 * self.longest_step:
            return np.inf
        closing = -(self.weights * gap) @ self.asymmetry(point.tangent) / size
        return float(size / closing) if closing > 0 else np.inf

    def strain(self, before: Point, after: Point) -> float:
        errors = self.mesh.errors(self.profile(after.x)).max()
        if not np.isfinite(after.tests).all():
            return np.inf
        if errors > 300 * MESH_ERROR and before.offset(after) > 1e-3:
            return np.inf
        gap = self.asymmetry(before.x)
        if (self.weights * gap) @ (self.asymmetry(after.x) - 0.15 * gap) < 0:
            return np.inf  # it has slipped onto the branch from which this one was born
        change = np.abs(np.abs(self.nearness(after)) - np.abs(self.nearness(before))).max()
        # Near a fold of very unstable cycles a multiplier races, and must not stall the steps.
        return min(change / 0.4, before.offset(after) / 0.01)

    def ending(self, points: list[Point]) -> End | None:
        point = points[-1]
        if self.room(point) < FIRST_STEP:
            return End.DOUBLING if self.doubled else End.HOPF
        if self.mesh.size > MAX_INTERVALS:
            return End.MESH
        u, growth = self.profile(point.x), point.x[-2] - points[0].x[-2]
        if growth > np.log(1e4):
            return End.INFINITE_PERIOD
        if np.where(self.frame.logged, u > 20, np.abs(u) > 1e6).any():
            return End.UNBOUNDED
        if len(points) < 8:
            return None
        recent = np.array([earlier.x[-2:] for earlier in points[-8:]])
        longer, drift = recent[-1, 0] - recent[0, 0], np.ptp(recent[:, 1]) / self.parameter_scale
        # Towards a saddle-focus the parameter swings about its limit without end (Shilnikov).
        winding = np.count_nonzero(np.diff(np.sign(np.diff(recent[:, 1])))) >= 2
        if growth > 0.5 and drift < (1e-3 if winding else 1e-5) * longer and self._lingers(point.x):
            return End.INFINITE_PERIOD
        fading = (u.max((0, 1)) < -11) & (self.profile(point.tangent).max((0, 1)) < 0)
        if drift < 1e-4 and fading[self.frame.logged].any():
            return End.EXTINCTION
        if len(points) > 15 and np.ptp([p.x[-1] for p in points]) < 1e-10 * self.parameter_scale:
            return End.VERTICAL
        return None

    def _lingers(self, x: np.ndarray) -> bool:
        """Whether the cycle all but stops at an equilibrium, which a canard does not."""
        u = self.profile(x)
        y = self.frame.states(u)[..., self.present]
        speed = np.abs(self.mesh.slope(u)) * np.where(self.frame.logged, y, self.frame.unit)
        return bool((speed / np.ptp(y, axis=(0, 1))).max(2).min() < 0.02)


@functools.cache
def _pairs(count: int) -> tuple[np.ndarray, ...]:
    return np.triu_indices(count, 1)


def _real_if_close(values: np.ndarray) -> np.ndarray:
    return np.where(np.abs(values.imag) < 1e-12 * np.abs(values), values.real, values)


@functools.lru_cache(maxsize=256)
def _pattern(size: int, n: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns of the entries that `_solve_cyclic` lists."""
    total = size * n
    index = np.arange(total).reshape(size, n)
    last = np.broadcast_to([total, total + 1], (size, 2))
    parts = [
        (index[:, :, None], np.hstack([index, last])[:, None, :]),
        (index, np.roll(index, -1, axis=0)),
        (last[:, :, None], index[:, None, :]),
        (last[0][:, None], last[0]),
    ]
    rows, columns = zip(*(np.broadcast_arrays(*part) for part in parts), strict=True)
    return np.concatenate(rows, axis=None), np.concatenate(columns, axis=None)


def _solve_cyclic(
    blocks: np.ndarray, borders: np.ndarray, corner: np.ndarray, offsets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The update and the tangent at the intervals' starts, and in the period and the parameter."""
    size, n, _ = blocks.shape
    total = size * n + 2
    entries = np.concatenate(
        [blocks[..., :-1], np.full(size * n, -1.0), borders, corner], axis=None
    )
    sides = np.zeros((total, 2))
    sides[:-2, 0], sides[-2:, 0], sides[-1, 1] = -blocks[..., -1].ravel(), -offsets, 1
    solution: Any
    if total < 100:
        matrix = np.zeros((total, total))
        matrix[_pattern(size, n)] = entries
        solution = np.linalg.solve(matrix, sides)
    else:
        from scipy import sparse
        from scipy.sparse import linalg

        try:
            matrix = sparse.csc_array((entries, _pattern(size, n)), shape=(total, total))
            solution = linalg.splu(matrix, permc_spec="NATURAL", diag_pivot_thresh=0.1).solve(sides)
        except RuntimeError as error:
            raise np.linalg.LinAlgError from error
    return solution[:-2].reshape(size, n, 2), solution[-2:]
