"""Environmental noise: steps of an Itô equation, each of a length that only the past decides."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxeco._core import noise
from jaxeco._core.model import Model
from jaxeco._engines import coordinates
from jaxeco._engines.breaks.events import EventWatch
from jaxeco._engines.steppers.noise import crossings, schemes
from jaxeco._engines.steppers.noise.stepper import Given, Move, NoisyStepper, Walk, failure
from jaxeco._engines.steppers.noise.variates import normals
from jaxeco._symbolic.diffusion import Signs
from jaxeco._symbolic.evaluation import for_a_kernel
from jaxeco._symbolic.structure import analyse

# A logged state stays above this, so that it is never taken for absent.
_LEAST = 1e-300
# The usual product of the step and a run's fastest rate. Under another, `h_max` is in proportion.
FINENESS = 0.1
# While the pace is learnt, steps grow by this factor from these shares: at the start, and after an effect.
_GROWTH, _FIRST, _FIRST_AGAIN = 4, 1e-6, 1 / 64
# One step shows only the slope where it is. So the fastest rate is remembered, and fades by this.
_FADING = 0.97
# A first step is at least this share of the time, which can tell no less.
_TICK = 1e-15
# The pace is not judged from moves much smaller than this share of a state.
_STILL = 1e-6


class StepMemory(NamedTuple):
    # The fastest rate that recent steps showed.
    rate: Any
    # The longest next step; or if negative, the share of its usual length.
    limit: Any
    # For `Paired`: how far a run with steps of twice the length is ahead, in working coordinates.
    gap: Any = ()


@dataclasses.dataclass(frozen=True)
class Diffusing(NoisyStepper):
    signs: Signs
    # Whether `given.size` is the step. If not, it is the step times the run's fastest rate.
    is_fixed: bool
    # One of diffrax's, in the place of our own.
    solver: Any = None

    def init(self, states: int) -> StepMemory:
        return StepMemory(0.0, 0.0)

    @functools.cached_property
    def _logged(self) -> np.ndarray:
        return np.array(self.signs.logged)

    def moved(self, x: Any, change: Any) -> Any:
        """By a change of the working coordinates."""
        grown, added = x * jnp.exp(change), x + change
        added = jnp.where(np.array(self.signs.repelled), jnp.abs(added), added)
        added = jnp.where(np.array(self.signs.floored), jnp.maximum(added, 0), added)
        return jnp.where(self._logged, jnp.where(jnp.abs(grown) < _LEAST, x, grown), added)

    def _field(self, model: Model, x: Any, t: Any, change: Any = None) -> schemes.Local:
        x, logged = x if change is None else self.moved(x, change), self.signs.logged
        if self.signs.per_capita and self.solver is None:
            structure = analyse(model._equations)
            inputs = (structure.t, t), (structure.x, x), *structure.parameters_of(model)
            drift, *each = for_a_kernel(self.signs.per_capita, *inputs).reshape(-1, len(x))
        else:
            parts: list[Any] = [
                functools.partial(noise.strengths, model, f) for f in noise.diffusions(model)
            ]
            drift, *each = (coordinates.growth(f, t, x, x, logged) for f in (model, *parts))
        drift -= jnp.where(self._logged, sum(own**2 for own in each) / 2, 0)
        is_shared = isinstance(model._equations.diffusion, tuple)
        return schemes.Local(drift, jnp.stack(each, axis=1) if is_shared else each[0])

    def _step(self, model: Model, t: Any, x: Any, h: Any, halves: Any) -> schemes.Stepped:
        field = functools.partial(self._field, model, x)
        if self.solver is None:
            return schemes.second_order(field, t, h, halves)
        return schemes.by_diffrax(self.solver, field, t, h, halves)

    def _normals(self, model: Model, given: Given, draw: Any) -> tuple[Any, Any]:
        """Two for each noise, and the next draw."""
        functions = model._equations.diffusion
        count = len(functions if isinstance(functions, tuple) else model.states)
        return normals(*given.stream.uniforms(draw + np.arange(count, dtype=float))), draw + count

    def _advance(self, model: Model, walk: Walk, given: Given, h: Any) -> tuple[Any, ...]:
        """The new state, the step that shows the pace, the next draw, and the gap."""
        halves, draw = self._normals(model, given, walk.draw)
        step = self._step(model, walk.t, walk.x, h, halves)
        return self.moved(walk.x, step.change), step, draw, ()

    def move(self, model: Model, walk: Walk, given: Given, horizon: Any) -> Move:
        t, x, (rate, limit, _), span, h = walk.t, walk.x, walk.memory, horizon - walk.t, given.size
        weights = jnp.where(self._logged, jnp.where(x == 0, 0, 1), 1 / (jnp.abs(x) + given.floor))
        if not self.is_fixed:
            here = self._field(model, x, t)
            speeds = weights * jnp.abs(here.drift) + (weights * here.strength) ** 2
            h = given.size / _largest([rate, FINENESS / given.h_max, *speeds])
            first = jnp.maximum(-limit * h, _TICK * jnp.abs(t))
            h = jnp.where(limit < 0, first, jnp.where(limit < h, limit, h))
            limit = jnp.where(span > 0, _GROWTH * h, limit)
            limit = jnp.where(
                walk.is_fresh, jnp.where(walk.steps > 0, -_FIRST_AGAIN, -_FIRST), limit
            )
        is_last = span <= h * (1 + 1e-9)
        h = jnp.where(is_last, span, h)
        new, step, draw, gap = self._advance(model, walk, given, h)
        if not self.is_fixed:
            shown = _shown_rate(step, weights)
            rate = jnp.where(shown > _FADING * rate, shown, _FADING * rate)
        end = jnp.where(is_last, horizon, t + h)
        is_sound = jnp.all(jnp.isfinite(new)) & (is_last | (end > t))
        return Move(
            jnp.where(is_sound, new, x),
            jnp.where(is_sound, end, t),
            walk.steps + jnp.where(span > 0, 1.0, 0.0),
            draw,
            StepMemory(rate, limit, gap),
            failure(is_sound),
        )

    def watched(
        self, watch: EventWatch, walk: Walk, given: Given, move: Move, has_crossed: Any
    ) -> tuple[Move, Any]:
        return crossings.first_crossing(watch, walk, given, move, has_crossed)


@dataclasses.dataclass(frozen=True)
class Paired(Diffusing):
    """Takes each step in two halves, and beside it whole, on one Brownian path."""

    def init(self, states: int) -> StepMemory:
        return StepMemory(0.0, 0.0, np.zeros(states))

    def _advance(self, model: Model, walk: Walk, given: Given, h: Any) -> tuple[Any, ...]:
        t, x, gap = walk.t, walk.x, walk.memory.gap
        early, draw = self._normals(model, given, walk.draw)
        late, draw = self._normals(model, given, draw)
        first = self._step(model, t, x, h / 2, early)
        second = self._step(model, t + h / 2, middle := self.moved(x, first.change), h / 2, late)
        halves = tuple(sum(own) / math.sqrt(2) for own in (early, late))
        whole = self._step(model, t, other := self.moved(x, gap), h, halves)
        new = self.moved(middle, second.change)
        logged_gap = gap + (whole.change - first.change - second.change)
        gap = jnp.where(self._logged, logged_gap, self.moved(other, whole.change) - new)
        return new, first, draw, gap


def _largest(values: Any) -> Any:
    return functools.reduce(jax.lax.max, values)


def _shown_rate(step: schemes.Stepped, weights: Any) -> Any:
    """How much the drift and the noise changed over the first half of a step, for its length."""
    inverse = 1 / (jnp.max(weights * jnp.abs(step.halfway)) + _STILL)
    before, after = step.start, step.middle
    drift = jnp.max(weights * jnp.abs(after.drift - before.drift)) * inverse
    return drift + (jnp.max(weights * jnp.abs(after.strength - before.strength)) * inverse) ** 2
