"""Events within the step loop of one member, in JAX.

A condition is made of comparisons, each with a margin that is 0 where it turns. Steps land just past
each turn (`location`), so the conditions need only be asked at the ends of steps.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxeco._core.equations import Equations
from jaxeco._core.events import is_persistent, is_simultaneous
from jaxeco._core.model import Model
from jaxeco._core.model_calls import Changes, value_of
from jaxeco._engines.breaks.location import MarginCurve, Resolution, rounding
from jaxeco._engines.contract import EventState, Step
from jaxeco._symbolic import graph
from jaxeco._symbolic.evaluation import IN_JAX, evaluate, in_jax
from jaxeco._symbolic.triggers import Comparison, Motion, Triggers, triggers

# Events that follow each other with no time between, more often than this, never end.
LONGEST_CASCADE = 1000
# Nor do those that come back within this share of the time, as the bounces of a ball come to.
_PILED_UP = 1e-10


def none_yet(equations: Equations, size: int, *, is_start: bool) -> EventState:
    """A condition that holds at the start has not come true, unless its event says so."""
    held = [float(not (is_start and event.at_start)) for event in equations.events]
    never, count = np.broadcast_to(np.inf, size), np.broadcast_to(0.0, size)
    each = size, len(held)
    return EventState(
        np.broadcast_to(held, each), np.broadcast_to(-np.inf, each), count, count, never, -never
    )


def aimed(past: Any, accepted: Any, is_too_long: Any, aim: Any, end: Any) -> Any:
    until = jnp.where(accepted & is_too_long, end, past.until)
    return past._replace(aim=jnp.where(accepted, aim, past.aim), until=until)


class EventCheck(NamedTuple):
    """What a step that meets the tolerance shows of the events."""

    # Whether it must be taken again, to end at `aim`. If not, the next step ends there at the latest.
    is_too_long: Any
    aim: Any
    # Whether each event's condition holds at its end.
    holds: Any
    # Which comparisons' margins it has just taken through 0.
    has_crossed: Any


class EventResult(NamedTuple):
    events: EventState
    x: Any
    acted: Any
    has_changed: Any
    stops: Any
    is_endless: Any


@dataclasses.dataclass(frozen=True, eq=False)
class EventWatch:
    model: Model
    logged: tuple[bool, ...]
    eps: float

    @functools.cached_property
    def _triggers(self) -> Triggers:
        return triggers(self.model._equations)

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

    def holding(self, margins: Any, touching: Any) -> jax.Array:
        found = self._triggers
        truths = {
            c.node: margin > 0 if c.op == "lt" else margin >= 0 if c.op == "le" else is_zero
            for c, margin, is_zero in zip(found.comparisons, margins, touching, strict=True)
        }
        values = evaluate(graph.in_order(found.conditions, truths.__contains__), truths, IN_JAX)
        return jnp.stack([jnp.asarray(values[condition]) for condition in found.conditions])

    def look(self, step: Step, end: Any, usual: Any, rtol: Any, past: EventState) -> EventCheck:
        """`usual` is the size that the step would have had, were it not cut short."""
        if not self._triggers.comparisons:
            return EventCheck(
                jnp.asarray(False), past.aim, self.holding((), ()), jnp.zeros(0, bool)
            )
        h, is_curved = step.h, self._where(lambda c: c.motion == Motion.CURVED)
        reads = np.array([self._triggers.states_read(c) for c in self._triggers.comparisons])
        first_noise, noise = (
            rounding(self._margins, (self.model.params, t, x), z, reads & self.logged, self.eps)
            for t, x, z in zip((step.t, end), step.x, step.z, strict=True)
        )
        course = MarginCurve.of(
            self.margins, step, end, self.logged, (first_noise, noise), is_curved
        )
        (g0, g1), (_, s1) = course.ends, course.slopes
        # Events that crowd together are located the more finely, so that none is lost among them.
        resolution = Resolution.of(
            step, jnp.minimum(usual, end - jnp.max(past.last)), rtol, self.eps
        )

        # Each margin is signed so that it starts at or below 0, and turns as it rises.
        is_eq, is_le = (self._where(lambda c, op=op: c.op == op) for op in ("eq", "le"))
        above = [jnp.where(is_le, g >= 0, g > 0) for g in (g0, g1)]
        has_turned = (above[0] != above[1]) | (is_eq & ((g0 < 0) != (g1 < 0)))
        falls = above[0] | (is_eq & (g0 == 0) & (g1 < 0))
        ends, slopes = jax.tree.map(lambda v: jnp.where(falls, -v, v), (course.ends, course.slopes))
        matters = has_turned & ~(falls & self._where(lambda c: c.is_whole))
        cuts = course._replace(ends=ends, slopes=slopes).cuts(matters, resolution)
        cut = jnp.min(jnp.where(self._where(lambda c: c.motion > Motion.CLOCK), cuts, jnp.inf))
        is_too_long = (h > 0) & (step.t + cut < end)

        # Newton's step finds a clock's turn exactly, and that of a step which was aimed short.
        is_short = (end < past.until) & ~jnp.any(has_turned & (h > 0))
        aim = course.next_turn(
            end, self._where(lambda c: c.motion == Motion.CLOCK) | is_short, resolution
        )
        aim = jnp.where(is_short, jnp.minimum(aim, past.until), aim)

        # An equality holds as its margin leaves 0, and goes on holding while that is within reach.
        reach = 4 * jnp.abs(s1) * resolution.finest + 2 * noise * (s1 != 0)
        has_arrived = (h > 0) & (g1 * s1 > 0) & ((g0 * g1 < 0) | (jnp.abs(g1) < jnp.abs(g0)))
        owners = np.array([comparison.event for comparison in self._triggers.comparisons])
        stays = (past.held[owners] > 0) & (past.last[owners] > -jnp.inf)
        is_zero = (g1 == 0) | (jnp.abs(g1) <= jnp.where(stays, 4 * reach, reach * has_arrived))
        has_crossed = matters & (h > 0) & (s1 != 0) & (jnp.abs(g1) <= 4 * reach)
        aim = jnp.where(is_too_long, step.t + cut, aim)
        return EventCheck(is_too_long, aim, self.holding(g1, is_zero), has_crossed)

    def margins(self, t: Any, x: Any) -> jax.Array:
        return self._margins(self.model.params, t, x)

    def causes(self, seen: EventCheck, acted: Any) -> jax.Array:
        """The comparisons whose turning set off the events that acted."""
        return (
            seen.has_crossed & acted[np.array([c.event for c in self._triggers.comparisons], int)]
        )

    def _effect(
        self, changes: Changes, i: int, is_due: Any, t: Any, before: Any, x: Any
    ) -> jax.Array:
        event = self.model.events[i]
        new = changes(event.effect, t, before if is_simultaneous(event) else x)
        # SBML lets the later of two such events win, even with a value that changes nothing.
        for state in new if is_simultaneous(event) else self._triggers.effects[i]:
            if state in new and self._triggers.exact_states[state]:
                x = x.at[state].set(jnp.where(is_due, new[state], x[state]))
        return x

    @functools.cached_property
    def _fleeting(self) -> list[int]:
        """The events whose condition may turn between two others of one moment."""
        found, count = self._triggers, len(self.model.events)
        reads = np.zeros((count, len(found.x)), bool)
        for comparison in found.comparisons:
            reads[comparison.event] |= found.states_read(comparison)
        movers = np.array([reads[:, list(own)].any(axis=1) for own in found.effects[:count]])
        needs = [1 if is_simultaneous(event) else 2 for event in self.model.events]
        return np.flatnonzero((movers.sum(axis=0) >= needs) & (count > 2)).tolist()

    def applied(self, changes: Changes, acted: Any, t: Any, x: Any) -> jax.Array:
        before, order = x, [*range(len(self.model.events)), *self._fleeting]
        for i, is_due in zip(order, acted, strict=True):
            x = self._effect(changes, i, is_due, t, before, x)
        return x

    def _holds_at(self, t: Any, x: Any, seen: EventCheck, before: Any) -> jax.Array:
        old, new = (self.margins(t, y) for y in (before, x))
        owners = np.array([comparison.event for comparison in self._triggers.comparisons])
        has_moved = jnp.zeros(len(seen.holds)).at[owners].add(jnp.where(old == new, 0.0, 1.0)) > 0
        return jnp.where(has_moved, self.holding(new, new == 0), seen.holds)

    def act(
        self, changes: Changes, seen: EventCheck, is_kept: Any, t: Any, x: Any, past: EventState
    ) -> EventResult:
        """Carry out the events whose conditions came true on a step that `is_kept`, to `t` and `x`.

        Then come those that one of them set off before another acted. `acted` has those last.
        """
        model, before, acted = self.model, x, []
        held: Any = seen.holds
        is_set_off = np.zeros(len(held), bool)
        sources: dict[int, Any] = dict.fromkeys(self._fleeting, x)
        for i, event in enumerate(model.events):
            is_due = is_kept & seen.holds[i] & (past.held[i] == 0)
            if acted and not is_persistent(event) and self._triggers.comparisons:
                is_due &= self._holds_at(t, x, seen, before)[i]
            if acted and sources:
                holds: Any = jnp.where(is_due, self._holds_at(t, x, seen, before), held)
                rises = holds & ~held & ~is_set_off
                sources = {j: jnp.where(rises[j], x, own) for j, own in sources.items()}
                is_set_off, held = is_set_off | rises, holds
            x = self._effect(changes, i, is_due, t, before, x)
            acted.append(is_due)
        has_acted, final = jnp.stack(acted), seen.holds
        for j, source in sources.items():
            holds = self._holds_at(t, x, seen, before)[j]
            acted.append(is_due := is_set_off[j] & (holds | is_persistent(model.events[j])))
            x = self._effect(changes, j, is_due, t, source, x)
            has_acted, final = has_acted.at[j].set(has_acted[j] | is_due), final.at[j].set(held[j])
        stops = jnp.any(has_acted & np.array([event.stop for event in model.events]))
        acted = jnp.stack(acted)
        count, since = jnp.sum(acted, dtype=x.dtype), t - past.last
        chain = jnp.where(count > 0, jnp.where(jnp.any(since == 0), past.chain + 1, 1), past.chain)
        piles_up = has_acted & (since > 0) & (since < max(_PILED_UP, 64 * self.eps) * jnp.abs(t))
        now = EventState(
            held=jnp.where(is_kept, final, past.held),
            last=jnp.where(has_acted, t, past.last),
            count=past.count + count,
            chain=chain,
            aim=past.aim,
            until=past.until,
        )
        return EventResult(
            now, x, acted, count > 0, stops, (chain > LONGEST_CASCADE) | jnp.any(piles_up)
        )
