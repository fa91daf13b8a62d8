"""The rates for each infected individual while those are rare, as sums of terms in one normal form."""

import collections
import functools
from collections.abc import Iterator
from typing import NamedTuple

from jaxeco._symbolic import calculus, graph
from jaxeco._symbolic.graph import ONE, ZERO, Node
from jaxeco._symbolic.polynomials import Expansion, Monomial, collected, is_switch, times
from jaxeco._symbolic.products import written_out
from jaxeco._symbolic.structure import Structure


class Term(NamedTuple):
    number: float
    # Its parameters, switches and functions of time; and its factors that depend on the states.
    constants: Monomial
    states: Monomial
    # Whether it is of the second order, as -b*I*I is in b*(N - I)*I, and so adds nothing.
    vanishes: bool = False

    @property
    def monomial(self) -> Monomial:
        return self.constants | self.states


class Slopes:
    """States are known by their place in the model."""

    def __init__(
        self, structure: Structure, infected: tuple[int, ...], keeps_numbers: bool
    ) -> None:
        self.structure, self.expansion = structure, Expansion(keeps_numbers)
        self.infected = {structure.x[i]: i for i in infected}
        self._all = frozenset(structure.x)
        self.states_in = functools.cache(self._states_in)
        self._changes = functools.cache(self._changes_of)
        self.row = functools.cache(self._row)

    def entry(self, row: int, column: int) -> list[Term]:
        return self.row(row).get(column, [])

    def node(self, terms: list[Term]) -> Node:
        return self.expansion.node({own.monomial: own.number for own in terms if not own.vanishes})

    def of(self, rate: Node) -> dict[int, list[Term]]:
        """A rate's terms for each infected state that it has a slope by."""
        (rate,) = written_out([rate])
        # The infected are not negative, so a clamp at zero does nothing.
        clamps = {graph.apply("max", *ends): x for x in self.infected for ends in ((x, 0), (0, x))}
        found = collections.defaultdict(list)
        for monomial, number in self.expansion.of(graph.substitute([rate], clamps)[0]).items():
            for key, own, factor in self._differentiated(monomial):
                found[key].append((own, number * factor))
        columns = collections.defaultdict(list)
        for (column, vanishes), terms in found.items():
            for monomial, number in collected(terms).items():
                states = frozenset(item for item in monomial if self.states_in(item[0]))
                columns[column].append(Term(number, monomial - states, states, vanishes))
        return {column: columns[column] for column in sorted(columns) if columns[column]}

    def _row(self, row: int) -> dict[int, list[Term]]:
        return self.of(self.structure.rates[row])

    def _differentiated(self, term: Monomial) -> Iterator[tuple[tuple[int, bool], Monomial, float]]:
        sources = [(atom, power) for atom, power in term if atom in self.infected]
        order = sum(power for _, power in sources)
        if order in (1, 2):
            for source, power in sources:
                yield (self.infected[source], order == 2), times(term, [(source, -1)]), power
        # Such as 1 - exp(-a*I).
        for atom, power in () if sources else self.expansion.in_order(term):
            for column, change in self._changes(atom):
                for own, number in change.items():
                    own = times(times(term, [(atom, -1)]), own)
                    yield (column, any(k in self.infected for k, _ in own)), own, power * number

    def _changes_of(self, atom: Node) -> list[tuple[int, dict[Monomial, float]]]:
        return [
            (column, self.expansion.of(slope))
            for source, column in self.infected.items()
            if source in self.states_in(atom)
            and (slope := calculus.directional([atom], {source: ONE})[0]) is not ZERO
        ]

    def _states_in(self, atom: Node) -> frozenset[Node]:
        """Other than through a switch."""
        read = () if is_switch(atom) else graph.in_order([atom], lambda node: node.is_truth)
        return self._all.intersection(read)
