"""Where within a step a margin rises through 0, for events and for switches alike.

A step across which a margin changes sign, or may have and changed back, is taken again, aimed by
the cubic through the margin's ends. So a run lands just past each turn on steps of its own method.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxeco._engines import hermite
from jaxeco._engines.contract import Step
from jaxeco._symbolic.terms import values_and_terms

# A turn is located to this share of `rtol` times the step.
RESOLUTION = 1e-3
# A time that is too short to matter, yet takes a run off time 0.
INSTANT = 1e-30
# The rounding in a margin, in machine epsilons of its terms.
_NOISE = 8
# A curved margin is also sampled at these shares of the step. No period divides the first, and the
# second shows the curvature of one that is far shorter than the step.
_PROBES = (0.381966, 0.013)
# The cubic does not describe a margin that it misses by these shares of the margin's span over the
# step, and of its distance from 0.
_OF_SPAN, _OF_DISTANCE = 0.02, 0.05

# A function of the time and the states.
Margins = Callable[[Any, Any], Any]


class Resolution(NamedTuple):
    """The shortest time that a float can tell, and that to which a turn is located."""

    tick: Any
    finest: Any

    @classmethod
    def of(cls, step: Step, span: Any, rtol: Any, eps: float) -> "Resolution":
        tick = 4 * eps * jnp.abs(step.t) + INSTANT
        return cls(tick, jnp.maximum(RESOLUTION * rtol * span, tick + 4 * eps * step.h))


def rounding(
    margins: Callable[..., Any], arguments: Any, z: Any, reads: np.ndarray, eps: float
) -> Any:
    """That in each margin. `reads` has the logged states that each depends on."""
    _, terms = values_and_terms(margins, *arguments)
    # A state is no finer than its logarithm, which is 750 at most where the state is not 0.
    depths = jnp.where(reads, jnp.minimum(jnp.abs(z[: reads.shape[1]]), 750), 0)
    noise = _NOISE * eps * terms * (1 + jnp.max(depths, axis=1))
    return jnp.where(jnp.isfinite(noise), noise, 0)


def state_speeds(x: Any, k: Any, logged: tuple[bool, ...]) -> jax.Array:
    """The rates of the states, from those of the working coordinates."""
    return jnp.where(np.array(logged), x * k[: len(x)], k[: len(x)])


class MarginCurve(NamedTuple):
    """Some margins over one step. Pairs are for its two ends."""

    h: Any
    ends: tuple[Any, Any]
    slopes: tuple[Any, Any]
    # How far from 0 each may be and still count as on it.
    noise: tuple[Any, Any]
    # How far each is from its cubic, and whether that is too far to trust the cubic.
    miss: Any
    is_rough: Any

    @classmethod
    def of(
        cls,
        margins: Margins,
        step: Step,
        end: Any,
        logged: tuple[bool, ...],
        noise: tuple[Any, Any],
        is_curved: np.ndarray,
    ) -> "MarginCurve":
        speeds = [state_speeds(x, k, logged) for x, k in zip(step.x, step.k, strict=True)]
        (g0, s0), (g1, s1) = (
            jax.jvp(margins, (t, x), (jnp.ones_like(t), speed))
            for t, x, speed in zip((step.t, end), step.x, speeds, strict=True)
        )
        s0, s1 = (jnp.where(jnp.isfinite(s), s, 0) for s in (s0, s1))
        if not is_curved.any():
            return cls(step.h, (g0, g1), (s0, s1), noise, 0.0, is_curved)
        samples, misses = [g0, g1], []
        for theta in _PROBES:
            x = hermite.value(theta, step.h, step.x, speeds)
            samples.append(margins(step.t + theta * step.h, x))
            gap = jnp.abs(samples[-1] - hermite.value(theta, step.h, (g0, g1), (s0, s1)))
            # The cubic's error has this shape, so each gap tells that in the middle of the step.
            shape = (4 * theta * (1 - theta)) ** 2
            misses.append(jnp.where(is_curved & (gap > 4 * noise[1]), gap * (1 / shape), 0))
        miss, samples = jnp.maximum(*misses), jnp.stack(samples)
        low, high = jnp.min(samples, axis=0), jnp.max(samples, axis=0)
        is_rough = (miss > _OF_SPAN * (high - low)) & (
            miss > _OF_DISTANCE * jnp.maximum(low, -high)
        )
        return cls(step.h, (g0, g1), (s0, s1), noise, miss, is_rough)

    def cuts(self, has_turned: Any, resolution: Resolution) -> jax.Array:
        """For margins that start at or below 0, the length to which each would cut the step."""
        h, ends, slopes, noise = self.h, self.ends, self.slopes, self.noise[1]
        beyond = jnp.maximum(resolution.finest, jnp.where(slopes[1] > 0, noise / slopes[1], 0)) / 2
        root = hermite.rising_root(h, ends, slopes)
        is_late = has_turned & (ends[1] > noise) & ((1 - root) * h > 2 * beyond)
        crest = hermite.crest(h, ends, slopes)
        peak = hermite.value(crest, h, ends, slopes)
        bulge = peak - jnp.maximum(*ends)
        may_peak = (peak + bulge / 2 + 2 * self.miss >= 0) & (bulge > jnp.minimum(*self.noise))
        may_peak &= (crest * h > resolution.tick) & ((1 - crest) * h > resolution.finest)
        cuts = jnp.where(is_late, root * h + beyond, jnp.inf)
        cuts = jnp.where(may_peak, jnp.minimum(cuts, crest * h), cuts)
        return jnp.where(self.is_rough & (h > 2 * resolution.finest), h / 2, cuts)

    def next_turn(self, end: Any, is_near: Any, resolution: Resolution) -> jax.Array:
        """Just past the first turn that Newton's step from the end foresees, among those near."""
        slope, ahead = self.slopes[1], -self.ends[1] / self.slopes[1]
        blur = jnp.maximum(resolution.finest, self.noise[1] / jnp.abs(slope))
        comes = is_near & (ahead >= 0) & (slope != 0)
        return jnp.min(jnp.where(comes, end + ahead + blur / 2, jnp.inf))
