"""Label starts: run them in rounds of doubling length, and examine those that are not captured.

A member's own run depends on its start and the settings alone. All examining is done on copies, so
what else is in the ensemble can change when a run is captured, but not by what.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxeco._attractors.find import crowds, discovery, repeats, rounds, singular, stragglers
from jaxeco._attractors.find.aperiodic_search import AperiodicSearch
from jaxeco._attractors.find.catalogue import Catalogue
from jaxeco._attractors.find.crowds import CrowdStarts
from jaxeco._attractors.find.pending import Pending, lots
from jaxeco._attractors.find.plan import AttractorPlan
from jaxeco._attractors.find.rounds import Outcome, Round
from jaxeco._core.progress import listening, report_progress
from jaxeco._core.rows import distinct, ranks_within
from jaxeco._core.shapes import MemberFlags
from jaxeco._core.status import Reason
from jaxeco._core.varied import Varied
from jaxeco._engines.contract import assign
from jaxeco._system import stiffness
from jaxeco._system.advance import FIRST_ROUND, begun
from jaxeco._system.system import Seeds

# Members that outlast the first round are kept in memory for this many starts at a time.
_BLOCK = 2**20
# A pilot has so many steps.
_EXPLORING = 16 * FIRST_ROUND
_LONGEST_EXAMINATION = 32768
_CHAOS_RTOL = 1e-6
_SINGULAR_QUOTA = 16
# Seeds are examined this many at a time, which bounds the memory for their records.
_BATCH = 8192
# A transient is still draining if no more than this share outlast two rounds, or only so few are left.
_DRAINING, _STRAGGLERS = 0.9, 4
# Gives the seeds of the members with these indices.
Source = Callable[[np.ndarray], Seeds]


@dataclasses.dataclass(frozen=True, eq=False)
class Search:
    plan: AttractorPlan
    catalogue: Catalogue
    # How many of a point's members are examined after an early round.
    quota: int

    @classmethod
    def of(cls, plan: AttractorPlan, varied: Varied | None = None, points: int = 1) -> "Search":
        return cls(plan, Catalogue(plan.at(varied or {}, points)), 4 if varied is None else 1)

    def explore(self, seeds: Seeds) -> np.ndarray:
        """Fill the catalogue from a few seeds, so that the many can stop early."""
        with listening(None):
            return self._label(seeds.take, len(seeds.z), is_final=False)[0]

    def label(self, source: Source, size: int, starts: CrowdStarts | None = None) -> Outcome:
        """Each member's label in the catalogue, or -1, and its reason. `starts` may say how the
        source makes them."""
        outcome = self._label(source, size, starts, is_final=True)
        self.relabel(source, outcome)
        return outcome

    def relabel(self, source: Source, outcome: Outcome) -> None:
        """Run again the members whose chaos has since been shown to be transient."""
        while len(gone := self.catalogue.withdrawn) and len(
            rows := np.flatnonzero(np.isin(outcome[0], gone))
        ):
            with listening(None):
                again = self._label(lambda own: source(rows[own]), len(rows), is_final=True)
            outcome[0][rows], outcome[1][rows] = again

    @functools.cached_property
    def _aperiodic(self) -> AperiodicSearch:
        return AperiodicSearch(self.catalogue, self.plan.stretch, min(self.plan.rtol, _CHAOS_RTOL))

    def _label(
        self, source: Source, size: int, starts: CrowdStarts | None = None, *, is_final: bool
    ) -> Outcome:
        """A search that only explores is followed by one that is final."""
        outcome = np.full(size, -1, np.int32), np.zeros(size, np.int8)
        # Wild runs overflow on the way to being rejected.
        with np.errstate(all="ignore"):
            for start in range(0, size, _BLOCK):
                block = range(start, min(start + _BLOCK, size))
                self._label_block(source, starts, block, outcome, is_final)
        return outcome

    def _label_block(
        self,
        source: Source,
        starts: CrowdStarts | None,
        block: range,
        outcome: Outcome,
        is_final: bool,
    ) -> None:
        plan, system = self.plan, self.catalogue.system
        max_steps = plan.max_steps if is_final else min(plan.max_steps, _EXPLORING)

        def fresh(rows: slice) -> Pending:
            own = block[rows]
            label = starts and crowds.first_labels(plan, self.catalogue, starts, own, spent)
            if label is None:
                index = np.arange(own.start, own.stop)
            else:
                share, index = slice(own.start, own.stop), own.start + np.flatnonzero(label < 0)
                outcome[0][share], outcome[1][share] = label, Reason.CAPTURED
            return Pending.fresh(index, begun(system, source(index)))

        def onwards(rows: MemberFlags, steps: int, is_last: bool) -> Pending:
            runs = self._examined(pending.take(rows), spent, outcome, is_last, is_draining[rows])
            own = Round(plan, self.catalogue, spent, steps, is_last)
            return own.run(runs.take, len(runs.member), outcome, done) if len(runs.member) else runs

        spent = min(FIRST_ROUND, max_steps)
        pending = Round(plan, self.catalogue, 0, spent).run(fresh, len(block), outcome, block.start)
        earlier = [pending.seeds.point] * 2
        while len(pending.member):
            self._seek_singular_points(pending, source)
            done, is_draining = (
                block.stop - len(pending.member),
                self._is_draining(pending, earlier[0]),
            )
            is_patient = is_final and spent < plan.patience * max_steps
            is_spent = (spent >= max_steps) & ~(is_draining & is_patient)
            earlier = [earlier[1], pending.seeds.point]
            if is_spent.any():
                # Those on an attractor that the last examination finds have still to be captured.
                steps = min(spent, _LONGEST_EXAMINATION) if is_final else 2
                left = onwards(is_spent, steps, is_final)
                outcome[1][left.member] = Reason.MAX_STEPS
                if is_final and len(left.member):
                    label = stragglers.labels(self.catalogue, left.seeds, spent, plan.rtol / 10)
                    _note_captures(outcome, left.member, label)
            steps = min(spent, max_steps - spent) if spent < max_steps else spent
            pending = pending.take(slice(0)) if is_spent.all() else onwards(~is_spent, steps, False)
            spent += steps
        report_progress(block.stop, len(outcome[0]))

    def _is_draining(self, pending: Pending, earlier: np.ndarray) -> np.ndarray:
        """Whether each member is at a point with transient chaos that runs are still leaving."""
        catalogue, point = self.catalogue, pending.seeds.point
        now, before = (np.bincount(p, minlength=catalogue.system.count) for p in (point, earlier))
        drains = (now <= _DRAINING * before) | (now <= _STRAGGLERS)
        return ((catalogue.escapes > 0) & drains)[point]

    def _seek_singular_points(self, pending: Pending, source: Source) -> None:
        pending = pending.take(singular.candidates(self.catalogue.system, pending.seeds))
        if len(pending.member):
            few = pending.take(
                ranks_within(pending.seeds.point, lots(pending.seeds)) < _SINGULAR_QUOTA
            )
            singular.discover(self.catalogue, source(few.member), few.seeds)

    def _examined(
        self,
        pending: Pending,
        spent: int,
        outcome: Outcome,
        is_last: bool,
        is_draining: MemberFlags,
    ) -> Pending:
        """Look for new attractors among a few members at each point, and mark the stiff ones."""
        catalogue, system = self.catalogue, self.catalogue.system
        point, lot, known = pending.seeds.point, lots(pending.seeds), len(catalogue.attractors)
        quota = self.quota * min(32, -(-spent // FIRST_ROUND))
        verdict, is_open = np.zeros(len(point), np.int8), np.ones(len(point), bool)

        def examine(chosen: MemberFlags, test: Callable[[Pending], Any]) -> None:
            rows = np.flatnonzero(chosen & is_open)
            rows = rows[np.lexsort((lot[rows], point[rows]))]
            for first in range(0, len(rows), _BATCH):
                own = rows[first : first + _BATCH]
                is_explained, verdict[own] = test(pending.take(own))
                is_open[own] = ~is_explained

        def few_then_all(keys: Any, among: Any, most: int, test: Callable[[Pending], Any]) -> None:
            is_few = ranks_within(np.where(among & is_open, keys, -1), lot) < most
            examine(among & is_few, test)
            # What is no attractor has no trap, so where one turns up every member is examined.
            suspects = np.isin(point, point[verdict > 0]) | (pending.suspicion > 0)
            examine(among & suspects & ~is_few, test)

        few_then_all(
            point, True, 2 * quota, lambda own: discovery.add_equilibria(catalogue, own.seeds)
        )
        # Runs that repeat after much the same time are mostly on their way to one cycle.
        is_repeating, is_strict = pending.past.is_repeating, is_last or rounds.is_strict(spent)
        if is_repeating.any():
            periods = np.round(10 * np.log(np.where(is_repeating, pending.past.period, 1)))
            ends = distinct(np.column_stack([point, periods]))[1]
            most = max(self.quota, quota // 4)
            few_then_all(
                ends, is_repeating, most, lambda own: self._repeated(own, spent, is_strict)
            )
            is_open &= ~(is_repeating & np.isin(ends, ends[is_repeating & ~is_open]))
        if self.plan.stretch and (spent >= rounds.LONG or is_last):
            # Runs that are leaving a transient, or being invaded, only need more time.
            most = np.where(catalogue.is_wild[point], self.quota, max(self.quota, quota // 8))
            is_open &= ~(pending.is_recovering | is_draining) | is_last
            is_few = ranks_within(np.where(is_open, point, -1), lot) < most
            examine(
                is_few | (pending.suspicion > 0), lambda own: self._wandering(own, spent, is_last)
            )
        if len(catalogue.clouds):
            self._aperiodic.review(spent)
        # Once may be a slow passage.
        is_confirmed = (verdict > 0) & (verdict == pending.suspicion)
        outcome[1][pending.member[is_confirmed]] = verdict[is_confirmed]
        pending = pending._replace(suspicion=verdict).take(~is_confirmed)

        # Runs that a new trap holds need no further round. At rest, they would also look stiff.
        if catalogue.attractors.is_root[known:].any() and len(pending.member):
            label = catalogue.run(pending.seeds, 2, self.plan.rtol).memory
            _note_captures(outcome, pending.member, label)
            pending = pending.take(label < 0)
        if spent < stiffness.patience(system) or not len(pending.member):
            return pending
        seeds, h = pending.seeds, pending.h
        usual = stiffness.usual_step(h, pending.mean_h, seeds.stiff)
        stiff = stiffness.is_stiff(system, seeds, usual) | (seeds.stiff & (h == 0))
        return pending._replace(seeds=pending.seeds._replace(stiff=stiff))

    def _repeated(
        self, own: Pending, spent: int, is_strict: bool
    ) -> tuple[MemberFlags, np.ndarray]:
        catalogue = self.catalogue
        found = discovery.add_repeated(catalogue, own.seeds, own.past, trusts_looks=not is_strict)
        if is_strict and len(failed := np.flatnonzero(~found[0])):
            # The parts of a long cycle may be nearer to each other than an ordinary run can tell.
            run = (
                own.seeds.take(failed),
                min(spent, _LONGEST_EXAMINATION),
                repeats.FINE_RTOL,
                rounds.NEARER**1.5,
            )
            rows, ends, past = repeats.repeating(catalogue.system, *run)
            assign(found, failed[rows], discovery.add_repeated(catalogue, ends, past))
        return found

    def _wandering(self, own: Pending, spent: int, is_last: bool) -> tuple[MemberFlags, np.ndarray]:
        is_invadable = self._aperiodic.seek(own.seeds, own.past.is_repeating, spent, is_last)
        return is_invadable, is_invadable * np.int8(Reason.UNSTABLE)


def _note_captures(outcome: Outcome, member: np.ndarray, label: np.ndarray) -> None:
    held = member[label >= 0]
    outcome[0][held], outcome[1][held] = label[label >= 0], Reason.CAPTURED
