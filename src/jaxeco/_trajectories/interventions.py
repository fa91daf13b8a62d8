"""What interrupts a run: pulses, jumps in the forcing, and stopping thresholds."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxeco._core import InputError, checks
from jaxeco._core.array_functions import with_array_effect
from jaxeco._core.events import Event, Pulse, listed
from jaxeco._core.jax_internals import is_traced
from jaxeco._core.model import Model
from jaxeco._core.model_calls import changed_states
from jaxeco._core.params import Params
from jaxeco._core.renaming import adapted
from jaxeco._core.snapshot import snapshot
from jaxeco._trajectories.clock import times_from

# A jump is approached and left at this relative distance, so that rounding in the model's own
# arithmetic on the time cannot put a stage on the wrong side of it.
_MARGIN_ULPS = 8


@dataclasses.dataclass(frozen=True)
class Effect:
    """A pulse's effect, as a function for `Engine.map`."""

    function: Callable[[Any, Any, Any], Any]

    def __call__(self, model: Model, t: Any, x: Any) -> jax.Array:
        new = changed_states(model, self.function, t, x)
        return jnp.stack(list((dict(enumerate(x)) | new).values()))


class Leg(NamedTuple):
    """A stretch of time with smooth rates, and the pulses that come at its start, at `nominal`."""

    start: float
    end: float
    nominal: float
    effects: tuple[Effect, ...]


def checked_pulses(model: Model, pulses: Any) -> list[Pulse]:
    """With effects that keep what they read, and take flat states."""
    found = []
    for pulse in listed("pulses", Pulse, pulses):
        pulse = dataclasses.replace(pulse, effect=snapshot(pulse.effect))
        found.append(pulse := with_array_effect(pulse, model._about.layout))
        try:
            jax.eval_shape(Effect(pulse.effect), model, 0.0, np.ones(len(model.states)))
        except jax.errors.ConcretizationTypeError as error:
            raise InputError(
                "A pulse's effect uses Python's `if` or `float` on a state, a parameter or the "
                "time. Use jnp.where(condition, a, b) instead."
            ) from error
    return found


def with_more(model: Model, params: Mapping[str, Any], **jumps: tuple[Any, ...]) -> Model:
    """With further parameters, which its own functions do not see; and `events` or `pulses`."""
    if not params and not any(jumps.values()):
        return model
    equations = adapted(model._equations, {})
    shapes = ((name, np.shape(value)) for name, value in params.items())
    equations = dataclasses.replace(
        equations,
        parameter_shapes=(*equations.parameter_shapes, *shapes),
        events=(*equations.events, *jumps.get("events", ())),
        # At one time, a run's own pulses come before the model's.
        pulses=(*jumps.get("pulses", ()), *equations.pulses),
    )
    return Model(Params({**model.params, **params}), equations, model._about)


def legs(
    model: Model, t0: float, t_end: float, jumps: Any, pulses: Sequence[Pulse], precision: str
) -> list[Leg]:
    """The run cut at each jump and pulse. A pulse at the very end does not happen."""
    jump_times = set(times_from(t0, "jumps", jumps).tolist())
    effects: dict[float, tuple[Effect, ...]] = {}
    for pulse in pulses:
        effect = Effect(pulse.effect)
        for time in times_from(t0, "A pulse's times", pulse.times).tolist():
            effects[time] = (*effects.get(time, ()), effect)
    starts = sorted({t0} | {time for time in jump_times | effects.keys() if time < t_end})

    def gap(time: float) -> float:
        return float(margin(time, t0, precision)) if time in jump_times else 0.0

    effects = effects if t_end > t0 else {}
    spans = zip(starts, [*starts[1:], t_end], strict=True)
    return [Leg(a + gap(a), b - gap(b), a, effects.get(a, ())) for a, b in spans]


def margin(times: Any, t0: float, precision: str) -> Any:
    # A run from before 0 needs a margin at 0 too.
    size = np.maximum(np.abs(times), -t0 if t0 > -np.inf else 0)
    return _MARGIN_ULPS * float(np.finfo(precision).eps) * size


def reachable_times(times: np.ndarray, legs: list[Leg]) -> np.ndarray:
    """The output times, with any that falls on a jump moved to the end of the leg before it."""
    ends = np.array([leg.end for leg in legs])
    return np.minimum(times, ends[np.searchsorted([leg.nominal for leg in legs[1:]], times)])


@dataclasses.dataclass(frozen=True)
class _HasReached:
    """Whether a sum of states and outputs is at or past the parameter `level`."""

    states: tuple[int, ...]
    outputs: tuple[Callable[[Any, Any, Any], Any], ...]
    level: str
    from_above: bool

    def __call__(self, t: Any, y: Any, p: Any) -> Any:
        parts = [*(y[i] for i in self.states), *(output(t, y, p) for output in self.outputs)]
        total = sum(parts[1:], parts[0])
        return total <= p[self.level] if self.from_above else total >= p[self.level]


def with_thresholds(model: Model, below: Any, above: Any) -> Model:
    """Each threshold as an event that stops the run. Levels are parameters, so none recompiles."""
    events, levels = [], {}
    outputs, known = dict(adapted(model._equations, {}).outputs), (*model.states, *model.outputs)
    for argument, given in (("stop_below", below), ("stop_above", above)):
        if given is not None and not isinstance(given, Mapping):
            raise InputError(f"{argument} must map a state to its threshold, not {given!r}.")
        for key, level in (given or {}).items():
            names = dict.fromkeys(
                model._about.layout.flat(key if isinstance(key, tuple) and key else (key,))
            )
            for name in names:
                if name not in known:
                    kinds, hint = " or output" * bool(outputs), checks.suggestion(name, known)
                    raise InputError(f"{model.name} has no state{kinds} {name!r}. {hint}")
            if not is_traced(level):
                level = np.float64(checks.number(f"The threshold of {key!r}", level))
                if not np.isfinite(level):
                    raise InputError(f"The threshold of {key!r} must be finite, not {level}.")
            when = _HasReached(
                tuple(model.states.index(name) for name in names if name not in outputs),
                tuple(outputs[name] for name in names if name in outputs),
                f"(threshold {len(events)})",
                argument == "stop_below",
            )
            events.append(Event(when, stop=True, at_start=True))
            levels[when.level] = level
    return with_more(model, levels, events=tuple(events))
