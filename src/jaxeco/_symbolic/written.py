"""A rate's terms as they are written, with no product multiplied out."""

import collections
import math
from collections.abc import Iterator, Mapping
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


def uncancelled(rate: Node, read: Mapping[Node, int], state: int) -> Node:
    """With like gains and losses collected, as in `3*z*y - y*z`, where they lack the rate's own state.
    Apart, they hide its sign where that state is 0. `read` is as `graph.dependence` gives it."""
    terms, alike = list(summands(rate)), collections.defaultdict(list)
    for place, (_, term) in enumerate(terms):
        if not read[term] >> state & 1:
            alike[read[term]].append(place)
    numbers = collections.defaultdict(dict)
    for place in (own for places in alike.values() if len(places) > 1 for own in places):
        turn, product = Product.of(terms[place][1])
        numbers[product.factors][place] = terms[place][0] * turn * product.number
    if not (
        mixed := [own for own in numbers.values() if min(own.values()) < 0 < max(own.values())]
    ):
        return rate
    signed = [term if sign > 0 else -term for sign, term in terms]
    for own in mixed:
        net = math.fsum(own.values())
        largest = max(own, key=lambda place: own[place] * net)
        share = net / own[largest] if abs(net) > 1e-15 * abs(own[largest]) else 0
        for place in own:
            signed[place] = signed[place] * share if place == largest and share else ZERO
    return graph.total(signed)
