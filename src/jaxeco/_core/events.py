"""Sudden changes of state: events, when a condition comes true, and pulses, at given times."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxeco._core import InputError
from jaxeco._core.checks import suggestion
from jaxeco._core.ensemble import as_floats
from jaxeco._core.jax_internals import is_traced


@dataclasses.dataclass(frozen=True)
class Event:
    """Something that happens when a condition on the states or the time comes true.

    Events of one moment act in the order of the model's list, each on what the one before left.

    Args:
        when: A JAX function `when(t, y, p)`. The event happens when its number rises through 0, or
            when its truth value turns true.
        effect: A JAX function `effect(t, y, p)`. It returns the new state, or a mapping with the new
            values of the states that change.
        stop: Whether the run ends there, after any effect.
        at_start: Whether it also happens at time 0, if the condition already holds.
        name: What messages and the report call it.
    """

    when: Callable[[Any, Any, Any], Any]
    effect: Callable[[Any, Any, Any], Any] | None = None
    _: dataclasses.KW_ONLY
    stop: bool = False
    at_start: bool = False
    name: str | None = None

    def __post_init__(self) -> None:
        if not callable(self.when):
            raise InputError(
                f"An event's when must be a function when(t, y, p), not {self.when!r}."
            )
        if self.effect is not None and not callable(self.effect):
            raise InputError(
                f"An event's effect must be a function effect(t, y, p), not {self.effect!r}."
            )
        if self.effect is None and not self.stop:
            raise InputError("This event would do nothing. Give it an effect, or stop=True.")


@dataclasses.dataclass(frozen=True)
class OrderedEvent(Event):
    """With SBML's two further choices, which matter only among events of one moment."""

    # Its effect is computed from the state before any of them.
    simultaneous: bool = False
    # It happens even if an earlier one has made its condition false again.
    persistent: bool = True


def is_simultaneous(event: Event) -> bool:
    return isinstance(event, OrderedEvent) and event.simultaneous


def is_persistent(event: Event) -> bool:
    return not isinstance(event, OrderedEvent) or event.persistent


def event_title(event: Event, index: int) -> str:
    return f"event {event.name!r}" if event.name else f"event {index + 1}"


@dataclasses.dataclass(frozen=True)
class Pulse:
    """A sudden change of state, such as a harvest, a vaccination or a release.

    Args:
        times: When it happens: a time or a sequence of them. In a model with a `period` they lie
            within one period, and repeat. A time may be a parameter's name, and in `solve` it may
            be traced.
        effect: A JAX function `effect(t, y, p)`. It returns the new state, or a mapping with the new
            values of the states that change.
    """

    times: Any
    effect: Callable[[Any, Any, Any], Any]

    def __post_init__(self) -> None:
        given = [self.times] if isinstance(self.times, str) else self.times
        if is_traced(given):
            times = tuple(jnp.ravel(jnp.asarray(given, float)))
        elif isinstance(given, list | tuple) and (names := [k for k in given if _is_name(k)]):
            others = [own for own in given if not _is_name(own)]
            times = (*names, *finite_times("A pulse's times", others).tolist())
        else:
            times = tuple(finite_times("A pulse's times", self.times).tolist())
        object.__setattr__(self, "times", times)
        if not callable(self.effect):
            raise InputError(
                f"A pulse's effect must be a function effect(t, y, p), not {self.effect!r}."
            )


@dataclasses.dataclass(frozen=True)
class Once(Pulse):
    """One that does not repeat with the model's period."""


def _is_name(time: Any) -> bool:
    return isinstance(time, str) and not time.lstrip("+-.")[:1].isdigit()


@dataclasses.dataclass(frozen=True)
class _IsPast:
    """Rises through 0 at the time that a parameter gives, in every period if there is one."""

    name: str
    period: Any

    def __call__(self, t: Any, y: Any, p: Any) -> Any:
        if self.period is None:
            return t - p[self.name]
        period: Any = self.period(p) if callable(self.period) else self.period
        return jnp.sin(2 * np.pi * (t - p[self.name]) / period)


def by_their_times(
    pulses: Sequence[Pulse], params: Mapping[str, Any], period: Any = None
) -> tuple[tuple[Pulse, ...], tuple[Event, ...]]:
    """The pulses at fixed times; and an event for each time that is a parameter."""
    fixed, events = [], []
    for pulse in pulses:
        if is_traced(pulse.times):
            raise InputError(
                "A pulse's time is traced, which only solve's own pulses= takes. Otherwise make it a "
                'parameter, and give its name, as in Pulse("day", effect).'
            )
        names = [own for own in pulse.times if isinstance(own, str)]
        for name in names:
            if name not in params or np.ndim(params[name]):
                raise InputError(
                    f"A pulse's times must be real numbers, or the names of parameters that are. "
                    f"{name!r} is neither. {suggestion(name, params)}"
                )
            events.append(Event(_IsPast(name, period), pulse.effect, name=f"pulse at {name}"))
        if times := pulse.times[len(names) :]:
            fixed.append(dataclasses.replace(pulse, times=times))
    return tuple(fixed), tuple(events)


def finite_times(what: str, times: Any) -> np.ndarray:
    if isinstance(times, list | tuple | range | np.ndarray) and np.size(times) == 0:
        return np.zeros(0)
    array = np.atleast_1d(as_floats(what, times))
    if array.ndim > 1 or not np.isfinite(array).all():
        raise InputError(f"{what} must be finite, and one time or a flat list of them.")
    return array


def listed(argument: str, kind: type[Any], given: Any) -> tuple[Any, ...]:
    """One event or pulse, or several, as a tuple."""
    items = [given] if isinstance(given, kind) else given
    if not isinstance(items, Sequence) or not all(isinstance(item, kind) for item in items):
        raise InputError(
            f"{argument} must be a jaxeco.{kind.__name__} or a list of them, not {given!r}."
        )
    return tuple(items)
