"""Calls of a model's other functions: outputs, conditions, effects, and starts."""

import itertools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxeco._core import InputError
from jaxeco._core.equations import Rates, is_from_file
from jaxeco._core.jax_internals import leaves_read
from jaxeco._core.model import Model, require_states
from jaxeco._core.params import Params

# `changed_states` for one model: from an effect, the time and the states.
Changes = Callable[[Rates | None, Any, Any], dict[int, jax.Array]]


def value_of(of: Model, function: Rates, t: Any, x: Any) -> jax.Array:
    """The one number, or truth value, that an output or a condition gives."""
    given = function(t, x, jax.tree.map(jnp.asarray, of.params))
    value = jnp.zeros(0) if given is None else jnp.asarray(given)
    if value.size != 1:
        raise InputError(f"It returns {value.size} values, where one is needed.")
    return value.reshape(()) if value.dtype == bool else value.reshape(()).astype(x.dtype)


def changed_states(of: Model, effect: Rates | None, t: Any, x: Any) -> dict[int, jax.Array]:
    """The new value of each state that the effect of a pulse or an event gives, by its place."""
    new = {} if effect is None else effect(t, x, jax.tree.map(jnp.asarray, of.params))
    if not isinstance(new, Mapping):
        new = jnp.zeros(0) if new is None else jnp.ravel(jnp.asarray(new, x.dtype))
        if new.shape != x.shape:
            raise InputError(
                f"The effect returns {new.size} values for the {x.size} states of {of.name}. "
                "Return them all, or a mapping with those that change."
            )
        return dict(enumerate(new))
    for name, value in new.items():
        if name in of.params:
            raise InputError(
                f"{name!r} is a parameter, which cannot change in a run. Make it a state of rate 0."
            )
        require_states(of, [name])
        if np.size(value) != 1:
            raise InputError(f"The effect gives {name} {np.size(value)} values. Give it one.")
    return {of.states.index(k): jnp.asarray(v, x.dtype).reshape(()) for k, v in new.items()}


def parameters_read(start: Callable[[Any], Any], params: Params) -> frozenset[str]:
    shapes = jax.tree.map(lambda value: jax.ShapeDtypeStruct(value.shape, float), params)
    return frozenset(itertools.compress(params, leaves_read(start, shapes)))


def parameter_column(
    function: Callable[[Any], Any], params: Params, varied: Mapping[str, np.ndarray]
) -> np.ndarray:
    """A function of the parameters alone, such as a start or the period, for each member."""

    def of(own: Mapping[str, Any]) -> Any:
        return function(Params({**params, **own}))

    if is_from_file(function) and all(column.ndim == 1 for column in varied.values()):
        return np.asarray(of(varied), float)
    with jax.default_device(jax.devices("cpu")[0]):
        return np.asarray(jax.vmap(of)({k: v[:] for k, v in varied.items()}), float).ravel()
