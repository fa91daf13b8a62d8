"""Kinks in the states, as of `min` and `abs`: steps are aimed at each, and only a short one crosses."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from jaxeco._core.model import Model
from jaxeco._engines.breaks.location import state_speeds
from jaxeco._engines.contract import Step
from jaxeco._symbolic.evaluation import in_jax
from jaxeco._symbolic.structure import analyse
from jaxeco._symbolic.surfaces import flow_of


def values(model: Model, t: Any, x: Any) -> jax.Array:
    """What is 0 at each kink, and the size of its terms."""
    structure, kinks = analyse(model._equations), flow_of(model._equations).kinks
    nodes = [node for kink in kinks for node in (kink.value, kink.size)]
    found = in_jax(nodes, (structure.t, t), (structure.x, x), *structure.parameters_of(model))
    return jnp.stack([jnp.asarray(value, x.dtype) for value in found]).reshape(-1, 2).T


def look(model: Model, step: Step, usual: Any, rtol: Any, eps: float) -> tuple[Any, Any]:
    """Whether a step must be taken again, and where it, or else the next, ends at the latest."""
    structure, at = analyse(model._equations), functools.partial(values, model)
    end, speeds = step.t + step.h, state_speeds(step.x[1], step.k[1], structure.logged)
    first = at(step.t, step.x[0])[0]
    (last, size), (slope, _) = jax.jvp(at, (end, step.x[1]), (jnp.ones_like(end), speeds))
    # The error of a step across a kink goes as the square of its length.
    short = jnp.maximum(jnp.sqrt(rtol) * usual, 64 * eps * jnp.abs(end))
    is_felt = (first * last < 0) & (jnp.abs(first - last) * step.h > rtol * size * usual)
    share = jnp.min(jnp.where(is_felt, first / (first - last), 1))
    is_too_long = (share < 1) & (step.h > 1.01 * short)
    is_ahead = (last * slope < 0) & (jnp.abs(slope) * usual > rtol * size)
    ahead = jnp.min(jnp.where(is_ahead, -last / slope, jnp.inf))
    # To stop a little short saves taking the step again.
    length = jnp.maximum(jnp.where(is_too_long, share * step.h, ahead) - short / 2, short)
    return is_too_long, jnp.where(is_too_long, step.t, end) + length
