"""Where each start itself ends: an accurate run of the whole model, until it rests.

A continuum does not forget a run's errors as an isolated attractor does, and nor does a tally.
"""

import dataclasses

import numpy as np

from jaxeco._attractors.find.search import Search
from jaxeco._attractors.verify import steady
from jaxeco._core.shapes import Indices, MemberFlags, States
from jaxeco._core.status import Reason, Status
from jaxeco._core.varied import rows_of
from jaxeco._engines.contract import Task, select
from jaxeco._equilibria.classify.attraction import spirals
from jaxeco._system.advance import in_rounds, limits_of, started
from jaxeco._system.system import SMALL

_RTOL = 1e-10
# Each round ends this many times later than the last. A run is not simply sent to infinity, because
# over such a time the rounding in its rates would carry it along the continuum.
_LONGER, _ROUNDS = 8, 24
# A run may be at rest once a whole round has moved it by less than this, in relative terms.
_STILL = 1e-8
# It is at rest if an equilibrium is this near.
_ON_IT = 1e-6
# A tally that has not stopped this many rounds after the other states has no end.
_TALLY_ROUNDS = 4


def settle(
    search: Search, point: Indices, starts: States, max_steps: int
) -> tuple[States, MemberFlags]:
    """Each start's end, or NaN if it did not rest where nothing grows; and which ends are neutral."""
    plan, system = search.plan, search.catalogue.system
    space, count = plan.space, len(starts)
    whole = dataclasses.replace(system.whole, engine=plan.careful)
    varied = system.parameters(point)
    pinned = {**varied, **space.origins(space.without_tallies(starts))}
    own = system.at(pinned, count)
    ends, (is_neutral, stiff) = np.full(starts.shape, np.nan), np.zeros((2, count), bool)
    rested, may_stop = np.full(count, _ROUNDS), np.zeros(starts.shape, bool)
    rows, runs, before = np.arange(count), started(whole, starts), starts
    for turn in range(_ROUNDS):
        t_end, own_stiff = _LONGER ** (turn + 1) / space.speed, stiff[rows]
        limits = limits_of(
            whole, runs, min(_RTOL, plan.rtol), t_end=t_end, max_steps=max_steps, h_max=np.inf
        )
        runs = in_rounds(whole, Task(), rows_of(varied, rows), runs, limits, stiff=own_stiff)
        x = whole.states(runs.z, runs.sign)
        goes_on = runs.status == Status.OK
        stiff[rows] = own_stiff
        is_still = np.abs(x - before) <= _STILL * (np.abs(x) + SMALL * whole.scales)
        is_still &= goes_on[:, None]

        new = np.flatnonzero(space.without_tallies(is_still).all(axis=1) & (rested[rows] > turn))
        if len(new):
            seeds = plan.system.seeds(space.without_tallies(x[new]), rows[new])
            # A species whose logarithm is too low for a float is rare, and not absent.
            sign = np.where(
                space.without_tallies(whole.logged), space.without_tallies(runs.sign[new]), 1
            )
            is_rare = system.logged & (seeds.sign == 0) & (sign != 0)
            seeds.z[is_rare], seeds.sign[is_rare] = np.log(np.finfo(float).tiny), sign[is_rare]
            roots = steady.find_roots(own, seeds)
            is_flat = (roots.verdict == Reason.NEUTRAL) & ~spirals(roots.eigenvalues)
            is_end = (roots.gap < _ON_IT) & (roots.is_stable | is_flat)
            goes_on[new] &= is_end | (roots.verdict == Reason.NOT_RUN) | ~(roots.gap < _ON_IT)
            done, y = rows[new[is_end]], roots.x[is_end]
            ends[done] = space.with_tallies(y)
            is_neutral[done] = is_flat[is_end]
            rested[done] = turn
            rates = space.tally_rates(rows_of(varied, done), y)
            may_stop[np.ix_(done, space.is_tally)] = ~(np.abs(rates) > 0)
        has_stopped = may_stop[rows] & is_still
        ends[rows] = np.where(has_stopped, x, ends[rows])
        may_stop[rows] &= ~has_stopped
        waits = may_stop[rows].any(axis=1) & (turn < rested[rows] + _TALLY_ROUNDS)
        kept = np.flatnonzero(goes_on & ((rested[rows] > turn) | waits))
        if not len(kept):
            break
        rows, runs, before = rows[kept], select(runs, kept), x[kept]
    return ends, is_neutral
