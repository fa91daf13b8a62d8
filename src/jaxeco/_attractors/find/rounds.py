"""One round of a search: members run for some steps, and those that end are given their outcome.

Which steps a member takes follows from its own past alone. What has been found elsewhere can change
when it is captured, but not where it goes.
"""

import dataclasses
import enum
from collections.abc import Callable, Iterator

import numpy as np

from jaxeco._attractors.find import repeats
from jaxeco._attractors.find.catalogue import Catalogue
from jaxeco._attractors.find.pending import Pending, failures, joined
from jaxeco._attractors.find.plan import AttractorPlan
from jaxeco._attractors.verify.sketch import RARE
from jaxeco._core.progress import report_progress
from jaxeco._core.shapes import Indices
from jaxeco._core.status import Reason, Status
from jaxeco._engines.contract import Task, select
from jaxeco._engines.threads import over_chunks
from jaxeco._engines.watchers.recurrence import Past
from jaxeco._system.advance import FIRST_ROUND, advance
from jaxeco._system.returns.sections import return_map
from jaxeco._system.system import System

# After so many steps a run is long: it adds up its errors, and is mostly near a weakly damped orbit.
LONG = 4 * FIRST_ROUND
# After so many, every other round is strict, and returns must be nearer.
_STRICT, NEARER = 8 * FIRST_ROUND, 1e-3
# A long round is mostly strides, with a glance at the traps after each. So much of its end is watched.
_STRIDES, _GLANCE, _WATCHED_SHARE, _LEAST_WATCHED = 4, 256, 8, 2 * FIRST_ROUND
# Each member's label, or -1, and its reason.
Outcome = tuple[np.ndarray, np.ndarray]


class Gait(enum.Enum):
    # Only traps are looked for. Most of a crowd is taken so, in its first round.
    GLANCE = enum.auto()
    # Repeats and returns too.
    WATCH = enum.auto()
    # Nothing is, so that a method of a higher order can take long steps. Each counts as two.
    STRIDE = enum.auto()


def is_strict(spent: int) -> bool:
    return spent >= _STRICT and (spent // _STRICT).bit_length() % 2 == 0


@dataclasses.dataclass(frozen=True, eq=False)
class Round:
    plan: AttractorPlan
    catalogue: Catalogue
    spent: int
    steps: int
    is_last: bool = False

    def run(
        self, take: Callable[[slice], Pending], size: int, outcome: Outcome, done: int
    ) -> Pending:
        """Gives the members that have not ended."""
        (label, reason), engine = outcome, self.plan.engine
        system = dataclasses.replace(self.catalogue.system, engine=engine)
        parts: dict[int, Pending] = {}
        ended = [done]

        def run_chunk(rows: slice) -> None:
            batch = take(rows)
            for gait, steps in self._legs(system):
                if len(member := batch.member):
                    label[member], reason[member], batch = self._leg(system, batch, gait, steps)
            parts[rows.start] = batch
            ended.append(rows.stop - rows.start - len(batch.member))

        over_chunks(
            run_chunk, size, lambda: engine.pace, lambda _: report_progress(sum(ended), len(label))
        )
        return joined([parts[start] for start in sorted(parts)])

    def _legs(self, system: System) -> Iterator[tuple[Gait, int]]:
        watched = max(self.steps // _WATCHED_SHARE, _LEAST_WATCHED)
        if self.steps < 4 * watched or self.is_last or return_map(system).method == "tsit5":
            yield Gait.WATCH if self.spent else Gait.GLANCE, self.steps
            return
        for stride in range(_STRIDES):
            yield Gait.STRIDE, ((self.steps - watched) // _STRIDES - _GLANCE) // 2
            yield (Gait.GLANCE, _GLANCE) if stride < _STRIDES - 1 else (Gait.WATCH, watched)

    def _leg(
        self, system: System, batch: Pending, gait: Gait, steps: int
    ) -> tuple[Indices, np.ndarray, Pending]:
        """Each member's label and reason; and those that have neither, where they now are."""
        catalogue, seeds, rtol, returns = self.catalogue, batch.seeds, self.plan.rtol, None
        is_double = system.engine.attrs["precision"] == "float64"
        if self.spent >= LONG and is_double and gait is not Gait.STRIDE:
            rtol = max(rtol / 10, 1e-14)
        if gait is Gait.WATCH:
            near = NEARER if is_strict(self.spent + self.steps) else repeats.NEAR
            watch = steps, rtol, near, repeats.SETTLED * batch.may_settle, batch.h
            traps = catalogue.traps_for(seeds.point)
            runs, label, past, returns = repeats.watched(system, seeds, traps, batch.past, *watch)
        elif gait is Gait.GLANCE:
            runs = catalogue.run(seeds, steps, rtol, system)
            label, past = runs.memory.astype(np.int32), batch.past
        else:
            runs = advance(system, seeds, steps, rtol, None, Task("dopri8"), keeps_solver=True)
            label, past = np.full(len(seeds.z), -1, np.int32), Past.none(*seeds.z.shape)
        reason, rows = np.full(len(label), Reason.CAPTURED, np.int8), np.flatnonzero(label < 0)
        batch, runs = batch._replace(past=past).take(rows), select(runs, rows)
        has_settled = runs.status == Status.STOPPED
        reason[rows] = why = np.where(has_settled, 0, failures(system, runs))
        past = batch.past
        is_rising = (past.high < np.log(RARE * system.scales)) & (runs.z > batch.seeds.z + 0.1)
        has_climbed = (runs.z >= past.high) & (runs.z > past.low + 1)
        is_rising |= has_climbed & (past.steps > FIRST_ROUND)[:, None]
        batch = batch._replace(
            h=np.where((runs.status == Status.OK) | (gait is Gait.STRIDE), 0, runs.h),
            mean_h=(runs.t - batch.seeds.t) / runs.steps,
            may_settle=batch.may_settle & ~has_settled,
            is_recovering=(system.logged & is_rising).any(axis=1),
            seeds=repeats.ends_of(system, batch.seeds, runs),
        ).take(why == 0)
        if returns is None and self.spent:
            return label, reason, batch
        rows, is_repeating = rows[why == 0], batch.past.is_repeating
        found = np.full(len(rows), -1)
        if returns and len(catalogue.clouds):
            found = catalogue.cloud_labels(batch.seeds, select(returns, rows), is_repeating)
        own = batch.seeds.take(found < 0), is_repeating[found < 0]
        careful = dataclasses.replace(system, engine=self.plan.careful)
        found[found < 0] = catalogue.closer_look(
            *own, np.inf if self.is_last else self.steps, careful
        )
        label[rows], reason[rows[found >= 0]] = found, Reason.CAPTURED
        return label, reason, batch.take(found < 0)
