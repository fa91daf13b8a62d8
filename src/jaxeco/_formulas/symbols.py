"""A model in SymPy's symbols, with what is taken to be known of its parameters."""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from typing import Any

import numpy as np
import sympy

from jaxeco._core import InputError
from jaxeco._core.model import Model, layout_with
from jaxeco._formulas.algebra.field import Expr
from jaxeco._symbolic import graph
from jaxeco._symbolic.graph import Node
from jaxeco._symbolic.products import written_out, written_size
from jaxeco._symbolic.structure import analyse
from jaxeco._symbolic.text import unguarded

_MOST_OPERATIONS = 4000
_PLAIN = (
    "sqrt cbrt exp log sin cos tan sinh cosh tanh asin acos atan asinh acosh atanh erf erfc floor"
)
_OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(sympy, name) for name in _PLAIN.split()},
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "pow", "lt", "le")},
    "div": operator.truediv,
    "abs": sympy.Abs,
    "min": sympy.Min,
    "max": sympy.Max,
    "eq": sympy.Eq,
    "and": sympy.And,
    "or": sympy.Or,
    "not": sympy.Not,
    "expm1": lambda x: sympy.exp(x) - 1,
    "log1p": lambda x: sympy.log(1 + x),
    "where": lambda test, a, b: sympy.Piecewise((a, test), (b, True)),
}
_CORNERS = {
    sympy.Piecewise: "a switch",
    sympy.Min: "a minimum",
    sympy.Max: "a maximum",
    sympy.Abs: "an absolute value",
    sympy.floor: "a rounding",
}


def number(value: float) -> Expr:
    """As it was written: 0.1, or 1/365."""
    if value / math.pi in (0.5, 1, 2):
        return sympy.Rational(value / math.pi) * sympy.pi
    simple = Fraction(value).limit_denominator(10**5)
    return sympy.Rational(
        simple if math.isclose(simple, value, rel_tol=4e-16) else Fraction(repr(value))
    )


def _as_a_tree(nodes: Sequence[Node]) -> int:
    """The operations in the longest of them, with each shared part written out."""
    sizes: dict[Node, int] = {}
    for node in graph.in_order(nodes):
        sizes[node] = bool(node.args) + sum(sizes[arg] for arg in node.args)
    return max(sizes.values(), default=0)


@dataclasses.dataclass(frozen=True, eq=False)
class ModelSymbols:
    """`ties` holds some parameters at 0 (None), or equal to another."""

    model: Model
    signed: frozenset[str]
    ties: Mapping[str, str | None]

    @functools.cached_property
    def values(self) -> dict[str, float]:
        """Of each parameter, and each entry of an array of them."""
        layout, params = layout_with(self.model, self.model.params), self.model.params
        pairs = (
            zip(layout.elements(k), np.ravel(v).tolist(), strict=True) for k, v in params.items()
        )
        return {name: value for own in pairs for name, value in own}

    @functools.cached_property
    def named(self) -> dict[str, Expr]:
        """The parameters, and then the states."""
        signs = {k: v >= 0 for k, v in self.values.items()}
        signs |= {k: k not in self.signed for k in self.model.states}
        return {
            k: sympy.Symbol(k, positive=True) if own else sympy.Symbol(k, real=True)
            for k, own in signs.items()
        }

    def expressions(self, model: Model, nodes: Sequence[Node]) -> list[Expr]:
        """For nodes of the graph of this model, or of the same without its tallies."""
        structure = analyse(model._equations)
        if structure.obstacle:
            raise InputError(
                f"formulas needs the rates of {model.name} as formulas, and it {structure.obstacle}."
            )
        if (
            written_size(graph.in_order(nodes)) > _MOST_OPERATIONS
            or _as_a_tree(nodes) > _MOST_OPERATIONS
        ):
            raise InputError(
                f"The rates of {model.name} have over {_MOST_OPERATIONS:,} operations, too many for formulas."
            )
        known: dict[Node, Expr] = dict(
            zip(structure.x, map(self.named.get, model.states), strict=True)
        )
        inputs = (node for own in structure.params.values() for node in own.flat)
        for node, name in zip(inputs, self.values, strict=True):
            tie = self.ties.get(name, name)
            known[node] = sympy.S.Zero if tie is None else self.named[tie]
        outputs = unguarded(written_out(nodes))
        for node in (node for node in graph.in_order(outputs) if node not in known):
            known[node] = self._of(node, [known[arg] for arg in node.args])
        return [known[node] for node in outputs]

    def _of(self, node: Node, args: list[Expr]) -> Expr:
        if node.op == "truth":
            return sympy.true if node.value else sympy.false
        if node.op == "const" and math.isfinite(node.value):
            return number(node.value)
        if node.op not in _OPERATIONS:
            what = {"const": "an infinite number", "entry": "a table", "rank": "a table"}.get(
                node.op, node.op
            )
            raise InputError(
                f"The rates of {self.model.name} use {what}, for which formulas has no symbols."
            )
        return _OPERATIONS[node.op](*args)

    def rates(self, model: Model) -> list[Expr]:
        rates = self.expressions(model, analyse(model._equations).rates)
        states = [self.named[name] for name in model.states]
        for name, rate in zip(model.states, rates, strict=True):
            if rate.has(sympy.nan, sympy.zoo):
                raise InputError(f"The rate of {name} divides by zero, so formulas cannot take it.")
            for kind, words in _CORNERS.items():
                if any(part.has(*states) for part in rate.atoms(kind)):
                    raise InputError(
                        f"The rate of {name} has {words} in the states, which formulas does not take. "
                        "Give it the smooth model of one side, or use jaxeco.equilibria."
                    )
        return rates

    def shares(self, rates: Sequence[Expr]) -> tuple[Expr, ...]:
        """The parameters that the rates take from 1, and that are below it."""
        sums = {own for rate in rates for own in rate.atoms(sympy.Add)}
        fractions = (self.named[k] for k, value in self.values.items() if 0 <= value < 1)
        return tuple(p for p in fractions if 1 - p in sums or p - 1 in sums)
