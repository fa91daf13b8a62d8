"""The faults of a model's function that can be found before it is ever run."""

import inspect
import warnings
from typing import Any

import jax
import jax.core
import numpy as np

from jaxeco._core import checks
from jaxeco._core.params import UnknownParameterError


def check_function(candidate: Any) -> None:
    """Trace the function once, so that its faults show where it is defined."""
    errors = jax.errors
    _check_signature(candidate)
    try:
        # A lambda, because JAX keeps a weak reference to what it traces.
        rates = jax.eval_shape(lambda m, t, y: m(t, y), candidate, 0.0, _ones(candidate))
    except errors.TracerBoolConversionError as error:
        raise TypeError(
            f"{candidate.name} uses Python's `if`, `and`, `or`, `min` or `max` on a state, a "
            "parameter or the time. Use jnp.where(condition, a, b), &, |, jnp.minimum or "
            "jnp.maximum instead."
        ) from error
    except (errors.ConcretizationTypeError, errors.TracerArrayConversionError) as error:
        raise TypeError(
            f"{candidate.name} passes a state, a parameter or the time to `math`, `numpy` or "
            "`float`. Use the function of the same name in jax.numpy, such as jnp.exp."
        ) from error
    except UnknownParameterError as error:
        raise ValueError(f"{error} Parameters are declared in params=.") from error
    if np.issubdtype(rates.dtype, np.complexfloating):
        raise TypeError(
            f"{candidate.name} returns complex rates. Give the real and the imaginary part a "
            "state each."
        )
    _check_indices(candidate)
    traced = any(isinstance(value, jax.core.Tracer) for value in candidate.params.values())
    if callable(candidate._equations.period) and not traced:
        checks.positive("The period", candidate.period)


def _ones(candidate: Any) -> np.ndarray:
    return np.ones(len(candidate.states))


def _check_signature(candidate: Any) -> None:
    try:
        signature = inspect.signature(candidate._equations.rates, follow_wrapped=False)
    except (TypeError, ValueError):
        return
    try:
        signature.bind("t", "y", "p")
    except TypeError:
        raise TypeError(
            f"{candidate.name} must take the time, the state and the parameters, as in "
            f"rates(t, y, p), but it takes ({', '.join(signature.parameters)})."
        ) from None


def _check_indices(candidate: Any) -> None:
    """JAX reads the last element for an index past the end, so NumPy is given the state once."""
    y, rates = _ones(candidate), candidate._equations.rates
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            jax.eval_shape(lambda t, p: rates(t, y, p), 0.0, candidate.params)
    except IndexError as error:
        if f"out of bounds for axis 0 with size {len(y)}" in str(error):
            raise ValueError(
                f"{candidate.name} uses an index past its {len(y)} states. Python counts from 0, "
                f"so the last is y[{len(y) - 1}]. To be safe, unpack them: a, b = y."
            ) from error
    except Exception:
        return  # The function needs a JAX array, as for `y.at`.
