"""A last look at the runs that have spent their steps, with longer and more careful ones.

A long cycle shows only over many of its periods. Weak chaos may take longer to stretch than any
round watches a run, and in narrow bands it passes for a cycle.
"""

import numpy as np

from jaxeco._attractors.find import discovery, repeats
from jaxeco._attractors.find.catalogue import Catalogue, sole_labels
from jaxeco._attractors.find.pending import lots
from jaxeco._attractors.find.repeats import FINE_RTOL
from jaxeco._attractors.find.rounds import NEARER
from jaxeco._attractors.verify.clouds import Returns
from jaxeco._core.rows import flagged, ranks_within
from jaxeco._core.shapes import Indices
from jaxeco._core.status import Status
from jaxeco._system.orbits import Perturbations, follow, in_own_sizes
from jaxeco._system.system import Seeds

_MOST_STEPS = 2**18
# At each point: so many are watched for cycles. So many are tried, and the rest if one succeeds.
_WATCHED, _TRIED = 4, 64
# A run on chaos is followed until it should have stretched so far. It must do the second of these.
_STRETCH, _LEAST_STRETCH = 16, 6
# It may take so many times the steps for that, and so many of its returns are kept.
_SLOWER, _RETURNS = 4, 256
# The runs at once, which bounds the memory for their returns.
_BATCH = 4096


def labels(catalogue: Catalogue, seeds: Seeds, spent: int, rtol: float) -> Indices:
    """Each seed's attractor, or -1."""
    system, steps = catalogue.system, min(spent, _MOST_STEPS)
    rank, found = ranks_within(seeds.point, lots(seeds)), np.full(len(seeds.z), -1)
    watched = repeats.repeating(system, seeds.take(rank < _WATCHED), steps, FINE_RTOL, NEARER)
    discovery.add_repeated(catalogue, *watched[1:])

    def try_on(chosen: np.ndarray) -> None:
        rows = np.flatnonzero(chosen)
        for own in np.split(rows, range(_BATCH, len(rows), _BATCH)):
            found[own] = _by_traps(catalogue, seeds.take(own), steps)
            own = own[found[own] < 0]
            found[own] = _by_stretching(catalogue, seeds.take(own), _SLOWER * steps, rtol)

    try_on(rank < _TRIED)
    try_on((rank >= _TRIED) & flagged(system.count, seeds.point[found >= 0])[seeds.point])
    return found


def _by_traps(catalogue: Catalogue, seeds: Seeds, steps: int) -> Indices:
    found, rows = np.full(len(seeds.z), -1), np.flatnonzero(catalogue.has_trap()[seeds.point])
    if len(rows):
        runs = catalogue.run(seeds := seeds.take(rows), steps, FINE_RTOL)
        found[rows] = np.where(runs.status == Status.STOPPED, runs.memory, -1)
        goes_on = runs.status == Status.MAX_STEPS
        ends = repeats.ends_of(catalogue.system, seeds, runs).take(goes_on)
        found[rows[goes_on]] = catalogue.closer_look(ends, np.ones(len(ends.z), bool), steps)
    return found


def _by_stretching(catalogue: Catalogue, seeds: Seeds, steps: int, rtol: float) -> Indices:
    """The one chaotic attractor in which each run stays while it stretches, or -1."""
    system, known = catalogue.system, catalogue.attractors
    rows, which = catalogue.clouds_for(seeds)
    is_chaos = known.kind[catalogue.clouded[which]] == "chaos"
    if not is_chaos.any():
        return np.full(len(seeds.z), -1)
    rows, which = rows[is_chaos], which[is_chaos]
    own, sets = seeds.take(rows), known[catalogue.clouded[which]]
    tangents = Perturbations.generic(~sets.absent)
    run = follow(
        system, own, steps, rtol, _STRETCH / sets.lyapunov, tangents=tangents, rows=_RETURNS,
        returns=True, keeps_solver=True,
    )  # fmt: skip
    is_held = run.ok & (in_own_sizes(system, own, tangents, run).growth[:, 0] > _LEAST_STRETCH)
    ages = np.fmax.reduce(run.times, axis=1, keepdims=True) - run.times
    dwell = np.fmin(ages[:, 0], _LEAST_STRETCH / sets.lyapunov)
    is_held &= catalogue.clouds.hold(system, which, Returns(run.points, ages), dwell)
    return sole_labels(len(seeds.z), rows[is_held], catalogue.clouded[which[is_held]])
