"""The way to an equilibrium that nothing can invade, from any start and in a model of any size.

The rates get an exchange with the start, f(x) + e (start - x), which keeps every population present.
With a strong exchange the root is the start. It is followed as e goes to 0, and a population that
then fades in step with e is one that cannot invade (Hofbauer 1990).
"""

import numpy as np

from jaxeco._core.shapes import Indices, MemberFlags, States, StatesFlags
from jaxeco._system.chart.space import Cases
from jaxeco._system.system import System

# The exchange, as a share of the model's usual speed: at first, at last, and from one to the next.
_FIRST, _LAST, _RATIO = 1e2, 1e-11, 0.2
# A root is near enough to go on from once Newton's step, in the logarithms, is this short.
_NEAR, _LONGEST = 0.3, 2.0
_MOST_STEPS = 200
# After this many steps at one exchange, the path has met a fold, and the exchange falls anyway.
_PATIENCE = 12
_ENTRIES_AT_ONCE = 2**22


def saturated(
    system: System, cases: Cases, member: Indices, start: States, present: StatesFlags
) -> tuple[States, MemberFlags]:
    """Points close to equilibria, with zeros for what faded; and which paths came to their end."""
    size = max(1, _ENTRIES_AT_ONCE // start.shape[1] ** 2)
    parts = [slice(first, first + size) for first in range(0, max(len(start), 1), size)]
    with np.errstate(all="ignore"):
        ends = [_followed(system, cases[member[own]], start[own], present[own]) for own in parts]
    return np.concatenate([x for x, _ in ends]), np.concatenate([ok for _, ok in ends])


def _followed(
    system: System, cases: Cases, start: States, present: StatesFlags
) -> tuple[States, MemberFlags]:
    count, diagonal = len(start), np.arange(start.shape[1])
    x, earlier, exchange = start.copy(), start.copy(), np.full(count, _FIRST * system.space.speed)
    rows, waited, has_ended = np.arange(count), np.zeros(count, int), np.zeros(count, bool)
    for _ in range(_MOST_STEPS):
        if not len(rows):
            break
        now, active, e = x[rows], present[rows], exchange[rows, None]
        rates, jacobian = system.linearised(cases[rows].varied, now)
        size = np.where(system.signed | ~active, np.abs(now) + system.centre, now)
        residual = np.where(active, (rates + e * (start[rows] - now)) / size, 0.0)
        matrix = jacobian * size[:, None, :] / size[:, :, None]
        matrix = np.where(active[:, :, None] & active[:, None, :], matrix, 0.0)
        # Newton's method on the rates per head, which the faces below do not attract.
        matrix[:, diagonal, diagonal] -= np.where(active, e + residual * ~system.signed, 1.0)
        is_sound = np.isfinite(matrix.sum(axis=2) + residual).all(axis=1)
        step = _solved(matrix, -residual, is_sound)
        length = np.abs(step).max(axis=1)
        step *= np.minimum(1, _LONGEST / length, where=length > 0, out=np.ones_like(length))[
            :, None
        ]
        now = np.where(system.signed, now + step * size, now * np.exp(step))
        waited[rows] += 1
        moves_on = (length < _NEAR) | (waited[rows] >= _PATIENCE)
        is_done = (length < _NEAR) & (exchange[rows] < _LAST * system.space.speed)
        fades = (now < np.sqrt(_RATIO) * earlier[rows]) & ~system.signed
        earlier[rows[moves_on]] = now[moves_on]
        # What fades goes on doing so, which saves the steps to find that out.
        ahead = np.where(is_done[:, None], 0.0, _RATIO)
        x[rows] = np.where(fades & moves_on[:, None], ahead * now, now)
        exchange[rows[moves_on]] *= _RATIO
        waited[rows[moves_on]], has_ended[rows[is_done]] = 0, True
        rows = rows[~is_done & np.isfinite(length)]
    return x, has_ended


def _solved(matrices: np.ndarray, right: States, is_sound: MemberFlags) -> States:
    """NaN where there is no solution."""
    found = np.full(right.shape, np.nan)
    try:
        found[is_sound] = np.linalg.solve(matrices[is_sound], right[is_sound, :, None])[..., 0]
    except np.linalg.LinAlgError:
        for row in np.flatnonzero(is_sound):
            found[row] = np.linalg.lstsq(matrices[row], right[row])[0]
    return found
