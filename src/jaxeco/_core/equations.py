"""The parts of a model apart from its parameters' values: its equations, and what is said of them."""

import dataclasses
import weakref
from collections.abc import Callable
from typing import Any

from jaxeco._core import InputError
from jaxeco._core.events import Event, Pulse
from jaxeco._core.flows import Flow
from jaxeco._core.layout import Layout

Rates = Callable[[Any, Any, Any], Any]
Range = tuple[float, float]
Start = float | Callable[[Any], Any]


class SharedInputs(dict[str, Any]):
    """Shared by all equations with the same names and shapes, for as long as any of them exists."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _shared_for, (self["key"],)


_shared_inputs: weakref.WeakValueDictionary[Any, SharedInputs] = weakref.WeakValueDictionary()


def _shared_for(key: Any) -> SharedInputs:
    return _shared_inputs.setdefault(key, SharedInputs(key=key))


@dataclasses.dataclass(frozen=True)
class Equations:
    """All that compiled code depends on, and so the key of every cache of it."""

    rates: Rates
    states: tuple[str, ...]
    parameter_shapes: tuple[tuple[str, tuple[int, ...]], ...]
    period: float | Callable[[Any], Any] | None = None
    angles: tuple[str, ...] = ()
    outputs: tuple[tuple[str, Rates], ...] = ()
    events: tuple[Event, ...] = ()
    pulses: tuple[Pulse, ...] = ()
    flows: tuple[Flow, ...] = ()
    diffusion: Rates | tuple[Rates, ...] | None = None
    # Of the states that are concentrations: a number, or a function of the parameters.
    volumes: tuple[tuple[str, Start], ...] = ()
    # Whether the diffusion is in Stratonovich's sense, and not in Itô's.
    is_stratonovich: bool = False
    shared: SharedInputs = dataclasses.field(init=False, compare=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "shared", _shared_for((self.states, self.parameter_shapes)))


@dataclasses.dataclass(frozen=True)
class About:
    """What is known of a model apart from its equations. Mappings are pairs, to be hashable."""

    name: str = "model"
    ranges: tuple[tuple[str, Range], ...] = ()
    # A number, or a function of the parameters.
    start: tuple[tuple[str, Start], ...] = ()
    preset: str | None = None
    citation: str | None = None
    meanings: tuple[tuple[str, str], ...] = ()
    # The default starts of a basin map: (low, high, count) for an axis, or a fixed value.
    view: tuple[tuple[str, float | tuple[float, float, int]], ...] = ()
    # A natural end time for a simulation.
    horizon: float | None = None
    # The user's names that a result needs for itself, each with the one that stands in for it.
    aliases: tuple[tuple[str, str], ...] = ()
    layout: Layout = dataclasses.field(default_factory=Layout)
    # The parameters that are species held at a level, which replicates list beside the others.
    held_species: tuple[str, ...] = ()
    # The states that have no range, and yet may be negative.
    signed: tuple[str, ...] = ()
    # Each constant that a file computed from a state's start, with that state and that start.
    from_start: tuple[tuple[str, str, float], ...] = ()


def is_from_file(function: Any) -> bool:
    """Such a function reads `p` by key, and works on whole columns of NumPy's as on numbers."""
    return getattr(function, "is_from_file", False)


def require_distinct(names: tuple[str, ...]) -> None:
    seen: set[str] = set()
    for name in names:
        if not isinstance(name, str) or not name:
            raise InputError(
                f"The name of a state, parameter or output must be text, not {name!r}."
            )
        if name in seen:
            raise InputError(f"The name {name!r} is used twice. Give each its own name.")
        seen.add(name)
