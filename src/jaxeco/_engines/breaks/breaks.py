"""All that breaks a run's smoothness, at the end of one step: switches, events and pulses."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxeco._core.model import Model
from jaxeco._engines import coordinates
from jaxeco._engines.breaks import clock, kinks
from jaxeco._engines.breaks.events import LONGEST_CASCADE, EventWatch
from jaxeco._engines.breaks.location import Margins, Resolution, state_speeds
from jaxeco._engines.breaks.sliding import Pieces, SurfaceWatch, Switching
from jaxeco._engines.contract import Limits, Step
from jaxeco._engines.tangents import Tangents
from jaxeco._symbolic.triggers import triggers


class BreakState(NamedTuple):
    """The part of a carry that a break changes."""

    t: Any
    z: Any
    x: Any
    events: Any
    switching: Any
    kink: Any
    lag: Any


class BreakResult(NamedTuple):
    situation: BreakState
    # Whether the step must be taken again, shorter.
    is_too_long: Any
    has_changed: Any
    stops: Any
    is_endless: Any
    has_pulsed: Any
    # The states before any pulse, and how far events and pulses have moved them.
    unpulsed: Any
    leap: Any


@dataclasses.dataclass(frozen=True, eq=False)
class Breaks:
    model: Model
    logged: tuple[bool, ...]
    eps: float
    limits: Limits
    sign: Any

    @property
    def _events(self) -> EventWatch:
        return EventWatch(self.model, self.logged, self.eps)

    @property
    def _surfaces(self) -> SurfaceWatch:
        return SurfaceWatch(self.model, self.eps)

    def hopped(self, t: Any, dt: Any, end: Any, is_fresh: Any) -> tuple[Any, Any, Any]:
        """A step's end and length, past any switch that it lands on; and whether the rates jump."""
        hop = clock.next_switch(self.model, t, self.eps)
        if hop is None:
            return end, dt, np.False_
        hops = ~is_fresh & (end >= hop.before)
        jumps = hops & (hop.jump <= hop.after)
        return jnp.where(hops, hop.after, end), jnp.where(hops, hop.after - t, dt), jumps

    def after(
        self, steps: tuple[Step, Step], usual: Any, accepted: Any, has_hopped: Any, now: BreakState
    ) -> BreakResult:
        """`steps` has the step, and the same before populations were kept from going below zero.
        `usual` is the size that it would have had, were it not cut short."""
        model, limits, (step, unclamped), end = self.model, self.limits, steps, now.t
        events, switching, x = now.events, now.switching, now.x
        resolution = Resolution.of(step, usual, limits.rtol, self.eps)
        is_too_long = has_jumped = stops = is_endless = has_pulsed = np.False_
        sighting = events and self._events.look(step, end, usual, limits.rtol, events)
        if switching:
            # Before the hop, since a surface may move with the season.
            seen = (
                unclamped,
                self._unhopped(step, end),
                resolution,
                limits.rtol,
                limits.atol,
                switching,
            )
            is_late, aim = self._surfaces.look(*seen)
            switching = aimed(switching, accepted, is_late, aim, end)
            is_too_long = accepted & is_late
        if sighting:
            events = aimed(events, accepted, sighting.is_too_long, sighting.aim, end)
            is_too_long |= accepted & sighting.is_too_long
        kink = now.kink
        if np.size(kink):
            is_late, aim = kinks.look(model, step, usual, limits.rtol, self.eps)
            # A kink is the likeliest cause of an error that is too large.
            kink, is_too_long = jnp.where(accepted | is_late, aim, kink), is_too_long | is_late
        accepted &= ~is_too_long

        effects, causes = [], []
        if sighting:
            events, x, acted, has_jumped, stops, is_endless = self._events.act(
                sighting, accepted, end, x, events
            )
            effects.append(functools.partial(self._events.applied, acted))
            if triggers(model._equations).comparisons:
                causes.append((self._events.margins, self._events.causes(sighting, acted)))
        unpulsed, t = x, end
        if pulses := clock.Pulses.after(model, step.t, self.eps):
            due = accepted & ~stops & pulses.due(end, limits.t_end)
            effects.append(lambda _, y: pulses.applied(model, due, y))
            x, has_pulsed = pulses.applied(model, due, x), jnp.any(due)
            t, has_jumped = jnp.where(has_pulsed, pulses.passed(end), end), has_jumped | has_pulsed
        leap, n = x - now.x if effects else 0.0, len(x)
        z = now.z.at[:n].set(jnp.where(np.array(self.logged), now.z[:n], x)) if effects else now.z
        has_changed = has_jumped | (accepted & has_hopped)
        new = BreakState(t, z, x, events, switching, kink, now.lag)
        if switching:
            heights = functools.partial(self._surfaces.heights, switching.pieces)
            new, has_turned, has_crossed = self._switched(
                new, step, resolution, accepted, has_changed
            )
            causes.append((heights, has_crossed))
            has_jumped, has_changed = has_jumped | has_turned, has_changed | has_turned
            # A slide keeps the vectors along its surface, as it does the run.
            has_jumped |= accepted & jnp.any(self._surfaces.slides(new.switching.pieces))
            is_endless |= new.switching.chain > LONGEST_CASCADE
        if np.size(now.lag):
            new = self._with_tangents(step, now, new, effects, causes, accepted, has_jumped)
        unpulsed = jnp.where(has_pulsed, unpulsed, new.x)
        return BreakResult(
            new, is_too_long, has_changed, stops, is_endless, has_pulsed, unpulsed, leap
        )

    def _unhopped(self, step: Step, end: Any) -> Any:
        hop = clock.next_switch(self.model, step.t, self.eps)
        return end if hop is None else jnp.minimum(end, jnp.maximum(hop.before, step.t))

    def _switched(
        self, now: BreakState, step: Step, resolution: Resolution, accepted: Any, has_moved: Any
    ) -> tuple[BreakState, Any, Any]:
        """With the pieces that now apply; whether any turned, and which surfaces were crossed."""
        watch, limits, n = self._surfaces, self.limits, len(now.x)
        past: Switching = now.switching
        old = Pieces(*(jnp.where(has_moved, v, own) for v, own in enumerate(past.pieces)))
        pieces, has_crossed = watch.settled(
            old, now.t, now.x, now.z, resolution.finest, limits.rtol, limits.atol
        )
        pieces = jax.tree.map(lambda new, own: jnp.where(accepted, new, own), pieces, past.pieces)
        has_turned = jnp.any(jnp.stack(pieces) != jnp.stack(past.pieces))
        chain = jnp.where(accepted & (step.h > resolution.finest), 0, past.chain) + has_turned
        until = jnp.where(has_turned, -jnp.inf, past.until)
        drop = watch.lift(pieces, now.t, now.x, watch.heights(pieces, now.t, now.x))
        drop = jnp.where(np.array(self.logged) & (self.sign == 0), 0, drop)
        x = now.x - state_speeds(now.x, drop, self.logged)
        switching = Switching(pieces, chain, past.aim, until)
        now = now._replace(z=now.z.at[:n].add(-drop), x=x, switching=switching)
        return now, has_turned, accepted & has_crossed

    def _with_tangents(
        self,
        step: Step,
        before: BreakState,
        now: BreakState,
        effects: list[Any],
        causes: list[tuple[Margins, Any]],
        accepted: Any,
        has_jumped: Any,
    ) -> BreakState:
        """Carry the tangent vectors across a jump, by its saltation matrix (Aizerman and Gantmakher
        1958): along the flow to the displaced run's own jump, through it, and back along the flow."""
        limits, n, t, x = self.limits, len(now.x), before.t, before.x
        absent = np.array(self.logged) & (self.sign == 0)
        tangents, rates = Tangents.within(before.z, before.lag, n), step.k[1][:n]
        if now.switching:
            new_rates = self._surfaces.rates(now.switching.pieces, now.t, now.x)
        else:
            new_rates = coordinates.growth(self.model, now.t, now.x, self.sign, self.logged)
        new_rates, speeds = jnp.where(absent, 0, new_rates), state_speeds(x, rates, self.logged)

        def in_states(move: Any, at: Any) -> Any:
            return jnp.where(absent, move, state_speeds(at, move, self.logged))

        def jump(t: Any, x: Any) -> Any:
            return functools.reduce(lambda y, effect: effect(t, y), effects, x)

        def carried(vector: Any, lag: Any) -> tuple[Any, Any]:
            move = vector * limits.unit
            # What a jump sets off shares its lag.
            lag = jnp.where(step.h > 0, 0, lag)
            for margins, is_cause in causes:
                rise, speed = (
                    jax.jvp(margins, (t, x), (jnp.full_like(t, dt), dx))[1]
                    for dt, dx in ((0, in_states(move, x)), (1, speeds))
                )
                for own, applies in zip(-rise / speed, is_cause, strict=True):
                    lag = jnp.where(applies, own, lag)
            move = move + rates * lag
            through = jax.jvp(jump, (t, x), (lag, in_states(move, x)))[1]
            move = jnp.where(np.array(self.logged), move, through) - new_rates * lag
            if now.switching:
                pieces = now.switching.pieces
                heights = functools.partial(self._surfaces.heights, pieces, now.t)
                rise = jax.jvp(heights, (now.x,), (in_states(move, now.x),))[1]
                move -= jnp.where(absent, 0, self._surfaces.lift(pieces, now.t, now.x, rise))
            return move * (limits.mask / limits.unit), lag

        new = tangents.replaced(*jax.vmap(carried)(tangents.vectors, tangents.lag), self.eps)
        z = jnp.concatenate([now.z[:n], new.vectors.ravel(), new.growth])
        lag = jnp.where(has_jumped, new.lag, jnp.where(accepted, 0, now.lag))
        return now._replace(z=jnp.where(has_jumped, z, now.z), lag=lag)


def aimed(past: Any, accepted: Any, is_too_long: Any, aim: Any, end: Any) -> Any:
    until = jnp.where(accepted & is_too_long, end, past.until)
    return past._replace(aim=jnp.where(accepted, aim, past.aim), until=until)
