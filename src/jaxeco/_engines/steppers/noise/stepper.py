"""What the steppers of runs with noise share: they move in their own units, and draw."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxeco._core.model import Model
from jaxeco._core.model_calls import Changes, changed_states
from jaxeco._core.status import Status
from jaxeco._engines.breaks.events import EventCheck, EventWatch, aimed
from jaxeco._engines.contract import Step, Tree
from jaxeco._engines.loop import Arrival, Jumps, Resumed, chosen, turn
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
    # 1 at the start, and after an effect.
    fresh: Any
    memory: Tree
    events: Tree
    # The times recorded so far, if the kernel records them.
    cursor: Any = ()

    @property
    def is_fresh(self) -> Any:
        return self.fresh > 0


class Given(NamedTuple):
    t_end: Any
    max_steps: Any
    h_max: Any
    stream: Stream
    # The individuals in one unit; or the step, or what a chosen one is in proportion to.
    size: Any
    # Below this a state is as good as zero, to the choice of a step.
    floor: Any
    next_time: Any = None


class Move(NamedTuple):
    x: Any
    t: Any
    steps: Any
    draw: Any
    memory: Tree
    status: Any


class NoisyStepper:
    """A `Stepper`, whose move may depend on its own draws only through where it ends."""

    def init(self, states: int) -> Tree:
        """The memory of one run at its start."""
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

    def __call__(self, model: Model, walk: Walk, given: Given, next_time: Any = None) -> Any:
        """For `Engine.iterate`."""
        result = turn(self, model, walk, given._replace(next_time=next_time))
        return result[:2] if next_time is None else result

    def changes(self, model: Model, spare: Any, given: Given) -> Changes:
        """What effects do, with the `spare` draw of their turn."""
        return functools.partial(changed_states, model)

    def effects(self, model: Model, run: Walk, given: Given) -> Changes:
        return self.changes(model, run.spare, given)

    def watch(self, model: Model) -> EventWatch:
        return EventWatch(model, (False,) * len(model.states), _EPS)

    def aims(self, run: Walk, given: Given) -> list[Any]:
        return [run.t + given.h_max, *[given.next_time] * (given.next_time is not None)]

    def step(self, model: Model, run: Walk, given: Given, horizon: Any) -> Move:
        horizon = jnp.where(run.is_fresh | (horizon < run.t), run.t, horizon)
        return self.move(model, run, given, horizon)

    def interpolate(self, model: Model, run: Walk, given: Given, move: Move) -> Arrival:
        """A move past a turn of the clock is taken again. That is judged at the state before it, so
        that it does not depend on the move's own noise."""
        watch, found = self.watch(model), triggers(model._equations)
        events, seen, is_kept = run.events, None, move.status == 0
        if events:
            seen = EventCheck(False, events.aim, None, np.zeros(len(found.comparisons), bool))
        if found.waits_for_time:
            x = self.states(model, run.x, given)
            step = Step(run.t, move.t - run.t, (x, x), (0 * x, 0 * x), (x, x), jnp.ones_like(x))
            seen = watch.look(step, move.t, given.h_max, _LOCATED, events)
            events = aimed(events, is_kept, seen.is_too_long, seen.aim, move.t)
            still = Move(run.x, run.t, run.steps + 1, run.draw, run.memory, move.status)
            move, is_kept = chosen(seen.is_too_long, still, move), is_kept & ~seen.is_too_long
        if seen and found.comparisons:
            move, holds = self.watched(watch, run, given, move, seen.has_crossed)
            seen = seen._replace(holds=holds)
        elif seen:
            seen = seen._replace(holds=watch.holding((), ()))
        return Arrival(move.t, self.states(model, move.x, given), is_kept, events, seen, move)

    def resume(
        self, model: Model, run: Walk, given: Given, arrival: Arrival, jumps: Jumps
    ) -> Resumed:
        found, (x, _, steps, draw, memory, status) = triggers(model._equations), arrival.own
        if any(found.effects):
            x = jnp.where(jumps.has_jumped, self.placed(model, jumps.x, given, run.spare), x)
            status = jnp.where(jnp.all(jnp.isfinite(x)), status, float(Status.BAD_START))
        spare = run.spare - (1 + len(found.comparisons)) if jumps.effects else run.spare
        fresh = jnp.where(jumps.has_jumped, 1.0, 0.0)
        walk = Walk(x, jumps.t, status, steps, draw, spare, fresh, memory, jumps.events, run.cursor)
        if given.next_time is None:
            return Resumed(walk, jumps.has_jumped, status)
        # A time is recorded after all its events, and before its pulses.
        is_settled = ~jumps.has_jumped | jumps.has_pulsed | jumps.stops
        wanted = arrival.is_kept & is_settled & (status == 0) & (jumps.t >= given.next_time)
        states = jnp.where(jumps.has_pulsed, jumps.unpulsed, self.states(model, x, given))
        walk = walk._replace(cursor=jnp.where(wanted, run.cursor + 1, run.cursor))
        return Resumed(walk, jumps.has_jumped, status, record=(wanted, states))


def failure(is_sound: Any) -> Any:
    return jnp.where(is_sound, 0.0, float(Status.STEP_TOO_SMALL))
