"""What the form of a model's equations shows: per-capita rates, forcing, and non-negativity."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Container, Mapping
from typing import Any

import numpy as np

from jaxeco._core.equations import Equations
from jaxeco._core.jax_internals import is_traced
from jaxeco._core.model import Model
from jaxeco._core.params import Params
from jaxeco._symbolic import flatten, graph, intervals
from jaxeco._symbolic.evaluation import IN_NUMPY, bound, entries_of
from jaxeco._symbolic.graph import ONE, ZERO, Node
from jaxeco._symbolic.intervals import Interval
from jaxeco._symbolic.lookups import Table, without_notes
from jaxeco._symbolic.products import Matrix, matrices_in
from jaxeco._symbolic.triggers import triggers
from jaxeco._symbolic.written import uncancelled

# The entries of a longer array parameter are bounded together.
_MOST_ENTRIES = 2**14
# A divisor that is kept no further from zero than this is as good as unguarded.
_NO_GUARD = 1e-100
_SMOOTH = graph.FUNCTIONS.keys() - {"sqrt", "cbrt", "pow"}


@dataclasses.dataclass(frozen=True, eq=False)
class Structure:
    """A model's rates as a scalar graph over the inputs `t`, `x` and `params`."""

    t: Node
    x: np.ndarray
    params: Params
    rates: list[Node]
    # The same, with notes on what comes from tables.
    noted: list[Node]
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

    @functools.cached_property
    def rooted(self) -> tuple[bool, ...]:
        """The states under a root or a power, whose slope at zero may be infinite."""
        powers = (n for n in graph.in_order(self.rates) if n.op in ("sqrt", "cbrt", "pow"))
        needs = set(graph.in_order(node.args[0] for node in powers))
        return tuple(state in needs for state in self.x)

    @functools.cached_property
    def may_be_singular(self) -> bool:
        """Whether the rates may have no slope where some states are zero."""
        nodes = graph.in_order(self.rates)
        inputs = {node: (1.0, 1.0) for node in nodes if node.op == "input"}
        inputs |= dict.fromkeys(self.x, (0.0, math.inf))
        divisors = intervals.bounds([node.args[1] for node in nodes if node.op == "div"], inputs)
        can_vanish = any(low < _NO_GUARD and high > low for low, high in divisors)
        return can_vanish or any(self.rooted) or bool(self.obstacle)

    @functools.cached_property
    def matrices(self) -> list[Matrix]:
        return matrices_in(graph.in_order(self.rates))

    def is_lotka_volterra(self, present: np.ndarray) -> bool:
        """Whether, with only these states, each one's per-capita rate is linear in them."""
        rates = [self.per_capita[i] for i in np.flatnonzero(present)]
        if None in rates:
            return False
        rates = graph.substitute(filter(None, rates), dict.fromkeys(self.x[~present], ZERO))
        degrees = dict.fromkeys(self.x[present], 1)
        for node in graph.in_order(rates):
            if any(own := [degrees.get(arg, 0) for arg in node.args]):
                is_product = node.op == "mul" or (node.op == "div" and not own[1])
                is_sum = node.op in ("add", "sub", "neg")
                degrees[node] = sum(own) if is_product else max(own) if is_sum else 2
        return all(degrees.get(rate, 0) <= 1 for rate in rates)

    def differs(self, matrix: Matrix, varied: Container[str]) -> bool:
        """Whether a matrix reads one of the parameters of these names."""
        read = (*matrix.numbers_read, *(table.values[0] for table in matrix.tables_read))
        return any(node.value in varied for node in read)

    def parameters_of(self, model: Model) -> list[tuple[np.ndarray, Any]]:
        """Each parameter's nodes with its value, as `evaluation` takes them."""
        return list(zip(self.params.values(), model.params.values(), strict=True))


def inputs_of(equations: Equations) -> tuple[Node, np.ndarray, Params]:
    """The time, the states and the parameters. They outlast any one cache, whose graphs must still fit
    those of the others after it has forgotten them."""
    if "inputs" not in equations.shared:
        x = graph.array([graph.variable(name) for name in equations.states])
        params = Params({k: graph.variables(shape, k) for k, shape in equations.parameter_shapes})
        equations.shared.setdefault("inputs", (graph.variable("t"), x, params))
    return equations.shared["inputs"]


@functools.lru_cache(maxsize=256)
def analyse(equations: Equations) -> Structure:
    t, x, params = inputs_of(equations)
    try:
        traced, _ = flatten.trace(
            lambda p, t, y: Model(p, equations)(t, y), params, t, x, with_notes=True
        )
    except flatten.TooLargeError as error:
        return Structure(
            t, x, params, [], [], [None] * len(x), np.zeros(len(x), bool), None, str(error)
        )
    read = graph.dependence(traced, x)
    traced = [uncancelled(rate, read, i) for i, rate in enumerate(traced)]
    rates = without_notes(traced)
    read = graph.dependence(rates, x)
    per_capita = [
        None
        if name in equations.angles or rate is ZERO
        else divided(rate, x[i], lambda node, i=i: node.op == "row" or not read[node] >> i & 1)
        for i, (name, rate) in enumerate(zip(equations.states, rates, strict=True))
    ]
    keep_sign, events = np.array([g is not None for g in per_capita]), triggers(equations)
    per_capita = [None if e else g for e, g in zip(events.exact_states, per_capita, strict=True)]
    missing = flatten.unsupported(rates)
    obstacle = f"uses {', '.join(missing)}" if missing else None
    if not obstacle and not events.have_formulas:
        obstacle = "has an event or a pulse that uses an operation which it does not compile"
    uses_time = t in graph.in_order(rates)
    return Structure(t, x, params, rates, traced, per_capita, keep_sign, uses_time, obstacle)


def is_forced(equations: Equations) -> bool:
    """Whether the time may matter: to the rates, to an event, or through a pulse."""
    uses_time = analyse(equations).uses_time is not False
    return uses_time or bool(equations.pulses) or triggers(equations).use_time


def divided(
    rate: Node, state: Node, lacks_it: Callable[[Node], bool] = lambda node: False
) -> Node | None:
    """`rate / state` with no division, if `state` is a factor of every term."""
    quotients: dict[Node, Node | None] = {state: ONE, ZERO: ZERO}
    # Terms divided by the state: in x * (a / x - 1) the factor cancels, and zero is no barrier.
    poles: set[Node] = set()
    for current in graph.in_order([rate], lacks_it):
        if current in quotients or lacks_it(current):
            quotients.setdefault(current, None)
            continue
        args, parts = current.args, [quotients[arg] for arg in current.args]
        if (
            current.op == "div" and (parts[1] is not None or _cancels(args[1], state, lacks_it))
        ) or (current.op in ("add", "sub", "neg", "mul", "div") and poles.intersection(args)):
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


def _cancels(divisor: Node, state: Node, lacks_it: Callable[[Node], bool]) -> bool:
    """Whether it vanishes in proportion to the state, without having it as a factor: 1 - exp(-x)."""
    nodes = [] if lacks_it(divisor) else graph.in_order([divisor], lacks_it)
    is_smooth = _SMOOTH.intersection(node.op for node in nodes)
    return bool(is_smooth) and graph.substitute([divisor], {state: ZERO})[0] is ZERO


def parameter_bounds(model: Model, varying: Mapping[str, Interval]) -> dict[Any, Any]:
    """What `intervals` needs of the parameters, except of any that are being traced."""
    structure, events = analyse(model._equations), triggers(model._equations)
    ordered, inputs, settled = graph.in_order(structure.rates), {}, []
    needed = set(ordered)
    for name, nodes in (*structure.params.items(), *events.params.items()):
        if is_traced(values := model.params[name]) or not nodes.size:
            continue
        ends = varying.get(name, (float(np.min(values)), float(np.max(values))))
        inputs[Table.of_parameter(nodes)] = ends
        settled += [] if name in varying else [(nodes, np.asarray(values))]
        if nodes.size > _MOST_ENTRIES:
            inputs |= dict.fromkeys(needed.intersection(nodes.flat), ends)
            continue
        for item, value in zip(nodes.flat, np.ravel(values).tolist(), strict=True):
            inputs[item] = varying.get(name, (value, value))
    known = bound(ordered, *settled) if structure.matrices else {}
    for matrix in structure.matrices:
        if all(key in known for key in (*matrix.numbers_read, *matrix.tables_read)):
            with np.errstate(all="ignore"):
                entries = entries_of(matrix, known, IN_NUMPY).reshape(matrix.rows, -1)
            inputs[matrix] = entries, entries
    return inputs


def never_negative(model: Model, varying: Mapping[str, Interval] | None = None) -> np.ndarray:
    """The states that cannot fall below zero once they are all at or above it.

    This is the largest set in which each rate is provably not negative where its own state is zero,
    and which no event takes below zero. That holds for all values of the parameters that are
    `varying`, and of any that are being traced. `varying` may also bound the starts.
    """
    structure, events = analyse(model._equations), triggers(model._equations)
    inputs = parameter_bounds(model, varying or {})
    inputs |= dict.fromkeys((structure.t, events.t), (0.0, math.inf))
    kept = np.array([name not in model.angles for name in model.states]) & bool(structure.rates)
    held = _held_bounds(model, varying or {}, inputs)
    while True:
        for x in (structure.x, events.x):
            inputs |= dict.fromkeys(x, intervals.ANYTHING) | dict.fromkeys(x[kept], (0.0, math.inf))
            inputs |= {
                x[i]: (max(low, 0) if kept[i] else low, high) for i, (low, high) in held.items()
            }
        open_ = np.flatnonzero(kept & ~structure.keep_sign)
        rates = [structure.noted[i] for i in open_]
        found = intervals.each_at_zero(rates, list(structure.x[open_]), inputs)
        falls = [i for i, (low, _) in zip(open_, found, strict=True) if low < 0]
        falls += [
            i
            for changes in events.effects
            for i, new in changes.items()
            if kept[i] and (new is None or _may_be_negative(new, events.x[i], inputs))
        ]
        if not falls:
            return kept
        kept[np.array(falls)] = False


def _held_bounds(
    model: Model, starts: Mapping[str, Interval], inputs: Mapping[Any, Interval]
) -> dict[int, Interval]:
    """Of the states that only events and pulses change, as they do a parameter: all that they set."""
    structure, events = analyse(model._equations), triggers(model._equations)
    rates = enumerate(zip(model.states, structure.rates, strict=False))
    held = {i: starts[name] for i, (name, rate) in rates if rate is ZERO and name in starts}
    for turn in itertools.count():
        known, wider = {**inputs, **{events.x[i]: own for i, own in held.items()}}, dict(held)
        for i, new in (item for own in events.effects for item in own.items() if item[0] in held):
            ((low, high),) = intervals.bounds([new], known) if new else [intervals.ANYTHING]
            # What goes on growing is unbounded; what goes on falling is tried at zero first.
            if low < wider[i][0]:
                wider[i] = (low if turn < 2 else 0.0 if low >= 0 else -math.inf), wider[i][1]
            if high > wider[i][1]:
                wider[i] = wider[i][0], high if turn < 2 else math.inf
        if wider == held:
            break
        held = wider
    return held


def _may_be_negative(new: Node, state: Node, inputs: Mapping[Any, Interval]) -> bool:
    # Bounds on x - h * x say nothing, and those on 1 - h do.
    forms = filter(None, (new, divided(new, state)))
    return all(low < 0 for low, _ in intervals.bounds(list(forms), inputs))
