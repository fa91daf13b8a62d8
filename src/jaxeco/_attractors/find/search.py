"""Label starts: run them in rounds of doubling length, and examine those that are not captured.

A member's own run depends on its start and the settings alone. All examining is done on copies, so
what else is in the ensemble can change when a run is captured, but not by what.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxeco._attractors.find import singular
from jaxeco._attractors.find.catalogue import Catalogue
from jaxeco._attractors.find.discovery import discover
from jaxeco._attractors.find.pending import Pending, failures, joined, ranked
from jaxeco._core import checks
from jaxeco._core.ensemble import Ensemble
from jaxeco._core.members import Members
from jaxeco._core.progress import listening, report_progress
from jaxeco._core.results import to_json
from jaxeco._core.shapes import StateFlags
from jaxeco._core.status import Reason, Status
from jaxeco._core.varied import Varied
from jaxeco._engines.contract import select
from jaxeco._engines.engine import Engine, on_the_cpu
from jaxeco._engines.threads import over_chunks
from jaxeco._system import stiffness
from jaxeco._system.advance import FIRST_ROUND, begun
from jaxeco._system.barred import barring, lacking
from jaxeco._system.chart.build import own_start, some_start
from jaxeco._system.chart.space import StateSpace
from jaxeco._system.chart.totals import differing_totals
from jaxeco._system.simplex import held_or_warned
from jaxeco._system.system import Seeds, System
from jaxeco._system.traits import LONG_RUN
from jaxeco._trajectories import settings

DEFAULT_MAX_STEPS = 250_000
# Members that outlast the first round are kept in memory for this many starts at a time.
_BLOCK = 2**20
_BRIEF_EXAMINATION, _LONGEST_EXAMINATION = 8192, 32768
_SINGULAR_QUOTA = 16
# A transient is still draining if no more than this share outlast two rounds, or only so few are left.
_DRAINING, _STRAGGLERS = 0.9, 4
# Gives the seeds of the members with these indices.
Source = Callable[[np.ndarray], Seeds]


@dataclasses.dataclass(frozen=True, eq=False)
class AttractorPlan:
    """Checked settings. `engine` runs the members; `system` examines them, on the CPU in float64."""

    system: System
    engine: Engine
    rtol: float
    max_steps: int
    # Whether the user left the starts to us, and so asks for every attractor there is.
    is_open_ended: bool = False
    # How many times `max_steps` a start may have, on a chaotic transient that others are leaving.
    patience: int = 1
    # The time within a period of forcing at which the members start.
    phase: float = 0.0
    # The species that all the starts lack, and that `system` therefore keeps from invading.
    barred: StateFlags | None = None

    @classmethod
    def of(
        cls,
        analysis: str,
        members: Members,
        rtol: Any,
        max_steps: Any,
        engine: str,
        device: str,
        precision: str,
        is_open_ended: bool = False,
    ) -> "AttractorPlan":
        members = members if is_open_ended else held_or_warned(members)
        system = System.of(members, analysis, LONG_RUN, engine, device, precision)
        space, model = system.space, system.space.model
        origin = own_start(model, space.laws) if is_open_ended else some_start(members, model)
        examiner = System.on(
            dataclasses.replace(space, origin=origin), on_the_cpu(members.model, engine)
        )
        rtol = settings.relative_tolerance(rtol, precision, 1e-6)
        return cls(
            examiner, system.engine, rtol, checks.count("max_steps", max_steps), is_open_ended
        )

    def on_the_starts_face(self) -> "AttractorPlan":
        barred = lacking(self.space, self.members.fixed_start)
        if self.is_open_ended or not barred.any():
            return self
        return dataclasses.replace(self, system=barring(self.system, barred), barred=barred)

    @property
    def space(self) -> StateSpace:
        return self.system.space

    @property
    def members(self) -> Members:
        return self.space.members

    @functools.cached_property
    def differing_totals(self) -> int:
        return 0 if self.is_open_ended else differing_totals(self.space)

    @property
    def _notes(self) -> list[str]:
        if not self.differing_totals:
            space, members = self.space, self.members
            if self.is_open_ended:
                # Default starts follow the model's own, which the parameters may move.
                names = members.model.params.keys()
                points = tuple(f for f in members.ensemble._factors if f.bounds().keys() <= names)
                space = space.over(Members(members.model, Ensemble(points, {})))
            return [*space.total_notes(), *space.tally_notes()]
        differ = "The starts differ in a conserved total, so the attractors are families."
        return [differ, *self.space.tally_notes()]

    @property
    def settings(self) -> dict[str, Any]:
        states = self.space.model.states
        logged = [name for name, log in zip(states, self.system.logged, strict=True) if log]
        return {"rtol": self.rtol, "max_steps": self.max_steps, "log_states": logged}

    def attrs(self, *notes: str) -> dict[str, str]:
        if self.barred is not None:
            model = self.space.model
            names = ", ".join(
                model._about.layout.gathered(np.compress(self.barred, model.states).tolist())
            )
            notes += (
                f"Every start lacks {names}, so these are the attractors without. Where an invasion "
                "rate is positive, a few individuals would take a run elsewhere.",
            )
        return {"notes": to_json([*self._notes, *notes]), **self.space.attrs, **self.engine.attrs}

    def search(self, varied: Varied | None = None, points: int = 1, copies: int = 128) -> "Search":
        system = self.system.at(varied or {}, points)
        # Runs show which states can be absent, whatever their ranges say.
        centre = np.where(system.angles, 1, system.scales)
        system = dataclasses.replace(system, signed=~system.can_vanish, centre=centre)
        return Search(self, Catalogue(system), copies)


@dataclasses.dataclass(frozen=True, eq=False)
class Search:
    plan: AttractorPlan
    catalogue: Catalogue
    # The runs that test a chaotic set for being a transient.
    copies: int

    def explore(self, seeds: Seeds) -> np.ndarray:
        """Fill the catalogue from a few seeds, so that the many can stop early."""
        with listening(None):
            steps = min(self.plan.max_steps, 4 * FIRST_ROUND)
            return self._label(seeds.take, len(seeds.z), steps)[0]

    def label(self, source: Source, size: int) -> tuple[np.ndarray, np.ndarray]:
        """Each member's label in the catalogue, or -1, and its reason."""
        return self._label(source, size, self.plan.max_steps)

    def _label(self, source: Source, size: int, max_steps: int) -> tuple[np.ndarray, np.ndarray]:
        outcome = np.full(size, -1, np.int32), np.zeros(size, np.int8)
        for start in range(0, size, _BLOCK):
            self._label_block(source, range(start, min(start + _BLOCK, size)), max_steps, outcome)
        return outcome

    def _label_block(self, source: Source, block: range, max_steps: int, outcome: Any) -> None:
        label, system = outcome[0], self.catalogue.system
        # A search that only explores is followed by one that finishes.
        is_final = max_steps == self.plan.max_steps

        def fresh(rows: slice) -> Pending:
            index = np.arange(block[rows].start, block[rows].stop)
            zeros = np.zeros(len(index))
            return Pending(index, zeros, zeros.astype(np.int8), begun(system, source(index)))

        spent = min(FIRST_ROUND, max_steps)
        pending = self._round(fresh, len(block), spent, self.plan.rtol, outcome, block.start)
        # Long runs add up their errors, and are mostly near a weakly damped orbit.
        is_double = self.plan.engine.attrs["precision"] == "float64"
        rtol = max(self.plan.rtol / 10, 1e-14) if is_double else self.plan.rtol

        def onwards(runs: Pending, steps: int, done: int, is_last: bool) -> Pending:
            runs = self._examined(runs, spent, outcome, is_last and is_final)
            size = len(runs.member)
            return (
                self._round(runs.take, size, steps, rtol, outcome, done, is_last) if size else runs
            )

        earlier = [pending.seeds.point] * 2
        while size := len(pending.member):
            self._seek_singular_points(pending, source, spent)
            is_spent = np.full(size, spent >= max_steps)
            if is_final and max_steps <= spent < self.plan.patience * max_steps:
                is_spent = ~self._is_draining(pending, earlier[0])
            earlier = [earlier[1], pending.seeds.point]
            if is_spent.any():
                # Those on an attractor that the last examination finds have still to be captured.
                steps = min(spent, _LONGEST_EXAMINATION)
                left = onwards(pending.take(is_spent), steps, block.stop - size, True)
                outcome[1][left.member] = Reason.MAX_STEPS
                pending = pending.take(~is_spent)
            steps = min(spent, max_steps - spent) if spent < max_steps else spent
            if size := len(pending.member):
                pending = onwards(pending, steps, block.stop - size, False)
            spent += steps
        report_progress(block.stop, len(label))

    def _is_draining(self, pending: Pending, earlier: np.ndarray) -> np.ndarray:
        """Whether each member is at a point with transient chaos that runs are still leaving."""
        catalogue, point = self.catalogue, pending.seeds.point
        now, before = (np.bincount(p, minlength=catalogue.system.count) for p in (point, earlier))
        has_way_out = np.array([bool(labels) for labels in catalogue.labels_at])
        drains = (now <= _DRAINING * before) | (now <= _STRAGGLERS)
        return (catalogue.is_wild & has_way_out & drains)[point]

    def _round(
        self,
        take: Callable[[slice], Pending],
        size: int,
        steps: int,
        rtol: float,
        outcome: Any,
        done: int,
        is_last: bool = False,
    ) -> Pending:
        """Run members for `steps`, note those that end, and give back the rest."""
        (label, reason), engine, system = outcome, self.plan.engine, self.catalogue.system
        parts: dict[int, Pending] = {}
        ended = [done]

        def run_chunk(rows: slice) -> None:
            batch = take(rows)
            runs = self.catalogue.run(batch.seeds, steps, rtol, batch.h, engine)
            label[batch.member], reason[batch.member] = runs.memory, Reason.CAPTURED
            others = np.flatnonzero(runs.status != Status.STOPPED)
            batch, runs = batch.take(others), select(runs, others)
            why = failures(system, runs)
            label[batch.member], reason[batch.member] = -1, why
            seeds = batch.seeds._replace(
                t=system.phase(batch.seeds.point, runs.t),
                z=system.space.reduced(runs.z),
                sign=runs.sign,
            )
            h = np.where(runs.status == Status.OK, 0, runs.h)
            left = batch._replace(h=h, seeds=seeds).take(why == 0)
            if len(left.member):
                found = self.catalogue.closer_look(left.seeds, np.inf if is_last else 8 * steps)
                label[left.member] = found
                reason[left.member[found >= 0]] = Reason.CAPTURED
                left = left.take(found < 0)
            parts[rows.start] = left
            ended.append(rows.stop - rows.start - len(left.member))

        with np.errstate(all="ignore"):
            over_chunks(
                run_chunk,
                size,
                lambda: engine.pace,
                lambda _: report_progress(sum(ended), len(label)),
            )
        return joined([parts[start] for start in sorted(parts)])

    def _seek_singular_points(self, pending: Pending, source: Source, spent: int) -> None:
        pending = pending.take(singular.candidates(self.catalogue.system, pending.seeds))
        if len(pending.member):
            few = pending.take(ranked(pending, spent)[1] < _SINGULAR_QUOTA)
            with np.errstate(all="ignore"):
                singular.discover(self.catalogue, source(few.member), few.seeds)

    def _examined(self, pending: Pending, spent: int, outcome: Any, is_last: bool) -> Pending:
        """Look for new attractors among a few members at each point, and mark the stiff ones."""
        catalogue, system = self.catalogue, self.catalogue.system
        steps, point = min(spent, _LONGEST_EXAMINATION), pending.seeds.point
        least = max(2, 8 // system.count)
        quota = least * min(32, -(-spent // FIRST_ROUND))
        # Where chaos has failed its test, most of those still running only need more time.
        quota = np.where(catalogue.is_wild[point] & (not is_last), least, quota)
        order, rank = ranked(pending, spent)
        is_brief = catalogue.is_wild[point] & (rank >= least * is_last)
        lengths = np.where(is_brief, min(steps, _BRIEF_EXAMINATION), steps)

        verdict = np.zeros(len(rank), np.int8)
        known = len(catalogue.attractors)
        copies = self.copies if spent > FIRST_ROUND else 0
        for length in np.unique(lengths)[::-1].tolist():
            chosen = order[((rank < quota) & (lengths == length))[order]]
            verdict[chosen] = discover(catalogue, pending.seeds.take(chosen), length, copies)
        # What is no attractor has no trap, so where one turns up every member is examined.
        suspects = np.isin(point, point[verdict > 0]) | (pending.suspicion > 0)
        rest = np.flatnonzero(suspects & (rank >= quota))
        verdict[rest] = discover(
            catalogue, pending.seeds.take(rest), min(steps, 2 * FIRST_ROUND), 0
        )
        # Once may be a slow passage.
        is_confirmed = (verdict > 0) & (verdict == pending.suspicion)
        outcome[1][pending.member[is_confirmed]] = verdict[is_confirmed]
        pending = pending._replace(suspicion=verdict).take(~is_confirmed)

        if spent < stiffness.patience(system):
            return pending
        # A run at rest looks stiff, so those that a new trap holds are let off.
        rows = np.arange(len(pending.member))
        if len(catalogue.attractors) > known:
            rows = rows[~catalogue.captures(pending.seeds, 2)]
        seeds, h = pending.seeds.take(rows), pending.h[rows]
        pending.seeds.stiff[rows] = stiffness.is_stiff(system, seeds, h) | (seeds.stiff & (h == 0))
        return pending
