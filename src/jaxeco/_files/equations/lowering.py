"""From trees to a program: names looked up, functions and sums expanded, constants folded."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxeco._core import checks
from jaxeco._files.equations.operations import ARITY, BY_COUNT, ON_ARRAYS, OPERATIONS
from jaxeco._files.equations.program import Instruction, RateProgram
from jaxeco._files.equations.tree import (
    MAX_DEPTH,
    MAX_TERMS,
    Call,
    Definition,
    Expression,
    LineError,
    Name,
    Number,
    Source,
)

Scope = dict[str, int]  # A function's arguments, and the index of a sum.

SUM_INDEX = "i'"


def unsupported(feature: str, word: str) -> str:
    return f"{feature} ({word}) are not supported: jaxeco reads ordinary differential equations."


class Lowering:
    """Checks every definition of `source` when it is made; `program` then compiles expressions."""

    def __init__(self, source: Source) -> None:
        self.source, self.dialect, self.key = source, source.dialect, source.dialect.key
        self.steps: list[Instruction] = []
        self.places: dict[Instruction, int] = {}
        self.varies: list[bool] = []
        # Those of the steps that are arrays.
        self.shapes: dict[int, tuple[int, ...]] = {}
        self._unshaped: set[int] = set()
        self.line: int | None = None
        self.terms = self.depth = 0
        self.open: list[Definition] = []
        self.quantities = {self.key(d.name): d for d in source.definitions if not d.arguments}
        self.functions = {self.key(d.name): d for d in source.definitions if d.arguments}
        self.series = {self.key(series.name): series for series in source.series}
        self.order = {key: i for i, key in enumerate(self.quantities)}
        self.values = self._given_values()
        for definition in source.definitions:
            if definition.arguments:
                self.expand(
                    definition, [self.emit(Instruction("argument"))] * len(definition.arguments)
                )
            else:
                self.lookup(definition.name, {})

    def program(self, outputs: Sequence[Definition]) -> RateProgram:
        """Only the steps that the outputs need."""
        results = [self.expand(output, ()) for output in outputs]
        needed, waiting = set(results), list(results)
        while waiting:
            new = set(self.steps[waiting.pop()].inputs) - needed
            needed |= new
            waiting += new
        renumbered = {old: new for new, old in enumerate(sorted(needed))}
        steps = [self.steps[old] for old in renumbered]
        for step in steps:
            if step.operation == "refusal":
                raise LineError(*step.detail)
        steps = [s._replace(inputs=tuple(renumbered[i] for i in s.inputs)) for s in steps]
        return RateProgram(tuple(steps), tuple(renumbered[i] for i in results), self.source)

    def recover(self) -> None:
        """Forget the expression that was being lowered when a fault was found."""
        self.open, self.depth, self.line = [], 0, None

    def _given_values(self) -> dict[str, int]:
        time = self.emit(Instruction("time"))
        if self.source.start_time:
            time = self.apply("add", time, self.number(self.source.start_time))
        built_in = {self.source.time: time} | dict.fromkeys(("pi", "π"), self.number(math.pi))
        values = {key: place for key, place in built_in.items() if key not in self.quantities}
        for i, name in enumerate(self.source.states):
            values[self.key(name)] = place = self.emit(Instruction("state", detail=i))
            self.varies[place] = name not in self.source.held
        for name in self.source.parameters:
            values[self.key(name)] = self.emit(Instruction("parameter", detail=name))
        for name in (*self.source.states, *self.source.parameters):
            if shape := self.source.layout.shape(name):
                self.shapes[values[self.key(name)]] = shape
        for key, series in self.series.items():
            values[key] = self.emit(Instruction("series", (time,), series))
        return values

    def emit(self, step: Instruction) -> int:
        if step not in self.places:
            self.places[step] = len(self.steps)
            self.steps.append(step)
            inherited = any(self.varies[i] for i in step.inputs)
            self.varies.append(inherited or step.operation in ("time", "state"))
        return self.places[step]

    def number(self, value: float) -> int:
        return self.emit(Instruction("number", detail=float(value)))

    def constant(self, place: int) -> float | None:
        return self.steps[place].detail if self.steps[place].operation == "number" else None

    def refusal(self, problem: str) -> int:
        """A fault that counts only if a rate turns out to need this value."""
        return self.emit(Instruction("refusal", detail=(self.line, problem)))

    def apply(self, operation: str, *inputs: int) -> int:
        known, shape = [self.constant(place) for place in inputs], self._shape(operation, inputs)
        if None not in known:
            with np.errstate(all="ignore"):
                return self.number(OPERATIONS[operation](np, *map(np.float64, known)))
        if operation == "if" and known[0] is not None:
            return inputs[1] if known[0] else inputs[2]
        if operation == "xpp_div" and not self.varies[inputs[1]]:
            operation = "div" if known[1] else "xpp_div_by_constant"
        place = self.emit(Instruction(operation, inputs))
        if shape:
            self.shapes[place] = shape
        return place

    def _shape(self, operation: str, inputs: Sequence[int]) -> tuple[int, ...]:
        """That of the result, by NumPy's rules."""
        if not self.shapes and operation not in ON_ARRAYS:
            return ()
        # A function's own definition is checked with arguments of no known shape.
        if any(self.steps[i].operation == "argument" or i in self._unshaped for i in inputs):
            self._unshaped.add(self.emit(Instruction(operation, tuple(inputs))))
            return ()
        shapes = [self.shapes.get(i, ()) for i in inputs]
        word = {"matmul": "@"}.get(operation, operation)
        if operation in ON_ARRAYS and not all(shapes[: 1 + (operation == "matmul")]):
            raise LineError(self.line, f"{word} needs an array. Give the dimensions under [dims].")
        values: list[Any] = [np.broadcast_to(0.0, shape) for shape in shapes]
        if operation in BY_COUNT:
            values[1], size = self.constant(inputs[1]), shapes[0][0]
            if values[1] is None or not (
                -size <= values[1] < size + (operation != "at") and values[1].is_integer()
            ):
                raise LineError(
                    self.line,
                    f"{word} needs a whole number from {-size} to {size - 1} after the array.",
                )
        try:
            if operation in ON_ARRAYS:
                return np.shape(ON_ARRAYS[operation](np, *values))
            return np.broadcast_shapes(*shapes)
        except ValueError:
            listed = " and ".join(str(shape) for shape in shapes if shape)
            raise LineError(
                self.line, f"arrays of the shapes {listed} do not fit together."
            ) from None

    def require_shape(self, definition: Definition, name: str) -> None:
        """That of `name`, or one number for all its elements."""
        layout, shape = self.source.layout, self.shapes.get(self.expand(definition, ()), ())
        if shape and shape != layout.shape(name):
            fix = "" if name in layout.arrays else " Add it up with sum(), or name it under [dims]."
            raise LineError(
                definition.line,
                f"this has the shape {shape}, but {name} has the shape {layout.shape(name)}.{fix}",
            )

    def expand(self, definition: Definition, arguments: Sequence[int]) -> int:
        if any(definition is other for other in self.open):
            circle = " → ".join(
                d.name for d in (*self.open[self.open.index(definition) :], definition)
            )
            raise LineError(definition.line, f"{definition.name} is defined by itself: {circle}.")
        outer_line, self.line = self.line, definition.line
        self.open.append(definition)
        scope = dict(zip(map(self.key, definition.arguments), arguments, strict=True))
        result = self.lower(definition.expression, scope)
        if definition.is_constant and self.varies[result]:
            result = self.refusal(f"{definition.name} must not depend on a state or on the time.")
        self.open.pop()
        self.line = outer_line
        return result

    def lower(self, expression: Expression, scope: Scope) -> int:
        self.terms += 1
        self.depth += 1
        if self.terms > MAX_TERMS:
            raise LineError(self.line, f"the equations expand to more than {MAX_TERMS:,} terms.")
        if self.depth > MAX_DEPTH:
            raise LineError(
                self.line,
                f"definitions nest more than {MAX_DEPTH} levels deep. Put each before its use.",
            )
        if isinstance(expression, Number):
            result = self.number(expression.value)
        elif isinstance(expression, Name):
            result = self.lookup(expression.text, scope)
        elif isinstance(expression, Call):
            result = self.call(expression, scope)
        else:
            result = self.lower(expression.first, scope)
            for symbol, operand in expression.rest:
                operation = self.dialect.operators[symbol]
                result = self.apply(operation, result, self.lower(operand, scope))
        self.depth -= 1
        return result

    def lookup(self, name: str, scope: Scope) -> int:
        key = self.key(name)
        if key in scope:
            return scope[key]
        if self._is_stale(key):
            return self.refusal(
                f"{name} is used before it is defined, so XPPAUT would take its value from the "
                "step before. Move its definition up."
            )
        if key not in self.values:
            if key not in self.quantities:
                raise LineError(self.line, self._unknown(name))
            self.values[key] = self.expand(self.quantities[key], ())
        return self.values[key]

    def _is_stale(self, key: str) -> bool:
        """XPPAUT computes fixed quantities once, in the order of the file."""
        if not self.dialect.is_xpp or key not in self.order or self.quantities[key].is_constant:
            return False
        user = next((d for d in reversed(self.open) if not d.arguments), None)
        if user is None or self.quantities.get(self.key(user.name)) is not user:
            return False
        return user.is_constant or self.order[key] >= self.order[self.key(user.name)]

    def _unknown(self, name: str) -> str:
        if self.key(name) in self.functions or self.key(name) in self.dialect.functions:
            return f"{name} is a function. Give it its arguments, as in {name}(x)."
        if name == "e":
            return "'e' is not defined. Write exp(x) for e^x."
        known = (
            *self.source.states,
            *self.source.parameters,
            *(s.name for s in self.source.series),
        )
        known += tuple(definition.name for definition in self.quantities.values())
        return f"{name!r} is not defined. {checks.suggestion(name, known)}"

    def call(self, call: Call, scope: Scope) -> int:
        key, given = self.key(call.function), len(call.arguments)
        if key in self.functions:
            self._require_count(call, len(self.functions[key].arguments))
            return self.expand(self.functions[key], [self.lower(a, scope) for a in call.arguments])
        if key in self.series and key not in scope:
            self._require_count(call, 1)
            if (time := self.lower(call.arguments[0], scope)) in self.shapes:
                raise LineError(self.line, f"{call.function} is read at one time, not at an array.")
            return self.emit(Instruction("series", (time,), self.series[key]))
        if key in self.dialect.unsupported:
            return self.refusal(unsupported(self.dialect.unsupported[key], call.function))
        if self.dialect.is_xpp and key in ("sum", "shift"):
            self._require_count(call, 3 if key == "sum" else 2)
            return self._sum(call, scope) if key == "sum" else self._shift(call, scope)
        if key not in self.dialect.functions:
            name = call.function
            if key in scope or key in self.values or key in self.quantities:
                raise LineError(
                    self.line, f"{name} is no function. Write a product as {name}*(...)."
                )
            known = (*(d.name for d in self.functions.values()), *self.dialect.functions)
            hint = checks.suggestion(name, filter(str.isidentifier, known))
            raise LineError(self.line, f"there is no function {name!r}. {hint}")
        operation = self.dialect.functions[key]
        inputs = [self.lower(argument, scope) for argument in call.arguments]
        if operation in ("min", "max") and given > 2:
            return functools.reduce(functools.partial(self.apply, operation), inputs)
        self._require_count(call, ARITY[operation])
        return self.apply(operation, *inputs)

    def _require_count(self, call: Call, count: int) -> None:
        if len(call.arguments) != count:
            wanted = f"{count} argument{'s' * (count > 1)}"
            raise LineError(
                self.line, f"{call.function} takes {wanted}, not {len(call.arguments)}."
            )

    def whole(self, expression: Expression, scope: Scope) -> int | None:
        value = self.constant(self.lower(expression, scope))
        return int(value) if value is not None and math.isfinite(value) else None

    def _sum(self, call: Call, scope: Scope) -> int:
        low, high = (self.whole(end, scope) for end in call.arguments[:2])
        if low is None or high is None:
            return self.refusal(
                "a sum whose limits can change is not supported. Declare them with `number`."
            )
        total = None
        for i in range(low, high + 1):
            term = self.lower(call.arguments[2], scope | {SUM_INDEX: self.number(i)})
            total = term if total is None else self.apply("add", total, term)
        return self.number(0) if total is None else total

    def _shift(self, call: Call, scope: Scope) -> int:
        base, offset = call.arguments[0], self.whole(call.arguments[1], scope)
        if offset is None:
            return self.refusal(
                "a shift by an amount that can change is not supported. Declare it with `number`."
            )
        if not isinstance(base, Name) or self.key(base.text) in scope:
            return self.refusal("shift needs the name of a variable or a parameter first.")
        name = self.shifted(base.text, offset)
        if name is None:
            return self.refusal(f"shift({base.text},{offset}) is outside the declared names.")
        return self.lookup(name, {})

    def shifted(self, name: str, offset: int) -> str | None:
        names, place = self._addresses.get(self.key(name), ((), 0))
        return names[place + offset] if 0 <= place + offset < len(names) else None

    @functools.cached_property
    def _addresses(self) -> dict[str, tuple[tuple[str, ...], int]]:
        sequences = self.source.sequences
        return {self.key(name): (names, i) for names in sequences for i, name in enumerate(names)}
