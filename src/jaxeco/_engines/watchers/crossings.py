"""The crossings of a user's section: zeros or peaks of a function, or a phase of the forcing."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxeco._core.model_calls import value_of
from jaxeco._core.shapes import Numbers, Scalar, Truth
from jaxeco._engines import coordinates, hermite
from jaxeco._engines.breaks.location import state_speeds
from jaxeco._engines.contract import Observation, Step, Tree
from jaxeco._engines.watchers.compose import Mark

# A run at rest wobbles by a few times its tolerance. A peak must be this many times as sharp.
_WOBBLE = 300
# The solver's steps suit the states, and may be too long for a function of them. It is probed at this
# share of each; and may misfit by this much in any step, or by this at a crossing.
_PROBE, _ROUGH, _FINE = 0.45, 3e-3, 1e-6


@dataclasses.dataclass(frozen=True)
class State:
    index: int

    def __call__(self, t: Any, y: Any, p: Any) -> Any:
        return y[self.index]


@dataclasses.dataclass(frozen=True)
class OfFunction:
    """Where `function(t, y, p)` rises through 0, or has a maximum. Its data are the tolerance."""

    function: Callable[..., Any]
    logged: tuple[bool, ...]
    is_peak: bool

    def _value(self, step: Step, t: Scalar, x: Any) -> Scalar:
        return jnp.asarray(value_of(step.model, self.function, t, x), x.dtype)

    def _cubic(self, step: Step) -> Any:
        """Its values at the step's ends, and its slopes."""
        value, times = functools.partial(self._value, step), (step.t, step.t + step.h)
        pairs = (
            jax.jvp(value, (t, x), (jnp.ones_like(t), state_speeds(x, k, self.logged)))
            for t, x, k in zip(times, step.x, step.k, strict=True)
        )
        return zip(*pairs, strict=True)

    def misfit(self, step: Step) -> Scalar:
        """How far the function is from that cubic within the step, as a share of its size there."""
        ends, slopes = self._cubic(step)
        x = coordinates.states(step.within(_PROBE), step.sign, self.logged)
        gap = self._value(step, step.t + _PROBE * step.h, x) - hermite.value(
            _PROBE, step.h, ends, slopes
        )
        size = sum(jnp.abs(g) + jnp.abs(step.h * s) for g, s in zip(ends, slopes, strict=True))
        return jnp.where(gap == 0, 0, jnp.abs(gap) / size)

    def __call__(self, step: Step, rtol: Scalar) -> tuple[Truth, Scalar]:
        ends, slopes = self._cubic(step)
        if not self.is_peak:
            return (ends[0] < 0) & (ends[1] >= 0), hermite.root(step.h, ends, slopes)
        is_sharp = (slopes[0] - slopes[1]) * step.h > _WOBBLE * rtol * jnp.abs(ends[1])
        # A corner or a jump is a peak too.
        turns = (slopes[0] > 0) & (slopes[1] <= 0) & (is_sharp | (step.h == 0))
        drops = (slopes[1] > 0) & (
            self._value(step, step.t + step.h, step.x[1] + step.leap) < ends[1]
        )
        return turns | drops, hermite.turning_point(step.h, ends, slopes)


class Wanted(NamedTuple):
    # The numbers of the first crossing to record, and of the one after the last.
    first: Numbers
    end: Numbers
    # Whether to stop at a step that is too long for the mark.
    is_strict: Numbers
    # The mark's own.
    data: Tree


@dataclasses.dataclass(frozen=True)
class Counted:
    """Records some of the marks, and stops after those: (t, z) there, and where that step began.

    The memory is their count; and 0, or the length of step that a run must begin again with.
    """

    mark: Mark

    def __call__(self, step: Step, memory: tuple[Scalar, Scalar], wanted: Wanted) -> Observation:
        (is_there, share), seen = self.mark(step, wanted.data), memory[0]
        parts = step.t + share * step.h, step.within(share), step.t, step.ends[0]
        count, shorter = jnp.where(is_there, seen + 1, seen), jnp.zeros_like(seen)
        if isinstance(self.mark, OfFunction) and not isinstance(self.mark.function, State):
            excess = self.mark.misfit(step) / jnp.where(is_there, _FINE, _ROUGH) * wanted.is_strict
            shorter = jnp.where(
                excess > 1, step.h * jnp.maximum(0.6 / jnp.sqrt(jnp.sqrt(excess)), 0.05), 0
            )
        stop, record = (count >= wanted.end) | (shorter > 0), is_there & (seen >= wanted.first)
        return Observation((count, shorter), stop, record, jnp.hstack(parts))
