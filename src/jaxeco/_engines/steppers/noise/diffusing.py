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
from jaxeco._engines.steppers.noise import crossings, feller, schemes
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
# Steps follow a branching state down to this share of the size at which its noise is as fast as the rates.
_NEAR_ZERO = 0.1


class StepMemory(NamedTuple):
    # The fastest rate that recent steps showed.
    rate: Any
    # The longest next step; or if negative, the share of its usual length.
    limit: Any
    # For `Paired`: how far a run with steps of twice the length is ahead; in logarithms if logged.
    gap: Any = ()


@dataclasses.dataclass(frozen=True)
class Diffusing(NoisyStepper):
    """A state that is fed, and whose noise is proportional, has two working coordinates. Its own is
    w, and one after all the states' is u, in x = (x0 + u) exp(w): the noise moves w, and the rate u."""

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

    @functools.cached_property
    def _fed(self) -> np.ndarray:
        return np.flatnonzero(self.signs.repelled)

    def moved(self, x: Any, change: Any) -> Any:
        """By a change of the working coordinates."""
        if not len(self._fed):
            return self._shifted(x, change)
        change, added = change[: len(x)], change[len(x) :]
        fed = jnp.abs(x[self._fed] + added) * jnp.exp(change[self._fed])
        return self._shifted(x, change).at[self._fed].set(fed)

    def _shifted(self, x: Any, change: Any) -> Any:
        """By a change of each logged state's logarithm, and of the others themselves."""
        grown, added = x * jnp.exp(change), x + change
        added = jnp.where(np.array(self.signs.floored), jnp.maximum(added, 0), added)
        return jnp.where(self._logged, jnp.where(jnp.abs(grown) < _LEAST, x, grown), added)

    def _field(self, model: Model, x: Any, t: Any, change: Any = None) -> schemes.Local:
        x, signs, fed = x if change is None else self.moved(x, change), self.signs, self._fed
        if signs.per_capita and self.solver is None:
            structure = analyse(model._equations)
            inputs = (structure.t, t), (structure.x, x), *structure.parameters_of(model)
            drift, *each = for_a_kernel(signs.per_capita, *inputs).reshape(-1, len(x))
        else:
            parts: list[Any] = [
                functools.partial(noise.strengths, model, f) for f in noise.diffusions(model)
            ]
            drift = coordinates.growth(model, t, x, x, signs.logged)
            each = [coordinates.growth(f, t, x, x, signs.proportional) for f in parts]
        if signs.is_rooted:
            # As sqrt(x) is below 0, where another noise or a step has taken x (Lord et al. 2010).
            each = [jnp.where(own == own, own, 0) for own in each]
        feeding = drift[fed] * (1 if change is None else jnp.exp(-change[fed]))
        drift = jnp.where(np.array(signs.repelled), 0, drift)
        drift -= jnp.where(np.array(signs.proportional), sum(own**2 for own in each) / 2, 0)
        if len(fed):
            drift, each = jnp.append(drift, feeding), [jnp.pad(own, (0, len(fed))) for own in each]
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
        halves = normals(*given.stream.uniforms(draw + np.arange(count, dtype=float)))
        if len(self._fed) and not isinstance(functions, tuple):
            halves = tuple(jnp.pad(own, (0, len(self._fed))) for own in halves)
        return halves, draw + count

    @functools.cached_property
    def _branching(self) -> np.ndarray:
        return np.array(self.signs.branching, int)

    def _variances(self, model: Model, t: Any, x: Any) -> tuple[Any, Any]:
        """The states with none of the branching ones quite at zero, and those ones' noise² / x."""
        own = self._branching
        x = x.at[own].max(feller.JUST_ABOVE)
        return x, self._field(model, x, t).strength[own] ** 2 / x[own]

    def _after(
        self, model: Model, given: Given, t: Any, x: Any, h: Any, change: Any, draw: Any
    ) -> tuple[Any, Any]:
        """The states after a step with this change, and the next draw."""
        new, own = self.moved(x, change), self._branching
        if not len(own):
            return new, draw
        (lifted, c), rates = self._variances(model, t, x), functools.partial(model, t)
        slopes = [jax.jvp(rates, (lifted,), (np.eye(len(x))[i],))[1][i] for i in own]
        exact = feller.stepped(
            x[own], rates(lifted)[own], jnp.stack(slopes), c, h, given.stream, draw
        )
        is_near = (c * h > FINENESS * x[own]) & jnp.isfinite(exact)
        return new.at[own].set(jnp.where(is_near, exact, new[own])), draw + feller.DRAWS * len(own)

    def _advance(self, model: Model, walk: Walk, given: Given, h: Any) -> tuple[Any, ...]:
        """The new state, the step that shows the pace, the next draw, and the gap."""
        halves, draw = self._normals(model, given, walk.draw)
        step = self._step(model, walk.t, walk.x, h, halves)
        new, draw = self._after(model, given, walk.t, walk.x, h, step.change, draw)
        return new, step, draw, ()

    def move(self, model: Model, walk: Walk, given: Given, horizon: Any) -> Move:
        t, x, (rate, limit, _), span, h = walk.t, walk.x, walk.memory, horizon - walk.t, given.size
        floor, own = given.floor, self._branching
        if len(own):
            pace = jnp.maximum(rate, FINENESS / given.h_max)
            floor = floor.at[own].add(_NEAR_ZERO * self._variances(model, t, x)[1] / pace)
        relative = 1 / (jnp.abs(x) + floor)
        weights = jnp.where(np.array(self.signs.proportional), jnp.where(x == 0, 0, 1), relative)
        weights = jnp.append(weights, relative[self._fed])
        if not self.is_fixed:
            here = self._field(model, x, t)
            noises = (weights * here.strength) ** 2
            if len(own):
                noises = noises.at[own].set(weights[own] * self._variances(model, t, x)[1])
            speeds = weights * jnp.abs(here.drift) + noises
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
            shown = _shown_rate(step, weights, own)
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
        middle, draw = self._after(model, given, t, x, h / 2, first.change, draw)
        second = self._step(model, t + h / 2, middle, h / 2, late)
        halves = tuple(sum(own) / math.sqrt(2) for own in (early, late))
        whole = self._step(model, t, other := self._shifted(x, gap), h, halves)
        new = self._after(model, given, t + h / 2, middle, h / 2, second.change, draw)[0]
        other, draw = self._after(model, given, t, other, h, whole.change, draw)
        logged_gap = gap + (whole.change - first.change - second.change)[: len(x)]
        gap = jnp.where(self._logged, logged_gap, other - new)
        return new, first, draw, gap


def _largest(values: Any) -> Any:
    return functools.reduce(jax.lax.max, values)


def _shown_rate(step: schemes.Stepped, weights: Any, branching: np.ndarray) -> Any:
    """How much the drift and the noise changed over the first half of a step, for its length."""
    inverse = 1 / (jnp.max(weights * jnp.abs(step.halfway)) + _STILL)
    before, after = step.start, step.middle
    drift = jnp.max(weights * jnp.abs(after.drift - before.drift)) * inverse
    # A root has no bound on its slope, and its own steps near zero.
    changes = jnp.abs(after.strength - before.strength).at[branching].set(0)
    return drift + (jnp.max(weights * changes) * inverse) ** 2
