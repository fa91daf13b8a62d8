"""A user's function and its description, checked and made a `Model`."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from jaxeco._core import InputError, array_functions, checks
from jaxeco._core.equations import About, Equations, Range, Rates, is_from_file, require_distinct
from jaxeco._core.events import Event, Pulse, by_their_times, listed
from jaxeco._core.flows import Flow, by_element
from jaxeco._core.layout import Layout
from jaxeco._core.model import Model
from jaxeco._core.model_checks import check_function
from jaxeco._core.params import Params, parameter_value, require_attributes
from jaxeco._core.snapshot import snapshot


def model(
    rates: Rates | None = None,
    /,
    *,
    states: Sequence[str] | Mapping[str, Any],
    params: Mapping[str, Any] | None = None,
    start: Mapping[str, Any] | None = None,
    period: float | Callable[[Any], Any] | None = None,
    angles: Sequence[str] = (),
    name: str | None = None,
    outputs: Mapping[str, Rates] | None = None,
    events: Event | Sequence[Event] = (),
    pulses: Pulse | Sequence[Pulse] = (),
    coords: Mapping[str, Any] | None = None,
    dims: Mapping[str, str | Sequence[str]] | None = None,
    flows: Flow | Sequence[Flow] = (),
    diffusion: Rates | Sequence[Rates] | None = None,
) -> Any:
    """Turn a pure JAX function `rates(t, y, p)` into a `Model`; usually used as a decorator.

    The model keeps the values that its functions read from outside, such as globals, as they are now.

    Args:
        rates: Returns one rate for each state. `y` is an array; `p.K` is the parameter `K`.
        states: Names, or a mapping from name to its range of interest `(low, high)`. A range says
            where starts are drawn and equilibria are sought; it never clamps. A state without one
            is taken to be non-negative and of any magnitude.
        params: Each parameter's value, a number or an array.
        start: Default starting values, each a number or a function of `p`. A state left out starts
            in the middle of its range.
        period: The period of the forcing: a number, or a function of `p`.
        angles: The states that wrap at 2π.
        name: What results call the model; by default the function's name.
        outputs: Derived quantities that `simulate` records, each a function of `(t, y, p)`.
        events: Changes of state that happen when a condition comes true.
        pulses: Changes of state at given times. With a `period` they repeat.
        coords: The labels along each dimension, such as age groups; or how many there are.
        dims: The dimensions of the states, parameters and outputs that are arrays. `y` then holds
            an array for each such state, and its range and start hold for all its elements.
        flows: The events of demographic noise, which must add up to the rates. By default they are
            read from the rates' terms.
        diffusion: For environmental noise, a function of `(t, y, p)` that gives the factor of each
            state's own dW, in Itô's sense. For noises that states share, a list with one for each.
    """

    def build(function: Rates) -> Model:
        if not callable(function):
            raise InputError(f"A model is made from a function rates(t, y, p), not {function!r}.")
        for argument, given in (("params", params), ("start", start), ("outputs", outputs)):
            if not isinstance(given, Mapping | None):
                raise InputError(
                    f"{argument} must be a mapping from names to values, not {given!r}."
                )
        title, function = (
            name or getattr(function, "__name__", "model").strip("<>"),
            snapshot(function),
        )
        names = _state_names(states)
        values = {key: parameter_value(key, value) for key, value in (params or {}).items()}
        require_distinct((*names, *values, *(outputs or {})))
        if not is_from_file(function):
            require_attributes(values)
        layout = Layout.of(coords, dims, names, (*values, *(outputs or {})))
        for key in values.keys() & layout.arrays:
            layout.require_shape(f"The value of {key}", key, values[key].shape)
        names = layout.flat(names)
        starts = array_functions.by_element(_snapshots(start), layout, "The start")
        wrapped = layout.flat((angles,) if isinstance(angles, str) else angles)
        for state in (*wrapped, *starts):
            if state not in names:
                raise InputError(f"There is no state {state!r}. {checks.suggestion(state, names)}")
        given = states if isinstance(states, Mapping) else {}
        ranges = dict.fromkeys(wrapped, (-math.pi, math.pi)) | _ranges(layout, given)
        own = {key: array_functions.of_arrays(f, layout) for key, f in _snapshots(outputs).items()}
        own = array_functions.by_element(own, layout, "The output")
        if layout:
            require_distinct((*names, *values, *layout.flat(outputs or {})))

        def jumps(argument: str, kind: Any, given: Any) -> tuple[Any, ...]:
            return tuple(
                array_functions.with_array_effect(j, layout) for j in _listed(argument, kind, given)
            )

        def in_arrays(own: Any) -> Any:
            return array_functions.of_arrays(snapshot(own), layout, "The diffusion")

        cycle = period if period is None or callable(period) else checks.positive("period", period)
        fixed, timed = by_their_times(jumps("pulses", Pulse, pulses), values, snapshot(cycle))
        equations = Equations(
            array_functions.of_arrays(function, layout, "The rate"),
            names,
            tuple((key, value.shape) for key, value in values.items()),
            snapshot(cycle),
            wrapped,
            tuple((key, own[key]) for key in layout.flat(outputs or {})),
            jumps("events", Event, events) + timed,
            fixed,
            by_element(_listed("flows", Flow, flows), layout, names),
            (tuple(map(in_arrays, diffusion)) or None)
            if isinstance(diffusion, Sequence)
            else in_arrays(diffusion),
        )
        about = About(
            name=title,
            ranges=tuple((key, ranges[key]) for key in names if key in ranges),
            start=tuple(
                (key, value if callable(value) else checks.number(f"The start of {key!r}", value))
                for key, value in starts.items()
            ),
            layout=layout,
        )
        result = Model(Params(values), equations, about)
        check_function(result)
        return result

    return build if rates is None else build(rates)


def _snapshots(functions: Mapping[str, Any] | None) -> dict[str, Any]:
    return {name: snapshot(function) for name, function in (functions or {}).items()}


def _listed(argument: str, kind: Any, given: Any) -> tuple[Any, ...]:
    """Events, pulses or flows, with snapshots of their functions."""
    return tuple(
        dataclasses.replace(own, **_snapshots(vars(own))) for own in listed(argument, kind, given)
    )


def _ranges(layout: Layout, given: Mapping[str, Any]) -> dict[str, Range]:
    found = {}
    for name, ends in given.items():
        if name in layout.arrays and isinstance(ends, tuple | list) and len(ends) == 2:
            low, high = (layout.spread({name: end}, "An end of the range") for end in ends)
            found |= {key: checks.interval(key, (low[key], high[key])) for key in low}
        elif ends is not None:
            found |= dict.fromkeys(layout.elements(name), checks.interval(name, ends))
    return found


def _state_names(states: Any) -> tuple[str, ...]:
    if isinstance(states, str) or not isinstance(states, Sequence | Mapping) or not states:
        raise InputError(
            f"states must be a list of names, or a mapping from name to range, not {states!r}."
        )
    return tuple(states)
