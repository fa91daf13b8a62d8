"""Attractors that were found with some species barred, with those species' own rates put back."""

import dataclasses

import numpy as np

from jaxeco._attractors.find.search import Search
from jaxeco._attractors.summary import anchors
from jaxeco._attractors.verify import steady
from jaxeco._system import barred
from jaxeco._system.returns import tangents
from jaxeco._system.returns.sections import return_map

_RTOL, _MOST_STEPS = 1e-10, 10**7
# Without a period, a rate is the mean over this share of the time for which the set was tested.
_AVERAGED = 0.25


@np.errstate(all="ignore")
def restore(search: Search) -> None:
    catalogue, plan = search.catalogue, search.plan
    places = [(point, label) for point, own in enumerate(catalogue.labels_at) for label in own]
    if plan.barred is None or not places:
        return
    (point, labels), searched = np.transpose(places), catalogue.system
    attractors, space = [catalogue.attractors[k] for k in labels], plan.space
    system, seeds = dataclasses.replace(searched, model=space.pinned), anchors(attractors, point)
    seeds = system.seeds(searched.states(seeds.z, seeds.sign), point)._replace(stiff=seeds.stiff)
    durations = np.array([np.fmax(a.period, _AVERAGED * a.tested_time) for a in attractors])
    durations = return_map(system).whole_returns(point, durations)
    if system.is_periodic:
        durations = np.where(np.isnan(durations), system.periods[point], durations)
    changes: list[dict] = [{} for _ in attractors]
    if len(rows := np.flatnonzero(np.isnan(durations))):
        rests = steady.find_roots(system, seeds.take(rows))
        for i, values, rates in zip(rows, rests.eigenvalues, rests.invasion, strict=True):
            values = space.own_modes(values)
            changes[i] = {"invasion": rates, "eigenvalues": space.with_totals(values, 0.0)}
            changes[i]["lyapunov"] = np.real(values).max()
    if len(rows := np.flatnonzero(~np.isnan(durations))):
        absent = np.array([attractors[i].absent for i in rows])
        run = seeds.take(rows), absent, durations[rows], _MOST_STEPS, _RTOL
        for i, rates, own in zip(rows, *tangents.invasion_rates(system, *run), strict=True):
            leading = np.nanmax([attractors[i].lyapunov, *rates])
            changes[i] = {"invasion": rates, "lyapunov": leading}
            if (values := attractors[i].multipliers) is not None:
                gaps = np.abs(values - np.exp(-barred.decay(space) * durations[i]))
                values = np.append(
                    np.delete(values, gaps.argsort()[: plan.barred.sum()]), own[plan.barred]
                )
                changes[i]["multipliers"] = values[np.argsort(-np.abs(values))]
    for label, attractor, own in zip(labels, attractors, changes, strict=True):
        catalogue.attractors[label] = dataclasses.replace(attractor, **own)
