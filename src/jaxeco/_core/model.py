"""A model: a pure JAX function with named states and parameters."""

import dataclasses
import math
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxeco._core import array_functions, checks, noise
from jaxeco._core.errors import InputError
from jaxeco._core.events import Event, Pulse, listed
from jaxeco._core.jax_internals import is_traced
from jaxeco._core.layout import Layout
from jaxeco._core.model_calls import is_from_file
from jaxeco._core.model_checks import check_function
from jaxeco._core.noise import Flow
from jaxeco._core.params import Params, parameter_value, require_attributes

Rates = Callable[[Any, Any, Any], Any]
Range = tuple[float, float]
Start = float | Callable[[Any], Any]


class Keepsake(dict[str, Any]):
    """Shared by all equations with the same names and shapes, for as long as any of them exists."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _keepsake, (self["key"],)


_keepsakes: weakref.WeakValueDictionary[Any, Keepsake] = weakref.WeakValueDictionary()


def _keepsake(key: Any) -> Keepsake:
    return _keepsakes.setdefault(key, Keepsake(key=key))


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
    keepsake: Keepsake = dataclasses.field(init=False, compare=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "keepsake", _keepsake((self.states, self.parameter_shapes)))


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


class Model(eqx.Module):
    """An immutable ODE model, made by `jaxeco.model`. Its parameters are its pytree leaves."""

    params: Params
    _equations: Equations = eqx.field(static=True)
    _about: About = eqx.field(static=True, default=About())

    @property
    def name(self) -> str:
        return self._about.name

    @property
    def states(self) -> tuple[str, ...]:
        """Their names. An array has one for each element, such as `I[0-4]`."""
        return self._equations.states

    @property
    def coords(self) -> dict[str, tuple[Any, ...]]:
        """The labels along each dimension."""
        return dict(self._about.layout.coords)

    @property
    def dims(self) -> dict[str, tuple[str, ...]]:
        """The dimensions of each state, parameter or output that has any."""
        return dict(self._about.layout.dims)

    @property
    def ranges(self) -> dict[str, Range]:
        """The range of interest of each state that has one."""
        return dict(self._about.ranges)

    @property
    def start(self) -> dict[str, float]:
        """The default start: as given, or else the middle of the state's range."""
        known: dict[str, Any] = {name: (low + high) / 2 for name, (low, high) in self._about.ranges}
        functions = {name: value for name, value in self._about.start if callable(value)}
        values = array_functions.values_of(functions, self.params)
        known |= dict(self._about.start) | {name: _concrete(v) for name, v in values.items()}
        return {name: known[name] for name in self.states if name in known}

    @property
    def angles(self) -> tuple[str, ...]:
        return self._equations.angles

    @property
    def outputs(self) -> tuple[str, ...]:
        """The names of the derived quantities that `simulate` records."""
        return tuple(name for name, _ in self._equations.outputs)

    @property
    def events(self) -> tuple[Event, ...]:
        return self._equations.events

    @property
    def pulses(self) -> tuple[Pulse, ...]:
        return self._equations.pulses

    @property
    def flows(self) -> tuple[Flow, ...]:
        """Those that were given, with one for each element of an array."""
        return self._equations.flows

    @property
    def period(self) -> Any:
        """The period of the forcing, or None."""
        period = self._equations.period
        return period(self.params) if callable(period) else period

    def __call__(self, t: Any, y: Any) -> jax.Array:
        """The rates at time `t` and state `y`: an array in the states' order, or a mapping."""
        params = jax.tree.map(jnp.asarray, self.params)
        rates = self._equations.rates(t, state_vector(self, y), params)
        return _rate_vector(self, rates)

    def jacobian(self, t: Any, y: Any) -> jax.Array:
        """The derivative of the rates by the states, by automatic differentiation."""
        return jax.jacfwd(lambda state: self(t, state))(state_vector(self, y))

    def with_params(self, values: Mapping[str, Any] | None = None, /, **named: Any) -> "Model":
        """A copy with other parameter values. Nothing is recompiled for it."""
        params = dict(self.params)
        shapes = dict(self._equations.parameter_shapes)
        for name, value in {**(values or {}), **named}.items():
            if entry := entry_of(self, name):
                name, value = entry[0], _with_entry(params[entry[0]], entry[1], name, value)
            require_parameter(self, name)
            if name in self._about.layout.arrays and not np.ndim(
                value := parameter_value(name, value)
            ):
                value = value + np.zeros(shapes[name])
            params[name] = parameter_value(name, value)
            if params[name].shape != shapes[name]:
                raise InputError(
                    f"Parameter {name!r} has shape {shapes[name]}, not {params[name].shape}. "
                    "To try several values, pass them in an ensemble such as jaxeco.grid."
                )
        return Model(Params(params), self._equations, self._about)

    def with_start(self, values: Mapping[str, Any] | None = None, /, **named: Any) -> "Model":
        """A copy with other default starting values, which also fix any conserved total."""
        given = self._about.layout.spread({**(values or {}), **named}, "The start")
        require_states(self, given)
        start = {k: checks.number(f"The start of {k!r}", value) for k, value in given.items()}
        return described(self, start=dict(self._about.start) | start)

    def with_names(self, names: Mapping[str, str] | None = None, /, **named: str) -> "Model":
        """A copy in which some states, parameters or outputs have other names."""
        from jaxeco._core.renaming import renamed

        return renamed(self, {**(names or {}), **named})

    def without_events(self) -> "Model":
        """A copy with the rates alone, and no events or pulses."""
        equations = dataclasses.replace(self._equations, events=(), pulses=())
        return Model(self.params, equations, self._about)

    def __repr__(self) -> str:
        return f"<Model {title(self)}: states {listed_states(self)}; params {self.params!r}>"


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
        names = _state_names(states)
        values = {key: parameter_value(key, value) for key, value in (params or {}).items()}
        require_distinct((*names, *values, *(outputs or {})))
        if not is_from_file(function):
            require_attributes(values)
        layout = Layout.of(coords, dims, names, (*values, *(outputs or {})))
        for key in values.keys() & layout.arrays:
            layout.require_shape(f"The value of {key}", key, values[key].shape)
        names, starts = (
            layout.flat(names),
            array_functions.by_element(start or {}, layout, "The start"),
        )
        wrapped = layout.flat((angles,) if isinstance(angles, str) else angles)
        for state in (*wrapped, *starts):
            if state not in names:
                raise InputError(f"There is no state {state!r}. {checks.suggestion(state, names)}")
        given = states if isinstance(states, Mapping) else {}
        ranges = dict.fromkeys(wrapped, (-math.pi, math.pi)) | _ranges(layout, given)
        own = {key: array_functions.of_arrays(f, layout) for key, f in (outputs or {}).items()}
        own = array_functions.by_element(own, layout, "The output")
        if layout:
            require_distinct((*names, *values, *layout.flat(outputs or {})))

        def jumps(argument: str, kind: Any, given: Any) -> tuple[Any, ...]:
            return tuple(
                array_functions.with_array_effect(j, layout) for j in listed(argument, kind, given)
            )

        def in_arrays(own: Any) -> Any:
            return array_functions.of_arrays(own, layout, "The diffusion")

        equations = Equations(
            array_functions.of_arrays(function, layout, "The rate"),
            names,
            tuple((key, value.shape) for key, value in values.items()),
            period if period is None or callable(period) else checks.positive("period", period),
            wrapped,
            tuple((key, own[key]) for key in layout.flat(outputs or {})),
            jumps("events", Event, events),
            tuple(pulse for pulse in jumps("pulses", Pulse, pulses) if pulse.times),
            noise.by_element(listed("flows", Flow, flows), layout, names),
            (tuple(map(in_arrays, diffusion)) or None)
            if isinstance(diffusion, Sequence)
            else in_arrays(diffusion),
        )
        about = About(
            name=name or getattr(function, "__name__", "model").strip("<>"),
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


def _ranges(layout: Layout, given: Mapping[str, Any]) -> dict[str, Range]:
    found = {}
    for name, ends in given.items():
        if name in layout.arrays and isinstance(ends, tuple | list) and len(ends) == 2:
            low, high = (layout.spread({name: end}, "An end of the range") for end in ends)
            found |= {key: checks.interval(key, (low[key], high[key])) for key in low}
        elif ends is not None:
            found |= dict.fromkeys(layout.elements(name), checks.interval(name, ends))
    return found


def layout_with(of: Model, names: Iterable[Any]) -> Layout:
    """Its layout, with any of these that are array parameters, even if they have no dimensions."""
    layout = of._about.layout
    for name in (name for name in names if name in of.params):
        layout = layout.with_indices(name, np.shape(of.params[name]))
    return layout


def entry_of(of: Model, name: Any) -> tuple[str, int] | None:
    """For a name such as `contacts[0-4,5-9]`, the array parameter and the flat index in it."""
    array = name.partition("[")[0] if isinstance(name, str) else ""
    if name in of.params or array not in of.params or not np.ndim(of.params[array]):
        return None
    index = layout_with(of, [array]).index(array, name)
    return None if index is None else (array, index)


def _with_entry(array: Any, index: int, name: str, value: Any) -> Any:
    if (value := parameter_value(name, value)).shape:
        raise InputError(f"Parameter {name!r} has shape (), not {value.shape}.")
    xp = jnp if is_traced((array, value)) else np
    return xp.where(np.arange(array.size).reshape(array.shape) == index, value, array)


def listed_states(of: Model) -> str:
    return ", ".join(of._about.layout.gathered(of.states))


def described(base: Model, **about: Any) -> Model:
    """`base` with some fields of its `About` replaced. Mappings may be given as such."""
    pairs = {k: tuple(v.items()) if isinstance(v, Mapping) else v for k, v in about.items()}
    return Model(base.params, base._equations, dataclasses.replace(base._about, **pairs))


def title(of: Model) -> str:
    return f"{of.name}:{of._about.preset}" if of._about.preset else of.name


def require_model(candidate: Any) -> Model:
    if not isinstance(candidate, Model):
        raise InputError(
            f"Expected a model, not {candidate!r}. Make one with jaxeco.model, "
            "jaxeco.load_model or a call such as jaxeco.models.<name>(preset)."
        )
    return candidate


def hint(of: Model, name: Any, known: Iterable[str]) -> str:
    """What may have been meant by a name that is not among the `known`."""
    array = str(name).partition("[")[0]
    if array in (layout := layout_with(of, [array])).arrays:
        first, last = layout.elements(array)[0], layout.elements(array)[-1]
        return f"{array} is an array, whose elements go from {first!r} to {last!r}."
    return checks.suggestion(name, layout.gathered(known))


def require_parameter(of: Model, name: str) -> None:
    if name in of.states or name in of._about.layout.states:
        raise InputError(f"{name!r} is a state of {of.name}, and a parameter is needed here.")
    if name not in of.params:
        raise InputError(f"{of.name} has no parameter {name!r}. {hint(of, name, of.params)}")


def require_states(of: Model, names: Iterable[str]) -> None:
    for name in names:
        if name not in of.states:
            raise InputError(f"{of.name} has no state {name!r}. {hint(of, name, of.states)}")


def state_vector(of: Model, y: Any) -> jax.Array:
    """A state given by position or by name, as an array of floats."""
    if (layout := of._about.layout).has_array_states:
        y = array_functions.vector_of(layout, y, "The value")
    if isinstance(y, Mapping):
        require_states(of, y)
        named = {**of.start, **y}
        if missing := [name for name in of.states if name not in named]:
            raise InputError(f"Give a value for {', '.join(missing)}: {of.name} has no default.")
        y = [named[name] for name in of.states]
    vector = jnp.atleast_1d(jnp.asarray(y))
    if vector.shape != (len(of.states),):
        raise InputError(
            f"{of.name} has {len(of.states)} states ({listed_states(of)}), "
            f"but the state given has shape {vector.shape}."
        )
    return vector if jnp.issubdtype(vector.dtype, jnp.inexact) else vector.astype(float)


def _rate_vector(of: Model, rates: Any) -> jax.Array:
    if rates is None:
        raise InputError(f"{of.name} returns nothing. Return one rate for each state.")
    if isinstance(rates, Mapping):
        require_states(of, rates)
        rates = [rates[name] for name in of.states if name in rates]
    if isinstance(rates, tuple | list):
        rates = jnp.concatenate([jnp.ravel(jnp.asarray(r)) for r in rates] or [jnp.zeros(0)])
    vector = jnp.atleast_1d(jnp.asarray(rates))
    if vector.shape != (len(of.states),):
        got = vector.size if vector.ndim == 1 else f"an array of shape {vector.shape} as its"
        raise InputError(
            f"{of.name} has {len(of.states)} states ({listed_states(of)}) but returns {got} "
            "rates. Return one rate for each state, in order."
        )
    return vector if jnp.issubdtype(vector.dtype, jnp.inexact) else vector.astype(float)


def _state_names(states: Any) -> tuple[str, ...]:
    if isinstance(states, str) or not isinstance(states, Sequence | Mapping) or not states:
        raise InputError(
            f"states must be a list of names, or a mapping from name to range, not {states!r}."
        )
    return tuple(states)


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


def _concrete(value: Any) -> Any:
    return value if is_traced(value) else float(value)
