"""What each statement of an XPP file declares, and the refusal of all that is not an ODE."""

import dataclasses
import math
import re

from jaxeco._files.equations.dialects import XPP
from jaxeco._files.equations.lowering import unsupported
from jaxeco._files.equations.parser import NAME, NUMBER, parse
from jaxeco._files.equations.tree import Definition, LineError, Number
from jaxeco._files.xpp.events import Flag, read_flag
from jaxeco._files.xpp.lines import Statement

_NAME = rf"{NAME}(?:\.\w+)*"
_RATE = re.compile(rf"({_NAME})\s*'|d({_NAME})\s*/\s*dt", re.IGNORECASE)
_APPLIED = re.compile(rf"({_NAME})\s*\(([^()]*)\)")

# XPPAUT knows a keyword by its first letters. Each is given here with the fewest that will do.
_REFUSED = {
    ("m", "markov"): "Markov variables",
    ("v", "volterra"): "Volterra integrals",
    ("t", "table"): "lookup tables",
    ("tab", "tabular"): "lookup tables",
    ("so", "solve"): "algebraic equations",
    ("sp", "special"): "network sums and convolutions",
    ("e", "export"): "compiled libraries",
    ("op", "options"): "option files",
}
# These change what XPPAUT shows or offers, not the equations.
_IGNORED = (*(("b", word) for word in ("bdry", "bndry", "boundary")), ("se", "set"), ("on", "only"))
_PH_TOOLS = ("mksol", "addtosol", "tracksol", "phsol", "species", "strength", "buffcap")
_CONTINUOUS_METHODS = "emragvbqsc582y"


@dataclasses.dataclass
class Declarations:
    rates: list[Definition] = dataclasses.field(default_factory=list)
    parameters: list[Definition] = dataclasses.field(default_factory=list)
    definitions: list[Definition] = dataclasses.field(default_factory=list)
    constants: list[str] = dataclasses.field(default_factory=list)  # Parameters and numbers.
    starts: list[Definition] = dataclasses.field(default_factory=list)
    start_formulas: list[Definition] = dataclasses.field(default_factory=list)
    flags: list[Flag] = dataclasses.field(default_factory=list)
    wieners: list[Definition] = dataclasses.field(default_factory=list)
    auxiliaries: list[Definition] = dataclasses.field(default_factory=list)
    options: dict[str, tuple[str, int]] = dataclasses.field(default_factory=dict)
    folded: list[tuple[str, int]] = dataclasses.field(default_factory=list)
    warnings: list[tuple[int, str]] = dataclasses.field(default_factory=list)

    def read(self, statement: Statement) -> None:
        line, text, _ = statement
        left, equals, right = (part.strip() for part in text.partition("="))
        if text.startswith("@"):
            self._options(text[1:], line)
        elif not equals:
            self._command(text, line)
        elif left == "0":
            raise LineError(line, unsupported("algebraic equations", "0="))
        elif rate := _RATE.fullmatch(left):
            self.rates.append(Definition(rate[1] or rate[2], parse(right, XPP, line), line))
        elif re.fullmatch(rf"!?\s*{_NAME}", left):
            name, derived = left.lstrip("!").strip(), left.startswith("!")
            self.definitions.append(Definition(name, parse(right, XPP, line), line, (), derived))
        elif applied := _APPLIED.fullmatch(left):
            self._applied(applied[1], re.sub(r"\s", "", applied[2]), right, statement)
        else:
            self._command(text, line)

    def _applied(self, name: str, inside: str, right: str, statement: Statement) -> None:
        line, arguments = statement.line, tuple(inside.split(","))
        if inside.lower() == "t+1":
            raise LineError(line, unsupported("discrete maps", f"{name}(t+1)"))
        if inside == "0" and statement.from_array:
            self.start_formulas.append(Definition(name, parse(right, XPP, line), line))
        elif inside == "0":
            self.starts.append(self._leading_number(name, right, line))
        elif not all(re.fullmatch(_NAME, argument) for argument in arguments):
            raise LineError(line, f"the arguments of {name} must be names, not {inside[:40]!r}.")
        elif len({argument.lower() for argument in arguments}) < len(arguments):
            raise LineError(line, f"{name} has two arguments of one name.")
        else:
            self.definitions.append(Definition(name, parse(right, XPP, line), line, arguments))

    def _command(self, text: str, line: int) -> None:
        written, rest = [*text.split(maxsplit=1), ""][:2]
        word = written.lower()

        def abbreviates(least: str, keyword: str) -> bool:
            return word.startswith(least) and keyword.startswith(word)

        if word in _PH_TOOLS:
            raise LineError(line, unsupported("the statements of the pHtools extension", written))
        for spelling, feature in _REFUSED.items():
            if abbreviates(*spelling):
                raise LineError(line, unsupported(feature, written))
        if abbreviates("g", "global"):
            return self.flags.append(read_flag(rest, line))
        if abbreviates("w", "wiener") and rest:
            return self.wieners.extend(self._items(rest, line))
        if abbreviates("au", "auxiliary"):
            return self._auxiliary(rest, line)
        if any(abbreviates(*spelling) for spelling in _IGNORED):
            return
        if not (rest and word.isalpha() and word[0] in "pin"):
            raise LineError(line, f"cannot read {text[:60]!r}: it is no statement of an ODE model.")
        items = self._items(rest, line)
        if word[0] == "i":
            self.starts += items
            return
        self.constants += [item.name for item in items]
        if word[0] == "p":
            self.parameters += items
        else:
            self.definitions += [item._replace(is_constant=True) for item in items]

    def _auxiliary(self, text: str, line: int) -> None:
        name, _, formula = (part.strip() for part in text.partition("="))
        try:
            self.auxiliaries.append(Definition(name, parse(formula, XPP, line), line))
        except LineError as error:
            self.leave_out(name, line, error)

    def leave_out(self, output: str, line: int | None, why: LineError) -> None:
        """An output that cannot be computed is no reason to refuse the model."""
        self.warnings.append((line or 0, f"the output {output[:40]} is left out: {why}"))

    def _items(self, text: str, line: int) -> list[Definition]:
        if gap := re.search(r"(?<![\w.])([\w.]+)=\s+([^\s,]+)", text):
            raise LineError(
                line, f"XPPAUT reads {gap[0]!r} as {gap[1]}=0. Remove the space after the =."
            )
        items = []
        for item in re.findall(r"[^\s,]+", "=".join(part.strip() for part in text.split("="))):
            name, equals, value = item.partition("=")
            if not re.fullmatch(_NAME, name):
                raise LineError(line, f"cannot read {item[:40]!r}. Write name=number.")
            items.append(self._leading_number(name, value if equals else "0", line))
        return items

    def _leading_number(self, name: str, text: str, line: int) -> Definition:
        leading = re.match(f"[+-]?{NUMBER}", text)
        value = float(leading[0]) if leading else 0.0
        if math.isinf(value) or re.match(r"[+-]?(0x|inf|nan)|−", text, re.IGNORECASE):
            raise LineError(line, f"{name} must be a finite decimal number, not {text[:40]!r}.")
        if not leading or leading.end() < len(text):
            problem = (
                f"XPPAUT reads only the leading number of {text[:40]!r}, so {name} is {value:g}."
            )
            self.warnings.append((line, problem))
        return Definition(name, Number(value), line)

    def _options(self, text: str, line: int) -> None:
        for name, value in re.findall(r"(?<!\w)(\w+)\s*=\s*([^\s,]*)", text):
            # XPPAUT knows these by their first letters, too.
            name = re.sub(r"^(meth|bound|total|xp|yp|zp)[a-z]*$", r"\1", name.lower())
            if name.startswith("dll_"):
                raise LineError(line, unsupported("compiled libraries", name))
            if name == "fold":
                self.folded.append((value, line))
            self.options[name] = (value, line)

    def require_continuous_time(self) -> None:
        method, line = self.options.get("meth", ("rungekutta", 0))
        # XPPAUT takes a method that it does not know to be the discrete one.
        if not method or method[0].lower() not in _CONTINUOUS_METHODS:
            raise LineError(line, unsupported("discrete maps", f"meth={method}"))

    def number_option(self, name: str) -> float | None:
        leading = re.match(f"[+-]?{NUMBER}", self.options.get(name, ("", 0))[0])
        return float(leading[0]) if leading and math.isfinite(float(leading[0])) else None
