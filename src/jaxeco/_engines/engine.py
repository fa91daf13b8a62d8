"""The contract that both engines meet, and the choice between them."""

from collections.abc import Callable
from typing import Any, Protocol

import jax
import numpy as np

from jaxeco._core.members import Varied
from jaxeco._core.model import Model


class Engine(Protocol):
    """Runs a JAX function of one member over many members.

    `function` is a cache key, so it must be a module-level function or a frozen dataclass. It gets
    `model` with the member's own values of the `varied` parameters, then the member's row of each
    array. Results are NumPy arrays with the members first, in the pytree that it returns.
    """

    @property
    def attrs(self) -> dict[str, str]:
        """What a result records: the engine, the device, and why if it was not the fused one."""
        ...

    def map(self, function: Callable[..., Any], model: Model, varied: Varied, *arrays: Any) -> Any:
        """`function(model, *rows)` for each member."""
        ...

    def iterate(
        self, step: Callable[..., Any], model: Model, varied: Varied, carry: Any, *arrays: Any
    ) -> Any:
        """Repeat `carry, done = step(model, carry, *rows)` until each member is done."""
        ...


class _Plain:
    attrs = {"engine": "diffrax", "device": "cpu"}  # noqa: RUF012

    def map(self, function: Any, model: Model, varied: Varied, *arrays: Any) -> Any:
        out = _mapped(function, Model(model.params, model._equations), dict(varied), arrays)
        return jax.tree.map(np.array, out)

    def iterate(self, step: Any, model: Model, varied: Varied, carry: Any, *arrays: Any) -> Any:
        out = _looped(step, Model(model.params, model._equations), dict(varied), carry, arrays)
        return jax.tree.map(np.array, out)


@jax.jit(static_argnums=0)
def _mapped(function: Any, model: Model, varied: Any, arrays: Any) -> Any:
    return jax.vmap(lambda v, a: function(model.with_params(v), *a))(varied, arrays)


@jax.jit(static_argnums=0)
def _looped(step: Any, model: Model, varied: Any, carry: Any, arrays: Any) -> Any:
    def one(v: Any, c: Any, a: Any) -> Any:
        own = model.with_params(v)
        return jax.lax.while_loop(lambda s: ~s[1], lambda s: step(own, s[0], *a), (c, False))[0]

    return jax.vmap(one)(varied, carry, arrays)


def choose_engine(model: Model, engine: str = "auto", device: str = "auto") -> Engine:
    return _Plain()
