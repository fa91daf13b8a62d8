"""A rate's terms as they are written, with no product multiplied out."""

import collections
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxeco._symbolic import graph
from jaxeco._symbolic.graph import ZERO, Node
from jaxeco._symbolic.polynomials import Monomial


def summands(rate: Node) -> Iterator[tuple[int, Node]]:
    waiting = [(1, rate)]
    while waiting:
        sign, node = waiting.pop()
        if node.op in ("add", "sub", "neg"):
            waiting.append((sign if node.op == "add" else -sign, node.args[-1]))
            waiting += [(sign, first) for first in node.args[:-1]]
        elif node is not ZERO:
            yield sign, node


class Product(NamedTuple):
    """A term without its sign."""

    node: Node
    number: float
    factors: Monomial

    @property
    def key(self) -> Any:
        """What it is, whatever the order of its factors."""
        return f"{self.number:.14g}", self.factors

    @classmethod
    def of(cls, term: Node) -> tuple[int, "Product"]:
        powers, number, bare = collections.Counter[Node](), np.float64(1), dict[Node, Node]()
        ordered = graph.in_order([term], lambda node: node.op not in ("mul", "div", "neg"))
        for node in ordered:
            if node.op in ("mul", "div"):
                bare[node] = graph.apply(node.op, *(bare[arg] for arg in node.args))
            else:
                own = abs(node) if node.op == "const" else node
                bare[node] = bare[node.args[0]] if node.op == "neg" else own
        powers[term] = 1
        for node in reversed(ordered):
            if node.op in ("mul", "div", "neg", "const"):
                power = powers.pop(node, 0)
                with np.errstate(all="ignore"):
                    number *= np.float64({"const": node.value, "neg": -1}.get(node.op, 1)) ** power
                for place, arg in enumerate(node.args):
                    powers[arg] += -power if place and node.op == "div" else power
        factors = frozenset(item for item in powers.items() if item[1])
        return -1 if number < 0 else 1, cls(bare[term], float(abs(number)), factors)
