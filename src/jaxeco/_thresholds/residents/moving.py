"""The attractors that runs of the residents reach, without the invaders."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxeco._attractors.attractor import Attractors
from jaxeco._attractors.find.plan import DEFAULT_MAX_STEPS, AttractorPlan
from jaxeco._attractors.find.search import Search
from jaxeco._attractors.label.starts import Rests, spread
from jaxeco._attractors.label.tally_rates import measure
from jaxeco._core.members import Members, bind
from jaxeco._core.model import Model, described
from jaxeco._core.progress import listening
from jaxeco._core.sampling import irregular
from jaxeco._core.shapes import Indices, MemberFlags, StateFlags, States, StatesFlags
from jaxeco._engines.whole_arrays import is_large
from jaxeco._symbolic import calculus, graph
from jaxeco._symbolic.graph import ZERO
from jaxeco._symbolic.products import written_out
from jaxeco._symbolic.structure import analyse, is_forced
from jaxeco._symbolic.surfaces import has_jumps
from jaxeco._system.advance import advance
from jaxeco._system.analysis import by_member
from jaxeco._system.chart import tallies
from jaxeco._system.chart.space import StateSpace
from jaxeco._system.chart.totals import onto_totals
from jaxeco._system.linear import blocks
from jaxeco._system.system import Seeds
from jaxeco._thresholds.question import Question

_STARTS = 16
# The threshold on chaos is a mean over a share of the time for which it was tested.
_STRETCH = 7680
# A run begins this far from an unstable equilibrium, since a cycle round it may have a small basin.
_KICK = 0.02
# A run has arrived at a stable equilibrium within this share of it. It has these steps to do so.
_ARRIVED, _ROUNDS, _ROUGH_RTOL = 0.02, (32, 32, 64, 128, 256, 512, 1000, 1000), 1e-4


class Ends(NamedTuple):
    """Of one member's runs."""

    attractors: list[Attractors]
    # A point on each at phase 0 and the states present, over those of the model with the invaders.
    x: States
    present: StatesFlags
    # Why the other runs reached none.
    reasons: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Runner:
    space: StateSpace
    absent: StateFlags
    # Of the model without the absent states.
    plan: AttractorPlan
    # None to start each member at its own start.
    starts: States | None

    @classmethod
    def of(
        cls, space: StateSpace, question: Question, is_from_start: bool, engine: str, device: str
    ) -> "Runner":
        absent = np.isin(space.model.states, question.absent(space))
        start = _with_totals(space, absent, space.cases({}, 1).laws)[0]
        model = tallies.without(space.model, absent)
        model = described(
            model, start=dict(zip(model.states, start[~absent].tolist(), strict=True))
        )
        members = Members(model, space.members.ensemble)
        plan = AttractorPlan.of(
            "a threshold", members, None, DEFAULT_MAX_STEPS, engine, device, "float64", True
        ).with_stretch(_STRETCH)
        tried = None if is_from_start else bind(model, spread(model, _STARTS))
        return cls(space, absent, plan, tried and tried.take(np.arange(tried.size))[0])

    def _begun(self, indices: Indices, unstable: Rests) -> tuple[Search, Seeds, States]:
        """With each member's own start. Runs also begin beside the `unstable` equilibria."""
        plan, count, kept = self.plan, len(indices), ~self.absent
        own, cases = plan.space, self.space.cases_of(indices)
        origins = _with_totals(self.space, self.absent, cases.laws)[:, kept]
        origins = np.broadcast_to(origins, (count, origins.shape[1]))
        varied = {k: v for k, v in cases.varied.items() if k in own.model.params}
        search = Search.of(plan, varied | own.origins(own.without_tallies(origins)), count)
        point, x = np.arange(count), origins
        if self.starts is not None:
            point = np.append(point.repeat(len(self.starts)), unstable[0])
            x = np.vstack([np.tile(self.starts, (count, 1)), kicked(unstable[1][:, kept])])
        return search, plan.system.seeds(own.without_tallies(x), point), origins

    def come_to_rest(self, indices: Indices, unstable: Rests, stable: Rests) -> MemberFlags:
        """Whether all of a member's runs soon arrive at its `stable` equilibria. Those need no search."""
        search, seeds, _ = self._begun(indices, unstable)
        system, own, count = search.catalogue.system, self.plan.space, len(indices)
        rests = {"x": ((), own.without_tallies(stable[1][:, ~self.absent]))}
        rests = by_member(stable[0], count, rests, {}, least=1)["x"][1]
        reach = _ARRIVED * np.where(rests == 0, _ARRIVED, own.signed) * own.scale + _ARRIVED * abs(
            rests
        )
        is_open = np.isnan(rests[:, 0, 0])
        seeds = seeds.take(~is_open[seeds.point])
        for steps in _ROUNDS:
            if not len(seeds.z):
                break
            with np.errstate(all="ignore"):
                runs = advance(system, seeds, steps, _ROUGH_RTOL)
                gaps = own.wrapped(system.states(runs.z, runs.sign)[:, None] - rests[seeds.point])
            has_arrived = np.any(np.all(np.abs(gaps) <= reach[seeds.point], axis=2), axis=1)
            seeds = seeds._replace(z=runs.z).take(~has_arrived)
        is_open[seeds.point] = True
        return ~is_open

    def __call__(self, indices: Indices, unstable: Rests) -> dict[int, Ends]:
        """By their place in `indices`."""
        search, seeds, origins = self._begun(indices, unstable)
        own, kept, point = self.plan.space, ~self.absent, seeds.point
        with listening(None):
            label, reason = search.label(seeds.take, len(point))
        measure(search)
        ends, catalogue, order = {}, search.catalogue, np.argsort(point, kind="stable")
        for i, rows in enumerate(np.split(order, np.bincount(point).cumsum()[:-1])):
            found = [catalogue.attractors[k] for k in np.unique(label[rows]) if k >= 0]
            x, present = np.zeros((len(found), len(kept))), np.zeros((len(found), len(kept)), bool)
            for row, attractor in enumerate(found):
                state = own.with_tallies(catalogue.system.states(attractor.z, attractor.sign))
                x[row, kept] = np.where(own.is_tally, origins[i], state)
                present[row, kept] = own.with_tallies(~attractor.absent, True)
            ends[i] = Ends(found, x, present, reason[rows][label[rows] < 0])
        return ends


def kicked(x: States) -> States:
    return x * (1 + _KICK * irregular(x.shape[-1:], "kick"))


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


def may_oscillate(model: Model, absent: Sequence[str]) -> bool:
    """False if the others are sure to come to rest: where they act on each other both ways, they
    do so linearly."""
    structure = analyse(model._equations)
    is_kept = ~np.isin(model.states, absent)
    if is_kept.sum() < 2 or structure.obstacle or is_large(model):
        return is_kept.sum() > 1
    x, gone = structure.x[is_kept], dict.fromkeys(structure.x[~is_kept], ZERO)
    rates = graph.substitute(written_out(list(itertools.compress(structure.rates, is_kept))), gone)
    slopes = calculus.jacobian(rates, list(x))
    read = graph.dependence([*rates, *(own for row in slopes for own in row.values())], x)
    first = blocks(np.array([[read[rate] >> j & 1 for j in range(len(x))] for rate in rates], bool))
    is_switched = has_jumps(model._equations)
    return bool(model.angles) or any(
        (first == first[i]).sum() > 1 and first[i] == first[j] and (is_switched or read[slope])
        for i, row in enumerate(slopes)
        for j, slope in row.items()
    )
