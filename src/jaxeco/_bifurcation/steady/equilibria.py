"""Every branch of equilibria in one parameter, with its folds, branch points and Hopf points."""

# NumPy's stubs hide .real and .imag on an array whose dtype is not known.
# pyright: reportAttributeAccessIssue=false

import collections
import dataclasses
from collections.abc import Iterable

import numpy as np

from jaxeco._bifurcation.continuation import normal_form
from jaxeco._bifurcation.continuation.arclength import (
    End,
    Point,
    correct,
    passes_through,
    solve_dense,
    trace_both_ways,
)
from jaxeco._bifurcation.continuation.diagram import Branch, Diagram, Special
from jaxeco._bifurcation.continuation.regimes import Regime
from jaxeco._bifurcation.continuation.slices import (
    ParameterSlice,
    Sizes,
    SteadyProblem,
    eigenvalues,
    signed_least,
)
from jaxeco._bifurcation.continuation.zeros import Zero, find_zeros
from jaxeco._system.linear import invasion_groups

MAX_BRANCHES = 500
# A boundary equilibrium is known to this share of the range.
_LOCATED = 1e-8
_FUSED = "A rest point on a switch that runs cross both ways, and do not slide on, was not followed"


class SteadyCurve(SteadyProblem):
    """f(y, p) = 0 for the present states."""

    def solve(self, x: np.ndarray, normal: np.ndarray) -> tuple[np.ndarray, np.ndarray, None]:
        return (*solve_dense(*self.linearise(x), normal, self.scale), None)

    def linearise(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rates, jacobian, slope = self.space.jet(self.state(x)[None], x[-1:])
        rows = self.present
        return np.column_stack([jacobian[0][rows][:, rows], slope[0][rows]]), rates[0][rows]

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        return self.space.jet(self.state(x)[None], x[-1:]).jacobian[0]

    def spectra(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues of the present states, and those of the absent ones."""
        if point.data is None:
            jacobian, rows = self.jacobian(point.x), self.present
            point.data = tuple(eigenvalues(jacobian[part][:, part]) for part in (rows, ~rows))
        return point.data

    def tests(self, point: Point) -> np.ndarray:
        # Ranked real parts vanish only when an eigenvalue is on the axis: no neutral saddles.
        inner, outer = self.spectra(point)
        return np.concatenate([[signed_least(inner), signed_least(outer)], inner.real, outer.real])

    def directions(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Singular values of the scaled Jacobian, and its right singular vectors, unscaled."""
        matrix = self.linearise(x)[0] * self.scale / self.scale[:-1, None]
        if not self.count:
            return np.ones(0), self.scale[None]
        _, values, vectors = np.linalg.svd(matrix)
        return values, vectors * self.scale


@dataclasses.dataclass(eq=False)
class Seed:
    y: np.ndarray
    at: np.ndarray
    regime: Regime | None


def steady_diagram(space: ParameterSlice, seeds: Iterable[Seed], max_steps: int) -> Diagram:
    """Follow each seed that is on no branch yet, and each branch that crosses one."""
    queue = collections.deque(seeds)
    sizes = Sizes(space, np.array([seed.y for seed in queue]))
    diagram = Diagram(space, sizes)
    while queue:
        if (start := _new_start(diagram, queue.popleft())) is None:
            continue
        if len(diagram.branches) == MAX_BRANCHES:
            diagram.note(f"The search stopped at {MAX_BRANCHES} branches of equilibria.")
            break
        points, *ends = trace_both_ways(start, max_steps)
        if len(points) == 1 and set(ends) <= {End.RANGE, End.EXTINCTION, End.BOUNDARY}:
            continue
        branch = diagram.add(Branch("equilibrium", points, ends[0], ends[1]))
        for zero in sorted(find_zeros(points, 1e-12), key=lambda zero: zero.test):
            on_end = zero.before is zero.after
            # Where a branch meets another, the special point belongs to the one that goes on.
            if not on_end or ends[zero.index > 0] is End.RANGE:
                queue.extendleft(_examine(diagram, branch, zero))
        for index, end, sign in ((0, ends[0], -1), (len(points) - 1, ends[1], 1)):
            if end is End.EXTINCTION:
                queue.extendleft(_meet_face(diagram, branch, index, sign))
            elif end is End.BOUNDARY:
                queue.extendleft(_meet_border(diagram, branch, index))
    for branch in diagram.branches:
        for end, point in branch.ends:
            if end is End.EXTINCTION:
                _move_to_crossing(diagram, branch, point)
    return diagram


def _move_to_crossing(diagram: Diagram, branch: Branch, end: Point) -> None:
    """A branch's last step to extinction is a guess, and the branch that it meets knows better."""
    own = Special("transcritical", branch, (0, 0.0), end, end.problem.state(end.x), end.x[-1:])
    if known := diagram.known(own):
        end.x[:] = np.append(known.y[branch.present], known.at)


def _new_start(diagram: Diagram, seed: Seed) -> Point | None:
    if not (diagram.space.low <= seed.at <= diagram.space.high).all():
        return None
    if not (space := diagram.space.paced(seed.regime, seed.y, seed.at)):
        return diagram.note(_FUSED)
    present = space.present(seed.y, seed.at)
    x = np.append(seed.y[present], seed.at)
    if diagram.covers(present, lambda points: passes_through(points, x)):
        return None
    diagram.sizes.learn(seed.y, present)
    problem = SteadyCurve(space, diagram.sizes, present, x)
    if not np.isfinite(problem.linearise(x)[0]).all():
        return None
    tangent = problem.directions(x)[1][-1]
    tangent = tangent if tangent[-1] >= 0 else -tangent
    start = correct(problem, x, problem.weights * tangent)
    if start is None or not np.isfinite(start.tests).all():
        return None
    # On a branch point, or within a continuum. Other seeds stand in for the first.
    if start.tests[0] == 0:
        return None
    start.x[-1] = np.clip(start.x[-1], space.low[0], space.high[0])
    return start


def _examine(diagram: Diagram, branch: Branch, zero: Zero) -> list[Seed]:
    """Record what happens at a zero of a test function, and return seeds of any new branch."""
    point = zero.point
    problem: SteadyCurve = point.problem
    y, at = problem.state(point.x), point.x[-1:]
    is_pair = zero.test >= 2 and np.concatenate(problem.spectra(point))[zero.test - 2].imag
    if zero.gap < 1e-4 and not is_pair:
        return []  # the tip of a pitchfork, where an eigenvalue only touches zero
    if not zero.converged:
        diagram.note("A change of stability could not be located", at)
        return []
    if is_pair:
        _examine_pair(diagram, branch, zero)
        return []
    if zero.test == 1 or zero.test >= 2 + problem.count:
        if not _can_invade(problem, point):
            return []
        is_new = diagram.mark(Special("transcritical", branch, zero.place, point, y, at))
        return _invaded(problem, point) if is_new else []
    if zero.test >= 2:
        # Two real eigenvalues that cross together, as by symmetry, leave the determinant's sign.
        if zero.before.tests[0] * zero.after.tests[0] > 0:
            diagram.mark(
                Special("branch_point", branch, zero.place, point, y, at), 1e-5, any_kind=True
            )
        return []
    # The parameter turns back at a fold, and goes on through a branch point.
    upright = zero.before is zero.after and abs(point.tangent[-1]) < 1e-6 * problem.scale[-1]
    if zero.before.tangent[-1] * zero.after.tangent[-1] < 0 or upright:
        diagram.mark(Special("fold", branch, zero.place, point, y, at))
        return []
    seeds = _crossing(problem, point, zero.after.x - zero.before.x)
    sides = [np.sign(s.at - at) for s in seeds if abs(s.at - at) > 1e-11 * problem.scale[-1]]
    kind = "branch_point" if len(sides) < 2 else "transcritical" if sum(sides) == 0 else "pitchfork"
    diagram.mark(Special(kind, branch, zero.place, point, y, at))
    return seeds


def _examine_pair(diagram: Diagram, branch: Branch, zero: Zero) -> None:
    problem: SteadyCurve = zero.point.problem
    value, before, after = (
        np.concatenate(point.problem.spectra(point))[zero.test - 2]
        for point in (zero.point, zero.before, zero.after)
    )
    # At a double zero the frequency vanishes together with the real part.
    if not abs(value.imag) > 1e-4 * min(abs(before), abs(after)):
        return
    space, x, absent = problem.space, zero.point.x, ~problem.present
    among_absent = problem.jacobian(x)[absent][:, absent] * (1 - np.eye(absent.sum()))
    if zero.test - 2 >= problem.count and (among_absent >= 0).all():
        return  # absent populations cannot swing about zero
    y, scale, omega = problem.state(x)[None], problem.state_scale(x)[None], np.abs([value.imag])
    q = normal_form.right_vector(problem.jacobian(x)[None], omega, scale)
    direction = space.directions[0] * problem.scale[-1]
    guess = space.model._equations, y, space.theta(x[-1:])[None], direction, omega, q, scale
    found = normal_form.refine(*guess)
    at = (found.theta - space.origin) @ space.directions[0] / (space.directions[0] ** 2).sum()
    if not (found.converged[0] and abs(at[0] - x[-1]) < 1e-3 * problem.scale[-1]):
        if abs(value.real) > 1e-9 * omega[0] or omega[0] < 0.5 * min(abs(before), abs(after)):
            return
        # The bordered system is singular: the crossing is flat, or another eigenvalue joins it.
        found, at = normal_form.describe(*guess, np.ones(1, bool)), x[-1:]
        found.l1_is_zero[:] = True
    slope = abs(after.real - before.real) / abs(zero.after.x[-1] - zero.before.x[-1])
    if abs(found.transversality[0]) < 1e-5 * slope * problem.scale[-1] < np.inf:
        found.transversality[:] = 0
    found.transversality /= problem.scale[-1]
    period = 2 * np.pi / found.omega[0]
    diagram.mark(Special("hopf", branch, zero.place, zero.point, found.y[0], at, found, period))


def _can_invade(problem: SteadyCurve, point: Point) -> bool:
    """Whether the eigenvalue at zero leads its group. Any other's mode is negative somewhere, as a
    wave along a row of patches is, and no population can have that shape."""
    jacobian, absent = problem.jacobian(point.x), ~problem.present
    groups = invasion_groups(jacobian, absent)
    spectra = [np.linalg.eigvals(jacobian[np.ix_(own, own)]) for own in groups]
    least, size = min(np.abs(own).min() for own in spectra), np.abs(np.concatenate(spectra)).max()
    return any(
        abs(values.real.max()) <= 2 * least + 1e-9 * size
        or not problem.space.non_negative[own].all()
        for own, values in zip(groups, spectra, strict=True)
        if np.abs(values).min() <= 2 * least + 1e-9 * size
    )


def _invaded(problem: SteadyCurve, point: Point) -> list[Seed]:
    """A seed just inside the larger face, where absent states can first live."""
    absent = ~problem.present
    values, vectors = np.linalg.eig(problem.jacobian(point.x)[absent][:, absent])
    push = np.zeros(len(absent))
    push[absent] = vectors[:, np.argmin(np.abs(values))].real
    push /= push[np.argmax(np.abs(push))]
    push[np.abs(push) < 1e-12] = 0
    if (push < 0).any():
        return []
    seeds = (_beside(problem, point, np.append(push, 0), step) for step in (1e-3, 1e-5))
    return next(filter(None, seeds), [])


def _crossing(problem: SteadyCurve, point: Point, chord: np.ndarray) -> list[Seed]:
    """Seeds on both sides of a branch point, on the branch that does not run along `chord`."""
    first, second = problem.directions(point.x)[1][-2:]
    across = (problem.weights * chord @ second) * first - (problem.weights * chord @ first) * second
    push = np.append(problem.state(across), across[-1])
    return _beside(problem, point, push, 1e-3) + _beside(problem, point, push, -1e-3)


def _beside(problem: SteadyCurve, point: Point, push: np.ndarray, step: float) -> list[Seed]:
    """The equilibrium a step along `push`, which holds every state and the parameter."""
    space, whole = problem.space, np.append(problem.state(point.x), point.x[-1])
    sizes = np.append(problem.state_scale(point.x), problem.scale[-1])
    probe = whole + 1e-3 * push / np.abs(push / sizes).max()
    present = space.present(probe[:-1], probe[-1:])
    kept = np.append(present, True)
    larger = SteadyCurve(space, problem.sizes, present, whole[kept])
    push = push[kept] / larger.norm(push[kept])
    found = correct(larger, whole[kept] + step * push, larger.weights * push, limit=12)
    if found is None or (larger.state(found.x)[space.non_negative] < 0).any():
        return []
    if (larger.margins(found) < 0).any():
        return []
    return [Seed(larger.state(found.x), found.x[-1:], space.regime)]


def _meet_face(diagram: Diagram, branch: Branch, index: int, sign: int) -> list[Seed]:
    """Carry a branch the last short way to extinction, and seed the branch that it meets there."""
    point = branch.points[index] if sign > 0 else branch.points[index].turned()
    problem: SteadyCurve = point.problem
    distances = problem.to_extinction(point)
    x = point.x + distances.min() * point.tangent
    x[:-1][distances < 3 * distances.min()] = 0
    y, at = problem.state(x), x[-1:]
    meets_face = (problem.space.present(y, at) != problem.present).any()
    if not meets_face or not np.isfinite(problem.jacobian(x)).all():
        return []
    branch.points[index].x[:] = x
    smaller = problem.space.present(y, at)
    x = np.append(y[smaller], at)
    face = SteadyCurve(problem.space, problem.sizes, smaller, x)
    found = correct(face, x, np.eye(len(x))[-1])
    return [] if found is None else [Seed(face.state(found.x), at, face.space.regime)]


def _meet_border(diagram: Diagram, branch: Branch, index: int) -> list[Seed]:
    """Mark a boundary equilibrium, and seed the branch that goes on from it, or turns back."""
    point = branch.points[index]
    space, y, at = point.problem.space, point.problem.state(point.x), point.x[-1:]
    diagram.mark(Special("boundary_equilibrium", branch, (index, 0.0), point, y, at))
    for regime in space.regime.beyond(space.regime.borders[point.border]):
        if not (beyond := space.paced(regime, y, at)):
            diagram.note(_FUSED)
        elif beyond.checked(y[None], space.theta(at)[None], _LOCATED)[1][0]:
            present = beyond.present(y, at)
            x = np.append(y[present], at)
            problem = SteadyCurve(beyond, diagram.sizes, present, x)
            own = Point(problem, x, tangent := problem.directions(x)[1][-1])
            push = np.append(problem.state(tangent), tangent[-1])
            return [seed for step in (1e-5, -1e-5) for seed in _beside(problem, own, push, step)]
    return []
