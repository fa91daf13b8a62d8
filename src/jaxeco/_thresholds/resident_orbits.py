"""The orbit that an invader meets in a model with seasons, pulses or events: a cycle, or a point."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxeco._attractors.attractor import Attractor
from jaxeco._attractors.find.search import DEFAULT_MAX_STEPS, AttractorPlan
from jaxeco._attractors.label.starts import spread
from jaxeco._attractors.label.tally_rates import measure
from jaxeco._core.members import Members, bind
from jaxeco._core.model import described
from jaxeco._core.progress import listening
from jaxeco._core.shapes import Indices, PerMember, StateFlags, States
from jaxeco._core.status import Reason
from jaxeco._equilibria.invasion import residents
from jaxeco._equilibria.invasion.residents import Question
from jaxeco._equilibria.plan import Plan, census_of
from jaxeco._symbolic.structure import is_forced
from jaxeco._system.chart import tallies
from jaxeco._system.chart.space import StateSpace
from jaxeco._system.chart.totals import onto_totals

_STARTS, _COPIES = 16, 32


class Orbits(NamedTuple):
    """For each member, a state on its residents' orbit at phase 0, or NaN; and why if so."""

    x: States
    # NaN where the residents do not move.
    period: PerMember
    problems: list[str]


@dataclasses.dataclass(frozen=True, eq=False)
class SteadyResidents:
    """Those that nothing disturbs are at the equilibrium that they would be at with no forcing."""

    plan: Plan
    question: Question

    def __call__(self, indices: Indices) -> Orbits:
        region, census = self.plan.region, census_of(self.plan, indices)
        rows = residents.choose(region, census, self.question)
        x = np.concatenate([census.roots.x, np.full((1, region.space.size), np.nan)])[rows]
        is_lost = len(rows) == 1 and rows[0] < 0
        problems = [residents.unclear(region, census, self.question, False)] if is_lost else []
        return Orbits(x, np.full(len(x), np.nan), problems)


@dataclasses.dataclass(frozen=True, eq=False)
class MovingResidents:
    """The others are on the attractor that runs without the invaders reach."""

    space: StateSpace
    absent: StateFlags
    required: StateFlags
    # Of the model without the absent states.
    plan: AttractorPlan
    starts: States

    @classmethod
    def of(
        cls, space: StateSpace, question: Question, point: Any, engine: str, device: str
    ) -> "MovingResidents":
        states = space.model.states
        absent = np.isin(states, question.absent(space))
        start = _with_totals(space, absent, space.cases({}, 1).laws)[0]
        model = tallies.without(space.model, absent)
        model = described(
            model, start=dict(zip(model.states, start[~absent].tolist(), strict=True))
        )
        tried = bind(model, spread(model, _STARTS) if point is None else None)
        members = Members(model, space.members.ensemble)
        plan = AttractorPlan.of(
            "a threshold", members, None, DEFAULT_MAX_STEPS, engine, device, "float64", True
        )
        starts = tried.take(np.arange(tried.size))[0]
        if point is not None:
            starts = space.without_tallies(np.array([point], float))[:, ~absent]
        return cls(space, absent, np.isin(states, question.present or ()), plan, starts)

    def __call__(self, indices: Indices) -> Orbits:
        plan, count, each = self.plan, len(indices), len(self.starts)
        own, cases = plan.space, self.space.cases_of(indices)
        origins = _with_totals(self.space, self.absent, cases.laws)[:, ~self.absent]
        origins = np.broadcast_to(origins, (count, origins.shape[1]))
        varied = {k: v for k, v in cases.varied.items() if k in own.model.params}
        search = plan.search(varied | own.origins(own.without_tallies(origins)), count, _COPIES)
        starts = np.tile(own.without_tallies(self.starts), (count, 1))
        seeds = plan.system.seeds(starts, np.repeat(np.arange(count), each))
        with listening(None):
            label, reason = (a.reshape(count, each) for a in search.label(seeds.take, len(starts)))
        measure(search)
        x, period, problems = np.full((count, self.space.size), np.nan), np.full(count, np.nan), []
        for i in range(count):
            found = [search.catalogue.attractors[k] for k in np.unique(label[i]) if k >= 0]
            found = [
                a
                for a in found
                if not (own.with_tallies(a.absent, False) & self.required[~self.absent]).any()
            ]
            if problem := self._problem(found, reason[i][label[i] < 0]):
                problems.append(problem)
                continue
            state = search.catalogue.system.states(found[0].z, found[0].sign)
            x[i], period[i] = 0.0, found[0].period
            x[i, ~self.absent] = np.where(own.is_tally, origins[i], own.with_tallies(state))
        return Orbits(x, period, problems)

    def _problem(self, found: list[Attractor], reasons: np.ndarray) -> str | None:
        model, own = self.space.model, self.plan.space
        about = f"Without {', '.join(np.compress(self.absent, model.states))}, {model.name}"
        if len(found) > 1:
            kinds = "; ".join(attractor.description(own.model) for attractor in found)
            return f"{about} has {len(found)} attractors ({kinds}). Choose one with values near it in at=."
        # A run that has not settled may be on its way to another attractor.
        if len(reasons) and (not found or (reasons == Reason.MAX_STEPS).any()):
            why = Reason(reasons[0] if reasons[0] <= max(Reason) else Reason.NEUTRAL).message
            return f"{about} was not shown to settle on one attractor. {why}"
        if not found:
            return f"{about} has no attractor on which all the states in at= are present."
        if found[0].cloud:
            return (
                f"{about} settles on {found[0].kind}. jaxeco.basins estimates invasion rates there."
            )
        if own.tallies and np.any(found[0].tally_rates):
            return f"{about} does not settle: {', '.join(own.tallies)} may grow for ever."
        return None


def _with_totals(space: StateSpace, absent: StateFlags, laws: Any) -> States:
    """The model's start, with the absent states' part of each total given to the others."""
    assert space.origin is not None
    if laws is None:
        usual = dict(zip(space.model.states, space.scale, strict=True)) | dict(space.model.start)
        return np.where(absent, 0.0, np.array(list(usual.values()), float))[None]
    x = np.where(
        absent, 0.0, np.where(space.signed | (space.origin > 0), space.origin, 1e-9 * space.scale)
    )
    return onto_totals(space, laws, np.tile(x, (len(laws), 1)), ~absent)


def are_disturbed(space: StateSpace, question: Question) -> bool:
    """Whether any season, pulse or event acts on the residents."""
    absent = np.isin(space.model.states, question.absent(space))
    if absent.all():
        return False
    model = tallies.without(space.model, absent)
    return bool(model.events) or is_forced(model._equations)
