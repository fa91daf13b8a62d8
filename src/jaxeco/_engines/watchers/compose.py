"""Watchers made of others."""

import dataclasses
import functools
import operator
from typing import NamedTuple, Protocol

import jax.numpy as jnp

from jaxeco._core.shapes import Scalar, Truth
from jaxeco._engines.contract import Observation, Step, Tree, Watcher


@dataclasses.dataclass(frozen=True)
class Together:
    """Its memory and its data are tuples of theirs. Any may stop the run, and the last may record."""

    watchers: tuple[Watcher, ...]

    def __call__(self, step: Step, memory: tuple[Tree, ...], data: tuple[Tree, ...]) -> Observation:
        seen = [watch(step, *own) for watch, *own in zip(self.watchers, memory, data, strict=True)]
        stop = functools.reduce(operator.or_, (own.stop for own in seen))
        return seen[-1]._replace(memory=tuple(own.memory for own in seen), stop=stop)


class Mark(Protocol):
    """A hashable JAX function: whether a step holds a point of some kind, and at what share of it."""

    def __call__(self, step: Step, data: Tree, /) -> tuple[Truth, Scalar]: ...


class Count(NamedTuple):
    steps_since: Scalar
    rows_left: Scalar


@dataclasses.dataclass(frozen=True)
class Recorder:
    """Records (t, h, z) at each mark, and after so many steps without one, until no row is left.

    Its data are that number of steps; the fewest between two marks; and then each mark's own.
    With tangents, it also records the first one's growth across the flow. The last datum is then
    their unit, or infinity where a clock fixes the run's phase, so that all growth counts.
    """

    marks: tuple[Mark, ...]

    def __call__(self, step: Step, memory: Count, data: tuple[Tree, ...]) -> Observation:
        record, share = memory.steps_since + 1 >= data[0], jnp.ones_like(step.h)
        for mark, own in zip(self.marks, data[2:], strict=False):
            is_there, where = mark(step, own)
            is_there &= memory.steps_since >= data[1]
            record, share = record | is_there, jnp.where(is_there, where, share)
        count = Count(
            jnp.where(record, 0, memory.steps_since + 1),
            jnp.where(record, memory.rows_left - 1, memory.rows_left),
        )
        z = step.within(share) if self.marks else step.ends[1]
        parts = [jnp.stack([step.t + share * step.h, step.h]), z]
        if tangents := (len(step.z[0]) - len(z)) // (len(z) + 1):
            vector, flow = step.z[1][len(z) : 2 * len(z)], step.slopes[1] / data[-1]
            along = jnp.sum(vector * flow) / (jnp.sum(flow * flow) + 1e-300)
            across = jnp.sum((vector - along * flow) ** 2)
            parts.append(step.z[1][-tangents, None] + jnp.log(across) / 2)
        values = jnp.concatenate(parts)
        return Observation(count, count.rows_left <= 0, record, values)
