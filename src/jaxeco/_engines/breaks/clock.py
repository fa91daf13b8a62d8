"""What comes at times that are known beforehand: switches of the rates, and a model's pulses."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxeco._core.events import Once
from jaxeco._core.model import Model
from jaxeco._core.model_calls import Changes
from jaxeco._engines.breaks.location import INSTANT
from jaxeco._symbolic.evaluation import in_jax
from jaxeco._symbolic.structure import analyse
from jaxeco._symbolic.switches import time_switches
from jaxeco._symbolic.triggers import triggers

# The time of a switch is known to this many machine epsilons of its terms.
_BLUR = 4
# A run this many from a pulse's time is just before the pulse, even if it has hopped a switch.
_PULSE_BLUR = 16


class Hop(NamedTuple):
    """Just before and just after a switch, so that rounding cannot put a stage on the wrong side."""

    before: Any
    after: Any
    # When the first comes at which the rates may jump, and not only kink.
    jump: Any


def switch_times(model: Model, t: Any, eps: float) -> tuple[Any, Any, Any]:
    """When each next comes; and just before and just after that, or infinity if it never does."""
    structure = analyse(model._equations)
    nodes = [node for switch in time_switches(model._equations) for node in switch[:2]]
    values = in_jax(nodes, (structure.t, t), *structure.parameters_of(model))
    ahead, size = jnp.stack([jnp.asarray(v, t.dtype) for v in values]).reshape(-1, 2).T
    blur = _BLUR * eps * (size + jnp.abs(t) + jnp.abs(ahead)) + INSTANT
    comes = (ahead > -blur / 2) & (blur < jnp.inf)
    before, after = (jnp.where(comes, t + ahead + side, jnp.inf) for side in (-blur, blur))
    return t + ahead, before, after


def next_switch(model: Model, t: Any, eps: float) -> Hop | None:
    switches = time_switches(model._equations)
    if not switches:
        return None
    _, before, after = switch_times(model, t, eps)
    jumps = jnp.where(np.array([switch.is_kink for switch in switches]), jnp.inf, before)
    return Hop(jnp.min(before), jnp.min(after), jnp.min(jumps))


def hopped(model: Model, t: Any, end: Any, is_moving: Any, eps: float) -> tuple[Any, Any, Any]:
    """A step's end, past any switch that it lands on; whether it has, and whether the rates jump."""
    if (hop := next_switch(model, t, eps)) is None:
        return end, np.False_, np.False_
    hops = is_moving & (end >= hop.before)
    return jnp.where(hops, hop.after, end), hops, hops & (hop.jump <= hop.after)


def pulse_blur(t: Any, period: Any, eps: float) -> Any:
    return _PULSE_BLUR * eps * (abs(t) + period) + INSTANT


class Pulses(NamedTuple):
    """When each of a model's pulses next comes. A run that ends at that time ends before it."""

    times: Any
    blur: Any

    @classmethod
    def after(cls, model: Model, t: Any, eps: float) -> "Pulses | None":
        return cls.of(model, t, eps) if model.pulses else None

    @classmethod
    def of(cls, model: Model, t: Any, eps: float) -> "Pulses":
        longest = 0 if model.period is None else model.period
        blur, found = pulse_blur(t, longest, eps), []
        for pulse in model.pulses:
            times, period = (
                np.unique(pulse.times),
                None if isinstance(pulse, Once) else model.period,
            )
            begun = 0 if period is None else jnp.floor((t - blur) / period) * period
            place = jnp.searchsorted(times, t - blur - begun, method="scan_unrolled")
            beyond = jnp.inf if period is None else times[0] + period
            own = jnp.asarray(times, t.dtype)[jnp.minimum(place, len(times) - 1)]
            found.append(begun + jnp.where(place < len(times), own, beyond))
        first = jnp.min(jnp.stack(found))
        size = jnp.where(first < jnp.inf, jnp.maximum(jnp.abs(first), jnp.abs(t)), 0)
        return cls(jnp.stack(found), pulse_blur(size, longest, eps))

    @property
    def first(self) -> Any:
        return jnp.min(self.times)

    def due(self, end: Any, t_end: Any) -> Any:
        return (end >= self.times - self.blur) & (self.times < t_end - self.blur)

    def passed(self, end: Any) -> Any:
        """The time from which a run goes on after them."""
        return jnp.maximum(end, self.first + 1.5 * self.blur)

    def applied(self, model: Model, changes: Changes, due: Any, x: Any) -> Any:
        changed = triggers(model._equations).effects[len(model.events) :]
        for pulse, own, t, is_due in zip(model.pulses, changed, self.times, due, strict=True):
            new = changes(pulse.effect, jnp.where(is_due, t, 0), x)
            for state in own.keys() & new.keys():
                x = x.at[state].set(jnp.where(is_due, new[state], x[state]))
        return x
