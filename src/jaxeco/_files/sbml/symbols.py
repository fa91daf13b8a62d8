"""All that an SBML model says of each of its ids, with the mathematics read into trees."""

import collections
import dataclasses
import math
from collections.abc import Iterator, Mapping
from typing import Any

from jaxeco._core import checks
from jaxeco._files.equations.dialects import MATHEMATICS
from jaxeco._files.equations.lowering import unsupported
from jaxeco._files.equations.tree import (
    Call,
    Definition,
    Expression,
    LineError,
    Name,
    Number,
    StatedEvent,
    is_short,
    joined,
    names_in,
    substituted,
    unused_name,
)
from jaxeco._files.sbml.mathml import MathReader

_LONGEST_INLINED = 60


@dataclasses.dataclass
class Symbol:
    """A species, compartment, parameter, stoichiometry or reaction."""

    name: str
    line: int
    # Its value at the start, its assignment rule, and its rate rule.
    initial: Expression | None = None
    rule: Expression | None = None
    rate: Expression | None = None
    has_initial_assignment: bool = False
    is_set_by_event: bool = False
    is_reaction: bool = False
    is_stoichiometry: bool = False
    # The rest is for a species. It has a `compartment` if its id stands for a concentration.
    compartment: str | None = None
    initial_amount: Expression | None = None
    is_floating: bool = False
    conversion: str | None = None
    # The sign, the stoichiometry and the id of each reaction that changes it.
    terms: list[tuple[str, Expression, str]] = dataclasses.field(default_factory=list)


class Symbols:
    def __init__(self, file: Any, stand_ins: Mapping[str, str]) -> None:
        self.file, self.stand_ins = file, stand_ins
        self.table: dict[str, Symbol] = {}
        self.meanings: dict[str, str] = {}
        self.warnings: list[str] = []
        # The name that stands for the rate of each id that `rateOf` is asked about.
        self.rates_asked: dict[str, Definition] = {}
        self._declared = {item.getId(): item for item in file.getListOfFunctionDefinitions()}
        self._functions: dict[str, tuple[Definition, bool]] = {}
        self._opened: list[str] = []
        self._local_counts = collections.Counter(item.getId() for _, item in self._locals())
        self.taken = {*self._ids(), *self._local_counts, *MATHEMATICS.functions}
        self.time = self.new_name("time" if "t" in self.taken else "t")
        self._math = MathReader(Name(self.time), self._call, self._rate_of)
        self._read_values()
        for reaction in file.getListOfReactions():
            self._read_reaction(reaction)
        self._read_rules()
        self.events = [own for item in file.getListOfEvents() if (own := self._event(item))]

    @property
    def functions(self) -> list[Definition]:
        return [definition for definition, _ in self._functions.values()]

    def new_name(self, wanted: str) -> str:
        self.taken.add(name := unused_name(wanted, self.taken))
        return name

    def _ids(self) -> Iterator[str]:
        file = self.file
        yield from (
            item.getId() for item in (*file.getListOfSpecies(), *file.getListOfParameters())
        )
        yield from (compartment.getId() for compartment in file.getListOfCompartments())
        for reaction in file.getListOfReactions():
            uses = (*reaction.getListOfReactants(), *reaction.getListOfProducts())
            yield from (item.getId() for item in (reaction, *uses))
        for name, function in self._declared.items():
            yield from (name, *_arguments(function))

    def _locals(self) -> Iterator[tuple[Any, Any]]:
        for reaction in self.file.getListOfReactions():
            yield from ((reaction, item) for item in _parameters_of(reaction.getKineticLaw()))

    def _declare(self, item: Any, name: str | None = None, **facts: Any) -> Symbol:
        name = name or item.getId()
        if not name:
            raise LineError(item.getLine(), f"this {item.getElementName()} has no id.")
        if name in self.table or name in self._declared:
            raise LineError(item.getLine(), f"the id {name} is used twice.")
        self.table[name] = Symbol(name, item.getLine(), **facts)
        self.meanings[name] = item.getName()
        return self.table[name]

    def _known(self, name: str, item: Any) -> Symbol:
        if name not in self.table:
            hint = checks.suggestion(name, self.table)
            raise LineError(item.getLine(), f"{name!r} is not defined. {hint}")
        return self.table[name]

    def _read_values(self) -> None:
        file = self.file
        for item in file.getListOfCompartments():
            size = Number(item.getSize()) if item.isSetSize() else None
            self._declare(item, initial=size)
        for item in file.getListOfSpecies():
            self._read_species(item)
        for item in file.getListOfParameters():
            value = Number(item.getValue()) if item.isSetValue() else None
            self._declare(item, initial=value)

    def _read_species(self, item: Any) -> None:
        size, place = Name(self._known(item.getCompartment(), item).name), item.getCompartment()
        compartment = self.file.getCompartment(place)
        is_point = compartment is not None and compartment.getSpatialDimensionsAsDouble() == 0
        # In level 3 even a point may have a size, and then its species are concentrations.
        is_point = is_point and not (item.getLevel() > 2 and self._has_size(compartment))
        is_amount = item.getHasOnlySubstanceUnits() or is_point
        species = self._declare(
            item,
            compartment=None if is_amount else place,
            is_floating=not (item.getBoundaryCondition() or item.getConstant()),
            conversion=item.getConversionFactor() or self.file.getConversionFactor() or None,
        )
        if item.isSetInitialAmount():
            species.initial_amount = amount = Number(item.getInitialAmount())
            species.initial = amount if is_amount else joined(amount, "/", size)
        elif item.isSetInitialConcentration():
            given = Number(item.getInitialConcentration())
            species.initial = joined(given, "*", size) if is_amount and not is_point else given

    def _has_size(self, compartment: Any) -> bool:
        name, file = compartment.getId(), self.file
        setters = file.getInitialAssignmentBySymbol(name), file.getAssignmentRuleByVariable(name)
        return compartment.isSetSize() or any(own is not None for own in setters)

    def _read_reaction(self, reaction: Any) -> None:
        law, name = reaction.getKineticLaw(), reaction.getId()
        if law is None or not law.isSetMath():
            problem = f"the reaction {name} has no kinetic law, so its rate is not known."
            raise LineError(reaction.getLine(), problem)
        scope = {}
        for item in _parameters_of(law):
            own = item.getId()
            is_shared = self._local_counts[own] > 1 or self.file.getElementBySId(own) is not None
            scope[own] = self.new_name(f"{name}_{own}") if is_shared else own
            value = Number(item.getValue()) if item.isSetValue() else None
            self._declare(item, scope[own], initial=value)
        self._declare(reaction, rule=self._math(law, scope), is_reaction=True)
        for sign, uses in (
            ("-", reaction.getListOfReactants()),
            ("+", reaction.getListOfProducts()),
        ):
            for use in uses:
                count, species = self._stoichiometry(use), self._known(use.getSpecies(), use)
                species.terms += [(sign, count, name)] * species.is_floating

    def _stoichiometry(self, use: Any) -> Expression:
        if use.isSetStoichiometryMath() and use.getStoichiometryMath().isSetMath():
            return self._math(use.getStoichiometryMath())
        count = use.getStoichiometry()
        given = None if math.isnan(count) else Number(count)
        if use.getLevel() > 2 and use.isSetId():
            return Name(self._declare(use, initial=given, is_stoichiometry=True).name)
        if given is None:
            raise LineError(use.getLine(), f"the stoichiometry of {use.getSpecies()} is not given.")
        return given

    def _target(self, name: str, item: Any) -> Symbol:
        symbol = self._known(name, item)
        if symbol.rule is not None:
            problem = (
                f"{name} has its value from a rule or a kinetic law, so nothing else can set it."
            )
            raise LineError(item.getLine(), problem)
        return symbol

    def _read_rules(self) -> None:
        for item in self.file.getListOfRules():
            if item.isSetMath():
                symbol = self._target(item.getVariable(), item)
                if symbol.rate is not None or symbol.terms:
                    other = "reactions" if symbol.terms else "another rule"
                    raise LineError(
                        item.getLine(), f"both this rule and {other} set {symbol.name}."
                    )
                setattr(symbol, "rate" if item.isRate() else "rule", self._math(item))
        for item in self.file.getListOfInitialAssignments():
            if item.isSetMath():
                symbol = self._target(item.getSymbol(), item)
                if symbol.has_initial_assignment:
                    raise LineError(item.getLine(), f"{symbol.name} has two initial assignments.")
                symbol.initial, symbol.initial_amount = self._math(item), None
                symbol.has_initial_assignment = True

    def _event(self, item: Any) -> StatedEvent | None:
        """None for one that can do nothing, as level 3 allows."""
        trigger = item.getTrigger()
        assignments = [own for own in item.getListOfEventAssignments() if own.isSetMath()]
        if trigger is None or not trigger.isSetMath() or not assignments:
            return None
        changes = {}
        for own in assignments:
            symbol = self._target(own.getVariable(), own)
            if symbol.name in changes:
                raise LineError(own.getLine(), f"an event sets {symbol.name} twice.")
            symbol.is_set_by_event = True
            changes[symbol.name] = Definition(symbol.name, self._math(own), own.getLine())
        return StatedEvent(
            Definition("when", self._math.condition(trigger), trigger.getLine()),
            tuple(changes.values()),
            at_start=not trigger.getInitialValue(),
            name=" ".join((item.getName() or item.getId()).split())[:200] or None,
            simultaneous=item.getUseValuesFromTriggerTime(),
            persistent=trigger.getPersistent(),
        )

    def _call(self, name: str, arguments: tuple[Expression, ...]) -> Expression:
        item = self._declared.get(name)
        if item is None or item.getBody() is None:
            hint = checks.suggestion(name, self._declared)
            raise LineError(None, f"there is no function {name!r}. {hint}")
        if self.stand_ins.get(name) == "distribution":
            raise LineError(None, unsupported("noise and random numbers", name))
        # Level 2 has no rateOf, so COPASI writes one whose body is not a number.
        is_rate = name == "rateOf" or self.stand_ins.get(name) == "symbols"
        if is_rate and item.getBody().isNaN() and len(arguments) == 1:
            return self._rate_of(arguments[0])
        if len(arguments) != item.getNumArguments():
            raise LineError(None, f"{name} takes {item.getNumArguments()} arguments.")
        function, uses_time = self._function(name, item)
        arguments += (Name(self.time),) * uses_time
        # Editors wrap each kinetic law in a function of its own, which only hides it from a reader.
        is_plain = arguments and all(isinstance(a, Name | Number) for a in arguments)
        if is_plain and not self._opened and is_short(function.expression, _LONGEST_INLINED):
            given = dict(zip(function.arguments, arguments, strict=True))
            return substituted(function.expression, given.get)
        return Call(function.name, arguments) if arguments else Name(function.name)

    def _function(self, name: str, item: Any) -> tuple[Definition, bool]:
        """One that reads the time takes it as a last argument, so that it can be asked at time 0."""
        if name in self._opened:
            raise LineError(item.getLine(), f"the function {name} is defined by itself.")
        if name not in self._functions:
            self._opened.append(name)
            body = self._math.of_node(item.getBody(), item.getLine(), {})
            self._opened.pop()
            read, arguments = names_in(body), _arguments(item)
            constants = {own.name for own in self.functions if not own.arguments}
            if outside := sorted(read - {*arguments, self.time, *constants}):
                problem = (
                    f"the function {name} uses {outside[0]}, which is not one of its arguments."
                )
                raise LineError(item.getLine(), problem)
            arguments += (self.time,) * (self.time in read)
            own = self.new_name(name) if name in MATHEMATICS.functions else name
            self._functions[name] = (
                Definition(own, body, item.getLine(), arguments),
                self.time in read,
            )
        return self._functions[name]

    def _rate_of(self, target: Expression) -> Expression:
        if not isinstance(target, Name) or self._opened:
            raise LineError(None, "rateOf needs the id of a species, compartment or parameter.")
        if target.text not in self.rates_asked:
            self.rates_asked[target.text] = Definition(
                self.new_name(f"rate_of_{target.text}"), target
            )
        return Name(self.rates_asked[target.text].name)


def _arguments(function: Any) -> tuple[str, ...]:
    return tuple(function.getArgument(i).getName() for i in range(function.getNumArguments()))


def _parameters_of(law: Any) -> list[Any]:
    if law is None:
        return []
    return list(law.getListOfLocalParameters() if law.getLevel() > 2 else law.getListOfParameters())
