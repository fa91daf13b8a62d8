"""Continua of equilibria: their dimension, and which points lie on one connected piece."""

from collections.abc import Callable

import numpy as np

from jaxeco._core.shapes import Indices, MemberFlags, States, StatesFlags
from jaxeco._equilibria.find.last_check import is_at_rest
from jaxeco._equilibria.find.newton import PLAIN, linear_system
from jaxeco._equilibria.find.refine import approach, refine
from jaxeco._symbolic.sampler import sample
from jaxeco._symbolic.terms import rates_and_rounding
from jaxeco._system.chart.space import Cases
from jaxeco._system.system import SMALL, System

# Whether equilibria, each of one member, may be on the way between two points of a piece.
Admits = Callable[[Indices, States], MemberFlags]

# So many points, as far apart as can be, stand for all those of one member and face.
LANDMARKS = 48
# A way is halved this often, so a gap of about a 16th of its length is seen.
_HALVINGS = 4
# Neither half of a way along a continuum is longer than this share of the whole.
_LONGEST_HALF = 0.85
# A piece is taken to be apart once this many of the shortest ways out of it have failed.
_TRIES = 4
# Points closer than this, in about the logarithms of their states, are the same.
_SAME = 1e-6
# The equations barely change in a direction whose singular value is below this.
_FLAT = 1e-7
# The relative length of a step that shows whether a flat direction leads to more equilibria.
_PROBE = 1e-3


def dimension(system: System, cases: Cases, member: Indices, x: States) -> np.ndarray:
    """In how many directions each equilibrium has others beside it, within any totals."""
    own, size = cases[member], system.sizes(x)
    with np.errstate(all="ignore"):
        rates, jacobian = system.linearised(own.varied, x)
        terms = sample(system.model, own.varied, x, 0.0, rates_and_rounding)[1]
        mode = np.full(x.shape, PLAIN)
        matrix = linear_system(rates, terms, jacobian, x, size, mode, own.laws, np)[0]
    _, sizes, directions = np.linalg.svd(np.nan_to_num(matrix, posinf=0, neginf=0))
    rows, flat = np.nonzero(sizes < _FLAT)
    steps = np.where(np.abs(directions[rows, flat]) > _FLAT, directions[rows, flat], 0.0)
    rows, steps = np.tile(rows, 2), _PROBE * np.concatenate([steps, -steps])
    starts = x[rows] + steps * size[rows]
    starts = np.where(system.signed | (x[rows] < 0), starts, np.maximum(starts, 0))
    ends, is_root = _projected(system, cases, member[rows], starts)
    moves = np.where(is_root[:, None], (ends - x[rows]) / size[rows] / _PROBE, 0.0)
    gram = np.zeros(matrix.shape)
    np.add.at(gram, rows, moves[:, :, None] * moves[:, None, :])
    # A step along the continuum keeps much of its length, and any other is undone.
    return (np.linalg.eigvalsh(gram) > 0.1**2).sum(axis=1)


def pieces(
    system: System,
    cases: Cases,
    member: Indices,
    x: States,
    absent: StatesFlags,
    admits: Admits | None = None,
) -> Indices:
    """For each equilibrium, the first row on the same connected piece with the same `absent`."""
    keys = np.column_stack([member, np.packbits(absent, axis=1)])
    order = np.lexsort(keys.T)
    is_first = np.append(True, np.diff(keys[order], axis=0).any(axis=1))[: len(x)]
    piece = np.empty(len(x), int)
    piece[order] = order[is_first][np.cumsum(is_first) - 1]
    doubtful = piece != np.arange(len(x))
    if admits is None:
        # Most continua are straight.
        rows = np.flatnonzero(doubtful)
        varied, chord = cases[member[rows]].varied, x[piece[rows]] - x[rows]
        on_it = [is_at_rest(system, varied, x[rows] + share * chord) for share in (0.382, 0.707)]
        doubtful[rows] = ~np.all(on_it, axis=0)
    groups = np.split(order, np.flatnonzero(is_first)[1:])
    charts = [_Chart(rows, _flattened(system, x[rows])) for rows in groups if doubtful[rows].any()]
    while ways := [(chart, *way) for chart in charts for way in chart.next_ways()]:
        a, b = np.array([chart.rows[chart.marks[[i, j]]] for chart, i, j in ways]).T
        is_open = _linked(system, cases, member[a], x[a], x[b], admits)
        for (chart, i, j), linked in zip(ways, is_open, strict=True):
            chart.record(i, j, linked)
    for chart in charts:
        _, first, which = np.unique(
            chart.piece[chart.nearest], return_index=True, return_inverse=True
        )
        piece[chart.rows] = chart.rows[first][which]
    return piece


def landmarks(system: System, x: States) -> Indices:
    """The rows of the first point, and of others as far from each other as can be."""
    return _farthest(_flattened(system, x))[0]


def _flattened(system: System, x: States) -> States:
    """Coordinates in which large states count by their ratios, and small ones by differences."""
    return np.arcsinh(x / _knee(system))


def _knee(system: System) -> np.ndarray:
    return np.where(system.signed, 1, SMALL) * system.centre


def _farthest(points: States) -> tuple[Indices, Indices]:
    """Rows picked in turn as the farthest from those before, and the nearest pick to each row."""
    marks, nearest, gaps = [], np.zeros(len(points), int), np.full(len(points), np.inf)
    while len(marks) < LANDMARKS and gaps.max() > _SAME**2:
        marks.append(gaps.argmax())
        offsets = points - points[marks[-1]]
        own = np.einsum("ij,ij->i", offsets, offsets)
        nearest[own < gaps], gaps = len(marks) - 1, np.minimum(own, gaps)
    return np.array(marks), nearest


class _Chart:
    """The landmarks of one member and face, which are joined by their shortest ways first."""

    def __init__(self, rows: Indices, points: States) -> None:
        self.rows, (self.marks, self.nearest) = rows, _farthest(points)
        own = points[self.marks]
        self.lengths = np.linalg.norm(own[:, None] - own, axis=2)
        self.piece, self.failures = np.arange(len(own)), np.zeros(len(own), int)

    def next_ways(self) -> set[tuple[int, int]]:
        ways = set()
        for number in np.unique(self.piece[self.failures[self.piece] < _TRIES]):
            inside = self.piece == number
            lengths = np.where(inside[:, None] & ~inside, self.lengths, np.inf)
            if np.isfinite(lengths.min()):
                i, j = divmod(int(lengths.argmin()), len(inside))
                ways.add((min(i, j), max(i, j)))
        return ways

    def record(self, i: int, j: int, is_linked: bool) -> None:
        self.lengths[i, j] = self.lengths[j, i] = np.inf
        if is_linked:
            self.piece[self.piece == self.piece[j]] = self.piece[i]
            self.failures[self.piece[i]] = 0
        else:
            self.failures[self.piece[[i, j]]] += 1


def _projected(
    system: System, cases: Cases, member: Indices, x: States
) -> tuple[States, MemberFlags]:
    roots, converged = refine(system, cases, member, approach(system, cases[member], x))
    return roots.x, converged & is_at_rest(system, cases[member].varied, roots.x)


def _linked(
    system: System, cases: Cases, member: Indices, a: States, b: States, admits: Admits | None
) -> MemberFlags:
    """Whether there are equilibria all the way from each `a` to its `b`, found by halving."""
    is_linked, way = np.ones(len(a), bool), np.arange(len(a))
    for _ in range(_HALVINGS):
        # Where both ends have a population, however small, the way is halved in its logarithm.
        least, knee = np.minimum(np.abs(a), np.abs(b)), _knee(system)
        knee = np.where((least > 0) & ~system.signed, np.minimum(least, knee), knee)
        u, v = np.arcsinh(a / knee), np.arcsinh(b / knee)
        middle, is_good = _projected(system, cases, member[way], np.sinh((u + v) / 2) * knee)
        w = np.arcsinh(middle / knee)
        whole, first, second = (np.linalg.norm(d, axis=1) for d in (u - v, u - w, w - v))
        is_good &= np.maximum(first, second) <= _LONGEST_HALF * whole + _SAME
        if admits:
            is_good[is_good] = admits(member[way[is_good]], middle[is_good])
        is_linked[way[~is_good]] = False
        kept = is_linked[way]
        way, middle = np.tile(way[kept], 2), middle[kept]
        a, b = np.concatenate([a[kept], middle]), np.concatenate([middle, b[kept]])
    return is_linked
