"""How a threshold, or any number computed from a model, responds to each parameter."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import xarray as xr

from jaxeco._core import InputError
from jaxeco._core.members import bind
from jaxeco._core.model import Model
from jaxeco._core.results import result_attrs


def elasticities(
    quantity: Callable[..., Any], model: Model, /, *arguments: Any, **keywords: Any
) -> xr.Dataset:
    """The proportional change in `quantity(model, ...)` for a proportional change in a parameter.

    `quantity` is `reproduction_number`, `invasion_rate` or any differentiable function of a model
    that gives one number; further arguments are passed to it. The derivatives are automatic.

    Returns:
        The quantity's `value`, and over `parameter` each one's `parameter_value`, the `derivative`
        and the `elasticity`, which is derivative * parameter_value / value, or NaN at a value of 0.
    """
    if isinstance(quantity, Model) or not callable(quantity):
        raise InputError(
            "elasticities takes a function and then the model, as in "
            'elasticities(jaxeco.reproduction_number, model, infected=["I"]).'
        )
    members = bind(model, None, parameters_only=True)
    if keywords.get("ensemble") is not None:
        raise InputError("Elasticities are for one set of parameters. Leave out ensemble=.")
    value, slopes = jax.value_and_grad(lambda m: quantity(m, *arguments, **keywords))(model)
    names = [
        f"{name}[{', '.join(map(str, index))}]" if index else name
        for name, values in model.params.items()
        for index in np.ndindex(np.shape(values))
    ]
    held, derivative = (
        np.concatenate([np.zeros(0), *map(np.ravel, of.params.values())]) for of in (model, slopes)
    )
    # Derivatives are taken just inside a face, which leaves specks where there should be zeros.
    derivative[np.abs(derivative * np.where(held, held, 1)) < 1e-40 * abs(float(value))] = 0
    variables = {
        "value": float(value),
        "parameter_value": ("parameter", held),
        "derivative": ("parameter", derivative + 0.0),
        "elasticity": ("parameter", derivative * held / (float(value) or np.nan) + 0.0),
    }
    settings = {"quantity": getattr(quantity, "__name__", "quantity")}
    attrs = result_attrs("elasticities", members, settings)
    return xr.Dataset(variables, {"parameter": np.array(names, object)}, attrs)
