"""A number that is computed outside JAX, as a JAX scalar with first derivatives."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxeco._core import InputError
from jaxeco._core.jax_internals import is_traced, outside_traces
from jaxeco._core.model import Model
from jaxeco._core.params import Params
from jaxeco._core.progress import listening

# The relative step of a central difference, for values that are good to about 1e-11.
_STEP = 1e-4
_MOST_ENTRIES = 512


def as_scalar(compute: Callable[[Model], float], model: Model) -> jax.Array:
    """`compute(model)`. Under `jit` or `vmap`, where no error can be raised, one gives NaN."""
    traced = {k: v for k, v in model.params.items() if is_traced(v)}
    known = {k: np.ones(v.shape) if k in traced else v for k, v in model.params.items()}
    base = Model(Params(known), model._equations, model._about)

    def value(own: dict[str, Any], may_raise: bool = False) -> Any:
        try:
            with outside_traces(), listening(None):
                return compute(base.with_params(jax.tree.map(np.asarray, own)))
        except InputError:
            if may_raise:
                raise
            return np.nan

    def slopes(own: dict[str, Any]) -> dict[str, Any]:
        own, middle = jax.tree.map(lambda v: np.array(v, float), own), value(own)
        found = jax.tree.map(np.zeros_like, own)
        for name, place in ((k, place) for k, v in own.items() for place in np.ndindex(v.shape)):
            step = np.zeros_like(own[name])
            step[place] = _STEP * (abs(own[name][place]) or _STEP)
            low, high = (value(own | {name: own[name] + side * step}) for side in (-1, 1))
            # At the edge of the values that make sense, one side must do.
            sides = np.array([middle - low, high - middle]) / step[place]
            found[name][place] = (
                sides[np.isfinite(sides)].mean() if np.isfinite(sides).any() else np.nan
            )
        return found

    def called(function: Callable[..., Any], like: Any, own: dict[str, Any]) -> Any:
        shapes = jax.tree.map(
            lambda v: jax.ShapeDtypeStruct(np.shape(v), jnp.result_type(float)), like
        )

        def typed(own: dict[str, Any]) -> Any:
            return jax.tree.map(lambda v, s: np.asarray(v, s.dtype), function(own), shapes)

        if is_traced(own):
            return jax.pure_callback(typed, shapes, own, vmap_method="sequential")
        return jax.tree.map(jnp.asarray, typed(own))

    @jax.custom_jvp
    def scalar(own: dict[str, Any]) -> jax.Array:
        may_raise = not is_traced(own)
        return called(lambda own: value(own, may_raise), 0.0, own)

    @scalar.defjvp
    def derivative(primals: Any, changes: Any) -> tuple[Any, Any]:
        (own,), (change,) = primals, changes
        if sum(map(np.size, own.values())) > _MOST_ENTRIES:
            raise InputError(
                f"Along a cycle, a threshold has derivatives by at most {_MOST_ENTRIES} numbers. "
                "Make a long table a constant of the model, and not a parameter."
            )
        result, found = scalar(own), called(slopes, own, own)
        return result, sum(jnp.sum(found[name] * change[name]) for name in own)

    return scalar(traced) if traced else jnp.asarray(compute(model), float)
