"""A change of state written as text, such as `S=S/2; R=R+S/2`, for a pulse."""

import numpy as np

from jaxeco._core.errors import InputError
from jaxeco._core.model import Model, require_states
from jaxeco._files.equations.dialects import MATHEMATICS
from jaxeco._files.equations.lowering import Lowering
from jaxeco._files.equations.parser import parse
from jaxeco._files.equations.program import Change, source_of
from jaxeco._files.equations.tree import Definition, LineError, Name, Source
from jaxeco._files.tables.axis_text import split_assignment


def parse_change(text: str, model: Model) -> Change:
    parts = [split_assignment(part, "EXPRESSION") for part in text.strip().rstrip(";").split(";")]
    states = tuple(name for name, _ in parts)
    layout = model._about.layout
    require_states(model, layout.flat(states))
    if len(set(states)) < len(states):
        raise InputError(f"{text!r} changes a state twice. Keep one.")
    numbers = {
        name: value
        for name, value in model.params.items()
        if name in layout.arrays or not np.ndim(value)
    }
    series = stated.series if (stated := source_of(model)) else ()
    rates = tuple(Definition(state, Name(state)) for state in layout.states or model.states)
    source = Source(MATHEMATICS, rates, numbers, series=series, layout=layout)
    try:
        changes = [Definition(name, parse(value, MATHEMATICS, None)) for name, value in parts]
        return Change(Lowering(source).program(changes), states)
    except LineError as error:
        raise InputError(f"Cannot read {text!r}: {error}") from None
