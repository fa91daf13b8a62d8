"""A model: a pure JAX function with named states and parameters."""

import dataclasses
import functools
import pickle
from collections.abc import Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxeco._core import InputError, array_functions, checks
from jaxeco._core.equations import About, Equations, Range
from jaxeco._core.events import Event, Pulse
from jaxeco._core.flows import Flow
from jaxeco._core.freezing import frozen
from jaxeco._core.jax_internals import is_traced
from jaxeco._core.layout import Layout
from jaxeco._core.params import Params, parameter_value
from jaxeco._core.renaming import renamed
from jaxeco._core.starts import linked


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
        return Model(
            *renamed(self.params, self._equations, self._about, {**(names or {}), **named})
        )

    def without_events(self) -> "Model":
        """A copy with the rates alone, and no events or pulses."""
        equations = dataclasses.replace(self._equations, events=(), pulses=())
        return Model(self.params, equations, self._about)

    def frozen_at(self, t: float) -> "Model":
        """A copy whose forcing stays as it is at the time `t`, or repeats the period that begins then."""
        return Model(self.params, frozen(self._equations, checks.number("t", t)), self._about)

    def __reduce__(self) -> tuple[Any, ...]:
        """Its functions go by value, since a decorated one's name is the model's."""
        import cloudpickle

        return _unpickled, (dict(self.params), cloudpickle.dumps((self._equations, self._about)))

    def __copy__(self) -> "Model":
        return self

    def __deepcopy__(self, _: Any) -> "Model":
        return self

    def __repr__(self) -> str:
        return f"<Model {title(self)}: states {listed_states(self)}; params {self.params!r}>"


def _unpickled(params: dict[str, Any], rest: bytes) -> Model:
    return Model(Params(params), *_loaded(rest))


# A worker that is sent a model with each task compiles it once.
_loaded = functools.lru_cache(maxsize=16)(pickle.loads)


def layout_with(of: Model, names: Iterable[Any]) -> Layout:
    """Its layout, with any of these that are array parameters, even if they have no dimensions."""
    layout = of._about.layout
    for name in (name for name in names if name in of.params):
        layout = layout.with_indices(name, np.shape(of.params[name]))
    return layout


def entry_of(of: Model, name: Any) -> tuple[str, int] | None:
    """For a name such as `contacts[0-4,5-9]`, the array parameter and the flat index in it."""
    array = name.partition("[")[0] if isinstance(name, str) else ""
    if array not in of.params or name in of.params or not np.ndim(of.params[array]):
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
    about |= {"start": linked(dict(about["start"]))} if "start" in about else {}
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
    if not isinstance(name, str) or name not in of.params:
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


def _concrete(value: Any) -> Any:
    return value if is_traced(value) else float(value)
