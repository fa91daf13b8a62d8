"""One turn of a run with noise: a method's move, and then events, pulses and switches in time."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxeco._core.model import Model
from jaxeco._core.status import Status
from jaxeco._engines.breaks import clock
from jaxeco._engines.breaks.breaks import aimed
from jaxeco._engines.breaks.events import EventCheck, EventWatch
from jaxeco._engines.contract import Step, Tree
from jaxeco._engines.philox import Stream
from jaxeco._symbolic.triggers import triggers

_EPS = float(np.finfo(np.float64).eps)
# A condition on the time is located to this share of the longest step.
_LOCATED = 1e-8
# Beside the codes of `Status`, of which NOT_RUN is a run that goes on.
NEGATIVE_RATE = 100


class Walk(NamedTuple):
    """A run under way."""

    # In the method's own units.
    x: Any
    t: Any
    status: Any
    steps: Any
    # The method's next draw counts up from 0, and that for anything else down from -1.
    draw: Any
    spare: Any
    # 1 at the start, and after an effect. Such a turn takes no time.
    is_fresh: Any
    memory: Tree
    events: Tree


class Given(NamedTuple):
    t_end: Any
    max_steps: Any
    h_max: Any
    stream: Stream
    # The individuals in one unit; or the step, or what a chosen one is in proportion to.
    size: Any
    # Below this a state is as good as zero, to the choice of a step.
    floor: Any


class Move(NamedTuple):
    x: Any
    t: Any
    steps: Any
    draw: Any
    memory: Tree
    status: Any


class Method:
    """Hashable. A move may depend on its own draws only through where it ends."""

    def memory(self, states: int) -> Tree:
        """Of one run at its start."""
        raise NotImplementedError

    def move(self, model: Model, walk: Walk, given: Given, horizon: Any) -> Move:
        """To `horizon` at the latest."""
        raise NotImplementedError

    def states(self, model: Model, x: Any, given: Given) -> Any:
        return x

    def placed(self, model: Model, states: Any, given: Given, draw: Any) -> Any:
        """The inverse of `states`, for what an effect gives."""
        return states

    def watched(
        self, watch: EventWatch, walk: Walk, given: Given, move: Move, has_crossed: Any
    ) -> tuple[Move, Any]:
        """The move, cut short at any event within it; and which conditions then hold."""
        margins = watch.margins(move.t, self.states(watch.model, move.x, given))
        return move, watch.holding(margins, (margins == 0) | has_crossed)


def failure(is_sound: Any) -> Any:
    return jnp.where(is_sound, 0.0, float(Status.STEP_TOO_SMALL))


def chosen(condition: Any, if_true: Tree, if_false: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


@dataclasses.dataclass(frozen=True)
class NoisyTurn:
    """For `Engine.iterate`."""

    method: Method

    def __call__(self, model: Model, walk: Walk, given: Given) -> tuple[Walk, Any]:
        method, t, is_fresh = self.method, walk.t, walk.is_fresh > 0
        hop, pulses = clock.next_switch(model, t, _EPS), clock.Pulses.after(model, t, _EPS)
        horizon = jnp.minimum(given.t_end, t + given.h_max)
        for stop in (hop and hop.before, pulses and pulses.first, walk.events and walk.events.aim):
            horizon = jnp.minimum(horizon, stop) if isinstance(stop, jax.Array) else horizon
        move = method.move(model, walk, given, jnp.where(is_fresh | (horizon < t), t, horizon))
        events, is_kept, has_changed = walk.events, move.status == 0, np.False_
        watch = EventWatch(model, (False,) * len(model.states), _EPS)
        if events:
            move, events, seen, is_kept = self._sighted(watch, walk, given, move)
        x, end, status, spare = move.x, move.t, move.status, walk.spare
        states = method.states(model, x, given)
        if hop:
            end = jnp.where(is_kept & ~is_fresh & (end >= hop.before), hop.after, end)
        if events:
            after = watch.act(seen, is_kept, end, states, events)  # pyright: ignore[reportPossiblyUnboundVariable]
            events, states, has_changed = after.events, after.x, after.has_changed
            status = jnp.where(after.stops, float(Status.STOPPED), status)
            status = jnp.where(after.is_endless, float(Status.ENDLESS_EVENTS), status)
        if pulses:
            due = is_kept & (status == 0) & pulses.due(end, given.t_end)
            states, has_changed = pulses.applied(model, due, states), has_changed | jnp.any(due)
            end = jnp.where(jnp.any(due), pulses.passed(end), end)
        if any(triggers(model._equations).effects):
            x = jnp.where(has_changed, method.placed(model, states, given, spare), x)
            status = jnp.where(jnp.all(jnp.isfinite(x)), status, float(Status.BAD_START))
        if events or pulses:
            spare = spare - (1 + len(triggers(model._equations).comparisons))
        is_there = (end >= given.t_end) & ~has_changed
        ending = jnp.where(move.steps >= given.max_steps, float(Status.MAX_STEPS), 0.0)
        status = jnp.where(status == 0, jnp.where(is_there, float(Status.OK), ending), status)
        is_fresh = jnp.where(has_changed, 1.0, 0.0)
        walk = Walk(x, end, status, move.steps, move.draw, spare, is_fresh, move.memory, events)
        return walk, status != 0

    def _sighted(
        self, watch: EventWatch, walk: Walk, given: Given, move: Move
    ) -> tuple[Move, Any, EventCheck, Any]:
        """A move past a turn of the clock is taken again. That is judged at the state before it, so
        that it does not depend on the move's own noise."""
        found, events, is_kept = triggers(watch.model._equations), walk.events, move.status == 0
        seen = EventCheck(False, events.aim, None, np.zeros(len(found.comparisons), bool))
        if found.waits_for_time:
            x = self.method.states(watch.model, walk.x, given)
            step = Step(walk.t, move.t - walk.t, (x, x), (0 * x, 0 * x), (x, x), jnp.ones_like(x))
            seen = watch.look(step, move.t, given.h_max, _LOCATED, events)
            events = aimed(events, is_kept, seen.is_too_long, seen.aim, move.t)
            still = Move(walk.x, walk.t, walk.steps + 1, walk.draw, walk.memory, move.status)
            move, is_kept = chosen(seen.is_too_long, still, move), is_kept & ~seen.is_too_long
        if not found.comparisons:
            return move, events, seen._replace(holds=watch.holding((), ())), is_kept
        move, holds = self.method.watched(watch, walk, given, move, seen.has_crossed)
        return move, events, seen._replace(holds=holds), is_kept
