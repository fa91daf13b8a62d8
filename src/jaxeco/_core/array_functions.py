"""Functions that are written for a model's arrays, as functions of their elements."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxeco._core import InputError
from jaxeco._core.layout import Layout


def arrays_of(layout: Layout, y: Any) -> Any:
    """What a function gets as `y`: one array if all the states have one shape, and else a tuple."""
    shapes: list[Any] = [layout.shape(name) for name in layout.states]
    if len(set(shapes)) == 1:
        return y.reshape(len(shapes), *shapes[0])
    ends = [0, *itertools.accumulate(map(math.prod, shapes))]
    return tuple(y[a:b].reshape(shape) for a, b, shape in zip(ends, ends[1:], shapes, strict=False))


def vector_of(layout: Layout, values: Any, what: str) -> Any:
    """One value for each element, from one for each state. Elements in a row are left as they are."""
    states = list(layout.states)
    if isinstance(values, Mapping) and values.keys() == set(states):
        values = [values[name] for name in states]
    if isinstance(values, Mapping):
        return layout.spread(values, what)
    if not isinstance(values, tuple | list):
        if np.ndim(values) < 2 and (len(states) > 1 or values is None):
            return values
        if np.shape(values) == (math.prod(layout.shape(states[0])),):
            return values
        is_bare = len(states) == 1 and np.shape(values) != (1, *layout.shape(states[0]))
        values = [values] if is_bare else list(values)
    if len(values) != len(states):
        if not any(map(np.ndim, values)):
            return values
        raise InputError(
            f"{what} has {len(values)} parts, for the {len(states)} states {', '.join(states)}. "
            "Give one array for each state, in order."
        )
    parts = []
    for name, value in zip(states, map(jnp.asarray, values), strict=True):
        if value.shape:
            layout.require_shape(f"{what} of {name}", name, value.shape)
        parts.append(jnp.broadcast_to(value, layout.shape(name)).ravel())
    return jnp.concatenate(parts)


@dataclasses.dataclass(frozen=True)
class OfArrays:
    """A function of `(t, y, p)`. If it gives values of the states, `gives` is what errors call one."""

    function: Callable[..., Any]
    layout: Layout
    gives: str | None = None

    def __call__(self, t: Any, y: Any, p: Any) -> Any:
        result = self.function(t, arrays_of(self.layout, y), p)
        return vector_of(self.layout, result, self.gives) if self.gives else result

    @property
    def __wrapped__(self) -> Callable[..., Any]:
        return self.function


def of_arrays(function: Any, layout: Layout, gives: str | None = None) -> Any:
    is_needed = callable(function) and layout.has_array_states
    return OfArrays(function, layout, gives) if is_needed else function


def with_array_effect(jump: Any, layout: Layout) -> Any:
    """An event or a pulse."""
    changes = {"effect": of_arrays(jump.effect, layout, "The new value")}
    changes |= {"when": of_arrays(jump.when, layout)} if hasattr(jump, "when") else {}
    return dataclasses.replace(jump, **changes) if layout.has_array_states else jump


@dataclasses.dataclass(frozen=True)
class Whole:
    """An output, or a start that is a function, with its elements in a row."""

    function: Callable[..., Any]
    layout: Layout
    name: str

    def __call__(self, *arguments: Any) -> Any:
        value = jnp.asarray(self.function(*arguments))
        if value.shape:
            self.layout.require_shape(f"The function for {self.name}", self.name, value.shape)
        return jnp.broadcast_to(value, self.layout.shape(self.name)).ravel()


@dataclasses.dataclass(frozen=True)
class Element:
    whole: Callable[..., Any]
    index: int

    def __call__(self, *arguments: Any) -> Any:
        return self.whole(*arguments)[self.index]


def by_element(functions: Mapping[str, Any], layout: Layout, what: str) -> dict[str, Any]:
    """`Layout.spread`, for values that may be functions."""
    found: dict[str, Any] = {}
    for name, function in functions.items():
        if not (callable(function) and layout):
            own = layout.spread({name: function}, what)
        else:
            whole = Whole(function, layout, name)
            own = {element: Element(whole, i) for i, element in enumerate(layout.elements(name))}
        found = own | found if name in layout.arrays else found | own
    return found


def values_of(functions: Mapping[str, Any], *arguments: Any) -> dict[str, Any]:
    """Of each function, with that of an array called once for all its elements."""
    wholes: dict[int, Any] = {}

    def value(function: Any) -> Any:
        if not isinstance(function, Element):
            return function(*arguments)
        if id(function.whole) not in wholes:
            wholes[id(function.whole)] = jnp.unstack(function.whole(*arguments))
        return wholes[id(function.whole)][function.index]

    return {name: value(function) for name, function in functions.items()}
