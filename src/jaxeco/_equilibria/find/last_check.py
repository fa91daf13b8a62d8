"""The check that every equilibrium passes before it is returned, however it was found."""

from typing import Any

import numpy as np

from jaxeco._core.shapes import MemberFlags, States
from jaxeco._core.varied import Varied, rows_of
from jaxeco._equilibria.find.faces import NUDGE
from jaxeco._symbolic.sampler import sample
from jaxeco._system.chart.space import ZERO_RATE
from jaxeco._system.system import System

# A rate that is 0/0 has the limit 0 if it falls to this share as the absent states fall by 1e14.
_FADES = 1e-3


def is_at_rest(
    system: System, varied: Varied, x: States, slack: Any = 0.0, sampled: Any = None
) -> MemberFlags:
    """Whether each rate is zero against the size of its own terms, give or take `slack`.

    It uses neither an engine nor a Jacobian, and so shares no fault with a search. `sampled`
    is what `sample` gives at `x`, if the caller has that.
    """
    rates, terms = sampled or sample(system.model, varied, x)
    vanishes = np.abs(rates) <= ZERO_RATE * terms + slack
    is_undefined = np.isnan(rates) | np.isnan(terms)
    rows = np.flatnonzero(is_undefined.any(axis=1))
    if len(rows):
        own, y = rows_of(varied, rows), x[rows]
        in_the_limit = np.ones(y.shape, bool)
        for side in (1, -1):
            raised = system.centre * NUDGE * 1e6 ** (side * np.linspace(-1, 1, x.shape[1]))
            (near, size), (far, _) = (
                sample(system.model, own, np.where(y == 0, level * raised, y))
                for level in (1, 1e14)
            )
            in_the_limit &= np.abs(near) <= np.maximum(ZERO_RATE * size, _FADES * np.abs(far))
        vanishes[rows] |= is_undefined[rows] & in_the_limit
    return (vanishes & ~np.isinf(rates)).all(axis=1)


def with_zeros(
    system: System, varied: Varied, x: States, specks: States, slack: Any = 0.0
) -> States:
    """`x` with zeros for values up to `specks`, unless the rates show that they are no rounding."""
    is_speck = np.abs(x) <= specks
    rows = np.flatnonzero((is_speck & (x != 0)).any(axis=1))
    if not len(rows):
        return x
    x, tidy = x.copy(), np.where(is_speck, 0.0, x)[rows]
    is_better = is_at_rest(
        system, rows_of(varied, rows), tidy, np.broadcast_to(slack, x.shape)[rows]
    )
    x[rows[is_better]] = tidy[is_better]
    return x
