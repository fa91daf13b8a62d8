"""The cycles born at Hopf points and period doublings, with their own bifurcations."""

import collections

import numpy as np

from jaxeco._bifurcation import floquet
from jaxeco._bifurcation.arclength import End, Point, correct, trace
from jaxeco._bifurcation.collocation import FIRST_STEP, MIN_INTERVALS, Coordinates, Cycles
from jaxeco._bifurcation.diagram import Branch, Diagram, Special
from jaxeco._bifurcation.mesh import Mesh
from jaxeco._bifurcation.slices import FLOOR
from jaxeco._bifurcation.zeros import Zero, find_zeros
from jaxeco._core.progress import report_progress

MAX_BRANCHES = 200


def add_cycles(diagram: Diagram, doublings: int, max_steps: int) -> None:
    """Follow the cycles from each Hopf point, and through `doublings` successive doublings."""
    queue = collections.deque(sorted(diagram.of_kind("hopf"), key=lambda hopf: hopf.at[0]))
    done = 0
    while queue:
        if done == MAX_BRANCHES:
            diagram.note(f"The search stopped at {MAX_BRANCHES} branches of cycles.")
            return
        report_progress(done, done + len(queue))
        birth, done = queue.popleft(), done + 1
        if birth.kind == "cycle_transcritical" and _is_reached(diagram, birth):
            continue
        start = _LEAVE[birth.kind](diagram, birth)
        if start is None:
            diagram.note("No cycle could be started", birth.at)
            continue
        points, end = trace(start, max_steps, 2 * FIRST_STEP)
        first = _FIRST_END[birth.kind]
        depth = birth.branch.doublings + (first is End.DOUBLING)
        branch = diagram.add(Branch("cycle", points, first, end, depth, (birth, None)))
        kind = next((kind for kind, why in _FIRST_END.items() if why is end), None)
        waiting = [special for special in queue if special.kind == kind]
        if met := _met(points[-1], waiting):
            queue.remove(met)
            branch.joins = birth, met
        folds = 0
        for zero in find_zeros(points, 1e-7):
            if (special := _examine(diagram, branch, zero)) and diagram.mark(special, 1e-6):
                folds += special.kind == "cycle_fold"
                # The windings towards a homoclinic orbit have endless doublings, all alike.
                winding = end is End.INFINITE_PERIOD and folds > 1
                deeper = special.kind == "period_doubling" and depth < doublings
                if (deeper or special.kind == "cycle_transcritical") and not winding:
                    queue.append(special)
    report_progress(done, done)


def time_mean(point: Point) -> np.ndarray:
    problem: Cycles = point.problem
    return np.tensordot(problem.mesh.quadrature, problem.frame.states(problem.profile(point.x)), 2)


def _leave_hopf(diagram: Diagram, birth: Special) -> Point | None:
    assert birth.hopf is not None
    y, q, space = birth.y, birth.hopf.q[0], diagram.space
    size = np.abs(y) + diagram.sizes.floors(birth.branch.present)
    present = birth.swinging(diagram.sizes)
    logged = _keeps_sign(diagram, birth)[present]
    unit = np.where(logged, y[present], (size + np.nan_to_num(space.widths) / 20)[present])
    frame, grid = Coordinates(space, present, logged, unit), Mesh.uniform(MIN_INTERVALS)
    wave = (np.exp(2j * np.pi * grid.times())[..., None] * q[present] / unit).real
    rest = np.broadcast_to(np.where(logged, 0, y[present] / unit), wave.shape)
    x = np.append(rest, [np.log(birth.period), birth.at[0]])
    return _leave(frame, grid, x, np.append(wave, [0, 0]), doubled=False)


def _keeps_sign(diagram: Diagram, birth: Special) -> np.ndarray:
    """The positive states whose rate at zero, probed around the equilibrium, is never negative."""
    y, n = birth.y, len(birth.y)
    factors = np.exp(np.random.default_rng(0).uniform(-1.5, 1.5, (12, n, n)))
    factors[0] = 1
    probes = (y * factors * (1 - np.eye(n))).reshape(-1, n)
    at_zero = np.einsum("pii->pi", diagram.space.jet(probes, birth.at).rates.reshape(-1, n, n))
    # A signed state must be seen to vanish with its rate, not only beside states that are zero.
    signed = ~diagram.space.non_negative
    inflow = (at_zero > 0).all(0) & ~signed
    lone = (y > 1e-3 * diagram.sizes.floors(birth.branch.present)) & (y[signed] != 0).all()
    return (y > 0) & (inflow | (at_zero == 0).all(0) & (~signed | lone))


def _leave_doubling(_: Diagram, birth: Special) -> Point | None:
    point = birth.point
    problem: Cycles = point.problem
    u = problem.profile(point.x)
    inner, n = problem.solve(point.x, point.normal)[2].inner, u.shape[2]
    starts = floquet.eigenvector(inner[:, -n:], -1.0)
    flip = np.hstack([starts, (inner[:, :-n] @ starts[..., None])[..., 0]])
    x = np.concatenate([u, u, [point.x[-2] + np.log(2), point.x[-1]]], axis=None)
    push = np.concatenate([flip, -flip, [0, 0]], axis=None)
    return _leave(problem.frame, problem.mesh.doubled(), x, push, doubled=True)


def _leave_face(diagram: Diagram, birth: Special) -> Point | None:
    """The cycle with its invaders very rare, rising and falling as they then do."""
    problem: Cycles = birth.point.problem
    x, old, grid = birth.point.x, problem.frame, problem.mesh
    transfers, shifts = problem.transfers(x, Mesh(np.append(grid.times(), 1)), of_absent=True)
    shares, lengths = floquet.carried(transfers, floquet.neutral_vector(transfers, shifts))
    present = old.present.copy()
    present[~old.present] = invading = (shares > 1e-12).all(0)
    if not invading.any():
        return None
    levels = np.log(shares[:, invading]) + (lengths + np.cumsum(shifts) - shifts)[:, None]
    new, u = ~old.present[present], np.empty((len(levels), present.sum()))
    logged, unit = np.ones(len(new), bool), diagram.sizes.floors(present)[present] / FLOOR
    logged[~new], unit[~new] = old.logged, old.unit
    levels -= np.log(unit[new])
    u[:, ~new], u[:, new] = problem.profile(x).reshape(len(u), -1), levels - levels.max() - 9
    x, push = np.append(u, x[-2:]), np.append(np.broadcast_to(new, u.shape), [0.0, 0.0])
    larger = Cycles(Coordinates(old.space, present, logged, unit), grid, x, problem.doubled)
    return correct(larger, x, larger.weights * push)


def _is_reached(diagram: Diagram, invasion: Special) -> bool:
    """Whether a branch that was followed earlier ends at this point; if so, join the two."""
    for branch in diagram.branches:
        if (
            branch.kind == "cycle"
            and branch.last is End.EXTINCTION
            and _met(branch.points[-1], [invasion])
        ):
            branch.joins = branch.joins[0], invasion
            return True
    return False


def _leave(
    frame: Coordinates, grid: Mesh, x: np.ndarray, push: np.ndarray, *, doubled: bool
) -> Point | None:
    push = push / Cycles(frame, grid, x, doubled).norm(push)
    for step in FIRST_STEP * np.array([1, 0.1, 0.01]):
        problem = Cycles(frame, grid, x + step * push, doubled)
        found = correct(problem, x + step * push, problem.weights * push)
        # A long way round means that the step passed over the start of the branch.
        if found is not None and problem.norm(found.x - x) < 3 * step:
            return found
    return None


def _met(point: Point, candidates: list[Special]) -> Special | None:
    """The special point at which a branch's last cycle is about to end."""
    problem: Cycles = point.problem
    mean = time_mean(point)[problem.present]

    def distance(special: Special) -> float:
        period = special.period * (2 if special.kind == "period_doubling" else 1)
        gaps = (special.y[problem.present] - mean) / (np.abs(mean) + problem.frame.unit)
        apart = (special.at[0] - point.x[-1]) / problem.parameter_scale
        return float(np.abs([*gaps, apart, np.log(period) - point.x[-2]]).max())

    nearest = min(candidates, key=distance, default=None)
    return nearest if nearest and distance(nearest) < 3 * FIRST_STEP else None


def _examine(diagram: Diagram, branch: Branch, zero: Zero) -> Special | None:
    point = zero.point
    inner = point.problem.multipliers(point)[0]
    leans = [end.tangent[-1] / end.problem.parameter_scale for end in (zero.before, zero.after)]
    # Along a canard the parameter moves by less than its own error.
    turns = leans[0] * leans[1] < 0 or np.abs(leans).max() < 1e-5
    if zero.before is zero.after:
        return None
    newborn = point.problem.norm(point.problem.asymmetry(point.x)) < 4 * FIRST_STEP
    if zero.test == 1 and newborn and leans[0] * leans[1] > 0:
        return None  # a multiplier is 1 at birth, and within its own error of 1 here
    if zero.test == 2 and not ((np.abs(np.abs(inner) - 1) < 1e-2) & (inner.imag != 0)).any():
        return None  # two real multipliers whose product is 1
    if not zero.converged and not (zero.test == 1 and turns):
        diagram.note("A change in a cycle's stability could not be located", point.x[-1:])
        return None
    at_one = "cycle_fold" if turns else "cycle_branch_point"
    kind = ("period_doubling", at_one, "torus", "cycle_transcritical")[zero.test]
    period = float(np.exp(point.x[-2]))
    return Special(kind, branch, zero.place, point, time_mean(point), point.x[-1:], period=period)


_LEAVE = {
    "hopf": _leave_hopf,
    "period_doubling": _leave_doubling,
    "cycle_transcritical": _leave_face,
}
_FIRST_END = {
    "hopf": End.HOPF,
    "period_doubling": End.DOUBLING,
    "cycle_transcritical": End.EXTINCTION,
}
