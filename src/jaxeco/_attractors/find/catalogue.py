"""The attractors found so far at each parameter point, and what takes the runs that reach them."""

import copy
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxeco._attractors.attractor import Attractors
from jaxeco._attractors.verify.capture import Trapped, no_traps, run_to_traps
from jaxeco._attractors.verify.clouds import Clouds, Returns, have_species_of
from jaxeco._core.rows import flagged, matches
from jaxeco._core.shapes import Indices, MemberFlags, States
from jaxeco._core.status import Status
from jaxeco._core.varied import picked, shared
from jaxeco._engines.contract import Runs, assign
from jaxeco._engines.watchers.traps import CaptureData, Traps
from jaxeco._system.system import Seeds, System

# Every trap is tested at every step, so a model with endless attractors must stop somewhere.
MAX_ATTRACTORS = 256
CAREFUL_RTOL = 1e-12
# Equilibria closer than this, in their units, are one. A multiple root is known less exactly.
_SAME_ROOT, _SAME_MULTIPLE_ROOT = 1e-7, 1e-4
# A run must stay in a cloud of chaos for this stretch; or this, where it could end elsewhere.
_DWELL, _DWELL_AMONG_OTHERS = 3, 8


class Catalogue:
    """A label is a row of `attractors`. Those that are added together are each at another point."""

    def __init__(self, system: System) -> None:
        self.system, count, n = system, system.count, system.size
        self.attractors = Attractors.none(system)
        # The labels of chaos that a longer test has shown to be transient.
        self.withdrawn = np.zeros(0, int)
        # At each point, those of equilibria and of cycles. Room for two saves compiling again.
        self._traps = [no_traps(count, 2, n, of_cycles=own) for own in (False, True)]
        # With each cloud's label, and whether a run on it can seem to repeat.
        self.clouds, self.clouded, self._is_regular = (
            Clouds.none(n),
            np.zeros(0, int),
            np.zeros(0, bool),
        )
        # The neutral equilibria that runs have been tried on, whatever came of it.
        self._tried = np.zeros(0, int), np.zeros((0, n))
        self.has_continuum = False
        # At each point: how often chaos has failed its test, and how often a run was seen to leave it.
        self.failures, self.escapes = np.zeros((2, count), int)
        # Whether a stable cycle passes through its chaos, or a run stays there without stretching.
        self.has_window = np.zeros(count, bool)
        # And the steps that its runs must have taken before chaos is tested again.
        self.next_test = np.zeros(count)
        # The attractors whose bearing on any chaos beside them has been looked at.
        self.reviewed = 0

    def copy(self) -> "Catalogue":
        return copy.deepcopy(self, {id(self.system): self.system})

    @property
    def is_wild(self) -> np.ndarray:
        return self.failures + self.escapes > 0

    def has_trap(self, *, of_cycles: bool | None = None) -> np.ndarray:
        """At each point."""
        kinds = self._traps if of_cycles is None else [self._traps[of_cycles]]
        return np.any([own.label[:, 0] >= 0 for own in kinds], axis=0)

    def add(self, attractors: Attractors) -> Indices:
        """Gives their labels, or -1 where a point has too many."""
        counts = np.bincount(self.attractors.point, minlength=self.system.count)
        has_room = counts[attractors.point] < MAX_ATTRACTORS
        labels = np.where(has_room, len(self.attractors) + has_room.cumsum() - 1, -1)
        if has_room.any():
            self.attractors += attractors[has_room]
        return labels

    def add_trapped(self, found: Trapped, *, of_cycles: bool = False) -> None:
        labels, table = self.add(found.attractors), self._traps[of_cycles]
        found = found._replace(traps=found.traps._replace(label=labels)).take(labels >= 0)
        slot = (table.label[found.attractors.point] >= 0).sum(axis=1)
        if (slot == table.label.shape[1]).any():
            more = no_traps(*table.centre.shape, of_cycles=of_cycles)
            table = jax.tree.map(lambda *both: np.concatenate(both, axis=1), table, more)
        assign(table, (found.attractors.point, slot), found.traps)
        self._traps[of_cycles] = table

    def add_clouded(self, attractors: Attractors, clouds: Clouds, is_regular: MemberFlags) -> None:
        """One that lies within a known one is that. One that holds a known one replaces it."""
        rows, known = self.clouds_for(attractors.anchors)
        is_within = self.clouds.share_held(self.system, known, clouds.samples[rows]) > 0.5
        holds = clouds.share_held(self.system, rows, self.clouds.samples[known]) > 0.8
        self.withdraw(self.clouded[known[holds & ~is_within]])
        new = np.flatnonzero(~flagged(len(attractors), rows[is_within]))
        new = new[(labels := self.add(attractors[new])) >= 0]
        self.clouds += clouds[new]
        self.clouded = np.append(self.clouded, labels[labels >= 0])
        self._is_regular = np.append(self._is_regular, is_regular[new])

    def withdraw(self, labels: Indices) -> None:
        if len(labels):
            kept = np.flatnonzero(~np.isin(self.clouded, labels))
            self.clouds, self.clouded = self.clouds[kept], self.clouded[kept]
            self._is_regular, self.withdrawn = (
                self._is_regular[kept],
                np.append(self.withdrawn, labels),
            )

    def counts(self, label: np.ndarray) -> np.ndarray:
        """How many of the labels are each attractor's; in parts, since bincount copies to int64."""
        parts = np.array_split(label, 1 + len(label) // 2**16)
        return np.sum(
            [np.bincount(p + 1, minlength=len(self.attractors) + 1) for p in parts], axis=0
        )[1:]

    def at(self, point: Indices, wanted: MemberFlags) -> tuple[Indices, Indices]:
        """Each row with the label of each attractor at its point, of those that are `wanted`."""
        labels = np.flatnonzero(wanted)
        rows, which = matches(point, self.attractors.point[labels])
        return rows, labels[which]

    def lacks_root(self, point: Indices, x: States, unit: States) -> MemberFlags:
        known, own = self.attractors, self.attractors.is_root
        return self._are_new(point, x, unit, known.point[own], known.mean[own], _SAME_ROOT)

    def is_untried(self, point: Indices, x: States, unit: States) -> MemberFlags:
        return self._are_new(point, x, unit, *self._tried, _SAME_MULTIPLE_ROOT)

    def note_tried(self, point: Indices, x: States) -> None:
        self._tried = np.append(self._tried[0], point), np.vstack([self._tried[1], x])

    def _are_new(
        self, point: Indices, x: States, unit: States, at: Indices, known: States, same: float
    ) -> MemberFlags:
        rows, which = matches(point, at)
        gaps = np.abs(self.system.space.wrapped(known[which] - x[rows]) / unit[rows]).max(axis=1)
        return ~flagged(len(point), rows[gaps < same])

    def traps(self, *, is_lean: bool = False) -> CaptureData:
        """At each point. If it `is_lean`, with no room for cycles that are not there."""
        system, (points, cycles) = self.system, self._traps
        table: list[Traps | None] = [points, cycles]
        if system.is_periodic:
            table[0] = points if self.has_trap(of_cycles=False).any() else None
        elif is_lean and (slots := int((cycles.label >= 0).any(axis=0).sum())) < 2:
            table[1] = jax.tree.map(lambda own: own[:, :1], cycles) if slots else None
        return CaptureData(table[0], table[1], system.periods if system.is_periodic else None)

    def traps_for(self, point: Indices, *, is_lean: bool = False) -> CaptureData:
        data = self.traps(is_lean=is_lean)
        if self.system.count == 1:
            return jax.tree.map(lambda own: shared(own[0], len(point), *own.shape[1:]), data)
        return picked(data, point)

    def run(
        self, seeds: Seeds, steps: ArrayLike, rtol: float, system: System | None = None
    ) -> Runs:
        """Until capture, when the status is STOPPED and the memory is the label."""
        traps = self.traps_for(seeds.point, is_lean=True)
        return run_to_traps(system or self.system, seeds, traps, steps, rtol)

    def captures(self, seeds: Seeds, steps: Any = 1024, rtol: float = 1e-7) -> MemberFlags:
        """Whether a run from each seed enters a trap within `steps`."""
        found = self.has_trap()[seeds.point]
        if found.any():
            own = seeds.take(found), np.broadcast_to(steps, len(found))[found]
            found[found] = self.run(*own, rtol).status == Status.STOPPED
        return found

    def closer_look(
        self,
        seeds: Seeds,
        is_repeating: MemberFlags,
        most_steps: float,
        system: System | None = None,
    ) -> Indices:
        """Each seed's label by a trap that is too narrow for an ordinary run to hit; or -1."""
        known, steps = self.attractors, np.zeros(len(seeds.z))
        needs = known.careful_steps
        rows, which = self.at(seeds.point, (needs > 0) & (needs <= most_steps))
        is_near = is_repeating[rows] | known.is_root[which]
        np.maximum.at(steps, rows[is_near], needs[which[is_near]])
        labels = np.full(len(steps), -1)
        if len(rows := np.flatnonzero(steps)):
            runs = self.run(seeds.take(rows), steps[rows], CAREFUL_RTOL, system)
            labels[rows] = np.where(runs.status == Status.STOPPED, runs.memory, -1)
        return labels

    def clouds_for(self, seeds: Seeds) -> tuple[Indices, Indices]:
        """Each seed with the number of each cloud at its point that has the same species."""
        known = self.attractors
        rows, which = matches(seeds.point, known.point[self.clouded])
        own = self.clouds.fineness[which] == 0, known.sign[self.clouded[which]]
        fits = have_species_of(self.system, seeds.take(rows), *own)
        return rows[fits], which[fits]

    def cloud_labels(self, seeds: Seeds, returns: Returns, is_repeating: MemberFlags) -> Indices:
        """The torus or chaotic attractor that each run has kept to, or -1."""
        (rows, which), known = self.clouds_for(seeds), self.attractors
        fits = self._is_regular[which] | ~is_repeating[rows]
        rows, which, labels = rows[fits], which[fits], self.clouded[which[fits]]
        has_rival = np.bincount(known.point, minlength=self.system.count)[known.point] > 1
        dwell = np.where(has_rival, _DWELL_AMONG_OTHERS, _DWELL) / known.lyapunov
        dwell = np.where(known.kind == "chaos", dwell, 0)[labels]
        is_held = self.clouds.hold(self.system, which, Returns(*(k[rows] for k in returns)), dwell)
        return sole_labels(len(seeds.z), rows[is_held], labels[is_held])


def sole_labels(count: int, rows: Indices, labels: Indices) -> Indices:
    """The label of each of `count` runs, or -1. A run that fits two attractors is given to neither."""
    found = np.full(count, -1)
    found[rows] = labels
    return np.where(np.bincount(rows, minlength=count) == 1, found, -1)


def first_at_each_point(point: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return rows[np.unique(point[rows], return_index=True)[1]]
