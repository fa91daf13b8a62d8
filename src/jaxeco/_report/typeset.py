"""Any model's equations as MathML: as its file wrote them, or as traced from its function."""

import collections
import itertools
from collections.abc import Iterator

import numpy as np

from jaxeco._core.model import Model
from jaxeco._files.model_files.dialects import MATHEMATICS
from jaxeco._files.model_files.program import RateProgram
from jaxeco._files.model_files.tree import Call, Chain, Definition, Expression, Name, Number, Source
from jaxeco._report.mathml import Typesetter
from jaxeco._symbolic import graph
from jaxeco._symbolic.graph import Node
from jaxeco._symbolic.structure import Structure, analyse

MAX_EQUATIONS = 100
MAX_TERMS = 4_000
# A part gets a name of its own if it is used again and has more terms than this, or is deeper.
_REPEATED_TERMS = 12
_DEPTH = 20

_SYMBOLS = {"add": "+", "sub": "-", "mul": "*", "div": "/", "pow": "^", "and": "&", "or": "|"}
_SYMBOLS |= {"lt": "<", "le": "<=", "eq": "=="}
_FUNCTIONS = {"neg": "-", "where": "if"}


def equations_mathml(model: Model) -> list[str] | None:
    """One `<math>` element for each state's rate, then one for each quantity that they use.

    Names are escaped, so the elements can go into a page as they are. The answer is None if the
    equations are too large to read, or use an operation that the tracer has no formula for.
    """
    rates = model._equations.rates
    source = rates.source if isinstance(rates, RateProgram) else None
    source = source or _traced(model)
    if source is None:
        return None
    definitions = _needed(source)
    everything = [*source.rates, *definitions]
    terms = sum(1 for definition in everything for _ in _parts(definition.expression))
    if len(everything) > MAX_EQUATIONS or terms > MAX_TERMS:
        return None
    functions = frozenset(source.dialect.key(d.name) for d in definitions if d.arguments)
    typesetter = Typesetter(source.dialect, functions)
    return [*map(typesetter.rate, source.rates), *map(typesetter.definition, definitions)]


def _parts(expression: Expression) -> Iterator[Expression]:
    waiting = [expression]
    while waiting:
        yield (part := waiting.pop())
        if isinstance(part, Call):
            waiting += part.arguments
        elif isinstance(part, Chain):
            waiting += [part.first, *(operand for _, operand in part.rest)]


def _needed(source: Source) -> list[Definition]:
    """Without the definitions that serve only a file's plots and animations."""
    key = source.dialect.key
    unseen = {key(definition.name): definition for definition in source.definitions}
    waiting = list(source.rates)
    while waiting:
        for part in _parts(waiting.pop().expression):
            if isinstance(part, Name | Call):
                name = key(part.text if isinstance(part, Name) else part.function)
                if name == "shift" and source.dialect.is_xpp:
                    return list(source.definitions)
                waiting += [unseen.pop(name)] if name in unseen else []
    return [definition for definition in source.definitions if key(definition.name) not in unseen]


def _traced(model: Model) -> Source | None:
    structure = analyse(model._equations)
    if structure.obstacle or len(graph.in_order(structure.rates)) > MAX_TERMS:
        return None
    outputs = _unguarded(structure.rates)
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
        is_repeated = uses[node] > 1 and sum(1 for _ in _parts(tree)) > _REPEATED_TERMS
        is_nested_choice = node.op == "where" and node not in outputs
        if is_repeated or is_nested_choice or _depth(tree) > _DEPTH:
            definitions.append(Definition(next(names), tree))
            tree = Name(definitions[-1].name)
        trees[node] = tree
    rates = (Definition(s, trees[r]) for s, r in zip(model.states, outputs, strict=True))
    return Source(MATHEMATICS, tuple(rates), {}, tuple(definitions))


def _unguarded(rates: list[Node]) -> list[Node]:
    """`a / where(d == 0, 1, d)` as `a / d`: the two differ only where the ratio has no value."""
    plain: dict[Node, Node] = {}
    for node in graph.in_order(rates):
        args = [plain[arg] for arg in node.args]
        if node.op == "div" and args[1].op == "where":
            condition, _, denominator = args[1].args
            tests = condition.args if condition.op == "and" else (condition,)
            args[1] = denominator if graph.equal(denominator, 0) in tests else args[1]
        plain[node] = graph.rebuild(node, args)
    return [plain[rate] for rate in rates]


def _inputs(model: Model, structure: Structure) -> dict[Node, Expression]:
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
    family = ("+", "-") if symbol in ("+", "-") else ("*", "/") if symbol in ("*", "/") else ()
    if isinstance(left, Chain) and left.rest[0][0] in family:
        return Chain(left.first, (*left.rest, (symbol, right)))
    return Chain(left, ((symbol, right),))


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
