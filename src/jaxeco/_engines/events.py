"""Events within the step loop of one member, in JAX.

A condition is made of comparisons, each with a margin that is 0 where it turns. A step across
which a margin changes sign, or may have and changed back, is taken again, aimed by the cubic
through the margin's ends. So a run lands just past each turn on steps of its own method, and the
conditions need only be asked at the ends of steps.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxeco._core.events import is_persistent, is_simultaneous
from jaxeco._core.model import Equations, Model
from jaxeco._core.model_calls import changed_states, value_of
from jaxeco._engines import hermite
from jaxeco._engines.contract import Happenings, Step
from jaxeco._symbolic import graph
from jaxeco._symbolic.evaluation import IN_JAX, evaluate, in_jax
from jaxeco._symbolic.terms import values_and_terms
from jaxeco._symbolic.triggers import Comparison, Motion, Triggers, triggers

# A turn is located to this share of `rtol` times the step.
_RESOLUTION = 1e-3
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
# Events that follow each other with no time between, more often than this, never end.
LONGEST_CASCADE = 1000
# Nor do those that come back within this share of the time, as the bounces of a ball come to.
_PILED_UP = 1e-10


def none_yet(equations: Equations, size: int) -> Happenings:
    """A condition that holds at the start has not come true, unless its event says so."""
    held = [float(not event.at_start) for event in equations.events]
    never, count = np.broadcast_to(np.inf, size), np.broadcast_to(0.0, size)
    each = size, len(held)
    return Happenings(
        np.broadcast_to(held, each), np.broadcast_to(-np.inf, each), count, count, never, count
    )


class Sighting(NamedTuple):
    """What a step that meets the tolerance shows of the events."""

    # Whether it must be taken again, to end at `aim`. If not, the next step ends there at the latest.
    is_too_long: Any
    aim: Any
    # Whether each event's condition holds at its end.
    holds: Any


class Aftermath(NamedTuple):
    happenings: Happenings
    x: Any
    has_changed: Any
    stops: Any
    is_endless: Any


@dataclasses.dataclass(frozen=True, eq=False)
class EventWatch:
    model: Model
    logged: tuple[bool, ...]
    precision: str

    @functools.cached_property
    def _triggers(self) -> Triggers:
        return triggers(self.model._equations)

    @property
    def _eps(self) -> float:
        return float(jnp.finfo(self.precision).eps)

    def _where(self, test: Any) -> np.ndarray:
        return np.array([bool(test(comparison)) for comparison in self._triggers.comparisons])

    def _margins(self, params: Any, t: Any, x: Any) -> jax.Array:
        found = self._triggers
        nodes = [c.margin for c in found.comparisons if c.margin is not None]
        inputs = (
            (found.t, t),
            (found.x, x),
            *zip(found.params.values(), params.values(), strict=True),
        )
        values = dict(zip(nodes, in_jax(nodes, *inputs), strict=True))
        model = Model(params, self.model._equations)

        def margin(comparison: Comparison) -> Any:
            if comparison.margin is not None:
                return values[comparison.margin]
            when = value_of(model, model._equations.events[comparison.event].when, t, x)
            return jnp.where(when, 1, -1) if when.dtype == bool else when

        return jnp.stack([jnp.asarray(margin(c), x.dtype) for c in found.comparisons])

    def _holding(self, margins: Any, touching: Any) -> jax.Array:
        found = self._triggers
        truths = {
            c.node: margin > 0 if c.op == "lt" else margin >= 0 if c.op == "le" else is_zero
            for c, margin, is_zero in zip(found.comparisons, margins, touching, strict=True)
        }
        values = evaluate(graph.in_order(found.conditions, truths.__contains__), truths, IN_JAX)
        return jnp.stack([jnp.asarray(values[condition]) for condition in found.conditions])

    def look(self, step: Step, end: Any, usual: Any, rtol: Any, past: Happenings) -> Sighting:
        """`usual` is the size that the step would have had, were it not cut short."""
        if not self._triggers.comparisons:
            return Sighting(jnp.asarray(False), past.aim, self._holding((), ()))
        margins, h = functools.partial(self._margins, self.model.params), step.h
        speeds = [
            jnp.where(np.array(self.logged), x * k[: len(x)], k[: len(x)])
            for x, k in zip(step.x, step.k, strict=True)
        ]
        (g0, s0), (g1, s1) = (
            jax.jvp(margins, (t, x), (jnp.ones_like(t), speed))
            for t, x, speed in zip((step.t, end), step.x, speeds, strict=True)
        )
        s0, s1 = (jnp.where(jnp.isfinite(s), s, 0) for s in (s0, s1))
        noise = self._noise(end, step.x[1], step.z[1])
        # Events that crowd together are located the more finely, so that none is lost among them.
        span = jnp.minimum(usual, end - jnp.max(past.last))
        tick = 4 * self._eps * jnp.abs(step.t) + INSTANT
        finest = jnp.maximum(_RESOLUTION * rtol * span, tick + 4 * self._eps * h)

        # From here on, each margin is signed so that it starts at or below 0, and turns as it rises.
        is_eq, is_le = (self._where(lambda c, op=op: c.op == op) for op in ("eq", "le"))
        above = [jnp.where(is_le, g >= 0, g > 0) for g in (g0, g1)]
        has_turned = (above[0] != above[1]) | (is_eq & ((g0 < 0) != (g1 < 0)))
        falls = above[0] | (is_eq & (g0 == 0) & (g1 < 0))
        ends, slopes = ([jnp.where(falls, -v, v) for v in pair] for pair in ((g0, g1), (s0, s1)))
        beyond = jnp.maximum(finest, jnp.where(slopes[1] > 0, noise / slopes[1], 0)) / 2

        miss, is_rough = self._misfit(step, speeds, (g0, g1), (s0, s1), noise)
        root = hermite.rising_root(h, ends, slopes)
        is_late = has_turned & (ends[1] > noise) & ((1 - root) * h > 2 * beyond)
        is_late &= ~(falls & self._where(lambda c: c.is_whole))
        crest = hermite.crest(h, ends, slopes)
        peak = hermite.value(crest, h, ends, slopes)
        bulge = peak - jnp.maximum(*ends)
        least = jnp.minimum(noise, self._noise(step.t, step.x[0], step.z[0]))
        may_peak = (peak + bulge / 2 + 2 * miss >= 0) & (bulge > least)
        may_peak &= (crest * h > tick) & ((1 - crest) * h > finest)
        cuts = jnp.where(is_late, root * h + beyond, jnp.inf)
        cuts = jnp.where(may_peak, jnp.minimum(cuts, crest * h), cuts)
        cuts = jnp.where(is_rough & (h > 2 * finest), h / 2, cuts)
        cut = jnp.min(jnp.where(self._where(lambda c: c.motion > Motion.CLOCK), cuts, jnp.inf))
        is_too_long = (h > 0) & (step.t + cut < end)

        # Newton's step finds a clock's turn exactly, and that of a step which was aimed short.
        is_short = (end < past.until) & ~jnp.any(has_turned & (h > 0))
        ahead = -g1 / s1
        is_near = (self._where(lambda c: c.motion == Motion.CLOCK) | is_short) & (ahead >= 0)
        blur = jnp.maximum(finest, noise / jnp.abs(s1))
        aim = jnp.min(jnp.where(is_near & (s1 != 0), end + ahead + blur / 2, jnp.inf))
        aim = jnp.where(is_short, jnp.minimum(aim, past.until), aim)

        # An equality holds as its margin leaves 0, and goes on holding while that is within reach.
        reach = 4 * jnp.abs(s1) * finest + 2 * noise * (s1 != 0)
        has_arrived = (h > 0) & (g1 * s1 > 0) & ((g0 * g1 < 0) | (jnp.abs(g1) < jnp.abs(g0)))
        owners = np.array([comparison.event for comparison in self._triggers.comparisons])
        stays = (past.held[owners] > 0) & (past.last[owners] > -jnp.inf)
        is_zero = (g1 == 0) | (jnp.abs(g1) <= jnp.where(stays, 4 * reach, reach * has_arrived))
        return Sighting(
            is_too_long, jnp.where(is_too_long, step.t + cut, aim), self._holding(g1, is_zero)
        )

    def _noise(self, t: Any, x: Any, z: Any) -> jax.Array:
        _, terms = values_and_terms(self._margins, self.model.params, t, x)
        # A state is no finer than its logarithm, which is 750 at most where the state is not 0.
        logged = np.array([self._triggers.states_read(c) for c in self._triggers.comparisons])
        depths = jnp.where(logged & self.logged, jnp.minimum(jnp.abs(z[: len(x)]), 750), 0)
        noise = _NOISE * self._eps * terms * (1 + jnp.max(depths, axis=1))
        return jnp.where(jnp.isfinite(noise), noise, 0)

    def _misfit(self, step: Step, speeds: Any, ends: Any, slopes: Any, noise: Any) -> Any:
        """How far each margin is from its cubic, and whether that is too far to trust the cubic."""
        is_curved = self._where(lambda c: c.motion == Motion.CURVED)
        if not is_curved.any():
            return 0.0, is_curved
        samples, misses = list(ends), []
        for theta in _PROBES:
            x = hermite.value(theta, step.h, step.x, speeds)
            samples.append(self._margins(self.model.params, step.t + theta * step.h, x))
            gap = jnp.abs(samples[-1] - hermite.value(theta, step.h, ends, slopes))
            # The cubic's error has this shape, so each gap tells that in the middle of the step.
            shape = (4 * theta * (1 - theta)) ** 2
            misses.append(jnp.where(is_curved & (gap > 4 * noise), gap * (1 / shape), 0))
        miss, samples = jnp.maximum(*misses), jnp.stack(samples)
        low, high = jnp.min(samples, axis=0), jnp.max(samples, axis=0)
        return miss, (miss > _OF_SPAN * (high - low)) & (
            miss > _OF_DISTANCE * jnp.maximum(low, -high)
        )

    def act(self, seen: Sighting, is_kept: Any, t: Any, x: Any, past: Happenings) -> Aftermath:
        """Carry out the events whose conditions came true on a step that `is_kept`, to `t` and `x`."""
        model, before, acted, stops = self.model, x, [], jnp.asarray(False)
        events = model._equations.events
        for i, (event, changes) in enumerate(zip(events, self._triggers.effects, strict=True)):
            is_due = is_kept & seen.holds[i] & (past.held[i] == 0)
            if acted and not is_persistent(event) and self._triggers.comparisons:
                old, new = (self._margins(model.params, t, y) for y in (before, x))
                is_due &= jnp.all(old == new) | self._holding(new, new == 0)[i]
            new = changed_states(model, event.effect, t, before if is_simultaneous(event) else x)
            # SBML lets the later of two such events win, even with a value that changes nothing.
            for state in new if is_simultaneous(event) else changes:
                if state in new and self._triggers.exact_states[state]:
                    x = x.at[state].set(jnp.where(is_due, new[state], x[state]))
            acted.append(is_due)
            stops |= is_due & event.stop
        acted = jnp.stack(acted)
        count, since = jnp.sum(acted, dtype=x.dtype), t - past.last
        chain = jnp.where(count > 0, jnp.where(jnp.any(since == 0), past.chain + 1, 1), past.chain)
        piles_up = acted & (since > 0) & (since < max(_PILED_UP, 64 * self._eps) * jnp.abs(t))
        now = Happenings(
            held=jnp.where(is_kept, seen.holds, past.held),
            last=jnp.where(acted, t, past.last),
            count=past.count + count,
            chain=chain,
            aim=past.aim,
            until=past.until,
        )
        return Aftermath(now, x, count > 0, stops, (chain > LONGEST_CASCADE) | jnp.any(piles_up))
