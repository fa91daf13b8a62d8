"""The faults of a model's function that can be found before it is ever run."""

import inspect
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from jaxeco._core import InputError, checks, noise
from jaxeco._core.array_functions import Element, OfArrays
from jaxeco._core.equations import is_from_file
from jaxeco._core.events import event_title
from jaxeco._core.flows import flow_title
from jaxeco._core.jax_internals import is_traced
from jaxeco._core.model import Model
from jaxeco._core.model_calls import changed_states, value_of
from jaxeco._core.params import UnknownParameterError


def check_function(candidate: Model) -> None:
    """Trace each function once, so that its faults show where it is defined."""
    _check_signature(candidate.name, candidate._equations.rates, "rates")
    rates = _traced(candidate.name, lambda m, t, y: m(t, y), candidate)
    if np.issubdtype(rates.dtype, np.complexfloating):
        raise InputError(
            f"{candidate.name} returns complex rates. Give the real and the imaginary part a "
            "state each."
        )
    _check_indices(candidate)
    traced = is_traced(candidate.params)
    if callable(candidate._equations.period) and not traced:
        checks.positive("The period", candidate.period)
    if not traced and candidate.period is not None:
        require_pulses_within(candidate, float(candidate.period))
    _check_other_functions(candidate, traced)


def require_pulses_within(candidate: Model, period: float) -> None:
    for time in (time for pulse in candidate.pulses for time in pulse.times):
        if not 0 <= time < period:
            raise InputError(
                f"{candidate.name} has a pulse at {time:g}, outside its period of {period:g}. Give "
                "the times within one period, from 0 up to its end; they repeat by themselves."
            )


def _traced(what: str, function: Callable[..., Any], candidate: Model) -> Any:
    errors = jax.errors
    try:
        return jax.eval_shape(function, candidate, 0.0, _ones(candidate))
    except errors.TracerBoolConversionError as error:
        raise InputError(
            f"{what} uses Python's `if`, `and`, `or`, `min` or `max` on a state, a "
            "parameter or the time. Use jnp.where(condition, a, b), &, |, jnp.minimum or "
            "jnp.maximum instead."
        ) from error
    except (errors.ConcretizationTypeError, errors.TracerArrayConversionError) as error:
        raise InputError(
            f"{what} passes a state, a parameter or the time to `math`, `numpy` or "
            "`float`. Use the function of the same name in jax.numpy, such as jnp.exp."
        ) from error
    except UnknownParameterError as error:
        raise InputError(f"{error} Parameters are declared in params=.") from error


def _check_other_functions(candidate: Model, traced: bool) -> None:
    equations = candidate._equations
    parts = [
        (f"The output {name!r}", function, value_of)
        for name, function in _first_elements(equations.outputs)
    ]
    for index, event in enumerate(equations.events):
        title = event_title(event, index)
        parts.append((f"The condition of {title}", event.when, value_of))
        parts += [(f"The effect of {title}", event.effect, changed_states)] * bool(event.effect)
    parts += [
        (f"The effect of pulse {index}", pulse.effect, changed_states)
        for index, pulse in enumerate(equations.pulses, 1)
    ]
    parts += [("The diffusion", own, noise.strengths) for own in noise.diffusions(candidate)]
    flows = ((flow_title(flow, i), flow.rate) for i, flow in enumerate(equations.flows))
    parts += [(f"The rate of {title}", rate, value_of) for title, rate in _first_elements(flows)]
    for what, function, call in parts:
        if not callable(function):
            raise InputError(f"{what} must be a function of (t, y, p), not {function!r}.")
        if is_from_file(function):
            continue
        _check_signature(what, function, "f")
        try:
            _traced(what, lambda m, t, y, f=function, call=call: call(m, f, t, y), candidate)
        except ValueError as error:
            raise InputError(f"{what} of {candidate.name}: {error}") from error
    for name, start in _first_elements(candidate._about.start):
        if callable(start) and not traced:
            checks.number(f"The start of {name!r}", start(candidate.params))


def _first_elements(pairs: Iterable[tuple[str, Any]]) -> list[tuple[str, Any]]:
    return [(name, f) for name, f in pairs if not (isinstance(f, Element) and f.index)]


def _ones(candidate: Model) -> np.ndarray:
    return np.ones(len(candidate.states))


def _check_signature(what: str, function: Any, example: str) -> None:
    function = function.function if isinstance(function, OfArrays) else function
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):
        return
    try:
        signature.bind("t", "y", "p")
    except TypeError:
        raise InputError(
            f"{what} must take the time, the state and the parameters, as in "
            f"{example}(t, y, p), but it takes ({', '.join(signature.parameters)})."
        ) from None


def _check_indices(candidate: Model) -> None:
    """JAX reads the last element for an index past the end, so NumPy is given the state once."""
    y, rates = _ones(candidate), candidate._equations.rates
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            jax.eval_shape(lambda t, p: rates(t, y, p), 0.0, candidate.params)
    except IndexError as error:
        if f"out of bounds for axis 0 with size {len(y)}" in str(error):
            raise InputError(
                f"{candidate.name} uses an index past its {len(y)} states. Python counts from 0, "
                f"so the last is y[{len(y) - 1}]. To be safe, unpack them: a, b = y."
            ) from error
    except Exception:
        return  # The function needs a JAX array, as for `y.at`.
