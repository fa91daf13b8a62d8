"""Functions of a large model, run on its arrays as they are and not number by number.

A Jacobian of 300 states has 90,000 entries, which no scalar kernel should spell out.
"""

import functools
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxeco._core.jax_internals import outside_traces
from jaxeco._core.model import Model
from jaxeco._core.params import Params
from jaxeco._core.varied import Varied, rows_of

# A model with more states than this is large.
MOST_SCALAR_STATES = 20
# A block of members holds about this many entries of Jacobians. It has one size, compiled once.
_ENTRIES_AT_ONCE = 2**15
# A batch of linear solves waits for XLA's other threads, so two at once can wait for ever.
_one_at_a_time = threading.Lock()
ATTRS = {
    "engine": "xla",
    "device": "cpu",
    "precision": "float64",
    "engine_reason": f"a search among more than {MOST_SCALAR_STATES} states runs on whole arrays",
}


def is_large(model: Model) -> bool:
    return len(model.states) > MOST_SCALAR_STATES


def mapped(function: Callable[..., Any], model: Model, varied: Varied, *arrays: Any) -> Any:
    """As `Engine.map`, on the CPU in float64."""
    own = {name: column for name, column in varied.items() if name in model.params}
    count = len(jax.tree.leaves(arrays)[0])
    size = max(1, _ENTRIES_AT_ONCE // len(model.states) ** 2)
    with jax.enable_x64(True), jax.default_device(jax.devices("cpu")[0]), outside_traces():
        bare, parts = jax.device_put(Model(model.params, model._equations)), []
        for first in range(0, max(count, 1), size):
            rows = np.minimum(np.arange(first, first + size), count - 1)
            block = jax.tree.map(functools.partial(_rows, rows=rows), (own, arrays))
            with _one_at_a_time:
                parts.append(jax.block_until_ready(_block(function, bare, *block)))
    return jax.tree.map(lambda *blocks: np.concatenate(blocks)[:count], *parts)


def iterated(
    step: Callable[..., Any], model: Model, varied: Varied, carry: Any, *arrays: Any
) -> Any:
    """As `Engine.iterate`."""
    carry = jax.tree.map(np.array, carry)
    rows = np.arange(len(jax.tree.leaves(carry)[0]))
    while len(rows):
        given = jax.tree.map(functools.partial(_rows, rows=rows), (carry, *arrays))
        new, is_done = mapped(step, model, rows_of(varied, rows), *given)
        for whole, part in zip(jax.tree.leaves(carry), jax.tree.leaves(new), strict=True):
            whole[rows] = part
        rows = rows[~is_done]
    return carry


def _rows(array: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return array[rows] if len(array) else np.ones((len(rows), *array.shape[1:]), array[:0].dtype)


@jax.jit(static_argnums=0)
@functools.partial(jax.vmap, in_axes=(None, None, 0, 0))
def _block(function: Callable[..., Any], model: Model, own: dict[str, Any], arrays: Any) -> Any:
    return function(Model(Params({**model.params, **own}), model._equations), *arrays)
