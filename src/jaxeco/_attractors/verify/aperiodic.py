"""Chaos and tori: many long runs on the set, and their Lyapunov exponents."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxeco._attractors.attractor import Attractor
from jaxeco._attractors.verify.clouds import CHAOS_RTOL, Cloud, embedded_points
from jaxeco._attractors.verify.sketch import Sketch
from jaxeco._system.orbits import Orbit, Perturbations, follow, in_own_sizes, with_circular_means
from jaxeco._system.returns import tangents
from jaxeco._system.returns.sections import return_map
from jaxeco._system.system import Seeds, System
from jaxeco._system.traits import Trait

_TORUS_RTOL = 1e-9
_POINTS_PER_COPY = 256
_TORUS_COPIES = 16
# Copies on a torus start this far off it, and must end with ranges ten times as close.
_TORUS_KICK = 1e-2
# A positive exponent must have stretched each copy by at least exp of this.
_LEAST_STRETCH = 5


def could_be_aperiodic(system: System, sketch: Sketch) -> np.ndarray:
    """A flow in fewer than three dimensions has only equilibria and cycles, unless on a torus or
    folded by events."""
    dimensions = (~sketch.absent).sum(axis=1) + system.is_periodic
    dimensions -= len(system.space.laws)
    on_torus = (dimensions == 2) & (sketch.absent | system.angles).all(axis=1)
    return (dimensions + bool(system.model.events) >= 3) | on_torus


def copies_of(system: System, sketch: Sketch, copies: int, kick: float = 1e-6) -> Sketch:
    count, n = sketch.absent.shape
    many = sketch.take(np.repeat(np.arange(count), copies))
    noise = np.tile(np.random.default_rng(0).uniform(-1, 1, (copies, n)), (count, 1))
    kicked = many.seeds.z + noise * many.unit * ~many.absent * kick
    kicked = np.where(system.populations & ~system.logged, np.abs(kicked), kicked)
    return many._replace(seeds=many.seeds._replace(z=kicked))


class Verdicts(NamedTuple):
    """For each set that was examined."""

    attractors: list[Attractor | None]
    # Whether only a species that the run lacks could invade it.
    is_invadable: np.ndarray
    # Whether a run left it for something that stretches no more; and for those, where that run is.
    is_transient: np.ndarray
    settled: Seeds
    # The logarithm of a typical run's stretching.
    stretch: np.ndarray


def examine(
    system: System,
    sketch: Sketch,
    steps: np.ndarray,
    copies: int,
    is_captured: Callable[[Seeds], np.ndarray],
    *,
    chaotic: bool,
) -> Verdicts:
    """A set is a transient if any of `copies` runs on it leaves within 2.5 times its `steps`."""
    copies = copies if chaotic else _TORUS_COPIES
    count, n = sketch.absent.shape
    many = copies_of(system, sketch, copies, 1e-6 if chaotic else _TORUS_KICK)
    zero_exponents = min(1 + return_map(system).shifts, n)
    turned = Perturbations.generic(~many.absent, many.unit, 1 if chaotic else zero_exponents)
    rtol, rows = (CHAOS_RTOL, _POINTS_PER_COPY) if chaotic else (_TORUS_RTOL, 4 * _POINTS_PER_COPY)
    seeds, halves = many.seeds, []
    is_transient, laziest = np.zeros(count, bool), np.zeros(count, int)
    for share in (0.5, 1, 1):
        length = (share * steps).repeat(copies)
        budget = np.where(is_transient.repeat(copies), 1, 2 * length)
        every = np.maximum(1, length // rows)
        orbit = follow(system, seeds, budget, rtol, tangents=turned, rows=rows, every=every)
        if chaotic:
            orbit = in_own_sizes(system, seeds, turned, orbit)
            growth = orbit.growth[:, 0].reshape(count, copies)
            laziest = np.where(is_transient, laziest, growth.argmin(axis=1))
            is_transient |= growth.min(axis=1) < -_LEAST_STRETCH
        halves.append(orbit._replace(times=orbit.times + seeds.t[:, None]))
        seeds = orbit.end._replace(z=system.space.reduced(orbit.end.z))
        turned = turned._replace(vectors=orbit.vectors)
    stays = np.all([orbit.ok for orbit in halves], axis=0) & ~is_captured(seeds)
    stays &= (seeds.z * many.absent == 0).all(axis=1)

    found: list[Attractor | None] = [None] * count
    is_invadable = np.zeros(count, bool)
    for i in np.flatnonzero(stays.reshape(count, copies).all(axis=1) & ~is_transient):
        own = slice(i * copies, (i + 1) * copies)
        first, last = (orbit.take(own) for orbit in halves[1:])
        is_right = (
            _is_chaotic(system, first, last)
            if chaotic
            else _is_torus(system, first, last, sketch.unit[i])
        )
        if not is_right:
            continue
        rate, error = _invasion(system, last, sketch.absent[i])
        if (rate + 3 * error < 0)[sketch.absent[i]].all():
            found[i] = _attractor(system, first, last, sketch.absent[i], rate, chaotic=chaotic)
        invaders = rate - 3 * error > 0
        is_invadable[i] = invaders.any() and sketch.lacking[i][invaders].all()
    settled = seeds.take((np.arange(count) * copies + laziest)[is_transient])
    stretch = np.median(halves[-1].growth[:, 0].reshape(count, copies), axis=1)
    return Verdicts(found, is_invadable, is_transient, settled, stretch)


def _mean_and_error(values: np.ndarray) -> tuple[Any, Any]:
    return values.mean(axis=0), values.std(axis=0, ddof=1) / np.sqrt(len(values))


def _is_chaotic(system: System, first: Orbit, last: Orbit) -> bool:
    (early, early_error), (late, late_error) = (
        _mean_and_error(orbit.growth[:, 0] / orbit.duration) for orbit in (first, last)
    )
    is_steady = abs(early - late) < 0.1 * late + 4 * np.hypot(early_error, late_error)
    # A copy that has settled on a cycle not yet known stretches no more.
    all_stretch = last.growth[:, 0].min() > max(_LEAST_STRETCH, 0.2 * np.median(last.growth[:, 0]))
    is_lasting = is_steady and all_stretch and not _drifts(system, first, last)
    return bool(is_lasting and _loses_volume(system, last))


def _drifts(system: System, first: Orbit, last: Orbit) -> bool:
    """Whether some state's range is still moving, as that of a rare invader or a slow variable."""
    shift, error = _mean_and_error(((last.low + last.high) - (first.low + first.high)) / 2)
    width = np.median(last.high - last.low, axis=0)
    is_moving = np.abs(shift) > 5 * error + 1e-3 * width + 1e-6 * np.abs(last.high).max(axis=0)
    # A signed state may settle on zero for ever, and an angle may go round.
    is_settled = ~system.can_vanish & (np.abs(shift) < 1e-9 * system.scales)
    return bool((is_moving & ~is_settled & ~(system.angles & (width > 2 * np.pi))).any())


def _loses_volume(system: System, orbit: Orbit) -> bool:
    """Whether the mean divergence is negative: chaos in a conservative system attracts nothing."""
    copies, rows, n = orbit.points.shape
    # The pull on the totals is not the model's own.
    laws = len(system.space.laws)
    pull = laws and laws * system.space.pull
    exponent = np.mean(orbit.growth[:, 0] / orbit.duration)
    if system.has(Trait.EVENTS | Trait.PULSED | Trait.SWITCHED_IN_STATE):
        # Jumps change volumes too, which only a full set of tangent vectors sees. Volumes that
        # grow on a bounded set are lost by folding.
        seeds = orbit.end.take(slice(0, _TORUS_COPIES))
        present = ~system.exactly_absent(seeds)
        unit = system.units(orbit.low.min(axis=0), orbit.high.max(axis=0), ~present[0])
        every = Perturbations.generic(present, unit, int(present[0].sum()))
        full = follow(system, seeds, orbit.steps.max(), CHAOS_RTOL, tangents=every)
        mean, error = _mean_and_error(
            np.maximum(full.growth.sum(axis=1) / full.duration, -1e3 * (exponent + pull))
        )
        return bool(full.ok.all() and abs(mean + pull) > 4 * error + 1e-3 * exponent)
    seeds = orbit.end.repeat(rows)._replace(t=orbit.times.ravel(), z=orbit.points.reshape(-1, n))
    present = ~system.exactly_absent(seeds)
    nudge = 1e-6 * system.units(orbit.low.min(axis=0), orbit.high.max(axis=0), ~present[0])
    divergence = np.full(len(seeds.z), pull, float)
    for i in np.flatnonzero(present.all(axis=0)):
        shift = np.eye(n)[i] * nudge
        ahead, behind = (system.rates(seeds._replace(z=seeds.z + s))[:, i] for s in (shift, -shift))
        divergence += (ahead - behind) / (2 * nudge[i])
    weights = orbit.step_sizes / np.nansum(orbit.step_sizes, axis=1, keepdims=True)
    mean, error = _mean_and_error(np.nansum(divergence.reshape(copies, rows) * weights, axis=1))
    return mean + 4 * error < -1e-3 * exponent


def _is_torus(system: System, first: Orbit, last: Orbit, unit: np.ndarray) -> bool:
    """Whether runs from all round the set end on it, while its own directions neither grow nor shrink."""
    rotates = system.angles & (last.high - last.low > 2 * np.pi).all(axis=0)
    ends = np.array([[orbit.low, orbit.high] for orbit in (first, last)])
    spread = np.ptp(system.space.wrapped(ends - ends[:1, :, :1]), axis=(0, 2)).max(axis=0) / unit
    stretch = np.abs((first.growth + last.growth).mean(axis=0))
    moves = ((last.high - last.low) / unit).max() > 0.1
    return bool(moves and (spread[~rotates] < _TORUS_KICK / 10).all() and (stretch < 1.5).all())


def _invasion(system: System, orbit: Orbit, absent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    some = slice(0, _TORUS_COPIES)
    seeds = orbit.end.take(some)
    each = np.broadcast_to(absent, seeds.z.shape)
    steps = 4 * orbit.steps[some]
    rates = tangents.invasion_rates(system, seeds, each, orbit.duration[some], steps, CHAOS_RTOL)[0]
    return _mean_and_error(rates)


def _attractor(
    system: System,
    first: Orbit,
    last: Orbit,
    absent: np.ndarray,
    invasion: np.ndarray,
    *,
    chaotic: bool,
) -> Attractor:
    from scipy.spatial import KDTree

    point, duration = last.end.point[0], first.duration + last.duration
    exponent, error = _mean_and_error((first.growth[:, 0] + last.growth[:, 0]) / duration)
    # Copies of an angle may differ by whole turns.
    middles = np.concatenate([(orbit.low + orbit.high) / 2 for orbit in (first, last)])
    turns = middles - middles[0] - system.space.wrapped(middles - middles[0])
    low = (np.concatenate([first.low, last.low]) - turns).min(axis=0)
    high = (np.concatenate([first.high, last.high]) - turns).max(axis=0)
    weights = np.concatenate([first.duration, last.duration])
    mean = np.average(np.concatenate([first.mean, last.mean]) - turns, axis=0, weights=weights)
    mean = with_circular_means(
        system, mean, high - low, last.points.reshape(-1, system.size), last.step_sizes.ravel()
    )

    unit = system.units(low, high, absent)
    flat = ((o.times.ravel(), o.points.reshape(-1, system.size)) for o in (first, last))
    early, late = (embedded_points(system, point, *own, unit, absent) for own in flat)
    early, late = (points[np.isfinite(points).all(axis=1)] for points in (early, late))
    # The second half shows how far from the first a point on the attractor can be.
    reach = 1.5 * np.quantile(KDTree(early).query(late[:: 1 + len(late) // 2048])[0], 0.99)
    step = duration.sum() / (first.steps + last.steps).sum()
    trial_steps = int(np.clip(15 / (exponent * step), 512, last.steps.mean())) if chaotic else 2048
    cloud = Cloud(unit, absent, KDTree(np.concatenate([early, late])), reach, trial_steps)
    anchor = last.end.take(slice(0, 1))
    if system.is_periodic:
        anchor = return_map(system).to_section(anchor, _TORUS_RTOL)
    return Attractor(
        "chaos" if chaotic else "torus",
        system.space.reduced(anchor.z[0]),
        anchor.sign[0],
        absent & system.populations,
        mean,
        *system.extremes(low, high, anchor.sign[0]),
        invasion,
        lyapunov=exponent,
        lyapunov_error=np.hypot(error, 1 / duration.mean()),
        tested_time=duration.sum(),
        is_stiff=bool(anchor.stiff[0]),
        cloud=cloud,
    )
