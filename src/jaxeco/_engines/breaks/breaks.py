"""What breaks a smooth step: finding events, switches and kinks in it, and going on after them."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxeco._core.model import Model
from jaxeco._engines import coordinates
from jaxeco._engines.breaks import clock, kinks
from jaxeco._engines.breaks.events import LONGEST_CASCADE, EventCheck, EventWatch, aimed
from jaxeco._engines.breaks.location import Margins, Resolution, state_speeds
from jaxeco._engines.breaks.sliding import Pieces, SurfaceWatch, Switching
from jaxeco._engines.contract import Limits, Step
from jaxeco._engines.loop import Arrival, Jumps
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

    def look(
        self, steps: tuple[Step, Step], usual: Any, accepted: Any, now: BreakState
    ) -> tuple[BreakState, EventCheck | None, Any]:
        """With new aims; the events in the step; and whether it must be taken again, shorter.

        `steps` has the step, and the same before populations were kept from going below zero.
        `usual` is the size that it would have had, were it not cut short.
        """
        limits, (step, unclamped), end = self.limits, steps, now.t
        seen, is_too_long = None, np.False_
        if now.switching:
            # Before the hop, since a surface may move with the season.
            within = self.unhopped(step, end), Resolution.of(step, usual, limits.rtol, self.eps)
            is_late, aim = self._surfaces.look(
                unclamped, *within, limits.rtol, limits.atol, now.switching
            )
            now = now._replace(switching=aimed(now.switching, accepted, is_late, aim, end))
            is_too_long = accepted & is_late
        if now.events:
            seen = self._events.look(step, end, usual, limits.rtol, now.events)
            now = now._replace(events=aimed(now.events, accepted, seen.is_too_long, seen.aim, end))
            is_too_long |= accepted & seen.is_too_long
        if np.size(now.kink):
            is_late, aim = kinks.look(self.model, step, usual, limits.rtol, self.eps)
            # A kink is the likeliest cause of an error that is too large.
            now = now._replace(kink=jnp.where(accepted | is_late, aim, now.kink))
            is_too_long |= is_late
        return now, seen, is_too_long

    def after(
        self, step: Step, usual: Any, now: BreakState, arrival: Arrival, jumps: Jumps
    ) -> tuple[BreakState, Any, Any]:
        """The state after the jumps; whether the rates have changed; and whether they do for ever."""
        n, accepted, causes, is_endless = len(now.x), arrival.is_kept, [], np.False_
        has_jumped, has_changed = jumps.has_jumped, jumps.has_jumped | jumps.has_hopped
        new = now._replace(t=jumps.t, x=jumps.x, events=jumps.events)
        if jumps.effects:
            own = jnp.where(np.array(self.logged), now.z[:n], jumps.x)
            new = new._replace(z=now.z.at[:n].set(own))
        if arrival.seen and triggers(self.model._equations).comparisons:
            causes.append((self._events.margins, self._events.causes(arrival.seen, jumps.acted)))
        if now.switching:
            heights = functools.partial(self._surfaces.heights, now.switching.pieces)
            resolution = Resolution.of(step, usual, self.limits.rtol, self.eps)
            new, has_turned, has_crossed = self._switched(
                new, step, resolution, accepted, has_changed
            )
            causes.append((heights, has_crossed))
            has_jumped, has_changed = has_jumped | has_turned, has_changed | has_turned
            # A slide keeps the vectors along its surface, as it does the run.
            has_jumped |= accepted & jnp.any(self._surfaces.slides(new.switching.pieces))
            is_endless = new.switching.chain > LONGEST_CASCADE
        if np.size(now.lag):
            new = self._with_tangents(step, now, new, jumps.effects, causes, accepted, has_jumped)
        return new, has_changed, is_endless

    def unhopped(self, step: Step, end: Any) -> Any:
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
