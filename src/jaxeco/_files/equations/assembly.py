"""A model from a file's checked equations, whatever kind of file it was."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxeco._core import InputError
from jaxeco._core.array_functions import by_element
from jaxeco._core.definition import model
from jaxeco._core.equations import Start
from jaxeco._core.events import Event, OrderedEvent, Pulse
from jaxeco._core.flows import Flow
from jaxeco._core.model import Model, described
from jaxeco._core.starts import Following, linked
from jaxeco._files.equations.lowering import Lowering
from jaxeco._files.equations.program import Change, OfParameters, OfStarts, Quantity
from jaxeco._files.equations.tree import Definition, LineError, StatedEvent


def assembled(
    lowering: Lowering,
    ranges: Mapping[str, Any],
    start: Mapping[str, Any] | None = None,
    **settings: Any,
) -> Model:
    """`start` has the starts that are no expressions, and `settings` further keywords of `model`."""
    source = lowering.source
    if source.layout:
        changes = (change for jump in (*source.events, *source.pulses) for change in jump.changes)
        for part in (*source.rates, *source.outputs, *source.starts, *changes, *source.of_noise):
            lowering.require_shape(part, part.name)
        for event in source.events:
            lowering.require_shape(event.when, "a condition")
        settings |= {"coords": dict(source.layout.coords), "dims": source.layout.arrays}
    noises = [change_of(lowering, own) for own in source.shared_noises]
    made = model(
        lowering.program(source.rates),
        states=ranges,
        params=source.parameters,
        start=_starts(lowering, start or {}),
        outputs={output.name: Quantity(lowering.program([output])) for output in source.outputs},
        events=[_event(lowering, event) for event in source.events],
        pulses=[Pulse(pulse.times, change_of(lowering, pulse.changes)) for pulse in source.pulses],
        flows=[
            Flow(Quantity(lowering.program([own.rate])), dict(own.change), name=own.name)
            for own in source.flows
        ],
        diffusion=change_of(lowering, source.diffusion) if source.diffusion else noises,
        **settings,
    )
    volumes = {own.name: _volume(lowering, own) for own in source.volumes}
    volumes = tuple(by_element(volumes, source.layout, "The volume").items())
    sense = {"is_stratonovich": source.is_stratonovich}
    equations = dataclasses.replace(made._equations, volumes=volumes, **sense)
    return described(Model(made.params, equations, made._about), signed=source.signed)


def _volume(lowering: Lowering, given: Definition) -> Start:
    return of_parameters(lowering, given._replace(name=f"the volume of {given.name}"))[0]


def of_parameters(lowering: Lowering, given: Definition) -> tuple[Start, Any]:
    """A number if it is one, and else a function of the parameters; and its value now."""
    function = OfParameters(lowering.program([given._replace(is_constant=True)]))
    value = function(lowering.source.parameters)
    value = value if np.ndim(value) else float(value)
    return function if function.program.uses("parameter") else value, value


def _starts(lowering: Lowering, more: Mapping[str, Any]) -> dict[str, Any]:
    source = lowering.source
    starts = {own.name: _start(lowering, own) for own in source.starts} | dict(more)
    try:
        starts = linked(starts)
    except InputError as error:
        line = next(own.line for own in source.starts if isinstance(starts[own.name], Following))
        raise LineError(line, str(error)) from None
    for own in source.starts:
        value = start(source.parameters) if callable(start := starts[own.name]) else start
        if not np.isfinite(np.asarray(value, float)).all():
            raise LineError(own.line, f"the start of {own.name} is not finite.")
    return starts


def _start(lowering: Lowering, given: Definition) -> Start:
    source, named = lowering.source, given._replace(name=f"the start of {given.name}")
    program = lowering.program([named])
    places = tuple(step.detail for step in program.steps if step.operation == "state")
    if places and not program.uses("time") and not source.layout:
        return Following(OfStarts(program, places), tuple(source.states[i] for i in places))
    return of_parameters(lowering, named)[0]


def change_of(lowering: Lowering, changes: tuple[Definition, ...]) -> Change:
    return Change(lowering.program(changes), tuple(change.name for change in changes))


def _event(lowering: Lowering, event: StatedEvent) -> Event:
    parts = (
        Quantity(lowering.program([event.when])),
        change_of(lowering, event.changes) if event.changes else None,
    )
    options = {"stop": event.stop, "at_start": event.at_start, "name": event.name}
    if event.persistent and not event.simultaneous:
        return Event(*parts, **options)
    return OrderedEvent(
        *parts, simultaneous=event.simultaneous, persistent=event.persistent, **options
    )
