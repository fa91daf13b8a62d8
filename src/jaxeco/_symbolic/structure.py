"""What the form of a model's equations shows: per-capita rates, forcing, and non-negativity."""

import dataclasses
import functools
import math
from collections.abc import Mapping

import jax
import jax.core
import numpy as np

from jaxeco._core.model import Equations, Model
from jaxeco._core.params import Params
from jaxeco._symbolic import flatten, graph, intervals
from jaxeco._symbolic.graph import ONE, ZERO, Node
from jaxeco._symbolic.intervals import Interval
from jaxeco._symbolic.triggers import triggers


@dataclasses.dataclass(frozen=True, eq=False)
class Structure:
    """A model's rates as a scalar graph over the inputs `t`, `x` and `params`."""

    t: Node
    x: np.ndarray
    params: Params
    rates: list[Node]
    # For each logged state, whose rate is `x * g`, that `g`.
    per_capita: list[Node | None]
    # All the states with such a rate, of which some are not logged because of an event.
    keep_sign: np.ndarray
    # None if the model was too large to tell.
    uses_time: bool | None
    # Why the fused engine cannot compile the model, if it cannot.
    obstacle: str | None

    @property
    def logged(self) -> tuple[bool, ...]:
        """The states that are integrated as logarithms."""
        return tuple(rate is not None for rate in self.per_capita)


@functools.lru_cache(maxsize=256)
def analyse(equations: Equations) -> Structure:
    t = graph.variable("t")
    x = graph.array([graph.variable(name) for name in equations.states])
    params = Params({k: graph.variables(shape, k) for k, shape in equations.parameter_shapes})
    try:
        traced, _ = flatten.trace(lambda p, t, y: Model(p, equations)(t, y), params, t, x)
    except flatten.TooLargeError as error:
        return Structure(
            t, x, params, [], [None] * len(x), np.zeros(len(x), bool), None, str(error)
        )
    rates = list(traced)
    per_capita = [
        None if name in equations.angles or rate is ZERO else _divided(rate, state)
        for name, state, rate in zip(equations.states, x, rates, strict=True)
    ]
    keep_sign, events = np.array([g is not None for g in per_capita]), triggers(equations)
    per_capita = [None if e else g for e, g in zip(events.exact_states, per_capita, strict=True)]
    missing = flatten.unsupported(rates)
    obstacle = f"uses {', '.join(missing)}" if missing else None
    if not obstacle and not events.have_formulas:
        obstacle = "has an event that uses an operation which it does not compile"
    uses_time = t in graph.in_order(rates)
    return Structure(t, x, params, rates, per_capita, keep_sign, uses_time, obstacle)


def _divided(rate: Node, state: Node) -> Node | None:
    """`rate / state` with no division, if `state` is a factor of every term."""
    quotients: dict[Node, Node | None] = {state: ONE, ZERO: ZERO}
    # Terms divided by the state: in x * (a / x - 1) the factor cancels, and zero is no barrier.
    poles: set[Node] = set()
    for current in graph.in_order([rate]):
        if current in quotients:
            continue
        args, parts = current.args, [quotients[arg] for arg in current.args]
        if (current.op == "div" and parts[1] is not None) or (
            current.op in ("add", "sub", "neg", "mul", "div") and poles.intersection(args)
        ):
            poles.add(current)
        match current.op, parts:
            case _ if current in poles:
                quotient = None
            case ("add" | "sub" | "neg", _) if None not in parts:
                quotient = graph.apply(current.op, *parts)
            case ("mul" | "div", [Node() as first, _]):
                quotient = graph.apply(current.op, first, args[1])
            case ("mul", [_, Node() as second]):
                quotient = args[0] * second
            case ("where", [_, Node() as first, Node() as second]):
                quotient = graph.where(args[0], first, second)
            case _:
                quotient = None
        quotients[current] = quotient
    return quotients[rate]


def never_negative(model: Model, varying: Mapping[str, Interval] | None = None) -> np.ndarray:
    """The states that cannot fall below zero once they are all at or above it.

    This is the largest set in which each rate is provably not negative where its own state is zero,
    and which no event takes below zero. That holds for all values of the parameters that are
    `varying`, and of any that are being traced.
    """
    structure, events = analyse(model._equations), triggers(model._equations)
    inputs = dict.fromkeys((structure.t, events.t), (0.0, math.inf))
    for name, nodes in (*structure.params.items(), *events.params.items()):
        if not isinstance(model.params[name], jax.core.Tracer):
            for item, value in zip(nodes.flat, np.ravel(model.params[name]).tolist(), strict=True):
                inputs[item] = (varying or {}).get(name, (value, value))
    kept = np.array([name not in model.angles for name in model.states]) & bool(structure.rates)
    while True:
        for x in (structure.x, events.x):
            inputs |= dict.fromkeys(x, intervals.ANYTHING) | dict.fromkeys(x[kept], (0.0, math.inf))
        falls = [
            i
            for i in np.flatnonzero(kept & ~structure.keep_sign)
            if intervals.bounds([structure.rates[i]], inputs | {structure.x[i]: (0, 0)})[0][0] < 0
        ]
        falls += [
            i
            for changes in events.effects
            for i, new in changes.items()
            if kept[i] and (new is None or intervals.bounds([new], inputs)[0][0] < 0)
        ]
        if not falls:
            return kept
        kept[np.array(falls)] = False
