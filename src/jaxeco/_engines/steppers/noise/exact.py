"""Demographic noise, event by event (Gillespie 1977)."""

import dataclasses
import functools
import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxeco._core import noise
from jaxeco._core.model import Model
from jaxeco._core.model_calls import Changes
from jaxeco._engines.steppers.noise.stepper import (
    NEGATIVE_RATE,
    Given,
    Move,
    NoisyStepper,
    Walk,
    failure,
)
from jaxeco._engines.steppers.noise.thinning import thinned
from jaxeco._symbolic.flows import Network, network_of
from jaxeco._symbolic.structure import analyse

# A count that is this near to a whole number is that number, and a rate this far below zero is zero.
ROUNDING = 1e-9
_BETWEEN_DRAWS = 2.0**-20
# Where the rates vary in time, their total is a parabola over a span in which it bends by this share,
# or by so little that it could hold this chance of an event.
_BEND, _NO_CHANCE = 0.004, 1e-10


class Clock(NamedTuple):
    # The next event comes when the integral of the total rate has grown by this.
    need: Any
    # How far ahead the rates can be told.
    h: Any


@dataclasses.dataclass(frozen=True)
class Exact(NoisyStepper):
    """Its `x` is numbers of individuals."""

    may_be_negative: tuple[bool, ...]
    has_size: bool

    def init(self, states: int) -> Clock:
        return Clock(0.0, 1e300)

    def units(self, model: Model, given: Given) -> Any:
        """The individuals in one unit of each state."""
        size = given.size if self.has_size else 1.0
        return jnp.where(network_of(model._equations).counted, size * noise.volumes(model), 1)

    def states(self, model: Model, x: Any, given: Given) -> Any:
        return x / self.units(model, given)

    def changes(self, model: Model, spare: Any, given: Given) -> Changes:
        # The fractions beside a whole draw are counters that nothing else uses.
        draws = (spare + k * _BETWEEN_DRAWS for k in itertools.count(1))
        return functools.partial(
            thinned, model, self.units(model, given), lambda: given.stream.uniforms(next(draws))
        )

    def placed(self, model: Model, states: Any, given: Given, draw: Any) -> Any:
        """Fractions are rounded at random, each without bias, and so that a whole total stays."""
        counted = network_of(model._equations).counted
        x = states * self.units(model, given)
        whole = jnp.floor(x + ROUNDING * (1 + jnp.abs(x) * 1e-6))
        parts = jnp.where(counted & (x - whole > ROUNDING), x - whole, 0)
        passed = jnp.floor(jnp.cumsum(parts) + given.stream.uniforms(draw)[0])
        rounded = whole + jnp.diff(passed, prepend=0.0)
        return jnp.where(counted, jnp.where(whole < 0, jnp.nan, rounded), x)

    def rates(self, model: Model, t: Any, x: Any, given: Given) -> tuple[Any, Any]:
        """Of each flow's events, with a sign if they run backwards; and the least given rate. An event
        that lacks the individuals cannot happen."""
        network = network_of(model._equations)
        rates = network.rates(model, t, x * (1 / self.units(model, given)))
        rates, least = list(rates * given.size if self.has_size else rates), jnp.zeros(())
        # In `a*x*y/(x + y)`, a factor of zero does not make the rate zero.
        is_singular = analyse(model._equations).may_be_singular
        for j, (channel, factors) in enumerate(zip(network.channels, network.factors, strict=True)):
            if is_singular:
                rates[j] = _only_with(rates[j], x, ((i, 1) for i in factors if network.counted[i]))
            forwards, backwards = (
                [(i, k) for i, n in channel.change.items() if (k := s * n) > (i in factors)]
                for s in (-1, 1)
            )
            rate = _only_with(rates[j], x, forwards)
            if self.may_be_negative[j] and network.is_given:
                least, rate = jnp.minimum(least, rate), jnp.maximum(rate, 0)
            elif self.may_be_negative[j]:
                rate = jnp.where(rates[j] < 0, _only_with(rates[j], x, backwards), rate)
            rates[j] = rate
        return jnp.stack(rates), least

    def is_signed(self, network: Network) -> np.ndarray:
        return np.array(self.may_be_negative) & (not network.is_given)

    def sizes(self, network: Network, rates: Any) -> Any:
        return jnp.where(self.is_signed(network), jnp.abs(rates), rates)

    def event(self, network: Network, rates: Any, chance: Any) -> Any:
        """1 or -1 for the flow that `chance` picks, and 0 for the others; for all if it is infinite."""
        totals = jnp.cumsum(self.sizes(network, rates))
        picked = jnp.diff(jnp.where(chance * totals[-1] < totals, 1.0, 0.0), prepend=0.0)
        return jnp.where(self.is_signed(network) & (rates < 0), -picked, picked)

    def status(self, total: Any, least: Any) -> Any:
        is_negative = least < -ROUNDING * total
        return jnp.where(is_negative, float(NEGATIVE_RATE), failure(total < jnp.inf))

    def move(self, model: Model, walk: Walk, given: Given, horizon: Any) -> Move:
        network, (need, h), span = network_of(model._equations), walk.memory, horizon - walk.t
        rates, least = self.rates(model, walk.t, walk.x, given)
        total = jnp.sum(self.sizes(network, rates))
        if network.uses_time:
            wait, area, h = self._wait(model, walk, given, total, span)
            fires, is_step = (need <= area) & (area > 0), ~walk.is_fresh
            rates = self.rates(model, walk.t + wait, walk.x, given)[0]
        else:
            area = total * span
            fires = is_step = need < area
            wait = jnp.where(fires, need / total, span)
        status = self.status(jnp.where(area < jnp.inf, total, jnp.inf), least)
        first, second = given.stream.uniforms(walk.draw)
        event = self.event(network, rates, jnp.where(fires, second, jnp.inf))
        draws = fires | walk.is_fresh
        return Move(
            changed(network, walk.x, event),
            jnp.where(wait < span, walk.t + wait, horizon),
            walk.steps + jnp.where(is_step, 1.0, 0.0),
            walk.draw + jnp.where(draws, 1.0, 0.0),
            Clock(jnp.where(draws, -jnp.log(first), need - area), h),
            status,
        )

    def _wait(
        self, model: Model, walk: Walk, given: Given, now: Any, span: Any
    ) -> tuple[Any, Any, Any]:
        """The time that passes, the integral of the total rate over the span tried, and the next `h`."""
        network, (need, h) = network_of(model._equations), walk.memory
        span = jnp.minimum(span, h)
        span = jnp.where(now * span > 2 * need, 2 * need / now, span)
        middle, end = (
            jnp.sum(self.sizes(network, self.rates(model, walk.t + own, walk.x, given)[0]))
            for own in (span / 2, span)
        )
        bend = now - 2 * middle + end
        allowed = _BEND * jnp.maximum(now, end) + _NO_CHANCE / span
        is_told = ~(jnp.abs(bend) > allowed)
        h = jnp.where(4 * jnp.abs(bend) < allowed, jnp.maximum(h, 2 * span), h)
        area = jnp.where(is_told, span * (now + 4 * middle + end) / 6, 0)
        # The share of the span: for a straight line, and then by Newton's method.
        wanted, slope = need / span, end - now - 2 * bend
        share = 2 * wanted / (now + jnp.sqrt(jnp.maximum(now**2 + 2 * (end - now) * wanted, 0)))
        for _ in range(2):
            share = jnp.clip(share, 1e-100, 1)
            excess = share * (now + share * (slope / 2 + share * bend * (2 / 3))) - wanted
            share -= excess / jnp.maximum(now + share * (slope + 2 * share * bend), 1e-300)
        wait = jnp.where(need < area, jnp.clip(share, 0, 1), jnp.where(is_told, 1, 0)) * span
        return wait, area, jnp.where(is_told, h, span / 2)


def _only_with(rate: Any, x: Any, needs: Iterable[tuple[int, int]]) -> Any:
    for state, count in needs:
        rate = jnp.where(x[state] >= count, rate, 0)
    return rate


def changed(network: Network, x: Any, events: Any) -> Any:
    """After so many events of each flow."""
    states, flows, sizes = network.entries
    return x.at[states].add(sizes * events[flows])
