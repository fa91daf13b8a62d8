"""Ends that depend on the start, gathered into families that count as one attractor each."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from jaxeco._attractors.attractor import Attractors, Spread
from jaxeco._attractors.find.search import Search
from jaxeco._core.rows import groups_of
from jaxeco._core.shapes import Indices, MemberFlags, States
from jaxeco._equilibria.classify import continua
from jaxeco._system.chart.space import Cases
from jaxeco._system.system import Seeds, System

# The dimension is the greatest at this many ends, since one may lie on an edge.
_PROBED = 4
# An eigenvalue grows if its real part is above this share of the largest. A double zero splits less.
_GROWS = 1e-6


def spread_of(ends: States) -> Spread:
    return Spread(ends.mean(axis=0), ends.min(axis=0), ends.max(axis=0))


def pooled(spreads: Sequence[Spread], counts: Sequence[int]) -> Spread:
    mean, low, high = (np.array([getattr(s, k) for s in spreads]) for k in ("mean", "low", "high"))
    return Spread(np.average(mean, axis=0, weights=counts), low.min(axis=0), high.max(axis=0))


def resting(
    search: Search, point: Indices, starts: States, ends: States
) -> Iterator[tuple[Indices, Attractors]]:
    """Each connected piece of a continuum that runs rest on, with the rows that end there."""
    plan, system = search.plan, search.catalogue.system
    space, x = plan.space, plan.space.without_tallies(ends)
    # A way from one total to another leaves the pinned model's equilibria.
    free = dataclasses.replace(system, model=space.model) if plan.differing_totals else system

    def is_not_repelled(member: Indices, y: States) -> MemberFlags:
        jacobian = free.linearised(system.parameters(member), y)[1]
        values = np.linalg.eigvals(np.nan_to_num(jacobian, posinf=0, neginf=0))
        return np.real(values).max(axis=1) <= _GROWS * np.abs(values).max(axis=1)

    # A state that is 0 at an edge of the continuum, and would not fall back, sets no family apart.
    slopes = np.einsum("rii->ri", free.linearised(system.parameters(point), x)[1])
    extinct = system.absent(x) & (slopes != 0)
    pieces = groups_of(continua.pieces(free, system.cases, point, x, extinct, is_not_repelled))
    marks = [rows[continua.landmarks(system, x[rows])] for rows in pieces]
    probed = np.concatenate([np.resize(rows, _PROBED) for rows in marks])
    varied = {**system.parameters(point[probed]), **space.origins(x[probed])}
    cases, each = Cases(len(probed), varied, None), np.arange(len(probed))
    within = continua.dimension(system, cases, each, x[probed]).reshape(-1, _PROBED).max(axis=1)
    rates = space.tally_rates(system.parameters(point), x)
    for rows, own, dimension in zip(pieces, marks, within + plan.differing_totals, strict=True):
        if dimension:
            seed, whole = plan.system.seeds(x[own[:1]], point[own[:1]]), spread_of(x[rows])
            absent = (x[rows] == 0).all(axis=0) & space.can_be_absent
            figures = whole, spread_of(ends[rows]), rates[rows], starts[own], x[own]
            yield rows, _family(system, "equilibrium", seed, absent, dimension, *figures)


def moving(search: Search, attractors: Attractors, starts: States) -> Attractors:
    """One family from like attractors at different totals, each given with a start that reaches it."""
    space, system, first = search.plan.space, search.catalogue.system, attractors[:1]
    whole = Spread(attractors.mean.mean(0), attractors.low.min(0), attractors.high.max(0))
    ends = Spread(*map(space.with_tallies, vars(whole).values()))
    own = continua.landmarks(system, attractors.mean)
    figures = whole, ends, attractors.tally_rates, starts[own], attractors.mean[own]
    dimension = search.plan.differing_totals
    return _family(system, first.kind[0], first.anchors, first.absent, dimension, *figures)


def _family(
    system: System, kind: str, seed: Seeds, absent: np.ndarray, dimension: int, whole: Spread,
    ends: Spread, tally_rates: np.ndarray, starts: States, samples: States,
) -> Attractors:  # fmt: skip
    family = Attractors.of(
        system, kind, seed, absent=absent, **vars(whole), lyapunov=np.nan if kind == "chaos" else 0.0,
        tally_rates=tally_rates.mean(axis=0), has_tally_rates=True, continuum=dimension,
    )  # fmt: skip
    family.ends[0], family.starts[0], family.samples[0] = ends, starts, samples
    return family
