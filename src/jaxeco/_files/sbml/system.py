"""From an SBML model's ids to a system: which are states, parameters and outputs, and the rates."""

import dataclasses
import functools
import graphlib
import math
from collections.abc import Iterable

from jaxeco._core import checks
from jaxeco._files.equations.dialects import MATHEMATICS
from jaxeco._files.equations.lowering import Lowering
from jaxeco._files.equations.tree import (
    MAX_STATES,
    Call,
    Chain,
    Definition,
    Expression,
    LineError,
    Name,
    Number,
    Source,
    StatedEvent,
    StatedFlow,
    is_short,
    joined,
    names_in,
    substituted,
)
from jaxeco._files.sbml.symbols import Symbol, Symbols

_ZERO, _ONE = Number(0.0), Number(1.0)
_LONGEST_TERM = 60


def _is_state(symbol: Symbol) -> bool:
    moves = symbol.rate is not None or symbol.is_floating or symbol.is_set_by_event
    return moves and symbol.rule is None


class EquationBuilder:
    def __init__(self, symbols: Symbols) -> None:
        self.symbols, self.table, self.time = symbols, dict(symbols.table), symbols.time
        # The symbol of the amount, for each concentration in a compartment that changes its size.
        self.amounts: dict[str, Symbol] = {}
        self._starts: dict[str, Expression | None] = {}
        self.table |= {
            asked.name: Symbol(asked.name, 0, rule=asked.expression, is_reaction=True)
            for asked in symbols.rates_asked.values()
        }
        self._settle_missing_values()
        self._count_amounts()
        for name, asked in symbols.rates_asked.items():
            self.table[asked.name].rule = self._rate_of(name)
        self.varying = self._depending_on({self.time, *(s.name for s in self._states())})

    def _states(self) -> list[Symbol]:
        return [symbol for symbol in self.table.values() if _is_state(symbol)]

    def _depending_on(self, names: Iterable[str]) -> set[str]:
        """These names, and those whose rules read them."""
        readers: dict[str, list[str]] = {}
        for symbol in self.table.values():
            for name in names_in(symbol.rule) if symbol.rule is not None else ():
                readers.setdefault(name, []).append(symbol.name)
        found, waiting = set(names), list(names)
        while waiting:
            new = set(readers.get(waiting.pop(), ())) - found
            found |= new
            waiting += new
        return found

    def _settle_missing_values(self) -> None:
        """An id with no value does no harm unless it is used."""
        symbols = list(self.table.values())
        trees = [tree for s in symbols for tree in (s.initial, s.rule, s.rate) if tree is not None]
        trees += [d.expression for e in self.symbols.events for d in (e.when, *e.changes)]
        used = set().union(*map(names_in, trees))
        self._drop_plain_counts(used)
        used = used.union(*(names_in(count) for s in symbols for _, count, _ in s.terms))
        used |= {name for s in symbols if s.terms for name in (s.compartment, s.conversion) if name}
        functions = {function.name for function in self.symbols.functions}
        if unknown := sorted(used - {*self.table, *functions, self.time}):
            hint = checks.suggestion(unknown[0], self.table)
            raise LineError(None, f"{unknown[0]!r} is not defined. {hint}")
        for symbol in symbols:
            if symbol.initial is not None or symbol.rule is not None:
                continue
            is_moved = symbol.terms or symbol.rate is not None or symbol.is_set_by_event
            if symbol.name not in used and not is_moved:
                del self.table[symbol.name]
            elif self.symbols.file.getCompartment(symbol.name) is not None:
                symbol.initial = Number(1.0)
                self.symbols.warnings.append(
                    f"the compartment {symbol.name} has no size, so it is 1."
                )
            else:
                raise LineError(symbol.line, f"{symbol.name} has no value. Give it one.")

    def _drop_plain_counts(self, used: set[str]) -> None:
        """An editor may give an id to every stoichiometry of 1, though nothing reads or sets it."""
        counts = [count for s in self.table.values() for _, count, _ in s.terms]
        used = used.union(*(names_in(count) for count in counts if not isinstance(count, Name)))
        plain = {
            Name(name)
            for name, s in self.table.items()
            if s.is_stoichiometry and s.initial == _ONE and name not in used
            if not (s.rule or _is_state(s))
        }
        for name in plain:
            del self.table[name.text]
        for s in self.table.values():
            s.terms = [(sign, _ONE if n in plain else n, reaction) for sign, n, reaction in s.terms]

    def _count_amounts(self) -> None:
        """Where a size changes, the amount is what reactions change, and so it is the state."""
        changing = self._depending_on({self.time, *(s.name for s in self._states())})
        table = {}
        for name, species in self.table.items():
            table[name] = species
            if species.compartment not in changing or species.rule or species.rate:
                continue
            assert species.compartment and species.initial
            size = Name(species.compartment)
            amount = dataclasses.replace(
                species,
                name=self.symbols.new_name(f"{name}_amount"),
                initial=species.initial_amount or joined(species.initial, "*", size),
                compartment=None,
            )
            self.symbols.meanings[amount.name] = f"amount of {self.symbols.meanings[name] or name}"
            table[amount.name] = self.amounts[name] = amount
            species.rule = joined(Name(amount.name), "/", size)
        self.table = table

    def _rate(self, state: Symbol) -> Expression:
        if state.rate is not None or not state.terms:
            return state.rate or _ZERO
        laws = [self._law(reaction) for _, _, reaction in state.terms]
        shares = [_without_factor(law, state.compartment) for law in laws]
        cancels = None not in shares
        (sign, first), *rest = (
            (sign, term if count == _ONE else _times(count, term))
            for (sign, count, _), term in zip(
                state.terms, filter(None, shares) if cancels else laws, strict=True
            )
        )
        rate = _negated(first) if sign == "-" else first
        rate = Chain(rate, tuple(rest)) if rest else rate
        rate = joined(Name(state.conversion), "*", rate) if state.conversion else rate
        return (
            joined(rate, "/", Name(state.compartment))
            if state.compartment and not cancels
            else rate
        )

    def _law(self, reaction: str) -> Expression:
        """A short one is written into the rates, which then read as in a paper."""
        law = self.table[reaction].rule
        return law if law and is_short(law, _LONGEST_TERM) else Name(reaction)

    def _rate_of(self, name: str) -> Expression:
        symbol = self.table[name]
        if name in self.amounts and symbol.compartment:
            dilution = joined(Name(name), "*", self._rate_of(symbol.compartment))
            change = joined(self._rate(self.amounts[name]), "-", dilution)
            return joined(change, "/", Name(symbol.compartment))
        if symbol.rule is not None:
            raise LineError(symbol.line, f"rateOf is not supported for {name}, which has a rule.")
        return self._rate(symbol)

    def _at_start(self, expression: Expression) -> Expression:
        """In terms of what is constant."""

        def start_of(name: str) -> Expression | None:
            if name not in self.varying or name == self.time:
                return _ZERO if name == self.time else None
            symbol = self.table[name]
            if name not in self._starts:
                self._starts[name] = None
                given = (
                    symbol.initial if symbol.rule is None or name in self.amounts else symbol.rule
                )
                assert given is not None
                self._starts[name] = self._at_start(given)
            if self._starts[name] is None:
                raise LineError(symbol.line, f"the start of {name} is defined by itself.")
            return self._starts[name]

        return substituted(expression, start_of)

    def _start(self, state: Symbol) -> Expression:
        """In terms of what is constant, and of the other states' starts."""
        self._at_start(Name(state.name))

        @functools.cache
        def start_of(name: str) -> Expression | None:
            if name == self.time or name not in self.varying or _is_state(self.table[name]):
                return _ZERO if name == self.time else None
            return substituted(self.table[name].rule or _ZERO, start_of)

        return substituted(state.initial or _ZERO, start_of)

    def constants_from_starts(self) -> list[tuple[str, str]]:
        """Each constant whose initial assignment reads a state, with that state."""
        return [
            (symbol.name, state.name)
            for symbol in self.table.values()
            if symbol.has_initial_assignment and symbol.initial and not _is_state(symbol)
            for state in self._states()
            if not names_in(symbol.initial).isdisjoint(self._depending_on([state.name]))
        ]

    def _event(self, event: StatedEvent) -> StatedEvent:
        changes = {change.name: change for change in event.changes}
        new = {name: change.expression for name, change in changes.items()}
        for name in new.keys() & self.amounts.keys():
            size = Name(self.table[name].compartment or "")
            new[self.amounts[name].name] = joined(new.pop(name), "*", size)
        # A change of size keeps the amount, also of a species whose state is a concentration.
        moved = self._depending_on(new)

        def afterwards(name: str) -> Expression | None:
            rule = self.table[name].rule if name in moved else None
            return new.get(name) or (rule and substituted(rule, afterwards))

        for state in self._states():
            if state.compartment in moved:
                size = Name(state.compartment or "")
                amount = joined(new.get(state.name, Name(state.name)), "*", size)
                new[state.name] = joined(amount, "/", substituted(size, afterwards))
        is_alone = len(self.symbols.events) == 1
        reads_states = any(names_in(value) & self.varying - {self.time} for value in new.values())
        order = [state.name for state in self._states() if state.name in new]
        return event._replace(
            changes=tuple(Definition(name, new[name], event.when.line) for name in order),
            simultaneous=event.simultaneous and reads_states and not is_alone,
            persistent=event.persistent or is_alone,
        )

    def source(self) -> Source:
        states = self._states()
        if not states:
            raise LineError(
                None,
                "the model has no differential equation: no reaction or rate rule changes anything.",
            )
        if len(states) > MAX_STATES:
            raise LineError(None, f"a model file may have at most {MAX_STATES:,} states.")
        rest = {
            name: Definition(name, s.rule or self._at_start(s.initial or _ZERO), s.line or None)
            for name, s in self.table.items()
            if not _is_state(s)
        }
        source = Source(
            MATHEMATICS,
            tuple(Definition(state.name, self._rate(state), state.line) for state in states),
            {},
            (*self.symbols.functions, *_in_order(rest)),
            time=self.time,
            starts=tuple(Definition(s.name, self._start(s), s.line) for s in states),
            events=tuple(map(self._event, self.symbols.events)),
        )
        lowering = Lowering(source)
        parameters = self._parameters(lowering, rest)
        recorded = [k for k in rest if k not in parameters and not self.table[k].is_reaction]
        return dataclasses.replace(
            source,
            parameters=parameters,
            definitions=tuple(d for d in source.definitions if d.name not in parameters),
            outputs=tuple(Definition(name, Name(name), rest[name].line) for name in recorded),
            flows=(flows := self._flows(lowering)),
            volumes=tuple(
                Definition(s.name, Name(s.compartment), s.line)
                for s in states
                if s.terms and s.compartment and flows
            ),
        )

    def _flows(self, lowering: Lowering) -> tuple[StatedFlow, ...]:
        """A flow for each reaction. Where a stoichiometry is no whole number its change is left out,
        so the flows will not add up, and demographic noise is refused."""
        changes: dict[str, dict[str, float]] = {}
        for state in self._states():
            for sign, count, reaction in state.terms:
                count = joined(Name(state.conversion), "*", count) if state.conversion else count
                own = changes.setdefault(reaction, {})
                value = lowering.constant(lowering.lower(count, {}))
                value = math.nan if value is None else value
                own[state.name] = own.get(state.name, 0.0) + (-value if sign == "-" else value)
        flows = []
        for name in (name for name in self.table if name in changes):
            whole = [
                (k, int(n)) for k, n in changes[name].items() if 0 < abs(n) < 2**31 and n % 1 == 0
            ]
            rate = Definition(name, self._law(name), self.table[name].line)
            flows += [StatedFlow(rate, tuple(whole), name)] * bool(whole)
        return tuple(flows)

    def _parameters(self, lowering: Lowering, rest: dict[str, Definition]) -> dict[str, float]:
        """The constants that follow from no other id, and the species that are held at a level."""
        parameters = {}
        for name, definition in rest.items():
            symbol = self.table[name]
            is_given = symbol.rule is None and not symbol.has_initial_assignment
            if not symbol.is_reaction and (is_given or not names_in(definition.expression)):
                value = lowering.constant(lowering.lookup(name, {}))
                if value is not None and math.isfinite(value):
                    parameters[name] = value
        return parameters


def _factors(product: Expression) -> list[tuple[str, Expression]]:
    if isinstance(product, Chain) and all(symbol in "*/" for symbol, _ in product.rest):
        return [*_factors(product.first), *product.rest]
    return [("*", product)]


def _product(factors: list[tuple[str, Expression]]) -> Expression:
    if not factors or factors[0][0] == "/":
        factors = [("*", _ONE), *factors]
    (_, first), *rest = factors
    return Chain(first, tuple(rest)) if rest else first


def _times(count: Expression, term: Expression) -> Expression:
    return _product([("*", count), *_factors(term)])


def _negated(term: Expression) -> Expression:
    (_, first), *rest = _factors(term)
    return _product([("*", Call("-", (first,))), *rest])


def _without_factor(law: Expression, name: str | None) -> Expression | None:
    """`law / name`, if `name` is one of its factors."""
    factors, wanted = _factors(law), ("*", Name(name or ""))
    if wanted not in factors:
        return None
    factors.remove(wanted)
    return _product(factors)


def _in_order(definitions: dict[str, Definition]) -> list[Definition]:
    """Each after those that it uses, and otherwise as in the file."""
    needs = {k: sorted(names_in(d.expression) & definitions.keys()) for k, d in definitions.items()}
    depths: dict[str, int] = {}
    try:
        for name in graphlib.TopologicalSorter(needs).static_order():
            depths[name] = 1 + max((depths[other] for other in needs[name]), default=0)
    except graphlib.CycleError as error:
        circle = error.args[1][::-1]
        problem = f"{circle[0]} is defined by itself: {' → '.join(circle[:20])}."
        raise LineError(definitions[circle[0]].line, problem) from None
    return sorted(definitions.values(), key=lambda definition: depths[definition.name])
