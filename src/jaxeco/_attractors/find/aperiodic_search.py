"""Which runs to test for chaos or a torus, and for how long: those tests are the dearest of all."""

import math
from typing import Any

import numpy as np

from jaxeco._attractors.find.catalogue import Catalogue, first_at_each_point
from jaxeco._attractors.verify import aperiodic
from jaxeco._attractors.verify.clouds import CHAOS_RTOL
from jaxeco._attractors.verify.sketch import Sketch, sketch
from jaxeco._core.status import Status
from jaxeco._system.system import Seeds

# Growth of a perturbation by exp of this over a sketch suggests chaos, and not mere shear.
CHAOTIC_STRETCH = 3
# Weak chaos is followed for longer, so that even the least of the copies stretches clearly.
_LEAST_STRETCH, _ENOUGH_STRETCH = 12, 20
_LEAST_STEPS, _FIRST_DOUBLINGS, _MOST_DOUBLINGS = 8192, 2, 4
_FIRST_TRIAL = 1024
_FEWEST_COPIES, _RUNS_AT_ONCE = 32, 4096


def seek_aperiodic(
    catalogue: Catalogue, sketches: Sketch, steps: int, copies: int
) -> tuple[np.ndarray, list[Seeds]]:
    """Test an unexplained run at each point, and add what verifies. Gives the runs on a set that a
    species which they lack could invade; and copies that have left a set and settled elsewhere."""
    is_invadable, settled = np.zeros(len(sketches.unit), bool), []
    rows, sketches = _candidates(catalogue, sketches, steps)
    steps, point = max(steps, _LEAST_STEPS), sketches.seeds.point
    for chaotic, is_like in _kinds(sketches).items():
        chosen = first_at_each_point(point, np.flatnonzero(is_like))
        # A run on a known set may miss its cloud once, and a second look costs far less than a test.
        chosen = chosen[catalogue.aperiodic_labels(sketches.seeds.take(chosen)) < 0]
        chosen = chosen[~_are_transients(catalogue, sketches.take(chosen), copies)]
        for start in range(0, len(chosen), at_once := max(1, _RUNS_AT_ONCE // copies)):
            wave = chosen[start : start + at_once]
            found = _tested(catalogue, sketches.take(wave), steps, copies, chaotic=chaotic)
            is_invadable[rows[wave]] = found.is_invadable
            settled.append(found.settled)
    return is_invadable, settled


def _kinds(sketches: Sketch) -> dict[bool, np.ndarray]:
    """Which look chaotic, and which like a torus."""
    stretch = sketches.stretch
    return {True: stretch > CHAOTIC_STRETCH, False: np.abs(stretch) <= CHAOTIC_STRETCH}


def _candidates(catalogue: Catalogue, sketches: Sketch, steps: int) -> tuple[np.ndarray, Sketch]:
    seeds = sketches.seeds
    rows = np.flatnonzero(catalogue.aperiodic_labels(seeds) < 0)
    rows = np.concatenate(
        [first_at_each_point(seeds.point, rows[own[rows]]) for own in _kinds(sketches).values()]
    )
    rows = rows[~catalogue.captures(seeds.take(rows), 2 * steps)]
    # A short sketch confuses weak chaos with a torus, and one run is far cheaper than a test.
    lengths = np.maximum(steps, _doubled(catalogue.weak_tests[seeds.point[rows]]))
    if not len(rows):
        return rows, sketches.take(rows)
    longer, went_well = sketch(catalogue.system, seeds.take(rows), lengths)
    # Shear stretches a little however long the sketch, and so too little for the longest test.
    is_shear = _kinds(longer)[True] & (
        longer.stretch * _doubled(_MOST_DOUBLINGS) < _LEAST_STRETCH * lengths
    )
    fits = np.flatnonzero(went_well & ~is_shear & ~catalogue.captures(longer.seeds))
    return rows[fits], longer._replace(lacking=sketches.lacking[rows]).take(fits)


def _doubled(times: Any) -> np.ndarray:
    return _LEAST_STEPS * 2 ** np.minimum(times, _MOST_DOUBLINGS)


def _are_transients(catalogue: Catalogue, sketches: Sketch, copies: int) -> np.ndarray:
    """Whether a trap takes a copy. All stop with the first, so a transient costs only its lifetime.

    Each escape makes the next trial longer, or else a transient would in the end pass by luck.
    """
    system, point = catalogue.system, sketches.seeds.point
    has_trap = [any(catalogue.attractors[k].trap for k in catalogue.labels_at[i]) for i in point]
    steps = np.where(
        catalogue.is_wild[point], _doubled(catalogue.escapes[point]), _FIRST_TRIAL
    ) * np.array(has_trap, bool)
    seeds = aperiodic.copies_of(system, sketches, copies).seeds
    owner, is_left, spent = np.arange(len(point)).repeat(copies), np.zeros(len(point), bool), 0
    while (goes_on := (~is_left & (steps > spent))[owner]).any():
        seeds, owner, length = seeds.take(goes_on), owner[goes_on], max(_FIRST_TRIAL, spent // 2)
        runs = catalogue.run(seeds, length, CHAOS_RTOL)
        is_left[owner[runs.status == Status.STOPPED]] = True
        t, z = system.phase(seeds.point, runs.t), system.space.reduced(runs.z)
        seeds, spent = seeds._replace(t=t, z=z, sign=runs.sign), spent + length
    catalogue.escapes[point[is_left]] += 1
    catalogue.is_wild[point[is_left]] = True
    return is_left


def _tested(
    catalogue: Catalogue, sketches: Sketch, steps: int, copies: int, *, chaotic: bool
) -> aperiodic.Verdicts:
    point, lengths = sketches.seeds.point, np.full(len(sketches.unit), steps)
    if chaotic:
        sketched = np.maximum(steps, _doubled(catalogue.weak_tests[point]))
        longest = _doubled(_FIRST_DOUBLINGS + catalogue.weak_tests[point])
        lengths = np.clip(sketched * _ENOUGH_STRETCH // sketches.stretch, sketched, longest)
        # A long test has fewer copies, and so follows the set for no less time in all.
        fewer = 16 * math.ceil(copies * steps / lengths.min() / 16)
        copies = min(copies, max(fewer, _FEWEST_COPIES))
    found = aperiodic.examine(
        catalogue.system, sketches, lengths, copies, catalogue.captures, chaotic=chaotic
    )
    for i, attractor in zip(point, found.attractors, strict=True):
        catalogue.add(i, attractor)
    has_failed = np.array([attractor is None for attractor in found.attractors])
    catalogue.is_wild[point] |= has_failed & chaotic
    catalogue.escapes[point] += found.is_transient
    catalogue.weak_tests[point] += (
        has_failed & ~found.is_transient & (found.stretch < _ENOUGH_STRETCH)
    )
    return found
