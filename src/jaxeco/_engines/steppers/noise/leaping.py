"""Demographic noise in large populations, many events at a time.

A leap is the weak trapezoidal one, of order 2 (Anderson and Koyama 2012). Flows that touch a small
population stay exact, one event at a time (Cao, Gillespie and Petzold 2006).
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxeco._core.model import Model
from jaxeco._engines.breaks.events import EventWatch
from jaxeco._engines.steppers.noise.exact import Clock, Exact, changed
from jaxeco._engines.steppers.noise.stepper import Given, Move, Walk
from jaxeco._engines.steppers.noise.variates import poisson
from jaxeco._symbolic.flows import Network, network_of
from jaxeco._symbolic.triggers import triggers

# A population is small if so many events of one flow could empty it.
_SMALL = 100
# A leap turns over at most this share of a population, and changes its rates by no more.
_TURNOVER = 0.1
# Euler's leap would err by this share of the square root of a count, which is the size of its noise;
# or else by these shares of the count; and in any case by so many individuals.
_OF_THE_NOISE, _OF_THE_COUNT, _INDIVIDUALS = 0.1, (1e-6, 1e-3), 0.05
# A leap is worth its cost if it holds so many events for each flow.
_WORTHWHILE = 25


@dataclasses.dataclass(frozen=True)
class Leaping(Exact):
    def move(self, model: Model, walk: Walk, given: Given, horizon: Any) -> Move:
        network, (need, h), t, x = network_of(model._equations), walk.memory, walk.t, walk.x
        rates, least = self.rates(model, t, x, given)
        sizes, is_single = self.sizes(network, rates), _singles(network, x)
        single, leapt = (jnp.where(own, sizes, 0) for own in (is_single, ~is_single))
        tau = jnp.minimum(jnp.minimum(horizon - t, h), _longest(network, x, leapt))
        if triggers(model._equations).comparisons:
            clear = self._clear_of_events(model, walk, given, jnp.where(is_single, 0, rates))
            tau = jnp.minimum(tau, clear)
        fires = need < jnp.sum(single) * tau
        fires &= jnp.sum(single) > 0
        tau = jnp.where(fires, jnp.maximum(need, 0) / jnp.sum(single), tau)

        # The leap is judged on its mean, before any draw.
        mean = jnp.maximum(changed(network, x, tau * jnp.where(is_single, 0, rates)), 0)
        error = tau * _gross(network, jnp.abs(self.rates(model, t + tau, mean, given)[0] - rates))
        allowed = jnp.clip(_OF_THE_NOISE * jnp.sqrt(x), *(share * x for share in _OF_THE_COUNT))
        allowed = jnp.minimum(allowed, _TURNOVER * tau * _gross(network, sizes)) + _INDIVIDUALS
        excess = jnp.max((error / allowed)[network.counted])
        is_kept = excess <= 1
        wanted = jnp.where(excess < jnp.inf, 0.9 * tau / jnp.sqrt(excess), tau / 4)
        h = jnp.where((tau > 0) & (wanted < 2 * h), wanted, jnp.minimum(2 * h, given.h_max))

        def leap(start: Any, own: Any, first_draw: Any) -> Any:
            own = jnp.where(self.is_signed(network), own, jnp.maximum(own, 0))
            own = jnp.where(is_single, 0, own)
            draws = given.stream.uniforms(
                walk.draw + (first_draw + np.arange(len(own), dtype=float))
            )
            events = poisson(self.sizes(network, own) * (tau / 2), *draws)
            return changed(network, start, jnp.where(own < 0, -events, events))

        middle = leap(x, rates, 1)
        midway = self.rates(model, t + tau / 2, middle, given)[0]
        end = leap(middle, 2 * midway - rates, 1 + len(rates))
        first, second = given.stream.uniforms(walk.draw)
        event = self.event(
            network, jnp.where(is_single, rates, 0), jnp.where(fires, second, jnp.inf)
        )
        end = changed(network, end, event)
        # That would take a hundred events where ten are expected.
        is_lost = ~jnp.all((jnp.minimum(middle, end) >= 0)[network.counted])
        is_kept, h = is_kept & ~is_lost, jnp.where(is_lost, tau / 4, h)
        passed = tau * jnp.sum(jnp.where(is_single, self.sizes(network, midway), 0))
        draws = (fires & is_kept) | walk.is_fresh
        is_stuck = (t + h == t) & (t < horizon)
        return Move(
            jnp.where(is_kept, end, x),
            jnp.where(is_kept, jnp.where(tau < horizon - t, t + tau, horizon), t),
            walk.steps + jnp.where(t < horizon, 1.0, 0.0),
            walk.draw + (1 + 2 * len(rates)),
            Clock(jnp.where(draws, -jnp.log(first), need - jnp.where(is_kept, passed, 0)), h),
            self.status(jnp.where(is_stuck, jnp.inf, jnp.sum(sizes)), least),
        )

    def _clear_of_events(self, model: Model, walk: Walk, given: Given, rates: Any) -> Any:
        """Leaps shrink towards a threshold, until they are less than one of the events that cross it."""
        network, watch = network_of(model._equations), EventWatch(model, (), 0.0)

        def margins(x: Any) -> Any:
            return watch.margins(walk.t, self.states(model, x, given))

        states, flows, sizes = network.entries
        slopes, gaps = jax.jacrev(margins)(walk.x), jnp.abs(margins(walk.x))
        moves = jnp.zeros((len(rates), len(gaps))).at[flows].add(sizes[:, None] * slopes.T[states])
        drift = jnp.sum(rates[:, None] * moves, axis=0)
        speed = jnp.sum(jnp.abs(rates[:, None] * moves), axis=0)
        variance = jnp.sum(jnp.abs(rates)[:, None] * moves**2, axis=0)
        clear = jnp.minimum(gaps / (4 * jnp.abs(drift) + 1e-300), gaps**2 / (64 * variance))
        return jnp.min(
            jnp.where(variance > 0, jnp.maximum(clear, 0.1 * variance / speed**2), jnp.inf)
        )


def _matters(network: Network) -> np.ndarray:
    """The states whose smallness does: those that a rate reads, or that a flow takes from."""
    states, _, sizes = network.entries
    matters = network.read & network.counted
    matters[states[sizes < 0] if network.is_given else states] = True
    return matters


def _singles(network: Network, x: Any) -> Any:
    states, flows, sizes = (own[_matters(network)[network.entries[0]]] for own in network.entries)
    is_small = jnp.where(x[states] < _SMALL * np.abs(sizes), 1.0, 0.0)
    return jnp.zeros(len(network.channels)).at[flows].add(is_small) > 0


def _gross(network: Network, rates: Any) -> Any:
    states, flows, sizes = network.entries
    return jnp.zeros(len(network.counted)).at[states].add(np.abs(sizes) * rates[flows])


def _longest(network: Network, x: Any, leapt: Any) -> Any:
    turnover = (_gross(network, leapt) / jnp.maximum(x, 1))[_matters(network)]
    return _TURNOVER / jnp.max(turnover, initial=0)


@dataclasses.dataclass(frozen=True)
class LeapEstimate:
    """For `Engine.map`: a run's events in a unit of time, if leaps would repay their cost; or else 0."""

    method: Exact

    def __call__(self, model: Model, t: Any, x: Any, given: Given) -> Any:
        network = network_of(model._equations)
        sizes = self.method.sizes(network, self.method.rates(model, t, x, given)[0])
        leapt = jnp.where(_singles(network, x), 0, sizes)
        leaps = 3 / _longest(network, x, leapt) + jnp.sum(sizes - leapt)
        return jnp.where(jnp.sum(sizes) > _WORTHWHILE * len(sizes) * leaps, jnp.sum(sizes), 0)
