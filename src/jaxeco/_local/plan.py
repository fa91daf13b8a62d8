"""How an ensemble is searched: a pilot study of some members shows which starts the rest need.

A plan depends on the whole ensemble and on nothing else, so a member's equilibria are the same
however the work is split.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxeco._core.members import Members
from jaxeco._engines.engine import Engine
from jaxeco._local import roots as rooting
from jaxeco._local import search
from jaxeco._local.census import Census, replaced, take_census
from jaxeco._local.newton import Starts
from jaxeco._local.roots import Roots
from jaxeco._local.search import Outcome
from jaxeco._local.space import Cases, Space, cases_of, spread_members, survey

# Each root of the pilot study is reached from this many of the starts that are kept.
_COVER = 3
_CANDIDATES = 48
# More roots than this outside the ranges, on one face, are taken to be an endless family.
_CROWD = 64


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    members: Members
    space: Space
    effort: float
    pilots: np.ndarray
    pilot_census: Census
    # The starts of the quick search and their faces, or None if every search is thorough.
    quick: tuple[np.ndarray, Starts] | None

    @property
    def chunk_size(self) -> int:
        """How many members to search at once."""
        runs = len(self.quick[0]) if self.quick else search.starts_per_face(self.space, 0.1).sum()
        return int(np.clip(2**19 // (len(self.space.centre) * max(runs, 1)), 16, 2**14))


def make_plan(
    members: Members,
    engine: Engine,
    *,
    present: Sequence[str] = (),
    absent: Sequence[str] = (),
    effort: float | None = None,
) -> Plan:
    """With `effort`, every member gets a thorough search with that many times the usual starts."""
    space = survey(members, engine, present, absent)
    pilots = spread_members(members, int(np.clip(members.size // 512, 64, 512)))
    cases = cases_of(space, members, pilots)
    is_quick = effort is None and len(pilots) < members.size
    if effort is None:
        # A lone member can afford more.
        runs = members.size * search.starts_per_face(space, 1).sum()
        effort = float(np.clip(2**14 // max(runs, 1), 1, 8))

    findings = search.first_look(space, cases, effort)
    space = _resized(space, take_census(space, cases, findings).roots)
    if not _is_crowded(space, findings.isolated):
        findings = search.thorough(space, cases, effort, findings)
    if _is_crowded(space, findings.isolated):
        space = dataclasses.replace(space, confined=True)
        findings = search.thorough(space, cases, effort)
    census = take_census(space, cases, findings)
    is_quick &= not findings.unfinished.any()
    quick = _useful_starts(space, cases, census) if is_quick else None
    return Plan(members, space, effort, pilots, census, quick)


def _resized(space: Space, roots: Roots) -> Space:
    """Take the usual size of each state without a range from the equilibria found so far."""
    centre, firm = space.centre.copy(), roots.x[roots.condition < rooting.DELICATE]
    for i in np.flatnonzero(np.isnan(space.low)):
        values = np.sort(firm[firm[:, i] > 0, i])
        if 0 < len(values) <= _CROWD * (roots.member.max() + 1) * len(space.faces):
            centre[i] = values[len(values) // 2]
    return dataclasses.replace(space, centre=centre)


def _is_crowded(space: Space, roots: Roots) -> bool:
    outside = ~space.in_range(roots.x)
    places = (roots.member * len(space.faces) + roots.face)[outside]
    return bool(outside.any() and np.unique(places, return_counts=True)[1].max() > _CROWD)


def _useful_starts(space: Space, cases: Cases, census: Census) -> tuple[np.ndarray, Starts]:
    """A few starts for each face, which between them reach every root of the pilot study."""
    searched = search.starts_per_face(space, 1) > 0
    isolated = census.roots[census.continuum == 0]
    faces, chosen = [np.zeros(0, int)], []
    for face in np.flatnonzero(searched):
        roots = isolated[isolated.face == face]
        starts = _candidates(space, face, census.roots[census.roots.face == face])
        if len(roots):
            hits = _hits(space, cases, face, starts, roots)
            missed = roots[~hits.any(axis=0)]
            picks = [starts[_cover(hits)], space.starts_near(missed.face, missed.x)]
        elif space.barren[face]:
            # One start inside shows whether the rates are defined.
            picks = [starts[np.arange(int(face == len(space.faces) - 1))]]
        else:
            picks = [starts[np.arange(4 + 2 * space.faces[face].sum())]]
        if (census.roots.face[census.continuum > 0] == face).any():
            picks.append(starts[np.arange(8)])
        chosen += picks
        faces.append(np.full(sum(len(part.x) for part in picks), face))
    return np.concatenate(faces), _together(chosen or [_candidates(space, 0, isolated)[:0]])


def _together(parts: Sequence[Starts]) -> Starts:
    return Starts(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))


def _candidates(space: Space, face: int, roots: Roots) -> Starts:
    """Some of the pilot study's own roots, and then starts of every size."""
    some = roots[np.arange(0, len(roots), len(roots) // _CANDIDATES + 1)]
    general = space.starts(np.full(_CANDIDATES, face), *space.spread(np.arange(_CANDIDATES)))
    return _together([space.starts_near(some.face, some.x), general])


def _hits(space: Space, cases: Cases, face: int, starts: Starts, roots: Roots) -> np.ndarray:
    """Whether each start reaches each root, when run with that root's parameters."""
    members, count = np.unique(roots.member), len(starts.x)
    which = np.tile(np.arange(count), len(members))
    member = np.repeat(members, count)
    found, _ = rooting.reach(space, cases, member, np.full(len(member), face), starts[which])
    _, number = rooting.identify(space, rooting.joined([roots, found]))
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
    if len(plan.pilots) == plan.members.size:
        return _selected(plan.pilot_census, indices)
    space = plan.space
    cases = cases_of(space, plan.members, indices)
    if plan.quick is None:
        return take_census(space, cases, search.thorough(space, cases, plan.effort))
    census = take_census(space, cases, search.quick(space, cases, *plan.quick))
    usual = np.unique(plan.pilot_census.index_sum[plan.pilot_census.outcome <= Outcome.NONE_FOUND])
    odd = ~np.isin(census.index_sum, usual) | (census.outcome > Outcome.NONE_FOUND)
    if not odd.any():
        return census
    again = cases[np.flatnonzero(odd)]
    better = take_census(space, again, search.thorough(space, again, plan.effort))
    return replaced(census, np.flatnonzero(odd), better)


def _selected(census: Census, indices: np.ndarray) -> Census:
    member, rows = np.nonzero(indices[:, None] == census.roots.member)
    part = census.rows(rows)
    roots = dataclasses.replace(part.roots, member=member)
    return dataclasses.replace(part, outcome=census.outcome[indices], roots=roots)
