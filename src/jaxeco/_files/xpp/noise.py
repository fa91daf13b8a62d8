"""XPP's `wiener` parameters, as a diffusion.

XPPAUT draws each anew at every step, with a variance of 1/dt. So what multiplies one in a rate is the
factor of its dW.
"""

import dataclasses
from collections.abc import Sequence

from jaxeco._files.equations.lowering import Lowering
from jaxeco._files.equations.tree import (
    MAX_TERMS,
    Call,
    Chain,
    Definition,
    Expression,
    LineError,
    Name,
    Number,
    Source,
    is_short,
    joined,
    names_in,
)
from jaxeco._files.xpp.trees import Expander

# What multiplies each wiener parameter, and under "" the rest.
Parts = dict[str, Expression]

_ZERO = Number(0.0)


def with_noise(source: Source, wieners: Sequence[Definition]) -> Source:
    if not wieners:
        return source
    # Outside the rates, such a parameter has no value that means anything.
    drawn = [own._replace(expression=Call("wiener", (_ZERO,))) for own in wieners]
    source = dataclasses.replace(source, definitions=(*drawn, *source.definitions))
    split = _NoiseSplitter(Lowering(source), [own.name.lower() for own in wieners])
    parts = [split.of(rate) for rate in source.rates]
    pairs = list(zip(source.rates, parts, strict=True))
    noises = [
        tuple(rate._replace(expression=own[key]) for rate, own in pairs if key in own)
        for key in split.wieners
    ]
    noises = [own for own in noises if own]
    states = [part.name for own in noises for part in own]
    is_shared = not len(noises) == len(states) == len(set(states))
    return dataclasses.replace(
        source,
        rates=tuple(rate._replace(expression=own.get("", _ZERO)) for rate, own in pairs),
        diffusion=() if is_shared else tuple(own[0] for own in noises),
        shared_noises=tuple(noises) if is_shared else (),
    )


class _NoiseSplitter:
    def __init__(self, lowering: Lowering, wieners: list[str]) -> None:
        self.lowering, self.wieners, self.line = lowering, wieners, None
        self.expand = Expander(lowering)
        self.known: dict[str, Parts] = {key: {key: Number(1.0)} for key in wieners}
        for key, definition in lowering.quantities.items():
            if key not in self.known:
                try:
                    parts = self.of(definition)
                except LineError:
                    # It matters only if a rate uses it.
                    parts = {"?": _ZERO}
                if parts.keys() != {""}:
                    self.known[key] = dict(parts)

    def of(self, definition: Definition) -> Parts:
        self.line = definition.line
        written = self.expand(definition.expression, {key: Name(key) for key in self.known})
        if not self._has_noise(written):
            return {"": definition.expression}
        parts = self._split(written)
        if not all(is_short(part, MAX_TERMS) for part in parts.values()):
            raise LineError(self.line, f"the equations expand to more than {MAX_TERMS:,} terms.")
        return parts

    def _has_noise(self, expression: Expression) -> bool:
        return any(name.lower() in self.known for name in names_in(expression))

    def _split(self, expression: Expression) -> Parts:
        if not self._has_noise(expression):
            return {"": expression}
        if isinstance(expression, Name) and "?" not in self.known[expression.text.lower()]:
            return self.known[expression.text.lower()]
        if isinstance(expression, Chain):
            left = self._split(expression.first)
            for symbol, operand in expression.rest:
                left = self._joined(left, symbol, self._split(operand))
            return left
        if isinstance(expression, Call):
            return self._call(expression)
        raise self._refusal()

    def _call(self, call: Call) -> Parts:
        key, arguments = call.function.lower(), call.arguments
        if function := self.lowering.functions.get(key):
            scope = dict(zip(map(str.lower, function.arguments), arguments, strict=False))
            return self._split(self.expand(function.expression, {}, scope))
        if key == "-":
            return {k: Call("-", (part,)) for k, part in self._split(arguments[0]).items()}
        if key == "if" and not self._has_noise(arguments[0]):
            yes, no = map(self._split, arguments[1:])
            return {
                k: Call("if", (arguments[0], yes.get(k, _ZERO), no.get(k, _ZERO))) for k in yes | no
            }
        raise self._refusal()

    def _joined(self, left: Parts, symbol: str, right: Parts) -> Parts:
        if symbol in ("+", "-"):
            alone = {k: v if symbol == "+" else Call("-", (v,)) for k, v in right.items()}
            both = {k: joined(left[k], symbol, right[k]) for k in left.keys() & right.keys()}
            return left | alone | both
        if right.keys() == {""} and (symbol in ("*", "/") or left.keys() == {""}):
            return {key: joined(part, symbol, right[""]) for key, part in left.items()}
        if symbol == "*" and left.keys() == {""}:
            return {key: joined(left[""], symbol, part) for key, part in right.items()}
        raise self._refusal()

    def _refusal(self) -> LineError:
        return LineError(
            self.line,
            "a wiener parameter must enter a rate as a term or a factor, as in sigma*x*w. Inside a "
            "function or a power its effect would depend on the step.",
        )
