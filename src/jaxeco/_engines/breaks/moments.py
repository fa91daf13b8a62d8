"""A run's derivatives across a break, whose moment moves with the parameters and the start.

The nearby run is taken along its flow, for a time that is 0 but has derivatives, to its own moment:
where its own margin is 0. It jumps there, and goes on at its own time. Where that has no derivative,
as at a graze or where two moments part, the derivatives are marked as lost.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxeco._core.model import Model
from jaxeco._core.model_calls import changed_states
from jaxeco._engines import coordinates, jets
from jaxeco._engines.breaks import clock, kinks
from jaxeco._engines.breaks.breaks import Breaks, BreakState
from jaxeco._engines.breaks.events import EventWatch
from jaxeco._engines.breaks.location import state_speeds
from jaxeco._engines.breaks.sliding import SurfaceWatch
from jaxeco._engines.contract import Step
from jaxeco._engines.jets import Changes, Direction, Jets, Nearby
from jaxeco._engines.loop import Arrival, Jumps
from jaxeco._symbolic import graph
from jaxeco._symbolic.surfaces import flow_of
from jaxeco._symbolic.switches import time_switches
from jaxeco._symbolic.terms import values_and_terms
from jaxeco._symbolic.triggers import triggers

# A margin that turns back within this many tolerances of 0, or this share of its terms, grazes.
_GRAZE, _WIDEST_GRAZE = 100, 1e-5
# In machine epsilons: a margin is at 0, and a step takes no time.
_EXACT = 64


class Passed(NamedTuple):
    z: Any
    # Whether the rates must be found anew.
    is_fresh: Any
    # The parts of the change in the states that are recorded at this time.
    recorded: Any


@dataclasses.dataclass(frozen=True, eq=False)
class OwnMoments:
    """Of one turn. `now` is where the step arrived, and `new` where the run goes on from."""

    jets: Jets
    direction: Direction
    breaks: Breaks
    step: Step
    now: BreakState
    new: BreakState
    arrival: Arrival
    jumps: Jumps
    is_first: Any

    def passed(self) -> Passed:
        n, accepted = len(self.now.x), self.arrival.is_kept
        parts, is_lost, was_at_jump = Changes.within(self.now.z, n)
        has_come, is_fresh = np.False_, np.False_
        if kinds := self._candidates():
            parts, has_come, is_fresh, is_undefined = self._at_own_moment(parts, kinds)
            is_lost += accepted & (is_undefined | self._has_no_side())
        if self.jets.order > 1 and flow_of(self._model._equations).kinks:
            parts, has_kinked = self._over_kinks(parts)
            is_fresh |= has_kinked
        unpulsed, parts = self._jumped(parts)
        if self.new.switching:
            parts = self._along_slides(parts)
        is_at_jump = has_come | ((was_at_jump > 0) & self._takes_no_time)
        recorded = self._at_output_time(unpulsed, is_lost != 0, is_at_jump)
        return Passed(Changes(parts, is_lost, is_at_jump).after(self.new.z), is_fresh, recorded)

    # The run as it arrives.

    @property
    def _model(self) -> Model:
        return self.breaks.model

    @functools.cached_property
    def _t(self) -> Any:
        """Before any hop."""
        return self.breaks.unhopped(self.step, self.now.t)

    @functools.cached_property
    def _absent(self) -> Any:
        return np.array(self.breaks.logged) & (self.breaks.sign == 0)

    @functools.cached_property
    def _is_logarithm(self) -> Any:
        return np.array(self.breaks.logged) & ~self._absent

    @functools.cached_property
    def _takes_no_time(self) -> Any:
        return self.step.h <= _EXACT * self.breaks.eps * jnp.abs(self.now.t) + 1e-25

    def _speeds(self, end: int) -> Any:
        return state_speeds(self.step.x[end], self.step.k[end], self.breaks.logged)

    def _bend(self, end: int) -> Any:
        """How fast the rates change along the run, at one end of the step."""

        def growth(t: Any, x: Any) -> Any:
            if self.now.switching:
                return self._surfaces(self._model).rates(self.now.switching.pieces, t, x)
            return coordinates.growth(self._model, t, x, self.breaks.sign, self.breaks.logged)

        t = self._t if end else self.step.t
        found = jax.jvp(growth, (t, self.step.x[end]), (jnp.ones_like(t), self._speeds(end)))[1]
        return jnp.where(self._absent | ~jnp.isfinite(found), 0, found)

    @functools.cached_property
    def _last_bend(self) -> Any:
        return self._bend(1)

    def _of(self, function: Any) -> Any:
        return self.jets.of(function, self._model, self.direction)

    def _later(self, at: Nearby, parts: Any, delay: Any) -> Any:
        """The change of the coordinates and the time, after so much more of the nearby run's flow."""
        n = len(self.now.x)
        rates = self.step.k[1][:n]
        if self.jets.order > 1:
            rates += at.change(Changes.within(self.step.k[1], n).parts)[:n]
            rates += delay / 2 * self._last_bend
        return at.change(parts) + delay * jnp.append(rates, 1)

    def _seen(self, function: Any, at: Nearby, change: Any) -> Any:
        """A function of a model, the time and the states, for the nearby run."""
        x = jets.displaced(self.now.x, change[:-1], self._is_logarithm)
        return function(at.model, self._t + change[-1], x)

    # What may mark the moment.

    def _surfaces(self, model: Model) -> SurfaceWatch:
        return SurfaceWatch(model, self.breaks.eps)

    def _events(self, model: Model) -> EventWatch:
        return EventWatch(model, self.breaks.logged, self.breaks.eps)

    def _candidates(self) -> list[tuple[Any, Any, bool]]:
        """Margins, whether each has just come to 0, and whether the run jumps there. In order of rank."""
        equations, accepted, eps = self._model._equations, self.arrival.is_kept, self.breaks.eps
        found, before = [], self.step.t
        if self.arrival.seen and triggers(equations).comparisons:
            causes = self._events(self._model).causes(self.arrival.seen, self.jumps.acted)
            found.append((lambda own, t, x: self._events(own).margins(t, x), causes, True))
        if self.now.switching:
            old = self.now.switching.pieces
            # After a jump the pieces are found anew, and none is crossed.
            has_turned = (old.piece != self.new.switching.pieces.piece) & (old.is_free == 0)
            has_turned &= ~(self.jumps.has_jumped | self.jumps.has_hopped)
            # In no time, a slide ends only because something else has turned.
            has_turned &= ~(self._surfaces(self._model).slides(old) & (self.step.h == 0))
            found.append((lambda own, t, x: self._surfaces(own).exits(old, t, x), has_turned, True))
        if self._model.pulses:
            acts = np.array(list(map(bool, triggers(equations).effects[len(equations.events) :])))

            def pulses(own: Model, t: Any, _: Any) -> Any:
                return t - clock.Pulses.of(own, before, eps).times

            found.append((pulses, self.jumps.due & acts, True))
        if switches := time_switches(equations):
            is_kink = np.array([switch.is_kink for switch in switches])
            is_passed = accepted & (clock.switch_times(self._model, before, eps)[1] <= self.now.t)
            is_passed &= self.step.h > 0

            def hops(own: Model, t: Any, _: Any) -> Any:
                return t - clock.switch_times(own, before, eps)[0]

            found += [(hops, is_passed & ~is_kink, True)] * (not is_kink.all())
            found += [(hops, is_passed & is_kink, False)] * bool(is_kink.any())
        return found

    def _at_own_moment(self, parts: Any, kinds: list[tuple[Any, Any, bool]]) -> tuple[Any, ...]:
        """The parts there; whether the run jumps; whether its rates change; whether all is undefined."""
        is_fresh = jnp.any(jnp.concatenate([applies for _, applies, _ in kinds]))
        # A kink moves nothing at first order.
        kinds = [own for own in kinds if own[2] or self.jets.order > 1]
        has_no_margin, is_at_own_time = self._without_margins(kinds)
        if self.arrival.seen:
            kinds.append((lambda _, t, x: t[None], is_at_own_time[None], True))
        if not kinds:
            return parts, np.False_, is_fresh, np.False_
        applies = jnp.concatenate([own for _, own, _ in kinds])
        is_jump = applies & np.concatenate([np.full(len(own), flag) for _, own, flag in kinds])
        is_chosen = applies & (jnp.cumsum(applies.astype(parts.dtype)) == 1)

        def margins(model: Model, t: Any, x: Any) -> Any:
            return jnp.concatenate([function(model, t, x) for function, _, _ in kinds])

        one, own = jnp.ones_like(self._t), functools.partial(margins, self._model)
        slopes = jax.jvp(own, (self._t, self.now.x), (one, self._speeds(1)))[1]
        slope = jnp.sum(jnp.where(is_chosen, slopes, 0))
        pace = jnp.where(jnp.any(applies), 1 / slope, 0)

        def rises(delay: Any) -> Any:
            return self._of(
                lambda at: self._seen(margins, at, self._later(at, parts, at.change(delay)))
            )

        # Each of Newton's steps makes one more order right.
        delay = -pace * jnp.sum(jnp.where(is_chosen, first := rises(0 * parts[:, -1]), 0), axis=1)
        if self.jets.order > 1:
            delay -= pace * jnp.sum(jnp.where(is_chosen, rises(delay), 0), axis=1)
        is_undefined = has_no_margin | ~jnp.all(jnp.isfinite(delay))
        delay = jnp.where(is_undefined, 0, delay)
        # Moments that fall together have a derivative only if they stay together.
        others = jnp.where(is_jump, -first / slopes, delay[:, None])[: self.jets.order]
        time = parts[: self.jets.order, -1]
        apart = jnp.abs(others - delay[: self.jets.order, None])
        is_undefined |= jnp.any(
            apart > jets.ALIKE * (jnp.abs(time) + jnp.abs(delay[: len(time)]))[:, None]
        )
        has_come = jnp.any(is_jump)
        is_undefined |= (
            has_come & self._takes_no_time & jets.differ(time, time + delay[: len(time)])
        )
        moved = self._of(lambda at: self._later(at, parts, at.change(delay)))
        is_rounding = jnp.abs(moved[:, -1]) < 1e-9 * jnp.abs(parts[:, -1])
        moved = moved.at[:, -1].set(jnp.where(is_rounding, 0, moved[:, -1]))
        return moved, has_come, is_fresh, is_undefined

    def _without_margins(self, kinds: list[tuple[Any, Any, bool]]) -> tuple[Any, Any]:
        """An event whose condition leaps has no margin to follow. Gives whether its time may move, and
        whether it cannot."""
        found = triggers(self._model._equations)
        if not self.arrival.seen or not found.comparisons:
            return np.False_, jnp.asarray(False)
        is_explained = jnp.any(jnp.concatenate([own & flag for _, own, flag in kinds]))
        has_acted = jnp.any(self.jumps.acted) & ~self._takes_no_time & ~is_explained
        moving = {*found.x, *(node for name in self.jets.moved for node in found.params[name].flat)}
        moves = [
            own.margin is None or not moving.isdisjoint(graph.in_order([own.margin]))
            for own in found.comparisons
        ]
        watch, ends = self._events(self._model), (self.step.t, self.now.t)
        first, last = (watch.margins(t, x) for t, x in zip(ends, self.step.x, strict=True))
        may_move = jnp.any(np.array(moves) & (jnp.sign(first) != jnp.sign(last)))
        return has_acted & may_move, has_acted & ~may_move

    def _has_no_side(self) -> Any:
        """Whether nearby runs fall on both sides: of a margin that the run grazes, or starts on."""
        functions, is_watched = [], []
        if self.arrival.seen and (count := len(triggers(self._model._equations).comparisons)):
            functions.append(lambda own, t, x: self._events(own).margins(t, x))
            is_watched.append(jnp.ones(count, bool))
        if self.now.switching:
            old, watch = self.now.switching.pieces, self._surfaces(self._model)
            functions.append(lambda own, t, x: self._surfaces(own).heights(old, t, x))
            is_watched.append(~watch.slides(old) & ~watch.slides(self.new.switching.pieces))
        if not functions:
            return np.False_

        def margins(model: Model, t: Any, x: Any) -> Any:
            return jnp.concatenate([function(model, t, x) for function in functions])

        own, h = functools.partial(margins, self._model), self.step.h
        (g0, s0), (g1, s1) = (
            jax.jvp(own, (t, self.step.x[end]), (jnp.ones_like(t), self._speeds(end)))
            for end, t in enumerate((self.step.t, self._t))
        )
        bare = Model(self._model.params, self._model._equations)
        terms = values_and_terms(margins, bare, self._t, self.now.x)[1]
        reach = jnp.minimum(_GRAZE * self.breaks.limits.rtol, _WIDEST_GRAZE) * terms
        exact = _EXACT * self.breaks.eps * terms
        grazes = (jnp.abs(g1) <= reach) & (s1 * s1 * h < 2 * jnp.abs(s1 - s0) * reach)
        grazes &= (jnp.abs(g1) < jnp.abs(g0)) & (jnp.abs(g0) > exact) & ~self._takes_no_time
        arrived = Changes.within(self.now.z, len(self.now.x)).parts
        rises = self._of(lambda at: self._seen(margins, at, at.change(arrived)))
        is_edge = (grazes | (self.is_first & (jnp.abs(g1) <= exact))) & (rises != 0).any(axis=0)
        return jnp.any(is_edge & jnp.concatenate(is_watched))

    # What happens there.

    def _over_kinks(self, parts: Any) -> tuple[Any, Any]:
        """The error of the changes keeps the step across a kink short. Within it, the nearby run has
        the wrong bend for as long as it is early or late."""

        def values(model: Model, t: Any, x: Any) -> Any:
            return kinks.values(model, t, x)[0]

        own = functools.partial(values, self._model)
        last, slopes = jax.jvp(
            own, (self._t, self.now.x), (jnp.ones_like(self._t), self._speeds(1))
        )
        first = own(self.step.t, self.step.x[0])
        is_crossed = ((first < 0) != (last < 0)) & (self.step.h > 0) & (slopes != 0)
        is_chosen = is_crossed & (jnp.cumsum(is_crossed.astype(parts.dtype)) == 1)
        rises = self._of(lambda at: self._seen(values, at, at.change(parts)))
        delay = jnp.sum(jnp.where(is_chosen, -rises / slopes, 0), axis=1)
        more = (self._last_bend - self._bend(0)) * delay[0] * delay[1]
        return parts.at[2, :-1].add(more), self.arrival.is_kept & jnp.any(is_crossed)

    def _jumped(self, parts: Any) -> tuple[Any, Any]:
        """The parts after any events, and then after any pulses."""
        if not self.jumps.effects:
            return parts, parts

        def nearby(at: Nearby) -> tuple[Any, Any]:
            change, own = at.change(parts), at.model
            x = jets.displaced(self.now.x, change[:-1], self._is_logarithm)
            effects, found = functools.partial(changed_states, own), []
            if self.arrival.seen:
                x = self._events(own).applied(effects, self.jumps.acted, self.now.t + change[-1], x)
            found.append(x)
            if own.pulses:
                pulses = clock.Pulses.of(own, self.step.t, self.breaks.eps)
                x = pulses.applied(own, effects, self.jumps.due, x)
            logged = np.array(self.breaks.logged)
            first, last = (jnp.where(logged, change[:-1], y) for y in (found[0], x))
            return jnp.append(first, change[-1]), jnp.append(last, change[-1])

        return self._of(nearby)

    def _along_slides(self, parts: Any) -> Any:
        """A nearby run slides on its own surface."""
        pieces, t, x = self.new.switching.pieces, self.new.t, self.new.x

        def nearby(at: Nearby) -> Any:
            change, watch = at.change(parts), self._surfaces(at.model)
            own = t + change[-1], jets.displaced(x, change[:-1], self._is_logarithm)
            heights = watch.heights(pieces, *own)
            drop = watch.lift(pieces, *own, heights - jax.lax.stop_gradient(heights))
            return change - jnp.append(jnp.where(self._absent, 0, drop), 0)

        return self._of(nearby)

    def _at_output_time(self, parts: Any, is_lost: Any, is_at_jump: Any) -> Any:
        wanted = jnp.append(
            self.direction.delay, jnp.zeros(len(parts) - self.jets.directions, parts.dtype)
        )
        is_lost |= is_at_jump & jets.differ(wanted, parts[:, -1])
        delay = jnp.where(is_at_jump, 0, wanted - parts[:, -1])
        parts = self._of(lambda at: self._later(at, parts, at.change(delay)))
        x = jnp.where(self.jumps.has_pulsed, self.jumps.unpulsed, self.new.x)
        return jnp.where(
            is_lost, jnp.nan, jets.of_states(self.jets.order, x, parts, self._is_logarithm)
        ).ravel()
