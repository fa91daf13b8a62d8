"""The uninvadable equilibria of a model whose faces are too many to list."""

import dataclasses

import numpy as np

from jaxeco._core import sampling
from jaxeco._equilibria.classify.census import Census, take_census
from jaxeco._equilibria.find import faces, search
from jaxeco._equilibria.find.homotopy import saturated
from jaxeco._equilibria.find.region import Region, prober
from jaxeco._equilibria.find.search import Outcome
from jaxeco._system.chart.space import Cases
from jaxeco._system.chart.totals import onto_totals

# Each round has twice the starts of the last, and is made only if that one found a new stable one.
_FIRST_STARTS, _ROUNDS = 3, 7
# A start's populations span up to this many decades below their usual sizes.
_DECADES = 4
# An eigenvalue below this share of the usual speed may be a total's.
_NEUTRAL = 1e-8


def uninvaded(census: Census) -> Census:
    """Without the equilibria that some absent state can invade."""
    return _only(census, (census.invasion_rate > 0).sum(axis=1) == 0)


def _only(census: Census, is_kept: np.ndarray) -> Census:
    kept = census.rows(np.flatnonzero(is_kept))
    is_empty = np.bincount(kept.roots.member, minlength=len(kept.outcome)) == 0
    outcome = np.where(is_empty & (kept.outcome == Outcome.OK), Outcome.NONE_FOUND, kept.outcome)
    return dataclasses.replace(kept, outcome=outcome.astype(np.int8))


def communities(region: Region, cases: Cases, effort: float) -> Census:
    """`region` has one face, of all the states that may be present."""
    members, first = np.arange(cases.count), 0
    owner, points = np.zeros(0, int), np.zeros((0, len(region.centre)))
    for number in range(_ROUNDS):
        count = int(np.ceil(effort * _FIRST_STARTS * 2**number))
        member = members.repeat(count)
        start = np.tile(_starts(region, np.arange(first, first + count)), (len(members), 1))
        if cases.laws is not None:
            start = onto_totals(region.space, cases.laws[member], start)
        present = np.broadcast_to(region.faces[-1], start.shape)
        x, has_ended = saturated(region, cases, member, start, present)
        known = len(owner)
        owner = np.append(owner, member[has_ended])
        points = np.vstack([points, x[has_ended]])
        keys = np.column_stack([owner, region.pattern(points), np.round(_size(region, points), 2)])
        rows = np.sort(np.unique(keys, axis=0, return_index=True)[1])
        owner, points, first = owner[rows], points[rows], first + count
        # One community from every start is the usual case, and needs no second look.
        news = np.bincount(owner[known:], minlength=cases.count)
        if number and known < len(owner):
            # Unstable ones can be as many as the faces.
            jacobian = np.nan_to_num(
                region.linearised(cases[owner[known:]].varied, points[known:])[1]
            )
            is_stable = (
                np.real(np.linalg.eigvals(jacobian)).max(axis=1) < _NEUTRAL * region.space.speed
            )
            news = np.bincount(owner[known:], is_stable, cases.count)
        has_news = news[members] > (number == 0)
        members = members[has_news | ~np.isin(members, owner)]
        if not len(members):
            break
    census = _checked(region, cases, owner, points)
    census.outcome[np.intersect1d(members, owner)] = Outcome.UNFINISHED
    return census


def _size(region: Region, x: np.ndarray) -> np.ndarray:
    """One number that tells two equilibria of one face apart."""
    return np.arcsinh(1e3 * x / region.centre) @ sampling.irregular(region.centre.shape, "size")


def _starts(region: Region, numbers: np.ndarray) -> np.ndarray:
    """The usual sizes first, and then ever less even communities."""
    draws = np.stack([sampling.uniform(numbers, 0, state) for state in region.model.states], axis=1)
    spread = np.minimum(numbers, _DECADES)[:, None]
    low, high = region.box
    across = (low + high) / 2 + (high - low) * (draws - 0.5) * (spread > 0)
    x = np.where(region.signed, across, region.centre * 10 ** (-spread * draws))
    return np.where(region.faces[-1], x, 0.0)


def _checked(region: Region, cases: Cases, member: np.ndarray, x: np.ndarray) -> Census:
    """Each point solved for on its own face, like any other equilibrium."""
    probe = prober(region)
    present = faces.with_fed(probe, region.centre, (x != 0) | region.signed) & region.faces[-1]
    x = np.where(present & (x == 0) & ~region.signed, 1e-15 * region.centre, x)
    lists = np.vstack([present, region.faces[-1]])
    _, first, face = np.unique(faces.patterns(lists), return_index=True, return_inverse=True)
    own = dataclasses.replace(
        region,
        faces=lists[first],
        nudged=faces.needs_nudge(probe, region.centre, lists[first]),
        barren=np.zeros(len(first), bool),
    )
    findings = search.from_points(own, cases, member, face[:-1], x)
    census = take_census(own, cases, findings)
    is_whole = ~(region.absent(census.roots.x) & region.required).any(axis=1)
    # A state that was left out of the search may invade.
    return _only(census, is_whole & ~((census.invasion_rate > 0) & region.faces[-1]).any(axis=1))
