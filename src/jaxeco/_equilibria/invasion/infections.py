"""Which terms of the rates are new infections, read from the form of the equations.

Each infected state's rate is written out as a sum of terms. A term is a new infection where it is
a gain, and either its size per infected individual depends on a state, as a contact with hosts
does, or it returns to the state that it came from, as birth does. All others are transitions.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxeco._core import InputError
from jaxeco._core.equations import Equations
from jaxeco._core.model import Model
from jaxeco._symbolic import calculus, graph
from jaxeco._symbolic.evaluation import stacked_in_jax
from jaxeco._symbolic.graph import ONE, ZERO, Node
from jaxeco._symbolic.products import written_out
from jaxeco._symbolic.structure import analyse

_MAX_TERMS, _MOST_SHOWN = 2000, 20
_ADVICE = "Say which terms are new infections with new_infections=."


@dataclasses.dataclass(frozen=True)
class _Term:
    sign: int
    factors: tuple[Node, ...]
    divisors: tuple[Node, ...] = ()

    def __mul__(self, other: "_Term") -> "_Term":
        return _Term(
            self.sign * other.sign, self.factors + other.factors, self.divisors + other.divisors
        )

    @property
    def value(self) -> Node:
        return self.sign * math.prod(self.factors, start=ONE) / math.prod(self.divisors, start=ONE)


def _product(node: Node) -> _Term:
    a, b = (node.args[0], node.args[-1]) if node.args else (node, node)
    match node.op:
        case "neg":
            return _Term(-1, ()) * _product(a)
        case "mul":
            return _product(a) * _product(b)
        case "div":
            return _product(a) * _Term(1, (), (b,))
        case "const" if node.value < 0:
            return _Term(-1, (-node,))
    return _Term(1, (node,))


def _summands(node: Node) -> list[_Term]:
    terms, stack = [], [(1, node)]
    while stack:
        sign, current = stack.pop()
        if current.op in ("add", "sub"):
            stack += [(-sign if current.op == "sub" else sign, current.args[1])]
            stack += [(sign, current.args[0])]
        else:
            terms.append(_Term(sign, ()) * _product(current))
    return terms


def _involves(node: Node, states: Sequence[Node]) -> bool:
    """Whether the value depends on one of the states, other than through a switch."""
    stack, seen = [node], {node}
    while stack:
        fresh = {arg for arg in stack.pop().args if not arg.is_truth} - seen
        stack, seen = stack + list(fresh), seen | fresh
    return not seen.isdisjoint(states)


def _expanded(rate: Node, states: Sequence[Node], infected: Sequence[Node]) -> Iterator[_Term]:
    """The rate as a sum of products. A share that remains, as in b * (N - I) * I, stays whole."""
    healthy = dict.fromkeys(infected, ZERO)

    def parts(factor: Node, others: tuple[Node, ...]) -> list[_Term] | None:
        if factor.op not in ("add", "sub", "where"):
            return None
        carries = graph.substitute([factor], healthy)[0] is ZERO
        if factor.op == "where":
            test, yes, no = factor.args
            cases = ((graph.where(test, 1, 0), yes), (graph.where(test, 0, 1), no))
            return [_Term(1, (on,)) * _product(n) for on, n in cases] if carries else None
        summands = _summands(factor)
        has_gain = any(t.sign > 0 and _involves(t.value, states) for t in summands)
        is_per_capita = all(other in infected for other in others)
        return summands if carries or has_gain or is_per_capita else None

    pending = _summands(rate)[::-1]
    for _ in range(_MAX_TERMS):
        if not pending:
            return
        term = pending.pop()
        for i, factor in enumerate(term.factors):
            others = term.factors[:i] + term.factors[i + 1 :]
            if (found := parts(factor, others)) is not None:
                rest = _Term(term.sign, others, term.divisors)
                pending += [rest * part for part in reversed(found)]
                break
        else:
            yield term
    raise InputError(f"A rate has more than {_MAX_TERMS:,} terms. {_ADVICE}")


@functools.lru_cache(maxsize=64)
def _gains(equations: Equations, infected: tuple[int, ...]) -> list[tuple[int, int, _Term, Node]]:
    """Terms that may be new infections: in which row and column, and with what slope."""
    structure = analyse(equations)
    if structure.obstacle:
        raise InputError(f"The model's terms cannot be read: {structure.obstacle}. {_ADVICE}")
    states, sources = list(structure.x), [structure.x[i] for i in infected]
    gains, columns = [], {source: column for column, source in enumerate(sources)}
    for row, rate in enumerate(written_out([structure.rates[i] for i in infected])):
        for term in _expanded(rate, states, sources):
            read = graph.in_order([value := term.value])
            for column in sorted(columns[node] for node in read if node in columns):
                (slope,) = calculus.directional([value], {sources[column]: ONE})
                if slope is not ZERO and (row == column or _involves(slope, states)):
                    gains.append((row, column, term, slope))
    return gains


def new_infection_matrix(
    model: Model, infected: tuple[int, ...], x: Any, t: Any = 0.0
) -> jax.Array:
    """F: the rate at which each infected state (column) makes new cases in each (row), at `x`."""
    structure = analyse(model._equations)
    entries = {(0, 0): ZERO}
    for row, column, _, slope in _gains(model._equations, infected):
        entries[row, column] = entries.get((row, column), ZERO) + graph.where(slope < 0, 0, slope)
    inputs = (structure.t, t), (structure.x, x), *structure.parameters_of(model)
    values = stacked_in_jax(list(entries.values()), *inputs)
    return jnp.zeros((len(infected),) * 2).at[tuple(np.transpose(list(entries)))].set(values)


def described_infections(model: Model, infected: tuple[int, ...]) -> dict[str, str]:
    """For each infected state, the terms that are new infections if parameters are positive."""
    structure = analyse(model._equations)
    names = {node: node.value for node in structure.x}
    for name, nodes in structure.params.items():
        own = [f"{name}[{i}]" for i in range(nodes.size)] if nodes.ndim else [name]
        own = model._about.layout.elements(name) if name in model.dims else own
        names |= dict(zip(nodes.flat, own, strict=True))
    terms: dict[str, dict[str, None]] = {}
    for row, _, term, _ in _gains(model._equations, infected):
        if term.sign > 0:
            terms.setdefault(model.states[infected[row]], {})[_text(term.value, names)] = None
    return {
        state: " + ".join(list(texts)[:_MOST_SHOWN]) + " + ..." * (len(texts) > _MOST_SHOWN)
        for state, texts in terms.items()
    }


def _text(node: Node, names: dict[Node, str], context: int = 0, depth: int = 0) -> str:
    if node in names or node.is_constant:
        return names.get(node) or f"{node.value:g}"
    if depth > 12:
        return "..."
    symbols = {"add": (" + ", 1, 1), "sub": (" - ", 1, 2), "mul": ("*", 2, 2), "div": ("/", 2, 3)}
    if node.op not in symbols:
        inner = ", ".join(_text(arg, names, 0, depth + 4) for arg in node.args)
        return f"{node.op.replace('neg', '-')}({inner})"
    symbol, left, right = symbols[node.op]
    a, b = (_text(n, names, c, depth + 1) for n, c in zip(node.args, (left, right), strict=True))
    return f"({a}{symbol}{b})" if left < context else f"{a}{symbol}{b}"
