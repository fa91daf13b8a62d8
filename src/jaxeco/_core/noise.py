"""Calls of a model's account of chance: the rates of its flows, and its diffusion."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxeco._core import InputError
from jaxeco._core.array_functions import values_of
from jaxeco._core.equations import Equations, Rates
from jaxeco._core.model import Model, require_states

KINDS = ("demographic", "environmental")


def require_none_of(options: Mapping[str, Any]) -> None:
    """Those of noise, in a request without it."""
    for name in (name for name, value in options.items() if value is not None):
        raise InputError(
            f'{name} is for runs with noise. Add noise="demographic" or "environmental" (--noise), '
            "or leave it out."
        )


def flow_rates(of: Model, t: Any, x: Any) -> jax.Array:
    """Those of the flows that the model was given."""
    functions = {str(i): flow.rate for i, flow in enumerate(of.flows)}
    values = values_of(functions, t, x, jax.tree.map(jnp.asarray, of.params))
    return jnp.stack([jnp.asarray(value, x.dtype).reshape(()) for value in values.values()])


def diffusions(of: Model) -> tuple[Rates, ...]:
    """One function if each state has a noise of its own, and else one for each noise."""
    given = of._equations.diffusion
    return given if isinstance(given, tuple) else () if given is None else (given,)


def strengths(of: Model, function: Rates, t: Any, x: Any) -> jax.Array:
    """What one of the `diffusions` gives for each state. A mapping leaves out those with none."""
    given = function(t, x, jax.tree.map(jnp.asarray, of.params))
    if isinstance(given, Mapping):
        require_states(of, given)
        given = [given.get(name, 0.0) for name in of.states]
    if isinstance(given, tuple | list) and given:
        given = jnp.concatenate([jnp.ravel(jnp.asarray(part, x.dtype)) for part in given])
    vector = jnp.zeros(0) if given is None else jnp.atleast_1d(jnp.asarray(given, x.dtype))
    if vector.shape != x.shape:
        raise InputError(
            f"It returns {vector.size} values for {x.size} states. Return one for each, or a mapping "
            "with those that have noise. For noises that states share, give a list of such functions."
        )
    return vector


def volumes(of: Model) -> jax.Array:
    """The individuals in one unit of each state: more than 1 for a concentration in a vessel."""
    given = dict(of._equations.volumes)
    functions = {name: volume for name, volume in given.items() if callable(volume)}
    given |= values_of(functions, jax.tree.map(jnp.asarray, of.params))
    return jnp.stack([jnp.asarray(given.get(name, 1.0), float) for name in of.states])


@dataclasses.dataclass(frozen=True)
class _InItosSense:
    equations: Equations

    def __call__(self, t: Any, y: Any, p: Any) -> jax.Array:
        model, drift = Model(p, self.equations), 0.0
        for function in diffusions(model):
            own = functools.partial(strengths, model, function, t)
            # A row for each noise, and the states that it acts on.
            is_shared = isinstance(self.equations.diffusion, tuple)
            for acts in np.ones((1, len(y))) if is_shared else np.eye(len(y)):
                drift += acts * jax.jvp(own, (y,), (acts * own(y),))[1] / 2
        # A root's slope at zero is infinite, and the noise there is none.
        return model(t, y) + jnp.where(drift == drift, drift, 0)


def in_itos_sense(of: Model) -> Model:
    """With the drift that its noise makes, if that is in Stratonovich's sense."""
    if not of._equations.is_stratonovich:
        return of
    own = dataclasses.replace(
        of._equations, rates=_InItosSense(of._equations), is_stratonovich=False
    )
    return Model(of.params, own, of._about)
