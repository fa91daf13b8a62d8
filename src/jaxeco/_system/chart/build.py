"""How a state space is learnt from a model and the members that will be asked about."""

import dataclasses

import numpy as np

from jaxeco._core.members import Members
from jaxeco._core.model import Model
from jaxeco._core.shapes import PerState
from jaxeco._system.chart import laws as conserved
from jaxeco._system.chart import tallies
from jaxeco._system.chart.clocks import with_late_events
from jaxeco._system.chart.laws import Law, Probes
from jaxeco._system.chart.scales import state_scales
from jaxeco._system.chart.space import StateSpace, whole_space

# Laws are sought at this many members' parameters, and the one with the fewest stands for all.
_PROBED_MEMBERS = 4
# A law that holds only for special values, such as equal birth and death rates, is checked for
# every member that varies them. A larger ensemble is analysed without it.
_MOST_CHECKED = 2**14


def state_space(members: Members) -> StateSpace:
    """The space in which the long-run behaviour of these members is analysed."""
    space = _without_tallies(members)
    points = conserved.probe_points(space.model, space.scale, space.signed)
    found = _common_laws(members, space.model, points)
    laws = tuple(law for law, _ in found)
    fragile = space.fragile.union(*(names for _, names in found))
    origin = _origin(members, space.model, laws)
    scale = _within_totals(space, laws, origin)
    return dataclasses.replace(space, laws=laws, origin=origin, fragile=fragile, scale=scale)


def _within_totals(space: StateSpace, laws: tuple[Law, ...], origin: PerState) -> PerState:
    """A state with no size of its own is no larger than a total of positive weights that it is in."""
    scale = space.scale.copy()
    is_found = (origin == 0) & np.isnan(space.ranges[0])
    is_found &= ~np.isin(space.model.states, list(space.members.bounds))
    for weights in (np.array(law.weights) for law in laws):
        if (weights >= 0).all() and not space.signed[weights > 0].any() and weights @ origin > 0:
            capped = is_found & (weights > 0)
            scale[capped] = np.minimum(scale[capped], weights @ origin / weights[capped])
    return scale


def _without_tallies(members: Members) -> StateSpace:
    model, bounds = members.model, members.bounds
    zeros = frozenset(k for k, v in model.params.items() if k not in bounds and not v.any())
    is_tally = tallies.unread(model, zeros)
    if is_tally.any():
        whole = whole_space(members)
        points = conserved.probe_points(model, whole.scale, whole.signed)
        feeds = tallies.reads(model, zeros)[:, :-1]
        closing = [
            tallies.compartments(own, is_tally, points, feeds) for own in _probed(members, model)
        ]
        is_tally &= ~min(closing, key=np.count_nonzero)
    fragile = (
        frozenset(k for k in zeros if (is_tally & ~tallies.unread(model, zeros - {k})).any())
        if is_tally.any()
        else frozenset()
    )
    model = with_late_events(tallies.without(model, is_tally))
    scale = state_scales(members, model)
    return StateSpace(members, model, scale, is_tally, zeros=zeros, fragile=fragile)


def _probed(members: Members, model: Model) -> list[Model]:
    """The model with the parameters of a few members from all over the ensemble."""
    if not members.bounds.keys() & model.params.keys():
        return [model]
    indices = members.spread(_PROBED_MEMBERS)
    columns = {k: v for k, v in members.columns(indices).items() if k in model.params}
    # The middle first: an end of a range is more often special.
    return [
        model.with_params({name: column[row] for name, column in columns.items()})
        for row in np.roll(np.arange(len(indices)), -1)
    ]


def _common_laws(members: Members, model: Model, points: Probes) -> list[tuple[Law, set[str]]]:
    """The laws that every member obeys, each with the parameters that would break it."""
    fewest: tuple[Model, list[Law]] | None = None
    for own in _probed(members, model):
        laws = conserved.laws_of(*conserved.usable_rates(own, points))
        if not laws:
            return []
        if fewest is None or len(laws) < len(fewest[1]):
            fewest = own, laws
    assert fewest is not None
    return [
        (law, breakers)
        for law, breakers in conserved.across_parameters(fewest[1], fewest[0], points)
        if breakers.isdisjoint(members.bounds) or _all_obey(members, model, law, points)
    ]


def _all_obey(members: Members, model: Model, law: Law, points: Probes) -> bool:
    if members.size > _MOST_CHECKED:
        return False
    varied = members.columns(np.arange(members.size))
    return bool(conserved.obeyed(law, model, varied, members.size, points[::4]).all())


def _origin(members: Members, model: Model, laws: tuple[Law, ...]) -> PerState:
    if set(members.ensemble.names) & set(model.states):
        return some_start(members, model)
    return own_start(model, laws)


def own_start(model: Model, laws: tuple[Law, ...]) -> PerState:
    """The model's start. If it was given none, each law's leader is at the top of its range, or 1."""
    if model._about.start:
        return np.array([model.start.get(name, 0.0) for name in model.states], float)
    leaders = [law.leader for law in laws]
    tops = [model.ranges.get(name, (0, 1))[1] for name in model.states]
    return np.array([top if i in leaders else 0.0 for i, top in enumerate(tops)], float)


def some_start(members: Members, model: Model) -> PerState:
    """The start of one of a few members: a finite one, with as few states absent as can be."""
    indices = members.spread(64)
    given = members.fixed_start | members.columns(indices)
    x = np.stack([np.broadcast_to(given.get(k, 0.0), len(indices)) for k in model.states], axis=1)
    merit = np.where(np.isfinite(x).all(axis=1), np.count_nonzero(x, axis=1), -1)
    return np.nan_to_num(x[merit.argmax()], posinf=0, neginf=0)
