"""The checks that every bifurcation analysis makes before it starts."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxeco._core import checks
from jaxeco._core.errors import InputError
from jaxeco._core.jax_internals import is_traced
from jaxeco._core.model import Model, require_model, require_parameter
from jaxeco._equilibria.find.region import is_autonomous

Ranges = dict[str, tuple[float, float]]


def checked_ranges(
    model: Any, params: Any, verb: str, most: int, *, takes_forcing: bool = False
) -> Ranges:
    """From one to `most` scalar parameters of a model that `verb` can take, each with its range."""
    model = require_model(model)
    if not isinstance(params, Mapping):
        example = next(iter(model.params), "K")
        raise InputError(
            f"{verb} needs a mapping from a parameter to its range, such as "
            f"{{{example!r}: (1, 8)}}, not {params!r}."
        )
    if not 1 <= len(params) <= most:
        wanted = {1: "one parameter", 2: "one or two parameters"}.get(
            most, f"1 to {most} parameters"
        )
        advice = " For more, use branches or nearest_hopf." if most == 1 < len(params) else ""
        raise InputError(f"{verb} takes the range of {wanted}, not of {len(params)}.{advice}")
    for name in params:
        require_scalar(model, name)
    if not jax.config.read("jax_enable_x64"):
        raise InputError(f"{verb} needs 64-bit floats. Unset JAX_ENABLE_X64, or set it to 1.")
    if model.events:
        raise InputError(
            f"{model.name} has events, which {verb} cannot honour. To analyse its rates alone, use "
            "model.without_events(), or --without-events on the command line."
        )
    if not takes_forcing:
        _require_unforced(model, verb)
    return {name: checks.interval(name, ends) for name, ends in params.items()}


def _require_unforced(model: Model, verb: str) -> None:
    if is_autonomous(model):
        return
    cause = "has pulses" if model.pulses else "has rates that depend on the time t"
    raise InputError(
        f"{model.name} {cause}, so it has no equilibria for {verb} to work on. If its forcing has a "
        "period, jaxeco.branches follows its cycles and finds where they lose stability."
    )


def require_periodic(model: Model, ranges: Ranges, cycles: bool) -> None:
    """What `branches` asks of a forced model."""
    if model.period is None:
        cause = "has pulses" if model.pulses else "depends on time"
        raise InputError(
            f"{model.name} {cause}, so branches needs the period of its forcing: pass period= to "
            "jaxeco.model. For forcing that does not repeat, use jaxeco.simulate."
        )
    if len(ranges) > 1:
        raise InputError(
            f"{model.name} is forced, and its cycles are followed in one parameter only. Vary one "
            "at a time, or use jaxeco.scan for a map of two."
        )
    if not cycles:
        raise InputError(
            f"{model.name} is forced, so it has only cycles to follow. Leave out cycles=False, or "
            "--no-cycles on the command line."
        )
    ((name, ends),) = ranges.items()
    latest = max((time for pulse in model.pulses for time in pulse.times), default=0)
    for end in ends:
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


def require_concrete(model: Model, verb: str) -> None:
    if is_traced(model.params):
        raise InputError(f"{verb} cannot run under jax.grad, jit or vmap. Use jaxeco.hopf_point.")


def in_words(ranges: Ranges) -> str:
    return " and ".join(f"{name} from {low:g} to {high:g}" for name, (low, high) in ranges.items())
