"""One Newton step of a walk along a branch of equilibria, in operations that batch on any engine.

A walker watches two determinants. That of the bialternate product vanishes where two eigenvalues
sum to zero, and the other where a branch crosses. Their slopes set the step, so the walker descends
on each zero and does not stride over two. It stops for the host at each sign change.
"""

import dataclasses
import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxeco._core.model import Model
from jaxeco._symbolic.linear import determinant, solve

RUNNING, CROSSED, HOME, ARRIVED, ENDED, FAILED = 0.0, 1.0, 2.0, 3.0, 4.0, 5.0
LONGEST_STEP = 0.07
_MAX_EVALUATIONS = 4000


class Walker(NamedTuple):
    """`x` holds the states and then the parameter. `tangent` is per unit of scaled arclength."""

    x: Any
    tangent: Any
    tests: Any
    slopes: Any
    trial: Any
    step: Any  # from `x` to `trial`; 0 before the first point is settled
    taken: Any
    far: Any  # when homing, from `x` to the last point where the test had the other sign
    landing: Any  # whether `trial` is on the end of the walker's stretch of the range
    iterations: Any
    evaluations: Any
    outcome: Any


class Course(NamedTuple):
    """What stays the same during a walk."""

    present: Any
    non_negative: Any
    floors: Any  # of the states, and then of the parameter
    stretch: Any  # its two ends, and the width of the whole range
    homing: Any  # for each test, whether the walker is to stop on its zero


def scales(x: Any, course: Course, xp: Any = jnp) -> Any:
    scale = 8 * (xp.abs(x) + course.floors)
    return xp.concatenate(
        [scale[..., :-1], xp.minimum(scale[..., -1:], course.stretch[..., 2:])], -1
    )


@functools.cache
def _bialternate_terms(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Each entry of 2A ⊙ I is a sum of two signed entries of A: their places and signs."""
    pairs = list(itertools.combinations(range(n), 2))
    places = np.zeros((2, len(pairs), len(pairs)), int)
    signs = np.zeros((2, len(pairs), len(pairs)))
    for (row, (p, q)), (column, (r, s)) in itertools.product(enumerate(pairs), repeat=2):
        terms = [(p, r, q == s), (q, s, p == r), (p, s, -(q == r)), (q, r, -(p == s))]
        for slot, (i, j, sign) in enumerate(term for term in terms if term[2]):
            places[slot, row, column], signs[slot, row, column] = i * n + j, sign
    return places, signs


def _pair_test(jacobian: Any, present: Any) -> Any:
    """The product of the sums of two eigenvalues, of the states that can oscillate."""
    n = len(jacobian)
    diagonal = np.eye(n, dtype=bool)
    signed = (~present[:, None] & ~present & ~diagonal & (jacobian < 0)).any()
    counted = (present | signed)[:, None] & (present | signed)
    jacobian = jnp.where(counted, jacobian, 0.0)
    jacobian = jnp.where(diagonal & ~counted, -1.0 - 2 * jnp.abs(jacobian).sum(), jacobian)
    places, signs = _bialternate_terms(n)
    return determinant((jacobian.ravel()[places] * signs).sum(0))


@dataclasses.dataclass(frozen=True)
class WalkerStep:
    name: str

    def __call__(self, model: Model, now: Walker, course: Course) -> tuple[Walker, Any]:
        n = len(model.states)
        present, scale = course.present > 0, scales(now.x, course)
        first, homing = now.step == 0, course.homing.sum() > 0
        heading = now.tangent / scale

        def rates(x: Any) -> tuple[Any, ...]:
            return (model.with_params({self.name: x[n]})(0.0, x[:n]),) * 2

        matrix, residual = jax.jacfwd(rates, has_aux=True)(now.trial)
        matrix, residual = matrix * scale / scale[:n, None], residual / scale[:n]
        free = jnp.append(present, True)
        rows = jnp.where(
            present[:, None] & free, matrix, jnp.where(present[:, None], 0, np.eye(n, n + 1))
        )
        weight = 1 / jnp.abs(rows).sum(1)
        along_parameter = np.eye(n + 1)[n] * jnp.sign(heading[n])
        normal = jnp.where(now.landing > 0, along_parameter, heading)
        sides = jnp.append(jnp.where(present, -residual * weight, 0.0), 0.0), np.eye(n + 1)[n]
        solution = solve(jnp.vstack([rows * weight[:, None], normal]), jnp.stack(sides, 1))
        update, tangent = jnp.where(free[:, None], solution, 0.0).T
        tangent = tangent / jnp.sqrt((tangent * tangent).sum())
        x, size = now.trial + update * scale, jnp.abs(update).max()
        tests = jnp.stack(
            [_pair_test(matrix[:, :n], present), determinant(matrix[:, :n]) / tangent[n]]
        )

        turn = jnp.sqrt(((tangent - heading) ** 2).sum())
        kept_sign = ((x[:n] >= 0) | (course.non_negative == 0)).all()
        slopes = jnp.where(first, 0.0, (tests - now.tests) / now.step)
        to_zero = -tests / slopes
        # The tests are those of `trial`, which will do if their zeros are far beyond its error.
        nearest = jnp.minimum(jnp.abs(to_zero).min(), jnp.abs(now.step))
        is_near_enough = ~homing & (size < jnp.minimum(1e-3 * nearest, 1e-5))
        settled = ((size < 1e-9) | is_near_enough) & jnp.isfinite(tests.sum())
        accepted = settled & (first | (turn < 0.5) & kept_sign)
        refused = ~accepted & (settled | ~(size < 0.1) | (now.iterations >= 8))

        ahead = jnp.where(to_zero > 0, 1.15 * to_zero + 1e-6, jnp.inf).min()
        falling = (course.non_negative > 0) & (tangent[:n] < 0) & (x[:n] > 0)
        room = jnp.where(falling, -x[:n] / (tangent * scale)[:n], jnp.inf).min()
        stride = jnp.abs(now.step) * jnp.minimum(3.0, 0.22 / (turn + 1e-9))
        stride = jnp.minimum(jnp.where(first, now.taken, stride), LONGEST_STEP)
        stride = jnp.minimum(stride, jnp.minimum(ahead, 0.85 * room))
        home = jnp.where(course.homing > 0, to_zero, 0.0).sum()
        far = jnp.where((tests * now.tests * course.homing).sum() < 0, 0.0, now.far) - now.step
        home = jnp.where((home / far >= 0) & (home / far < 1), home, far / 2)
        step = jnp.where(accepted, jnp.where(homing, home, stride), now.step / 3)

        base = jnp.where(accepted, x, now.x)
        direction = jnp.where(accepted, tangent * scale, now.tangent)
        direction /= jnp.sqrt(((direction / scales(base, course)) ** 2).sum())
        edge = jnp.where(direction[n] > 0, course.stretch[1], course.stretch[0])
        to_edge = (edge - base[n]) / direction[n]
        landing = ~homing & (to_edge <= step)
        step = jnp.where(landing, jnp.maximum(to_edge, 1e-12), step)
        predicted = base + step * direction
        predicted = jnp.append(predicted[:n], jnp.where(landing, edge, predicted[n]))

        close = jnp.abs(home) < jnp.where(course.homing[0] > 0, 1e-9, 1e-6)
        arrived = (now.landing > 0) & ~first
        endless = (jnp.abs(tangent[n]) < 1e-9) & (now.step > 1e-2)
        huge = (jnp.abs(x[:n]) > 1e10 * course.floors[:n]).any()
        # With no sign, the test cannot show a Hopf point; with an inflow, a state is not absent.
        blind = (tests[0] == 0) & (now.tests[0] == 0) & ~first
        unsound = blind | (~present & (residual != 0)).any()
        outcome = jnp.where((room < 1e-6) | endless | huge, ENDED, RUNNING)
        outcome = jnp.where(arrived, ARRIVED, outcome)
        outcome = jnp.where(~first & (tests * jnp.sign(now.tests) < 0).any(), CROSSED, outcome)
        outcome = jnp.where(homing, jnp.where(close, HOME, RUNNING), outcome)
        outcome = jnp.where(accepted, jnp.where(unsound, FAILED, outcome), RUNNING)
        stalled = refused & ~(jnp.abs(now.step) > 1e-9) | (now.evaluations > _MAX_EVALUATIONS)
        outcome = jnp.where(stalled, FAILED, outcome)

        moved = accepted | refused
        after = Walker(
            x=base,
            tangent=direction,
            tests=jnp.where(accepted & (first | homing | (tests != 0)), tests, now.tests),
            slopes=jnp.where(accepted, slopes, now.slopes),
            trial=jnp.where(moved, predicted, x),
            step=jnp.where(moved, step, now.step),
            taken=jnp.where(accepted, now.step, now.taken),
            far=jnp.where(accepted, far, now.far),
            landing=jnp.where(moved, jnp.where(landing, 1.0, 0.0), now.landing),
            iterations=jnp.where(moved, 0.0, now.iterations + 1),
            evaluations=now.evaluations + 1,
            outcome=outcome,
        )
        return after, outcome != RUNNING
