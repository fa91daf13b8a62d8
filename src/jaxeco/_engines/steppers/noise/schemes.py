"""One step of an Itô equation, from the normal numbers of its two halves."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class Local(NamedTuple):
    drift: Any
    # A vector if each state has its own noise, and else a column for each noise.
    noise: Any

    @property
    def strength(self) -> Any:
        own = self.noise
        return jnp.abs(own) if own.ndim == 1 else jnp.sqrt(jnp.sum(own**2, axis=1))

    def times(self, increments: Any) -> Any:
        if self.noise.ndim == 1:
            return jnp.abs(self.noise) * increments
        return jnp.sum(self.noise * increments, axis=1)


# At a time, and after any change from the step's start.
Field = Callable[..., Local]


class Stepped(NamedTuple):
    change: Any
    # Euler's first half step, and the field before and after it.
    halfway: Any
    start: Local
    middle: Local


def _begun(field: Field, t: Any, h: Any, early: Any) -> Stepped:
    start = field(t)
    halfway = start.drift * (h / 2) + start.times(jnp.sqrt(h / 2) * early)
    return Stepped(None, halfway, start, field(t + h / 2, halfway))


def second_order(field: Field, t: Any, h: Any, halves: Any) -> Stepped:
    """Of weak order 2. This is the trapezoidal method of Anderson and Mattingly (2011)."""
    _, halfway, start, middle = step = _begun(field, t, h, halves[0])
    if start.noise.ndim > 1:
        return step._replace(change=_with_shared_noises(field, t, h, halves, start))
    strength = jnp.sqrt(jnp.maximum(2 * middle.noise**2 - start.noise**2, 0))
    rest = (2 * middle.drift - start.drift) * (h / 2) + strength * (jnp.sqrt(h / 2) * halves[1])
    return step._replace(change=halfway + rest)


def _with_shared_noises(field: Field, t: Any, h: Any, halves: Any, start: Local) -> Any:
    """Talay's scheme without derivatives (Abdulle, Vilmart and Zygalakis 2013)."""
    normal = (halves[0] + halves[1]) / math.sqrt(2)
    sign, root, count = jnp.where(halves[0] > halves[1], 1.0, -1.0), jnp.sqrt(h), len(normal)
    change = (
        (start.drift + field(t + h, h * start.drift + start.times(root * normal)).drift) * h / 2
    )
    sideways = start.times(root * sign / math.sqrt(2))
    for way in (1, -1):
        change += field(t + h / 2, start.drift * h / 2 + way * sideways).times(root * normal) / 2
        for r, others in enumerate(np.arange(count) - np.arange(count)[:, None]):
            twist = jnp.where(others == 0, -1, jnp.where(others > 0, -sign, sign[r]))
            shift = start.times(h * (normal * normal[r] + twist) / 2)
            change += way * field(t, way * shift).noise[:, r] / 2
    return change


def by_diffrax(solver: Any, field: Field, t: Any, h: Any, halves: Any) -> Stepped:
    """For a solver of Stratonovich's equations, the drift is corrected to match."""
    import diffrax

    step = _begun(field, t, h, halves[0])
    increments = jnp.sqrt(h / 2) * (halves[0] + halves[1])

    def matrix(time: Any, change: Any, _: Any = None) -> Any:
        own = field(time, change).noise
        return own if own.ndim > 1 else jnp.diag(own)

    def drift(time: Any, change: Any, _: Any) -> Any:
        rates = field(time, change).drift
        if not isinstance(solver, diffrax.AbstractStratonovichSolver):
            return rates
        slopes = jax.jacfwd(matrix, 1)(time, change)
        bias = jnp.einsum("ikj,jk->i", jnp.nan_to_num(slopes), matrix(time, change))
        return rates - bias / 2

    noise = diffrax.ControlTerm(matrix, lambda *_: increments)
    terms, origin = diffrax.MultiTerm(diffrax.ODETerm(drift), noise), jnp.zeros_like(step.halfway)
    state = solver.init(terms, t, t + h, origin, None)
    return step._replace(change=solver.step(terms, t, t + h, origin, None, state, True)[0])
