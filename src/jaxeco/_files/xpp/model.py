"""A model from an `.ode` file of XPPAUT, with that program's own semantics."""

import dataclasses
import math
import warnings
from pathlib import Path

import numpy as np

from jaxeco._core import checks
from jaxeco._core.model import Model, described
from jaxeco._files.equations.assembly import assembled, change_of
from jaxeco._files.equations.dialects import XPP
from jaxeco._files.equations.lowering import Lowering
from jaxeco._files.equations.program import Change
from jaxeco._files.equations.reading import check_names, check_size
from jaxeco._files.equations.tree import Definition, LineError, Name, Number, Source, unused_name
from jaxeco._files.xpp.events import stated_event
from jaxeco._files.xpp.lines import statements
from jaxeco._files.xpp.noise import with_noise
from jaxeco._files.xpp.ranges import state_ranges
from jaxeco._files.xpp.statements import Declarations

_DEFAULT_TOTAL = 20.0
_MOST_WARNINGS = 20  # An array repeats its fault in every element.
_RESERVED = (*XPP.functions, "t", "pi", "then", "else", "sum", "of", "shift", "delay", "ran")


def xpp_model(text: str, path: Path) -> Model:
    file = Declarations()
    for statement in statements(text):
        file.read(statement)
    file.require_continuous_time()
    source = with_noise(_source(file), file.wieners)
    if file.wieners:
        source = dataclasses.replace(source, is_stratonovich=_holds_its_draws(file))
    lowering = Lowering(source)
    rates, start = lowering.program(source.rates), _start(file, lowering)
    events = [event for flag in file.flags if (event := stated_event(flag, lowering))]
    starts = tuple(Definition(name, Number(value)) for name, value in start.items())
    source = lowering.source = dataclasses.replace(
        source, starts=starts, outputs=_outputs(file, lowering), events=tuple(events)
    )
    angles = _angles(file, source)
    ranges = state_ranges(file, rates, source.parameters, start, _resets(lowering)) | dict.fromkeys(
        angles
    )
    if source.start_time and rates.uses("time"):
        problem = f"runs start at time 0, which stands for this file's t0={source.start_time:g}."
        file.warnings.append((file.options["t0"][1], problem))
    for flag in file.flags:
        if flag.sign == 0 and flag.condition not in (Name("t"), Name("T")):
            problem = "XPPAUT sees this event only if a step ends exactly on 0. Here each 0 counts."
            file.warnings.append((flag.line, problem))
    if (file.number_option("dt") or 0) < 0:
        problem = "the negative dt is ignored, and runs go forward in time."
        file.warnings.append((file.options["dt"][1], problem))
    for line, problem in file.warnings[:_MOST_WARNINGS]:
        warnings.warn(f"{path}, line {line}: {problem}", UserWarning, stacklevel=4)
    made = assembled(lowering, ranges, angles=angles, name=path.stem)
    return described(made, horizon=abs(file.number_option("total") or _DEFAULT_TOTAL))


def _holds_its_draws(file: Declarations) -> bool:
    """XPPAUT keeps a draw for all the stages of a step, which gives Stratonovich's integral (Wong and
    Zakai 1965). Only Euler's method has one stage, and gives Itô's."""
    method, line = file.options.get("meth", ("rungekutta", 0))
    if method[0].lower() not in "emrb":
        problem = (
            f"XPPAUT's meth={method} does not integrate noise. Here it is in Stratonovich's sense, as "
            "with meth=rungekutta; for Itô's, use meth=euler."
        )
        file.warnings.append((line, problem))
    return method[0].lower() != "e"


def _source(file: Declarations) -> Source:
    if not file.rates:
        raise LineError(None, "the file has no differential equation, such as x'=-x.")
    declared = [(d.name, d.line) for d in (*file.rates, *file.parameters, *file.definitions)]
    declared += [(wiener.name, wiener.line) for wiener in file.wieners]
    check_names(declared, XPP, _RESERVED)
    fixed = [d for d in file.definitions if not (d.arguments or d.is_constant)]
    assigned = {item.name.lower() for flag in file.flags for item in flag.assignments}
    held = [parameter for parameter in file.parameters if parameter.name.lower() in assigned]
    source = Source(
        XPP,
        (*file.rates, *(parameter._replace(expression=Number(0.0)) for parameter in held)),
        {item.name: _value(item) for item in file.parameters if item not in held},
        tuple(file.definitions),
        (tuple(d.name for d in (*file.rates, *fixed)), tuple(file.constants)),
        file.number_option("t0") or 0.0,
        held=tuple(parameter.name for parameter in held),
    )
    check_size(source)
    return source


def _value(item: Definition) -> float:
    assert isinstance(item.expression, Number)
    return item.expression.value


def _state(name: str, line: int | None, source: Source) -> str:
    for state in source.states:
        if state.lower() == name.lower():
            return state
    hint = checks.suggestion(name, source.states)
    raise LineError(line, f"{name!r} has no differential equation. {hint}")


def _start(file: Declarations, lowering: Lowering) -> dict[str, float]:
    """0 unless given. The formulas of arrays are computed last, wherever they stand."""
    source = lowering.source
    start = dict.fromkeys(source.states, 0.0)
    for item in (*(item for item in file.parameters if item.name in source.held), *file.starts):
        start[_state(item.name, item.line, source)] = _value(item)
    for item in file.start_formulas:
        formula = lowering.program([item])
        (value,) = formula.run(np, -source.start_time, list(start.values()), source.parameters)
        if not math.isfinite(value):
            raise LineError(item.line, f"the start of {item.name} is not finite.")
        start[_state(item.name, item.line, source)] = float(value)
    return start


def _outputs(file: Declarations, lowering: Lowering) -> tuple[Definition, ...]:
    """XPPAUT keeps their names apart from all others, so one that is taken gets an underscore."""
    outputs, taken = [], {*lowering.source.states, *lowering.source.parameters}
    for item in file.auxiliaries:
        try:
            lowering.program([item])
        except LineError as error:
            lowering.recover()
            file.leave_out(item.name, item.line, error)
            continue
        outputs.append(item._replace(name=unused_name(item.name or "aux", taken)))
        taken.add(outputs[-1].name)
    return tuple(outputs)


def _resets(lowering: Lowering) -> list[Change]:
    return [change_of(lowering, event.changes) for event in lowering.source.events]


def _angles(file: Declarations, source: Source) -> list[str]:
    period = file.number_option("tor_per") or math.tau
    if file.folded and not math.isclose(period, math.tau, rel_tol=1e-3):
        raise LineError(
            file.options["tor_per"][1],
            f"states that wrap at {period:g} (tor_per) are not supported. Rescale them to 2*pi.",
        )
    return list(dict.fromkeys(_state(name, line, source) for name, line in file.folded))
