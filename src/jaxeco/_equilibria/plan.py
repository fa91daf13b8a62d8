"""How an ensemble is searched: a pilot study of some members shows which starts the rest need.

A plan depends on the whole ensemble and on nothing else, so a member's equilibria are the same
however the work is split.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from jaxeco._core.members import Members
from jaxeco._engines.whole_arrays import is_large
from jaxeco._equilibria.classify.census import Census, replaced, take_census
from jaxeco._equilibria.classify.sliding import with_sliding
from jaxeco._equilibria.communities import communities, uninvaded
from jaxeco._equilibria.find import roots as rooting
from jaxeco._equilibria.find import search
from jaxeco._equilibria.find.faces import TooManyFacesError
from jaxeco._equilibria.find.mixtures import flag_sets, mixture
from jaxeco._equilibria.find.newton import Starts
from jaxeco._equilibria.find.region import Region, region_of
from jaxeco._equilibria.find.roots import Roots
from jaxeco._equilibria.find.search import Outcome
from jaxeco._symbolic.structure import analyse
from jaxeco._system.analysis import in_parts
from jaxeco._system.chart.build import state_space
from jaxeco._system.chart.space import Cases
from jaxeco._system.system import System
from jaxeco._system.traits import Trait

# Each root of the pilot study is reached from this many of the starts that are kept.
_COVER = 2
_FEWEST = 3
# The chance of missing a shy root that the number of starts aims at.
_RISK = 1e-3
_CANDIDATES = 48
# More roots than this outside the ranges, on one face, are taken to be an endless family.
_CROWD = 64
# With more faces than this, uninvadable equilibria are sought without listing them.
_MOST_LISTED = 1024
_FEW_PILOTS = 4
_Part = TypeVar("_Part")


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    members: Members
    region: Region
    effort: float
    pilots: np.ndarray
    pilot_census: Census
    # The starts of the quick search and their faces, with the faces on which roots have come in
    # pairs; or None if every search is thorough.
    quick: tuple[np.ndarray, Starts, np.ndarray] | None
    # Those of the mixtures whose equilibria are the rest points on switches.
    on_switches: tuple["Plan", ...] = ()
    # Whether only uninvadable equilibria are wanted, and whether those are sought without the faces.
    is_uninvadable: bool = False
    lacks_faces: bool = False

    @property
    def chunk_size(self) -> int:
        """How many members to search at once."""
        if self.lacks_faces or is_large(self.region.model):
            return max(1, 2**18 // len(self.region.centre) ** 2)
        runs = len(self.quick[0]) if self.quick else search.starts_per_face(self.region, 0.1).sum()
        return int(np.clip(2**19 // (len(self.region.centre) * max(runs, 1)), 16, 2**12))


def make_plan(
    system: System,
    *,
    present: Sequence[str] = (),
    absent: Sequence[str] = (),
    effort: float | None = None,
    uninvadable: bool = False,
) -> Plan:
    """With `effort`, every member gets a thorough search with that many times the usual starts."""
    space, members = system.space, system.space.members
    try:
        region = region_of(system, present, absent, _MOST_LISTED if uninvadable else None)
    except TooManyFacesError:
        if not uninvadable:
            raise
        region, pilots = region_of(system, present, absent, 1), members.spread(_FEW_PILOTS)
        census = communities(region, space.cases_of(pilots), effort or 1.0)
        return Plan(members, region, effort or 1.0, pilots, census, None, (), True, True)
    pilots = members.spread(int(np.clip(members.size // 16, 64, 192)))
    if is_large(space.model):
        pilots, effort = members.spread(_FEW_PILOTS), effort or 1.0
    cases = space.cases_of(pilots)
    is_quick = effort is None and len(pilots) < members.size
    if effort is None:
        # A lone member can afford more.
        runs = members.size * search.starts_per_face(region, 1).sum()
        effort = float(np.clip(2**14 // max(runs, 1), 1, 8))

    findings = search.first_look(region, cases, effort)
    region = _resized(region, take_census(region, cases, findings).roots)
    if not _is_crowded(region, findings.isolated):
        findings = search.thorough(region, cases, effort, findings)
    if _is_crowded(region, findings.isolated):
        region = dataclasses.replace(region, confined=True)
        findings = search.thorough(region, cases, effort)
    census = take_census(region, cases, findings)
    is_quick &= not findings.unfinished.any()
    quick = _useful_starts(region, cases, census) if is_quick else None
    return Plan(members, region, effort, pilots, census, quick, is_uninvadable=uninvadable)


def make_whole_plan(system: System, **choices: Any) -> Plan:
    """`make_plan`, for the rest points on the model's switches as well."""
    plan, space = make_plan(system, **choices), system.space
    if not system.has(Trait.SWITCHED_IN_STATE):
        return plan
    choices.pop("uninvadable", None)
    models = (mixture(space.model, flags) for flags in flag_sets(space.model._equations))
    spaces = (state_space(Members(model, space.members.ensemble)) for model in models)
    return dataclasses.replace(
        plan, on_switches=tuple(make_plan(System.on(s, system.engine), **choices) for s in spaces)
    )


def _resized(region: Region, roots: Roots) -> Region:
    """Take the usual size of each state without a range from the equilibria found so far."""
    centre, firm = region.centre.copy(), roots.x[roots.condition < rooting.DELICATE]
    for i in np.flatnonzero(np.isnan(region.low) & ~region.signed):
        values = np.sort(firm[firm[:, i] > 0, i])
        if 0 < len(values) <= _CROWD * (roots.member.max() + 1) * len(region.faces):
            centre[i] = values[len(values) // 2]
    return dataclasses.replace(region, centre=centre)


def _is_crowded(region: Region, roots: Roots) -> bool:
    outside = ~region.in_range(roots.x)
    places = (roots.member * len(region.faces) + roots.face)[outside]
    return bool(outside.any() and np.unique(places, return_counts=True)[1].max() > _CROWD)


def _useful_starts(
    region: Region, cases: Cases, census: Census
) -> tuple[np.ndarray, Starts, np.ndarray]:
    """Starts for each face: the pilots' own roots, and others of every size.

    A face gets few if each pilot's root leads to all the others', and many if some root is shy.
    """
    last, chosen, empty, counts = len(region.faces) - 1, {}, [], [_FEWEST]
    for face in np.flatnonzero(search.starts_per_face(region, 1)).tolist():
        on_face = census.roots.face == face
        roots = census.roots[on_face & (census.continuum == 0)]
        if len(roots):
            chosen[face], count = _starts_that_reach(region, cases, face, roots)
            counts.append(count)
        elif not region.barren[face]:
            empty.append(face)
        elif face == last:
            # One start inside shows whether the rates are defined.
            chosen[face] = [_general(region, face, 1)]
        if (census.continuum[on_face] > 0).any():
            general = _general(region, face, 16)
            shaken = dataclasses.replace(general, shaken=np.ones(16, bool))
            chosen[face] = [*chosen.get(face, []), shaken]
    for face in empty:
        count = min(max(counts), 8 * region.faces[face].sum())
        chosen[face] = [*chosen.get(face, []), _general(region, face, count)]
    faces = [np.full(len(part.x), face) for face, parts in chosen.items() for part in parts]
    parts = [part for parts in chosen.values() for part in parts]
    starts = _together([_general(region, 0, 0), *parts])
    is_alone = np.zeros(len(region.faces), bool)
    is_alone[[face for face in chosen if _is_alone(census.roots[census.roots.face == face])]] = True
    return np.concatenate([np.zeros(0, int), *faces]), starts, ~is_alone


def _is_alone(roots: Roots) -> bool:
    """Whether a face has roots, and no pilot has two on it."""
    return np.bincount(roots.member, minlength=1).max() == 1


def _general(region: Region, face: int, count: int) -> Starts:
    return region.starts(np.full(count, face), *region.spread(np.arange(count)))


def _together(parts: Sequence[Starts]) -> Starts:
    return Starts(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))


def _starts_that_reach(
    region: Region, cases: Cases, face: int, roots: Roots
) -> tuple[list[Starts], int]:
    """Starts that should reach roots like these, and how many of one sort that takes."""
    seeds = roots[np.arange(0, len(roots), len(roots) // _CANDIDATES + 1)]
    starts = _together(
        [region.starts_near(seeds.face, seeds.x), _general(region, face, _CANDIDATES)]
    )
    hits = _hits(region, cases, face, starts, roots)
    if _has_one_root(region, face) and hits[: len(seeds)].all():
        return [starts[len(seeds) // 2 :][:1]], _FEWEST
    # The chance that a seed reaches a root that is shyer than any seen, and few may have been seen.
    chance = min(hits[: len(seeds)].mean(axis=0).min() ** 2, len(roots) / (len(roots) + 8))
    count = int(np.clip(np.log(_RISK) / np.log1p(-max(chance, 0.01)), _FEWEST, _CANDIDATES))
    some_seeds = np.linspace(0, len(seeds) - 1, count).astype(int)
    # A seed that reaches just what most of them do, at every pilot, adds nothing to the cover.
    usual = hits[: len(seeds)].mean(axis=0) > 0.5
    some_seeds = some_seeds[(hits[some_seeds] != usual).any(axis=1)]
    some_others = len(seeds) + np.arange(count * 2 // 3)
    picks = np.unique(np.concatenate([_cover(hits), some_seeds, some_others]))
    missed = roots[~hits.any(axis=0)]
    return [starts[picks], region.starts_near(missed.face, missed.x)], count


def _has_one_root(region: Region, face: int) -> bool:
    """Whether Newton's method on this face solves linear equations, from wherever it starts."""
    present = region.faces[face]
    if region.nudged[face] or (present & (region.signed | region.fed)).any():
        return False
    return analyse(region.model._equations).is_lotka_volterra(present)


def _hits(region: Region, cases: Cases, face: int, starts: Starts, roots: Roots) -> np.ndarray:
    """Whether each start reaches each root, when run with that root's parameters."""
    members, count = np.unique(roots.member), len(starts.x)
    which = np.tile(np.arange(count), len(members))
    member = np.repeat(members, count)
    found, _ = rooting.reach(region, cases, member, np.full(len(member), face), starts.taken(which))
    _, number = rooting.identify(region, rooting.joined([roots, found]))
    hits = np.zeros((count, number.max() + 1), bool)
    hits[which[found.run], number[len(roots) :]] = True
    return hits[:, number[: len(roots)]]


def _cover(hits: np.ndarray) -> np.ndarray:
    """Greedily, the starts that reach each root `_COVER` times, or as often as any can."""
    wanted, unused, picks = np.minimum(hits.sum(axis=0), _COVER), np.ones(len(hits), bool), []
    while wanted.any():
        picks.append(int(((hits @ wanted) * unused).argmax()))
        unused[picks[-1]] = False
        wanted = np.maximum(wanted - hits[picks[-1]], 0)
    return np.array(picks, int)


def census_of(plan: Plan, indices: np.ndarray) -> Census:
    """The equilibria of the members with these flat indices."""
    census = _off_switches(plan, indices)
    mixed = [(own.region.model, _off_switches(own, indices)) for own in plan.on_switches]
    census = with_sliding(plan.region, census, mixed) if mixed else census
    return uninvaded(census) if plan.is_uninvadable else census


def _off_switches(plan: Plan, indices: np.ndarray) -> Census:
    if len(plan.pilots) == plan.members.size:
        return _selected(plan.pilot_census, indices)
    region = plan.region
    cases = region.space.cases_of(indices)
    if plan.lacks_faces:
        return communities(region, cases, plan.effort)
    if plan.quick is None:
        return take_census(region, cases, search.thorough(region, cases, plan.effort))
    census = take_census(region, cases, search.quick(region, cases, *plan.quick))
    odd = np.flatnonzero(_unlike(census, plan.pilot_census))
    if not len(odd):
        return census
    again = cases[odd]
    return replaced(census, odd, take_census(region, again, search.thorough(region, again, 0.5)))


def _unlike(census: Census, pilot: Census) -> np.ndarray:
    """The members that are unlike every pilot, and so may have lost an equilibrium."""
    odd = ~np.isin(census.outcome, pilot.outcome) | (census.outcome == Outcome.UNDEFINED)
    known, counts = np.unique(pilot.signature, return_counts=True)
    if (counts == 1).sum() < len(pilot.outcome) / 4:
        return odd | ~np.isin(census.signature, known)
    # With many species nearly every member is unlike the rest, and only the index can be compared.
    odd |= ~np.isin(census.index_sum, pilot.index_sum[pilot.outcome <= Outcome.NONE_FOUND])
    return odd | (census.neutral & (pilot.neutral.mean() < 0.5))


def in_chunks(plan: Plan, share: range, work: Callable[[np.ndarray], _Part]) -> list[_Part]:
    """`work` on the flat indices of some members, a chunk at a time on each core."""
    if plan.members.size == len(plan.pilots):
        return in_parts(work, share, len(share), len(share) + 1)
    return in_parts(work, share, plan.chunk_size)


def _selected(census: Census, indices: np.ndarray) -> Census:
    member, rows = np.nonzero(indices[:, None] == census.roots.member)
    part = census.rows(rows)
    roots = dataclasses.replace(part.roots, member=member)
    return dataclasses.replace(part, outcome=census.outcome[indices], roots=roots)
