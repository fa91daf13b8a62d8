"""The equilibrium next to a point, to full precision, for a model of any size.

These are Newton steps like the search's, but a state may reach zero, and where the equations leave
a direction open, as on a continuum, the step is the shortest.
"""

import numpy as np

from jaxeco._core.shapes import Indices, Jacobians, MemberFlags, States
from jaxeco._equilibria.find.last_check import with_zeros
from jaxeco._equilibria.find.newton import ABSENT, LARGEST, PLAIN, linear_system
from jaxeco._equilibria.find.roots import Roots, error_bound, largest
from jaxeco._symbolic.sampler import sample
from jaxeco._symbolic.terms import rates_and_rounding
from jaxeco._system.chart.space import Cases
from jaxeco._system.linear import shortest_solutions
from jaxeco._system.system import System

_MOST_STEPS = 100
_DAMPED_STEPS, _DAMPING = 12, 0.3
# A relative step this short is the last, since the next would be its square.
_LAST_STEP = 1e-9
# Steps that have stopped shrinking below this length are rounding, as at a multiple root.
_STALLED = 1e-5
# A state below this share of its usual size, and still changing by its own, is on its way to zero.
_VANISHING = 1e-12
# One below this share is there already.
_GONE = 1e-24
# No rounding explains a relative step this long.
_FAR_STEP = 0.01


def refine(
    system: System, cases: Cases, member: Indices, start: States
) -> tuple[Roots, MemberFlags]:
    """A root from each start, and whether it converged. One that did not keeps its start."""
    x, count = np.where(np.abs(start) < _GONE * system.centre, 0.0, start), len(start)
    converged, rows = np.zeros(count, bool), np.arange(count)
    sensitivity, last_step, doubt = np.zeros_like(x), np.full(count, np.inf), np.zeros(count)
    with np.errstate(all="ignore"):
        for _ in range(_MOST_STEPS):
            if not len(rows):
                break
            now = x[rows]
            matrix, residual, size = _system_at(system, cases[member[rows]], now)
            is_finite = np.isfinite(residual + matrix.sum(axis=2)).all(axis=1)
            # A 0/0 on a face is as far as a collapse can be followed. The last check judges it.
            converged[rows[~is_finite]] = (now[~is_finite] == 0).any(axis=1)
            rows, now, size = rows[is_finite], now[is_finite], size[is_finite]
            change, sensitivity[rows] = shortest_solutions(matrix[is_finite], -residual[is_finite])
            step = change * size
            new = now + step
            is_vanishing = (np.abs(new) < _VANISHING * system.centre) & (now != 0)
            is_vanishing &= np.abs(step) > 1e-3 * np.abs(new)
            is_vanishing |= np.abs(new) < _GONE * system.centre
            x[rows] = np.where(is_vanishing, 0.0, new)
            length = largest(change)
            is_slow = length > 0.1 * last_step[rows]
            is_done = (length <= _LAST_STEP) | ((length < _STALLED) & (length >= last_step[rows]))
            doubt[rows], last_step[rows] = np.where(is_slow, length, 0.0), length
            converged[rows[is_done]] = True
            rows = rows[~is_done & (np.abs(new) < LARGEST * system.centre).all(axis=1)]
    specks = _VANISHING * system.centre * (converged[:, None] & (system.signed | (start == 0)))
    x = with_zeros(system, cases[member].varied, x, specks)
    condition = largest(sensitivity)
    x, error = np.where(converged[:, None], x, start), error_bound(condition, doubt)
    face, run = np.zeros(count, int), np.arange(count)
    return Roots(member, face, x, sensitivity, condition, error, run), converged


def approach(system: System, cases: Cases, x: States) -> States:
    """Points much nearer the nearest equilibria, by steps damped by the residual.

    Beside a continuum a Newton step may slide far along it, and these do not (Fan and Yuan 2005).
    """
    with np.errstate(all="ignore"):
        for _ in range(_DAMPED_STEPS):
            matrix, residual, size = (
                np.nan_to_num(v, posinf=0, neginf=0) for v in _system_at(system, cases, x)
            )
            damping = largest(residual)[:, None, None]
            if not (damping > _LAST_STEP).any():
                break
            normal = matrix.mT @ matrix + (_DAMPING * damping + _LAST_STEP) * np.eye(x.shape[1])
            x = x - size * np.linalg.solve(normal, matrix.mT @ residual[:, :, None])[:, :, 0] * (
                damping[:, 0] > _LAST_STEP
            )
    return x


def is_firm(system: System, cases: Cases, x: States) -> MemberFlags:
    """Whether two steps leave each point where it is.

    A huge factor, as in (1 - x) exp(y) - x, can drown the other terms and so feign a continuum.
    The first step takes that factor to zero, and the second sees the rest.
    """
    firm = np.ones(len(x), bool)
    with np.errstate(all="ignore"):
        for _ in range(2):
            matrix, residual, size = _system_at(system, cases, x)
            matrix, residual = (np.nan_to_num(v, posinf=0, neginf=0) for v in (matrix, residual))
            change = shortest_solutions(matrix, -residual)[0]
            x, firm = x + change * size, firm & (largest(change) < _FAR_STEP)
    return firm


def _system_at(system: System, cases: Cases, x: States) -> tuple[Jacobians, States, States]:
    """The weighted equations at `x`, and the states' units. A state that stays at zero drops out."""
    rates, jacobian = system.linearised(cases.varied, x)
    terms, size = sample(system.model, cases.varied, x, 0.0, rates_and_rounding)[1], system.sizes(x)
    mode = np.where(system.absent(x) & (rates == 0), ABSENT, PLAIN)
    matrix, residual = linear_system(rates, terms, jacobian, x, size, mode, cases.laws, np)
    return (
        matrix + (mode == ABSENT)[:, :, None] * np.eye(x.shape[1]),
        residual,
        size * (mode != ABSENT),
    )
