"""The stepper of every run without noise: a method's trial step, held to a tolerance."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxeco._core.equations import Equations
from jaxeco._core.model import Model
from jaxeco._core.model_calls import Changes, changed_states
from jaxeco._core.status import Status
from jaxeco._core.varied import shared
from jaxeco._engines import jets
from jaxeco._engines.breaks import clock, sliding
from jaxeco._engines.breaks.breaks import Breaks, BreakState
from jaxeco._engines.breaks.events import EventWatch
from jaxeco._engines.breaks.moments import OwnMoments
from jaxeco._engines.contract import PER_STATE_LIMITS, Limits, Observation, Runs, Step, Task
from jaxeco._engines.loop import FRESH, Arrival, Jumps, Resumed, chosen
from jaxeco._symbolic.surfaces import flow_of

_SAFETY, _LEAST_FACTOR, _GREATEST_FACTOR = 0.9, 0.2, 10.0
# A step is made longer by up to this factor, if it then lands on its horizon.
_STRETCH = 1.05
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
    def is_fresh(self) -> Any:
        return self.status == FRESH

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


class Fixed(NamedTuple):
    sign: Any
    limits: Limits
    # The watcher's.
    data: Any
    next_time: Any

    @property
    def t_end(self) -> Any:
        return self.limits.t_end

    @property
    def max_steps(self) -> Any:
        return self.limits.max_steps


def init(task: Task, equations: Equations, runs: Runs, limits: Limits) -> tuple[Carry, Limits]:
    """The first carry and the limits, as views with the members first. They may be traced."""
    size, states = runs.sign.shape
    switching = sliding.unsettled(equations, size)
    can_jump = bool(equations.events or equations.pulses or switching)

    def spread(value: Any, *shape: int) -> Any:
        if isinstance(value, jax.Array):
            return jnp.broadcast_to(value, (size, *shape))
        return shared(value, size, *shape)

    carry = Carry(
        *(spread(runs.t), spread(runs.h), runs.z, spread(runs.steps), spread(FRESH)),
        *(spread(runs.cursor), runs.memory, runs.events),
        k=spread(0, runs.z.shape[1]),
        x=spread(0, states),
        last_error=spread(0),
        switching=switching,
        kink=spread(np.inf) if flow_of(equations).kinks else (),
        lag=spread(0, task.tangents) if task.tangents and can_jump else (),
    )
    named = limits._asdict().items()
    return carry, Limits(
        *(spread(v, states) if k in PER_STATE_LIMITS else spread(v) for k, v in named)
    )


def as_runs(carry: Carry, sign: np.ndarray) -> Runs:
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
    """A proportional-integral controller (Hairer, Nørsett and Wanner, Solving ODEs I, II.4).

    Its `step` gives only the size and the end. Each engine adds its method's `Trial` to those.
    """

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

    def watch(self, model: Model) -> EventWatch:
        return EventWatch(model, self.logged, self._eps)

    def effects(self, model: Model, run: Carry, given: Fixed) -> Changes:
        return functools.partial(changed_states, model)

    def aims(self, run: Carry, given: Fixed) -> list[Any]:
        aims = [given.next_time] * self._lands_on_times + [run.kink] * np.size(run.kink)
        return [*aims, run.switching.aim] if run.switching else aims

    def step(self, model: Model, run: Carry, given: Fixed, horizon: Any) -> Any:
        room = jnp.maximum(horizon - run.t, 0)
        lands = room <= _STRETCH * run.h
        dt = jnp.where(run.is_fresh, 0, jnp.where(lands, room, run.h))
        return dt, jnp.where(lands & ~run.is_fresh, horizon, run.t + dt)

    def tolerance(self, before: Any, after: Any, dt: Any, limits: Limits) -> jax.Array:
        """The error allowed in each working coordinate."""
        if self.task.jets and len(before) > (n := len(self.logged)):
            own = self.tolerance(before[:n], after[:n], dt, limits)
            return jnp.concatenate([own, jets.tolerances(own, before, after, limits.rtol)])
        extra = len(before) - len(self.logged)
        atol = jnp.concatenate([limits.atol + dt * limits.noise, jnp.full(extra, limits.rtol)])
        linear = atol + limits.rtol * jnp.maximum(jnp.abs(before), jnp.abs(after))
        logarithmic = limits.rtol * jnp.maximum(1, before * (-1 / _DEEP))
        return jnp.where(np.array([*self.logged, *[False] * extra]), logarithmic, linear)

    def interpolate(self, model: Model, run: Carry, given: Fixed, move: Any) -> Arrival:
        (dt, end, free), (sign, limits, *_) = move, given
        weight = 1 / self.tolerance(run.z, free.z, dt, limits)
        error = jnp.sum(jnp.square(free.error * weight)) * (1 / len(weight))
        accepted, trial = error <= 1, self._constrained(free, limits)

        h, last_error = self._next_step(run, dt, error, accepted)
        first = run.h
        if not self.task.order:  # A series has chosen its own.
            first = jnp.where(first > 0, first, self._first_step(trial, weight, limits))
        h = jnp.minimum(jnp.where(run.is_fresh, first, h), limits.h_max)

        end, hops, _ = clock.hopped(model, run.t, end, ~run.is_fresh, self._eps)
        span, usual = jnp.where(hops, end - run.t, dt), jnp.maximum(run.h, dt)
        step, unclamped = (
            Step(run.t, span, (run.z, own.z), (run.k, own.k), (run.x, own.x), sign)
            for own in (trial, free)
        )
        now = BreakState(end, trial.z, trial.x, run.events, run.switching, run.kink, run.lag)
        now, seen, is_too_long = self._breaks(model, given).look(
            (step, unclamped), usual, accepted, now
        )
        own = step, usual, now, jnp.where(is_too_long, usual, h), last_error
        return Arrival(end, trial.x, accepted & ~is_too_long, now.events, seen, own)

    def resume(
        self, model: Model, run: Carry, given: Fixed, arrival: Arrival, jumps: Jumps
    ) -> Resumed:
        (step, usual, now, h, last_error), accepted = arrival.own, arrival.is_kept
        breaks, limits = self._breaks(model, given), given.limits
        arrived, changes = now, None
        now, has_changed, is_endless = breaks.after(step, usual, now, arrival, jumps)
        if self.task.jets:
            turn = step, arrived, now, arrival, jumps, run.steps == 0
            z, has_turned, changes = OwnMoments(self.task.jets, given.data, breaks, *turn).passed()
            now, has_changed = now._replace(z=z), has_changed | has_turned
        is_fresh = has_changed & ~jumps.stops

        seen = Observation(run.memory)
        if self.task.watcher:
            leap = jumps.x - arrival.x if jumps.effects else 0.0
            pieces = run.switching.pieces.piece if run.switching else ()
            acted = jumps.acted[: len(model.events)]
            whole = step._replace(leap=leap, model=model, pieces=pieces, acted=acted)
            seen = self.task.watcher(whole, run.memory, given.data)
        if self._lands_on_times:
            is_due = (now.t >= given.next_time) & (~is_fresh | jumps.has_pulsed)
            unpulsed = jnp.where(jumps.has_pulsed, jumps.unpulsed, now.x)
            values = unpulsed if changes is None else jnp.concatenate([unpulsed, changes])
            seen = seen._replace(record=is_due, values=values)
        record, cursor = None, run.cursor
        if seen.values is not None:
            wanted = accepted & seen.record & (cursor < limits.rows)
            record = wanted, limits.first_row + cursor, seen.values
            cursor = jnp.where(wanted, cursor + 1, cursor)

        moved = {"t": now.t, "z": now.z, "k": step.k[1], "x": now.x, "memory": seen.memory}
        moved = chosen(accepted, moved, {name: getattr(run, name) for name in moved})
        new = run._replace(
            **now._asdict() | moved, h=h, steps=run.steps + 1, cursor=cursor, last_error=last_error
        )
        precision, stops = jnp.finfo(self.precision), accepted & seen.stop
        is_huge = accepted & jnp.any(jnp.abs(now.x) > 1e-4 * float(precision.max))
        failure = jnp.where(is_huge & ~(stops | jumps.stops), float(Status.BLOW_UP), 0.0)
        failure = jnp.where(run.is_fresh & ~accepted, float(Status.BAD_START), failure)
        is_stalled = h < 4 * self._eps * jnp.abs(new.t) + 1e3 * float(precision.tiny)
        return Resumed(new, is_fresh, failure, stops, is_endless, is_stalled, record)

    def _breaks(self, model: Model, given: Fixed) -> Breaks:
        return Breaks(model, self.logged, self._eps, given.limits, given.sign)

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
