"""Starts and conserved totals: whether starts share theirs, and how to move starts onto them."""

import numpy as np

from jaxeco._core.ensemble import Rows
from jaxeco._core.shapes import Laws, MemberFlags, PerState, StateFlags, States
from jaxeco._system.chart.space import StateSpace

# Totals closer than this, relative to the states in them, are one: far within any solver's error.
SAME_TOTAL = 1e-10
_NEWTON_STEPS = 60
# In one step no state grows or shrinks by more than exp of this.
_LONGEST_MOVE = 2.0


def differing_totals(space: StateSpace) -> int:
    """In how many independent ways the members' starts differ in their totals."""
    if not space.laws:
        return 0
    members, states = space.members, space.model.states
    probed = members.spread(4)
    laws = space.cases(members.columns(probed), len(probed)).laws
    assert laws is not None and space.origin is not None
    weights, moves = laws[:, :, :-1], [np.zeros((1, space.size))]
    for factor in members.ensemble._factors:
        if isinstance(factor, Rows):
            x = np.stack([factor.columns.get(k, np.zeros(factor.size)) for k in states], axis=1)
            x = x[np.isfinite(x).all(axis=1)]
            moves.append(x - x[:1])
        else:
            moves.append(np.diag([np.ptp(factor.bounds().get(k, 0.0)) for k in states]))
    move = np.concatenate(moves)
    sizes = np.abs(weights) @ (np.abs(space.origin) + np.abs(move).max(axis=0))
    changes = move @ weights.mT / np.where(sizes > 0, sizes, 1)[:, None]
    spreads = np.linalg.svd(changes, compute_uv=False) / np.sqrt(len(move))
    if np.abs(changes).max() <= SAME_TOTAL:
        return 0
    return max(1, int((spreads > SAME_TOTAL).sum(axis=1).max()))


def has_totals(
    laws: Laws, x: States, tolerance: float = SAME_TOTAL, floor: PerState | float = 0.0
) -> MemberFlags:
    """`tolerance` is relative to the states in a total, each of which counts as `floor` more."""
    weights = laws[:, :, :-1]
    shortfall = np.abs((weights * x[:, None, :]).sum(axis=2) - laws[:, :, -1])
    sizes = (np.abs(weights) * (np.abs(x) + floor)[:, None, :]).sum(axis=2)
    return np.asarray((shortfall <= tolerance * sizes).all(axis=1))


def onto_totals(
    space: StateSpace, laws: Laws, x: States, movable: StateFlags | None = None
) -> States:
    """The nearest states with the totals of `laws`, which has one member or one for each row.

    Populations are multiplied, so they keep their sign, and those of one total keep their ratios.
    A row that cannot get there is left on its way; `has_totals` tells.
    """
    weights, totals = laws[:, :, :-1], laws[:, :, -1]
    movable = np.ones(space.size, bool) if movable is None else movable
    # A total of 0 whose weights are all positive holds no population.
    is_empty = (totals == 0) & ((weights >= 0) & ~((weights != 0) & space.signed)).all(axis=2)
    x = np.where(((weights != 0) & is_empty[:, :, None]).any(axis=1) & movable, 0.0, x)
    sizes = np.abs(totals) + np.abs(weights) @ (space.scale * space.signed)
    sizes = np.where(sizes > 0, sizes, np.abs(weights) @ space.scale)
    weights, totals = weights / sizes[:, :, None], totals / sizes
    unit = movable / np.maximum(np.abs(weights).max(axis=1), np.finfo(float).tiny ** 0.25)
    for _ in range(_NEWTON_STEPS):
        if has_totals(laws, x, SAME_TOTAL * 1e-5).all():
            break
        reach = np.where(space.signed, space.scale, x)
        gram = (weights * (reach * unit)[:, None, :]) @ weights.mT
        shortfall = totals - (weights * x[:, None, :]).sum(axis=2)
        amounts = np.linalg.pinv(gram, hermitian=True) @ shortfall[:, :, None]
        move = (amounts * weights).sum(axis=1) * unit
        longest = np.abs(move * ~space.signed).max(axis=1, keepdims=True)
        move /= np.maximum(longest / _LONGEST_MOVE, 1)
        x = np.where(space.signed, x + move * reach, x * np.exp(move * ~space.signed))
    return x
