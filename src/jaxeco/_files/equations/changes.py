"""Interventions written as text: a pulse such as `S=S/2; R=R+S/2@1,2`, sums, sections and aims."""

import dataclasses
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxeco._core import InputError
from jaxeco._core.events import Pulse
from jaxeco._core.model import Model, require_states
from jaxeco._files.equations.dialects import MATHEMATICS
from jaxeco._files.equations.lowering import Lowering
from jaxeco._files.equations.parser import parse
from jaxeco._files.equations.program import Change, source_of
from jaxeco._files.equations.tree import Definition, LineError, Name, Source
from jaxeco._files.tables.axis_text import parse_axis, split_assignment


def parse_pulse(text: str, model: Model) -> Pulse:
    change, at, times = text.rpartition("@")
    if not at:
        raise InputError(f"Cannot read the pulse {text!r}. Write it as x=x/2@1,2,3.")
    return Pulse(parse_axis("the pulse", times), _change(change, model))


def parse_surface(text: Any, model: Model) -> Callable[..., Any]:
    """An expression that is 0 on a section, as a function of `(t, y, p)`."""
    if re.match(r"[^()]*[<>=]", text):
        raise InputError(
            f"Write the section {text!r} as what is 0 on it: x - 0.5, and not x > 0.5."
        )
    return _OneValue(_program(text, [("the section", text)], model))


def parse_formula(text: str, model: Model, more: Sequence[str]) -> Callable[..., Any]:
    """As a function of `(t, y, p)`, where `p` also has a number for each of `more` names."""
    return _OneValue(_program(text, [("the formula", text)], model, more))


def parse_aim(text: str, model: Model) -> Any:
    """The name of a state, an output or a tally's rate as it is; any other expression as a function."""
    names = (*model.states, *model.outputs, *model._about.layout.states)
    if text.removesuffix("_rate") in names or text in names:
        return text
    if text not in model.params and (text.isidentifier() or text in model._about.layout.arrays):
        return text
    return _OneValue(_program(text, [("the aim", text)], model), text)


@dataclasses.dataclass(frozen=True)
class _OneValue:
    program: Any
    label: str = ""

    def __call__(self, t: Any, y: Any, p: Any) -> Any:
        return self.program(t, y, p)[0]


def with_sums(levels: Mapping[str, Any], model: Model) -> dict[Any, Any]:
    """Each name such as `A+B` as a tuple."""
    own = {*model.states, *model.outputs, *model.dims}
    return {k if k in own else tuple(map(str.strip, k.split("+"))): v for k, v in levels.items()}


def _change(text: str, model: Model) -> Change:
    parts = [split_assignment(part, "EXPRESSION") for part in text.strip().rstrip(";").split(";")]
    states = tuple(name for name, _ in parts)
    layout = model._about.layout
    require_states(model, layout.flat(states))
    if len(set(states)) < len(states):
        raise InputError(f"{text!r} changes a state twice. Keep one.")
    return Change(_program(text, parts, model), states)


def _program(
    text: str, parts: list[tuple[str, str]], model: Model, more: Sequence[str] = ()
) -> Any:
    layout = model._about.layout
    numbers = {
        name: value
        for name, value in model.params.items()
        if name in layout.arrays or not np.ndim(value)
    }
    numbers |= dict.fromkeys(more, np.float64(0))
    series = stated.series if (stated := source_of(model)) else ()
    rates = tuple(Definition(state, Name(state)) for state in layout.states or model.states)
    source = Source(MATHEMATICS, rates, numbers, series=series, layout=layout)
    try:
        changes = [Definition(name, parse(value, MATHEMATICS, None)) for name, value in parts]
        return Lowering(source).program(changes)
    except LineError as error:
        raise InputError(f"Cannot read {text!r}: {error}") from None
