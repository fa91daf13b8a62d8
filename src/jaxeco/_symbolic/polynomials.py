"""A graph multiplied out, with like terms collected: one form for the many ways to write a rate.

The factors of a term are *atoms*: inputs, functions, switches, and sums that divide.
"""

import collections
import functools
import math
from collections.abc import Iterable, Mapping, Sequence

from jaxeco._symbolic import graph
from jaxeco._symbolic.graph import ONE, ZERO, Node

# Each atom with its power.
Monomial = frozenset[tuple[Node, int]]
Polynomial = dict[Monomial, float]

UNIT: Monomial = frozenset()
# A product with more terms than this keeps its longer factor whole.
_MOST_TERMS = 4096
# A sum below this share of its parts is their rounding.
_CANCELLED = 1e-13
_SUMS = ("add", "sub", "neg")


def times(a: Monomial, b: Iterable[tuple[Node, int]], power: int = 1) -> Monomial:
    """a · b^power."""
    powers = dict(a)
    for atom, own in b:
        powers[atom] = powers.get(atom, 0) + power * own
    return frozenset(item for item in powers.items() if item[1])


def divides(a: Monomial, b: Monomial) -> bool:
    powers = dict(b)
    return all(powers.get(atom, 0) / own >= 1 for atom, own in a)


def common_factor(monomials: Iterable[Monomial]) -> Monomial:
    def shared(a: Monomial, b: Monomial) -> Monomial:
        powers = dict(b)
        return frozenset((k, min(n, powers[k], key=abs)) for k, n in a if n * powers.get(k, 0) > 0)

    return functools.reduce(shared, monomials)


def collected(terms: Iterable[tuple[Monomial, float]]) -> Polynomial:
    sums, sizes = collections.defaultdict(float), collections.defaultdict(float)
    for monomial, number in terms:
        sums[monomial] += number
        sizes[monomial] += abs(number)
    return {k: number for k, number in sums.items() if not abs(number) < _CANCELLED * sizes[k]}


def is_switch(atom: Node) -> bool:
    """Whether it is 1 where a condition holds, and else 0."""
    return atom.op == "where" and {*atom.args[1:]} == {ZERO, ONE}


class Expansion:
    """Equal atoms are one node, however they are spelled. With `keeps_numbers`, each number is an
    atom as a parameter is, so that `0.5*x - 0.2*x` stays two terms."""

    def __init__(self, keeps_numbers: bool = False) -> None:
        self._keeps_numbers = keeps_numbers
        self._known: dict[Node, Polynomial] = {}
        self._atoms: dict[object, Node] = {}
        self._divisors: dict[Node, Polynomial] = {}
        # The order in which atoms were met, which is that of the equations as they are written.
        self._places: dict[Node, int] = {}

    def of(self, root: Node) -> Polynomial:
        known = self._known
        ordered = graph.in_order([root], lambda node: node in known or node.is_truth)
        # The parts of a long sum are not worked out one by one.
        needed = {root}.union(*(node.args for node in ordered if node.op not in _SUMS))
        for node in ordered:
            if node not in known and not node.is_truth and (node in needed or node.op not in _SUMS):
                known[node] = self._expanded(node)
        return self._reduced(known[root])

    def in_order(self, monomial: Monomial) -> list[tuple[Node, int]]:
        return sorted(monomial, key=lambda item: self._places[item[0]])

    def node(self, polynomial: Mapping[Monomial, float], like: Sequence[Node] = ()) -> Node:
        """Its factors are in the order that they have in `like`, if any."""
        total, places = ZERO, {node: i for i, node in enumerate(like)}
        for monomial, number in polynomial.items():
            atoms = sorted(self.in_order(monomial), key=lambda item: places.get(item[0], math.inf))
            value = graph.constant(abs(number))
            value = math.prod((graph.power(k, n) for k, n in atoms if n > 0), start=value)
            value /= math.prod((graph.power(k, -n) for k, n in atoms if n < 0), start=ONE)
            # What a switch guards may be undefined while it is off.
            for test, *cases in (atom.args for atom, _ in atoms if is_switch(atom)):
                value = graph.where(test, *(value if own is ONE else ZERO for own in cases))
            total = total + value if number > 0 else total - value
        return total

    def _atom(self, node: Node, key: object = None) -> Polynomial:
        node = self._atoms.setdefault(node if key is None else key, node)
        self._places.setdefault(node, len(self._places))
        return {frozenset({(node, 1)}): 1.0}

    def _expanded(self, node: Node) -> Polynomial:
        if node.op in _SUMS:
            return self._sum(node)
        parts = [self._known.get(arg, {}) for arg in node.args]
        match node.op:
            case "const" if self._keeps_numbers and abs(node.value) not in (0, 1):
                return dict.fromkeys(self._atom(abs(node)), math.copysign(1, node.value))
            case "const":
                return {UNIT: node.value} if node.value else {}
            case "mul":
                return self._product(*parts)
            case "div" if parts[1]:
                return self._product(parts[0], self._inverse(parts[1]))
            case "where" if not is_switch(node):
                on, off = (self._atom(graph.where(node.args[0], k, 1 - k)) for k in (1, 0))
                cases = self._product(on, parts[1]), self._product(off, parts[2])
                return collected(term for case in cases for term in case.items())
            case _ if node.op in graph.FUNCTIONS:
                return self._atom(node, (node.op, *map(_key, parts)))
        return self._atom(node)

    def _sum(self, root: Node) -> Polynomial:
        ordered = graph.in_order([root], lambda node: node.op not in _SUMS)
        weights = collections.Counter({root: 1})
        for node in (node for node in reversed(ordered) if node.op in _SUMS):
            for arg in node.args[:-1]:
                weights[arg] += weights[node]
            weights[node.args[-1]] += weights[node] if node.op == "add" else -weights[node]
        parts = [node for node in ordered if node.op not in _SUMS and weights[node]]
        return collected(
            (k, weights[own] * n) for own in parts for k, n in self._known[own].items()
        )

    def _product(self, a: Polynomial, b: Polynomial) -> Polynomial:
        if len(a) * len(b) > _MOST_TERMS and min(len(a), len(b)) > 1:
            a, b = sorted((a, b), key=len)
            b = self._atom(self.node(b), _key(b))
        return collected((times(j, k), m * n) for j, m in a.items() for k, n in b.items())

    def _inverse(self, divisor: Polynomial) -> Polynomial:
        divisor = self._reduced(divisor)
        factor = common_factor(divisor)
        rest = {times(k, factor, -1): number for k, number in divisor.items()}
        # 1 - p and p - 1 are one atom, and so are 1 + x and 2 + 2x.
        size = max((-len(k), number) for k, number in rest.items())[1]
        if len(rest) > 1:
            rest = {k: number / size for k, number in rest.items()}
            (whole,) = self._atom(self.node(rest), _key(rest))
            self._divisors.setdefault(next(iter(whole))[0], rest)
            factor = times(factor, whole)
        return {times(UNIT, factor, -1): 1 / size}

    def _reduced(self, polynomial: Polynomial) -> Polynomial:
        """Without the divisor of terms that were only put over it, as in (b*S - g*S - g*I)/(S + I)."""
        terms = dict(polynomial)
        for monomial in polynomial:
            for atom, power in self.in_order(monomial):
                if power < 0 and atom in self._divisors and monomial in terms:
                    self._take_out(terms, monomial, atom)
        return terms

    def _take_out(self, terms: Polynomial, monomial: Monomial, atom: Node) -> None:
        divisor = self._divisors[atom]
        for part, size in divisor.items():
            share, number = times(monomial, part, -1), terms[monomial] / size
            if not divides(part, monomial):
                continue
            multiple = {times(share, k): number * own for k, own in divisor.items()}
            is_exact = all(math.isclose(terms.get(k, 0), own) for k, own in multiple.items())
            # A loss may have been merged with a gain over the same divisor.
            if is_exact or (number < 0 and multiple.keys() <= terms.keys()):
                changes = {k: -own for k, own in multiple.items()} | {
                    times(share, [(atom, 1)]): number
                }
                before = [(k, terms.pop(k)) for k in changes if k in terms]
                terms |= collected([*before, *changes.items()])
                return


def _key(polynomial: Polynomial) -> frozenset[tuple[Monomial, str]]:
    return frozenset((k, f"{number:.12e}") for k, number in polynomial.items())
