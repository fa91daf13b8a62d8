"""Find the equilibria and cycles that runs are approaching, and add those that verify to the catalogue."""

from collections.abc import Callable, Iterator

import numpy as np

from jaxeco._attractors.find.catalogue import CAREFUL_RTOL, Catalogue, first_at_each_point
from jaxeco._attractors.verify import cycle_traps, cycles, steady, steady_traps
from jaxeco._core.rows import flagged, matches
from jaxeco._core.shapes import Indices, MemberFlags, States
from jaxeco._core.status import Reason
from jaxeco._engines.contract import select
from jaxeco._engines.watchers.recurrence import Past
from jaxeco._equilibria.classify import continua, sliding
from jaxeco._system.returns.return_map import ClosedOrbits, Guesses
from jaxeco._system.returns.sections import return_map
from jaxeco._system.system import Seeds
from jaxeco._system.traits import Trait

# A run whose extremes are within this share of its swings of a cycle's is on its way to that.
_ALIKE = 0.03
# Two periods may be those of one cycle within this share.
_SAME_PERIOD = 1e-5


def add_equilibria(catalogue: Catalogue, seeds: Seeds) -> tuple[MemberFlags, np.ndarray]:
    """Those that the seeds lead to. Gives which seeds are on one; and why, if that is no attractor."""
    system, point = catalogue.system, seeds.point
    if system.is_periodic or not len(point):
        return np.zeros(len(point), bool), np.zeros(len(point), np.int8)
    if system.has(Trait.SWITCHED_IN_STATE):
        _add_rests_on_switches(catalogue, seeds)
    roots = steady.find_roots(system, seeds)
    stable = np.flatnonzero(roots.is_stable)
    for wave in _waves(stable, catalogue.lacks_root, point, roots.x, roots.unit):
        catalogue.add_trapped(steady_traps.verified(system, point[wave], roots.take(wave)))

    rows = np.flatnonzero(roots.is_neutral)
    if len(rows):
        is_spread = continua.dimension(system, system.cases, point[rows], roots.x[rows]) > 0
        resting = rows[is_spread & (roots.verdict[rows] == Reason.NEUTRAL)]
        roots.verdict[resting] = steady.RESTING
        catalogue.has_continuum |= bool(len(resting))
        rows = rows[~is_spread]
    for wave in _waves(rows, catalogue.is_untried, point, roots.x, roots.unit):
        catalogue.note_tried(point[wave], roots.x[wave])
        catalogue.add_trapped(steady_traps.shown_by_runs(system, point[wave], roots.take(wave)))
    return roots.gap < steady.ON_IT, roots.verdict


def _add_rests_on_switches(catalogue: Catalogue, seeds: Seeds) -> None:
    system = catalogue.system
    slides = sliding.near(system, system.cases, seeds.point, system.states(seeds.z, seeds.sign))
    point, x, rows = (
        seeds.point[slides.rows],
        slides.x,
        np.flatnonzero(slides.spectrum.growing <= 0),
    )
    for wave in _waves(rows, catalogue.is_untried, point, x, system.sizes(x)):
        catalogue.note_tried(point[wave], x[wave])
        own = point[wave], x[wave], slides.spectrum[wave]
        catalogue.add_trapped(steady_traps.on_switches(system, *own))


def _waves(
    rows: Indices, is_new: Callable[..., MemberFlags], point: Indices, x: States, unit: States
) -> Iterator[Indices]:
    """One new root at each point, until none is left."""
    while len(rows := rows[is_new(point[rows], x[rows], unit[rows])]):
        yield (wave := first_at_each_point(point, rows))
        rows = np.setdiff1d(rows, wave)


def add_repeated(
    catalogue: Catalogue, seeds: Seeds, past: Past, *, trusts_looks: bool = False
) -> tuple[MemberFlags, np.ndarray]:
    """The cycles that these runs are near. Gives which runs that explains; and for those that stay on
    a cycle which is no attractor, why. If it `trusts_looks`, one like a known cycle is let be."""
    system, count = catalogue.system, len(seeds.z)
    is_explained, verdict = np.zeros(count, bool), np.zeros(count, np.int8)
    if not count:
        return is_explained, verdict
    seen = cycles.sighted(system, seeds, past)
    if trusts_looks:
        is_explained = _look_known(catalogue, seen)
    rows = np.flatnonzero(~is_explained)
    for closed, orbits, stability in cycles.closed_orbits(system, seen.take(rows)):
        _add_cycles(catalogue, orbits, stability)
        verdict[rows[closed]] = stability.verdict
        is_explained[rows[closed]] = stability.is_stable | (stability.verdict > 0)
    return is_explained, verdict


def _look_known(catalogue: Catalogue, seen: cycles.Sighted) -> MemberFlags:
    system, known, guesses = catalogue.system, catalogue.attractors, seen.guesses
    rows, labels = catalogue.at(guesses.seeds.point, known.steps > 0)
    low, high = system.extremes(seen.low[rows], seen.high[rows], guesses.seeds.sign[rows])
    allowed = _ALIKE * (known.high - known.low + 1e-3 * np.abs(known.high))[labels]
    is_alike = np.maximum(abs(low - known.low[labels]), abs(high - known.high[labels])) <= allowed
    is_alike = np.where(known.absent[labels], seen.waning[rows] | seen.lacking[rows], is_alike)
    return flagged(len(seen.low), rows[is_alike.all(axis=1)])


@np.errstate(all="ignore")
def add_guessed(catalogue: Catalogue, guesses: Guesses) -> None:
    orbits = return_map(catalogue.system).fixed_points(guesses)[1]
    _add_cycles(catalogue, orbits, cycles.stability(catalogue.system, orbits, orbits.absent))


def _add_cycles(catalogue: Catalogue, orbits: ClosedOrbits, stability: cycles.Stability) -> None:
    point, period, waiting = orbits.seeds.point, orbits.period, np.flatnonzero(stability.is_stable)
    while len(waiting := waiting[~_are_known(catalogue, orbits.take(waiting))]):
        wave = first_at_each_point(point, waiting)
        rows, found = cycle_traps.verified(
            catalogue.system, orbits.take(wave), select(stability, wave)
        )
        catalogue.add_trapped(found, of_cycles=True)
        # What failed to verify would fail again from another phase.
        failed = np.delete(wave, rows)
        own, other = matches(point[waiting], point[failed])
        twins = own[np.isclose(period[waiting[own]], period[failed[other]], _SAME_PERIOD, 0)]
        waiting = np.setdiff1d(np.delete(waiting, twins), wave)


def _are_known(catalogue: Catalogue, orbits: ClosedOrbits) -> MemberFlags:
    """Whether a trap takes each orbit. Figures cannot tell: mirror images may share them all."""
    known = catalogue.attractors
    rows, labels = catalogue.at(orbits.seeds.point, known.steps > 0)
    differs = np.abs(known.period[labels] / orbits.period[rows] - 1) > _SAME_PERIOD
    found = flagged(len(orbits.period), rows[~differs])
    own = orbits.take(found)
    found[found] = catalogue.captures(own.seeds, own.steps, CAREFUL_RTOL)
    return found
