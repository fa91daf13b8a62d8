"""The checks that every bifurcation analysis makes before it starts."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax.core import Tracer

from jaxeco._core import checks
from jaxeco._core.model import Model, require_model, require_parameter
from jaxeco._equilibria.region import require_autonomous

Ranges = dict[str, tuple[float, float]]


def checked_ranges(model: Any, params: Any, verb: str, most: int) -> Ranges:
    """From one to `most` scalar parameters of an autonomous model, each with its range."""
    model = require_model(model)
    if not isinstance(params, Mapping):
        example = next(iter(model.params), "K")
        raise TypeError(
            f"{verb} needs a mapping from a parameter to its range, such as "
            f"{{{example!r}: (1, 8)}}, not {params!r}."
        )
    if not 1 <= len(params) <= most:
        wanted = {1: "one parameter", 2: "one or two parameters"}.get(
            most, f"1 to {most} parameters"
        )
        advice = " For more, use branches or nearest_hopf." if most == 1 < len(params) else ""
        raise ValueError(f"{verb} takes the range of {wanted}, not of {len(params)}.{advice}")
    for name in params:
        require_scalar(model, name)
    if not jax.config.read("jax_enable_x64"):
        raise ValueError(f"{verb} needs 64-bit floats. Unset JAX_ENABLE_X64, or set it to 1.")
    require_autonomous(model)
    return {name: checks.interval(name, ends) for name, ends in params.items()}


def require_scalar(model: Model, name: str) -> None:
    require_parameter(model, name)
    if np.ndim(model.params[name]):
        raise ValueError(
            f"Parameter {name!r} is an array, and only a number can be varied. "
            "Give the model a scalar parameter that scales or replaces the entry of interest."
        )


def require_concrete(model: Model, verb: str) -> None:
    if any(isinstance(value, Tracer) for value in model.params.values()):
        raise TypeError(f"{verb} cannot run under jax.grad, jit or vmap. Use jaxeco.hopf_point.")


def in_words(ranges: Ranges) -> str:
    return " and ".join(f"{name} from {low:g} to {high:g}" for name, (low, high) in ranges.items())
