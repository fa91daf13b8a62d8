"""Find the attractors that some runs are approaching, and add those that verify to the catalogue."""

from collections.abc import Callable, Iterator

import numpy as np

from jaxeco._attractors.find.aperiodic_search import CHAOTIC_STRETCH, seek_aperiodic
from jaxeco._attractors.find.catalogue import CAREFUL_RTOL, Catalogue, first_at_each_point
from jaxeco._attractors.verify import aperiodic, cycle_traps, cycles, steady, steady_traps
from jaxeco._attractors.verify.sketch import sketch
from jaxeco._core.status import Reason
from jaxeco._equilibria.classify import continua, sliding
from jaxeco._system.returns.return_map import ClosedOrbits
from jaxeco._system.system import Seeds
from jaxeco._system.traits import Trait

_SETTLED_STEPS = 2048
# Seeds are examined this many at a time, which bounds the memory for their records.
_BATCH = 1024


def discover(catalogue: Catalogue, seeds: Seeds, steps: int, copies: int) -> np.ndarray:
    """Examine each seed for about `steps`; say which stay on something that is no attractor, and why.

    With `copies`, one unexplained seed at each point is also tested for chaos or a torus.
    """
    verdict = np.zeros(len(seeds.z), np.int8)
    for start in range(0, len(verdict), _BATCH):
        rows = np.arange(start, min(start + _BATCH, len(verdict)))
        # Wild seeds overflow on the way to being rejected.
        with np.errstate(all="ignore"):
            if not catalogue.system.is_periodic:
                _rests_on_switches(catalogue, seeds.take(rows))
                is_explained, verdict[rows] = add_equilibria(catalogue, seeds.take(rows))
                rows = rows[~is_explained]
            # A run that the next round will capture needs no explaining.
            rows = rows[~catalogue.captures(seeds.take(rows), steps)]
            if len(rows):
                verdict[rows] = _moving(catalogue, seeds.take(rows), steps, copies)
    return verdict


def _rests_on_switches(catalogue: Catalogue, seeds: Seeds) -> None:
    system = catalogue.system
    if not system.has(Trait.SWITCHED_IN_STATE):
        return
    slides = sliding.near(system, system.cases, seeds.point, system.states(seeds.z, seeds.sign))
    point, x, unit = seeds.point[slides.rows], slides.x, system.sizes(slides.x)
    rows = np.flatnonzero(slides.spectrum.growing <= 0)
    while len(rows := rows[[catalogue.is_untried(point[i], x[i], unit[i]) for i in rows] or []]):
        wave = first_at_each_point(point, rows)
        own = slides.spectrum[wave]
        for i, attractor in zip(
            wave, steady_traps.on_switches(system, point[wave], x[wave], own), strict=True
        ):
            catalogue.tried_at[point[i]].append(x[i])
            catalogue.add(int(point[i]), attractor)


def add_equilibria(catalogue: Catalogue, seeds: Seeds) -> tuple[np.ndarray, np.ndarray]:
    """Those that the seeds lead to. Gives which seeds are on one, and their verdicts."""
    system, point = catalogue.system, seeds.point
    roots = steady.find_roots(system, seeds)

    def waves(rows: np.ndarray, is_new: Callable[..., bool]) -> Iterator[np.ndarray]:
        """One new root at each point, until none is left."""
        while len(rows := rows[[is_new(point[i], roots.x[i], roots.unit[i]) for i in rows] or []]):
            yield (wave := first_at_each_point(point, rows))
            rows = np.setdiff1d(rows, wave)

    for wave in waves(
        np.flatnonzero(roots.is_stable), lambda *r: not catalogue.has_equilibrium(*r)
    ):
        found = steady_traps.verified(system, point[wave], roots.take(wave))
        for own, attractor in zip(point[wave], found, strict=True):
            catalogue.add(own, attractor)

    rows = np.flatnonzero(roots.is_neutral)
    if len(rows):
        is_spread = continua.dimension(system, system.cases, point[rows], roots.x[rows]) > 0
        resting = rows[is_spread & (roots.verdict[rows] == Reason.NEUTRAL)]
        roots.verdict[resting] = steady.RESTING
        catalogue.has_continuum |= bool(len(resting))
        rows = rows[~is_spread]
    for wave in waves(rows, catalogue.is_untried):
        found = steady_traps.shown_by_runs(system, point[wave], roots.take(wave))
        for own, x, attractor in zip(point[wave], roots.x[wave], found, strict=True):
            catalogue.tried_at[own].append(x)
            catalogue.add(own, attractor)
    return roots.gap < steady.ON_IT, roots.verdict


def add_cycles(catalogue: Catalogue, orbits: ClosedOrbits, lacking: np.ndarray) -> cycles.Stability:
    system = catalogue.system
    stability = cycles.stability(system, orbits, lacking)
    waiting = np.flatnonzero(stability.is_stable)
    while len(waiting := waiting[~_are_known(catalogue, orbits.take(waiting))]):
        wave = first_at_each_point(orbits.seeds.point, waiting)
        own = cycles.Stability(*(values[wave] for values in stability))
        found = cycle_traps.verified(system, orbits.take(wave), own)
        for point, attractor in zip(orbits.seeds.point[wave], found, strict=True):
            catalogue.add(point, attractor)
        # What failed to verify would fail again from another phase.
        failed = wave[[attractor is None for attractor in found]]
        point, period = orbits.seeds.point, orbits.period
        is_twin = (point[waiting, None] == point[failed]) & np.isclose(
            period[waiting, None], period[failed], atol=0
        )
        waiting = np.setdiff1d(waiting[~is_twin.any(axis=1)], wave)
    return stability


def _are_known(catalogue: Catalogue, orbits: ClosedOrbits) -> np.ndarray:
    """Whether a trap takes each orbit, whatever the phase that it was found at."""
    labels = (catalogue.labels_at[point] for point in orbits.seeds.point)
    found = np.array([any(catalogue.attractors[k].shot for k in own) for own in labels], bool)
    own = orbits.take(np.flatnonzero(found))
    found[found] = catalogue.captures(own.seeds, own.steps, CAREFUL_RTOL)
    return found


def _moving(catalogue: Catalogue, seeds: Seeds, steps: int, copies: int) -> np.ndarray:
    system, verdict = catalogue.system, np.zeros(len(seeds.z), np.int8)
    sketches, went_well = sketch(system, seeds, steps)
    rows = np.flatnonzero(went_well)
    sketches = sketches.take(rows)
    closed, orbits, comes_round = cycles.find_cycles(system, sketches, steps)
    stability = add_cycles(catalogue, orbits, sketches.lacking[closed])
    verdict[rows[closed]] = stability.verdict
    if copies:
        is_open = aperiodic.could_be_aperiodic(system, sketches)
        # A slow drift stretches as little as a torus does, and the test for one is dear.
        is_open &= comes_round | system.angles.any() | (sketches.stretch > CHAOTIC_STRETCH)
        is_open[closed[(stability.is_stable & (orbits.moved < 1e-2)) | (stability.verdict > 0)]] = (
            False
        )
        rows, sketches = rows[is_open], sketches.take(np.flatnonzero(is_open))
        is_invadable, settled = seek_aperiodic(catalogue, sketches, steps, copies)
        verdict[rows[is_invadable]] = Reason.UNSTABLE
        # A run that has left a transient shows where that leads, long before the starts get there.
        for own in settled:
            discover(catalogue, own, _SETTLED_STEPS, 0)
    return verdict
