"""A model from a TOML file."""

import math
import re
from pathlib import Path
from typing import Any

from jaxeco._core import checks
from jaxeco._core.equations import Start
from jaxeco._core.model import Model, described
from jaxeco._files.equations.assembly import assembled, of_parameters
from jaxeco._files.equations.dialects import MATHEMATICS
from jaxeco._files.equations.lowering import Lowering
from jaxeco._files.equations.parser import is_name
from jaxeco._files.equations.reading import check_names, check_size
from jaxeco._files.equations.tree import Definition, LineError, Name, Source
from jaxeco._files.toml.arrays import array_value, read_layout
from jaxeco._files.toml.entries import Entries
from jaxeco._files.toml.jumps import read_events, read_pulses
from jaxeco._files.toml.noise import read_noise
from jaxeco._files.toml.series import read_series, series_names

RESERVED = ("t", "and", "or", "not")
_key = MATHEMATICS.key


def toml_model(text: str, path: Path) -> Model:
    file = _ModelFile(text)
    ranges = {name: file.range(name, value) for name, value in file.section("states").items()}
    layout = read_layout(file)
    parameters = {
        k: array_value(file, layout, path.parent, "parameters", k)
        for k in file.section("parameters")
    }
    listed = [
        k
        for k, v in file.section("start").items()
        if k in layout.arrays and isinstance(v, list | dict)
    ]
    arrays = {
        file.state(k, "start", k): array_value(file, layout, path.parent, "start", k)
        for k in listed
    }
    definitions = tuple(file.definition(key) for key in file.section("definitions"))
    outputs = [
        file.expression(k, v, file.line("outputs", k)) for k, v in file.section("outputs").items()
    ]
    # An output can be used like a definition, unless it only asks for one to be recorded.
    defined = {definition.name for definition in definitions if not definition.arguments}
    defined |= set(series_names(file))
    definitions += tuple(
        o for o in outputs if not (o.name in defined and o.expression == Name(o.name))
    )
    declared = [
        (name, file.line(s, name)) for s in ("parameters", "states") for name in file.section(s)
    ]
    declared += [(definition.name, definition.line) for definition in definitions]
    declared += [(name, file.line("series", name)) for name in series_names(file)]
    for name, line in declared:
        _require_name(name, line)
    check_names(declared, MATHEMATICS, RESERVED)
    series, calendar = read_series(file, path.parent)
    source = Source(
        MATHEMATICS,
        file.rates(),
        parameters,
        definitions,
        starts=tuple(file.start(name) for name in file.section("start") if name not in listed),
        outputs=tuple(output._replace(expression=Name(output.name)) for output in outputs),
        events=tuple(read_events(file)),
        pulses=tuple(read_pulses(file, calendar)),
        series=series,
        layout=layout,
        signed=layout.flat(file.states_in("signed")),
        **read_noise(file, layout),
    )
    check_size(source)
    lowering = Lowering(source)
    # Only the times of the pulses are left for `jaxeco.model` to refuse.
    with file.blaming("pulses"):
        period, name = file.period(lowering), file.text("name") or path.stem
        made = assembled(
            lowering, ranges, arrays, period=period, angles=file.states_in("angles"), name=name
        )
    clock = {"t": str(calendar)} if calendar else {}
    meanings = file.meanings([name for name, _ in declared]) | clock
    return described(
        made, meanings=meanings, citation=file.text("citation"), horizon=file.horizon()
    )


def _require_name(name: str, line: int | None) -> None:
    if not is_name(name):
        raise LineError(
            line, f"{name!r} cannot be a name. Use letters, digits and _, with no digit first."
        )


class _ModelFile(Entries):
    """The states, their equations and the settings."""

    def range(self, name: str, value: Any) -> tuple[float, float] | None:
        line = self.line("states", name)
        if not isinstance(value, list) or len(value) not in (0, 2):
            raise LineError(
                line,
                f"give the range of {name} as [low, high], or [] for any size from 0 up. "
                "Its starting value belongs under [start].",
            )
        if not value:
            return None
        low, high = (self.constant(f"each end of {name}", end, line) for end in value)
        if low >= high:
            raise LineError(
                line, f"the range of {name} is empty. Give [low, high] with low < high."
            )
        return low, high

    def start(self, name: str) -> Definition:
        state, line = self.state(name, "start", name), self.line("start", name)
        return self.expression(state, self.value("start", name), line)

    def rates(self) -> tuple[Definition, ...]:
        rates: dict[str, Definition] = {}
        for key, value in self.section("equations").items():
            line = self.line("equations", key)
            state = self.state(re.sub(r"^d(.+)/dt$|^(.+)'$", r"\1\2", key), "equations", key)
            if state in rates:
                raise LineError(line, f"{state} has an equation on line {rates[state].line} too.")
            rates[state] = self.expression(state, value, line)
        for state in self.section("states"):
            if state not in rates:
                problem = f"the state {state} has no rate under [equations]."
                raise LineError(self.line("states", state), problem)
        return tuple(rates[state] for state in self.section("states"))

    def definition(self, key: str) -> Definition:
        line = self.line("definitions", key)
        function = re.fullmatch(r"([^()]+)\((.*)\)", key.strip())
        name = function[1].strip() if function else key
        arguments = tuple(part.strip() for part in function[2].split(",")) if function else ()
        for argument in arguments:
            _require_name(argument, line)
        check_names([(argument, line) for argument in arguments], MATHEMATICS, RESERVED[1:])
        body = self.expression(name, self.value("definitions", key), line)
        return body._replace(arguments=arguments)

    def period(self, lowering: Lowering) -> Start | None:
        if "period" not in self.document:
            return None
        given = self.expression("period", self.value("period"), self.line("period"))
        lowering.require_shape(given, "the period")
        period, value = of_parameters(lowering, given)
        if not 0 < value < math.inf:
            raise LineError(given.line, f"the period must be positive and finite, not {value:g}.")
        return period

    def horizon(self) -> float | None:
        horizon = self.number("horizon") if "horizon" in self.document else None
        if horizon is not None and horizon <= 0:
            raise LineError(
                self.line("horizon"), "horizon is the length of a run, and must be positive."
            )
        return horizon

    def states_in(self, key: str) -> list[str]:
        names = self.document.get(key, [])
        if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
            raise LineError(self.line(key), f'{key} must list states, as in ["theta"].')
        return [self.state(name, key) for name in names]

    def meanings(self, known: list[str]) -> dict[str, str]:
        spellings, meanings = {_key(name): name for name in known}, {}
        for name in self.section("meanings"):
            if _key(name) not in spellings:
                problem = f"{name!r} is not defined. {checks.suggestion(name, known)}"
                raise LineError(self.line("meanings", name), problem)
            meanings[spellings[_key(name)]] = self.text("meanings", name) or ""
        return meanings
