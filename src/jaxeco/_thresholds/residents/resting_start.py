"""Residents that rest wherever they start, as S does in an SIR model that is written without R."""

import numpy as np

from jaxeco._core.shapes import Indices, MemberFlags, StateFlags, States
from jaxeco._equilibria.classify.census import Census, take_census
from jaxeco._equilibria.find.region import Region
from jaxeco._equilibria.find.roots import Roots, no_roots
from jaxeco._equilibria.find.search import Findings
from jaxeco._equilibria.plan import Plan
from jaxeco._symbolic.sampler import sample
from jaxeco._system.chart.space import ZERO_RATE, StateSpace


def at_the_start(
    plan: Plan, indices: np.ndarray, census: Census, is_open: np.ndarray
) -> Census | None:
    """The start without the absent states, for each member that `is_open` and has it on a continuum.

    None if there is no such member, or if the model does not state the residents' start.
    """
    region, space = plan.region, plan.region.space
    is_spread = np.bincount(census.roots.member, census.continuum, len(indices)) > 0
    if not (is_open & is_spread).any() or not are_stated(space, region.faces[-1]):
        return None
    x = starts_of(space, indices) * region.faces[-1]
    rows = np.flatnonzero(is_open & is_spread & are_at_rest(space, indices, x))
    return census_at(region, indices, rows, x) if len(rows) else None


def are_stated(space: StateSpace, which: StateFlags) -> bool:
    stated = dict(space.members.model._about.start)
    return all(name in stated for name in np.compress(which, space.model.states))


def starts_of(space: StateSpace, indices: Indices) -> States:
    members = space.members
    starts = members.model.start | members.tied_starts(members.columns(indices))
    columns = [np.broadcast_to(starts.get(k, 0.0), len(indices)) for k in space.model.states]
    return np.stack(columns, axis=1)


def are_at_rest(space: StateSpace, indices: Indices, x: States) -> MemberFlags:
    varied = {
        k: own for k, own in space.cases_of(indices).varied.items() if k in space.model.params
    }
    rates, terms = sample(space.model, varied, x, np.zeros(len(x)))
    return np.all(np.abs(rates) <= ZERO_RATE * terms, axis=1)


def census_at(region: Region, indices: Indices, rows: Indices, x: States) -> Census:
    zeros, face = np.zeros(len(rows)), np.full(len(rows), len(region.faces) - 1)
    roots = Roots(rows, face, x[rows], 0 * x[rows], zeros, zeros, zeros.astype(int))
    is_defined, cases = np.ones(len(indices), bool), region.space.cases_of(indices)
    return take_census(region, cases, Findings(roots, no_roots(region), is_defined, ~is_defined))
