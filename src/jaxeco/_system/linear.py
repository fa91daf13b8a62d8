"""Jacobians, their blocks of states, and solutions that allow for directions left open."""

from typing import Any

import jax
import numpy as np

from jaxeco._core.model import Model
from jaxeco._core.sampling import irregular
from jaxeco._core.shapes import Jacobians, States
from jaxeco._core.varied import Varied
from jaxeco._engines import whole_arrays
from jaxeco._engines.engine import Engine
from jaxeco._engines.whole_arrays import is_large

# A direction in which the weighted equations change by less than this is left open by them.
OPEN = 1e-13


def rates_and_jacobian(model: Model, x: Any) -> tuple[jax.Array, jax.Array]:
    jacobian, rates = jax.jacfwd(lambda y: (model(0.0, y),) * 2, has_aux=True)(x)
    return rates, jacobian


def matrices(engine: Engine, function: Any, model: Model, varied: Varied, x: Any) -> Any:
    """`engine.map`, for a function that works with matrices over the states."""
    return (whole_arrays.mapped if is_large(model) else engine.map)(function, model, varied, x)


def blocks(links: np.ndarray) -> np.ndarray:
    """For each state, the first of the states that it both reaches and is reached by."""
    reaches = (links | np.eye(len(links), dtype=bool)).astype(float)
    for _ in range(len(links).bit_length()):
        reaches = np.minimum(reaches @ reaches, 1)
    return (reaches * reaches.T).argmax(axis=1)


def invasion_groups(coupling: np.ndarray, absent: np.ndarray) -> list[np.ndarray]:
    """The sets of absent states that invade together, where `coupling` is not zero."""
    states = np.flatnonzero(absent)
    first = blocks(coupling[np.ix_(states, states)] != 0) if len(states) else states
    return [states[first == leader] for leader in np.unique(first)]


def shortest_solutions(matrices: Jacobians, right: States) -> tuple[States, States]:
    """The shortest of the best solutions, and the solutions for a general right side of size 1."""
    push = irregular(right.shape[1:], "push")
    both = np.stack([right, np.broadcast_to(push, right.shape)], axis=2)
    columns = np.abs(matrices).max(axis=1, keepdims=True)
    with np.errstate(divide="ignore"):
        volume = np.linalg.slogdet(matrices / np.where(columns > 0, columns, 1))[1]
    is_regular = volume > np.log(OPEN)
    both[is_regular] = np.linalg.solve(matrices[is_regular], both[is_regular])
    if not is_regular.all():
        left, sizes, directions = np.linalg.svd(matrices[~is_regular])
        gains = 1 / np.maximum(sizes, 1e-3 * OPEN)
        gains = np.stack([gains * (sizes > OPEN), gains], axis=2)
        both[~is_regular] = directions.mT @ (gains * (left.mT @ both[~is_regular]))
    return both[:, :, 0], both[:, :, 1]
