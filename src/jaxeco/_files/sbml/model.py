"""A model from an SBML file of level 2 or 3, which libSBML reads."""

import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from jaxeco._core.model import Model, described
from jaxeco._files.equations.assembly import assembled
from jaxeco._files.equations.lowering import Lowering, unsupported
from jaxeco._files.equations.reading import explained
from jaxeco._files.equations.signs import can_turn_negative
from jaxeco._files.equations.tree import LineError
from jaxeco._files.files import read_bytes
from jaxeco._files.sbml.document import MAX_BYTES, core_of
from jaxeco._files.sbml.mathml import libsbml
from jaxeco._files.sbml.symbols import Symbols
from jaxeco._files.sbml.system import EquationBuilder

_LONGEST_NAME = 200


def read_sbml_model(path: Path) -> Model:
    content = read_bytes(path, "SBML file", MAX_BYTES)
    with explained(path):
        text, annotations = core_of(content, path)
        # The model's parts live only as long as their document does.
        document = libsbml.readSBMLFromString(text)
        file = _checked(document)
        symbols = Symbols(file, annotations.stand_ins)
        source = (builder := EquationBuilder(symbols)).source()
        name = _words(file.getName() or file.getId()) or path.stem
        made = assembled(Lowering(source), dict.fromkeys(source.states), name=name)
    if file.getNumConstraints():
        symbols.warnings.append("its constraints are not checked in a run.")
    for problem in symbols.warnings:
        warnings.warn(f"{path}: {problem}", UserWarning, stacklevel=3)
    known = {*made.states, *made.params, *(definition.name for definition in source.definitions)}
    meanings = {key: _words(text) for key, text in symbols.meanings.items() if key in known}
    meanings = {
        key: text for key, text in meanings.items() if _letters(text) not in ("", _letters(key))
    }
    held = tuple(name for name in made.params if file.getSpecies(name) is not None)
    start = made.start
    return described(
        made,
        meanings=meanings,
        held_species=held,
        citation=annotations.citation,
        signed=_signed(made, symbols),
        from_start=tuple((k, state, start[state]) for k, state in builder.constants_from_starts()),
    )


def _signed(made: Model, symbols: Symbols) -> tuple[str, ...]:
    """What a rate rule takes below zero. A species is a population, unless it does so at once."""
    ruled = np.array(
        [k in symbols.table and symbols.table[k].rate is not None for k in made.states]
    )
    if not ruled.any():
        return ()
    rates: Any = made._equations.rates
    start, parameters = np.array(list(made.start.values())), dict(made.params)
    is_species = np.array([symbols.file.getSpecies(name) is not None for name in made.states])
    emptied = start[:, None] * (1 - np.eye(len(start)))
    at_zero = [
        np.broadcast_to(own, len(start)) for own in rates.run(np, 0.0, list(emptied), parameters)
    ]
    signed = (start < 0) | (ruled & (np.diagonal(at_zero) < 0))
    signed = can_turn_negative(rates, parameters, signed, ruled & ~is_species)
    return tuple(np.compress(signed & (start >= 0), made.states).tolist())


def _words(text: str) -> str:
    return " ".join(text.split())[:_LONGEST_NAME]


def _letters(text: str) -> str:
    """An id is often the name again, with underscores for its spaces."""
    return re.sub(r"[\W_]", "", text)


def _checked(document: Any) -> Any:
    for error in map(document.getError, range(document.getNumErrors())):
        if error.isError() or error.isFatal():
            # The message quotes the rule, then its place in the standard, and then this case.
            case = re.split(r"Reference:.*\n", error.getMessage())[-1]
            problem = f"{error.getShortMessage().rstrip('.')}. {' '.join(case.split())[:300]}"
            raise LineError(error.getLine(), f"this is not valid SBML: {problem}")
    file = document.getModel()
    if file is None:
        raise LineError(None, "the file has no <model>.")
    for rule in file.getListOfRules():
        if rule.isAlgebraic():
            raise LineError(rule.getLine(), unsupported("algebraic rules", "algebraicRule"))
    for reaction in file.getListOfReactions():
        if reaction.isSetFast() and reaction.getFast():
            raise LineError(reaction.getLine(), unsupported("fast reactions", reaction.getId()))
    for event in file.getListOfEvents():
        if event.isSetPriority() and event.getPriority().isSetMath():
            raise LineError(event.getLine(), unsupported("priorities of events", "priority"))
        delay = event.getDelay().getMath() if event.isSetDelay() else None
        if delay is not None and not (delay.isNumber() and delay.getValue() == 0):
            raise LineError(event.getLine(), unsupported("delays of events", "delay"))
    return file
