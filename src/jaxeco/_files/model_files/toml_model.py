"""A model from a TOML file."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxeco._core import checks
from jaxeco._core.model import Model, Start, described
from jaxeco._files.model_files.assembly import assembled, of_parameters
from jaxeco._files.model_files.dialects import MATHEMATICS
from jaxeco._files.model_files.lowering import Lowering
from jaxeco._files.model_files.parser import is_name, parse
from jaxeco._files.model_files.reading import check_names, check_size
from jaxeco._files.model_files.toml_text import read_toml
from jaxeco._files.model_files.tree import Definition, LineError, Name, Number, Source, StatedEvent

# Format 2 has outputs, events, and starts that follow from the parameters.
FORMAT_VERSION = 2

_SETTINGS = ("format", "name", "description", "citation", "period", "angles", "horizon")
_SECTIONS = ("parameters", "states", "equations", "definitions", "start", "meanings", "outputs")
_EVENT_KEYS: dict[str, tuple[type, str]] = {
    "when": (str, '"x > 0.8"'),
    "effect": (dict, '{ x = "x/2" }'),
    "name": (str, '"harvest"'),
    **dict.fromkeys(("stop", "at_start", "simultaneous", "persistent"), (bool, "true")),
}
RESERVED = ("t", "and", "or", "not")
_key = MATHEMATICS.key


def toml_model(text: str, path: Path) -> Model:
    file = _File(text)
    ranges = {name: file.range(name, value) for name, value in file.section("states").items()}
    parameters = {name: file.number("parameters", name) for name in file.section("parameters")}
    definitions = tuple(file.definition(key) for key in file.section("definitions"))
    outputs = [
        file.expression(k, v, file.line("outputs", k)) for k, v in file.section("outputs").items()
    ]
    # An output can be used like a definition, unless it only asks for one to be recorded.
    defined = {definition.name for definition in definitions if not definition.arguments}
    definitions += tuple(
        o for o in outputs if not (o.name in defined and o.expression == Name(o.name))
    )
    declared = [(name, file.line(s, name)) for s in _SECTIONS[:2] for name in file.section(s)]
    declared += [(definition.name, definition.line) for definition in definitions]
    for name, line in declared:
        _require_name(name, line)
    check_names(declared, MATHEMATICS, RESERVED)
    source = Source(
        MATHEMATICS,
        file.rates(),
        parameters,
        definitions,
        starts=tuple(file.start(name) for name in file.section("start")),
        outputs=tuple(output._replace(expression=Name(output.name)) for output in outputs),
        events=tuple(file.events()),
    )
    check_size(source)
    lowering = Lowering(source)
    made = assembled(
        lowering,
        ranges,
        period=file.period(lowering),
        angles=file.angles(),
        name=file.text("name") or path.stem,
    )
    return described(
        made,
        meanings=file.meanings([name for name, _ in declared]),
        citation=file.text("citation"),
        horizon=file.horizon(),
    )


def _require_name(name: str, line: int | None) -> None:
    if not is_name(name):
        raise LineError(
            line, f"{name!r} cannot be a name. Use letters, digits and _, with no digit first."
        )


class _File:
    """The entries of a file. `place` is `(key,)` for a setting, or `(section, key)`."""

    def __init__(self, text: str) -> None:
        self.document, self.lines = read_toml(text)
        version = self.document.get("format", FORMAT_VERSION)
        if type(version) is not int or version < 1:
            raise LineError(self.line("format"), f"format must be a whole number, not {version!r}.")
        if version > FORMAT_VERSION:
            raise LineError(
                self.line("format"),
                f"the file has format {version}, and this jaxeco reads up to format "
                f"{FORMAT_VERSION}. Upgrade jaxeco to open it.",
            )
        for key, value in self.document.items():
            if key not in (*_SETTINGS, *_SECTIONS, "events"):
                is_section = isinstance(value, dict) or (
                    isinstance(value, list) and dict in map(type, value)
                )
                hint = checks.suggestion(key, (*_SECTIONS, "events") if is_section else _SETTINGS)
                raise LineError(self.line(key), f"a model file has no {key!r}. {hint}")
            if key in _SECTIONS and not isinstance(value, dict):
                raise LineError(
                    self.line(key), f"{key} must be a section that starts with [{key}]."
                )
        for section, entry in (("states", "name = [low, high]"), ("equations", 'name = "rate"')):
            if not self.section(section):
                problem = f"a model needs the section [{section}], with lines such as {entry}."
                raise LineError(self.line(section), problem)

    def section(self, name: str) -> dict[str, Any]:
        return self.document.get(name, {})

    def value(self, *place: str) -> Any:
        return self.section(place[0])[place[1]] if place[1:] else self.document.get(place[0])

    def line(self, *place: str) -> int | None:
        nearest = (place, place[-1:], place[:2], place[:1])
        return next((self.lines[key] for key in nearest if key in self.lines), None)

    def text(self, *place: str) -> str | None:
        if not isinstance(value := self.value(*place), str | None):
            raise LineError(self.line(*place), f"{place[-1]} must be text, in quotes.")
        return value

    def expression(self, name: str, value: Any, line: int | None) -> Definition:
        if isinstance(value, str):
            return Definition(name, parse(value, MATHEMATICS, line), line)
        if type(value) not in (int, float) or not abs(value) < 1.7e308:
            raise LineError(
                line,
                f"{name} must be a finite number or an expression in quotes, not {value!r:.60}.",
            )
        return Definition(name, Number(float(value)), line)

    def number(self, *place: str) -> float:
        return self.constant(place[-1], self.value(*place), self.line(*place))

    def constant(self, name: str, value: Any, line: int | None) -> float:
        """A number, or an expression of numbers such as "1/14" or "2*pi"."""
        definition = self.expression(name, value, line)
        try:
            steps = Lowering(Source(MATHEMATICS, (), {})).program([definition]).steps
        except LineError:
            steps = ()
        if len(steps) != 1 or steps[0].operation != "number" or not math.isfinite(steps[0].detail):
            raise LineError(
                line,
                f'{name} must be a finite number, or an expression of numbers such as "1/14". '
                "What depends on other names belongs under [definitions].",
            )
        return steps[0].detail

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

    def state(self, name: str, *place: str) -> str:
        """The state that an entry at `place` names, as [states] spells it."""
        states = self.section("states")
        if name in states:
            return name
        if found := [state for state in states if _key(state) == _key(name)]:
            return found[0]
        hint = checks.suggestion(name, states)
        if name in _SETTINGS:
            hint = f"The setting {name} goes at the top of the file, above every section."
        raise LineError(self.line(*place), f"{name!r} is not under [states]. {hint}")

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

    def events(self) -> Iterator[StatedEvent]:
        given = self.document.get("events", [])
        tables = dict(enumerate(given, 1)) if isinstance(given, list) else given
        if not isinstance(tables, dict) or not all(isinstance(v, dict) for v in tables.values()):
            problem = (
                "each event is a section that starts with [[events]], and has when and effect."
            )
            raise LineError(self.line("events"), problem)
        for key, table in tables.items():
            yield self.event(str(key), {"name": key} | table if isinstance(key, str) else table)

    def event(self, key: str, table: dict[str, Any]) -> StatedEvent:
        def fault(entry: str, problem: str) -> LineError:
            return LineError(self.line("events", key, entry), problem)

        for entry, value in table.items():
            if entry not in _EVENT_KEYS:
                raise fault(
                    entry, f"an event has no {entry!r}. {checks.suggestion(entry, _EVENT_KEYS)}"
                )
            kind, example = _EVENT_KEYS[entry]
            if not isinstance(value, kind):
                raise fault(entry, f"write an event's {entry} as in {entry} = {example}.")
        if "when" not in table:
            raise fault(
                "when", f"an event needs its condition, as in when = {_EVENT_KEYS['when'][1]}."
            )
        if not table.get("effect") and not table.get("stop"):
            raise fault("effect", "this event would do nothing. Give it an effect, or stop = true.")
        changes = [
            self.expression(
                self.state(name, "events", key, name), value, self.line("events", key, name)
            )
            for name, value in table.get("effect", {}).items()
        ]
        when = self.expression("when", table["when"], self.line("events", key, "when"))
        options = {
            entry: value for entry, value in table.items() if entry not in ("when", "effect")
        }
        return StatedEvent(when, tuple(changes), **options)

    def period(self, lowering: Lowering) -> Start | None:
        if "period" not in self.document:
            return None
        given = self.expression("period", self.value("period"), self.line("period"))
        period, value = of_parameters(lowering, given)
        if not 0 < value < math.inf:
            raise LineError(given.line, f"the period must be positive and finite, not {value:g}.")
        return period

    def horizon(self) -> float | None:
        horizon = self.number("horizon") if "horizon" in self.document else None
        if horizon is not None and horizon <= 0:
            raise LineError(self.line("horizon"), "horizon is an end time, and must be positive.")
        return horizon

    def angles(self) -> list[str]:
        names = self.document.get("angles", [])
        if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
            raise LineError(self.line("angles"), 'angles must list states, as in ["theta"].')
        return [self.state(name, "angles") for name in names]

    def meanings(self, known: list[str]) -> dict[str, str]:
        spellings, meanings = {_key(name): name for name in known}, {}
        for name in self.section("meanings"):
            if _key(name) not in spellings:
                problem = f"{name!r} is not defined. {checks.suggestion(name, known)}"
                raise LineError(self.line("meanings", name), problem)
            meanings[spellings[_key(name)]] = self.text("meanings", name) or ""
        return meanings
