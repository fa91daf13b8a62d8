"""Whether an equilibrium attracts although its eigenvalues cannot tell, as 0 does in x' = -x².

Runs are started on shells round it, on the side that populations live on. It attracts if every run
from two shells in a row comes much closer and stays there, and none from a smaller shell leaves.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxeco._core.sampling import irregular
from jaxeco._core.shapes import Jacobians, MemberFlags, PerMember, StateFlags, States
from jaxeco._core.status import Status
from jaxeco._core.varied import Varied, rows_of
from jaxeco._engines.contract import Observation, Step, Task
from jaxeco._equilibria.find.refine import refine
from jaxeco._system.advance import advance
from jaxeco._system.chart.space import Cases
from jaxeco._system.system import System

# The shells' radii in units of the states, and the share of that distance which a run must reach.
# A spiral closes in as the root of the number of its turns, so less is asked of it.
_STRAIGHT = np.array([1e-2, 1e-3, 1e-4]), 0.1
_SPIRAL = np.array([1e-1, 5e-2, 2.5e-2]), 0.5
# A run may swing out to this multiple of its radius on its way in.
_SWING = 30
_RTOL = 1e-10
_FIRST_STEPS, _ROUNDS = 512, 9
# A run whose distance falls by less than this share in a round is not approaching.
_PROGRESS = 1e-4
# An eigenvalue below this share of the largest is on the axis, for choosing directions.
_ON_AXIS = 1e-6
# Newton's method from the runs' ends must come back to within this, so that no other root is near.
_SAME_ROOT = 1e-4


def spirals(eigenvalues: np.ndarray) -> MemberFlags:
    """Whether a pair of eigenvalues lies on the imaginary axis."""
    noise = _ON_AXIS * np.abs(eigenvalues).max(axis=1, keepdims=True)
    return ((np.abs(np.real(eigenvalues)) <= noise) & (np.abs(np.imag(eigenvalues)) > noise)).any(
        axis=1
    )


def units(system: System, x: States) -> States:
    """Those of the shells."""
    return np.where(system.signed, np.maximum(np.abs(x), system.centre), system.sizes(x))


def attracting_radius(
    system: System,
    varied: Varied,
    x: States,
    one_sided: StateFlags,
    switch: tuple[MemberFlags, np.ndarray] | None = None,
) -> PerMember:
    """The radius in `units` within which each equilibrium attracts, or 0 if that is not shown.

    `switch` says which lie on a switch, and gives their eigenvalues, which are NaN if runs wind
    round the point from one side to the other.
    """
    system, unit = dataclasses.replace(system, model=system.space.pinned), units(system, x)
    jacobian = system.linearised(varied, x)[1] * unit[:, None, :] / unit[:, :, None]
    rays, is_spiral = _rays(np.nan_to_num(jacobian, posinf=0, neginf=0))
    slides, values = switch or (np.zeros(len(x), bool), x)
    is_spiral = np.where(slides, np.isnan(values).any(axis=1), is_spiral)
    rays = np.where(((x == 0) & one_sided)[:, None, :], np.abs(rays), rays)
    radii = np.where(is_spiral[:, None], _SPIRAL[0], _STRAIGHT[0])
    offsets = radii[:, :, None, None] * rays[:, None]
    shape = offsets.shape[:-1]
    owner = np.repeat(np.arange(len(x)), shape[1] * shape[2])
    own, centre, unit = rows_of(varied, owner), x[owner], unit[owner]
    ends, has_neared, has_left = _follow(system, own, centre, unit, offsets, is_spiral[owner])
    rows = np.flatnonzero(has_neared & ~slides[owner])
    roots, converged = refine(system, Cases(len(owner), own, None), rows, ends[rows])
    gaps = np.abs(roots.x - centre[rows]) / unit[rows]
    is_back = np.where(system.absent(centre[rows]), roots.x == 0, gaps < _SAME_ROOT)
    has_neared[rows] = converged & is_back.all(axis=1)
    holds = _holding_shells(has_neared.reshape(shape), has_left.reshape(shape))
    return np.where(holds, radii[:, :-1], 0).max(axis=1)


def _holding_shells(has_neared: np.ndarray, has_left: np.ndarray) -> np.ndarray:
    """Over equilibria and all but their smallest shell, from flags over equilibria, shells and rays."""
    passes = has_neared.min(axis=2)
    return passes[:, :-1] & passes[:, 1:] & ~has_left[:, -1].any(axis=1, keepdims=True)


def _rays(jacobian: Jacobians) -> tuple[np.ndarray, MemberFlags]:
    """Both ways along each axis, each eigenvector and some other directions; and which spiral."""
    n = jacobian.shape[1]
    values, vectors = np.linalg.eig(jacobian)
    others = np.concatenate([np.eye(n), irregular((2 * n, n), "rays") * irregular((n,), "tilt")])
    own = (np.real(vectors) + np.imag(vectors)).mT
    rays = np.concatenate([own, np.broadcast_to(others, (len(own), *others.shape))], axis=1)
    rays /= np.linalg.norm(rays, axis=2, keepdims=True)
    return np.concatenate([rays, -rays], axis=1), spirals(values)


@dataclasses.dataclass(frozen=True)
class _Farthest:
    """Remembers the greatest squared distance from the centre, and stops a run that leaves."""

    def __call__(self, step: Step, memory: Any, data: Any) -> Observation:
        centre, inverse_unit = data
        squared = jnp.sum(((step.x[1] - centre) * inverse_unit) ** 2)
        return Observation(jnp.maximum(memory, squared), squared > _SWING**2)


def _follow(
    system: System,
    varied: Varied,
    centre: States,
    unit: States,
    offsets: np.ndarray,
    is_spiral: MemberFlags,
) -> tuple[States, MemberFlags, MemberFlags]:
    """Each run's end, whether it stayed much closer for a whole round, and whether it left.

    `offsets` are over equilibria, shells and rays. Runs are dropped once no shell of theirs can hold.
    """
    count, shape, offsets = len(centre), offsets.shape[:-1], offsets.reshape(centre.shape)
    system = system.at(varied, count)
    ends, inverse = centre + offsets * unit, 1 / (unit * np.linalg.norm(offsets, axis=1)[:, None])
    has_neared, has_left, stiff = np.zeros((3, count), bool)
    goal, before, rows = np.full(count, _STRAIGHT[1]), np.full(count, np.inf), np.arange(count)
    for turn in range(_ROUNDS):
        own_stiff = stiff[rows]
        runs = advance(
            system,
            system.seeds(ends[rows], rows),
            _FIRST_STEPS << turn,
            _RTOL,
            task=Task(watcher=_Farthest()),
            memory=np.zeros(len(rows)),
            data=(centre[rows], inverse[rows]),
            stiff=own_stiff,
        )
        ends[rows], stiff[rows] = system.states(runs.z, runs.sign), own_stiff
        reach = np.sqrt(runs.memory)
        if turn == 0:
            # An orbit round a centre may be an ellipse, so a spiral is judged by its widest.
            goal = np.where(is_spiral, _SPIRAL[1] * reach, goal)
        has_left[rows] = runs.status == Status.STOPPED
        is_sound = np.isin(runs.status, [Status.OK, Status.MAX_STEPS])
        has_neared[rows] = is_sound & (reach <= goal[rows])
        # The slow approach may wait for the implicit solver, which comes in the third round.
        is_nearing = (reach < (1 - _PROGRESS) * before[rows]) | (turn < 3)
        before[rows] = reach
        rows = rows[is_sound & is_nearing & ~has_neared[rows]]
        may_near = has_neared.copy()
        may_near[rows] = True
        may_hold = _holding_shells(may_near.reshape(shape), has_left.reshape(shape)).max(axis=1)
        rows = rows[may_hold[rows // (shape[1] * shape[2])]]
        if not len(rows):
            break
    return ends, has_neared, has_left
