"""Which terms of the rates are new infections. docs/thresholds.md has the rules, with examples.

They are applied to the rates multiplied out and collected, so the spelling does not matter. Where
numbers that stand for different processes would merge, they are kept apart, and that is a doubt.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from jaxeco._core import InputError
from jaxeco._core.equations import Equations
from jaxeco._equilibria.invasion.slopes import Slopes, Term
from jaxeco._symbolic import graph
from jaxeco._symbolic.graph import Node
from jaxeco._symbolic.polynomials import Monomial, common_factor, divides, times
from jaxeco._symbolic.structure import analyse

ADVICE = "Say which terms are new infections with new_infections= (--new-infections)."
_AS_WRITTEN = "{} is kept apart from a loss of the same form only because it is written so"
_MOVES = "{} is taken to move the infected and not to make more, since no other state loses it"

Terms = list[Term]


class TermGroup(NamedTuple):
    """Terms that are one process, and so count together, where their sum is positive."""

    row: int
    column: int
    terms: Terms
    slopes: Slopes

    @property
    def slope(self) -> Node:
        return self.slopes.node(self.terms)


@dataclasses.dataclass
class Infections:
    processes: list[TermGroup]
    # Each with a sentence about it that has a place for its formula.
    doubts: list[tuple[TermGroup, str]] = dataclasses.field(default_factory=list)


@functools.lru_cache(maxsize=64)
def slopes_of(equations: Equations, infected: tuple[int, ...], keeps_numbers: bool) -> Slopes:
    structure = analyse(equations)
    if structure.obstacle:
        raise InputError(
            f"The model's terms cannot be read: it {structure.obstacle}. Give the rates of new "
            "infections as a function, with new_infections=."
        )
    return Slopes(structure, infected, keeps_numbers)


@functools.lru_cache(maxsize=64)
def read(equations: Equations, infected: tuple[int, ...]) -> Infections:
    return _InfectionReader(
        *(slopes_of(equations, infected, own) for own in (False, True))
    ).reading()


class _InfectionReader:
    def __init__(self, slopes: Slopes, as_written: Slopes) -> None:
        self.slopes, self.as_written, self.found = slopes, as_written, Infections([])
        self.infected = list(slopes.infected.values())
        self.hosts = [i for i in range(len(slopes.structure.x)) if i not in self.infected]

    def reading(self) -> Infections:
        entries = [(i, j) for i in self.infected for j in self.slopes.row(i) if i != j]
        found = self.found.processes
        found += [own for i, j in entries if (own := self._between(i, j)).terms]
        has_contact = bool(found) or any(
            _has_contact(self.slopes.entry(i, i)) for i in self.infected
        )
        found += [own for i in self.infected for own in self._within(i, has_contact)]
        if not has_contact and not any(_is_gain(own.terms) for own in found):
            # Such as the offspring of adults: what a state gains, and its source does not lose.
            for i, j in entries:
                born = [own for own in _real(self.slopes.entry(i, j)) if not self._is_moved(own, j)]
                found += [TermGroup(i, j, born, self.slopes)] if born else []
        return self.found

    def _between(self, row: int, column: int) -> TermGroup:
        """The new cases that one infected state makes in another."""
        terms, new = self.slopes.entry(row, column), []
        own_state = self.slopes.structure.x[row]

        def is_contact(term: Term) -> bool:
            if not term.states or (term.vanishes and term.number > 0):
                return False
            if term.vanishes or not self._reads_hosts(term):
                return term.vanishes or not self._is_moved(term, column)
            if self._is_only_slowed(term):
                return False
            if term.number < 0 or not _has_opposite(self.slopes.entry(column, column), term):
                return True
            losses = (own for i in self.hosts for own in self.slopes.entry(i, column))
            if not (is_lost := any(k.number < 0 and k.states == term.states for k in losses)):
                self.found.doubts.append((TermGroup(row, column, [term], self.slopes), _MOVES))
            return is_lost

        def are_linked(gain: Term, loss: Term) -> bool:
            return not (gain.constants or loss.constants) or is_share(gain, loss)

        groups = _groups(terms, are_linked)
        # A loss that goes on where the state is empty can only be a share of a gain.
        has_orphan = not _has_contact(terms) and any(
            all(k.number < 0 and k.states and own_state not in dict(k.states) for k in own)
            for own in groups
        )
        for group in groups:
            new += _real(group) if has_orphan or any(map(is_contact, group)) else []
        return TermGroup(row, column, new, self.slopes)

    def _reads_hosts(self, term: Term) -> bool:
        read = frozenset().union(*(self.slopes.states_in(atom) for atom, _ in term.states))
        return not read <= self.slopes.infected.keys()

    def _is_only_slowed(self, term: Term) -> bool:
        """Whether the hosts only divide it, as interferon does the shedding of a virus."""
        return term.number > 0 and all(power < 0 for _, power in term.states)

    def _is_moved(self, gain: Term, source: int) -> bool:
        """Whether it is what its source loses, or a share or a multiple of that."""
        return any(
            loss.number < 0
            and loss.states == gain.states
            and (
                divides(loss.constants, gain.constants)
                if loss.constants
                else not gain.constants and abs(gain.number) <= -loss.number * (1 + 1e-12)
            )
            for loss in _real(self.slopes.entry(source, source))
        )

    def _within(self, state: int, has_contact: bool) -> list[TermGroup]:
        """All that an infected state does to itself, as processes. Gains among them are new cases."""
        merged = self._processes(self.slopes, state, has_contact)
        written = self._processes(self.as_written, state, has_contact)
        for gain, loss in itertools.permutations(written, 2):
            pairs = itertools.product(map(_merged, gain.terms), map(_merged, loss.terms))
            for a, b in ((a, b) for a, b in pairs if a.number > 0 > b.number and a[1:] == b[1:]):
                if self._are_apart(state, a, b, has_contact):
                    self.found.doubts.append((gain, _AS_WRITTEN))
                    return written
        return merged

    def _are_apart(self, state: int, gain: Term, loss: Term, has_contact: bool) -> bool:
        """Whether the other terms show that these, which differ only in their numbers, are two things."""
        terms = self.slopes.entry(state, state)
        if gain.states:
            # The hosts lose all of the gain; and perhaps die of crowding, as the infected do.
            sizes = gain.number, gain.number - loss.number
            return any(
                _has_opposite(self.slopes.entry(i, state), _merged_with(self.slopes, gain, size))
                for i in self.hosts
                for size in sizes
            )
        is_limited = any(own.vanishes and own.number < 0 for own in terms)
        grows = any(own.number > 0 and not own.states for own in terms)
        return not _has_contact(terms) and (is_limited or grows or not has_contact)

    def _processes(self, slopes: Slopes, state: int, has_contact: bool) -> list[TermGroup]:
        terms = _real(every := slopes.entry(state, state))
        if not terms:
            return []
        # A factor of all the terms, such as a unit of time, tells nothing of which belong together.
        factor = common_factor(own.constants for own in terms)
        bare = {own._replace(constants=times(own.constants, factor, -1)): own for own in every}
        limits = [own for own in bare if own.vanishes and own.number < 0]

        def are_linked(gain: Term, loss: Term) -> bool:
            if gain.states == loss.states and gain.states and self._are_from_one_host(
                slopes, state, bare[gain], bare[loss]
            ):  # fmt: skip
                return True
            if not (gain.states or loss.states) and divides(loss.constants, gain.constants):
                # p*g in -(1 - p)*g is no birth; but R*g in R*g*(1 - I) - g is one.
                is_limited = any(own.constants == gain.constants for own in limits)
                return has_contact and not is_limited and is_share(gain, loss)
            return is_share(gain, loss)

        groups = _groups(_real(list(bare)), are_linked)
        if not any(all(own.number < 0 for own in group) for group in groups):
            # Every case must end, so the terms that were taken for shares are its losses.
            groups = [[own] for own in _real(list(bare))]
        groups = _alike_together(slopes, [[bare[own] for own in group] for group in groups])
        return [TermGroup(state, state, own, slopes) for own in groups]

    def _are_from_one_host(self, slopes: Slopes, state: int, *terms: Term) -> bool:
        return any(
            all(_has_opposite(slopes.entry(i, state), own) for own in terms) for i in self.hosts
        )


def _real(terms: Terms) -> Terms:
    return [own for own in terms if not own.vanishes]


def _is_gain(terms: Terms) -> bool:
    return all(own.number > 0 for own in terms)


def _has_contact(terms: Terms) -> bool:
    return any(own.number > 0 and own.states for own in _real(terms))


def _has_opposite(terms: Terms, term: Term) -> bool:
    return any(own[1:] == term[1:] and math.isclose(own.number, -term.number) for own in terms)


def _merged(term: Term) -> Term:
    """A term as written, with its numbers multiplied."""
    numbers = frozenset(item for item in term.constants if item[0].is_constant)
    number = math.prod((atom.value**power for atom, power in numbers), start=term.number)
    return term._replace(number=number, constants=term.constants - numbers)


def _merged_with(slopes: Slopes, term: Term, number: float) -> Term:
    """The same, of this size, in the atoms of `slopes`."""
    node = math.prod((graph.power(*item) for item in term.monomial), start=graph.constant(number))
    ((monomial, number), *_) = slopes.expansion.of(node).items()
    states = frozenset(item for item in monomial if slopes.states_in(item[0]))
    return Term(number, monomial - states, states)


def is_share(gain: Term, loss: Term) -> bool:
    """Whether they are one product multiplied out, as in b*(1 - p)*S, b*(N - R) or 0.5*(1 - p)."""
    if not divides(gain.states, loss.states):
        return False
    if gain.constants and loss.constants:
        return divides(gain.constants, loss.constants) or divides(loss.constants, gain.constants)
    return bool(gain.constants or loss.constants) and math.isclose(gain.number, -loss.number)


def _groups(terms: Terms, are_linked: Callable[[Term, Term], bool]) -> list[Terms]:
    groups = {own: [own] for own in terms}
    gains, losses = ([own for own in terms if side * own.number > 0] for side in (1, -1))
    for gain, loss in itertools.product(gains, losses):
        if groups[gain] is not groups[loss] and are_linked(gain, loss):
            both = groups[gain] + groups[loss]
            groups |= dict.fromkeys(both, both)
    return list({id(group): group for group in groups.values()}.values())


def _alike_together(slopes: Slopes, groups: list[Terms]) -> Iterator[Terms]:
    """Gains of one form are one process, and so are losses: b0 + b1*cos(t) is not negative, though a
    part of it may be. A term that only swings with the time belongs to the steady one of its form."""

    def swings(group: Terms) -> bool:
        atoms = ([atom for atom, _ in own.constants if atom.op != "where"] for own in group)
        return all(slopes.structure.t in graph.in_order(own) for own in atoms)

    kinds: dict[tuple[Monomial, object], Terms] = {}
    for group in sorted(groups, key=swings):
        states, signs = group[0].states, frozenset(own.number > 0 for own in group)
        is_plain = len(signs) == 1 and all(own.states == states for own in group)
        key = states, signs if is_plain else id(group)
        if is_plain and key not in kinds and swings(group) and states:
            key = next((own for own in kinds if own[0] == states), key)
        kinds.setdefault(key, []).extend(group)
    yield from kinds.values()
