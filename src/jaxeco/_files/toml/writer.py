"""A model that was read from a file, as the text of a TOML model."""

import math
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import tomli_w

from jaxeco._core.model import Model
from jaxeco._core.starts import followed
from jaxeco._files.equations.dialects import COMPARISONS, MATHEMATICS
from jaxeco._files.equations.operations import XPP_TINY
from jaxeco._files.equations.tree import (
    Call,
    Chain,
    Definition,
    Expression,
    Name,
    Number,
    Source,
    unused_name,
)
from jaxeco._files.toml.model import RESERVED

# The earliest formats that hold a plain model, noise, and the rest, so that earlier releases read more.
_FORMATS = 2, 5, 6
_ATOM = 9
_WORDS = {"&": "and", "|": "or"}
# Where XPPAUT's operation differs from the usual one: at a divisor of 0, or one below 0.
_AS_IN_XPP = {
    "xpp_div": f"a/where(b == 0, {XPP_TINY!r}, b)",
    "xpp_mod": "sign(a)*mod(abs(a), abs(b)) + where(sign(a)*mod(abs(a), abs(b)) < 0, b, 0)",
}


class _Text(NamedTuple):
    text: str
    rank: int = _ATOM

    def above(self, rank: int) -> str:
        return self.text if self.rank > rank else f"({self.text})"


class TomlWriter:
    """`source` has no sums or shifts. Unless `is_literal`, XPP's `/` and `mod` are the usual ones."""

    def __init__(self, model: Model, source: Source, is_literal: bool) -> None:
        self.model, self.source, self.is_literal = model, source, is_literal
        self.key, self.definitions = source.dialect.key, source.needed_with(source.of_noise)
        self.taken = set(RESERVED)
        self.helpers: dict[str, str] = {}
        # An output that records a definition of the same name takes that definition's place.
        self.recorded = {
            self.key(o.name)
            for o in source.outputs
            if isinstance(o.expression, Name) and self.key(o.expression.text) == self.key(o.name)
        } & {self.key(definition.name) for definition in self.definitions}
        own = self._spelled([*source.states, *source.parameters, *model.outputs])
        # The model's names, and what the file calls them.
        self.names = own
        self.spellings = {self.key(k): own[k] for k in (*source.states, *source.parameters)}
        self.spellings |= {
            self.key(k): own[k] for k in model.outputs if self.key(k) in self.recorded
        }
        self.taken |= set(MATHEMATICS.functions)
        others = [d.name for d in self.definitions if self.key(d.name) not in self.recorded]
        self.spellings |= {self.key(k): v for k, v in self._spelled(others).items()}

    def _spelled(self, names: list[str]) -> dict[str, str]:
        """Those that can stay as they are have the first choice."""
        plain = {name: re.sub(r"^(?=\d)|\W", "_", name) for name in names}
        spelled = {}
        for name in sorted(names, key=lambda name: plain[name] != name or name in self.taken):
            spelled[name] = unused_name(plain[name], self.taken)
            self.taken.add(spelled[name])
        return spelled

    def text(self) -> str:
        model, source, about = self.model, self.source, self.model._about
        bodies = {self.key(d.name): d for d in self.definitions}
        outputs = {
            self.names[o.name]: self._value(
                bodies[k] if (k := self.key(o.name)) in self.recorded else o
            )
            for o in source.outputs
        }
        equations, starts = self._by_state(source.rates), self._by_state(source.starts)
        definitions = dict(self._definition(d) for k, d in bodies.items() if k not in self.recorded)
        lists = {
            "events": list(self._events()),
            "flows": list(self._flows()),
            "diffusion": list(map(self._by_state, source.shared_noises)),
        }
        noise = {k: self._by_state(getattr(source, k)) for k in ("diffusion", "volumes")}
        definitions |= {f"{name}(a, b)": _AS_IN_XPP[op] for op, name in self.helpers.items()}
        spelled = {
            k: self.names.get(k) or self.spellings.get(self.key(k)) for k, _ in about.meanings
        }
        is_newest = source.is_stratonovich or about.signed or followed(about.start)
        settings = {
            "format": _FORMATS[2 if is_newest else bool(source.of_noise)],
            "calculus": source.is_stratonovich and "stratonovich",
            "signed": [self.names[name] for name in about.signed],
            "name": model.name,
            "citation": about.citation,
            "horizon": about.horizon,
            "angles": [self.names[name] for name in model.angles],
        }
        sections = {
            "parameters": {self.names[k]: float(v) for k, v in model.params.items()},
            "states": {self.names[k]: list(model.ranges.get(k, ())) for k in model.states},
            "start": starts,
            "definitions": definitions,
            "equations": equations,
            "outputs": outputs,
            **noise,
        }
        meanings = {spelled[name] or "": text for name, text in about.meanings if spelled[name]}
        parts = settings, sections, lists, {"meanings": meanings}
        return tomli_w.dumps({key: value for part in parts for key, value in part.items() if value})

    def _by_state(self, definitions: tuple[Definition, ...]) -> dict[str, Any]:
        return {self.names[own.name]: self._value(own) for own in definitions}

    def _flows(self) -> Iterator[dict[str, Any]]:
        for rate, change, name in self.source.flows:
            counts = {self.names[state]: count for state, count in change}
            named = {} if name is None else {"name": name}
            yield named | {"rate": self._value(rate), "change": counts}

    def _events(self) -> Iterator[dict[str, Any]]:
        for event in self.source.events:
            entries = {
                "name": event.name,
                "when": self._written(event.when.expression, {}).text,
                "effect": self._by_state(event.changes),
                **{key: getattr(event, key) for key in ("stop", "at_start", "simultaneous")},
            }
            given = {key: value for key, value in entries.items() if value}
            yield given if event.persistent else given | {"persistent": False}

    def _definition(self, definition: Definition) -> tuple[str, Any]:
        name, scope = self.spellings[self.key(definition.name)], {}
        for argument in definition.arguments:
            plain = re.sub(r"\W", "_", argument)
            # It may hide the name that it hid in the source, and no other.
            hidden = {plain} if self.spellings.get(self.key(argument)) == plain else set()
            others = {*self.spellings.values(), *RESERVED, "pi", *scope.values()} - hidden
            scope[self.key(argument)] = unused_name(plain, others)
        return name + f"({', '.join(scope.values())})" * bool(scope), self._value(definition, scope)

    def _value(self, definition: Definition, scope: Mapping[str, str] | None = None) -> float | str:
        body = definition.expression
        if isinstance(body, Number) and math.isfinite(body.value):
            return body.value
        return self._written(body, scope or {}).text

    def _written(self, expression: Expression, scope: Mapping[str, str]) -> _Text:
        if isinstance(expression, Number):
            return _number(expression.value)
        if isinstance(expression, Name):
            return self._name(self.key(expression.text), scope)
        if isinstance(expression, Call):
            return self._call(expression, [self._written(a, scope) for a in expression.arguments])
        assert isinstance(expression, Chain)
        left = self._written(expression.first, scope)
        for symbol, operand in expression.rest:
            right = self._written(operand, scope)
            is_plain = isinstance(operand, Number) and operand.value != 0
            if (
                self.source.dialect.operators[symbol] == "xpp_div"
                and self.is_literal
                and not is_plain
            ):
                left = _Text(f"{self._helper('xpp_div')}({left.text}, {right.text})")
            else:
                left = _joined(left, symbol, right)
        return left

    def _name(self, key: str, scope: Mapping[str, str]) -> _Text:
        if known := scope.get(key) or self.spellings.get(key):
            return _Text(known)
        if key != self.source.time:
            return _number(math.pi) if "pi" in self.taken else _Text("pi")
        start = self.source.start_time
        return _joined(_Text("t"), "+", _number(start)) if start else _Text("t")

    def _call(self, call: Call, arguments: list[_Text]) -> _Text:
        key = self.key(call.function)
        is_own = any(d.arguments and self.key(d.name) == key for d in self.definitions)
        name = self.spellings[key] if is_own else self.source.dialect.functions[key]
        if not is_own and name == "neg":
            return _Text(f"-{arguments[0].above(MATHEMATICS.sign_rank)}", MATHEMATICS.sign_rank)
        if not is_own and name == "not":
            return _Text(f"not {arguments[0].above(MATHEMATICS.sign_rank)}", MATHEMATICS.not_rank)
        if not is_own and name == "xpp_mod":
            name = self._helper(name) if self.is_literal else "mod"
        name = "where" if name == "if" else name
        return _Text(f"{name}({', '.join(argument.text for argument in arguments)})")

    def _helper(self, operation: str) -> str:
        if operation not in self.helpers:
            self.helpers[operation] = self._spelled([operation])[operation]
        return self.helpers[operation]


def _number(value: float) -> _Text:
    if not math.isfinite(value):
        return _Text("(0/0)" if math.isnan(value) else f"({math.copysign(1, value):.0f}/0)")
    return _Text(repr(value).removesuffix(".0"), MATHEMATICS.sign_rank if value < 0 else _ATOM)


def _joined(left: _Text, symbol: str, right: _Text) -> _Text:
    """With the brackets that keep the order of the operations, and so their rounding."""
    rank = MATHEMATICS.ranks[symbol]
    chains = symbol != "^" and symbol not in COMPARISONS
    shown = symbol if symbol in "*/^" else f" {_WORDS.get(symbol, symbol)} "
    is_signed = right.text.startswith("-") and symbol in "+-*/"
    return _Text(
        left.above(rank - chains) + shown + right.above(_ATOM if is_signed else rank), rank
    )
