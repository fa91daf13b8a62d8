"""XPP's expressions with sums and shifts written out, and with other values for some states."""

from collections.abc import Mapping

from jaxeco._files.equations.lowering import SUM_INDEX, Lowering
from jaxeco._files.equations.tree import (
    MAX_TERMS,
    Call,
    Chain,
    Expression,
    LineError,
    Name,
    Number,
    parts_of,
)

Values = Mapping[str, Expression]


class Expander:
    """A function is written out only where its call could not stand for it."""

    def __init__(self, lowering: Lowering) -> None:
        self.lowering, self.key, self.terms = lowering, lowering.key, 0
        self._words: dict[str, set[str]] = {}

    def __call__(
        self, expression: Expression, new: Values, scope: Values | None = None
    ) -> Expression:
        """`new` has the values that replace states, and `scope` those of arguments, by their keys."""
        scope, self.terms = scope or {}, self.terms + 1
        if self.terms > MAX_TERMS:
            raise LineError(None, f"the equations expand to more than {MAX_TERMS:,} terms.")
        if isinstance(expression, Number):
            return expression
        if isinstance(expression, Name):
            key = self.key(expression.text)
            return scope.get(key) or new.get(key) or expression
        if isinstance(expression, Chain):
            rest = tuple((symbol, self(operand, new, scope)) for symbol, operand in expression.rest)
            return Chain(self(expression.first, new, scope), rest)
        return self._call(expression, new, scope)

    def _call(self, call: Call, new: Values, scope: Values) -> Expression:
        key, lowering = self.key(call.function), self.lowering
        if key == "sum" and len(call.arguments) == 3:
            low, high = (self._whole(self(end, new, scope)) for end in call.arguments[:2])
            if low is not None and high is not None:
                first, *rest = [
                    self(call.arguments[2], new, {**scope, SUM_INDEX: Number(float(i))})
                    for i in range(low, high + 1)
                ] or [Number(0.0)]
                return Chain(first, tuple(("+", term) for term in rest)) if rest else first
        if key == "shift" and len(call.arguments) == 2 and isinstance(call.arguments[0], Name):
            offset = self._whole(self(call.arguments[1], new, scope))
            if name := offset is not None and lowering.shifted(call.arguments[0].text, offset):
                return self(Name(name), new)
            return call
        arguments = tuple(self(argument, new, scope) for argument in call.arguments)
        function = lowering.functions.get(key)
        is_sound = function and len(arguments) == len(function.arguments)
        if function and is_sound and not self._words_of(key).isdisjoint({"sum", "shift", *new}):
            own = dict(zip(map(self.key, function.arguments), arguments, strict=True))
            return self(function.expression, new, own)
        return Call(call.function, arguments)

    def _whole(self, expression: Expression) -> int | None:
        try:
            return self.lowering.whole(expression, {})
        except LineError:
            return None

    def _words_of(self, key: str) -> set[str]:
        """The names and functions that a function uses, also through others."""
        if key not in self._words:
            function, words = self.lowering.functions[key], set()
            for part in parts_of(function.expression):
                if isinstance(part, Name) and part.text.lower() not in map(
                    self.key, function.arguments
                ):
                    words.add(self.key(part.text))
                elif isinstance(part, Call):
                    called = self.key(part.function)
                    words |= (
                        self._words_of(called) if called in self.lowering.functions else {called}
                    )
            self._words[key] = words
        return self._words[key]
