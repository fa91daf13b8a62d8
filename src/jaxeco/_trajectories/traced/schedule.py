"""A run's own pulses, jumps and thresholds, as parts of its model. What is traced becomes a parameter."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxeco._core.events import Once, Pulse, by_their_times
from jaxeco._core.jax_internals import Traced, is_traced, traced
from jaxeco._core.model import Model
from jaxeco._core.model_calls import changed_states
from jaxeco._core.params import Params
from jaxeco._core.renaming import adapted_function
from jaxeco._core.rows import ranks_within
from jaxeco._trajectories import interventions
from jaxeco._trajectories.clock import times_from


def with_interventions(
    model: Model, t0: float, jumps: Any, pulses: Any, below: Any, above: Any
) -> Model:
    params: dict[str, Any] = {}

    def kept(value: Any) -> str:
        params[name := f"(traced {len(params)})"] = value
        return name

    own = []
    for pulse in interventions.checked_pulses(model, pulses):
        times = list(map(kept, pulse.times)) if is_traced(pulse.times) else pulse.times
        own.append(Pulse(times, _without_tracers(model, pulse.effect, kept)))
    # A jump has no effect, so its time has no derivative.
    if is_traced(jumps):
        times = jax.lax.stop_gradient(Pulse(jumps, _nothing).times)
        own.append(Pulse([kept(time) for time in times], _nothing))
    elif len(times := times_from(t0, "jumps", jumps)):
        own.append(Pulse(times - interventions.margin(times, t0, "float64"), _nothing))
    fixed, events = by_their_times(own, {**model.params, **params})
    once = []
    for pulse in fixed:
        times = (
            np.array(pulse.times)
            if pulse.effect is _nothing
            else times_from(t0, "A pulse's times", pulse.times)
        )
        # One that lists a time twice comes twice.
        turn = ranks_within(times)
        once += [Once(times[turn == k], pulse.effect) for k in range(turn.max() + 1)]
    model = interventions.with_more(model, params, events=events, pulses=tuple(once))
    return interventions.with_thresholds(model, below, above)


def _nothing(t: Any, y: Any, p: Any) -> dict[str, Any]:
    return {}


def _without_tracers(model: Model, effect: Any, kept: Any) -> Any:
    def changes(t: Any, x: Any, params: Params) -> dict[int, Any]:
        return changed_states(Model(params, model._equations), effect, t, x)

    shapes = jax.tree.map(lambda own: jax.ShapeDtypeStruct(np.shape(own), float), model.params)
    program, changed = traced(changes, 0.0, np.ones(len(model.states)), shapes)
    if not is_traced(program.constants):
        return adapted_function(effect, model._equations, {})
    held = [(kept(own), own.dtype) if is_traced(own) else own for own in program.constants]
    states = tuple(model.states[i] for i in sorted(changed))
    return _Hoisted(program.with_constants(()), held, tuple(model.params), states)


@dataclasses.dataclass(frozen=True, eq=False)
class _Hoisted:
    """An effect that reads, as parameters, the traced values which it closed over."""

    program: Traced
    # Each is an array; or a parameter's name, with its own type.
    constants: list[Any]
    params: tuple[str, ...]
    states: tuple[str, ...]

    def __call__(self, t: Any, y: Any, p: Any) -> dict[str, Any]:
        held = [
            p[own[0]].astype(own[1]) if isinstance(own, tuple) else own for own in self.constants
        ]
        inputs = [t, y, *(p[name] for name in self.params)]
        values = self.program.with_constants(held).interpret(
            inputs, lambda value, _: value, lambda operation, args: operation.apply(*args)
        )
        return dict(zip(self.states, values, strict=True))
