"""The crossings of a user's section: zeros or peaks of a function, or a phase of the forcing."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxeco._core.model_calls import value_of
from jaxeco._core.shapes import Numbers, Scalar, Truth
from jaxeco._engines import hermite
from jaxeco._engines.breaks.location import state_speeds
from jaxeco._engines.contract import Observation, Step, Tree
from jaxeco._engines.watchers.compose import Mark

# A run at rest wobbles by a few times its tolerance. A peak must be this many times as sharp.
_WOBBLE = 300


@dataclasses.dataclass(frozen=True)
class OfFunction:
    """Where `function(t, y, p)` rises through 0, or has a maximum. Its data are the tolerance."""

    function: Callable[..., Any]
    logged: tuple[bool, ...]
    is_peak: bool

    def __call__(self, step: Step, rtol: Scalar) -> tuple[Truth, Scalar]:
        def value(t: Scalar, x: Any) -> Scalar:
            return jnp.asarray(value_of(step.model, self.function, t, x), x.dtype)

        times = step.t, step.t + step.h
        ends, slopes = zip(
            *(
                jax.jvp(value, (t, x), (jnp.ones_like(t), state_speeds(x, k, self.logged)))
                for t, x, k in zip(times, step.x, step.k, strict=True)
            ),
            strict=True,
        )
        if not self.is_peak:
            return (ends[0] < 0) & (ends[1] >= 0), hermite.root(step.h, ends, slopes)
        is_sharp = (slopes[0] - slopes[1]) * step.h > _WOBBLE * rtol * jnp.abs(ends[1])
        # A corner or a jump is a peak too.
        turns = (slopes[0] > 0) & (slopes[1] <= 0) & (is_sharp | (step.h == 0))
        drops = (slopes[1] > 0) & (value(times[1], step.x[1] + step.leap) < ends[1])
        return turns | drops, hermite.turning_point(step.h, ends, slopes)


class Wanted(NamedTuple):
    # The numbers of the first crossing to record, and of the one after the last.
    first: Numbers
    end: Numbers
    # The mark's own.
    data: Tree


@dataclasses.dataclass(frozen=True)
class Crossings:
    """Records (t, z) at some of the marks, and stops after those. The memory counts them."""

    mark: Mark

    def __call__(self, step: Step, seen: Scalar, wanted: Wanted) -> Observation:
        is_there, share = self.mark(step, wanted.data)
        values = jnp.append(step.t + share * step.h, step.within(share))
        count = jnp.where(is_there, seen + 1, seen)
        return Observation(count, count >= wanted.end, is_there & (seen >= wanted.first), values)
