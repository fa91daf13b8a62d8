"""A model's events as graphs: the comparisons that their conditions are made of, and their effects."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from jaxeco._core.equations import Equations
from jaxeco._core.model import Model
from jaxeco._core.model_calls import changed_states, value_of
from jaxeco._core.params import Params
from jaxeco._symbolic import flatten, graph
from jaxeco._symbolic.graph import Node

_COMPARISONS = ("lt", "le", "eq")


class Motion(IntEnum):
    """How a comparison's two sides move apart in a run."""

    FIXED = 0
    # In proportion to the time, so that the moment at which they meet is known.
    CLOCK = 1
    LINEAR = 2
    CURVED = 3


class Comparison(NamedTuple):
    """It holds where its margin is above 0 ("lt"), not below it ("le"), or at it ("eq")."""

    node: Node
    op: str
    # None if there is no formula, and the event's own function must be called.
    margin: Node | None
    motion: Motion
    event: int
    # Whether it is a whole condition, whose turning false need not be located.
    is_whole: bool


@dataclasses.dataclass(frozen=True, eq=False)
class Triggers:
    t: Node
    x: np.ndarray
    params: Params
    # For each event, a truth value made of the `comparisons` by and, or and not.
    conditions: list[Node]
    comparisons: list[Comparison]
    # For each event and then each pulse, the new value of each state that it changes; None if there
    # is no formula.
    effects: list[dict[int, Node | None]]

    def states_read(self, comparison: Comparison) -> np.ndarray:
        if comparison.margin is None:
            return np.ones(len(self.x), bool)
        needed = set(graph.in_order([comparison.margin]))
        return np.array([state in needed for state in self.x])

    @functools.cached_property
    def exact_states(self) -> np.ndarray:
        """Those that an effect sets or waits for. A logarithm could not hold their new sign, nor
        tell on which side of a threshold a state is that starts exactly on it."""
        exact = np.zeros(len(self.x), bool)
        for changes in self.effects:
            exact[list(changes)] = True
        for comparison in self.comparisons:
            exact |= self.states_read(comparison) & bool(self.effects[comparison.event])
        return exact

    @functools.cached_property
    def margins(self) -> list[Node]:
        """For each event, a number that is positive where its condition holds. It needs formulas."""
        found: dict[Node, Any] = {own.node: own.margin for own in self.comparisons}
        for node in graph.in_order(self.conditions, found.__contains__):
            if node.is_constant:
                found[node] = graph.constant(2.0 * node.value - 1)
            elif node not in found:
                op = {"and": "min", "or": "max", "not": "neg"}[node.op]
                found[node] = graph.apply(op, *(found[arg] for arg in node.args))
        return [found[condition] for condition in self.conditions]

    @property
    def have_formulas(self) -> bool:
        nodes = [comparison.margin for comparison in self.comparisons]
        nodes += [new for changes in self.effects for new in changes.values()]
        known = [node for node in nodes if node is not None]
        return len(known) == len(nodes) and not flatten.unsupported(known)

    @property
    def curves_in_time(self) -> bool:
        """Whether a condition may come and go with the time alone, as a season does."""
        curved = [c.margin for c in self.comparisons if c.motion == Motion.CURVED]
        return any(margin is None or self.t in graph.in_order([margin]) for margin in curved)

    @property
    def waits_for_time(self) -> bool:
        """Whether a condition may turn while the states stand still."""
        margins = [comparison.margin for comparison in self.comparisons]
        return None in margins or self.t in graph.in_order(filter(None, margins))

    @property
    def use_time(self) -> bool:
        nodes = [comparison.margin for comparison in self.comparisons]
        nodes += [new for changes in self.effects for new in changes.values()]
        return self.t in graph.in_order(filter(None, nodes))

    @property
    def are_dated(self) -> bool:
        """Whether every event has its fixed times, so that there is a last one."""
        return all(comparison.motion <= Motion.CLOCK for comparison in self.comparisons)


@functools.lru_cache(maxsize=256)
def triggers(equations: Equations) -> Triggers:
    t = graph.variable("t")
    x = graph.array([graph.variable(name) for name in equations.states])
    params = Params({k: graph.variables(shape, k) for k, shape in equations.parameter_shapes})

    def traced(function: Callable[..., Any]) -> Any:
        try:
            return flatten.trace(lambda p, *at: function(Model(p, equations), *at), params, t, x)[0]
        except flatten.TooLargeError:
            return None

    conditions, comparisons, effects = [], [], []
    for index, event in enumerate(equations.events):
        when = traced(lambda model, t, y, event=event: value_of(model, event.when, t, y))
        condition, own = _condition(None if when is None else when.item(), index, t, x)
        conditions.append(condition)
        comparisons += own
    for jump in (*equations.events, *equations.pulses):
        new = traced(lambda m, t, y, jump=jump: changed_states(m, jump.effect, t, y))
        if new is None:
            effects.append(dict.fromkeys(range(len(x))))
        else:
            effects.append({i: v.item() for i, v in new.items() if v.item() is not x[i]})
    return Triggers(t, x, params, conditions, comparisons, effects)


def _condition(
    when: Node | None, event: int, t: Node, x: np.ndarray
) -> tuple[Node, list[Comparison]]:
    if when is None or flatten.unsupported([when]):
        unknown = graph.variable()
        return unknown, [Comparison(unknown, "lt", None, Motion.CURVED, event, True)]
    condition = _in_logic(when if when.is_truth else when > 0)
    found = []
    for node in graph.in_order([condition], lambda n: n.op in _COMPARISONS):
        if node.op in _COMPARISONS:
            margin = node.args[1] - node.args[0]
            is_whole = node is condition and node.op != "eq"
            found.append(Comparison(node, node.op, margin, _motion(margin, t, x), event, is_whole))
    return condition, found


def _in_logic(condition: Node) -> Node:
    """With truth values that were turned into 0 and 1, and compared again, as truth values."""
    new: dict[Node, Node] = {}
    for node in graph.in_order([condition]):
        args = [new[arg] for arg in node.args]
        is_logic = node.op in _COMPARISONS and all(a.is_constant or _is_flag(a) for a in args)
        new[node] = _by_cases(node.op, args) if is_logic else graph.rebuild(node, args)
    return new[condition]


def _is_flag(node: Node) -> bool:
    return node.op == "where" and node.args[1].is_constant and node.args[2].is_constant


def _by_cases(op: str, args: Sequence[Node]) -> Node:
    for i, arg in enumerate(args):
        if not arg.is_constant:
            cases = (_by_cases(op, [*args[:i], value, *args[i + 1 :]]) for value in arg.args[1:])
            return graph.where(arg.args[0], *cases)
    return graph.apply(op, *args)


def _motion(margin: Node, t: Node, x: np.ndarray) -> Motion:
    motions = {t: Motion.CLOCK} | dict.fromkeys(x, Motion.LINEAR)
    for node in graph.in_order([margin]):
        if node not in motions:
            own = [motions[arg] for arg in node.args]
            is_linear = (
                node.op in ("add", "sub", "neg")
                or (node.op == "mul" and not all(own))
                or (node.op == "div" and not own[1])
                or (node.op == "where" and not own[0])
            )
            fastest = max(own, default=Motion.FIXED)
            motions[node] = fastest if is_linear or not fastest else Motion.CURVED
    return motions[margin]
