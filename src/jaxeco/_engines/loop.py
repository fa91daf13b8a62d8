"""One turn of the loop that every run is in, with noise or without, for one member in JAX.

A stepper moves the run, to the `horizon` at the latest. Then `finish` takes it over any switch in
time, through its events and then its pulses, and gives it a status.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jaxeco._core.model import Model
from jaxeco._core.model_calls import Changes
from jaxeco._core.shapes import Scalar, Truth, Vector
from jaxeco._core.status import Status
from jaxeco._engines.breaks import clock
from jaxeco._engines.breaks.events import EventCheck, EventWatch
from jaxeco._engines.contract import Tree

# The statuses of a run that is still in the loop. A fresh one has just begun or jumped, and its
# next turn takes no time: that finds its rates, and any further event, with no code of its own.
FRESH, RUNNING = -1, 0
# A stepper's own named tuple, with at least `t`, `steps`, `status`, `events` and `is_fresh`.
Run = Any
# Likewise for what does not change, with at least `t_end` and `max_steps`.
Given = Any


class Arrival(NamedTuple):
    """Where a step ends, once the stepper has looked within it."""

    t: Scalar
    x: Vector
    is_kept: Truth
    events: Tree
    seen: EventCheck | None
    # Whatever else the stepper needs to resume.
    own: Tree


class Jumps(NamedTuple):
    """What happened then, and the time and states from which the run goes on."""

    t: Scalar
    x: Vector
    events: Tree
    # Whether the rates have jumped in time; whether an event or a pulse has come; and a pulse.
    has_hopped: Truth
    has_jumped: Truth
    has_pulsed: Truth
    stops: Truth
    is_endless: Truth
    # For each event, and for each pulse, whether it came.
    acted: Any
    due: Any
    unpulsed: Vector
    # In turn, these take the time and the states at the arrival to `x`.
    effects: list[Callable[[Scalar, Vector], Vector]]


class Resumed(NamedTuple):
    """The run as the stepper goes on with it, and any reasons of the stepper's own to end it."""

    run: Run
    is_fresh: Truth
    # A status that overrules any other, or 0.
    failure: Scalar
    stops: Truth = np.False_
    is_endless: Truth = np.False_
    is_stalled: Truth = np.False_
    # Whether to record, any row, and the values.
    record: tuple[Any, ...] | None = None


class Stepper(Protocol):
    """A hashable method of moving a run. It knows nothing of what events and pulses do."""

    def watch(self, model: Model) -> EventWatch:
        """For its coordinates and its precision."""
        ...

    def effects(self, model: Model, run: Run, given: Given) -> Changes:
        """What an event or a pulse does in this turn. With noise, that may be drawn."""
        ...

    def aims(self, run: Run, given: Given) -> list[Scalar]:
        """Its own times that the next step must not pass."""
        ...

    def step(self, model: Model, run: Run, given: Given, horizon: Scalar) -> Tree: ...

    def interpolate(self, model: Model, run: Run, given: Given, move: Tree) -> Arrival:
        """Look within the move for events, and cut it short or reject it."""
        ...

    def resume(
        self, model: Model, run: Run, given: Given, arrival: Arrival, jumps: Jumps
    ) -> Resumed: ...


def chosen(condition: Truth, if_true: Tree, if_false: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def turn(stepper: Stepper, model: Model, run: Run, given: Given) -> tuple[Run, Truth, Tree]:
    """The new run, whether it is done, and its record."""
    move = stepper.step(model, run, given, horizon(stepper, model, run, given))
    return finish(stepper, model, run, given, move)


def horizon(stepper: Stepper, model: Model, run: Run, given: Given) -> Scalar:
    stops, eps = [given.t_end, *stepper.aims(run, given)], stepper.watch(model).eps
    if run.events:
        stops.append(run.events.aim)
    if hop := clock.next_switch(model, run.t, eps):
        stops.append(jnp.maximum(hop.before, run.t))
    if pulses := clock.Pulses.after(model, run.t, eps):
        stops.append(jnp.maximum(pulses.first, run.t))
    return functools.reduce(jnp.minimum, stops)


def finish(
    stepper: Stepper, model: Model, run: Run, given: Given, move: Tree
) -> tuple[Run, Truth, Tree]:
    arrival = stepper.interpolate(model, run, given, move)
    jumps = _jumps(stepper.watch(model), stepper.effects(model, run, given), run, given, arrival)
    after = stepper.resume(model, run, given, arrival, jumps)
    # Later lines take precedence.
    outcomes = (
        (Status.MAX_STEPS, after.run.steps >= given.max_steps),
        (Status.STEP_TOO_SMALL, after.is_stalled),
        (Status.OK, (after.run.t >= given.t_end) & ~after.is_fresh),
        (Status.ENDLESS_EVENTS, jnp.logical_or(jumps.is_endless, after.is_endless)),
        (Status.STOPPED, jnp.logical_or(jumps.stops, after.stops)),
    )
    status = jnp.where(after.is_fresh, FRESH, jnp.full_like(run.t, RUNNING))
    for code, applies in outcomes:
        status = jnp.where(applies, float(code), status)
    status = jnp.where(after.failure > 0, after.failure, status)
    return after.run._replace(status=status), status > RUNNING, after.record


def _jumps(watch: EventWatch, changes: Changes, run: Run, given: Given, arrival: Arrival) -> Jumps:
    model, (t, x, is_kept, events, seen, _) = watch.model, arrival
    t, _, has_hopped = clock.hopped(model, run.t, t, is_kept & ~run.is_fresh, watch.eps)
    has_jumped = has_pulsed = stops = is_endless = np.False_
    acted, due, effects = (), (), []
    if seen:
        events, x, acted, has_jumped, stops, is_endless = watch.act(
            changes, seen, is_kept, t, x, events
        )
        effects.append(functools.partial(watch.applied, changes, acted))
    unpulsed = x
    if pulses := clock.Pulses.after(model, run.t, watch.eps):
        due = is_kept & ~stops & pulses.due(t, given.t_end)
        effects.append(lambda _, y: pulses.applied(model, changes, due, y))
        x, has_pulsed = pulses.applied(model, changes, due, x), jnp.any(due)
        t, has_jumped = jnp.where(has_pulsed, pulses.passed(t), t), has_jumped | has_pulsed
    flags = has_hopped, has_jumped, has_pulsed, stops, is_endless
    return Jumps(t, x, events, *flags, acted, due, unpulsed, effects)
