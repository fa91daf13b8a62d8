"""Ends that depend on the start, gathered into families that count as one attractor each."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from jaxeco._attractors.attractor import Attractor, Spread
from jaxeco._attractors.find.search import Search
from jaxeco._core.shapes import Indices, MemberFlags, States
from jaxeco._equilibria.classify import continua
from jaxeco._system.chart.space import Cases

# The dimension is the greatest at this many ends, since one may lie on an edge.
_PROBED = 4
# An eigenvalue grows if its real part is above this share of the largest. A double zero splits less.
_GROWS = 1e-6


def groups(keys: np.ndarray) -> list[Indices]:
    """The rows that have each key, by rising key."""
    order = np.argsort(keys, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(keys[order])) + 1) if len(keys) else []


def spread_of(ends: States) -> Spread:
    return Spread(ends.mean(axis=0), ends.min(axis=0), ends.max(axis=0))


def pooled(spreads: Sequence[Spread], counts: Sequence[int]) -> Spread:
    mean, low, high = (np.array([getattr(s, k) for s in spreads]) for k in ("mean", "low", "high"))
    return Spread(np.average(mean, axis=0, weights=counts), low.min(axis=0), high.max(axis=0))


def resting(
    search: Search, point: Indices, starts: States, ends: States
) -> Iterator[tuple[Indices, Attractor]]:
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
    pieces = groups(continua.pieces(free, system.cases, point, x, extinct, is_not_repelled))
    marks = [rows[continua.landmarks(system, x[rows])] for rows in pieces]
    probed = np.concatenate([np.resize(rows, _PROBED) for rows in marks])
    varied = {**system.parameters(point[probed]), **space.origins(x[probed])}
    cases, each = Cases(len(probed), varied, None), np.arange(len(probed))
    within = continua.dimension(system, cases, each, x[probed]).reshape(-1, _PROBED).max(axis=1)
    rates = space.tally_rates(system.parameters(point), x)
    for rows, own, dimension in zip(pieces, marks, within + plan.differing_totals, strict=True):
        if dimension:
            seed, whole = plan.system.seeds(x[own[:1]]), spread_of(x[rows])
            yield rows, Attractor(
                "equilibrium", seed.z[0], seed.sign[0], (x[rows] == 0).all(axis=0) & space.can_be_absent,
                whole.mean, whole.low, whole.high, np.full(space.size, np.nan), lyapunov=0.0,
                tally_rates=rates[rows].mean(axis=0), ends=spread_of(ends[rows]),
                continuum=int(dimension), starts=starts[own], samples=x[own],
            )  # fmt: skip


def moving(search: Search, attractors: Sequence[Attractor], starts: States) -> Attractor:
    """One family from like attractors at different totals, each given with a start that reaches it."""
    space, first = search.plan.space, attractors[0]
    spreads = [Spread(*map(space.with_tallies, (a.mean, a.low, a.high))) for a in attractors]
    ends, means = pooled(spreads, [1] * len(spreads)), np.array([a.mean for a in attractors])
    mean, low, high = map(space.without_tallies, (ends.mean, ends.low, ends.high))
    own = continua.landmarks(search.catalogue.system, means)
    rates = np.array([a.tally_rates for a in attractors]).mean(axis=0) if space.tallies else None
    return Attractor(
        first.kind, first.z, first.sign, first.absent,
        mean, low, high, np.full(space.size, np.nan),
        lyapunov=np.nan if first.kind == "chaos" else 0.0, tally_rates=rates, ends=ends,
        continuum=search.plan.differing_totals, starts=starts[own], samples=means[own],
    )  # fmt: skip
