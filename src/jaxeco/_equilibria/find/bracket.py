"""Roots on a steep switch, which Newton's method steps over, found from a change of sign."""

import numpy as np

from jaxeco._equilibria.find.faces import rates_of
from jaxeco._equilibria.find.region import Region
from jaxeco._equilibria.find.roots import Roots
from jaxeco._system.chart.space import Cases

_PARTS = 16
_LEVELS = 9


def _segments(region: Region, cases: Cases, roots: Roots) -> tuple[np.ndarray, ...]:
    """Lines between neighbouring roots of a face, and along each axis that has no root."""
    roots = roots[np.lexsort((*roots.x.T, roots.face, roots.member))]
    pairs = np.flatnonzero((np.diff(roots.member) == 0) & (np.diff(roots.face) == 0))
    a, b = roots.x[pairs], roots.x[pairs + 1]

    bare = np.tile((region.faces.sum(axis=1) == 1) & ~region.barren, (cases.count, 1))
    bare[roots.member, roots.face] = False
    member, face = np.nonzero(bare)
    low, high = region.box
    low = np.where(region.signed, low, 1e-6 * region.centre)
    high = np.where(np.isnan(high), 1e3 * region.centre, high)
    return (
        np.concatenate([roots.member[pairs], member]),
        np.concatenate([roots.face[pairs], face]),
        np.concatenate([a + 1e-4 * (b - a), np.where(region.faces[face], low, 0.0)]),
        np.concatenate([b - 1e-4 * (b - a), np.where(region.faces[face], high, 0.0)]),
    )


def crossings(region: Region, cases: Cases, roots: Roots) -> tuple[np.ndarray, ...]:
    """The member, face and point at which the flow along each of those lines turns round."""
    member, face, a, b = _segments(region, cases, roots)
    along = (b - a) / (np.abs(a) + np.abs(b) + region.floor + 1e-100) ** 2
    shares, first = np.linspace(0, 1, _PARTS + 1)[:, None], None
    for _ in range(_LEVELS):
        if not len(member):
            break
        points = a[:, None] + shares * (b - a)[:, None]
        varied = cases[np.repeat(member, _PARTS + 1)].varied
        flat = points.reshape(-1, a.shape[1])
        rates = rates_of(region.engine, region.model, varied, flat)
        with np.errstate(all="ignore"):
            terms = rates.reshape(points.shape) * along[:, None]
            flow = np.where(along[:, None] == 0, 0.0, terms).sum(axis=2)
        turns = np.sign(flow[:, :-1]) * np.sign(flow[:, 1:]) <= 0
        if first is None:
            # A rate that only fades to zero, as by underflow, does not turn.
            turns &= (flow > 0).any(axis=1, keepdims=True) & (flow < 0).any(axis=1, keepdims=True)
        rows, part = np.arange(len(member)), turns.argmax(axis=1)
        size = np.abs(flow[rows, part]) + np.abs(flow[rows, part + 1])
        first = size if first is None else first
        # The flow turns at a pole too, but there it grows as the line shrinks.
        kept = turns.any(axis=1) & (size <= 2 * first)
        member, face, along, first = member[kept], face[kept], along[kept], first[kept]
        a, b = points[rows, part][kept], points[rows, part + 1][kept]
    return member, face, (a + b) / 2
