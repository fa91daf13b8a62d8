"""A model's outputs, computed from the states that a run recorded."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxeco._core import InputError, checks
from jaxeco._core.array_functions import values_of
from jaxeco._core.model import Model
from jaxeco._core.varied import Varied, picked, repeated, rows_of
from jaxeco._system.system import System

# A member's parameters are repeated for each of its times, so only this many rows are made at once.
_ROWS = 2**15


def chosen_outputs(model: Model, names: Any) -> tuple[str, ...]:
    if names is None:
        return model.outputs
    names = [names] if isinstance(names, str) else names
    if not isinstance(names, Sequence):
        raise InputError(f"outputs must be a list of names, not {names!r}.")
    for name in (names := model._about.layout.flat(names)):
        if name not in model.outputs:
            hint = checks.suggestion(name, model.outputs) if model.outputs else "It has none."
            raise InputError(f"{model.name} has no output {name!r}. {hint}")
    return tuple(dict.fromkeys(names))


@dataclasses.dataclass(frozen=True)
class OutputValues:
    names: tuple[str, ...]

    def __call__(self, model: Model, t: Any, x: Any) -> Any:
        functions = dict(model._equations.outputs)
        wanted = {name: functions[name] for name in self.names}
        found = values_of(wanted, t, x, jax.tree.map(jnp.asarray, model.params))
        values = [jnp.asarray(value, x.dtype).reshape(()) for value in found.values()]
        # Where a run has no state, even an output of the time alone has no value.
        return jnp.where(jnp.any(jnp.isnan(x)), jnp.nan, jnp.stack(values))


def record(
    system: System,
    outputs: Callable[..., Any],
    varied: Varied,
    times: Float[np.ndarray, "#member #time"],
    x: Float[np.ndarray, "member time state"],
    into: Float[np.ndarray, "member time output"],
    *more: Any,
) -> None:
    """`outputs` is such as `OutputValues`, and also gets each member's row of `more`."""
    size, count, states = x.shape
    times, step = np.broadcast_to(times, (size, count)), max(1, _ROWS // count)
    for rows in (slice(first, first + step) for first in range(0, size, step)):
        own = repeated(rows_of(varied, rows), count)
        at = times[rows].ravel(), x[rows].reshape(-1, states)
        others = picked(more, np.arange(size)[rows].repeat(count))
        values = system.engine.map(outputs, system.model, own, *at, *others)
        into[rows] = values.reshape(-1, *into.shape[1:])
