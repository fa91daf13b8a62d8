"""A file's equations as a list of scalar operations, which is the model's rates function."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxeco._core.array_functions import OfArrays
from jaxeco._core.model import Model
from jaxeco._core.renaming import Adapted
from jaxeco._files.equations.operations import OPERATIONS
from jaxeco._files.equations.tree import Source


class Instruction(NamedTuple):
    """An operation on earlier steps, or an input: "number", "time", "state" or "parameter"."""

    operation: str
    inputs: tuple[int, ...] = ()
    detail: Any = None


class _FromFile:
    is_from_file = True


@dataclasses.dataclass(frozen=True)
class _Wrapper(_FromFile):
    program: "RateProgram"

    @property
    def reads_series(self) -> bool:
        return self.program.uses("series")


@dataclasses.dataclass(frozen=True)
class RateProgram(_FromFile):
    """Equal for equal equations, so a file that is loaded again is not compiled again."""

    steps: tuple[Instruction, ...]
    outputs: tuple[int, ...]
    # Only for typesetting and converting.
    source: Source | None = dataclasses.field(default=None, compare=False, repr=False)

    def __call__(self, t: Any, y: Any, p: Mapping[str, Any]) -> list[Any]:
        return self.run(jnp, t, y, p)

    def run(self, xp: Any, t: Any, y: Sequence[Any], p: Mapping[str, Any]) -> list[Any]:
        """The outputs, computed by `xp`: NumPy or jax.numpy."""
        values: list[Any] = []
        with np.errstate(all="ignore"):
            for operation, inputs, detail in self.steps:
                if operation == "number":
                    value = detail
                elif operation == "time":
                    value = t * 1.0
                elif operation in ("state", "parameter"):
                    value = y[detail] if operation == "state" else p[detail]
                elif operation == "series":
                    value = detail(xp, values[inputs[0]])
                else:
                    value = OPERATIONS[operation](xp, *(values[i] for i in inputs))
                values.append(value)
        return [values[i] for i in self.outputs]

    def uses(self, *operations: str) -> bool:
        return any(step.operation in operations for step in self.steps)

    @functools.cached_property
    def _hash(self) -> int:
        return hash((self.steps, self.outputs))

    def __hash__(self) -> int:
        return self._hash

    def __reduce__(self) -> tuple[Any, ...]:
        # Without the hash, which differs between processes.
        return RateProgram, (self.steps, self.outputs)


def source_of(model: Model) -> Source | None:
    """The equations as their file has them, also where a name has since been given an alias."""
    rates = model._equations.rates
    while isinstance(rates, Adapted | OfArrays):
        rates = rates.function
    return rates.source if isinstance(rates, RateProgram) else None


@dataclasses.dataclass(frozen=True)
class OfParameters(_Wrapper):
    """A program of the parameters alone, as the function that `period=` and `start=` take."""

    def __call__(self, p: Mapping[str, Any]) -> Any:
        return self.program.run(_module_for(p.values()), None, (), p)[0]


@dataclasses.dataclass(frozen=True)
class Quantity(_Wrapper):
    """A program with one result, as an output or as the condition of an event."""

    def __call__(self, t: Any, y: Any, p: Any) -> Any:
        return self.program(t, y, p)[0]


@dataclasses.dataclass(frozen=True)
class Change(_Wrapper):
    """`effect(t, y, p)`: the new values of `states`, all computed from the old ones."""

    states: tuple[str, ...]

    def __call__(self, t: Any, y: Any, p: Any) -> dict[str, Any]:
        return dict(zip(self.states, self.program(t, y, p), strict=True))


@dataclasses.dataclass(frozen=True)
class OfStarts(_Wrapper):
    """A program of the parameters and of some states' starts, as the function of a `Following`."""

    places: tuple[int, ...]

    def __call__(self, starts: Sequence[Any], p: Mapping[str, Any]) -> Any:
        y: Any = dict(zip(self.places, starts, strict=True))
        return self.program.run(_module_for((*starts, *p.values())), None, y, p)[0]


def _module_for(values: Iterable[Any]) -> Any:
    return np if all(isinstance(value, float | np.ndarray) for value in values) else jnp
