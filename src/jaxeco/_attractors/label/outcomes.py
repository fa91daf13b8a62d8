"""What becomes of each start: its attractor, and its own end where that depends on the start."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxeco._attractors.attractor import Attractors
from jaxeco._attractors.find.crowds import CrowdStarts
from jaxeco._attractors.find.search import Search
from jaxeco._attractors.label import families, tally_rates
from jaxeco._attractors.label.settling import settle
from jaxeco._attractors.verify.steady import RESTING
from jaxeco._core import machine
from jaxeco._core.progress import as_part, listening, report_progress
from jaxeco._core.rows import distinct, groups_of
from jaxeco._core.shapes import Indices, States
from jaxeco._core.status import Reason
from jaxeco._engines.threads import in_parallel
from jaxeco._system.system import Seeds

# The parameter point and the start, with its tallies, of the members with these indices.
StartSource = Callable[[Indices], tuple[Indices, States]]
Labels = tuple[np.ndarray, np.ndarray]

_SETTLED_AT_ONCE = 2**13
# Where most runs are expected to rest, all are first given this many accurate steps.
_QUICK_STEPS = 8192
# An accurate run takes several times the steps of the run that `max_steps` is meant for.
_ACCURATE = 8
# Starts with different totals are searched as the points of a scan are, this many at a time.
_TOTALS_AT_ONCE = 512
# The ends, and the copies made in sorting them into families.
_BYTES_PER_STATE = 64


class Outcomes(NamedTuple):
    label: np.ndarray
    reason: np.ndarray
    # Over the user's states; NaN unless the attractor has `ends`. None if none has.
    ends: States | None


def labelled(search: Search, source: StartSource, size: int, rows: Indices | None = None) -> Labels:
    """The search's own labels and reasons, for all `size` members or for some `rows`."""
    seeds = _seeds_of(search, source)
    if rows is None:
        return search.label(seeds, size, source if isinstance(source, CrowdStarts) else None)
    return search.label(lambda own: seeds(rows[own]), len(rows))


def _seeds_of(search: Search, source: StartSource) -> Callable[[Indices], Seeds]:
    plan = search.plan

    def seeds(indices: Indices) -> Seeds:
        point, x = source(indices)
        return plan.system.seeds(plan.space.without_tallies(x), point, plan.phase)

    return seeds


def outcomes(
    search: Search, source: StartSource, size: int, label_all: Callable[[], Labels] | None = None
) -> Outcomes:
    """Label every member. Families join the catalogue. `label_all` may stand in for `labelled`."""
    plan, catalogue = search.plan, search.catalogue
    if plan.differing_totals or catalogue.has_continuum:
        sorting = _Sorting(search, source, np.full(size, -1, np.int32), np.zeros(size, np.int8))
        sorting.settle_first()
    else:
        label, reason = label_all() if label_all else labelled(search, source, size)
        search.relabel(_seeds_of(search, source), (label, reason))
        tally_rates.measure(search)
        if not catalogue.has_continuum and not _stops_a_tally(catalogue.attractors).any():
            return Outcomes(label, reason, None)
        sorting = _Sorting(search, source, label, reason)
    return sorting.finished()


def _stops_a_tally(attractors: Attractors) -> np.ndarray:
    is_at_rest = attractors.is_root & attractors.has_tally_rates
    return is_at_rest & ~(np.abs(attractors.tally_rates) > 0).all(axis=1)


def labels_again(search: Search, starts: Sequence[States]) -> Labels:
    """The outcome of the first of each set of starts, when all are sorted into families together."""
    x, counts = np.concatenate(starts), [len(own) for own in starts]
    with listening(None):
        label, reason, _ = outcomes(search, lambda rows: (0 * rows, x[rows]), len(x))
    first = np.cumsum([0, *counts[:-1]], dtype=int)
    return label[first], reason[first]


class _Sorting:
    def __init__(
        self, search: Search, source: StartSource, label: np.ndarray, reason: np.ndarray
    ) -> None:
        self.search, self.source, self.label, self.reason = search, source, label, reason
        self.plan = search.plan
        self.catalogue = search.catalogue
        n = len(search.plan.space.is_tally)
        machine.require_memory(
            len(label) * n * _BYTES_PER_STATE, f"The ends of {len(label):,} starts"
        )
        self.ends = np.full((len(label), n), np.nan)
        self.is_settled = np.zeros(len(label), bool)
        # The members that go on moving within totals of their own, and the attractor of each.
        self.moving = np.zeros(0, int), Attractors.none(search.catalogue.system)

    def settle_first(self) -> None:
        size, plan = len(self.label), self.plan
        if not self.catalogue.system.is_periodic:
            is_neutral = self._settle(np.arange(size), min(_QUICK_STEPS, plan.max_steps))
            self.reason[self.is_settled if plan.differing_totals else is_neutral] = RESTING
        rest = np.flatnonzero(self.reason != RESTING)
        if len(rest):
            with as_part(size - len(rest), len(rest), size):
                (self._within_own_totals if plan.differing_totals else self._within_the_total)(rest)

    def _within_the_total(self, rows: Indices) -> None:
        self.label[rows], self.reason[rows] = labelled(self.search, self.source, 0, rows)
        tally_rates.measure(self.search)

    def _within_own_totals(self, rows: Indices) -> None:
        space, system, (point, x) = self.plan.space, self.catalogue.system, self.source(rows)
        origins = space.origins(space.without_tallies(x))
        laws = space.cases({**system.parameters(point), **origins}, len(rows)).laws
        assert laws is not None
        # Totals that differ by rounding alone are one.
        fraction, exponent = np.frexp(np.nan_to_num(laws[:, :, -1]))
        keys = np.column_stack([point, np.round(fraction, 12), exponent])
        _, first, total = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        done = 0
        for part in groups_of(total // _TOTALS_AT_ONCE):
            numbers, own_point = np.unique(total[part], return_inverse=True)
            varied = {**system.parameters(point[first[numbers]])}
            varied |= {name: column[first[numbers]] for name, column in origins.items()}
            search = Search.of(self.plan.among_many(), varied, len(numbers))
            seeds = self.plan.system.seeds(
                space.without_tallies(x[part]), own_point, self.plan.phase
            )
            with as_part(done, len(part), len(rows)):
                label, self.reason[rows[part]] = search.label(seeds.take, len(part))
            done += len(part)
            tally_rates.measure(search)
            own, found = part[label >= 0], search.catalogue.attractors[label[label >= 0]]
            self._note(rows[own], dataclasses.replace(found, point=point[own]))

    def _note(self, rows: Indices, attractors: Attractors) -> None:
        self.ends[rows], rests = self.plan.space.with_tallies(attractors.mean), attractors.is_root
        self.reason[rows[rests]] = RESTING
        self.is_settled[rows[rests]] = ~_stops_a_tally(attractors)[rests]
        self.moving = np.append(self.moving[0], rows[~rests]), self.moving[1] + attractors[~rests]

    def _settle(self, rows: Indices, max_steps: int) -> np.ndarray:
        """Record the ends of these members, and say which are neutral."""

        def work(part: Indices, _: object) -> np.ndarray:
            with np.errstate(all="ignore"):
                ends, is_neutral = settle(self.search, *self.source(part), max_steps)
            has_ended = ~np.isnan(ends).all(axis=1)
            self.ends[part[has_ended]], self.is_settled[part] = ends[has_ended], has_ended
            return is_neutral

        def finished(_: Indices) -> None:
            report_progress(int(self.is_settled.sum()), len(self.label))

        parts = np.array_split(rows, -(-len(rows) // _SETTLED_AT_ONCE))
        return np.concatenate(in_parallel(work, parts, finished=finished))

    def finished(self) -> Outcomes:
        label, reason, ends, catalogue = self.label, self.reason, self.ends, self.catalogue
        stops = np.append(_stops_a_tally(catalogue.attractors), False)
        rows = np.flatnonzero(((reason == RESTING) | stops[label]) & ~self.is_settled)
        if len(rows):
            self._settle(rows, _ACCURATE * self.plan.max_steps)
        self._add_tally_ends(np.flatnonzero(stops[label]))

        has_ended = ~np.isnan(ends).all(axis=1)
        reason[(reason == RESTING) & ~has_ended] = Reason.MAX_STEPS
        rows = np.flatnonzero(reason == RESTING)
        if len(rows):
            point, starts = self.source(rows)
            with np.errstate(all="ignore"):
                found = list(families.resting(self.search, point, starts, ends[rows]))
            for own, family in found:
                self._add(rows[own], family)
        rows, moving = self.moving
        kinds = np.column_stack([moving.point, distinct(moving.kind)[1], moving.absent])
        for own in groups_of(kinds):
            self._add(
                rows[own], families.moving(self.search, moving[own], self.source(rows[own])[1])
            )
        # These rest on a neutral equilibrium that stands alone.
        rows = np.flatnonzero(reason == RESTING)
        if len(rows):
            with listening(None):
                self._within_the_total(rows)
            reason[reason == RESTING] = Reason.NEUTRAL
        has_ends = np.append(catalogue.attractors.ends.astype(bool), False)[label]
        ends[~has_ends] = np.nan
        report_progress(len(label), len(label))
        return Outcomes(label, reason, ends if has_ends.any() else None)

    def _add_tally_ends(self, rows: Indices) -> None:
        space, attractors = self.plan.space, self.catalogue.attractors
        for own in groups_of(self.label[rows]):
            own, number = rows[own], self.label[rows[own[0]]]
            x = attractors.mean[number]
            # A start on a boundary may end elsewhere when it is run more accurately.
            same = np.isclose(space.without_tallies(self.ends[own]) / space.scale, x / space.scale)
            tallies = np.where(same.all(axis=1, keepdims=True), self.ends[own], np.nan)
            self.ends[own] = np.where(space.is_tally, tallies, space.with_tallies(x))
            attractors.ends[number] = families.spread_of(self.ends[own])

    def _add(self, rows: Indices, family: Attractors) -> None:
        self.label[rows] = number = self.catalogue.add(family)[0]
        self.reason[rows] = Reason.CAPTURED if number >= 0 else Reason.NEUTRAL
