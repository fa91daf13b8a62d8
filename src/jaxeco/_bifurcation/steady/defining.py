"""Systems of equations whose solutions are folds, Hopf points and their like (Kuznetsov 2004)."""

# NumPy's stubs hide .real and .imag on an array whose dtype is not known.
# pyright: reportAttributeAccessIssue=false

import numpy as np

from jaxeco._bifurcation.continuation import derivatives, normal_form
from jaxeco._bifurcation.continuation.arclength import End, Point, solve_dense
from jaxeco._bifurcation.continuation.diagram import Special
from jaxeco._bifurcation.continuation.slices import (
    ParameterSlice,
    Sizes,
    SteadyProblem,
    eigenvalues,
    signed_least,
)


class Defining(SteadyProblem):
    """The unknowns are the present states, a vector `v` over the states in `block`, and more."""

    longest_step = 0.03
    turn = 0.1
    # The special point at which each of the first test functions vanishes.
    kinds: tuple[str, ...] = ()
    critical = 1  # how many eigenvalues the system holds on the imaginary axis

    def __init__(
        self, space: ParameterSlice, sizes: Sizes, present: np.ndarray, x: np.ndarray
    ) -> None:
        super().__init__(space, sizes, present, x)
        self.reference = x
        self.vector = slice(self.count, self.count + int(self.block.sum()))
        self.units = self.state_scale(x)[self.block]
        self.scale[self.vector] = self.units * np.linalg.norm(x[self.vector] / self.units)

    @property
    def block(self) -> np.ndarray:
        return self.present

    def linearise(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        raise NotImplementedError

    def solve(self, x: np.ndarray, normal: np.ndarray) -> tuple[np.ndarray, np.ndarray, None]:
        return (*solve_dense(*self.linearise(x), normal, self.scale), None)

    def spread(self, v: np.ndarray) -> np.ndarray:
        whole = np.zeros(len(self.present), v.dtype)
        whole[self.block] = v
        return whole

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        return self.space.jet(self.state(x)[None], self.at(x)).jacobian[0]

    def frequency(self, x: np.ndarray) -> float:
        return 0.0

    def others(self, point: Point) -> np.ndarray:
        """The other eigenvalues: those of `block`, then the rest, each by falling real part."""
        if point.data is None:
            jacobian = self.jacobian(point.x)
            own, rest = (eigenvalues(jacobian[part][:, part]) for part in (self.block, ~self.block))
            apart = np.abs(own.real) + np.abs(np.abs(own.imag) - self.frequency(point.x))
            point.data = np.append(np.delete(own, np.argsort(apart)[: self.critical]), rest)
        return point.data

    def own_tests(self, point: Point) -> list[float]:
        return []

    def tests(self, point: Point) -> np.ndarray:
        return np.append(self.own_tests(point), self.others(point).real)

    def _frame(self, x: np.ndarray, local: derivatives.Curvature, extra: int) -> np.ndarray:
        """The Jacobian's rows for f = 0, and its row that holds the length of `v`."""
        matrix = np.zeros((self.vector.stop + extra, len(x)))
        matrix[: self.count, : self.count] = local.jacobian[self.present][:, self.present]
        matrix[: self.count, -len(self.low) :] = local.by_parameter[self.present]
        matrix[self.vector.stop, self.vector] = self.reference[self.vector] / self.units**2
        return matrix


class Folds(Defining):
    """f = 0 and Jv = 0."""

    kinds = ("bogdanov_takens", "cusp")
    left: np.ndarray | None = None

    def linearise(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        v, block = x[self.vector], self.block
        local = self.space.curvature(self.state(x), self.at(x), self.spread(v))
        matrix, jacobian = self._frame(x, local, 1), local.jacobian[block][:, block]
        matrix[self.vector, : self.count] = local.bend[block][:, self.present].real
        matrix[self.vector, self.vector] = jacobian
        matrix[self.vector, -len(self.low) :] = local.bend_by_parameter[block].real
        held = matrix[-1:] @ (x - self.reference)
        return matrix, np.concatenate([local.rates[self.present], jacobian @ v, held])

    def moved(self, point: Point) -> "Folds":
        problem = type(self)(self.space, self.sizes, self.present, point.x)
        problem.left = self._left(self.jacobian(point.x))
        return problem

    def own_tests(self, point: Point) -> list[float]:
        v = point.x[self.vector] / np.linalg.norm(point.x[self.vector] / self.units)
        local = self.space.curvature(self.state(point.x), self.at(point.x), self.spread(v))
        left = self._left(local.jacobian)
        quadratic = left[:, None] * local.bend[self.block][:, self.block].real * v
        return [_sum_or_zero(left * v), _sum_or_zero(quadratic)]

    def _left(self, jacobian: np.ndarray) -> np.ndarray:
        """The left null vector, pointing the same way all along the curve."""
        scaled = jacobian[self.block][:, self.block] * self.units / self.units[:, None]
        left = np.linalg.svd(np.nan_to_num(scaled))[0][:, -1] / self.units
        if self.left is None:
            self.left = left
        return left * np.sign((left * self.units**2) @ self.left)


class Invasions(Folds):
    """f = 0 on a face, and Jv = 0 among the absent states."""

    kinds = ()

    @property
    def block(self) -> np.ndarray:
        return ~self.present

    def own_tests(self, point: Point) -> list[float]:
        return []


class Hopfs(Defining):
    """f = 0 and (J² + κ) v = 0, with κ = omega². It is regular even where omega is zero."""

    kinds = ("bautin", "hopf_merge", "hopf_merge")
    critical = 2

    def __init__(
        self, space: ParameterSlice, sizes: Sizes, present: np.ndarray, x: np.ndarray
    ) -> None:
        super().__init__(space, sizes, present, x)
        self.kappa = self.vector.stop
        self._l1: dict[bytes, float] = {}
        v = x[self.vector] / self.units
        image = self.jacobian(x)[present][:, present] @ x[self.vector] / self.units
        self.across = (image - v * (v @ image) / (v @ v)) / self.units
        self.scale[self.kappa] = abs(x[self.kappa]) + image @ image / (v @ v)

    @staticmethod
    def at_point(sizes: Sizes, hopf: Special, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The present states and the unknowns. J stretches the minor axis even if omega is 0."""
        assert hopf.hopf is not None
        present = hopf.swinging(sizes)
        units = (np.abs(hopf.y) + sizes.floors(present))[present]
        q = hopf.hopf.q[0, present] / units
        minor = (q * np.exp(-0.5j * np.angle((q**2).sum()))).imag
        v = minor / np.linalg.norm(minor) * units
        return present, np.concatenate([hopf.y[present], v, hopf.hopf.omega**2, at])

    def frequency(self, x: np.ndarray) -> float:
        return float(np.sqrt(max(x[self.kappa], 0)))

    def linearise(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        v, kappa, rows = x[self.vector], x[self.kappa], self.present
        jacobian = self.jacobian(x)[rows][:, rows]
        pair = self.spread(v + 1j * (jacobian @ v))
        local = self.space.curvature(self.state(x), self.at(x), pair)
        matrix = self._frame(x, local, 2)
        bends = local.bend[rows][:, rows], local.bend_by_parameter[rows]
        for columns, bend in zip(
            (slice(self.count), slice(self.kappa + 1, None)), bends, strict=True
        ):
            matrix[self.vector, columns] = bend.imag + jacobian @ bend.real
        squared = jacobian @ jacobian + kappa * np.eye(self.count)
        matrix[self.vector, self.vector], matrix[self.vector, self.kappa] = squared, v
        matrix[-1, self.vector] = self.across
        held = matrix[-2:] @ (x - self.reference)
        return matrix, np.concatenate([local.rates[rows], squared @ v, held])

    def eigenvector(self, x: np.ndarray) -> np.ndarray:
        v = self.spread(x[self.vector])
        return self.jacobian(x) @ v + 1j * self.frequency(x) * v

    def normal_form(self, x: np.ndarray) -> normal_form.HopfPoints:
        theta, omega = self.space.theta(self.at(x)), np.array(self.frequency(x))
        rows = self.state(x), theta, omega, self.eigenvector(x), self.state_scale(x)
        y, theta, omega, q, scale = (row[None] for row in rows)
        equations, direction = self.space.model._equations, self.space.directions[0]
        return normal_form.describe(equations, y, theta, direction, omega, q, scale, omega > 0)

    def l1_at(self, x: np.ndarray) -> float:
        if (key := x.tobytes()) not in self._l1:
            form = self.normal_form(x)
            self._l1[key] = 0.0 if form.l1_is_zero[0] else float(form.l1[0])
        return self._l1[key]

    def own_tests(self, point: Point) -> list[float]:
        l1 = self.l1_at(point.x)
        # l1 has a pole where a third eigenvalue is zero, and another where omega is.
        regular = l1 * signed_least(self.others(point)[: self.count - 2]) * point.x[self.kappa]
        leans = self.at(point.tangent / self.scale)
        return [regular, *np.where(np.abs(leans) < 1e-9, 0, leans)]

    def to_double_zero(self, point: Point) -> float:
        slope = point.tangent[self.kappa]
        return point.x[self.kappa] / -slope if slope < 0 else np.inf

    def room(self, point: Point) -> float:
        return min(super().room(point), self.to_double_zero(point))

    def strain(self, before: Point, after: Point) -> float:
        return super().strain(before, after) if after.x[self.kappa] > 0 else np.inf

    def ending(self, points: list[Point]) -> End | None:
        if self.to_double_zero(points[-1]) < 1e-6:
            return End.BOGDANOV_TAKENS
        return super().ending(points)


class Crossings(Defining):
    """Branch points within a face, by Moore's system: f + b w = 0, wJ = 0 and w · f_p = 0.

    They form a curve only if some structure, such as a symmetry, keeps the unfolding b at zero.
    """

    def __init__(
        self, space: ParameterSlice, sizes: Sizes, present: np.ndarray, x: np.ndarray
    ) -> None:
        super().__init__(space, sizes, present, x)
        self.scale[self.vector] /= self.units**2 * np.linalg.norm(x[self.vector] / self.units)
        self.scale[self.vector] *= np.linalg.norm(x[self.vector] * self.units)
        self.border = x[self.vector] * self.units**2 / np.linalg.norm(x[self.vector] * self.units)
        self.push = self.border * np.abs(np.linalg.eigvals(np.nan_to_num(self.jacobian(x)))).max()
        self.push = self.push if self.count > 1 else self.border
        self.across = np.array([1.0, 0.0])  # the parameter p, a direction across the curve

    def moved(self, point: Point) -> "Crossings":
        problem = Crossings(self.space, self.sizes, self.present, point.x)
        lean = self.at(point.tangent / self.scale)
        problem.across = np.array([lean[1], -lean[0]]) * self.at(self.scale)
        return problem

    def linearise(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # Differences serve only Newton's matrix; the equations themselves are exact.
        steps = np.diag(1e-6 * self.scale)
        around, rows = np.vstack([x + steps, x - steps, x]), self.present
        y = np.zeros((len(around), len(rows)))
        y[:, rows] = around[:, : self.count]
        theta, direction = self.space.theta(around[:, -2:]), self.across @ self.space.directions
        rates, jacobian, slope = derivatives.jet(self.space.model._equations, y, theta, direction)
        w = around[:, self.vector]
        values = np.column_stack(
            [
                rates[:, rows] + around[:, -3:-2] * self.push,
                (w[:, None] @ jacobian[:, rows][:, :, rows])[:, 0],
                (w * slope[:, rows]).sum(1),
                (w - self.reference[self.vector]) @ self.border,
            ]
        )
        return (values[: len(x)] - values[len(x) : -1]).T / (2e-6 * self.scale), values[-1]

    def ending(self, points: list[Point]) -> End | None:
        return End.STRUCTURE if abs(points[-1].x[-3]) > 1e-9 else super().ending(points)


class Boundaries(Defining):
    """f = 0 on one of the borders of its regime."""

    critical = 0

    def __init__(
        self, space: ParameterSlice, sizes: Sizes, present: np.ndarray, x: np.ndarray, border: int
    ) -> None:
        super().__init__(space, sizes, present, x)
        self.border = border

    @property
    def block(self) -> np.ndarray:
        return np.zeros_like(self.present)

    def moved(self, point: Point) -> "Boundaries":
        return Boundaries(self.space, self.sizes, self.present, point.x, self.border)

    def linearise(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        def margin(own: np.ndarray) -> float:
            return self.space.margins(self.state(own), self.at(own))[self.border]

        y, rows, steps = self.state(x), self.present, 1e-7 * self.scale
        local = self.space.curvature(y, self.at(x), 0j * y)
        slopes = np.array([margin(x + step) - margin(x - step) for step in np.diag(steps)])
        own = np.hstack([local.jacobian[rows][:, rows], local.by_parameter[rows]])
        return np.vstack([own, slopes / (2 * steps)]), np.append(local.rates[rows], margin(x))

    def margins(self, point: Point) -> np.ndarray:
        return np.delete(super().margins(point), self.border)

    def tests(self, point: Point) -> np.ndarray:
        return np.zeros(0)


def _sum_or_zero(terms: np.ndarray) -> float:
    total = terms.sum()
    return float(total) if abs(total) > normal_form.CANCELLATION * np.abs(terms).sum() else 0.0
