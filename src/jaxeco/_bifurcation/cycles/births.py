"""How a branch of cycles leaves the point where it is born, and how it is taken close to one."""

import numpy as np

from jaxeco._bifurcation.continuation.arclength import End, Point, correct
from jaxeco._bifurcation.continuation.diagram import Diagram, Special
from jaxeco._bifurcation.continuation.slices import FLOOR
from jaxeco._bifurcation.cycles import floquet
from jaxeco._bifurcation.cycles.collocation import MIN_INTERVALS, Cycles
from jaxeco._bifurcation.cycles.mesh import Mesh
from jaxeco._bifurcation.cycles.orbits import FADED, FIRST_STEP, Coordinates, CycleCurve
from jaxeco._system.linear import invasion_groups

# Each step towards a birth leaves the parameter this many times closer to it.
_CLOSER, _MOST_STEPS_CLOSER = 16, 5


def _leave_hopf(diagram: Diagram, birth: Special) -> Point | None:
    assert birth.hopf is not None
    y, q, space = birth.y, birth.hopf.q[0], birth.space
    size = np.abs(y) + diagram.sizes.floors(birth.branch.present)
    present = birth.swinging(diagram.sizes)
    logged = _keeps_sign(diagram, birth)[present]
    unit = np.where(logged, y[present], (size + np.nan_to_num(space.widths) / 20)[present])
    frame, grid = Coordinates(space, present, logged, unit), Mesh.uniform(MIN_INTERVALS)
    wave = (np.exp(2j * np.pi * grid.times())[..., None] * q[present] / unit).real
    rest = np.broadcast_to(np.where(logged, 0, y[present] / unit), wave.shape)
    x = np.append(rest, [np.log(birth.period), birth.at[0]])
    return _leave(Cycles(frame, grid, x, doubled=False), x, np.append(wave, [0, 0]))


def _keeps_sign(diagram: Diagram, birth: Special) -> np.ndarray:
    """The positive states whose rate at zero, probed around the equilibrium, is never negative."""
    y, n = birth.y, len(birth.y)
    factors = np.exp(np.random.default_rng(0).uniform(-1.5, 1.5, (12, n, n)))
    factors[0] = 1
    probes = (y * factors * (1 - np.eye(n))).reshape(-1, n)
    at_zero = np.einsum("pii->pi", birth.space.jet(probes, birth.at).rates.reshape(-1, n, n))
    # A signed state must be seen to vanish with its rate, not only beside states that are zero.
    signed = ~diagram.space.non_negative
    inflow = (at_zero > 0).all(0) & ~signed
    lone = (y > 1e-3 * diagram.sizes.floors(birth.branch.present)) & (y[signed] != 0).all()
    return (y > 0) & (inflow | (at_zero == 0).all(0) & (~signed | lone))


def _leave_doubling(_: Diagram, birth: Special) -> Point | None:
    point = birth.point
    problem: CycleCurve = point.problem
    u, flip = problem.profile(point.x), problem.eigenfunction(point, -1.0)
    x = np.concatenate([u, u, [point.x[-2] + np.log(2), point.x[-1]]], axis=None)
    push = np.concatenate([flip, -flip, [0, 0]], axis=None)
    return _leave(type(problem)(problem.frame, problem.grid.doubled(), x, doubled=True), x, push)


def can_invade(point: Point) -> bool:
    """Whether some group of the absent states has a neutral mode that is nowhere negative."""
    problem: CycleCurve = point.problem
    transfers, shifts = problem.invader_transfers(point)
    mode, is_signed = (
        floquet.neutral_vector(transfers, shifts),
        ~problem.space.non_negative[~problem.frame.present],
    )
    mode[np.abs(mode) < 1e-6 * np.abs(mode).max()] = 0
    groups = invasion_groups(np.abs(transfers).sum(axis=0), np.ones(len(mode), bool))
    return any(
        mode[own].min() * mode[own].max() >= 0 or is_signed[own].any()
        for own in groups
        if mode[own].any()
    )


def _leave_face(diagram: Diagram, birth: Special) -> Point | None:
    """The cycle with its invaders very rare, rising and falling as they then do."""
    problem: CycleCurve = birth.point.problem
    x, old = birth.point.x, problem.frame
    transfers, shifts = problem.invader_transfers(birth.point)
    shares, lengths = floquet.carried(transfers, floquet.neutral_vector(transfers, shifts))
    present = old.present.copy()
    sizes = diagram.sizes.floors(np.ones_like(present))[~old.present]
    shares_of_size = shares / sizes / np.abs(shares / sizes).max(axis=1, keepdims=True)
    present[~old.present] = invading = (shares_of_size > 1e-12).all(0)
    if not invading.any():
        return None
    levels = np.log(shares[:, invading]) + (lengths + np.cumsum(shifts) - shifts)[:, None]
    new, u = ~old.present[present], np.empty((len(levels), present.sum()))
    logged, unit = np.ones(len(new), bool), diagram.sizes.floors(present)[present] / FLOOR
    logged[~new], unit[~new] = old.logged, old.unit
    levels -= np.log(unit[new])
    u[:, ~new], u[:, new] = x[:-2].reshape(len(u), len(old.unit)), levels - levels.max() - 9
    frame, push = Coordinates(old.space, present, logged, unit), np.append(0 * u + new, [0.0, 0.0])
    found = None
    for _ in range(_MOST_STEPS_CLOSER):
        guess = np.append(u, x[-2:])
        larger = type(problem)(frame, problem.grid, guess, problem.doubled)
        found = correct(larger, guess, larger.weights * push) or found
        if found is not None and is_in_range(found):
            break
        u[:, new] -= np.log(_CLOSER)
    return found


def _leave(newborn: CycleCurve, x: np.ndarray, push: np.ndarray) -> Point | None:
    push, beyond = push / newborn.norm(push), None
    for step in FIRST_STEP * np.array([1, 0.1, 0.01]):
        problem = type(newborn)(newborn.frame, newborn.grid, x + step * push, newborn.doubled)
        found = correct(problem, x + step * push, problem.weights * push)
        # A long way round means that the step passed over the start of the branch.
        if found is None or problem.norm(found.x - x) >= 3 * step:
            continue
        if (problem.margins(found) < 0).any():
            continue
        if is_in_range(found):
            return found
        beyond = found
    return beyond


def is_in_range(point: Point) -> bool:
    return bool(point.problem.low[0] <= point.x[-1] <= point.problem.high[0])


# For each kind of special point at which cycles are born: how to leave it, and the end that it is.
BIRTHS = {
    "hopf": (_leave_hopf, End.HOPF),
    "period_doubling": (_leave_doubling, End.DOUBLING),
    "cycle_transcritical": (_leave_face, End.EXTINCTION),
}


def crossing(point: Point, chord: np.ndarray) -> Point | None:
    """A forced cycle beside a branch point, on the branch that does not run along `chord`."""
    problem: CycleCurve = point.problem
    push, chord = np.append(problem.eigenfunction(point, 1.0), [0, 0]), chord / problem.norm(chord)
    return _leave(problem, point.x, push - (problem.weights * chord @ push) * chord)


def parent(point: Point, end: End) -> Point | None:
    """The undoubled cycle, or the one on a face, beside a branch's last point."""
    problem: CycleCurve = point.problem
    u, frame, grid, tail = problem.profile(point.x), problem.frame, problem.grid, point.x[-2:]
    if end is End.DOUBLING:
        u, tail = problem.first_half((u + problem.half_later(u)) / 2), tail - [np.log(2), 0]
        grid = grid.halved()
    else:
        # Those that fade together need not be equally rare.
        kept = ~problem.fading(point, FADED / 2)
        u, frame = u[..., kept], frame.only(kept)
    return problem.settled(frame, grid, np.append(u, tail))


def closer(last: Point, end: End) -> list[Point]:
    """`last`, which heads for a birth, and points nearer to that if a bifurcation lies between.

    Near a birth the test functions are constant, but for one that vanishes with the distance in the
    parameter. Steps are taken until they are seen to behave so.
    """
    problem: CycleCurve = last.problem
    points, wanted = [Point(problem, last.x, last.tangent, last.data)], 1
    for _ in range(_MOST_STEPS_CLOSER):
        here = points[-1]
        if end is End.EXTINCTION:
            step = np.log(_CLOSER) / np.abs(problem.profile(here.tangent)).max()
        else:
            step = (1 - _CLOSER**-0.5) * problem.room(here)
        if not np.isfinite(step):
            break
        # A second correction gives multipliers of the solution itself, not of the last trial.
        found = correct(problem, here.x + step * here.tangent, here.normal)
        found = found and correct(problem, found.x, here.normal)
        if found is None or not np.isfinite(found.tests).all() or problem.is_singular(found):
            break
        here.ahead = found
        points.append(found)
        ratios = np.nan_to_num(found.tests / here.tests, nan=0, posinf=0, neginf=0)
        if (ratios < 0).any():
            wanted = len(points)
        if (
            (np.abs(ratios - 1) < 0.3) | (np.abs(_CLOSER * ratios - 1) < 0.1) | (ratios == 0)
        ).all():
            break
    points[wanted - 1].ahead = None
    return points[:wanted]
