"""A model whose forcing goes on as it is at one time."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from jaxeco._core.equations import Equations, is_from_file
from jaxeco._core.renaming import rewrapped


@dataclasses.dataclass(frozen=True)
class _Frozen:
    """A function of `(t, y, p)` that sees only that time, or the period that begins then."""

    function: Callable[..., Any]
    time: float
    period: Any

    @property
    def is_from_file(self) -> bool:
        return is_from_file(self.function)

    def __call__(self, *arguments: Any) -> Any:
        if len(arguments) < 3:
            return self.function(*arguments)
        t, *rest = arguments
        if self.period is None:
            return self.function(jnp.asarray(self.time, float), *rest)
        period: Any = self.period(rest[-1]) if callable(self.period) else self.period
        return self.function(self.time + jnp.mod(t - self.time, period), *rest)


def frozen(equations: Equations, time: float) -> Equations:
    """Pulses stay only if they repeat."""
    period = equations.period
    own = rewrapped(equations, lambda f: _Frozen(f, time, period) if callable(f) else f)
    return dataclasses.replace(own, period=period, pulses=() if period is None else own.pulses)
