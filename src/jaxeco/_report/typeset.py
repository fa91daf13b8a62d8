"""Any model's equations as MathML: as its file wrote them, or as traced from its function."""

import collections
import dataclasses
import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from jaxeco._core.events import Event, Pulse
from jaxeco._core.model import Model
from jaxeco._files.equations.dialects import MATHEMATICS
from jaxeco._files.equations.program import source_of
from jaxeco._files.equations.tree import (
    Call,
    Chain,
    Definition,
    Expression,
    Name,
    Number,
    Source,
    StatedEvent,
    joined,
    parts_of,
)
from jaxeco._report.mathml import Typesetter
from jaxeco._symbolic import graph
from jaxeco._symbolic.graph import Node
from jaxeco._symbolic.products import written_out, written_size
from jaxeco._symbolic.structure import Structure, analyse
from jaxeco._symbolic.text import unguarded
from jaxeco._symbolic.triggers import Triggers, triggers

MAX_EQUATIONS = 100
MAX_TERMS = 4_000
MAX_EVENTS = 20
# A part gets a name of its own if it is used again and has more terms than this, or is deeper.
_REPEATED_TERMS = 12
_DEPTH = 20
# An event has no named parts, so a larger one could be far longer on the page than in its graph.
_LARGEST_EVENT = 24

_SYMBOLS = {"add": "+", "sub": "-", "mul": "*", "div": "/", "pow": "^", "and": "&", "or": "|"}
_SYMBOLS |= {"lt": "<", "le": "<=", "eq": "=="}
_FUNCTIONS = {"neg": "-", "where": "if"}


def equations_mathml(model: Model) -> list[str] | None:
    """One `<math>` element for each state's rate, then one for each quantity that they use.

    Names are escaped, so the elements can go into a page as they are. The answer is None if the
    equations are too large to read, or use an operation that the tracer has no formula for.
    """
    source = source_of(model) or _traced(model)
    if source is None:
        return None
    own = {
        source.dialect.key(definition.name) for definition in (*source.definitions, *source.series)
    }
    outputs = [
        o
        for o in source.outputs
        if o.expression != Name(o.name) or source.dialect.key(o.name) not in own
    ]
    definitions = [*source.needed, *outputs]
    everything = [*source.rates, *definitions]
    if len(everything) > MAX_EQUATIONS or _count_terms(everything) > MAX_TERMS:
        return None
    typesetter = _typesetter(source)
    return [*map(typesetter.rate, source.rates), *map(typesetter.definition, definitions)]


def events_mathml(model: Model) -> list[tuple[Event, list[str]]]:
    """The first events, each with its condition and its new values, if those can be typeset."""
    source, events = source_of(model), model.events[:MAX_EVENTS]
    stated = source.events[:MAX_EVENTS] if source else _traced_events(model)
    typesetter = _typesetter(source)

    def elements(event: StatedEvent | None) -> list[str]:
        parts = (event.when, *event.changes) if event else ()
        if not event or _count_terms(parts) > MAX_TERMS:
            return []
        return [typesetter.condition(event.when), *map(typesetter.change, event.changes)]

    return list(zip(events, map(elements, stated), strict=False))


def pulses_mathml(model: Model) -> list[tuple[Pulse, list[str]]]:
    """The first pulses, each with its new values, if those can be typeset."""
    source, pulses = source_of(model), model.pulses[:MAX_EVENTS]
    if source or not pulses:
        stated = [pulse.changes for pulse in source.pulses] if source else []
    else:
        # An effect is traced alike whatever sets it off.
        events = tuple(Event(_at_once, pulse.effect) for pulse in pulses)
        equations = dataclasses.replace(model._equations, events=events, pulses=())
        stated = [e.changes if e else () for e in _traced_events(Model(model.params, equations))]
    typesetter = _typesetter(source)
    return [
        (pulse, [*map(typesetter.change, changes)] if _count_terms(changes) <= MAX_TERMS else [])
        for pulse, changes in zip(pulses, stated, strict=False)
    ]


def _at_once(t: Any, y: Any, p: Any) -> Any:
    return t


def _count_terms(definitions: Iterable[Definition]) -> int:
    return sum(1 for definition in definitions for _ in parts_of(definition.expression))


def _typesetter(source: Source | None) -> Typesetter:
    if source is None:
        return Typesetter(MATHEMATICS)
    key = source.dialect.key
    functions = frozenset(key(d.name) for d in source.definitions if d.arguments)
    return Typesetter(source.dialect, functions, frozenset(key(s.name) for s in source.series))


def _traced_events(model: Model) -> Iterator[StatedEvent | None]:
    found = triggers(model._equations)
    for condition, changes in zip(found.conditions, found.effects, strict=True):
        new = {model.states[i]: node for i, node in changes.items() if node is not None}
        nodes, trees = graph.in_order([condition, *new.values()]), _inputs(model, found)
        if not found.have_formulas or written_size(nodes) > _LARGEST_EVENT:
            yield None
            continue
        for node in nodes:
            trees[node] = trees.get(node) or _tree(node, [trees[arg] for arg in node.args])
        own = tuple(Definition(name, trees[node]) for name, node in new.items())
        yield StatedEvent(Definition("when", trees[condition]), own)


def _traced(model: Model) -> Source | None:
    structure = analyse(model._equations)
    if structure.obstacle or written_size(graph.in_order(structure.rates)) > MAX_TERMS:
        return None
    outputs = unguarded(written_out(structure.rates))
    nodes = graph.in_order(outputs)
    trees = _inputs(model, structure)
    uses = collections.Counter(outputs)
    uses.update(arg for node in nodes for arg in set(node.args))
    taken = {*model.states, *model.params}
    names = (f"u_{i}" for i in itertools.count(1) if not taken & {f"u_{i}", f"u{i}"})
    definitions = []
    for node in nodes:
        if node in trees:
            continue
        tree = _tree(node, [trees[arg] for arg in node.args])
        is_repeated = uses[node] > 1 and sum(1 for _ in parts_of(tree)) > _REPEATED_TERMS
        is_nested_choice = node.op == "where" and node not in outputs
        if is_repeated or is_nested_choice or _depth(tree) > _DEPTH:
            definitions.append(Definition(next(names), tree))
            tree = Name(definitions[-1].name)
        trees[node] = tree
    rates = (Definition(s, trees[r]) for s, r in zip(model.states, outputs, strict=True))
    return Source(MATHEMATICS, tuple(rates), {}, tuple(definitions))


def _inputs(model: Model, structure: Structure | Triggers) -> dict[Node, Expression]:
    inputs: dict[Node, Expression] = {structure.t: Name("t")}
    inputs |= {node: Name(name) for node, name in zip(structure.x, model.states, strict=True)}
    for name, array in structure.params.items():
        for index, node in np.ndenumerate(array):
            inputs[node] = Name(f"{name}_{','.join(map(str, index))}" if index else name)
    return inputs


def _tree(node: Node, args: list[Expression]) -> Expression:
    if node.is_constant:
        return Number(float(node.value))
    if node.op not in _SYMBOLS:
        return Call(_FUNCTIONS.get(node.op, node.op), tuple(args))
    (left, right), symbol = args, _SYMBOLS[node.op]
    if symbol == "*":
        # The tracer writes whole powers as products.
        (base, m), (other, n) = _as_power(left), _as_power(right)
        if base is other:
            return Chain(base, (("^", Number(m + n)),))
    if symbol in ("<", "<=") and isinstance(left, Number):
        left, symbol, right = right, symbol.replace("<", ">"), left
    return joined(left, symbol, right)


def _as_power(tree: Expression) -> tuple[Expression, float]:
    if isinstance(tree, Chain) and tree.rest[0][0] == "^":
        exponent = tree.rest[0][1]
        if isinstance(exponent, Number):
            return tree.first, exponent.value
    return tree, 1.0


def _depth(tree: Expression) -> int:
    if isinstance(tree, Call):
        return 1 + max(map(_depth, tree.arguments))
    if isinstance(tree, Chain):
        return 1 + max(_depth(tree.first), *(_depth(operand) for _, operand in tree.rest))
    return 0
