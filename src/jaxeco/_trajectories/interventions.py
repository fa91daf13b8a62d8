"""What interrupts a run: pulses, jumps in the forcing, and stopping thresholds."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxeco._core import checks
from jaxeco._core.ensemble import as_floats
from jaxeco._core.model import Model, require_states
from jaxeco._engines import hermite
from jaxeco._engines.contract import Seen, Step

# A jump is approached and left at this relative distance, so that rounding in the model's own
# arithmetic on the time cannot put a stage on the wrong side of it.
_MARGIN_ULPS = 8


@dataclasses.dataclass(frozen=True)
class Pulse:
    """A sudden change of state, such as a harvest, a vaccination or a release.

    Args:
        times: When it happens: a time or a sequence of them.
        effect: A JAX function `effect(t, y, p)`. It returns the new state, or a mapping with the new
            values of the states that change.
    """

    times: Any
    effect: Callable[[Any, Any, Any], Any]

    def __post_init__(self) -> None:
        object.__setattr__(
            self, "times", tuple(event_times("A pulse's times", self.times).tolist())
        )
        if not callable(self.effect):
            raise TypeError(
                f"A pulse's effect must be a function effect(t, y, p), not {self.effect!r}."
            )


@dataclasses.dataclass(frozen=True)
class Effect:
    """A pulse's effect, as a function for `Engine.map`."""

    function: Callable[[Any, Any, Any], Any]

    def __call__(self, model: Model, t: Any, x: Any) -> jax.Array:
        new = self.function(t, x, jax.tree.map(jnp.asarray, model.params))
        if isinstance(new, Mapping):
            require_states(model, new)
            new = [new.get(name, x[i]) for i, name in enumerate(model.states)]
        new = jnp.zeros(0) if new is None else jnp.ravel(jnp.asarray(new, x.dtype))
        if new.shape != x.shape:
            raise ValueError(
                f"A pulse's effect returns {new.size} values for the {x.size} states of "
                f"{model.name}. Return them all, or a mapping with those that change."
            )
        return new


class Leg(NamedTuple):
    """A stretch of time with smooth rates, and the pulses that come at its start, at `nominal`."""

    start: float
    end: float
    nominal: float
    effects: tuple[Effect, ...]


def event_times(what: str, times: Any) -> np.ndarray:
    if isinstance(times, list | tuple | range | np.ndarray) and np.size(times) == 0:
        return np.zeros(0)
    array = np.atleast_1d(as_floats(what, times))
    if not (np.isfinite(array) & (array >= 0)).all():
        raise ValueError(f"{what} must be finite and not negative: runs start at time 0.")
    return array


def legs(model: Model, t_end: float, jumps: Any, pulses: Any, precision: str) -> list[Leg]:
    """The run cut at each jump and pulse. A pulse at the very end does not happen."""
    pulses = [pulses] if isinstance(pulses, Pulse) else pulses
    if not isinstance(pulses, Sequence) or not all(isinstance(p, Pulse) for p in pulses):
        raise TypeError(f"pulses must be a jaxeco.Pulse or a list of them, not {pulses!r}.")
    jump_times = set(event_times("jumps", jumps).tolist())
    effects: dict[float, tuple[Effect, ...]] = {}
    for pulse in pulses:
        effect = Effect(pulse.effect)
        try:
            jax.eval_shape(effect, model, 0.0, np.ones(len(model.states)))
        except jax.errors.ConcretizationTypeError as error:
            raise TypeError(
                "A pulse's effect uses Python's `if` or `float` on a state, a parameter or the "
                "time. Use jnp.where(condition, a, b) instead."
            ) from error
        for time in pulse.times:
            effects[time] = (*effects.get(time, ()), effect)
    starts = sorted({0.0} | {time for time in jump_times | effects.keys() if time < t_end})

    def margin(time: float) -> float:
        return _MARGIN_ULPS * float(np.finfo(precision).eps) * time if time in jump_times else 0.0

    return [
        Leg(
            start + margin(start), end - margin(end), start, effects.get(start, ()) if t_end else ()
        )
        for start, end in zip(starts, [*starts[1:], t_end], strict=True)
    ]


class Thresholds(NamedTuple):
    """A run stops where `weights @ x <= levels` in any row."""

    weights: Any
    levels: Any


def thresholds(model: Model, below: Any, above: Any) -> Thresholds | None:
    weights, levels = [], []
    for argument, given, direction in (("stop_below", below, 1), ("stop_above", above, -1)):
        if given is not None and not isinstance(given, Mapping):
            raise TypeError(f"{argument} must map a state to its threshold, not {given!r}.")
        for key, level in (given or {}).items():
            names: Iterable[str] = key if isinstance(key, tuple) else (key,)
            require_states(model, names)
            level = checks.number(f"The threshold of {key!r}", level)
            if not np.isfinite(level):
                raise ValueError(f"The threshold of {key!r} must be finite, not {level}.")
            weights.append([direction * (name in names) for name in model.states])
            levels.append(direction * level)
    return Thresholds(np.array(weights, float), np.array(levels)) if levels else None


class Crossing(NamedTuple):
    """The start of the last step, and a time within it by which a threshold has been passed."""

    t: Any
    z: Any
    passed_by: Any


@dataclasses.dataclass(frozen=True)
class StopAtThreshold:
    logged: tuple[bool, ...]

    def __call__(self, step: Step, memory: Crossing, data: Thresholds) -> Seen:
        margins = tuple(jnp.sum(data.weights * x, axis=1) - data.levels for x in step.x)
        speeds = (
            jnp.where(np.array(self.logged), x * k, k) for x, k in zip(step.x, step.k, strict=True)
        )
        slopes = tuple(jnp.sum(data.weights * speed, axis=1) for speed in speeds)
        # A trough may dip under the threshold and come back within one step.
        theta = hermite.turning_point(step.h, margins, slopes)
        dips = (step.h > 0) & (slopes[0] < 0) & (hermite.value(theta, step.h, margins, slopes) <= 0)
        has_passed = jnp.any(margins[1] <= 0)
        fraction = jnp.min(jnp.where(dips, theta, 1))
        return Seen(
            Crossing(step.t, step.z[0], step.t + fraction * step.h), has_passed | jnp.any(dips)
        )
