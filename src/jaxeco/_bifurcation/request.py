"""The checks that every bifurcation analysis makes before it starts."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxeco._core import InputError, checks
from jaxeco._core.jax_internals import is_traced
from jaxeco._core.model import Model, require_model, require_parameter

Ranges = dict[str, tuple[float, float]]


def checked_ranges(model: Any, params: Any, analysis: str, most: int) -> Ranges:
    """From one to `most` scalar parameters of a model, each with its range."""
    model = require_model(model)
    if not isinstance(params, Mapping):
        example = next(iter(model.params), "K")
        raise InputError(
            f"{analysis} needs a mapping from a parameter to its range, such as "
            f"{{{example!r}: (1, 8)}}, not {params!r}."
        )
    if not 1 <= len(params) <= most:
        wanted = {1: "one parameter", 2: "one or two parameters"}.get(
            most, f"1 to {most} parameters"
        )
        advice = " For more, use branches or nearest_hopf." if most == 1 < len(params) else ""
        raise InputError(f"{analysis} takes the range of {wanted}, not of {len(params)}.{advice}")
    for name in params:
        require_scalar(model, name)
    if not jax.config.read("jax_enable_x64"):
        raise InputError(f"{analysis} needs 64-bit floats. Unset JAX_ENABLE_X64, or set it to 1.")
    return {name: checks.interval(name, ends) for name, ends in params.items()}


def require_periodic(model: Model, cycles: bool) -> None:
    """What `branches` asks of a forced model."""
    if not cycles:
        raise InputError(
            f"{model.name} is forced, so it has only cycles to follow. Leave out cycles=False, or "
            "--no-cycles on the command line."
        )


def require_room_for_pulses(model: Model, ranges: Ranges) -> None:
    latest = max((time for pulse in model.pulses for time in pulse.times), default=0)
    for name, end in ((name, end) for name, ends in ranges.items() for end in ends):
        period = float(model.with_params({name: np.float64(end)}).period)
        if not latest < period < np.inf:
            needs = f"longer than the time of its last pulse, {latest:g}" if latest else "positive"
            raise InputError(
                f"The period of {model.name} is {period:g} at {name}={end:g}, and must be finite "
                f"and {needs}. Narrow the range."
            )


def require_scalar(model: Model, name: str) -> None:
    require_parameter(model, name)
    if np.ndim(model.params[name]):
        raise InputError(
            f"Parameter {name!r} is an array, and only a number can be varied. "
            "Give the model a scalar parameter that scales or replaces the entry of interest."
        )


def require_concrete(model: Model, analysis: str) -> None:
    if is_traced(model.params):
        raise InputError(
            f"{analysis} cannot run under jax.grad, jit or vmap. Use jaxeco.hopf_point."
        )


def in_words(ranges: Ranges) -> str:
    return " and ".join(f"{name} from {low:g} to {high:g}" for name, (low, high) in ranges.items())
