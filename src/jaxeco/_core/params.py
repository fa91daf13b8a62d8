"""A model's parameter values, by name."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxeco._core import InputError
from jaxeco._core.checks import suggestion
from jaxeco._core.jax_internals import is_traced


class UnknownParameterError(InputError, AttributeError, KeyError):
    """Also an AttributeError and a KeyError, so that `hasattr` and `in` keep working."""

    def __str__(self) -> str:
        return str(self.args[0])


@jax.tree_util.register_pytree_node_class
class Params(Mapping[str, Any]):
    """A read-only mapping whose items are also attributes: `p.K` or `p["lambda"]`."""

    __slots__ = ("_values",)

    def __init__(self, values: Mapping[str, Any]) -> None:
        self._values = dict(values)

    def __getitem__(self, name: str) -> Any:
        if name not in self._values:
            raise UnknownParameterError(
                f"The model has no parameter {name!r}. {suggestion(name, self._values)}"
            )
        return self._values[name]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name == "_values":
            raise AttributeError(name)
        return self[name]

    def __contains__(self, name: object) -> bool:
        return name in self._values

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        return repr({k: float(v) if isinstance(v, float) else v for k, v in self.items()})

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[str, ...]]:
        return tuple(self._values.values()), tuple(self._values)

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], values: tuple[Any, ...]) -> "Params":
        return cls(dict(zip(names, values, strict=True)))


def require_attributes(names: Iterable[str]) -> None:
    for name in names:
        if hasattr(Params, name):
            raise InputError(
                f"A parameter cannot be called {name!r}: p.{name} is taken. Rename it."
            )


def parameter_value(name: str, value: Any) -> Any:
    """`value` as floats, checked unless it is being traced."""
    if is_traced(value):
        return jnp.asarray(value, dtype=float)
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "biuf":
        raise InputError(f"Parameter {name!r} must be a real number or an array, not {value!r}.")
    if not np.isfinite(array).all():
        raise InputError(f"Parameter {name!r} is NaN or infinite. Give it a finite value.")
    array = array.astype(np.float64)
    array.flags.writeable = False
    return array[()] if array.ndim == 0 else array
