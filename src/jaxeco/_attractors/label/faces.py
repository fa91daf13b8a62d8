"""Attractors that were found with some species barred, with those species' own rates put back."""

import dataclasses

import numpy as np

from jaxeco._attractors.find.search import Search
from jaxeco._attractors.label.tally_rates import averaging_times
from jaxeco._attractors.verify import steady
from jaxeco._system import barred
from jaxeco._system.returns import tangents

_RTOL, _MOST_STEPS = 1e-10, 10**7


@np.errstate(all="ignore")
def restore(search: Search) -> None:
    plan, searched, known = search.plan, search.catalogue.system, search.catalogue.attractors
    if plan.barred is None or not len(known):
        return
    space, system = plan.space, dataclasses.replace(searched, model=plan.space.pinned)
    seeds = system.seeds(searched.states(known.z, known.sign), known.point)
    seeds, durations = seeds._replace(stiff=known.is_stiff), averaging_times(system, known)
    if len(rows := np.flatnonzero(np.isnan(durations))):
        rests = steady.find_roots(system, seeds.take(rows))
        values = space.own_modes(rests.eigenvalues)
        known.invasion[rows], known.lyapunov[rows] = rests.invasion, np.real(values).max(axis=1)
        known.eigenvalues[rows] = space.with_totals(values, 0.0)
    if len(rows := np.flatnonzero(~np.isnan(durations))):
        run = seeds.take(rows), known.absent[rows], durations[rows], _MOST_STEPS, _RTOL
        known.invasion[rows], own = tangents.invasion_rates(system, *run)
        known.lyapunov[rows] = np.fmax(
            known.lyapunov[rows], np.fmax.reduce(known.invasion[rows], 1)
        )
        rows, own = rows[known.steps[rows] > 0], own[known.steps[rows] > 0]
        values = known.multipliers[rows]
        gaps = np.abs(values - np.exp(-barred.decay(space) * durations[rows, None]))
        np.put_along_axis(
            values, gaps.argsort(axis=1)[:, : plan.barred.sum()], own[:, plan.barred], 1
        )
        known.multipliers[rows] = np.take_along_axis(values, np.argsort(-np.abs(values), axis=1), 1)
