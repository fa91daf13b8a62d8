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
_WANTED = "(wanted)"


def as_scalar(
    compute: Callable[[Model], tuple[float, bool]], model: Model, is_wanted: Any = None
) -> jax.Array:
    """`compute` gives a value, and whether that is exact enough to have slopes.

    Under `jit` or `vmap`, where no error can be raised, one gives NaN. It is 0 unless it `is_wanted`.
    """
    traced = {k: v for k, v in model.params.items() if is_traced(v)}
    known = {k: np.ones(v.shape) if k in traced else v for k, v in model.params.items()}
    base = Model(Params(known), model._equations, model._about)

    is_too_long = sum(map(np.size, traced.values())) > _MOST_ENTRIES

    def value(own: dict[str, Any], may_raise: bool = False) -> tuple[float, bool]:
        own = jax.tree.map(np.asarray, own)
        try:
            with outside_traces(), listening(None):
                return compute(base.with_params(own)) if own.pop(_WANTED) else (0.0, True)
        except InputError:
            if may_raise:
                raise
            return np.nan, False

    def slopes(own: dict[str, Any]) -> dict[str, Any]:
        own, (middle, is_exact) = jax.tree.map(lambda v: np.array(v, float), own), value(own)
        if not own[_WANTED] or is_too_long or not is_exact:
            return {k: np.full_like(v, np.nan if own[_WANTED] else 0) for k, v in own.items()}
        found = jax.tree.map(np.zeros_like, own)
        for name, place in ((k, place) for k in traced for place in np.ndindex(own[k].shape)):
            step = np.zeros_like(own[name])
            step[place] = _STEP * (abs(own[name][place]) or _STEP)
            low, high = (value(own | {name: own[name] + side * step})[0] for side in (-1, 1))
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
        return called(lambda own: value(own, may_raise)[0], 0.0, own)

    @scalar.defjvp
    def derivative(primals: Any, changes: Any) -> tuple[Any, Any]:
        (own,), (change,) = primals, changes
        if is_too_long and is_wanted is None:
            raise InputError(
                f"Along a cycle, a threshold has derivatives by at most {_MOST_ENTRIES} numbers. "
                "Make a long table a constant of the model, and not a parameter."
            )
        result, found = scalar(own), called(slopes, own, own)
        return result, sum(jnp.sum(found[name] * change[name]) for name in traced)

    return scalar(traced | {_WANTED: 1.0 if is_wanted is None else 1.0 * is_wanted})
