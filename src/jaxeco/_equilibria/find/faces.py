"""The faces of the state space: the sets of states that can be absent together and stay so."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxeco._core import InputError
from jaxeco._core.model import Model
from jaxeco._core.sampling import irregular
from jaxeco._core.varied import Varied, repeated
from jaxeco._engines.engine import Engine
from jaxeco._engines.whole_arrays import MOST_SCALAR_STATES, is_large
from jaxeco._equilibria.find.newton import LARGEST, SMALLEST
from jaxeco._symbolic import intervals
from jaxeco._symbolic.sampler import sample
from jaxeco._symbolic.structure import analyse, parameter_bounds
from jaxeco._system.chart.space import StateSpace
from jaxeco._system.linear import matrices, rates_and_jacobian

MAX_FACES = 2**14
_MOST_BITS = 32
# Where the rates are 0/0 on a face, its absent states are held at this share of their usual size.
NUDGE = 1e-36
_MAX_FACES_TO_BOUND = 128


class TooManyFacesError(InputError):
    pass


def rates_and_finite(model: Model, x: Any) -> tuple[Any, Any]:
    rates, jacobian = rates_and_jacobian(model, x)
    return rates, jnp.isfinite(jacobian.sum() + rates.sum())


def rates_of(engine: Engine, model: Model, varied: Varied, x: np.ndarray) -> np.ndarray:
    if is_large(model):
        return sample(model, varied, x)[0]
    return engine.map(rates_and_finite, model, varied, x)[0]


@dataclasses.dataclass(frozen=True, eq=False)
class Probe:
    """A model at each of a few sets of parameters. Results are over those, and then the points."""

    engine: Engine
    model: Model
    varied: Varied
    count: int

    def _each(self, points: np.ndarray) -> tuple[Varied, np.ndarray]:
        flat = points.reshape(-1, points.shape[-1])
        return repeated(self.varied, len(flat)), np.tile(flat, (self.count, 1))

    def rates(self, points: np.ndarray) -> np.ndarray:
        rates = rates_of(self.engine, self.model, *self._each(points))
        return rates.reshape(self.count, *points.shape)

    def is_finite(self, points: np.ndarray) -> np.ndarray:
        """Whether the rates and their Jacobian are."""
        finite = matrices(self.engine, rates_and_finite, self.model, *self._each(points))[1]
        return finite.reshape(self.count, *points.shape[:-1])


def patterns(present: np.ndarray) -> np.ndarray:
    """A number for each row, which orders them as binary numbers. With many states it is a rank,
    and so compares only with others of the same call."""
    if present.shape[1] <= _MOST_BITS:
        return present @ (1 << np.arange(present.shape[1]))
    return np.unique(np.packbits(present[:, ::-1], axis=1), axis=0, return_inverse=True)[1]


def most_faces(states: int) -> int:
    """As many as can be searched in minutes."""
    return MAX_FACES if states <= MOST_SCALAR_STATES else max(16, 2**18 // states**2)


def _samples(centre: np.ndarray) -> np.ndarray:
    """A few unremarkable points of different sizes."""
    return centre * np.array([[1e-3], [1.0], [1e3]]) * 2 ** irregular((3, len(centre)), "face")


def inflows(probe: Probe, centre: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """For each face, the absent states whose rates are not zero on it, wherever we look."""
    points, present = _samples(centre), faces[:, None, :]
    rates = probe.rates(np.where(present, points, 0.0))
    flows = rates != 0
    if np.isnan(rates).any():
        near, far = (
            probe.rates(np.where(present, points, s * points)) for s in (NUDGE, NUDGE**0.5)
        )
        flows &= ~(np.isnan(rates) & (np.abs(near) <= 0.1 * np.abs(far)))
    return flows.all(axis=(0, 2)) & ~faces


def needs_nudge(probe: Probe, centre: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """The faces on which the rates or their Jacobian are undefined, though they are not inside."""
    points = _samples(centre)
    inside = probe.is_finite(points[None])
    finite = probe.is_finite(np.where(faces[:, None, :], points, 0.0))
    return np.asarray((inside & ~finite).any(axis=(0, 2)))


def with_fed(probe: Probe, centre: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """Each set of states with all that they feed."""
    faces, unsettled = faces.copy(), np.arange(len(faces))
    while len(unsettled):
        fed = np.concatenate(
            [inflows(probe, centre, faces[part]) for part in _parts(unsettled, 4096)]
        )
        faces[unsettled] |= fed
        unsettled = unsettled[fed.any(axis=1)]
    return faces


def invariant_faces(
    probe: Probe, centre: np.ndarray, required: np.ndarray, allowed: np.ndarray, most: int
) -> np.ndarray:
    """A row of present states for each face, found by adding one state and all that it feeds."""

    def closed(faces: np.ndarray) -> np.ndarray:
        faces = with_fed(probe, centre, faces)
        return faces[~(faces & ~allowed).any(axis=1)]

    frontier = found = tried = closed(required[None])
    singles = np.eye(len(centre), dtype=bool)[allowed]
    wasting = _wasting(probe, centre) if is_large(probe.model) else np.zeros(len(centre), bool)
    while len(frontier):
        larger = (frontier[:, None] | singles).reshape(-1, len(centre))
        added = np.tile(singles, (len(frontier), 1)) & ~frontier.repeat(len(singles), axis=0)
        is_vain = np.zeros(len(larger), bool)
        if len(rows := np.flatnonzero((added & wasting).any(axis=1))):
            is_vain[rows] = _dwindles(probe, centre, larger[rows], added[rows])
        larger = _others(larger[~is_vain], tried)
        frontier = frontier[:0]
        for part in _parts(larger, 4096):
            frontier = _others(np.vstack([frontier, closed(part)]), found)
            if len(found) + len(frontier) > most:
                raise TooManyFacesError(
                    f"{probe.model.name} has more than {most:,} sets of states that can be absent "
                    "together, which is the most that can be searched. Narrow the search by naming "
                    "states in present=[...] or absent=[...], or ask equilibria for the communities "
                    "that last, with uninvadable=True."
                )
        found, tried = np.vstack([found, frontier]), np.vstack([tried, larger, frontier])
    # The largest face is searched in any case, so that a model undefined there is seen to be so.
    faces = _others(np.vstack([found, allowed]), found[:0])
    return faces[np.argsort(faces.sum(axis=1), kind="stable")]


def _wasting(probe: Probe, centre: np.ndarray) -> np.ndarray:
    """The states that never raise their own rate, as the recovered do not."""
    points = _samples(centre)
    without = probe.rates(points[:, None] * (1 - np.eye(len(centre))))
    return np.asarray(
        (probe.rates(points) <= np.diagonal(without, axis1=2, axis2=3)).all(axis=(0, 1))
    )


def _dwindles(probe: Probe, centre: np.ndarray, faces: np.ndarray, added: np.ndarray) -> np.ndarray:
    """Whether a wasting state that was added to each face falls there, with nothing to feed it.

    Such a face has no equilibrium, and 16 age groups would make 65,536 of them.
    """
    faces = with_fed(probe, centre, faces)
    rates = probe.rates(np.where(faces[:, None], _samples(centre), 0.0))
    falls = ((rates < 0).all(axis=(0, 2)) & added).any(axis=1)
    return np.asarray(falls & ~(inflows(probe, centre, faces & ~added) & added).any(axis=1))


def _others(faces: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The distinct faces that are not known, in the order of their patterns."""
    both = np.vstack([known, faces])
    first = np.unique(patterns(both), return_index=True)[1]
    return both[first[first >= len(known)]]


def _parts(items: np.ndarray, size: int) -> list[np.ndarray]:
    return [items[first : first + size] for first in range(0, len(items), size)]


def barren(
    space: StateSpace, faces: np.ndarray, signed: np.ndarray, centre: np.ndarray
) -> np.ndarray:
    """The faces inside which interval arithmetic proves that some state always rises or falls."""
    model, proven = space.model, np.zeros(len(faces), bool)
    structure = analyse(model._equations)
    if not structure.rates or is_large(model) or len(faces) > _MAX_FACES_TO_BOUND:
        return proven
    inputs = parameter_bounds(model, space.members.bounds)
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
