"""The global search: an ensemble screens the box, and its best members descend."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from jaxeco._core.progress import report_progress
from jaxeco._inference.fitting.box import Box, Points
from jaxeco._inference.fitting.descent import Descent, Objective, descend, joined

MAX_EFFORT = 1000
# For each unknown, the points that a round screens, and those that descend by each route.
_SCREENED, _DESCENDING = 512, 8
_USUAL_ROUNDS, _MOST_ROUNDS = 3, 8
# One round is enough if this share of its starts agree on a plausible optimum.
_AGREEING = 1 / 3
# Otherwise the search ends once so many starts have reached its best loss, and a round has found no better.
CONFIRMATIONS = 3
# Losses that differ by less are those of one optimum, or of equally good ones.
SAME_LOSS = 0.02


class Landscape(Objective, Protocol):
    @property
    def box(self) -> Box: ...

    def stages(self) -> Sequence[Objective]:
        """Easier losses that lead up to it. The last has about the same optima."""
        ...

    def is_plausible(self, points: Points) -> bool:
        """Whether one of them is good enough to end the search early."""
        ...


class Searched(NamedTuple):
    # The best first.
    found: Descent
    screened: int
    failed: int
    # How many independent starts reached the best loss.
    confirmations: int


def search(landscape: Landscape, seed: int, effort: float) -> Searched:
    box, rough = landscape.box, landscape.stages()
    count, each = (math.ceil(effort * own * max(box.size, 2)) for own in (_SCREENED, _DESCENDING))
    found = fresh = Descent(np.zeros((0, box.size)), np.zeros(0), np.zeros(0, bool))
    failed = screened = confirmations = 0
    for number in range(_MOST_ROUNDS):
        points = box.spread(screened, count, seed)
        whole = rough[-1].loss(points)
        screened, failed = screened + count, failed + int(np.isinf(whole).sum())
        starts = [_best(points, whole, each)]
        _report(number + 0.2)
        if len(rough) > 1:
            starts.append(_in_stretches(rough[:-1], points, each))
        independent = sum(map(len, starts))
        _report(number + 0.6)
        if len(found.loss):
            near = _crossed(found, count // 2, np.random.default_rng([seed, number]))
            starts.append(_best(near, rough[-1].loss(near), each))
        ends = _refined(landscape, rough[-1], np.concatenate(starts))
        before = found.loss.min(initial=np.inf)
        found, fresh = joined(found, ends).best_first(), joined(fresh, ends[:independent])
        best = found.loss.min(initial=np.inf)
        confirmations = int((fresh.loss < best + SAME_LOSS).sum())
        _report(number + 1)
        is_steady = best > before - SAME_LOSS and number + 1 >= _USUAL_ROUNDS
        is_plain = confirmations >= _AGREEING * len(fresh.loss)
        is_plain = is_plain and landscape.is_plausible(found.points[:1])
        if confirmations >= CONFIRMATIONS and (is_steady or is_plain):
            break
    return Searched(found, screened, failed, confirmations)


def _report(rounds: float) -> None:
    """It is not known how many there will be, so each counts for half of what is left."""
    report_progress(round(1000 * (1 - 0.5**rounds)), 1000)


def _best(points: Points, loss: np.ndarray, count: int) -> Points:
    return points[np.argsort(loss, kind="stable")[: min(count, np.isfinite(loss).sum())]]


def _in_stretches(early: Sequence[Objective], points: Points, count: int) -> Points:
    """Fit the beginning of the data, and then ever more.

    An oscillation of the wrong period drifts out of step, which makes the local optima. Within
    the first cycle or two it has not yet done so. Since it is not known how long those are, each
    stretch adds starts of its own.
    """
    carried = points[:0]
    for stretch in early:
        new = _best(points, stretch.loss(points), count if stretch is early[0] else count // 2)
        carried = _best(carried, stretch.loss(carried), count)
        carried = descend(stretch, np.concatenate([carried, new]), gain=1e-3, steps=8).points
    return carried


def _crossed(found: Descent, count: int, random: np.random.Generator) -> Points:
    """Points round the best optima, with some coordinates moved by any distance, or borrowed."""
    is_new = np.diff(found.loss, prepend=-np.inf) > SAME_LOSS
    parents = found.points[is_new][:8]
    own, other = parents[random.integers(len(parents), size=(2, count))]
    moved = own + random.normal(size=own.shape) * 10 ** random.uniform(-1.5, -0.3, (count, 1))
    kind = random.integers(3, size=own.shape)
    kind[np.arange(count), random.integers(own.shape[1], size=count)] = 1
    return np.choose(kind, [own, moved, other]).clip(0, 1)


def _refined(whole: Objective, rough: Objective, starts: Points) -> Descent:
    near = descend(rough, starts, gain=1e-3, steps=10).points
    ends = descend(whole, near, gain=1e-3, steps=12)
    # Only those that may yet matter are followed to the end.
    order = np.argsort(ends.loss)[: max(len(starts) // 6, 8)]
    rows = order[~ends.has_settled[order] & np.isfinite(ends.loss[order])]
    more = descend(whole, ends.points[rows], gain=1e-3, steps=60)
    ends.points[rows] = more.points
    ends.loss[rows] = more.loss
    ends.has_settled[rows] = more.has_settled
    return ends
