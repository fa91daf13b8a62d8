"""Tallies: states that no rate reads, such as cumulative cases or catch."""

import dataclasses
import functools
import itertools
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxeco._core.equations import Equations
from jaxeco._core.events import Event
from jaxeco._core.model import Model
from jaxeco._core.model_calls import changed_states
from jaxeco._core.shapes import StateFlags
from jaxeco._symbolic import calculus, graph
from jaxeco._symbolic.graph import Node
from jaxeco._symbolic.structure import Structure, analyse
from jaxeco._symbolic.triggers import Triggers, triggers
from jaxeco._system.chart import laws
from jaxeco._system.chart.laws import Probes

# With more unread states than this, the fewest that close a total are not sought among all sets.
_MOST_TRIED = 6


def reads(model: Model, zeros: frozenset[str]) -> np.ndarray:
    """Whether each state's rate or jumps (row) read each state, and then the time, with these
    parameters at 0."""
    return _reads(model._equations, zeros)


@functools.lru_cache(maxsize=256)
def _reads(equations: Equations, zeros: frozenset[str]) -> np.ndarray:
    structure, n = analyse(equations), len(equations.states)
    if not structure.rates:
        return np.ones((n, n + 1), bool)
    found = _inputs_read(structure, structure.rates, zeros)
    jumps = triggers(equations)
    for number, changes in enumerate(jumps.effects):
        margins = [c.margin for c in jumps.comparisons if c.event == number]
        for i, new in changes.items():
            if new is None or None in margins:
                found[i] = True
                continue
            own = _inputs_read(jumps, [new, *filter(None, margins)], zeros)
            # To add to a state is not to read it, and to reset it is.
            own[0, i] = calculus.directional([new], {jumps.x[i]: graph.ONE})[0] is not graph.ONE
            found[i] |= own.any(axis=0)
    return found


def _inputs_read(of: Structure | Triggers, nodes: list[Node], zeros: frozenset[str]) -> np.ndarray:
    absent = {node: graph.ZERO for name in zeros for node in of.params[name].flat}
    nodes = graph.substitute(nodes, absent) if absent else nodes
    read, count = graph.dependence(nodes, [*of.x, of.t]), len(of.x) + 1
    packed = b"".join(read[node].to_bytes(count // 8 + 1, "little") for node in nodes)
    bits = np.unpackbits(np.frombuffer(packed, np.uint8), bitorder="little")
    return bits.reshape(len(nodes), -1)[:, :count].astype(bool)


def unread(model: Model, zeros: frozenset[str]) -> StateFlags:
    """The states that no rate reads, other than the rates of such states."""
    links = reads(model, zeros)[:, :-1]
    # An angle that nothing reads is a phase, and makes a cycle.
    kept, angles = np.ones(len(links), bool), np.isin(model.states, model.angles)
    while (kept != (needed := links[kept].any(axis=0) | angles)).any():
        kept = needed
    # If nothing is left, these states are all that there is to analyse.
    return ~kept & kept.any()


def compartments(
    model: Model, candidates: StateFlags, points: Probes, feeds: np.ndarray
) -> StateFlags:
    """Those unread states that close a population, as R does in plain SIR, and so are no tallies.

    They are the fewest with which most of the other states are in a total of positive weights.
    Equal weights are preferred, so that S + I + R + D is not written S + I + 1.5 R.
    """
    rates, terms = laws.usable_rates(model, points)
    read = np.flatnonzero(~candidates).tolist()
    # A state that reads an unread one is in no total.
    free = np.flatnonzero(candidates & ~feeds[:, candidates].any(axis=1))
    sizes = range(len(free) + 1) if len(free) <= _MOST_TRIED else (0, 1, len(free))
    best, chosen = (-1, False), ()
    for some in itertools.chain.from_iterable(itertools.combinations(free, k) for k in sizes):
        states = [*read, *some]
        merit = _closure(rates[:, states], terms[:, states], len(read))
        if merit[0] > best[0] or (merit > best and chosen):
            best, chosen = merit, some
    return np.isin(np.arange(len(candidates)), chosen)


def _closure(rates: np.ndarray, terms: np.ndarray, read: int) -> tuple[int, bool]:
    """How many of the first `read` states are in a positive total, and whether all add up to one."""
    rows = np.reshape([law.weights for law in laws.laws_of(rates, terms)], (-1, rates.shape[1]))
    covered, used = 0, np.asarray(rows.any(axis=0))
    if (rows.sum(axis=0)[used] > 0).all():
        covered = int(used[:read].sum())
    elif not (rows[:, :read] == 0).all():
        covered = int(_in_positive_sum(rows)[:read].sum())
    return covered, bool(len(rows) and np.allclose(rows.sum(axis=0)[used], 1))


def _in_positive_sum(rows: np.ndarray) -> StateFlags:
    """The states that some combination of the laws with no negative weight includes."""
    from scipy.optimize import linprog

    for _ in range(8):
        rows = rows / np.maximum(np.abs(rows).max(axis=0), np.finfo(float).tiny)
        rows = rows / np.abs(rows).max(axis=1, keepdims=True)
    count, n = rows.shape
    # Each state scores its weight, up to 1, and the combination is free to be large.
    answer = linprog(
        np.append(np.zeros(count), -np.ones(n)),
        np.hstack([-rows.T, np.eye(n)]),
        np.zeros(n),
        bounds=[(None, None)] * count + [(0, 1)] * n,
    )
    return answer.x[count:] > 0.5 if answer.success else np.zeros(n, bool)


@dataclasses.dataclass(frozen=True)
class _WithoutTallies:
    equations: Equations
    kept: tuple[int, ...]

    def whole(self, y: Any) -> Any:
        own = dict(zip(self.kept, y, strict=True))
        return jnp.stack(
            [own.get(i, 0 * np.ones((), y.dtype)) for i in range(len(self.equations.states))]
        )

    def __call__(self, t: Any, y: Any, p: Any) -> Any:
        return Model(p, self.equations)(t, self.whole(y))[np.array(self.kept)]


@dataclasses.dataclass(frozen=True)
class _Part:
    """A condition or an effect of that model."""

    of: _WithoutTallies
    function: Any
    is_effect: bool

    def __call__(self, t: Any, y: Any, p: Any) -> Any:
        model, whole = Model(p, self.of.equations), self.of.whole(y)
        if not self.is_effect:
            return self.function(t, whole, p)
        new = changed_states(model, self.function, t, whole)
        return {model.states[i]: value for i, value in new.items() if i in self.of.kept}


def without(model: Model, tallies: StateFlags) -> Model:
    """The model of the other states."""
    if not tallies.any():
        return model
    kept = tuple(np.flatnonzero(~tallies).tolist())
    states = tuple(model.states[i] for i in kept)
    rates, (events, pulses) = _WithoutTallies(model._equations, kept), ([], [])
    for jump, changes in zip(
        (*model.events, *model.pulses), triggers(model._equations).effects, strict=True
    ):
        own = dataclasses.replace(jump, effect=_Part(rates, jump.effect, True))
        if changes.keys().isdisjoint(kept):
            continue
        if isinstance(own, Event):
            events.append(dataclasses.replace(own, when=_Part(rates, own.when, False)))
        else:
            pulses.append(own)
    jumps = {"events": tuple(events), "pulses": tuple(pulses)}
    equations = dataclasses.replace(
        model._equations, rates=rates, states=states, outputs=(), **jumps
    )
    about = model._about
    own = {
        field: tuple(pair for pair in getattr(about, field) if pair[0] in states)
        for field in ("ranges", "start")
    }
    return Model(model.params, equations, dataclasses.replace(about, **own))


@dataclasses.dataclass(frozen=True)
class _WithTally:
    equations: Equations
    rate: Any

    def __call__(self, t: Any, y: Any, p: Any) -> Any:
        model = Model(p, self.equations)
        return jnp.append(model(t, y[:-1]), self.rate(model, t, y[:-1]))


@dataclasses.dataclass(frozen=True)
class _WithoutTheLast:
    equations: Equations
    function: Any
    is_effect: bool

    def __call__(self, t: Any, y: Any, p: Any) -> Any:
        if not self.is_effect:
            return self.function(t, y[:-1], p)
        new = changed_states(Model(p, self.equations), self.function, t, y[:-1])
        return {self.equations.states[i]: value for i, value in new.items()}


def with_tally(model: Model, name: str, rate: Any) -> Model:
    """With a last state that adds up `rate(model, t, x)`, and no outputs, flows or noise."""
    own, about = model._equations, model._about

    def changed(jump: Any) -> Any:
        when = {"when": _WithoutTheLast(own, jump.when, False)} if isinstance(jump, Event) else {}
        return dataclasses.replace(jump, effect=_WithoutTheLast(own, jump.effect, True), **when)

    equations = Equations(
        _WithTally(own, rate), (*own.states, name), own.parameter_shapes, own.period, own.angles,
        events=tuple(map(changed, own.events)), pulses=tuple(map(changed, own.pulses)),
    )  # fmt: skip
    layout = about.layout
    layout = dataclasses.replace(layout, states=(*layout.states, name)) if layout.states else layout
    about = dataclasses.replace(about, start=(*about.start, (name, 0.0)), layout=layout)
    return Model(model.params, equations, about)
