"""Step-size control for one member, in JAX. Both engines put their own method between its halves."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxeco._core.equations import Equations
from jaxeco._core.model import Model
from jaxeco._core.status import Status
from jaxeco._engines.breaks import clock, sliding
from jaxeco._engines.breaks.breaks import Breaks, BreakState
from jaxeco._engines.contract import PER_STATE_LIMITS, Limits, Observation, Runs, Step, Task
from jaxeco._symbolic.surfaces import flow_of

# Statuses of a member that is still in the loop. A fresh one first takes a step of size zero, which
# evaluates its rates with no code of its own.
_FRESH, _RUNNING = -1, 0
_SAFETY, _LEAST_FACTOR, _GREATEST_FACTOR = 0.9, 0.2, 10.0
# Below exp(-16) a logarithm is held to a relative, not an absolute, tolerance: its error then
# matters only through the time at which the state comes back.
_DEEP = 16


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
    # `Switching`, if the rates switch in the states.
    switching: Any
    # If they have kinks, where the next step ends at the latest.
    kink: Any
    # That of `Tangents`, if there are any and the run can jump.
    lag: Any

    @property
    def wanted(self) -> "Carry":
        """The part that outlasts a call, which comes first."""
        return self._replace(k=None, x=None, last_error=None, switching=None, kink=None, lag=None)


class Trial(NamedTuple):
    """The end of a proposed step."""

    z: Any
    k: Any
    x: Any
    error: Any
    # Any coefficients of the working coordinates, in powers of the time since the step began.
    polynomial: Any = ()


def loop_inputs(equations: Equations, runs: Runs, limits: Limits) -> tuple[Carry, Limits]:
    """The first carry and the limits, as views with the members first."""
    size, states = runs.sign.shape
    switching, tangents = (
        sliding.unsettled(equations, size),
        (runs.z.shape[1] - states) // (states + 1),
    )
    can_jump = bool(equations.events or equations.pulses or switching)

    def spread(value: Any, *shape: int) -> np.ndarray:
        return np.broadcast_to(np.asarray(value, np.float64), (size, *shape))

    carry = Carry(
        *(spread(runs.t), spread(runs.h), runs.z, spread(runs.steps), spread(_FRESH)),
        *(spread(runs.cursor), runs.memory, runs.events),
        k=spread(0, runs.z.shape[1]),
        x=spread(0, states),
        last_error=spread(0),
        switching=switching,
        kink=spread(np.inf) if flow_of(equations).kinks else (),
        lag=spread(0, tangents) if tangents and can_jump else (),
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
    # Whether the engine records at the output times itself, from `Trial.polynomial`.
    is_dense: bool = False

    @property
    def _lands_on_times(self) -> bool:
        return self.task.timed and not self.is_dense

    @property
    def _eps(self) -> float:
        return float(jnp.finfo(self.precision).eps)

    def plan(self, model: Model, carry: Carry, limits: Limits, next_time: Any) -> tuple[Any, Any]:
        """The size and the end of the next step."""
        stop = jnp.minimum(limits.t_end, next_time) if self._lands_on_times else limits.t_end
        stop = jnp.minimum(stop, carry.events.aim) if carry.events else stop
        stop = jnp.minimum(stop, carry.switching.aim) if carry.switching else stop
        stop = jnp.minimum(stop, carry.kink) if np.size(carry.kink) else stop
        if hop := clock.next_switch(model, carry.t, self._eps):
            stop = jnp.minimum(stop, jnp.maximum(hop.before, carry.t))
        if pulses := clock.Pulses.after(model, carry.t, self._eps):
            stop = jnp.minimum(stop, jnp.maximum(pulses.first, carry.t))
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
        free, trial = trial, self._constrained(trial, limits)

        h, last_error = self._next_step(carry, dt, error, accepted)
        first = carry.h
        if not self.task.order:  # A series has chosen its own.
            first = jnp.where(first > 0, first, self._first_step(trial, weight, limits))
        h = jnp.minimum(jnp.where(is_fresh, first, h), limits.h_max)

        breaks = Breaks(model, self.logged, self._eps, limits, sign)
        end, span, has_hopped = breaks.hopped(carry.t, dt, end, is_fresh)
        step, unclamped = (
            Step(carry.t, span, (carry.z, own.z), (carry.k, own.k), (carry.x, own.x), sign)
            for own in (trial, free)
        )
        usual = jnp.maximum(carry.h, dt)
        before = BreakState(
            end, trial.z, trial.x, carry.events, carry.switching, carry.kink, carry.lag
        )
        outcome = breaks.after((step, unclamped), usual, accepted, has_hopped, before)
        accepted, h = accepted & ~outcome.is_too_long, jnp.where(outcome.is_too_long, usual, h)
        now, stops = outcome.situation, outcome.stops
        # After a switch, an event or a pulse, a step of size zero finds the new rates.
        goes_on = outcome.has_changed & ~stops

        seen = Observation(carry.memory)
        if self.task.watcher:
            seen = self.task.watcher(step._replace(leap=outcome.leap), carry.memory, data)
        if self._lands_on_times:
            is_final = ~goes_on | outcome.has_pulsed
            seen = seen._replace(record=(now.t >= next_time) & is_final, values=outcome.unpulsed)
        record, cursor = None, carry.cursor
        if seen.values is not None:
            wanted = accepted & seen.record & (cursor < limits.rows)
            record = wanted, limits.first_row + cursor, seen.values
            cursor = jnp.where(wanted, cursor + 1, cursor)

        def kept(new: Any, old: Any) -> Any:
            return jnp.where(accepted, new, old)

        t, steps = kept(now.t, carry.t), carry.steps + 1
        precision = jnp.finfo(self.precision)
        # Later lines take precedence.
        outcomes = (
            (Status.MAX_STEPS, steps >= limits.max_steps),
            (Status.STEP_TOO_SMALL, h < 4 * self._eps * jnp.abs(t) + 1e3 * float(precision.tiny)),
            (Status.OK, (t >= limits.t_end) & ~goes_on),
            (Status.ENDLESS_EVENTS, outcome.is_endless),
            (Status.BLOW_UP, accepted & jnp.any(jnp.abs(now.x) > 1e-4 * float(precision.max))),
            (Status.STOPPED, accepted & (seen.stop | stops)),
            (Status.BAD_START, is_fresh & ~accepted),
        )
        status = jnp.where(goes_on, _FRESH, jnp.full_like(t, _RUNNING))
        for code, applies in outcomes:
            status = jnp.where(applies, float(code), status)
        memory = jax.tree.map(kept, seen.memory, carry.memory)
        z, k, x = kept(now.z, carry.z), kept(trial.k, carry.k), kept(now.x, carry.x)
        new = Carry(
            t,
            h,
            z,
            steps,
            status,
            cursor,
            memory,
            now.events,
            k,
            x,
            last_error,
            now.switching,
            now.kink,
            now.lag,
        )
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
