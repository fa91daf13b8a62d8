"""Figures of the verified attractor that each run reaches."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from jaxeco._attractors import summary
from jaxeco._attractors.attractor import Attractors
from jaxeco._attractors.find.plan import LEAST_STRETCH, MANY_POINTS, AttractorPlan
from jaxeco._attractors.find.search import Search
from jaxeco._attractors.label.outcomes import outcomes
from jaxeco._core import InputError
from jaxeco._core.ensemble import Ensemble, Rows
from jaxeco._core.members import Members, bind
from jaxeco._core.progress import listening
from jaxeco._core.status import Reason
from jaxeco._core.varied import Varied, repeated, rows_of
from jaxeco._engines.engine import on_the_cpu
from jaxeco._inference.fitting.box import Points
from jaxeco._inference.optimising.figures import Payoffs
from jaxeco._inference.optimising.goals import Goal, Sum
from jaxeco._system.analysis import in_parts
from jaxeco._system.chart import tallies
from jaxeco._system.system import System

_TALLY = "(total of the aim)"
_RUNS_AT_ONCE = 4096


class _Reached(NamedTuple):
    """The runs that have reached an attractor; and why each of all the runs has or has not."""

    rows: np.ndarray
    varied: Varied
    attractors: Attractors
    # The mean, or the run's own end. A tally that goes on growing has NaN.
    x: np.ndarray
    system: System
    reason: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class LongRun(Payoffs):
    @functools.cached_property
    def _plan(self) -> AttractorPlan:
        model, options = self.model, self.options
        if not set(self.aim.parts).isdisjoint(model.outputs):
            model = tallies.with_tally(model, _TALLY, Sum(self.aim.parts))
        members = bind(model, self.box.ensemble * self.ensemble)
        where = options["engine"], options["device"], "float64"
        plan = AttractorPlan.of(
            "optimise without t", members, None, options["max_steps"], *where, points=MANY_POINTS
        )
        known = (*self.model.states, *self.model.outputs, *plan.space.rate_names)
        for name in (name for goal in (self.aim, *self.bounds) for name in goal.parts):
            if name not in known:
                state = name.removesuffix("_rate")
                raise InputError(f"{state} is no tally, so it has no {name}. Use {state} itself.")
        # Each run is a point of its own, with its own totals.
        plan = plan.with_stretch(None, LEAST_STRETCH).on_the_starts_face()
        return dataclasses.replace(plan, is_open_ended=True)

    @property
    def attrs(self) -> dict[str, Any]:
        return self._plan.engine.attrs

    def _reached(self, points: Points, others: Varied) -> _Reached:
        plan, varied, count = self._plan, {**self.box.columns(points), **others}, len(points)
        members, every = (
            Members(plan.members.model, Ensemble((Rows(varied),), {})),
            np.arange(count),
        )
        search = Search.of(plan, plan.space.over(members).varied_of(every), count)
        starts = members.take(every)[0]
        with listening(None), np.errstate(all="ignore"):
            label, reason, ends = outcomes(search, lambda rows: (rows, starts[rows]), count)
        found = search.catalogue.attractors[label[rows := np.flatnonzero(label >= 0)]]
        x = plan.space.with_tallies(found.mean)
        if ends is not None:
            x = np.where(np.isnan(ends[rows]), x, ends[rows])
        x = x[:, : len(self.model.states)]
        return _Reached(rows, rows_of(varied, rows), found, x, search.catalogue.system, reason)

    def _at(self, goal: Goal, varied: Varied, x: np.ndarray, t: Any = 0.0) -> np.ndarray:
        engine = on_the_cpu(self.model, self.options["engine"])
        return engine.map(Sum(goal.parts), self.model, varied, np.zeros(len(x)) + t, x)

    def _rate(self, goal: Goal, reached: _Reached) -> np.ndarray | None:
        """If it names a tally's."""
        rates = self._plan.space.named_rates(reached.attractors.tally_rates)
        return rates.get(goal.parts[0]) if goal.parts[0] not in self.model.outputs else None

    def _mean(self, reached: _Reached) -> np.ndarray:
        if (rate := self._rate(self.aim, reached)) is not None:
            return rate
        space, found = self._plan.space, reached.attractors
        values = self._at(self.aim, reached.varied, reached.x)
        if _TALLY not in space.members.model.states:
            return values
        reads_time = tallies.reads(space.members.model, space.zeros)[-1, -1]
        means = found.tally_rates[:, -1] if _TALLY in space.tallies else np.nan
        return np.where((found.kind == "equilibrium") & ~reads_time, values, means)

    def _worst(self, goal: Goal, reached: _Reached) -> np.ndarray:
        if (rate := self._rate(goal, reached)) is not None:
            return goal.sign * rate
        space, found, n = self._plan.space, reached.attractors, len(self.model.states)
        values = goal.sign * self._at(goal, reached.varied, reached.x)
        moves = (found.kind != "equilibrium") | reached.system.is_periodic
        if len(goal.parts) == 1 and goal.parts[0] in self.model.states:
            edge = space.with_tallies(found.low if goal.sign > 0 else found.high)
            edge = goal.sign * edge[:, self.model.states.index(goal.parts[0])]
            return np.where(found.kind != "equilibrium", edge, values)
        for row in np.flatnonzero(moves):
            (x,), (t,) = summary.orbits(reached.system, found[[row]])
            t = t if t.any() else np.linspace(0, reached.system.periods[found.point[row]], len(t))
            varied = repeated(rows_of(reached.varied, [row]), len(t))
            values[row] = np.nanmin(
                goal.sign * self._at(goal, varied, space.with_tallies(x)[:, :n], t)
            )
        return values

    def _of_runs(self, points: Points, others: Varied) -> np.ndarray:
        def part(rows: np.ndarray) -> np.ndarray:
            reached = self._reached(points[rows], rows_of(others, rows))
            figures = np.full((len(rows), 1 + len(self.bounds)), np.nan)
            if len(reached.rows):
                with np.errstate(all="ignore"):
                    worst = [self._worst(goal, reached) for goal in self.bounds]
                    figures[reached.rows] = np.stack(
                        [self.aim.sign * self._mean(reached), *worst], 1
                    )
            return figures

        threads = self._plan.engine.pace.threads
        with listening(None):
            return np.concatenate(in_parts(part, range(len(points)), _RUNS_AT_ONCE, 128, threads))

    def values(self, points: Points) -> np.ndarray:
        def reduce(figures: np.ndarray, axis: int) -> np.ndarray:
            return np.hstack([figures[..., :1].mean(axis), figures[..., 1:].min(axis)])

        return self.over_members(self._of_runs, points, 1 + len(self.bounds), reduce)

    def why_none(self, points: Points) -> str:
        reasons = self.over_members(lambda *own: self._reached(*own).reason, points, 1, np.max)
        if (reason := Reason(np.bincount(reasons).argmax())) != Reason.CAPTURED:
            return f"The runs reach no attractor. {reason.message} Or give a time, t."
        space, names = self._plan.space, {k for own in (self.aim, *self.bounds) for k in own.parts}
        for tally, rate in zip(space.tallies, space.rate_names, strict=True):
            if tally in names:
                return f"{tally} is a tally that goes on growing. Name {rate}, or give a time, t."
        return "The aim has no mean: it reads the time or a growing tally, or is not a number."

    def doubts(self, point: Points) -> list[str]:
        def wanders(points: Points, others: Varied) -> np.ndarray:
            reached = self._reached(points, others)
            return np.isin(np.arange(len(points)), reached.rows[reached.attractors.is_aperiodic])

        return [
            "The best attractor is chaos or a torus. Its mean is that of one long run, and is noisy, "
            "so values nearby may be as good."
        ] * bool(self.over_members(wanders, point[None], 1, np.any)[0])
