"""The switches that a cycle crosses or slides along, and the events that it sets off."""

import collections
from typing import Any, NamedTuple

import numpy as np

from jaxeco._bifurcation.continuation.regimes import rates_of
from jaxeco._bifurcation.cycles.phases import Legs
from jaxeco._engines.contract import Task
from jaxeco._engines.watchers.route import route
from jaxeco._symbolic.surfaces import flow_of
from jaxeco._system.advance import advance
from jaxeco._system.returns.return_map import SHOOTING_RTOL
from jaxeco._system.traits import Trait

BREAKS = Trait.SWITCHED_IN_STATE | Trait.EVENTS
_MOST_IN_A_LEG, _STEPS_OF_A_LEG = 256, 50_000
# A node lies a little off its slide, and so its leg starts with this share of another piece.
_FALSE_START = 1e-4


class Route(NamedTuple):
    """A cycle grazes where its `turns` or its `events` change."""

    # How often it passes from each smooth set of rates to each other. One that stays has (it, it).
    turns: frozenset[tuple[Any, int]] = frozenset()
    # How often each event acts.
    events: tuple[int, ...] = ()
    # The most switches that it slides on at once.
    slides: int = 0

    @property
    def is_smooth(self) -> bool:
        return len(self.turns) < 2 and not any(self.events)


def route_of(legs: Legs) -> tuple[Route, np.ndarray]:
    """And the time of each turn and event, by the clock of the first node."""
    system, seeds, durations = legs
    if not system.has(BREAKS):
        return Route(), np.zeros(0)
    equations, count = system.model._equations, len(durations)
    switches, events = len(flow_of(equations).surfaces), len(equations.events)
    records = np.full((count * _MOST_IN_A_LEG, 2 + switches + events), np.nan)
    advance(
        system, seeds, _STEPS_OF_A_LEG, SHOOTING_RTOL, durations, Task(watcher=route),
        memory=np.ones((count, switches + 1)), records=records,
        first_row=np.arange(count) * _MOST_IN_A_LEG, rows=_MOST_IN_A_LEG,
    )  # fmt: skip
    rows = np.flatnonzero(np.isfinite(records[:, 0]))
    leg, records = rows // _MOST_IN_A_LEG, records[rows]
    starts, ends = (records[:, :2] + (np.cumsum(durations) - durations - seeds.t)[leg, None]).T
    acted = records[:, 2 + switches :]
    is_kept = (starts < ends) & ~np.append(
        (np.diff(leg) == 0)
        & (records[1:, 0] - seeds.t[leg[1:]] < _FALSE_START * durations[leg[1:]]),
        False,
    )[: len(leg)]
    pieces = records[is_kept, 2 : 2 + switches]
    rates = [rates_of(equations, tuple(own.tolist())) if switches else () for own in pieces]
    pairs = list(zip(rates[-1:] + rates[:-1], rates, strict=True))
    is_turn = np.array([before != after for before, after in pairs], bool)
    turns = collections.Counter([own for own in pairs if own[0] != own[1]] or pairs[:1])
    found = Route(
        frozenset(turns.items()),
        tuple(acted.sum(axis=0).astype(int).tolist()),
        int((pieces % 1 > 0).sum(axis=1).max(initial=0)),
    )
    return found, np.concatenate([starts[is_kept][is_turn], ends[acted.any(axis=1)]])
