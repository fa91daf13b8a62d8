"""The faces of the state space: the sets of states that can be absent together and stay so."""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxeco._core.model import Model
from jaxeco._engines.engine import Engine
from jaxeco._equilibria.newton import LARGEST, SMALLEST, irregular, rates_and_jacobian
from jaxeco._statespace.space import StateSpace
from jaxeco._symbolic import intervals
from jaxeco._symbolic.structure import analyse

MAX_FACES = 2**14
# Where the rates are 0/0 on a face, its absent states are held at this share of their usual size.
NUDGE = 1e-36
_MAX_FACES_TO_BOUND = 128

# The rates at some points, and whether their Jacobian is finite, for each of a few parameter sets.
Probe = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class TooManyFacesError(ValueError):
    pass


def rates_and_finite(model: Model, x: Any) -> tuple[Any, Any]:
    rates, jacobian = rates_and_jacobian(model, x)
    return rates, jnp.isfinite(jacobian.sum() + rates.sum())


def rates_at(
    engine: Engine, model: Model, varied: Mapping[str, np.ndarray], count: int, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each of `count` members and each point: the rates, and whether all is finite there."""
    flat = points.reshape(-1, points.shape[-1])
    repeated = {name: np.repeat(column, len(flat)) for name, column in varied.items()}
    rates, finite = engine.map(rates_and_finite, model, repeated, np.tile(flat, (count, 1)))
    return rates.reshape(count, *points.shape), finite.reshape(count, *points.shape[:-1])


def _samples(centre: np.ndarray) -> np.ndarray:
    """A few unremarkable points of different sizes."""
    return centre * np.array([[1e-3], [1.0], [1e3]]) * 2 ** irregular((3, len(centre)), "face")


def inflows(probe: Probe, centre: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """For each face, the absent states whose rates are not zero on it, wherever we look."""
    points, present = _samples(centre), faces[:, None, :]
    rates, _ = probe(np.where(present, points, 0.0))
    flows = rates != 0
    if np.isnan(rates).any():
        near, far = (probe(np.where(present, points, s * points))[0] for s in (NUDGE, NUDGE**0.5))
        flows &= ~(np.isnan(rates) & (np.abs(near) <= 0.1 * np.abs(far)))
    return flows.all(axis=(0, 2)) & ~faces


def needs_nudge(probe: Probe, centre: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """The faces on which the rates or their Jacobian are undefined, though they are not inside."""
    points = _samples(centre)
    _, inside = probe(points[None])
    _, finite = probe(np.where(faces[:, None, :], points, 0.0))
    return np.asarray((inside & ~finite).any(axis=(0, 2)))


def invariant_faces(
    probe: Probe, centre: np.ndarray, required: np.ndarray, allowed: np.ndarray, name: str
) -> np.ndarray:
    """A row of present states for each face, found by adding one state and all that it feeds."""

    def closed(faces: np.ndarray) -> np.ndarray:
        unsettled = np.arange(len(faces))
        while len(unsettled):
            fed = np.concatenate(
                [inflows(probe, centre, faces[part]) for part in _parts(unsettled, 4096)]
            )
            faces[unsettled] |= fed
            unsettled = unsettled[fed.any(axis=1)]
        return faces[~(faces & ~allowed).any(axis=1)]

    bits = 1 << np.arange(len(centre))
    frontier = closed(required[None].copy()) @ bits
    found = tried = np.unique(frontier)
    while len(frontier):
        larger = np.setdiff1d(frontier[:, None] | bits[allowed], tried)
        frontier = np.zeros(0, int)
        for part in _parts(larger, 4096):
            frontier = np.union1d(frontier, closed(part[:, None] & bits > 0) @ bits)
            frontier = np.setdiff1d(frontier, found)
            if len(found) + len(frontier) > MAX_FACES:
                raise TooManyFacesError(
                    f"{name} has more than {MAX_FACES:,} sets of states that can be absent "
                    "together, which is the most that can be searched. Narrow the search by naming "
                    "states in present=[...] or absent=[...]."
                )
        found = np.union1d(found, frontier)
        tried = np.union1d(tried, np.union1d(larger, frontier))
    # The largest face is searched in any case, so that a model undefined there is seen to be so.
    faces = np.union1d(found, [allowed @ bits])[:, None] & bits > 0
    return faces[np.argsort(faces.sum(axis=1), kind="stable")]


def _parts(items: np.ndarray, size: int) -> list[np.ndarray]:
    return [items[first : first + size] for first in range(0, len(items), size)]


def barren(
    space: StateSpace, faces: np.ndarray, signed: np.ndarray, centre: np.ndarray
) -> np.ndarray:
    """The faces inside which interval arithmetic proves that some state always rises or falls."""
    model, proven = space.model, np.zeros(len(faces), bool)
    structure = analyse(model._equations)
    if not structure.rates or len(faces) > _MAX_FACES_TO_BOUND:
        return proven
    inputs, varying = {}, space.members.bounds
    for name, nodes in structure.params.items():
        for item, value in zip(nodes.flat, np.ravel(model.params[name]), strict=True):
            inputs[item] = varying.get(name, (float(value), float(value)))
    rates = [g or f for f, g in zip(structure.rates, structure.per_capita, strict=True)]
    for i, face in enumerate(faces):
        inputs |= dict.fromkeys(structure.x, (0.0, 0.0))
        inputs |= {
            x: (SMALLEST * c, LARGEST * c)
            for x, c in zip(structure.x[face], centre[face].tolist(), strict=True)
        }
        inputs |= dict.fromkeys(structure.x[signed], intervals.ANYTHING)
        own = [rates[j] for j in np.flatnonzero(face & ~signed)]
        proven[i] = any(low > 0 or high < 0 for low, high in intervals.bounds(own, inputs))
    return proven
