"""Step-size control for one member, in JAX. Both engines put their own method between its halves."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxeco._core.model import Model
from jaxeco._core.status import Status
from jaxeco._engines.contract import PER_STATE_LIMITS, Limits, Runs, Seen, Step, Task
from jaxeco._engines.events import INSTANT, EventWatch
from jaxeco._symbolic.evaluation import in_jax
from jaxeco._symbolic.structure import analyse
from jaxeco._symbolic.switches import time_switches

# Statuses of a member that is still in the loop. A fresh one first takes a step of size zero, which
# evaluates its rates with no code of its own.
_FRESH, _RUNNING = -1, 0
_SAFETY, _LEAST_FACTOR, _GREATEST_FACTOR = 0.9, 0.2, 10.0
# Below exp(-16) a logarithm is held to a relative, not an absolute, tolerance: its error then
# matters only through the time at which the state comes back.
_DEEP = 16
# The time of a switch is known to this many machine epsilons of its terms.
_BLUR = 4


class Carry(NamedTuple):
    t: Any
    h: Any
    z: Any
    steps: Any
    status: Any
    cursor: Any
    memory: Any
    events: Any
    k: Any
    x: Any
    # log2 of the last accepted step's squared error.
    last_error: Any


class Trial(NamedTuple):
    """The end of a proposed step."""

    z: Any
    k: Any
    x: Any
    error: Any


def loop_inputs(runs: Runs, limits: Limits) -> tuple[Carry, Limits]:
    """The first carry and the limits, as views with the members first."""
    size, states = runs.sign.shape

    def spread(value: Any, *shape: int) -> np.ndarray:
        return np.broadcast_to(np.asarray(value, np.float64), (size, *shape))

    carry = Carry(
        *(spread(runs.t), spread(runs.h), runs.z, spread(runs.steps), spread(_FRESH)),
        *(spread(runs.cursor), runs.memory, runs.events),
        k=spread(0, runs.z.shape[1]),
        x=spread(0, states),
        last_error=spread(0),
    )
    named = limits._asdict().items()
    return carry, Limits(
        *(spread(v, states) if k in PER_STATE_LIMITS else spread(v) for k, v in named)
    )


def loop_outputs(carry: Carry, sign: np.ndarray) -> Runs:
    return Runs(
        *(carry.t, carry.h, carry.z, sign, carry.steps, carry.status, carry.cursor),
        *(carry.memory, carry.events),
    )


# The fused engine replaces these two by operations on the bits.
@jax.jit
def _jaxeco_rough_log2(x: jax.Array) -> jax.Array:
    return jnp.log(x) / math.log(2)


@jax.jit
def _jaxeco_rough_exp2(x: jax.Array) -> jax.Array:
    return jnp.exp(x * math.log(2))


@dataclasses.dataclass(frozen=True)
class Controller:
    """A proportional-integral controller (Hairer, Nørsett and Wanner, Solving ODEs I, II.4)."""

    task: Task
    logged: tuple[bool, ...]
    # The power of the step size in the error estimate.
    order: int
    precision: str

    def _next_switch(self, model: Model, t: Any) -> tuple[Any, Any] | None:
        """Just before and just after it, so that rounding cannot put a stage on the wrong side."""
        switches = time_switches(model._equations) if self.task.lands_on_switches else ()
        if not switches:
            return None
        structure = analyse(model._equations)
        inputs = (
            (structure.t, t),
            *zip(structure.params.values(), model.params.values(), strict=True),
        )
        values = in_jax([node for switch in switches for node in switch], *inputs)
        ahead, size = jnp.stack([jnp.asarray(v, t.dtype) for v in values]).reshape(-1, 2).T
        blur = _BLUR * float(jnp.finfo(self.precision).eps) * (size + t + jnp.abs(ahead)) + INSTANT
        comes = (ahead > -blur / 2) & (blur < jnp.inf)
        before, after = (jnp.where(comes, t + ahead + side, jnp.inf) for side in (-blur, blur))
        return jnp.min(before), jnp.min(after)

    def plan(self, model: Model, carry: Carry, limits: Limits, next_time: Any) -> tuple[Any, Any]:
        """The size and the end of the next step."""
        stop = jnp.minimum(limits.t_end, next_time) if self.task.timed else limits.t_end
        stop = jnp.minimum(stop, carry.events.aim) if carry.events else stop
        if switch := self._next_switch(model, carry.t):
            stop = jnp.minimum(stop, jnp.maximum(switch[0], carry.t))
        room = jnp.maximum(stop - carry.t, 0)
        lands = room <= 1.05 * carry.h
        is_fresh = carry.status == _FRESH
        dt = jnp.where(is_fresh, 0, jnp.where(lands, room, carry.h))
        return dt, jnp.where(lands & ~is_fresh, stop, carry.t + dt)

    def tolerance(self, before: Any, after: Any, dt: Any, limits: Limits) -> jax.Array:
        """The error allowed in each working coordinate."""
        extra = len(before) - len(self.logged)
        atol = jnp.concatenate([limits.atol + dt * limits.noise, jnp.full(extra, limits.rtol)])
        linear = atol + limits.rtol * jnp.maximum(jnp.abs(before), jnp.abs(after))
        logarithmic = limits.rtol * jnp.maximum(1, before * (-1 / _DEEP))
        return jnp.where(np.array([*self.logged, *[False] * extra]), logarithmic, linear)

    def settle(
        self,
        model: Model,
        carry: Carry,
        plan: tuple[Any, Any],
        trial: Trial,
        sign: Any,
        limits: Limits,
        data: Any,
        next_time: Any,
    ) -> tuple[Carry, Any, tuple[Any, Any, Any] | None]:
        """Accept or reject a trial: the new carry, whether it is done, and what to record where."""
        dt, end = plan
        is_fresh = carry.status == _FRESH
        weight = 1 / self.tolerance(carry.z, trial.z, dt, limits)
        error = jnp.sum(jnp.square(trial.error * weight)) * (1 / len(weight))
        accepted = error <= 1
        trial = self._constrained(trial, limits)

        h, last_error = self._next_step(carry, dt, error, accepted)
        first = jnp.where(carry.h > 0, carry.h, self._first_step(trial, weight, limits))
        h = jnp.minimum(jnp.where(is_fresh, first, h), limits.h_max)

        hops, span = False, dt
        if switch := self._next_switch(model, carry.t):
            hops = ~is_fresh & (end >= switch[0])
            end, span = jnp.where(hops, switch[1], end), jnp.where(hops, switch[1] - carry.t, dt)
        step = Step(carry.t, span, (carry.z, trial.z), (carry.k, trial.k), (carry.x, trial.x), sign)
        events, has_changed, stops, is_endless = carry.events, False, False, False
        if events:
            watch = EventWatch(model, self.logged, self.precision)
            sighting = watch.look(step, end, jnp.maximum(carry.h, dt), limits.rtol, events)
            is_too_long = accepted & sighting.is_too_long
            events = events._replace(
                aim=jnp.where(accepted, sighting.aim, events.aim),
                until=jnp.where(is_too_long, end, events.until),
            )
            accepted &= ~is_too_long
            h = jnp.where(is_too_long, jnp.maximum(carry.h, dt), h)
            events, x, has_changed, stops, is_endless = watch.act(
                sighting, accepted, end, trial.x, events
            )
            z = trial.z.at[: len(x)].set(jnp.where(np.array(self.logged), trial.z[: len(x)], x))
            trial = trial._replace(z=z, x=x)
        # After a switch or an event, a step of size zero finds the new rates, and what follows.
        goes_on = (has_changed | (accepted & hops)) & jnp.logical_not(stops)

        seen = Seen(carry.memory)
        if self.task.watcher:
            seen = self.task.watcher(step, carry.memory, data)
        if self.task.timed:
            seen = seen._replace(record=(end >= next_time) & ~goes_on, values=trial.x)
        record, cursor = None, carry.cursor
        if seen.values is not None:
            wanted = accepted & seen.record & (cursor < limits.rows)
            record = wanted, limits.first_row + cursor, seen.values
            cursor = jnp.where(wanted, cursor + 1, cursor)

        def kept(new: Any, old: Any) -> Any:
            return jnp.where(accepted, new, old)

        t, steps = kept(end, carry.t), carry.steps + 1
        precision = jnp.finfo(self.precision)
        # Later lines take precedence.
        outcomes = (
            (Status.MAX_STEPS, steps >= limits.max_steps),
            (Status.STEP_TOO_SMALL, h < 4 * float(precision.eps) * t + 1e3 * float(precision.tiny)),
            (Status.OK, (t >= limits.t_end) & ~goes_on),
            (Status.ENDLESS_EVENTS, is_endless),
            (Status.BLOW_UP, accepted & jnp.any(jnp.abs(trial.x) > 1e-4 * float(precision.max))),
            (Status.STOPPED, accepted & (seen.stop | stops)),
            (Status.BAD_START, is_fresh & ~accepted),
        )
        status = jnp.where(goes_on, _FRESH, jnp.full_like(t, _RUNNING))
        for code, applies in outcomes:
            status = jnp.where(applies, float(code), status)
        memory = jax.tree.map(kept, seen.memory, carry.memory)
        z, k, x = kept(trial.z, carry.z), kept(trial.k, carry.k), kept(trial.x, carry.x)
        new = Carry(t, h, z, steps, status, cursor, memory, events, k, x, last_error)
        return new, status > _RUNNING, record

    def _next_step(self, carry: Carry, dt: Any, error: Any, accepted: Any) -> tuple[Any, Any]:
        # A NaN counts as a very large error.
        log_error = _jaxeco_rough_log2(jnp.where(error < 1e30, error, 1e30) + 1e-30)
        memory_gain = 0.2 / self.order
        gain = 1 / self.order - 0.75 * memory_gain
        remembered = jnp.where(accepted, carry.last_error, 0)
        exponent = math.log2(_SAFETY) - gain / 2 * log_error + memory_gain / 2 * remembered
        factor = _jaxeco_rough_exp2(
            jnp.minimum(
                jnp.maximum(exponent, math.log2(_LEAST_FACTOR)), math.log2(_GREATEST_FACTOR)
            )
        )
        # A step cut short to land on an output time says little about the next.
        was_cut = (dt < carry.h) & (factor >= 1)
        h = jnp.where(was_cut & (dt * factor < carry.h), carry.h, dt * factor)
        is_informative = accepted & ~was_cut & (dt > 0)
        return h, jnp.where(is_informative, jnp.maximum(log_error, -26), carry.last_error)

    def _first_step(self, trial: Trial, weight: Any, limits: Limits) -> Any:
        """A fraction of the time in which the quickest state changes by its own size."""
        has_size = np.array(self.logged) | (trial.z[: len(self.logged)] != 0)
        speed = jnp.sum(jnp.where(has_size, jnp.abs(trial.k * weight)[: len(has_size)], 0))
        fraction = _jaxeco_rough_exp2(_jaxeco_rough_log2(limits.rtol) * (1 / self.order))
        return jnp.minimum(fraction / (speed * limits.rtol + 1e-30), 0.1)

    def _constrained(self, trial: Trial, limits: Limits) -> Trial:
        """Undo the error that takes a population below zero, or tangents away from orthonormal."""
        n, count = len(self.logged), self.task.tangents
        is_low = ~np.array(self.logged) & (trial.x < limits.floor)
        parts = [jnp.where(is_low, limits.floor, trial.z[:n])]
        if count > 1:
            for vector in trial.z[n:-count].reshape(count, n):
                for earlier in parts[1:]:
                    vector = vector - jnp.sum(vector * earlier) * earlier
                parts.append(vector * jax.lax.rsqrt(jnp.sum(vector * vector)))
        z = jnp.concatenate([*parts, trial.z[n * len(parts) :]])
        return trial._replace(z=z, x=jnp.where(is_low, limits.floor, trial.x))


def tangent_rates(vectors: Any, images: Any) -> Any:
    """Rates of orthonormal tangent vectors, then of their log growth, from the vectors' images.

    Growth is taken out continuously (Goldhirsch, Sulem and Orszag 1987), so nothing overflows. The
    arithmetic suits arrays of nodes as well as JAX's.
    """
    turning, growth = [], []
    for i, (vector, image) in enumerate(zip(vectors, images, strict=True)):
        growth.append((vector * image).sum() / (vector * vector).sum())
        rate = image - vector * growth[-1]
        for earlier, its_image in zip(vectors[:i], images[:i], strict=True):
            rate = rate - earlier * (earlier * image + vector * its_image).sum()
        turning.append(rate)
    return turning, growth
