"""Terms that are a share of another flow, and so happen only with its events.

Shares that add up to all of a loss are where its individuals go, as p*E and (1 - p)*E are. A share in
a state that no rate reads is a report: each event is counted with that probability.
"""

import dataclasses
import itertools
import math
from collections.abc import Sequence

from jaxeco._symbolic import graph
from jaxeco._symbolic.graph import ONE, ZERO, Node
from jaxeco._symbolic.polynomials import UNIT, Expansion, Monomial, divides, times
from jaxeco._symbolic.structure import Structure
from jaxeco._symbolic.written import Product, summands

Change = dict[int, int]

# A loss has at most so many ways on, and its events are told apart in at most so many kinds.
_MOST_WAYS, _MOST_KINDS = 8, 16


@dataclasses.dataclass(eq=False)
class _Term:
    product: Product
    changes: list[Change]
    # Its factors that read a state, and the others.
    states: Monomial
    constants: Monomial

    @property
    def is_gain(self) -> bool:
        return len(self.changes) == 1 and min(self.changes[0].values()) > 0


@dataclasses.dataclass(eq=False)
class _Kind:
    """A kind of event, and the terms that count it."""

    rate: Node
    change: Change
    terms: tuple[_Term, ...]


def with_shares(
    structure: Structure, events: Sequence[tuple[Product, list[Change]]]
) -> list[tuple[Node, Change]]:
    """The rate and the change of each kind of event."""
    reader = _ShareReader(structure, events)
    for term in reader.terms:
        reader.branch(term)
    # The plainest first, since a report may be a share of another.
    for term in sorted(reader.terms, key=lambda own: (len(own.constants), -own.product.number)):
        reader.report(term)
    return [(own.rate, own.change) for kinds in reader.kinds.values() for own in kinds]


class _ShareReader:
    def __init__(
        self, structure: Structure, events: Sequence[tuple[Product, list[Change]]]
    ) -> None:
        self._reads = graph.dependence(structure.rates, structure.x)
        needed = set(graph.in_order(structure.rates))
        self._is_read = [state in needed for state in structure.x]
        self.terms = [self._term(*own) for own in events]
        # Under the term that each came from, and which term that is for any that joined it.
        self.kinds = {
            k: [_Kind(k.product.node, own, (k,)) for own in k.changes] for k in self.terms
        }
        self._roots = {term: term for term in self.terms}
        self._alike: dict[Monomial, list[_Term]] = {}
        for term in (own for own in self.terms if len(own.changes) == 1):
            self._alike.setdefault(term.states, []).append(term)

    def _term(self, product: Product, changes: list[Change]) -> _Term:
        states = frozenset(item for item in product.factors if self._reads.get(item[0]))
        return _Term(product, changes, states, product.factors - states)

    def _is_alone(self, term: _Term) -> bool:
        return self._roots[term] is term and len(self.kinds[term]) == 1

    def _is_tally(self, term: _Term) -> bool:
        return term.is_gain and not any(self._is_read[state] for state in term.changes[0])

    def branch(self, loss: _Term) -> None:
        if len(loss.changes) > 1 or max(loss.changes[0].values()) > 0 or not loss.states:
            return
        gains = [
            own
            for own in self._alike[loss.states]
            if own.is_gain and self._is_alone(own) and divides(loss.constants, own.constants)
        ]
        expansion, gains = Expansion(), gains[:_MOST_WAYS]
        sizes = range(2, len(gains) + 1)
        for ways in itertools.chain.from_iterable(itertools.combinations(gains, n) for n in sizes):
            total = expansion.of(graph.total(_share(own, loss) for own in ways))
            if total.keys() == {UNIT} and math.isclose(total[UNIT], 1):
                self.kinds[loss] = [
                    _Kind(own.product.node, _both(loss.changes[0], own.changes[0]), (loss, own))
                    for own in ways
                ]
                for own in ways:
                    self._roots[own], self.kinds[own] = loss, []
                return

    def report(self, term: _Term) -> None:
        if not (self._is_alone(term) and self._is_tally(term)):
            return
        for parts in ([term], self._parts(term)):
            wholes = [self._whole(own, term) for own in parts]
            if parts and all(wholes):
                self.kinds[term] = []
                for part, whole in zip(parts, filter(None, wholes), strict=True):
                    self._count(whole, part, term)
                return

    def _parts(self, term: _Term) -> list[_Term]:
        """A share of a sum, as a share of each of its terms."""
        if len(term.states) != 1 or (only := next(iter(term.states)))[1] != 1:
            return []
        share = _quotient(term.product, term.product.number, term.constants)
        parts = [(sign, *Product.of(share * own)) for sign, own in summands(only[0])]
        is_sum = len(parts) > 1 and all(sign * own > 0 for sign, own, _ in parts)
        return [self._term(product, term.changes) for *_, product in parts] if is_sum else []

    def _whole(self, part: _Term, term: _Term) -> _Term | None:
        """The one term that it is a share of: written within it, or else with most of its factors."""
        written = set(graph.in_order([part.product.node]))
        found = [
            own
            for own in self._alike.get(part.states, ())
            if own is not term
            and (own.states or own.constants)
            and not (self._is_tally(own) and self._roots[own] is own)
            and divides(own.constants, part.constants)
            and len(self.kinds[self._roots[own]]) < _MOST_KINDS
            and not ((share := _share(part, own)).is_constant and share.value > 1)
        ]
        merits = [(len(own.constants), own.product.node in written) for own in found]
        return (
            found[merits.index(max(merits))] if merits and merits.count(max(merits)) == 1 else None
        )

    def _count(self, whole: _Term, part: _Term, term: _Term) -> None:
        share, root, kinds = _share(part, whole), self._roots[whole], []
        chance = graph.apply("min", graph.apply("max", share, 0), 1)
        for own in self.kinds[root]:
            if whole not in own.terms:
                kinds.append(own)
                continue
            counted = _both(own.change, part.changes[0])
            kinds += [_Kind(chance * own.rate, counted, (*own.terms, term))]
            kinds += [_Kind((ONE - chance) * own.rate, own.change, own.terms)]
        # What is beyond a probability is counted apart, so that the mean is still right.
        kinds.append(_Kind((share - chance) * whole.product.node, part.changes[0], ()))
        self.kinds[root], self._roots[term] = [own for own in kinds if own.rate is not ZERO], root


def _share(part: _Term, whole: _Term) -> Node:
    number = float(f"{part.product.number / whole.product.number:.15g}")
    return _quotient(part.product, number, times(part.constants, whole.constants, -1))


def _quotient(of: Product, number: float, factors: Monomial) -> Node:
    """Some of a product's factors, in the order that they are written."""
    powers = dict(factors)
    own = (graph.power(node, powers[node]) for node in graph.in_order([of.node]) if node in powers)
    return math.prod(own, start=graph.constant(number))


def _both(a: Change, b: Change) -> Change:
    return {state: n for state in a | b if (n := a.get(state, 0) + b.get(state, 0))}
