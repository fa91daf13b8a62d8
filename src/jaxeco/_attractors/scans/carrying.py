"""Attractors carried from a few points of a scan to those round them, as first guesses.

Which points those are follows from the whole scan, and not from how it is shared out. A guess counts
only once it has been verified at its own point, like an attractor that a run has led to.
"""

import numpy as np

from jaxeco._attractors import summary
from jaxeco._attractors.find import discovery
from jaxeco._attractors.find.catalogue import Catalogue
from jaxeco._core.ensemble import Factor, Rows
from jaxeco._core.members import Members
from jaxeco._system.returns.return_map import Guesses
from jaxeco._system.returns.sections import return_map

# Along an axis, every so many points is one to carry from; in a sample, its first so many.
_STRIDE, _OF_A_SAMPLE = 5, 64
_FEWEST_POINTS = 32
# The tolerance of shooting, for as long as a guess is far out.
_ROUGH = 1e-6


def sources(members: Members, indices: np.ndarray) -> np.ndarray | None:
    """For each of these points, the one to carry from. None in a scan that is too small to gain."""
    if members.size < _FEWEST_POINTS:
        return None
    places = np.unravel_index(indices, members.shape)
    nearest = map(_nearest, members.ensemble._factors, places)
    return np.ravel_multi_index(tuple(nearest), members.shape)


def _nearest(factor: Factor, places: np.ndarray) -> np.ndarray:
    if isinstance(factor, Rows) and factor.is_axis:
        stride = min(_STRIDE, 1 + factor.size // 8)
        return np.minimum(places // stride * stride + stride // 2, factor.size - 1)
    first = factor.take(np.arange(min(_OF_A_SAMPLE, -(-factor.size // _STRIDE))))
    gaps = np.zeros((len(places), 1))
    for name, column in factor.take(places).items():
        if column.ndim == 1:
            ranks = (np.searchsorted(np.sort(first[name]), own) for own in (column, first[name]))
            gaps = gaps + np.subtract.outer(*ranks) ** 2
    return gaps.argmin(axis=1)


def carry(known: Catalogue, source: np.ndarray, into: Catalogue) -> None:
    """Try at each point of `into` the equilibria and cycles of its `source` among those `known`."""
    pairs = [(i, known.attractors[k]) for i, own in enumerate(source) for k in known.labels_at[own]]
    rests = [(i, a) for i, a in pairs if a.eigenvalues is not None and a.trap and not a.slides]
    with np.errstate(all="ignore"):
        if rests:
            point, attractors = zip(*rests, strict=True)
            discovery.add_equilibria(into, summary.anchors(attractors, np.array(point)))
        if orbits := [(i, a) for i, a in pairs if a.shot]:
            point, attractors = zip(*orbits, strict=True)
            seeds = summary.anchors(attractors, np.array(point))
            shots = (np.array(own) for own in zip(*(a.shot for a in attractors), strict=True))
            absent, unit, period, steps = shots
            if into.system.is_periodic:
                period *= (
                    into.system.periods[seeds.point] / known.system.periods[source[seeds.point]]
                )
            guesses = Guesses(seeds, absent, unit, period, steps)
            found = return_map(into.system).fixed_points(guesses, _ROUGH)[1]
            discovery.add_cycles(into, found, np.zeros_like(found.absent))
