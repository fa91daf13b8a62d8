"""Residents that rest wherever they start, as S does in an SIR model that is written without R."""

import numpy as np

from jaxeco._equilibria.classify.census import Census, take_census
from jaxeco._equilibria.find.roots import Roots, no_roots
from jaxeco._equilibria.find.search import Findings
from jaxeco._equilibria.plan import Plan
from jaxeco._symbolic.sampler import sample
from jaxeco._system.chart.space import ZERO_RATE


def at_the_start(
    plan: Plan, indices: np.ndarray, census: Census, is_open: np.ndarray
) -> Census | None:
    """The start without the absent states, for each member that `is_open` and has it on a continuum.

    None if there is no such member, or if the model does not state the residents' start.
    """
    region, members, space = plan.region, plan.members, plan.region.space
    states, is_present = np.array(space.model.states), region.faces[-1]
    is_spread = np.bincount(census.roots.member, census.continuum, len(indices)) > 0
    stated = dict(members.model._about.start)
    if not (is_open & is_spread).any() or not all(name in stated for name in states[is_present]):
        return None
    starts = members.model.start | members.tied_starts(members.columns(indices))
    x = np.stack([np.broadcast_to(starts.get(k, 0.0), len(indices)) for k in states], axis=1)
    x, cases = x * is_present, space.cases_of(indices)
    varied = {name: own for name, own in cases.varied.items() if name in space.model.params}
    rates, terms = sample(space.model, varied, x, np.zeros(len(x)))
    rows = np.flatnonzero(is_open & is_spread & (np.abs(rates) <= ZERO_RATE * terms).all(axis=1))
    if not len(rows):
        return None
    zeros, face = np.zeros(len(rows)), np.full(len(rows), len(region.faces) - 1)
    roots = Roots(rows, face, x[rows], 0 * x[rows], zeros, zeros, zeros.astype(int))
    is_defined = np.ones(len(indices), bool)
    return take_census(region, cases, Findings(roots, no_roots(region), is_defined, ~is_defined))
