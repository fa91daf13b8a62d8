"""What each member's residents do without the invaders, and on which attractor a threshold is taken."""

import collections
import dataclasses
import enum
import functools
from typing import Any, NamedTuple

import numpy as np

from jaxeco._attractors.attractor import Attractors
from jaxeco._attractors.label.starts import Rests
from jaxeco._core.shapes import Indices, PerMember, StateFlags, States
from jaxeco._core.status import Reason
from jaxeco._engines.whole_arrays import is_large
from jaxeco._equilibria.classify.census import Census
from jaxeco._equilibria.classify.spectrum import (
    SINGULAR,
)
from jaxeco._equilibria.find.region import Region
from jaxeco._equilibria.plan import Plan, census_of
from jaxeco._system.system import System
from jaxeco._system.traits import is_autonomous
from jaxeco._thresholds.question import Question, require_whole_group
from jaxeco._thresholds.residents import steady
from jaxeco._thresholds.residents.moving import Ends, Runner, are_disturbed, may_oscillate
from jaxeco._thresholds.residents.plain import LinearHosts, StillHosts, plain_residents
from jaxeco._thresholds.residents.resting_start import at_the_start

# An attractor of the search this near an equilibrium, relatively, is that equilibrium.
_SAME = 1e-5
_UNSETTLED = Reason.MAX_STEPS, Reason.HETEROCLINIC
_MOST_LISTED = 8
_SEARCHED_AT_ONCE, _ENTRIES_AT_ONCE = 1024, 2**18
_PERIODS_AVERAGED = 4096


class Remark(enum.Enum):
    """What the user is told of a member, whose invaders are `{}`. All but the last are warnings."""

    SEVERAL = (
        "the residents have several attractors without {}, and the one at which all of them are "
        "present is taken. For another, give at= or start="
    )
    EXTINCT = "the residents die out without {}, so the threshold is taken where none is present"
    UNSETTLED = (
        "some runs without {} did not settle, so the residents may have another attractor. See "
        "jaxeco.basins"
    )
    UNSTABLE = (
        "the equilibrium in at is unstable even without {}, so the residents do not stay at it. For "
        "the attractor that they reach, leave out at, or give start="
    )
    APERIODIC = (
        "the threshold of {} is a mean over long runs that do not repeat, and has no derivative"
    )
    CYCLE = "the residents cycle without {}, and the threshold is taken along that cycle"


class Orbits(NamedTuple):
    """For each member, a state on its residents' orbit at phase 0, or NaN."""

    x: States
    # NaN where the residents do not move.
    period: PerMember
    # Where they do not repeat, the time for which they were seen to stay on their attractor.
    tested_time: PerMember


@dataclasses.dataclass(eq=False)
class Found:
    """Each member has a row in one of `rests`, or an orbit, or a problem."""

    orbits: Orbits
    rests: list[Census] = dataclasses.field(default_factory=list)
    region: Region | None = None
    problems: list[str] = dataclasses.field(default_factory=list)
    remarks: collections.Counter[Remark] = dataclasses.field(default_factory=collections.Counter)


@dataclasses.dataclass(frozen=True, eq=False)
class Residents:
    system: System
    question: Question
    # Rough values of them, over the user's states.
    point: np.ndarray | None
    where: tuple[str, str]

    @functools.cached_property
    def _are_disturbed(self) -> bool:
        return are_disturbed(self.system.space, self.question)

    @functools.cached_property
    def _may_oscillate(self) -> bool:
        space = self.system.space
        return may_oscillate(space.model, self.question.absent(space))

    @functools.cached_property
    def _plan(self) -> Plan:
        return steady.plan_for(self.system, self.question)

    @functools.cached_property
    def _plain(self) -> StillHosts | LinearHosts | None:
        return plain_residents(self.system, self.question) if self.point is None else None

    @functools.cached_property
    def _runner(self) -> Runner:
        is_from_start = self.question.is_from_start or self.point is not None
        return Runner.of(self.system.space, self.question, is_from_start, *self.where)

    def prepare(self) -> int:
        """Do what all members share, and say how many to take at once."""
        if self._are_disturbed or self.question.is_from_start:
            return self._runner and _SEARCHED_AT_ONCE
        if self.point is not None:
            return 1
        if self._plain:
            return max(1, _ENTRIES_AT_ONCE // self.system.size**2)
        is_searched = self.question.present is None and self._may_oscillate
        return (
            min(self._plan.chunk_size, _SEARCHED_AT_ONCE) if is_searched else self._plan.chunk_size
        )

    def __call__(self, indices: Indices) -> Found:
        space, count = self.system.space, len(indices)
        found = Found(Orbits(np.full((count, space.size), np.nan), *np.full((2, count), np.nan)))
        if self._are_disturbed:
            every = self._runner(indices, (indices[:0], found.orbits.x[:0]))
            for member, ends in every.items():
                self._decide(found, member, ends)
        elif self._plain and (census := self._plain.census(indices)):
            found.region, found.rests = self._plain.region, [census]
        else:
            self._undisturbed(found, indices)
        for census in found.rests:
            require_whole_group(space, census.invasion_group, self.question)
        return found

    def _undisturbed(self, found: Found, indices: Indices) -> None:
        question, is_near = self.question, self.point is not None
        if self.point is None:
            region, census = self._plan.region, census_of(self._plan, indices)
        else:
            region, census = steady.near(self.system, self.point, question)
        found.region = region
        rows, is_stable, is_unstable = steady.choose(region, census, question)
        if is_near:
            rows[:] = 0 if len(census.kind) and census.kind[0] != SINGULAR else -1
        if is_near or question.present is not None:
            found.remarks[Remark.UNSTABLE] += int(is_unstable[rows[rows >= 0]].sum())
        else:
            self._among_attractors(
                found, indices, census, steady.Choice(rows, is_stable, is_unstable)
            )
        found.rests.append(census.rows(rows[rows >= 0]))
        is_open = (rows < 0) & np.isnan(found.orbits.x[:, 0])
        if not is_near and (resting := at_the_start(self._plan, indices, census, is_open)):
            found.rests.append(resting := resting.rows(np.flatnonzero(resting.kind != SINGULAR)))
            is_open[resting.roots.member] = False
        if len(indices) == 1 and is_open[0]:
            found.problems.append(steady.unclear(region, census, question, is_near))

    def _among_attractors(
        self, found: Found, indices: Indices, census: Census, choice: steady.Choice
    ) -> None:
        """Amend the choice of equilibria for what else the residents can do."""
        assert found.region is not None
        rows, member, x = choice.rows, census.roots.member, census.roots.x
        present = ~found.region.absent(x)
        # A state that is present at no equilibrium, as the recovered are not, is no resident.
        residents = np.zeros((len(rows), x.shape[1]), bool)
        np.logical_or.at(residents, member, present & (census.kind != SINGULAR)[:, None])
        stable = np.bincount(member[choice.is_stable], minlength=len(rows))
        full = np.flatnonzero(choice.is_stable & (present == residents[member]).all(axis=1))
        full = full[(np.bincount(member[full], minlength=len(rows)) == 1)[member[full]]]
        rows[member[full]] = full
        is_one_of_several = (stable > 1) & (rows >= 0)

        for own, ends in self._searched(indices, census, choice).items():
            are_at_rest = all(attractor.kind == "equilibrium" for attractor in ends.attractors)
            if are_at_rest and rows[own] >= 0 and not self.question.is_from_start:
                found.remarks[Remark.UNSETTLED] += _is_unsettled(ends)
            elif ends.attractors or stable[own] or self.question.is_from_start:
                rests = np.flatnonzero(choice.is_stable & (member == own))
                rows[own] = self._decide(found, own, ends, census, rests, residents[own])
                is_one_of_several[own] = False
        found.remarks[Remark.SEVERAL] += int(is_one_of_several.sum())
        chosen = rows[rows >= 0]
        is_extinct = ~present[chosen].any(axis=1) & residents[member[chosen]].any(axis=1)
        found.remarks[Remark.EXTINCT] += int(is_extinct.sum())

    def _searched(self, indices: Indices, census: Census, choice: steady.Choice) -> dict[int, Ends]:
        """The ends of runs, for each member whose equilibria may not be all that there is."""

        def rests(which: np.ndarray, members: Indices) -> Rests:
            own = census.roots[which & np.isin(census.roots.member, members)]
            order = np.argsort(own.member, kind="stable")
            return np.searchsorted(members, own.member[order]), own.x[order]

        # A run from beside an equilibrium that another resident can invade would lack that one.
        rates = np.delete(census.invasion_rate, self.system.space.places(self.question.invaders), 1)
        is_ringed = choice.is_unstable & ~(rates > 0).any(axis=1)
        members = np.arange(len(indices))
        if not self.question.is_from_start:
            if not self._may_oscillate:
                return {}
            is_open = choice.rows < 0
            if not is_large(self.system.model):
                known = rests(is_ringed, members), rests(choice.is_stable, members)
                is_open = ~self._runner.come_to_rest(indices, *known) | (
                    is_open & (len(indices) == 1)
                )
            if not len(members := members[is_open]):
                return {}
        ends = self._runner(indices[members], rests(is_ringed, members))
        return {int(members[place]): own for place, own in ends.items()}

    def _decide(
        self,
        found: Found,
        member: int,
        ends: Ends,
        census: Census | None = None,
        rests: Any = (),
        residents: Any = False,
    ) -> int:
        """Among the ends of runs and the stable `rests`. Gives the row of a rest that is chosen, or -1."""
        space, own = self.system.space, self._runner.plan.space
        required = np.isin(space.model.states, self.question.present or ())
        options = [
            _Option(attractor.description(own.model), x, present, attractor)
            for attractor, x, present in zip(*ends[:3], strict=True)
            if present[required].all()
        ]
        for row in rests:
            assert census is not None and found.region is not None
            x = census.roots.x[row]
            rest = _Option("equilibrium", x, ~found.region.absent(x), None, row)
            same = (
                k for k in options if k.attractor is not None and k.attractor.kind == "equilibrium"
            )
            same = [k for k in same if np.allclose(k.x, x, _SAME, 0)]
            if same or not self.question.is_from_start:
                options = [*(k for k in options if k not in same), rest]
        residents = np.any([residents | k.present for k in options], axis=0)
        full = [k for k in options if len(options) == 1 or (k.present == residents).all()]
        if problem := self._problem(options, full, ends.reasons):
            found.problems.append(problem)
            return -1
        (chosen,) = full
        found.remarks[Remark.SEVERAL] += len(options) > 1
        found.remarks[Remark.UNSETTLED] += _is_unsettled(ends)
        if (attractor := chosen.attractor) is not None:
            period, tested_time = attractor.period, attractor.tested_time
            if not self._are_disturbed and not is_autonomous(space.model) and period > 0:
                # The invaders' seasons do not keep step with the residents' cycle.
                period, tested_time = (
                    np.nan,
                    _PERIODS_AVERAGED * max(period, space.model.period or 0),
                )
            found.remarks[Remark.APERIODIC] += bool(tested_time > 0)
            found.remarks[Remark.CYCLE] += bool(period > 0)
            for column, value in zip(found.orbits, (chosen.x, period, tested_time), strict=True):
                column[member] = value
        return chosen.row

    def _problem(self, options: list["_Option"], full: list["_Option"], reasons: np.ndarray) -> str:
        model, own = self.system.space.model, self._runner.plan.space
        about = f"Without {', '.join(np.compress(self._runner.absent, model.states))}, {model.name}"
        if len(options) > 1 and len(full) != 1:
            listed = "; ".join(
                f"{k.description} at {steady.in_words(model, k.x)}" for k in options[:_MOST_LISTED]
            )
            return (
                f"{about} has {len(options)} attractors, and no single one at which all residents are "
                f"present: {listed}. Choose one with its values in start= (--start)."
            )
        # A run that has not settled may be on its way to another attractor.
        is_doubtful = self._are_disturbed and (reasons == Reason.MAX_STEPS).any()
        if len(reasons) and (not options or is_doubtful):
            why = Reason(reasons[0] if reasons[0] <= max(Reason) else Reason.NEUTRAL).message
            return f"{about} was not shown to settle on one attractor. {why}"
        if not options:
            return f"{about} has no attractor on which all the states in at= are present."
        if own.tallies and full[0].attractor is not None and np.any(full[0].attractor.tally_rates):
            return f"{about} does not settle: {', '.join(own.tallies)} may grow for ever."
        return ""


def _is_unsettled(ends: Ends) -> bool:
    return bool(np.isin(ends.reasons, _UNSETTLED).any())


@dataclasses.dataclass(frozen=True, eq=False)
class _Option:
    description: str
    x: np.ndarray
    present: StateFlags
    # An attractor that runs found, or else a row of the census.
    attractor: Attractors | None
    row: int = -1
