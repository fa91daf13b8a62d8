"""A start and some outputs with their changes along one unknown, as functions for `Engine.map`."""

import dataclasses
from typing import Any

import jax.numpy as jnp

from jaxeco._core.array_functions import values_of
from jaxeco._core.model import Model
from jaxeco._engines.jets import Direction, Jets, Nearby
from jaxeco._trajectories.outputs import OutputValues


@dataclasses.dataclass(frozen=True)
class StartOf:
    # For each state, a number or a function of the parameters.
    starts: tuple[Any, ...]

    @classmethod
    def of(cls, model: Model) -> "StartOf":
        known = model.start | dict(model._about.start)
        return cls(tuple(known[name] for name in model.states))

    def __call__(self, model: Model) -> Any:
        functions = {f"{i}": own for i, own in enumerate(self.starts) if callable(own)}
        found = values_of(functions, model.params)
        values = (found.get(f"{i}", own) for i, own in enumerate(self.starts))
        return jnp.stack([jnp.asarray(value, float).reshape(()) for value in values])


@dataclasses.dataclass(frozen=True)
class ChangeOfStart:
    start: StartOf
    jets: Jets

    def __call__(self, model: Model, direction: Direction) -> Any:
        return self.start(model), self.jets.of(lambda at: self.start(at.model), model, direction)[0]


@dataclasses.dataclass(frozen=True)
class ChangeOfOutputs:
    """From the states and then their changes, to the outputs and then theirs."""

    outputs: OutputValues
    jets: Jets

    def __call__(self, model: Model, t: Any, both: Any, direction: Direction) -> Any:
        x, change = jnp.split(both, 2)

        def nearby(at: Nearby) -> Any:
            return self.outputs(at.model, t, x + at.change(change[None]))

        return jnp.append(self.outputs(model, t, x), self.jets.of(nearby, model, direction))
