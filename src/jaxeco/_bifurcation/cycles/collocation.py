"""A curve of unforced cycles, by Gauss collocation on an adaptive mesh (de Boor and Swartz 1973)."""

# NumPy's stubs hide .real and .imag on an array whose dtype is not known.
# pyright: reportAttributeAccessIssue=false

import dataclasses
from collections.abc import Callable

import numpy as np

from jaxeco._bifurcation.continuation.arclength import End, Point
from jaxeco._bifurcation.continuation.slices import varied_in
from jaxeco._bifurcation.cycles import floquet, mesh
from jaxeco._bifurcation.cycles.cyclic import solve_cyclic
from jaxeco._bifurcation.cycles.mesh import DEGREE, Mesh
from jaxeco._bifurcation.cycles.orbits import Coordinates, CycleCurve, Spectra
from jaxeco._bifurcation.cycles.routes import Route

# The size of the polynomials' last terms. At the intervals' ends the error is near its square.
MESH_ERROR = 1e-5
MIN_INTERVALS, MAX_INTERVALS = 8, 2000
# An interval's transfer matrix is accurate while nothing grows or decays by more than e**STIFF.
STIFF = 5.0
_MAX_PIECES = 600
# Beside a loop, the shape changes by less than this as the period grows e times.
_RESTING_SHAPE = 2e-2
_PLACES = np.linspace(0, 1, 12, endpoint=False)
_AT_PLACES = mesh.basis(_PLACES)


@dataclasses.dataclass(eq=False)
class IntervalMaps(Spectra):
    """`inner` maps an interval's first value to its later nodes."""

    inner: np.ndarray
    stiffness: np.ndarray  # for each interval, its duration times the fastest rate
    log_determinant: float


def swings(y: np.ndarray) -> np.ndarray:
    """Of each state along a path. They are never 0, so that they can serve as units."""
    return np.ptp(y, axis=0) + 1e-6 * np.abs(y).max(axis=0) + 1e-300


class Cycles(CycleCurve):
    """The phase is fixed against the cycle `x`."""

    tolerance = 2e-7
    grid: Mesh

    def __init__(self, frame: Coordinates, grid: Mesh, x: np.ndarray, doubled: bool) -> None:
        super().__init__(frame, grid, x, doubled)
        self.phase = self.weights * np.append(grid.slope(self.profile(x)), [0, 0])

    def solve(
        self, x: np.ndarray, normal: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, IntervalMaps]:
        u = mesh.closed(self.profile(x))
        size, _, n = u.shape
        durations = (self.grid.widths * np.exp(x[-2]))[:, None, None]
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
        closing = totals[:, :2] + borders[:, -2:], totals[:, 2]
        edges, ends = solve_cyclic(inner[:, -n:], nodes[..., :n] + condensed[..., :n], *closing)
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

    def find_multipliers(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        x, data = point.x, point.data
        u, outer = self.profile(x), np.zeros(0, complex)
        if not self.present.all():
            outer = floquet.multipliers(*self.transfers(x, self.grid, of_absent=True))
        if u.shape[2] == 2:
            # Liouville's formula, which stays exact however stiff the cycle is.
            return np.exp(np.clip([data.log_determinant], -300, 300)) + 0j, outer
        flow = self.frame.field(u[:, 0], x[-1:])[0]
        transfers, shifts = data.inner[:, -u.shape[2] :], 0.0
        if data.stiffness.max() > STIFF:
            # Where the cycle is smooth its neighbours need not be, so they get a finer mesh.
            pieces = data.stiffness / STIFF
            pieces = np.ceil(pieces * min(1, _MAX_PIECES / pieces.sum()) + 1e-9).astype(int)
            grid = self.grid.split(pieces)
            own, whole = transfers[pieces == 1], np.repeat(pieces == 1, pieces)
            transfers, shifts = self.transfers(x, grid, of_absent=False)
            if data.stiffness[pieces == 1].max(initial=0) <= STIFF:
                transfers[whole], shifts[whole] = own, 0
            rough = self.grid.evaluate(u, grid.edges[:-1], slope=True)
            flow = floquet.flow_within(transfers, pieces, flow, rough)
        return floquet.multipliers(floquet.without(transfers, flow), shifts), outer

    def transfers(self, x: np.ndarray, grid: Mesh, *, of_absent: bool) -> tuple[np.ndarray, ...]:
        """Over each interval of `grid`: the transfer matrix, and the log of a factor left out."""
        u = self.grid.evaluate(self.profile(x), grid.times(mesh.RADAU))
        jacobian = self.frame.field(u, x[-1:])[3 if of_absent else 1]
        durations = (grid.widths * np.exp(x[-2]))[:, None, None, None]
        return floquet.stiff_transfers(jacobian * durations, decay=of_absent)

    def invader_transfers(self, point: Point) -> tuple[np.ndarray, ...]:
        return self.transfers(point.x, Mesh(np.append(self.grid.times(), 1)), of_absent=True)

    def eigenfunction(self, point: Point, multiplier: float) -> np.ndarray:
        inner, n = self.solve(point.x, point.normal)[2].inner, len(self.frame.unit)
        starts = floquet.eigenvector(inner[:, -n:], multiplier)
        return np.hstack([starts, (inner[:, :-n] @ starts[..., None])[..., 0]])

    def half_later(self, u: np.ndarray) -> np.ndarray:
        return self.grid.evaluate(u, self.grid.times() + 0.5)

    def first_half(self, u: np.ndarray) -> np.ndarray:
        return self.grid.evaluate(u, self.grid.halved().times() / 2)

    def regridded(self, point: Point, x: np.ndarray) -> tuple[Mesh, np.ndarray]:
        grid = self.grid
        errors = grid.errors(self.profile(x))
        spare = grid.size > 1.5 * MIN_INTERVALS and np.median(errors) < MESH_ERROR / 200
        if errors.max() > 4 * MESH_ERROR or spare:
            grid = grid.adapted(errors, MESH_ERROR / 2, MIN_INTERVALS)
        # Unequal halves would break the symmetry of a period doubling, and make a false fold.
        if self.doubled and not grid.halves_agree and self.norm(self.asymmetry(point.x)) < 0.1:
            grid = grid.with_equal_halves()
        return grid, self.onto(grid, x)

    def onto(self, grid: Mesh, vector: np.ndarray) -> np.ndarray:
        if grid is self.grid:
            return vector
        u = self.profile(vector)
        return np.append(self.grid.evaluate(u, grid.times()), vector[u.size :])

    def rechart(self, point: Point) -> Point:
        grid, x = self.regridded(point, point.x)
        tangent = self.onto(grid, point.tangent)
        problem = Cycles(self.frame, grid, x, self.doubled)
        moved = Point(problem, x, tangent / problem.norm(tangent), point.data)
        moved.tests = point.tests
        return moved

    def has_strayed(self, before: Point, after: Point) -> bool:
        """Or has outrun the mesh."""
        is_coarse = self.grid.errors(self.profile(after.x)).max() > 300 * MESH_ERROR
        return (is_coarse and self.norm(after.x - before.x) > 1e-3) or super().has_strayed(
            before, after
        )

    def route(self, point: Point) -> Route:
        return Route()

    def velocities(self, x: np.ndarray) -> np.ndarray:
        return self.grid.slope(self.profile(x))

    def margins(self, point: Point) -> np.ndarray:
        """The least of each along the cycle."""
        if not self.space.regime:
            return super().margins(point)

        def of_profile(u: np.ndarray) -> np.ndarray:
            return self.space.margins(self.frame.states(u), point.x[-1:]).T

        return self._least(self.profile(point.x), of_profile, 3)

    def limit_reached(self, point: Point) -> End | None:
        return End.MESH if self.grid.size > MAX_INTERVALS else super().limit_reached(point)

    def ending(self, points: list[Point]) -> End | None:
        point, end = points[-1], super().ending(points)
        if end:
            return end
        if (growth := point.x[-2] - points[0].x[-2]) > np.log(1e4):
            return End.INFINITE_PERIOD
        if len(points) < 8:
            return None
        recent = np.array([earlier.x[-2:] for earlier in points[-8:]])
        longer, drift = recent[-1, 0] - recent[0, 0], self.drift(points[-8:])
        # Towards a saddle-focus the parameter swings about its limit without end (Shilnikov).
        winding = np.count_nonzero(np.diff(np.sign(np.diff(recent[:, 1])))) >= 2
        # Towards a neutral loop it settles only as 1 / period.
        is_slow = winding or growth > np.log(300)
        if growth > 0.5 and drift < (1e-3 if is_slow else 1e-5) * longer and self._lingers(point.x):
            # A canard's parameter rests too, but its shape goes on changing.
            now, before = (own.problem.shape(own.x) for own in (point, points[-3]))
            allowed = _RESTING_SHAPE * abs(point.x[-2] - points[-3].x[-2])
            return End.INFINITE_PERIOD if np.abs(now - before).max() <= allowed else None
        return None

    def shape(self, x: np.ndarray) -> np.ndarray:
        """The length and centre of the cycle's path, in units of its swings, whatever its timing."""
        y = self.frame.states(self._dense(self.profile(x))[1])[:, self.present]
        y = (y - y.min(axis=0)) / swings(y)
        following = np.roll(y, -1, axis=0)
        lengths = np.linalg.norm(following - y, axis=1)
        return np.append(lengths @ (y + following) / (2 * lengths.sum()), np.log(lengths.sum()))

    def _lingers(self, x: np.ndarray) -> bool:
        """Whether the cycle all but stops at an equilibrium, which a canard does not."""
        u = self.profile(x)
        y = self.frame.states(u)[..., self.present]
        speed = np.abs(self.grid.slope(u) * np.where(self.frame.logged, y, self.frame.unit))
        return bool((speed / np.ptp(y, axis=(0, 1))).max(2).min() < 0.02)

    def mean(self, point: Point) -> np.ndarray:
        return self.averaged(self.frame.states(self.profile(point.x)))

    def tally_rates(self, point: Point) -> np.ndarray:
        space = self.space.state_space
        y = self.frame.states(self.profile(point.x)).reshape(-1, space.size)
        theta = np.tile(self.space.theta(point.x[-1:]), (len(y), 1))
        return self.grid.quadrature.ravel() @ space.tally_rates(varied_in(space, theta), y)

    def samples(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        times, u = self._dense(self.profile(point.x))
        return times * np.exp(point.x[-2]), self.frame.states(u)

    def outline(self, point: Point, count: int) -> tuple[np.ndarray, np.ndarray]:
        grid = self.grid
        times = np.interp(np.linspace(0, grid.size, count), np.arange(grid.size + 1), grid.edges)
        u = grid.evaluate(self.profile(point.x), times)
        return times * np.exp(point.x[-2]), self.frame.states(u)

    def _dense(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values = (_AT_PLACES @ mesh.closed(u)).reshape(-1, u.shape[2])
        return self.grid.times(_PLACES).ravel(), values

    def extremes(self, point: Point) -> np.ndarray:
        least = self._least(self.profile(point.x), lambda u: np.hstack([u, -u]), 1)
        return np.sort(self.frame.states(least.reshape(2, -1) * [[1], [-1]]), 0)

    def _least(
        self, u: np.ndarray, figures: Callable[[np.ndarray], np.ndarray], looks: int
    ) -> np.ndarray:
        """Of each of some figures of a row: from many samples, and then more beside the best."""
        times, samples = self._dense(u)
        best = (values := figures(samples)).argmin(axis=0)
        times, columns = np.concatenate([times[-1:] - 1, times, [1]]), np.arange(len(best))
        low, high = times[best], times[best + 2]
        for _ in range(looks if len(best) else 0):
            times = np.linspace(low, high, 33)
            rows = self.grid.evaluate(u, times.ravel())
            values = np.einsum("sii->si", figures(rows).reshape(*times.shape, -1))
            middle = values.argmin(axis=0).clip(1, 31)
            low, high = times[middle - 1, columns], times[middle + 1, columns]
        return values.min(axis=0)
