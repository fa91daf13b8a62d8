"""The entries of a TOML model, each with the line to blame for a fault in it."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any

from jaxeco._core import InputError, checks
from jaxeco._files.equations.dialects import MATHEMATICS
from jaxeco._files.equations.lowering import Lowering
from jaxeco._files.equations.parser import parse
from jaxeco._files.equations.tree import Definition, LineError, Number, Source
from jaxeco._files.toml.text import read_toml

# Format 2 has outputs, events, and starts that follow from the parameters. Format 3 has series
# and pulses. Format 4 has arrays, and format 5 noise. Format 6 has `calculus`, `signed`, and starts
# that follow other starts.
FORMAT_VERSION = 6

_SETTINGS = (
    "format",
    "name",
    "description",
    "citation",
    "period",
    "angles",
    "horizon",
    "calculus",
    "signed",
)
_SECTIONS = (
    *("parameters", "states", "equations", "definitions", "start", "meanings", "outputs"),
    *("series", "coords", "dims", "volumes"),
)
_LISTS = ("events", "pulses", "flows", "diffusion")
_key = MATHEMATICS.key

# The keys that a table may have, each with its type and an example.
Keys = dict[str, tuple[Any, str]]


class Entries:
    """`place` is `(key,)` for a setting, or `(section, key)`."""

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
            if key not in (*_SETTINGS, *_SECTIONS, *_LISTS):
                is_section = isinstance(value, dict) or (
                    isinstance(value, list) and dict in map(type, value)
                )
                hint = checks.suggestion(key, (*_SECTIONS, *_LISTS) if is_section else _SETTINGS)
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

    def by_state(self, table: Any, *place: str) -> tuple[Definition, ...]:
        """An expression for each state that the table at `place` names."""
        return tuple(
            self.expression(self.state(name, *place, name), value, self.line(*place, name))
            for name, value in table.items()
        )

    def tables(self, section: str, needs: str) -> dict[Any, dict[str, Any]]:
        """Those of a list such as [[events]], by their number or name."""
        given = self.document.get(section, [])
        tables = dict(enumerate(given, 1)) if isinstance(given, list) else given
        if not isinstance(tables, dict) or not all(isinstance(v, dict) for v in tables.values()):
            raise LineError(
                self.line(section),
                f"each {section[:-1]} is a section that starts with [[{section}]], and has {needs}.",
            )
        return tables

    def require_keys(self, what: str, keys: Keys, table: dict[str, Any], *place: str) -> None:
        for key, value in table.items():
            line = self.line(*place, key)
            if key not in keys:
                raise LineError(line, f"{what} has no {key!r}. {checks.suggestion(key, keys)}")
            kind, example = keys[key]
            if not isinstance(value, kind):
                owner = what + "'" + "s" * (not what.endswith("s"))
                raise LineError(line, f"write {owner} {key} as in {key} = {example}.")

    @contextlib.contextmanager
    def blaming(self, *place: str, reworded: Callable[[str], str] = str) -> Iterator[None]:
        """Give this entry's line to bad input within the block that has none."""
        try:
            yield
        except LineError:
            raise
        except InputError as error:
            raise LineError(self.line(*place), reworded(str(error))) from None
